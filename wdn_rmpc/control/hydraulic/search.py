"""Search for the best timetable: new patterns by relaxing and rounding, each of which is then refined."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wdn_rmpc.control.hydraulic.linearisation import Linearisation
from wdn_rmpc.control.hydraulic.objective import Merit, Objective
from wdn_rmpc.control.hydraulic.options import size_of
from wdn_rmpc.control.hydraulic.prediction import Predictor, Trajectory
from wdn_rmpc.control.hydraulic.refinement import Candidate, Refinement
from wdn_rmpc.control.hydraulic.rounding import Rounding
from wdn_rmpc.control.hydraulic.switching import are_allowed

NEW_REACH, NEW_STEPS = 0.7, 5  # of the refinement of a new pattern
KEPT_REACH, KEPT_STEPS = 0.35, 3  # and of last hour's
THOROUGH_SIZE = 15_000  # a network below this is searched thoroughly
ROUNDING_S = 6e-4  # the work of rounding, for each hour and actuator


class Effort(NamedTuple):
    """A search is bounded by counts and never by the clock, so that a run can be repeated."""

    rounds: int
    most_rounds: int  # more are made while the penalty is above `content`
    patience: int  # for rounds that find nothing better
    work_s: float  # no round but the first begins after so much
    content: float = -math.inf


def candidate(objective: Objective, trajectory: Trajectory) -> Candidate:
    """A timetable that breaks a limit on switching is only a place to search from."""
    if are_allowed(objective.duties, trajectory.timetable, int(trajectory.time_s[-1])):
        return Candidate.of(objective, trajectory)
    return Candidate(trajectory, Merit(0.0, math.inf))


def keep_up(
    predictor: Predictor, objective: Objective, linear: Linearisation, start: Candidate, until_s: float
) -> Candidate:
    """The same pattern, fitted to what has happened since it was made."""
    if start.merit.total == math.inf:
        return start
    return Refinement(predictor, objective, linear).tuned(start, KEPT_REACH, KEPT_STEPS, until_s)


def search(
    predictor: Predictor,
    objective: Objective,
    best: Candidate,
    effort: Effort,
    seed: int,
    renew: Callable[[Trajectory], Objective] | None = None,
) -> tuple[Objective, Candidate]:
    """`renew` gives the objective around a better trajectory, for a search that starts from a poor one."""
    random, count = np.random.default_rng(seed), len(predictor.actuators)
    thorough = (
        size_of(predictor) < THOROUGH_SIZE or objective.charge_per_kw > 0 or predictor.gauges.caps_kw[-1] < np.inf
    )
    until_s, in_vain = predictor.work_s + effort.work_s, 0
    rounding, plain = None, True
    for done in range(effort.most_rounds):
        is_enough = (done >= effort.rounds and best.merit.penalty <= effort.content) or in_vain >= effort.patience
        if done and best.merit.total < math.inf and (is_enough or predictor.work_s > until_s):
            break
        in_vain += 1
        rounding = rounding or Rounding(predictor, objective, best.trajectory, thorough)
        free = np.argsort(-predictor.rated_kw, kind="stable")
        if not plain:
            free = random.permutation(count)[: random.choice([1, 2, count, count])]
        timetable, plain = rounding.timetable(free.tolist(), None if plain else random), False
        predictor.other_work_s += ROUNDING_S * len(free) * len(objective.low_m)
        if not timetable:
            continue
        found = candidate(objective, predictor.run(best.trajectory.situation, timetable))
        if found.merit.total < math.inf:
            linear = Linearisation.of(predictor, found.trajectory)
            found = Refinement(predictor, objective, linear).tuned(found, NEW_REACH, NEW_STEPS, until_s)
        if found.merit.total < best.merit.total:
            plain, rounding, best, in_vain = done < 3, None, found, 0
            if renew and done < 3:
                objective = renew(best.trajectory)
                best = candidate(objective, best.trajectory)
    return objective, best
