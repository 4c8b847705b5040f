"""Disturbance feedback around a trajectory: the paper's policy (eq:policy) on a model that varies along the plan.

    e[k+1] = A[k] e[k] + B[k] u[k] + E[k] g[k],   ‖g‖∞ ≤ 1
    u[k] = Σ_{j<k} (M⁺[k, j] max(g[j], 0) + M⁻[k, j] max(-g[j], 0)),   M ≥ 0

e is the levels' distance from the trajectory. u holds, for each actuator, the shares of the hour that are given to
the most that it can do and to the least. A station that rests can only do more, so each sign of g has its own gain.
"""

from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hydraulic.actuators import REST
from wdn_rmpc.control.hydraulic.prediction import Predictor, Trajectory
from wdn_rmpc.control.hydraulic.problem import Problem
from wdn_rmpc.control.hydraulic.switching import is_allowed, with_spell
from wdn_rmpc.control.hydraulic.timetable import Spells, Timetable
from wdn_rmpc.control.solvers.linear import LinearProgram

SIDES = np.array([-1.0, 1.0])[:, None, None]  # below the trajectory, and above it
SHORTFALL_WEIGHT, EFFORT_WEIGHT = 1e3, 1e-5


class Feedback(NamedTuple):
    gains: dict[tuple[int, int], Array]  # M[k, j]: by generator, its sign, actuator, and most or least
    tube_m: Array  # (2, hours, tanks): how far each level can be below the trajectory, and above it


def one_hour_reach_m(E: Array) -> Array:
    """E is by hour, generator, its sign, and tank."""
    return (SIDES[..., None, None] * E).max(axis=3).clip(0).sum(axis=2)


def design_feedback(A: Array, B: Array, E: Array, room_m: Array) -> Feedback:
    """The gains that keep the tube within the room, and narrow where that is small.

    They act in all hours of B but the first. Later hours have the reach of their own disturbance.
    """
    tube_m, (guarded, actuators, _, tanks), generators = one_hour_reach_m(E), B.shape, E.shape[1]
    program, gains, worst = LinearProgram(), {}, {}
    errors = {j: program.variables(E[j].shape, E[j], E[j]) for j in range(guarded - 1)}
    for k in range(1, guarded):
        used, worst[k] = program.variables((k, generators, actuators)), program.variables((k, 2, generators, tanks))
        for j in range(k):
            gain = gains[k, j] = program.variables((generators, 2, actuators, 2))
            before, errors[j] = errors[j], program.variables(E[j].shape, -np.inf)
            moves = B[k].reshape(-1, tanks).T, gain.reshape(generators, 2, 1, -1)
            program.require((-1, errors[j]), (A[k], before[:, :, None]), moves, lower=0, upper=0)
            program.require((np.ones((2, 1)), worst[k][j][:, :, None]), (-SIDES[..., None], errors[j]), lower=0)
            program.require((np.ones((2, 1)), used[j][:, None]), (-1, gain), lower=0)
            program.add_cost(EFFORT_WEIGHT, gain)
        program.require((0, used[0, 0]), (1, used.reshape(-1, actuators).T), upper=1)
        earlier, spare_m = worst[k].transpose(1, 3, 0, 2).reshape(2, tanks, -1), room_m[:, k] - tube_m[:, k]
        weight = (tube_m[:, k] + 1e-3) / (spare_m.clip(0) + tube_m[:, k] + 1e-3) + 1e-3
        program.add_cost(weight[..., None], earlier)
        program.require((0, earlier[..., 0]), (1, earlier), upper=spare_m.clip(max=1e3), penalty=SHORTFALL_WEIGHT)
    values = program.solve().values if gains else np.zeros(0)
    found = {key: values[gain] if len(values) else np.zeros(gain.shape) for key, gain in gains.items()}
    for j in range(guarded - 1):
        error_m = E[j]
        for k in range(j + 1, guarded):
            error_m = error_m @ A[k].T + np.einsum("gsad,adt->gst", found[k, j], B[k])
            tube_m[:, k] += one_hour_reach_m(error_m[None])[:, 0]
    return Feedback(found, tube_m)


class Recourse(NamedTuple):
    """By actuator, for the most that it may do in one hour, and then for the least."""

    changes: Array  # in the hour's outputs
    line_ups: Array
    speeds: Array


