"""The optimiser for stations that can give any flow: a quadratic program in the policy."""

from dataclasses import replace

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.formulation.peak import with_peak
from wdn_rmpc.control.formulation.problem import Problem, Solution
from wdn_rmpc.control.formulation.scheduling import Result, SchedulingProblem
from wdn_rmpc.control.formulation.shortfall import eased, overcommitted, too_dear
from wdn_rmpc.control.solvers import Solver
from wdn_rmpc.control.state import ControllerState

MAX_CONVEX_STEPS = 5
SETTLED = 0.01  # in units of the cost's scale: a further convex step would gain about this much


class FlowOptimiser:
    has_feedback = True

    def __init__(self, solver: str = "auto", convex_steps: int = MAX_CONVEX_STEPS) -> None:
        self._solver, self._most_steps = Solver(solver), convex_steps

    def solve(self, task: SchedulingProblem, state: ControllerState) -> Result:
        pressed = self._convex_steps(task, state, self._most_steps)
        if not (pressed.solution and overcommitted(task, pressed.solution)):
            return pressed
        relaxed = self._convex_steps(eased(task, pressed.solution), pressed.state, 1)
        if relaxed.solution and too_dear(_bill(task, pressed.solution), _bill(task, relaxed.solution)):
            return relaxed
        return pressed._replace(state=relaxed.state)

    def _convex_steps(self, task: SchedulingProblem, state: ControllerState, most: int) -> Result:
        """One solve if the cost is convex; otherwise several, each around the plan before.

        A plan with a shortfall is slow to solve and ruled by its penalties, so the next hour takes its next step.
        """
        plan = np.full(len(task.problem.q), 0.5) if state.shares is None else state.shares
        best = None
        for step in range(most):
            status, solution = self._solver.solve(_convex_problem(task, plan))
            if not solution:
                return best or Result(status, state)
            around, plan = plan, solution.v.ravel()
            best = Result(status, state.model_copy(update={"shares": plan}), solution)
            redraw = task.constraints.power.peak_matters and step == 0  # the power curves move with the plan
            if (task.cost.overstated(plan, around) < SETTLED and not redraw) or overcommitted(task, solution):
                break
        assert best
        return best


def _convex_problem(task: SchedulingProblem, around: Array) -> Problem:
    cost = task.cost.around(around)
    if task.constraints.power.peak_matters:
        cost = with_peak(cost, task, around)
    return replace(task.problem, H=cost.H, q=cost.q, G=cost.G, side_upper=cost.upper, side_penalty=cost.penalty)


def _bill(task: SchedulingProblem, solution: Solution) -> float:
    return task.free_response.bill(task.horizon, solution.v)
