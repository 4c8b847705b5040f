"""What to do when a whole horizon of worst cases does not fit in the band."""

from dataclasses import replace

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.problem import Problem, Solution
from wdn_rmpc.control.solvers import Solver
from wdn_rmpc.model.limits import LEVEL_TOLERANCE_M

VERDICT_HOURS = 24


class Shortfall:
    """A shortfall that the pumps can make up is pressed against, at any cost. One that they cannot is let go.

    Otherwise they would run flat out for ever, for centimetres of a worst case that stays out of reach.
    """

    def __init__(self, solver: str) -> None:
        self._solver = Solver(solver)
        self._lasting, self._judged_at = False, -VERDICT_HOURS

    def eased(self, problem: Problem, solution: Solution, hour: int) -> Problem | None:
        """The problem with a lasting shortfall forgiven after the coming hour, or None if there is none."""
        below, above = _missed_m(problem, solution)
        if max(below.max(), above.max()) <= LEVEL_TOLERANCE_M:
            return None
        if hour - self._judged_at >= VERDICT_HOURS:
            self._lasting, self._judged_at = self._lasts(problem, solution), hour
        # Forgiving the shortfall only once would leave no plan but the one that was just found.
        eased = replace(problem, lower=problem.lower - 2 * below, upper=problem.upper + 2 * above)
        return eased if self._lasting else None

    def _lasts(self, problem: Problem, solution: Solution) -> bool:
        """Whether it is still there after two more such days, each from where the last one's plan ends."""
        for _ in range(2):
            problem = replace(problem, x0=solution.rows[-1, : len(problem.x0)])
            solution = self._solver.solve(problem) or solution
        return np.max(_missed_m(problem, solution)) > LEVEL_TOLERANCE_M


def _missed_m(problem: Problem, solution: Solution) -> Array:
    """How far the later hours' worst cases pass the lower limits of the levels, and the upper ones."""
    missed = np.array([problem.lower - solution.rows, solution.rows - problem.upper]) + solution.spread
    missed[:, 0] = missed[:, :, len(problem.x0) :] = 0
    return missed.clip(0)
