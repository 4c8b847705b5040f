"""A problem's upper, lower and side limits as one list of inequalities."""

from dataclasses import dataclass

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.formulation.problem import Problem


@dataclass(frozen=True)
class Inequalities:
    """Limit i asks that sign[i] * value[row[i]] + spread[row[i]] <= bound[i]:

        K ĥ[j] + L v[j] + δc[j] ≤ b    (eq:nomSubsConst)

    The values are the hourly rows, flattened, and then the side rows, which have no spread.
    """

    row: Array
    sign: Array
    bound: Array
    penalty: Array
    soft: Array  # the indices of the limits with a finite penalty

    @classmethod
    def of(cls, problem: Problem) -> "Inequalities":
        """The limits that matter: those that are present and cost something to pass."""
        hourly, side = problem.upper.size, problem.side_upper.size
        row = np.concatenate([np.arange(hourly), np.arange(hourly + side)])
        sign = np.repeat([-1.0, 1.0], [hourly, hourly + side])
        bound = np.concatenate([-problem.lower, problem.upper, problem.side_upper], axis=None, dtype=float)
        penalty = np.concatenate(
            [problem.lower_penalty, problem.upper_penalty, problem.side_penalty], axis=None, dtype=float
        )
        kept = np.isfinite(bound) & (penalty > 0)
        return cls(row[kept], sign[kept], bound[kept], penalty[kept], np.flatnonzero(penalty[kept] < np.inf))

    def room(self, value: Array, spread: Array) -> Array:
        """How far each limit is from the worst case of these hourly and side values; negative if passed."""
        spread = np.concatenate([spread.ravel(), np.zeros(value.size - spread.size)])
        return self.bound - self.sign * value[self.row] - spread[self.row]
