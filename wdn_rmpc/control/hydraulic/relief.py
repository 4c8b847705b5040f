"""The last look at a plan: mend its first hours on their own, where a limit is about to be pressed.

Over the whole day, a shortfall in the coming hour is lost among those of later hours, which further decisions can
still mend. A few hours are also cheap enough to try one pump more or fewer, which tuning cannot do.
"""

from collections.abc import Iterator
from itertools import takewhile
from operator import itemgetter

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hydraulic.linearisation import Linearisation
from wdn_rmpc.control.hydraulic.objective import Objective
from wdn_rmpc.control.hydraulic.prediction import Predictor, Trajectory
from wdn_rmpc.control.hydraulic.refinement import Candidate, Refinement
from wdn_rmpc.control.hydraulic.switching import is_allowed
from wdn_rmpc.control.hydraulic.timetable import Spells, Timetable

FURTHER_H = 2  # are looked at, after the guarded hours
PRESSED, HOPELESS = 0.1, 100.0  # of the scale: the penalties in the guarded hours that are worth relieving
BRIEF_S = 900, 2700
WORK_S = 0.3
ENOUGH = 0.7  # of that penalty may be left, if a pump is to be switched for it
PASSED_ON = 0.1  # a switch may press another tank instead. That counts for little, until mending has been tried


def relieved(predictor: Predictor, objective: Objective, linear: Linearisation, plan: Candidate) -> Candidate:
    along, slight = plan.trajectory, PRESSED * objective.scale
    if not (slight < objective.early_penalty(along) < HOPELESS * objective.scale and plan.merit.total < np.inf):
        return plan
    hours, until_s = min(objective.guarded_h + FURTHER_H, len(linear.A)), predictor.work_s + WORK_S
    near, situation = objective.first(hours), along.situation.first(hours)
    refinement = Refinement(predictor, near, Linearisation(linear.A[:hours], linear.slopes[:hours]))

    def whole(found: Candidate) -> Timetable | None:
        from_s, end_s = int(situation.edges_s[-1]), int(along.time_s[-1])
        timetable = found.trajectory.timetable
        if from_s < end_s:
            pairs = zip(timetable, along.timetable, strict=True)
            timetable = tuple(own.followed_by(rest.between(from_s, end_s)) for own, rest in pairs)
        is_kept = all(is_allowed(duty, own, end_s) for duty, own in zip(objective.duties, timetable, strict=True))
        return timetable if is_kept else None

    def tried(timetable: Timetable) -> Candidate:
        cut = tuple(spells.between(*situation.edges_s[[0, -1]]) for spells in timetable)
        return Candidate.of(near, predictor.run(situation, cut))

    def mended(found: Candidate) -> Candidate:
        better = refinement.mended(found, slight / 2)
        return better if whole(better) else found

    best = mended(start := tried(along.timetable))
    if (left := near.early_penalty(best.trajectory)) > slight:
        pressed = near.early_level_penalties(best.trajectory) > 0
        shares = np.where(pressed, 1, PASSED_ON)
        changes = _switched(objective, along, pressed, int(situation.edges_s[-1]))
        found = map(tried, takewhile(lambda _: predictor.work_s < until_s, changes))
        penalty, switched = min(
            ((near.early_penalty(each.trajectory, shares), each) for each in found),
            key=itemgetter(0),
            default=(left, best),
        )
        if penalty < ENOUGH * left:
            switched = mended(switched)
            if near.early_penalty(switched.trajectory) < ENOUGH * left and switched.merit.total < best.merit.total:
                best = switched
    if best is start or not (timetable := whole(best)):
        return plan
    return Candidate.of(objective, predictor.run_near(along, timetable))


def _switched(objective: Objective, along: Trajectory, pressed: Array, latest_s: int) -> Iterator[Timetable]:
    """With one unit switched for a while: first those of the stations that fill a pressed tank.

    To switch it until it was due to switch anyway takes no further start.
    """
    now_s, *_, end_s = along.situation.edges_s.tolist()
    for i in np.argsort([not pressed[duty.actuator.fills].any() for duty in objective.duties], kind="stable"):
        duty, spells = objective.duties[i], along.timetable[i]
        actuator, (line_up, speed) = duty.actuator, spells.at(np.array([now_s]))
        sorts, one = actuator.counts(np.array(actuator.line_ups)).tolist(), int(line_up[0])
        for bit, unit in enumerate(actuator.units):
            if actuator.counts(other := one ^ (1 << bit)).tolist() not in sorts:
                continue
            brief_s = [now_s + max(length_s, unit.min_run_s, unit.min_rest_s) for length_s in BRIEF_S]
            due_s = spells.start_s[((spells.line_up ^ one) >> bit & 1 > 0) & (spells.start_s < latest_s)][:1]
            for until_s in sorted({*brief_s, *due_s.tolist()}):
                changed = Spells.of([now_s], [other], speed).followed_by(spells.between(until_s, end_s))
                if until_s < end_s and is_allowed(duty, changed, end_s):
                    yield (*along.timetable[:i], changed, *along.timetable[i + 1 :])
