"""Start or stop one more pump for a while, where a limit is about to be pressed.

Tuning cannot add a switch, and a new pattern for the whole day is seldom good enough to be taken for this alone.
"""

from collections.abc import Iterator
from itertools import takewhile

import numpy as np

from wdn_rmpc.control.hydraulic.objective import Objective
from wdn_rmpc.control.hydraulic.prediction import Predictor, Trajectory
from wdn_rmpc.control.hydraulic.switching import is_allowed
from wdn_rmpc.control.hydraulic.timetable import Spells, Timetable

BRIEF_S = 900
WORK_S = 0.3
ENOUGH = 0.7  # of the penalty in the guarded hours may be left


def relieved(predictor: Predictor, objective: Objective, along: Trajectory) -> Trajectory | None:
    """The change that does most for the guarded hours, if any does much."""
    until_s = predictor.work_s + WORK_S
    changes = takewhile(lambda _: predictor.work_s < until_s, _changed(objective, along))
    tried = [predictor.run_near(along, each) for each in changes]
    best = min(tried, key=objective.early_penalty, default=along)
    return best if objective.early_penalty(best) < ENOUGH * objective.early_penalty(along) else None


def _changed(objective: Objective, along: Trajectory) -> Iterator[Timetable]:
    """Of the stations that fill a pressed tank, or of all if none does."""
    pressed, (now_s, *_, end_s) = objective.early_shortfall_m(along).max(axis=0) > 0, along.situation.edges_s.tolist()
    feeding = [i for i, duty in enumerate(objective.duties) if pressed[duty.actuator.fills].any()]
    for length_s in (BRIEF_S, 3 * BRIEF_S):
        for i in feeding or range(len(objective.duties)):
            duty, spells = objective.duties[i], along.timetable[i]
            actuator, (line_up, speed) = duty.actuator, spells.at(np.array([now_s]))
            sorts, one = actuator.counts(np.array(actuator.line_ups)).tolist(), int(line_up[0])
            for bit, unit in enumerate(actuator.units):
                other, until_s = one ^ (1 << bit), now_s + max(length_s, unit.min_run_s, unit.min_rest_s)
                if until_s < end_s and actuator.counts(other).tolist() in sorts:
                    changed = Spells.of([now_s], [other], speed).followed_by(spells.between(until_s, end_s))
                    if is_allowed(duty, changed, end_s):
                        yield (*along.timetable[:i], changed, *along.timetable[i + 1 :])
