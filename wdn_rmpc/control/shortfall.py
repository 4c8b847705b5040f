"""What to do when a whole horizon of worst cases does not fit in the band.

The penalties then buy every last centimetre of a worst case that stays out of reach, and where tanks are hard
to steer apart that runs the pumps flat out for ever. So the shortfall is let go where pressing on it is dear.
"""

from dataclasses import replace

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.problem import Problem, Solution
from wdn_rmpc.model.limits import LEVEL_TOLERANCE_M

DEAR = 0.15  # of the plan's bill


def falls_short(problem: Problem, solution: Solution) -> bool:
    return bool(_missed_m(problem, solution).max() > LEVEL_TOLERANCE_M)


def eased(problem: Problem, solution: Solution) -> Problem | None:
    """The problem with the levels' shortfall forgiven after the coming hour, or None if there is none."""
    if len(problem.E) < len(problem.drift) or not falls_short(problem, solution):
        return None
    below, above = 2 * _missed_m(problem, solution)  # forgiving it once would leave no plan but the one just found
    return replace(problem, lower=problem.lower - below, upper=problem.upper + above)


def too_dear(pressed_bill: float, eased_bill: float) -> bool:
    return pressed_bill - eased_bill > DEAR * abs(eased_bill)


def _missed_m(problem: Problem, solution: Solution) -> Array:
    """How far the worst cases after the coming hour pass the levels' lower limits, and their upper ones."""
    missed = np.array([problem.lower - solution.rows, solution.rows - problem.upper]) + solution.spread
    missed[:, 0] = missed[:, :, len(problem.x0) :] = 0
    return missed.clip(0)
