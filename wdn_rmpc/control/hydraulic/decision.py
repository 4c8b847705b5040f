"""One hour's decision: which plan the search starts from, how hard it looks, and whether the file's rules do better."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wdn_rmpc.control.hydraulic.back_off import Tube, tube_around
from wdn_rmpc.control.hydraulic.learning import ParameterEstimate
from wdn_rmpc.control.hydraulic.memory import Predictors
from wdn_rmpc.control.hydraulic.prediction import AT_WALL_M, Predictor, Situation, Trajectory
from wdn_rmpc.control.hydraulic.problem import Problem
from wdn_rmpc.control.hydraulic.search import Effort, Search, rules_candidate
from wdn_rmpc.control.hydraulic.timetable import Timetable, stretches
from wdn_rmpc.control.state import LastDecision
from wdn_rmpc.network.settings import as_setting


class Cadence(NamedTuple):
    interval_h: int  # between searches for a new pattern
    first_rounds: int
    rounds: int
    extra_rounds: int


@dataclass(frozen=True)
class Outlook:
    """A decision with all that lies behind it."""

    predictor: Predictor
    problem: Problem
    estimate: ParameterEstimate
    trajectory: Trajectory
    searched_h: int  # since a new pattern was searched for
    penalty: float  # that the plan had then, or the least since
    handed_back: str = ""

    @cached_property
    def tube(self) -> Tube:
        return tube_around(self.predictor, self.problem, self.estimate, self.trajectory)

    def settings(self, hours: int) -> list[tuple[int, dict[int, float]]]:
        """From each second on, for so many hours: the setting of every link that the actuators hold."""
        predictor, trajectory = self.predictor, self.trajectory
        timetable = predictor.carried_out(trajectory.situation, trajectory.timetable)
        times_s, line_ups, speeds = stretches(timetable, trajectory.situation.edges_s[: hours + 1])
        links = [link for actuator in predictor.actuators for link in actuator.links]
        return [
            (
                time_s,
                {link: as_setting(predictor.network, link, state) for link, state in zip(links, states, strict=True)},
            )
            for time_s, states in zip(times_s.tolist(), predictor.commands(line_ups, speeds).tolist(), strict=False)
        ]


@dataclass(frozen=True)
class Decider:
    """`pose` gives this decision's problem, with costs sized by a likely plan."""

    predictors: Predictors
    situation: Situation
    estimate: ParameterEstimate
    pose: Callable[[Trajectory], Problem]
    cadence: Cadence
    last: LastDecision | None

    def followed(self, timetable: Timetable) -> Outlook:
        """The last plan as it is."""
        assert self.last
        along = self._run(timetable)
        return Outlook(
            self.predictors.planned, self.pose(along), self.estimate, along, self._waited_h, self.last.penalty
        )

    def decided(self, timetable: Timetable | None) -> Outlook:
        """`timetable` is the last plan, if one is being followed."""
        predictor, last, cadence, estimate = self.predictors.planned, self.last, self.cadence, self.estimate
        is_due = self._waited_h >= cadence.interval_h
        if last and last.handed_back and not is_due:
            problem = self.pose(self._ruled)
            if rules_candidate(problem, self._ruled).terms.penalty <= self._tolerated(problem):
                return Outlook(
                    predictor, problem, estimate, self._ruled, self._waited_h, last.penalty, last.handed_back
                )

        start = self._run(timetable) if timetable else self._rough_plan()
        problem = self.pose(start)
        p = problem.parameters
        content = self._tolerated(problem) if timetable else p.shortfall * problem.scale
        if not last:
            effort = Effort(cadence.first_rounds, 3 * cadence.extra_rounds, content)
        elif is_due or not timetable:
            effort = Effort(cadence.rounds, cadence.extra_rounds, content)
        else:  # a new shortfall gets a round out of turn, but not in every hour
            effort = Effort(0, int(3 * self._waited_h >= cadence.interval_h), content)
        search = Search(predictor, problem, estimate, start)
        has_searched = search.run(effort, turn=last.searches if last else 1) > 0
        problem, best = search.tube.problem, search.best
        if not has_searched:
            penalty = min(best.terms.penalty, last.penalty if last else np.inf)
            return Outlook(predictor, problem, estimate, best.trajectory, self._waited_h, penalty)

        rules = rules_candidate(problem, self._ruled)
        is_better = rules.total < best.total or (rules.total < np.inf and _fails_like(best.trajectory, self._ruled))
        search.note("the file's rules", rules, is_better)
        if not is_better:
            return Outlook(predictor, problem, estimate, best.trajectory, 0, best.terms.penalty)
        is_cheaper = rules.total - rules.terms.penalty < best.total - best.terms.penalty and not _unmet(self._ruled)
        why = "no plan was expected to " + ("cost less" if is_cheaper else "keep the limits as well")
        # One search may have been unlucky, so the first hand-back lasts only an hour.
        waited_h = 0 if last and last.handed_back else cadence.interval_h - 1
        return Outlook(predictor, problem, estimate, rules.trajectory, waited_h, rules.terms.penalty, why)

    def _tolerated(self, problem: Problem) -> float:
        """The penalty beyond which a search is made out of turn."""
        p = problem.parameters
        return p.shortfall * problem.scale + p.growth * (self.last.penalty if self.last else 0.0)

    @property
    def _waited_h(self) -> int:
        return self.last.searched_h + self.last.age_h if self.last else 0

    @cached_property
    def _ruled(self) -> Trajectory:
        return self.predictors.own_rules.run_own_rules(self.situation)

    def _rough_plan(self) -> Trajectory:
        """The rules say little of what a plan will cost, so a short search from them goes first."""
        start = self._run(self._ruled.timetable)
        search = Search(self.predictors.planned, self.pose(start), self.estimate, start)
        search.run(Effort(1, 0, -np.inf), turn=0)
        return search.best.trajectory

    def _run(self, timetable: Timetable) -> Trajectory:
        """It may come from the rules, or from a study with other drives."""
        pairs = zip(timetable, self.predictors.planned.actuators, strict=True)
        within = (spells._replace(speed=spells.speed.clip(each.min_speed, each.max_speed)) for spells, each in pairs)
        return self.predictors.planned.run(self.situation, tuple(within))


def _fails_like(planned: Trajectory, ruled: Trajectory) -> bool:
    """Whether a plan runs a tank dry and cuts off as much demand as the rules do.

    EPANET's solutions are then not physical, and a lower total may only mean that consumers are served worse.
    The demand's error decides when in an hour a tank empties, so the plan's cut-offs count for whole hours.
    """
    is_dry = (planned.levels_m <= planned.output_map.bottom_m + AT_WALL_M).any()
    worst_lps = np.maximum.reduceat(planned.outputs[:, planned.output_map.unmet], planned.first[:-1])
    return bool(is_dry) and worst_lps.sum() > 0.99 * _unmet(ruled)


def _unmet(trajectory: Trajectory) -> float:
    return float(trajectory.length_h @ trajectory.outputs[:, trajectory.output_map.unmet])
