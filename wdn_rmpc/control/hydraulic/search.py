"""Search for the best timetable: new patterns by relaxing and rounding, each of which is then refined."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wdn_rmpc.control.hydraulic.linearisation import Linearisation
from wdn_rmpc.control.hydraulic.objective import Merit, Objective
from wdn_rmpc.control.hydraulic.prediction import Predictor, Trajectory
from wdn_rmpc.control.hydraulic.refinement import Candidate, refine
from wdn_rmpc.control.hydraulic.rounding import Rounding
from wdn_rmpc.control.hydraulic.switching import is_allowed

NEW_REACH, NEW_STEPS = 0.7, 5  # of the refinement of a new pattern
KEPT_REACH, KEPT_STEPS = 0.35, 3  # and of last hour's
SOLVE_OVERHEAD = 60  # nodes: the work around one of EPANET's solutions, beside the solution itself
THOROUGH_WORK = 15_000  # nodes times options: a network below this is searched thoroughly


class Effort(NamedTuple):
    """A search is bounded by counts and never by the clock, so that a run can be repeated."""

    rounds: int  # always made
    most_rounds: int  # more are made while there is work left, and a penalty above `content`
    work: float  # solutions times nodes
    content: float = -math.inf


def candidate(objective: Objective, trajectory: Trajectory) -> Candidate:
    """A timetable that breaks a limit on switching is only a place to search from."""
    pairs, end_s = zip(objective.duties, trajectory.timetable, strict=True), int(trajectory.time_s[-1])
    if all(is_allowed(duty, spells, end_s) for duty, spells in pairs):
        return Candidate.of(objective, trajectory)
    return Candidate(trajectory, Merit(0.0, math.inf))


def keep_up(predictor: Predictor, objective: Objective, linear: Linearisation, start: Candidate) -> Candidate:
    """The same pattern, fitted to what has happened since it was made."""
    if start.merit.total == math.inf:
        return start
    return refine(predictor, objective, linear, start, KEPT_REACH, KEPT_STEPS)


def is_small(predictor: Predictor) -> bool:
    options = sum(len(each.line_ups) * (4 if each.has_drive else 1) for each in predictor.actuators)
    return options * (len(predictor.network.nodes) + SOLVE_OVERHEAD) < THOROUGH_WORK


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
    thorough = is_small(predictor) or objective.charge_per_kw > 0 or predictor.gauges.caps_kw[-1] < np.inf
    last_solve = predictor.solves + effort.work / (len(predictor.network.nodes) + SOLVE_OVERHEAD)
    rounding, plain = None, True
    for done in range(effort.most_rounds):
        if done >= effort.rounds and (predictor.solves > last_solve or best.merit.penalty <= effort.content):
            break
        rounding = rounding or Rounding(predictor, objective, best.trajectory, thorough)
        free = np.argsort(-predictor.gauges.rated_kw[:count], kind="stable")
        if not plain:
            free = random.permutation(count)[: random.choice([1, 2, count, count])]
        timetable, plain = rounding.timetable(free.tolist(), None if plain else random), False
        if not timetable:
            continue
        found = candidate(objective, predictor.run(best.trajectory.situation, timetable))
        if found.merit.total < math.inf:
            found = refine(predictor, objective, rounding.linear, found, NEW_REACH, NEW_STEPS)
        if found.merit.total < best.merit.total:
            plain, rounding, best = done < 3, None, found
            if renew and done < 3:
                objective = renew(best.trajectory)
                best = candidate(objective, best.trajectory)
    return objective, best
