"""The disturbance subsystems' part of the interior-point method."""

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.formulation.problem import Problem
from wdn_rmpc.control.solvers.inequalities import Inequalities
from wdn_rmpc.control.solvers.riccati import abs_bounds, recursions, schur

MANY_ROWS = 200  # above this, iterations are many and dear, and careful centring pays


class Responses:
    """The rows y[hour, row, subsystem] of the responses to the generators, and the bounds on their sizes.

    The rest of the method sees them only through the spreads of the `rows` that they reach: a step in those
    rows' multipliers moves the spreads by -schur @ step. Pair vectors hold all of p and then all of q.

        (u^p[j], h^p[j], y^p[j]) = 0, j ≤ k       (eq:uhy=0)
        h^p[k+1] = E_(z)                          (eq:hE)
        h^p[j+1] = A_d h^p[j] + B_d1 u^p[j]       (eq:hEdyn)
        y^p[j] = K h^p[j] + L u^p[j]              (eq:yout, and eq:yfinalout in the last hour)
    """

    def __init__(self, problem: Problem, limits: Inequalities, C: Array) -> None:
        (N, width), (n, m) = problem.upper.shape, problem.B.shape
        self._C, self._inputs, self._U_shape = C, slice(n, n + m), (N, m, *problem.E.shape[::2])
        # A generator of zero needs no answer, and one in the last hour can get none.
        self._born, self._generator = np.nonzero(problem.E[: N - 1].any(axis=1))
        self._live = np.searchsorted(self._born, np.arange(N))
        count = len(self._born)

        reached = np.isin(np.arange(N * width), limits.row) & np.repeat(self._live > 0, width)
        self.rows = np.flatnonzero(reached)
        self.are_many = len(self.rows) > MANY_ROWS
        self.counts = self._live[self.rows // width]
        self.pairs = 2 * int(self.counts.sum())
        self._edge = np.concatenate([[0], np.cumsum(self.counts)])
        self._slot = np.where(reached, np.cumsum(reached) - 1, -1).reshape(N, width)
        self._first = np.searchsorted(self.rows, np.arange(N) * width)

        self._y, self._d_y, self._answer, self._weight, self._mean_sign, self._gradient = np.zeros(
            (6, N * width, count)
        )
        self._hourly = (N, width, count)
        self._closed, self._cross = np.zeros((N, width, m + n, count)), np.zeros((N, width, n, count))
        self._variance, self._carry = np.zeros((N, m, count)), np.zeros((N, m + n, count))
        self._work = np.zeros((width + 2 * n + m, m + n, count))
        self._scale = np.zeros((width + 2 * n + m, count))
        self._ratio, self._shift = np.zeros((2, self.pairs // 2)), np.zeros(self.pairs // 2)

        x, y = np.zeros((n, count)), self._y.reshape(self._hourly)
        entry = problem.E[self._born, :, self._generator].T
        for k in range(1, N if count else 0):
            new = slice(self._live[k - 1], self._live[k])
            x[:, new] = entry[:, new]
            y[k] = C[:, m:] @ x
            x = y[k, :n].copy()

    def values(self) -> Array:
        """The y of each pair."""
        return self._y[self.rows][np.arange(self._y.shape[1]) < self.counts[:, None]]

    def spreads(self, rows: Array) -> Array:
        """The sum of |y| in each of these rows. Side rows, which follow the hourly ones, have none."""
        return np.append(np.abs(self._y).sum(axis=1), 0)[np.minimum(rows, len(self._y))]

    def residuals(self, slack: Array, spread: Array) -> float:
        """Write the spreads that the pairs allow for, and return how far the pairs are from y."""
        return abs_bounds.residuals(self.rows, self._edge, _two(slack), self._y, spread) ** 0.5

    def factor(self, slack: Array, dual: Array, damping: float, regularisation: float) -> Array:
        """Factor every subsystem's Newton system, and return the lower triangle of the Schur matrix."""
        self._slack, self._dual, self._regularisation = _two(slack), _two(dual), regularisation
        matrix = np.zeros((len(self.rows), len(self.rows)))
        abs_bounds.scaling(
            self.rows,
            self._edge,
            self._slack,
            self._dual,
            regularisation,
            self._ratio,
            self._weight,
            self._mean_sign,
            matrix,
        )
        weight, mean_sign = self._weight.reshape(self._hourly).copy(), self._mean_sign.reshape(self._hourly)
        weight[:, self._inputs] += damping
        live, slot, closed = self._live, self._slot, self._closed
        recursions.factor(self._C, live, weight, closed, self._variance, self._work, self._scale)
        schur.add_within_hours(live, slot, closed, self._variance, mean_sign, self._cross, matrix)
        schur.add_between_hours(live, slot, self._first, closed, mean_sign, self._cross, matrix)
        return matrix

    def begin_step(self, rhs: Array) -> Array:
        """The spreads' step if their multipliers stay as they are."""
        cells, d_spread = (self.rows, self._edge), np.empty(len(self.rows))
        abs_bounds.gradients(
            *cells,
            self._slack,
            self._dual,
            _two(rhs),
            self._y,
            self._weight,
            self._mean_sign,
            self._shift,
            self._gradient,
            d_spread,
        )
        self._minimise(self._d_y)
        abs_bounds.add_spread_step(*cells, self._mean_sign, self._d_y, d_spread)
        return d_spread

    def finish_step(self, rhs: Array, d_spread_dual: Array, d_slack: Array, d_dual: Array) -> None:
        """Add the answer to the multipliers' step, and write the pairs' steps.

        Solving afresh at the new multipliers would round them, and flat directions magnify that a billion times.
        """
        cells = self.rows, self._edge
        abs_bounds.coupling_gradient(*cells, self._mean_sign, d_spread_dual, self._gradient)
        self._minimise(self._answer)
        self._d_y += self._answer
        abs_bounds.steps(
            *cells,
            _two(rhs),
            self._ratio,
            self._regularisation,
            self._weight,
            d_spread_dual,
            self._shift,
            self._d_y,
            _two(d_slack),
            _two(d_dual),
        )

    def _minimise(self, d_y: Array) -> None:
        gradient, d_y = self._gradient.reshape(self._hourly), d_y.reshape(self._hourly)
        recursions.minimise(self._live, self._closed, self._variance, gradient, d_y, self._carry)

    def advance(self, length: float) -> None:
        """Move y along the last step."""
        self._y += length * self._d_y

    def dual_residual(self, dual: Array, spread_dual: Array) -> float:
        """How far the multipliers are from proving that no other feedback is cheaper."""
        (a, b), (N, _, count) = _two(dual), self._hourly
        gradient = np.zeros(self._y.shape)
        cells = np.zeros(self._y.shape, bool)
        cells[self.rows] = np.arange(count) < self.counts[:, None]
        gradient[cells] = a - b
        gradient, n = gradient.reshape(self._hourly), self._inputs.start
        m = self._C.shape[1] - n
        costate = self._C.T @ gradient
        for k in range(N - 2, 0, -1):
            costate[k] += self._C[:n].T @ costate[k + 1, m:]
        free = np.arange(count) < self._live[:, None, None]
        return max(np.abs(costate[:, :m] * free).max(), np.abs(np.repeat(spread_dual, self.counts) - a - b).max())

    def feedback(self) -> Array:
        """The policy's U."""
        U = np.zeros(self._U_shape)
        U[:, :, self._born, self._generator] = self._y.reshape(self._hourly)[:, self._inputs]
        return U


def _two(pairs: Array) -> Array:
    return pairs.reshape(2, -1)
