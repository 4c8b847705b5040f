"""The best mix of options in each hour, as if pumps could switch at will. Its duals say what water is worth."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hydraulic.linearisation import Linearisation
from wdn_rmpc.control.hydraulic.options import STAGES, Options, stage_edges_s
from wdn_rmpc.control.hydraulic.output_map import POWER_UNIT
from wdn_rmpc.control.hydraulic.prediction import Trajectory
from wdn_rmpc.control.hydraulic.problem import Problem
from wdn_rmpc.control.hydraulic.program import LevelProgram
from wdn_rmpc.control.hydraulic.switching import SwitchingConstraints, could_run


class Relaxation(NamedTuple):
    change: Mapping[int, Array]  # by actuator: in each hour's mean outputs
    rise_m: Array  # the change in the levels at each hour's end
    duals: Array  # (hours, outputs): what one more of an output costs the rest of the plan
    level_duals: Array  # (hours, tanks): the cost of a metre to spare above a lower limit; negative for an upper
    peak_kw: float


def relax(
    problem: Problem, along: Trajectory, linear: Linearisation, options: Mapping[int, Options]
) -> Relaxation | None:
    """Actuators without options stay as they are."""
    output_map, edges_s = problem.output_map, stage_edges_s(along.situation.edges_s)
    length_h = along.by_hour(np.ones(len(along.hour)))[:, None]
    change = np.hstack([_hourly(own.change) for own in options.values()])
    costs = np.hstack([_hourly(own.cost) for own in options.values()])
    most = np.hstack([_hourly(_possible(problem.switching[i], edges_s)[:, own.line_up]) for i, own in options.items()])
    program = LevelProgram(problem, along, linear, change * length_h[..., None], costs * length_h, most)
    ends = np.cumsum([len(own.line_up) for own in options.values()])
    columns = {i: slice(end - len(own.line_up), end) for (i, own), end in zip(options.items(), ends, strict=True)}
    for own in columns.values():
        program.require((0, program.rise[:, 0]), (1, program.moves[:, own]), lower=1, upper=1)
    _keep_pressures(program, problem, along, linear)

    mean_kw = along.by_hour(along.outputs[:, output_map.power].sum(axis=1)) / length_h[:, 0]
    less_kw, power_rows = (-change[..., output_map.power].sum(axis=-1), program.moves), []
    if problem.charge_per_kw:
        power_rows.append(program.add_peak(less_kw, power_kw=mean_kw, now_kw=problem.peak_kw(along)))
    if (cap_kw := output_map.caps_kw[-1]) < np.inf:
        penalty = np.full(len(mean_kw), problem.parameters.margin_weight * problem.scale / (POWER_UNIT * cap_kw))
        power_rows.append(program.prefer((0, program.rise[:, 0]), less_kw, at_least=mean_kw - cap_kw, penalty=penalty))
    if not (solution := program.solve_warm()):
        return None

    duals = np.zeros((len(change), change.shape[2]))
    duals[:, output_map.rise] = solution.duals[program.balances]
    for output, rows in program.drawn_rows.items():
        duals[:, output] = solution.duals[rows]
    duals[:, output_map.power] = sum(solution.duals[rows, None] for rows in power_rows) / length_h
    mixed = solution.values[program.moves][..., None] * change
    peak_kw = max(problem.paid_kw, (mean_kw + mixed[..., output_map.power].sum(axis=(1, 2))).max())
    return Relaxation(
        {i: mixed[:, own].sum(axis=1) for i, own in columns.items()},
        solution.values[program.rise],
        duals * problem.scale,
        solution.duals[program.level_rows] * problem.scale,
        peak_kw,
    )


def _hourly(by_stage: Array) -> Array:
    return by_stage.reshape(-1, STAGES, *by_stage.shape[1:]).mean(axis=1)


def _possible(constraints: SwitchingConstraints, edges_s: Array) -> Array:
    """By stage and line-up: whether enough units of each group could be on."""
    actuator = constraints.actuator
    able = actuator.counts(could_run(constraints, edges_s) @ (1 << np.arange(len(actuator.units))))
    return np.asarray((actuator.counts(np.array(actuator.line_ups)) <= able[:, None]).all(axis=2))


def _keep_pressures(program: LevelProgram, problem: Problem, along: Trajectory, linear: Linearisation) -> None:
    """The options' own penalties hold at the present levels. These rows keep the levels from taking the margin away."""
    output_map = problem.output_map
    spare = np.minimum.reduceat(
        along.outputs[:, output_map.margins] - problem.margin_back_offs(along), along.first[:-1]
    )
    slopes = linear.slopes[..., output_map.margins]
    hours, zones = np.nonzero(
        (spare < np.abs(slopes).transpose(0, 2, 1) @ (output_map.top_m - output_map.bottom_m))[
            :, : len(output_map.zone_tanks)
        ]
    )
    program.prefer(
        (0, program.before[hours, 0]),
        (slopes[hours, :, zones], program.before[hours]),
        at_least=-spare[hours, zones].clip(-1),
        penalty=problem.margin_urgency[hours] * problem.parameters.margin_weight * problem.scale / STAGES,
    )
