"""The one search of a decision. Set the logger `wdn_rmpc.search` to DEBUG to watch it."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from wdn_rmpc.control.hydraulic.back_off import tube_around
from wdn_rmpc.control.hydraulic.feedback import corrected
from wdn_rmpc.control.hydraulic.learning import ParameterEstimate
from wdn_rmpc.control.hydraulic.linearisation import Linearisation
from wdn_rmpc.control.hydraulic.output_map import MARGIN_TOLERANCE
from wdn_rmpc.control.hydraulic.prediction import Predictor, Trajectory
from wdn_rmpc.control.hydraulic.problem import Candidate, Problem
from wdn_rmpc.control.hydraulic.refinement import Stopping, refined
from wdn_rmpc.control.hydraulic.rounding import Rounding
from wdn_rmpc.control.hydraulic.switching import in_service, is_allowed, without_brief_spell
from wdn_rmpc.control.hydraulic.timetable import Timetable
from wdn_rmpc.model.limits import LEAST_M3

log = logging.getLogger("wdn_rmpc.search")


class Effort(NamedTuple):
    """A search is bounded by counts and never by the clock, so that a run can be repeated."""

    rounds: int  # each makes one new pattern
    extra_rounds: int  # are made while the penalty is above `content`
    content: float


class Search:
    """`best` is the best plan so far. A plan's back-offs are those of its own `tube`."""

    def __init__(self, predictor: Predictor, problem: Problem, estimate: ParameterEstimate, start: Trajectory) -> None:
        self._predictor, self._estimate, self._parameters = predictor, estimate, problem.parameters
        self.tube = tube_around(predictor, problem, estimate, start)
        self.best = Candidate.of(self.tube.problem, start)
        self.note("the plan to start from", self.best, True)

    def run(self, effort: Effort, turn: int) -> int:
        """`turn` counts the searches, and seeds this one. Gives the rounds that were made."""
        predictor, p, (problem, linear, *_) = self._predictor, self._parameters, self.tube
        steps = p.steps + round(np.log2(max(effort.rounds / p.first_rounds, 1)))
        stopping = Stopping(steps, p.least_gain_h * problem.hourly_cost / max(effort.rounds, 1))
        content = effort.content - 2 / 3 * p.shortfall * problem.scale  # refining is cheaper than a search
        self.best = refined(predictor, problem, linear, self.best, stopping._replace(content=content))
        self.note("refined", self.best, True)
        if self.best.terms.penalty > content:
            self._try_feedback(stopping)
        self._try(
            "without a brief spell", without_brief_spell(problem.switching, self.best.trajectory.timetable), stopping
        )
        if effort.rounds or (effort.extra_rounds and self.best.terms.penalty > effort.content):
            # It gets its own tube and as many steps as a new pattern, which would else win by its refinement alone.
            tube = self.tube = tube_around(predictor, problem, self._estimate, self.best.trajectory)
            self.best = Candidate.of(tube.problem, self.best.trajectory)
            self.best = refined(predictor, tube.problem, tube.linear, self.best, stopping)
            self.note("refined again", self.best, True)

        patterns, done = self._patterns(turn), 0
        while done < effort.rounds or self.best.total == np.inf or self.best.terms.penalty > effort.content:
            if done >= effort.rounds + max(effort.extra_rounds, p.extra_rounds * (self.best.total == np.inf)):
                break
            self._try(*next(patterns), stopping._replace(steps=steps + 2), is_rough=True)
            done += 1
        return done

    def note(self, name: str, candidate: Candidate, is_taken: bool) -> None:
        if log.isEnabledFor(logging.DEBUG):
            terms = ", ".join(f"{term} {value:.5g}" for term, value in candidate.terms._asdict().items() if value)
            hour = candidate.trajectory.situation.hour
            log.debug("hour %d, %s: %.6g (%s)%s", hour, name, candidate.total, terms, " taken" if is_taken else "")

    def _try(self, name: str, timetable: Timetable | None, stopping: Stopping, is_rough: bool = False) -> None:
        """Refine a candidate in the present tube. If it then promises to win, it has to do so in its own."""
        if not timetable:
            return
        predictor, tube, problem = self._predictor, self.tube, self.tube.problem
        found = Candidate.of(problem, predictor.run(self.best.trajectory.situation, timetable))
        linear = Linearisation.of(predictor, found.trajectory) if is_rough else tube.linear
        found = refined(predictor, problem, linear, found, stopping._replace(to_beat=self.best.total), is_rough)
        if found.total < self.best.total:
            tube = tube_around(predictor, problem, self._estimate, found.trajectory)
            found = Candidate.of(tube.problem, found.trajectory)
            found = refined(predictor, tube.problem, tube.linear, found, stopping._replace(steps=1))
        self.note(name, found, found.total < self.best.total)
        if found.total < self.best.total:
            self.tube, self.best = tube, found

    def _try_feedback(self, stopping: Stopping) -> None:
        """The correction may take a start that the plan had meant for later. That station then needs a new pattern."""
        predictor, problem, along = self._predictor, self.tube.problem, self.best.trajectory
        if not (timetable := corrected(predictor, problem, self.tube.linear.A, along)):
            return
        end_s = int(along.time_s[-1])
        broken = [i for i, own in enumerate(timetable) if not is_allowed(problem.switching[i], own, end_s)]
        if broken:
            rounding = Rounding(predictor, problem, predictor.run(along.situation, timetable), with_drives=True)
            timetable = rounding.timetable(broken, keeps_first=True)
        self._try("with feedback", timetable, stopping, is_rough=bool(broken))

    def _patterns(self, turn: int) -> Iterator[tuple[str, Timetable | None]]:
        """First all stations anew, the largest first, and then some of them, with noise on the costs.

        Where there are drives, every other pattern is made at the file's own speeds, which refinement then frees.
        Stations in series round badly when they have every speed to choose from.
        """
        predictor, stations, random = self._predictor, len(self._predictor.actuators), np.random.default_rng(turn)
        sorts = (True, False) if any(actuator.has_drive for actuator in predictor.actuators) else (False,)
        around, roundings = None, dict[bool, Rounding]()
        for done in count():
            if around is not self.best:
                around, roundings = self.best, {}
            with_drives = sorts[(turn + done) % len(sorts)]
            name = "a new pattern" if with_drives else "a new pattern at the file's speeds"
            if is_new := with_drives not in roundings:
                roundings[with_drives] = Rounding(predictor, self.tube.problem, around.trajectory, with_drives)
            if is_new and done < 4:
                yield name, roundings[with_drives].timetable(np.argsort(-predictor.rated_kw, kind="stable").tolist())
            else:
                free = random.permutation(stations)[: random.choice([1, 2, stations, stations])].tolist()
                yield f"{name}, for {len(free)} stations at random", roundings[with_drives].timetable(free, random)


def rules_candidate(problem: Problem, ruled: Trajectory) -> Candidate:
    """The file's own controls in the same problem.

    A level switch answers a disturbance as it comes, so its tank's tube closes after the guarded hours. The rules may
    start a pump at any moment, so they get no hour in which one is out. Nothing holds them to a cap, so they must
    keep it.
    """
    is_guarded = np.arange(len(problem.low_m))[:, None] < problem.guarded_h
    terms = replace(problem, back_off_m=problem.back_off_m * (is_guarded | ~problem.has_level_switch)).terms(ruled)
    margins = ruled.outputs[:, problem.output_map.margins]
    passes_cap = (margins[:, problem.output_map.is_cap] < -MARGIN_TOLERANCE).any()
    overdraws = any(each.over_m3(ruled).max() > LEAST_M3 for each in problem.allowances)
    if (
        passes_cap
        or overdraws
        or not all(in_service(constraints, ruled.situation.edges_s[:2]).all() for constraints in problem.switching)
    ):
        terms = terms._replace(switching=np.inf)
    return Candidate(ruled, terms)
