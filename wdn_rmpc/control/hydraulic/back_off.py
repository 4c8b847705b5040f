"""The room that a plan has to keep from the band: what its feedback leaves of the disturbances."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hydraulic.feedback import Feedback, design_feedback, one_hour_reach_m, recourse
from wdn_rmpc.control.hydraulic.learning import ParameterEstimate
from wdn_rmpc.control.hydraulic.linearisation import Linearisation
from wdn_rmpc.control.hydraulic.prediction import Predictor, Trajectory
from wdn_rmpc.control.hydraulic.problem import Problem
from wdn_rmpc.control.hydraulic.switching import is_stranded


class Tube(NamedTuple):
    """Around one trajectory."""

    problem: Problem  # with its back-offs
    linear: Linearisation
    feedback: Feedback
    changes: Array  # by hour and actuator: in the hour's outputs, from the most that it may do, and from the least


def tube_around(predictor: Predictor, problem: Problem, estimate: ParameterEstimate, along: Trajectory) -> Tube:
    linear, ends_m, E = Linearisation.of(predictor, along), problem.ends_m(along), estimate.generators(along)
    changes = np.zeros((problem.guarded_h, len(problem.switching), 2, along.outputs.shape[1]))
    for hour in range(1, problem.guarded_h):
        changes[hour] = recourse(predictor, problem, along, hour)
    room_m = np.array([ends_m - problem.low_m, problem.high_m - ends_m])
    feedback = design_feedback(linear.A, changes[..., predictor.output_map.rise], E, room_m)
    back_off_m = np.maximum(feedback.tube_m, _unaided_m(problem, one_hour_reach_m(E), along))
    back_off_m[:, 0] = np.maximum(back_off_m[:, 0], predictor.first_reach_m(along) + estimate.box_m)
    return Tube(replace(problem, back_off_m=back_off_m), linear, feedback, changes)


def _unaided_m(problem: Problem, reach_m: Array, along: Trajectory) -> Array:
    """Each hour's own reach, which grows through the hours in which no station of a tank can answer a shortfall."""
    carried, falls = np.full(reach_m.shape[1:], np.inf), np.diff(along.levels_m[along.first], axis=0) < 0
    for i, (constraints, spells) in enumerate(zip(problem.switching, along.timetable, strict=True)):
        actuator = constraints.actuator
        flat_out_h = along.by_hour(actuator.is_flat_out(along.line_ups[:, i], along.speeds[:, i]))
        # A drive counts only while its tank falls: else the back-off would itself hold the speed at the top.
        counts = (falls[:, actuator.fills] | (not actuator.has_drive)) & along.situation.spread.any()
        stranded = is_stranded(constraints, spells, along.situation.edges_s)
        own = np.maximum(stranded[:, None], problem.parameters.carried * flat_out_h[:, None] ** 2 * counts)
        carried[:, actuator.fills] = np.minimum(carried[:, actuator.fills], own)
    back_off_m, carried = reach_m.copy(), np.nan_to_num(carried, posinf=0)
    for hour in np.flatnonzero(carried[1:].any(axis=1)) + 1:
        back_off_m[0, hour] += carried[hour] * back_off_m[0, hour - 1]
    return back_off_m
