"""The last look at a plan: mend its first hours on their own, where a limit is about to be pressed.

Over the whole day, a shortfall in the coming hour is lost among those of later hours, which further decisions can
still mend. A few hours are also cheap enough to try one pump more or fewer, which tuning cannot do.
"""

from collections.abc import Iterator
from itertools import takewhile

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hydraulic.linearisation import Linearisation
from wdn_rmpc.control.hydraulic.objective import Objective
from wdn_rmpc.control.hydraulic.prediction import Predictor, Trajectory
from wdn_rmpc.control.hydraulic.refinement import Candidate, Refinement
from wdn_rmpc.control.hydraulic.switching import are_allowed, is_allowed
from wdn_rmpc.control.hydraulic.timetable import Spells, Timetable

FURTHER_H = 2  # are looked at, after the guarded hours
PRESSED, HOPELESS = 0.1, 100.0  # of the scale: the penalties in the guarded hours that are worth relieving
BRIEF_S = 900, 2700  # for how long a pump is switched
WORK_S = 0.3
ENOUGH = 0.7  # of that penalty may be left, if a pump is to be switched for it
PASSED_ON = 0.1  # a switch may press another tank instead. That counts for little, until mending has been tried


def relieved(
    predictor: Predictor, objective: Objective, linear: Linearisation, plan: Candidate, mends_later: bool = True
) -> Candidate:
    """Without `mends_later`, what that does to the rest of the day is left to the next tuning."""
    along, slight = plan.trajectory, PRESSED * objective.scale
    is_pressed = slight < objective.early_penalty(along) < HOPELESS * objective.scale and plan.merit.total < np.inf
    if not (is_pressed and (timetable := _FirstHours(predictor, objective, linear, along).relieved())):
        return plan
    found = Candidate.of(objective, predictor.run_near(along, timetable))
    if not mends_later:
        return found
    return Refinement(predictor, objective, linear).mended(found, slight, expected=plan.merit.total)


class _FirstHours:
    def __init__(self, predictor: Predictor, objective: Objective, linear: Linearisation, along: Trajectory) -> None:
        hours = min(objective.guarded_h + FURTHER_H, len(linear.A))
        self._predictor, self._along, self._slight = predictor, along, PRESSED * objective.scale
        self._objective, self._situation = objective.first(hours), along.situation.first(hours)
        self._refinement = Refinement(predictor, self._objective, Linearisation(*(each[:hours] for each in linear)))
        self._until_s, self._end_s = predictor.work_s + WORK_S, int(self._situation.edges_s[-1])

    def relieved(self) -> Timetable | None:
        """The whole day's, if anything helps."""
        start = self._tried(self._along.timetable)
        best = self._mended(start)
        if self._objective.early_penalty(best.trajectory) > self._slight:
            best = self._with_a_switch(best)
        return None if best is start else self._whole(best)

    def _with_a_switch(self, best: Candidate) -> Candidate:
        objective = self._objective
        enough = ENOUGH * objective.early_penalty(best.trajectory)
        pressed = objective.early_level_penalties(best.trajectory) > 0

        def penalty(found: Candidate) -> float:
            return objective.early_penalty(found.trajectory, np.where(pressed, 1, PASSED_ON))

        changes = _switched(objective, self._along, pressed, self._end_s)
        in_time = takewhile(lambda _: self._predictor.work_s < self._until_s, changes)
        found = min(map(self._tried, in_time), key=penalty, default=best)
        if penalty(found) >= enough:
            return best
        found = self._mended(found)
        is_better = objective.early_penalty(found.trajectory) < enough and found.merit.total < best.merit.total
        return found if is_better else best

    def _tried(self, timetable: Timetable) -> Candidate:
        cut = tuple(spells.between(self._situation.edges_s[0], self._end_s) for spells in timetable)
        return Candidate.of(self._objective, self._predictor.run(self._situation, cut))

    def _mended(self, found: Candidate) -> Candidate:
        better = self._refinement.mended(found, self._slight / 2)
        return better if self._whole(better) else found

    def _whole(self, found: Candidate) -> Timetable | None:
        """Followed by the rest of the plan, if the limits on switching allow that."""
        timetable, end_s = found.trajectory.timetable, int(self._along.time_s[-1])
        if self._end_s < end_s:
            pairs = zip(timetable, self._along.timetable, strict=True)
            timetable = tuple(own.followed_by(rest.between(self._end_s, end_s)) for own, rest in pairs)
        return timetable if are_allowed(self._objective.duties, timetable, end_s) else None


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
            brief_s = [now_s + max(length_s, unit.limits.min_run_s, unit.limits.min_rest_s) for length_s in BRIEF_S]
            due_s = spells.start_s[((spells.line_up ^ one) >> bit & 1 > 0) & (spells.start_s < latest_s)][:1]
            for until_s in sorted({*brief_s, *due_s.tolist()}):
                changed = Spells.of([now_s], [other], speed).followed_by(spells.between(until_s, end_s))
                if until_s < end_s and is_allowed(duty, changed, end_s):
                    yield (*along.timetable[:i], changed, *along.timetable[i + 1 :])
