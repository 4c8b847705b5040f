"""What to do when a whole horizon of worst cases does not fit in the band.

The penalties then buy every last centimetre of a worst case that stays out of reach, and where tanks are hard
to steer apart that runs the pumps flat out for ever. So the shortfall is let go where pressing on it is dear.
"""

from dataclasses import replace

import numpy as np

from wdn_rmpc.control.problem import Problem, Solution
from wdn_rmpc.model.limits import LEVEL_TOLERANCE_M

DEAR = 0.15  # of the plan's bill


def eased(problem: Problem, solution: Solution) -> Problem | None:
    """The problem with the levels' shortfall forgiven after the coming hour, or None if there is none."""
    missed = np.array([problem.lower - solution.rows, solution.rows - problem.upper]) + solution.spread
    missed[:, 0] = missed[:, :, len(problem.x0) :] = 0
    if len(problem.E) < len(problem.drift) or missed.max() <= LEVEL_TOLERANCE_M:
        return None
    below, above = 2 * missed.clip(0)  # forgiving it only once would leave no plan but the one just found
    return replace(problem, lower=problem.lower - below, upper=problem.upper + above)


def too_dear(pressed_bill: float, eased_bill: float) -> bool:
    return pressed_bill - eased_bill > DEAR * abs(eased_bill)
