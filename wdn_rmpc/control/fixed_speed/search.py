"""Find each hour's timetable, starting from the last one.

It frees eight hours at a time, and more when the timetable has got worse. Its work is bounded by counts of nodes and
not by the clock, so that a seed repeats its results.
"""

import math
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.fixed_speed.linearisation import Trajectory
from wdn_rmpc.control.fixed_speed.milp import TimetableProgram, one_hour_spread
from wdn_rmpc.control.formulation.problem import Solution, Status
from wdn_rmpc.control.formulation.scheduling import Result, SchedulingProblem
from wdn_rmpc.control.solvers.linear import LinearSolution
from wdn_rmpc.control.solvers.policy import simulate
from wdn_rmpc.control.state import ControllerState, LastTimetable
from wdn_rmpc.model.history import DAY_H

WINDOW_H = 8
NEAR = 4  # windows, which take turns among themselves however long the horizon is
WINDOW_NODES, WHOLE_NODES = 30, 150  # of branch and bound
# In hours of all pumps at the mean price:
GAP = 0.01
ALARM = 1.0  # a timetable that is this much worse than usual gets a wider search


class Timetable(NamedTuple):
    status: Status
    trajectory: Trajectory
    on: Array  # (hours, all steps): whether each runs at the hour's end
    objective: float


class TimetableOptimiser:
    """Searches a few windows of hours at a time, which is far quicker than the whole horizon at once."""

    has_feedback = False

    def solve(self, task: SchedulingProblem, state: ControllerState) -> Result:
        last, hours = state.timetable, task.horizon.hours
        sweep = [slice(first, first + WINDOW_H) for first in range(0, hours - WINDOW_H, WINDOW_H // 2)]
        tail, whole = slice(-WINDOW_H, None), slice(None)
        if last:
            trajectory, on = _moved_on(last, state.hour - last.hour)
            trajectory.x[0] = task.problem.x0
            in_turn = [windows[state.hour % len(windows)] for windows in (sweep[:NEAR], sweep[NEAR:]) if windows]
            rounds = [[tail, *in_turn], [*sweep, tail], [whole]]
            found = _search(task, trajectory, on, rounds, enough=last.usual_objective + ALARM)
        else:
            found = _search(task, _halfway(task), None, [[whole, *sweep, tail]] * 3, enough=-math.inf)
        if not found.status.usable:
            return Result(found.status, state)
        state = state.model_copy(update={"timetable": _remembered(found, state)})
        return Result(Status.SEARCH_LIMIT, state, _as_solution(task, found), found.trajectory.duty)


def _search(
    task: SchedulingProblem, around: Trajectory, on: Array | None, rounds: list[list[slice]], enough: float
) -> Timetable:
    """Round after round of windows, until the objective is low `enough`."""
    best = None
    for windows in rounds:
        found = _improved(task, around, on, windows)
        if found.status.usable:
            best, around, on = found, found.trajectory, found.on
            if found.objective < enough:
                break
    return best or found


def _remembered(found: Timetable, state: ControllerState) -> LastTimetable:
    usual = state.timetable.usual_objective if state.timetable else math.inf
    return LastTimetable(
        hour=state.hour,
        states_m=found.trajectory.x,
        flow_lps=found.trajectory.u,
        duty=dict(found.trajectory.duty),
        on=found.on,
        usual_objective=min(found.objective, 0.8 * usual + 0.2 * found.objective),
    )


def _as_solution(task: SchedulingProblem, found: Timetable) -> Solution:
    """The same plan as the robust problem's solution. Its feedback is next hour's timetable, so U is 0."""
    v, E = found.trajectory.u / task.model.max_flow_lps, task.problem.E
    U = np.zeros((*v.shape, len(E), E.shape[2]))
    rows = simulate(task.problem, v, U)[0]
    return Solution(
        z=v.ravel(),
        v=v,
        U=U,
        rows=rows,
        spread=one_hour_spread(task),
        objective=found.objective,
        iterations=0,
        solver="highs",
    )


def _improved(task: SchedulingProblem, around: Trajectory, on: Array | None, windows: list[slice]) -> Timetable:
    """The better of the switching `on` and of what a search from it finds, each judged along its own course."""
    formulation = TimetableProgram(task, around)
    program, binaries = formulation.program, formulation.binaries
    kept = None if on is None else program.solve(binaries, on, None, WINDOW_NODES, GAP)
    best = kept = kept or program.solve(binaries, np.tile(_running(task), (len(binaries), 1)))
    for window in windows:
        given = best.values[binaries].round() if best else np.full(binaries.shape, np.nan)
        given[window] = np.nan
        answer = program.solve(binaries, given, best, WHOLE_NODES if np.isnan(given).all() else WINDOW_NODES, GAP)
        if answer and (not best or answer.objective < best.objective - GAP / 10):
            best = answer
    found = [_settled(task, formulation, answer) for answer in (kept, None if best is kept else best) if answer]
    return min(
        found, key=lambda timetable: timetable.objective, default=Timetable(best.status, around, binaries, math.inf)
    )


def _settled(task: SchedulingProblem, formulation: TimetableProgram, answer: LinearSolution) -> Timetable:
    """Keep the switches in their hours, and time them with the flows that they themselves give."""
    on, trajectory = answer.values[formulation.binaries].round(), formulation.trajectory(answer)
    for _ in range(2):
        formulation = TimetableProgram(task, trajectory)
        if not (again := formulation.program.solve(formulation.binaries, on)):
            break
        before, trajectory, answer = trajectory, formulation.trajectory(again), again
        if np.abs((trajectory.u - before.u) / task.model.max_flow_lps).max() < 0.02:
            break
    return Timetable(answer.status, trajectory, on, answer.objective)


def _running(task: SchedulingProblem) -> Array:
    """Which steps run now. To stay so is always allowed."""
    fixed = [(i, len(station.steps.names)) for i, station in enumerate(task.model.stations) if station.steps]
    return np.array(
        [switch.running for i, count in fixed for switch in task.observation.switches[i][:count]], dtype=float
    )


def _moved_on(timetable: LastTimetable, hours: int) -> tuple[Trajectory, Array]:
    """The hours that are new to the horizon take the course of the day before, and leave the switching open."""
    x, u, duty = timetable.states_m, timetable.flow_lps, timetable.duty
    rows = np.arange(len(x)) + hours
    new = rows >= len(x)
    rows = (rows - DAY_H * new) % len(x)
    trajectory = Trajectory(x[rows], u[rows], {i: each[rows] for i, each in duty.items()})
    return trajectory, np.where(new[:, None], np.nan, timetable.on[rows])


def _halfway(task: SchedulingProblem) -> Trajectory:
    model, N = task.model, len(task.free_response.hours)
    duty = {i: np.full((N, len(station.steps.names)), 0.5) for i, station in enumerate(model.stations) if station.steps}
    return Trajectory(np.tile(task.problem.x0, (N, 1)), np.tile(model.max_flow_lps / 2, (N, 1)), duty)
