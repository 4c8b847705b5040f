"""What to do when a whole horizon of worst cases does not fit in the band.

The penalties then buy every last centimetre of a worst case that stays out of reach, and where tanks are hard
to steer apart that runs the pumps flat out for ever. So the shortfall is let go where pressing on it is dear.
"""

from dataclasses import replace

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.formulation.problem import Solution
from wdn_rmpc.control.formulation.scheduling import SchedulingProblem
from wdn_rmpc.model.limits import LEVEL_TOLERANCE_M

DEAR = 0.15  # of the plan's bill


def too_dear(pressed_bill: float, eased_bill: float) -> bool:
    return pressed_bill - eased_bill > DEAR * abs(eased_bill)


def falls_short(task: SchedulingProblem, solution: Solution) -> bool:
    return bool(_missed_m(task, solution).max() > LEVEL_TOLERANCE_M)


def overcommitted(task: SchedulingProblem, solution: Solution) -> bool:
    """Whether every hour is disturbed, and their worst cases do not fit in the band."""
    return len(task.disturbances.E) == task.horizon.hours and falls_short(task, solution)


def eased(task: SchedulingProblem, solution: Solution) -> SchedulingProblem:
    """The problem with the levels' shortfall forgiven after the coming hour."""
    below, above = 2 * _missed_m(task, solution)  # forgiving it once would leave no plan but the one just found
    levels = task.constraints.levels
    levels = replace(levels, lower=levels.lower - below, upper=levels.upper + above)
    return replace(task, constraints=replace(task.constraints, levels=levels))


def _missed_m(task: SchedulingProblem, solution: Solution) -> Array:
    """How far the worst cases after the coming hour pass the levels' lower limits, and their upper ones."""
    levels = task.constraints.levels
    nominal, spread = (task.constraints.pick(levels, each) for each in (solution.rows, solution.spread))
    missed = np.array([levels.lower - nominal, nominal - levels.upper]) + spread
    missed[:, 0] = 0
    return missed.clip(0)
