"""Find each hour's timetable, starting from the last one."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.problem import Solution
from wdn_rmpc.control.solvers.policy import simulate
from wdn_rmpc.control.timetable.formulation import Brief, Formulation
from wdn_rmpc.control.timetable.ladder import Course
from wdn_rmpc.control.timetable.program import Answer
from wdn_rmpc.model.switching import DAY_H, runs, step_drives

WINDOW_H = 8
NEAR = 4  # windows, which take turns among themselves however long the horizon is
WINDOW_NODES, WHOLE_NODES = 30, 150  # of branch and bound
# In hours of all pumps at the mean price:
GAP = 0.01
ALARM = 1.0  # a timetable that is this much worse than usual gets a wider search


@dataclass(frozen=True)
class Timetable:
    """Both mappings are by fixed-speed station."""

    hour: int
    course: Course
    on: Array  # (hours, all steps): whether each runs at the hour's end
    objective: float
    runs: Mapping[int, list[list[tuple[float, float]]]]  # by step: on and off, in hours from `hour`

    @property
    def duty(self) -> Mapping[int, Array]:
        """Each step's share of each hour: (hours, steps)."""
        return self.course.duty

    def solution(self, brief: Brief) -> Solution:
        """The same plan as the robust problem's solution. Its feedback is next hour's timetable, so U is 0."""
        v, E = self.course.u / brief.model.max_flow_lps, brief.problem.E
        U = np.zeros((*v.shape, len(E), E.shape[2]))
        return Solution(v.ravel(), v, U, simulate(brief.problem, v, U)[0], brief.spread, self.objective, 0, "highs")


class Timetabler:
    """Searches a few windows of hours at a time, which is far quicker than the whole horizon at once."""

    def __init__(self) -> None:
        self._last: Timetable | None = None
        self._usual = math.inf  # objective: it follows a fall at once, and a rise slowly

    def solve(self, brief: Brief) -> Timetable | None:
        hour, N = brief.seen.hour, len(brief.outlook.hours)
        sweep = [slice(first, first + WINDOW_H) for first in range(0, N - WINDOW_H, WINDOW_H // 2)]
        tail, whole = slice(-WINDOW_H, None), slice(None)
        if self._last:
            course, on = _moved_on(self._last, hour - self._last.hour)
            course.x[0] = brief.problem.x0
            in_turn = [windows[hour % len(windows)] for windows in (sweep[:NEAR], sweep[NEAR:]) if windows]
            rounds, enough = [[tail, *in_turn], [*sweep, tail], [whole]], self._usual + ALARM
        else:
            course, on, rounds, enough = _halfway(brief), None, [[whole, *sweep, tail]] * 3, -math.inf
        found = None
        for windows in rounds:
            if found := _improved(brief, course, on, windows) or found:
                course, on = found.course, found.on
                if found.objective < enough:
                    break
        if found:
            self._last, self._usual = found, min(found.objective, 0.8 * self._usual + 0.2 * found.objective)
        return found


def _improved(brief: Brief, around: Course, on: Array | None, windows: list[slice]) -> Timetable | None:
    """The better of the switching `on` and of what a search from it finds, each judged along its own course."""
    formulation = Formulation(brief, around)
    program, binaries = formulation.program, formulation.binaries
    kept = None if on is None else program.solve(binaries, on, None, WINDOW_NODES, GAP)
    best = kept = kept or program.solve(binaries, np.tile(_running(brief), (len(binaries), 1)))
    for window in windows:
        given = best.values[binaries].round() if best else np.full(binaries.shape, np.nan)
        given[window] = np.nan
        answer = program.solve(binaries, given, best, WHOLE_NODES if np.isnan(given).all() else WINDOW_NODES, GAP)
        if answer and (not best or answer.objective < best.objective - GAP / 10):
            best = answer
    found = [_settled(brief, formulation, answer) for answer in (kept, None if best is kept else best) if answer]
    return min(found, key=lambda timetable: timetable.objective, default=None)


def _settled(brief: Brief, formulation: Formulation, answer: Answer) -> Timetable:
    """Keep the switches in their hours, and time them with the flows that they themselves give."""
    on, course = answer.values[formulation.binaries].round(), formulation.course(answer)
    for _ in range(2):
        formulation = Formulation(brief, course)
        if not (again := formulation.program.solve(formulation.binaries, on)):
            break
        before, course, answer = course, formulation.course(again), again
        if np.abs((course.u - before.u) / brief.model.max_flow_lps).max() < 0.02:
            break
    times = {i: _runs(brief, i, duty) for i, duty in course.duty.items()}
    return Timetable(brief.seen.hour, course, on, answer.objective, times)


def _runs(brief: Brief, i: int, duty: Array) -> list[list[tuple[float, float]]]:
    steps, seen = brief.model.stations[i].steps, brief.seen
    assert steps
    drives = step_drives(brief.limits.drives[i], len(steps.names), steps.bypass_first)
    return [runs(seen.switches[i][s], duty[:, s].tolist(), drive, seen.hour) for s, drive in enumerate(drives)]


def _running(brief: Brief) -> Array:
    """Which steps run now. To stay so is always allowed."""
    fixed = [(i, len(station.steps.names)) for i, station in enumerate(brief.model.stations) if station.steps]
    return np.array([switch.running for i, count in fixed for switch in brief.seen.switches[i][:count]], dtype=float)


def _moved_on(timetable: Timetable, hours: int) -> tuple[Course, Array]:
    """The hours that are new to the horizon take the course of the day before, and leave the switching open."""
    x, u, duty = timetable.course
    rows = np.arange(len(x)) + hours
    new = rows >= len(x)
    rows = (rows - DAY_H * new) % len(x)
    course = Course(x[rows], u[rows], {i: each[rows] for i, each in duty.items()})
    return course, np.where(new[:, None], np.nan, timetable.on[rows])


def _halfway(brief: Brief) -> Course:
    model, N = brief.model, len(brief.outlook.hours)
    duty = {i: np.full((N, len(station.steps.names)), 0.5) for i, station in enumerate(model.stations) if station.steps}
    return Course(np.tile(brief.problem.x0, (N, 1)), np.tile(model.max_flow_lps / 2, (N, 1)), duty)