def recourse(predictor: Predictor, problem: Problem, along: Trajectory, hour: int) -> Recourse:
    """Only settings that press no margin further count."""
    count, back_offs = len(problem.switching), problem.margin_back_offs(along)
    own = np.arange(along.first[hour], along.first[hour + 1])
    steps, main = np.unique(along.stretch[own]), along.main_steps[hour]
    length_h = np.bincount(along.stretch[own], along.length_h[own])[steps]
    tried = np.array([(i, *each) for i in range(count) for each in _settings(problem, along, i, hour)]).reshape(-1, 3)
    outputs = _with(predictor, along, np.full(len(tried), main), tried)
    harmless = problem.margin_rates(outputs, back_offs[main]) <= problem.margin_rates(
        along.outputs[main], back_offs[main]
    )
    able, ends = np.unique(tried[harmless, 0]).astype(int), []
    for i in able:
        allowed = np.flatnonzero(harmless & (tried[:, 0] == i))
        flow_lps = outputs[allowed, predictor.output_map.flow][:, predictor.actuators[i].columns[-1]]
        ends += allowed[np.argsort(flow_lps, kind="stable")[[-1, 0]]].tolist()
    found = Recourse(np.zeros((count, 2, outputs.shape[1])), np.zeros((count, 2), dtype=int), np.zeros((count, 2)))
    after = _with(predictor, along, np.tile(steps, len(ends)), tried[ends].repeat(len(steps), axis=0))
    found.changes[able] = length_h @ (after.reshape(-1, 2, len(steps), outputs.shape[1]) - along.outputs[steps])
    found.line_ups[able], found.speeds[able] = tried[ends, 1].reshape(-1, 2), tried[ends, 2].reshape(-1, 2)
    return found


def corrected(predictor: Predictor, problem: Problem, A: Array, along: Trajectory) -> Timetable | None:
    """Apply the feedback, if the errors that have come leave the guarded hours without their back-off.

    The last decision's gains showed that some shares of this hour would restore it. These are the least that do.
    """
    hours, tier, ends_m = problem.guarded_h, problem.tiers[1], problem.ends_m(along)
    if tier.penalty(ends_m)[:hours].sum() < problem.parameters.shortfall * problem.scale:
        return None
    options, program = recourse(predictor, problem, along, 0), LinearProgram()
    shares, rise_m = program.variables(options.speeds.shape), options.changes[..., predictor.output_map.rise]
    program.require((0, shares[:, 0]), (1, shares), upper=1)
    program.add_cost(problem.scale * EFFORT_WEIGHT, shares)
    B, slopes = rise_m.reshape(-1, rise_m.shape[2]).T, tier.slope(tier.beyond_m(ends_m))
    for k in range(hours):
        B = A[k] @ B if k else B
        terms = (np.zeros(len(B)), shares[0, 0]), (B, shares.reshape(1, -1))
        program.require(*terms, lower=(problem.tiers[0].low_m - ends_m)[k], penalty=slopes[k])
        program.require(*terms, upper=(problem.tiers[0].high_m - ends_m)[k].clip(max=1e3), penalty=slopes[k])
    if not (solution := program.solve()):
        return None
    timetable, (now_s, next_s), end_s = list(along.timetable), along.situation.edges_s[:2], int(along.time_s[-1])
    for i, (constraints, own) in enumerate(zip(problem.switching, solution.values[shares], strict=True)):
        if own.max() > 1e-3:
            setting = Spells.of([now_s], *(each[i, [own.argmax()]] for each in (options.line_ups, options.speeds)))
            until_s = int(now_s + own.max() * (next_s - now_s))
            timetable[i] = with_spell(constraints, timetable[i], setting, until_s, end_s)
    return tuple(timetable) if any(a is not b for a, b in zip(timetable, along.timetable, strict=True)) else None


def _settings(problem: Problem, along: Trajectory, i: int, hour: int) -> list[tuple[int, float]]:
    """The line-ups that actuator i could change to as this hour begins, at some speeds."""
    time_s, spells = int(along.situation.edges_s[hour]), along.timetable[i]
    constraints = problem.switching[i].after(spells, time_s)
    actuator, planned = constraints.actuator, along.line_ups[along.hour == hour, i].tolist()
    speed = along.speeds[along.main_steps[hour], i]
    speeds = sorted({actuator.max_speed, (speed + actuator.max_speed) / 2, max(speed - 0.05, actuator.min_speed)})
    return [
        (line_up, each)
        for line_up in sorted({REST, constraints.line_up, *planned, *actuator.line_ups})
        if is_allowed(constraints, Spells.of([time_s], [line_up], [speed]), int(along.situation.edges_s[hour + 1]))
        for each in (speeds if line_up & actuator.pump_bits else speeds[:1])
    ]


def _with(predictor: Predictor, along: Trajectory, steps: Array, settings: Array) -> Array:
    """For rows of actuator, line-up and speed."""
    line_ups, speeds, changed = (
        along.line_ups[steps],
        along.speeds[steps],
        (np.arange(len(steps)), settings[:, 0].astype(int)),
    )
    line_ups[changed], speeds[changed] = settings[:, 1], settings[:, 2]
    return predictor.probe(along, steps, line_ups, speeds)
