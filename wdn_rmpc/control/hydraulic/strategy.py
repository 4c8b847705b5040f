"""Keep the last plan, search for a new one, or hand back to the file's rules."""

import math
from typing import NamedTuple

import numpy as np

from wdn_rmpc.control.hydraulic import handback
from wdn_rmpc.control.hydraulic.budget import KEEP_UP_S, Budget
from wdn_rmpc.control.hydraulic.goals import Goals
from wdn_rmpc.control.hydraulic.linearisation import Linearisation
from wdn_rmpc.control.hydraulic.memory import Predictors
from wdn_rmpc.control.hydraulic.objective import Objective
from wdn_rmpc.control.hydraulic.outlook import Outlook
from wdn_rmpc.control.hydraulic.prediction import Situation, Trajectory
from wdn_rmpc.control.hydraulic.refinement import Candidate
from wdn_rmpc.control.hydraulic.relief import relieved
from wdn_rmpc.control.hydraulic.search import candidate, keep_up, search
from wdn_rmpc.control.hydraulic.timetable import Timetable

SEARCH_EVERY_H = 3
URGENCY = 3.0  # later hours have further decisions to mend them, so the guarded ones weigh this much more
SLIGHT = 0.05  # of the scale: a penalty that no search is made for
STEADINESS = 0.03  # of the bill: what a new pattern must save if it moves a planned level by a metre or more


class Standing(NamedTuple):
    """What one decision leaves to the next, beside its timetable."""

    searched_h: int = 0
    penalty: float = math.inf
    advantage: float = 0.0
    credit_s: float = 0.0


class Strategy:
    """Of one decision."""

    def __init__(self, predictors: Predictors, situation: Situation, goals: Goals, budget: Budget, seed: int) -> None:
        self._predictors, self._planned, self._situation, self._goals = predictors, predictors.planned, situation, goals
        self._budget, self._last, self._seed, self._standing = budget, budget.last, seed, Standing()
        if last := budget.last:
            self._standing = Standing(last.searched_h + last.age_h, last.penalty, last.advantage, self._budget.credit_s)

    def follow(self, timetable: Timetable) -> tuple[Outlook, Standing]:
        """As it is."""
        along = self._run(timetable)
        return self._outlook(self._goals.objective(self._planned, along), along), self._standing

    def decide(self, timetable: Timetable | None, search_every_h: int) -> tuple[Outlook, Standing]:
        """`timetable` is the last plan, if one is being followed."""
        began_s, standing, last = self._predictors.work_s, self._standing, self._last
        is_due = standing.searched_h >= max(search_every_h, self._budget.rarest_h)
        outlook, kept = None, None
        if timetable:
            kept = objective, best = self._kept_up(
                self._run(timetable), self._budget.allows_tuning(standing.searched_h)
            )
            can_wait = not self._budget.allows_search((best.merit.penalty - self._content(objective)) / objective.scale)
            if not is_due and can_wait and best.merit.total < math.inf and not self._goals.belief.has_failed:
                outlook, standing = (
                    self._outlook(objective, best.trajectory),
                    standing._replace(penalty=min(best.merit.penalty, self._content(objective))),
                )
        if not outlook:
            ruled = self._predictors.own_rules.run_own_rules(self._situation)
            objective = self._goals.objective(self._planned, ruled)
            if last and last.handed_back and not is_due and handback.is_possible(objective, ruled):
                outlook = self._outlook(objective, ruled, last.handed_back)
            else:
                outlook, standing = self._against_rules(
                    *(self._search_on(*kept) if kept else self._search_from(ruled)), ruled
                )
        return outlook, standing._replace(credit_s=self._budget.left_s(self._predictors.work_s - began_s))

    def _against_rules(self, objective: Objective, best: Candidate, ruled: Trajectory) -> tuple[Outlook, Standing]:
        advantage, why = handback.advantage(objective, best.trajectory, ruled, self._goals.usual_kwh_per_m3), ""
        if self._last:
            advantage = self._last.advantage + handback.SMOOTHING * (advantage - self._last.advantage)
        if handback.is_possible(objective, ruled):
            why = handback.reason(
                handback.Harm.of(objective, best.trajectory),
                handback.Harm.of(objective, ruled),
                smoothed_advantage=advantage,
                has_failed=self._goals.belief.has_failed,
                is_planning=bool(self._last and not self._last.handed_back),
            )
        outlook = self._outlook(objective, ruled if why else best.trajectory, why)
        return outlook, Standing(0, best.merit.penalty, advantage)

    def _search_on(self, objective: Objective, kept: Candidate) -> tuple[Objective, Candidate]:
        effort = self._budget.from_plan()._replace(content=self._content(objective))
        _, best = search(self._planned, objective, kept, effort, self._seed)
        moved_m = np.abs(objective.ends_m(best.trajectory) - objective.ends_m(kept.trajectory)).max()
        least_gain = STEADINESS * min(moved_m, 1) * abs(objective.bill(kept.trajectory))
        if _urgent_total(objective, kept) - _urgent_total(objective, best) <= least_gain:
            return objective, kept
        return self._kept_up(best.trajectory)

    def _search_from(self, ruled: Trajectory) -> tuple[Objective, Candidate]:
        along, goals = self._run(ruled.timetable), self._goals
        objective = goals.objective(self._planned, along)
        effort = self._budget.from_rules(is_final=goals.reaches_end and not self._situation.spread.any())
        _, best = search(
            self._planned,
            objective,
            candidate(objective, along),
            effort._replace(content=SLIGHT * objective.scale),
            self._seed,
            lambda better: goals.objective(self._planned, better),
        )
        return self._kept_up(best.trajectory)

    def _kept_up(self, along: Trajectory, tunes: bool = True) -> tuple[Objective, Candidate]:
        """The same pattern, fitted to what has happened, and to the room that its own feedback needs."""
        predictor, until_s = self._planned, self._planned.work_s + KEEP_UP_S
        linear = Linearisation.of(predictor, along)
        objective = self._goals.guarded(predictor, along, linear, self._goals.objective(predictor, along)).objective
        plan = candidate(objective, along)
        if tunes:
            plan = keep_up(predictor, objective, linear, plan, until_s)
        return objective, relieved(predictor, objective, linear, plan, mends_later=tunes)

    def _content(self, objective: Objective) -> float:
        """A penalty above this is a new shortfall, which calls for a new pattern."""
        return 1.2 * self._standing.penalty + SLIGHT * objective.scale

    def _run(self, timetable: Timetable) -> Trajectory:
        pairs = zip(timetable, self._planned.actuators, strict=True)
        within = tuple(
            spells._replace(speed=spells.speed.clip(each.min_speed, each.max_speed)) for spells, each in pairs
        )
        return self._planned.run(self._situation, within)

    def _outlook(self, objective: Objective, trajectory: Trajectory, handed_back: str = "") -> Outlook:
        return Outlook(self._planned, self._goals, objective, trajectory, handed_back)


def _urgent_total(objective: Objective, each: Candidate) -> float:
    return each.merit.total + URGENCY * objective.early_penalty(each.trajectory)
