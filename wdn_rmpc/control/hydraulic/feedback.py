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
from wdn_rmpc.control.hydraulic.options import TRIAL_STEP
from wdn_rmpc.control.hydraulic.prediction import Predictor, Trajectory
from wdn_rmpc.control.hydraulic.problem import Problem
from wdn_rmpc.control.hydraulic.switching import is_allowed, with_spell
from wdn_rmpc.control.hydraulic.timetable import Spells, Timetable
from wdn_rmpc.control.solvers.linear import LinearProgram

SIDES = np.array([-1.0, 1.0])[:, None, None]  # below the trajectory, and above it
SHORTFALL_WEIGHT, EFFORT_WEIGHT = 1e3, 1e-5  # the room comes first, then a narrow tube, and small gains break ties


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


def recourse(predictor: Predictor, problem: Problem, along: Trajectory, hour: int) -> Array:
    """By actuator: the change in the hour's outputs from the most that it may do, and then from the least."""
    settings, flow_lps = _harmless_settings(predictor, problem, along, hour)
    able, ends = np.unique(settings[:, 0]).astype(int), []
    for i in able:
        own = np.flatnonzero(settings[:, 0] == i)
        ends += own[np.argsort(flow_lps[own], kind="stable")[[-1, 0]]].tolist()
    changes = np.zeros((len(problem.switching), 2, along.outputs.shape[1]))
    changes[able] = _changes(predictor, along, hour, settings[ends]).reshape(-1, *changes.shape[1:])
    return changes


def corrected(predictor: Predictor, problem: Problem, A: Array, along: Trajectory) -> Timetable | None:
    """Apply the feedback, if the errors that have come leave the guarded hours without their back-off.

    The last decision's gains showed that some shares of this hour would restore it. These are the gentlest that do, so
    that two pumps are not started where one is enough.
    """
    hours, tier, ends_m = problem.guarded_h, problem.tiers[1], problem.ends_m(along)
    if tier.penalty(ends_m)[:hours].sum() < problem.parameters.shortfall * problem.scale:
        return None
    if not len(settings := _harmless_settings(predictor, problem, along, 0)[0]):
        return None
    B, program = _changes(predictor, along, 0, settings)[:, predictor.output_map.rise].T, LinearProgram()
    shares, size_m = program.variables(len(settings)), np.abs(B).sum(axis=0)
    owners = settings[:, 0] == np.arange(len(problem.switching))[:, None]
    program.require((np.zeros(len(owners)), shares[0]), (owners, shares[None]), upper=1)
    program.add_cost(problem.scale * (EFFORT_WEIGHT + size_m**2 / 10), shares)
    slopes = tier.slope(tier.beyond_m(ends_m))
    for k in range(hours):
        B = A[k] @ B if k else B
        terms = (np.zeros(len(B)), shares[0]), (B, shares[None])
        program.require(*terms, lower=(problem.tiers[0].low_m - ends_m)[k], penalty=slopes[k])
        program.require(*terms, upper=(problem.tiers[0].high_m - ends_m)[k].clip(max=1e3), penalty=slopes[k])
    if not (solution := program.solve()):
        return None
    timetable, (now_s, next_s), end_s = list(along.timetable), along.situation.edges_s[:2], int(along.time_s[-1])
    for i, (constraints, own) in enumerate(zip(problem.switching, owners * solution.values[shares], strict=True)):
        if (used_m := size_m * (own > 1e-3)).any():  # where two settings are mixed, the stronger does it all
            _, line_up, speed = settings[used_m.argmax()]
            until_s = int(now_s + own @ size_m / used_m.max() * (next_s - now_s))
            timetable[i] = with_spell(constraints, timetable[i], Spells.of([now_s], [line_up], [speed]), until_s, end_s)
    return tuple(timetable) if any(a is not b for a, b in zip(timetable, along.timetable, strict=True)) else None


def _harmless_settings(predictor: Predictor, problem: Problem, along: Trajectory, hour: int) -> tuple[Array, Array]:
    """Rows of actuator, line-up and speed that press no margin further in this hour, and the flow that each gives."""
    main, count = along.main_steps[hour], len(problem.switching)
    tried = np.array([(i, *each) for i in range(count) for each in _settings(problem, along, i, hour)]).reshape(-1, 3)
    outputs, back_offs = (
        _with(predictor, along, np.full(len(tried), main), tried),
        problem.margin_back_offs(along)[main],
    )
    harmless = problem.margin_rates(outputs, back_offs) <= problem.margin_rates(along.outputs[main], back_offs)
    columns = np.array([actuator.columns[-1] for actuator in predictor.actuators])[tried[:, 0].astype(int)]
    return tried[harmless], outputs[:, predictor.output_map.flow][np.arange(len(tried)), columns][harmless]


def _changes(predictor: Predictor, along: Trajectory, hour: int, settings: Array) -> Array:
    """In the hour's outputs, if each setting is held throughout it."""
    own = np.arange(along.first[hour], along.first[hour + 1])
    steps = np.unique(along.stretch[own])
    length_h = np.bincount(along.stretch[own], along.length_h[own])[steps]
    after = _with(predictor, along, np.tile(steps, len(settings)), settings.repeat(len(steps), axis=0))
    return np.asarray(length_h @ (after.reshape(-1, len(steps), along.outputs.shape[1]) - along.outputs[steps]))


def _settings(problem: Problem, along: Trajectory, i: int, hour: int) -> list[tuple[int, float]]:
    """The line-ups that actuator i could change to as this hour begins, at some speeds."""
    time_s, spells = int(along.situation.edges_s[hour]), along.timetable[i]
    constraints = problem.switching[i].after(spells, time_s)
    actuator, planned = constraints.actuator, along.line_ups[along.hour == hour, i].tolist()
    speed = along.speeds[along.main_steps[hour], i]
    speeds = sorted({actuator.max_speed, (speed + actuator.max_speed) / 2, max(speed - TRIAL_STEP, actuator.min_speed)})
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
