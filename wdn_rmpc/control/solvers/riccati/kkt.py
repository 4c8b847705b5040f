"""The optimality conditions of a problem, and Newton steps towards them."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.formulation.problem import Problem
from wdn_rmpc.control.solvers.inequalities import Inequalities
from wdn_rmpc.control.solvers.riccati import condensing, nominal, start
from wdn_rmpc.control.solvers.riccati.responses import Responses

# Both regularise the Newton system alone: they bend the steps, but do not move the optimum.
DAMPING = 1e-9  # the curvature added to every input, since costs may be flat
GIVE = 1e-12  # how far an inequality yields to its multiplier, since limits may coincide


class NewtonStep(NamedTuple):
    z: Array
    slack: Array
    dual: Array


class Newton:
    """An interior point: z, the responses, and one slack and one multiplier for every inequality.

    These pairs are the limits, the soft limits' excesses, and then the responses' absolute values.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.limits = problem, Inequalities.of(problem)
        (N, width), n = problem.upper.shape, len(problem.x0)
        self._C = condensing.stage_matrix(problem)
        self._J, free = condensing.condense(problem, self._C)
        self._H = (problem.H + problem.H.T) / 2
        side_row, column = np.divmod(np.flatnonzero(problem.G != 0), len(problem.q))
        self._G = (
            np.searchsorted(side_row, np.arange(len(problem.G) + 1)),
            column,
            self._J[N * width + side_row, column],
        )

        self.responses = Responses(problem, self.limits, self._C)
        self.robust = self.responses.pairs > 0
        self._split = len(self.limits.row) + len(self.limits.soft)
        self._miss, self._stiffness = np.zeros((2, len(self.limits.row)))
        (
            self._spread,
            self._price,
            self._push,
            self._total,
            self._tilt,
            self._pinch,
            self._outward,
            self._upward,
        ) = np.zeros((8, len(self._J)))
        unanswered = np.zeros((N, width))
        unanswered[: len(problem.E), :n] = np.abs(problem.E).sum(axis=2)
        self._bound = self.limits.room(free, unanswered)

        self.z = start.middle_plan(problem)
        room = self._bound - self.limits.sign * (self._J @ self.z)[self.limits.row]
        self.slack, self.dual, self.share = start.centred_pairs(self.limits, room, self.responses)
        self.total_share = self.share.sum()

    def measure(self) -> float:
        """Bring the residuals up to date, and return the largest primal one."""
        limits = self.limits
        error = self.responses.measure(self.slack[self._split :], self._spread) if self.robust else 0.0
        worst = nominal.measure(
            limits.row,
            limits.sign,
            self._bound,
            limits.soft,
            self._J @ self.z,
            self._spread,
            self.slack,
            self.dual,
            self._miss,
            self._price,
            self._push,
        )
        self._gradient = self._H @ self.z + self.problem.q
        return max(worst, error)

    def costs(self) -> tuple[float, float]:
        """The economic cost and the penalties."""
        limits = self.limits
        excess = self.slack[len(limits.row) : self._split]
        return self.z @ (self._gradient + self.problem.q) / 2, float(limits.penalty[limits.soft] @ excess)

    def unpaid_penalties(self) -> float:
        """What the primal residuals would add to the penalties."""
        soft = self.limits.soft
        return float(self.limits.penalty[soft] @ np.maximum(self._miss[soft] - self.slack[soft], 0))

    def dual_residual(self) -> float:
        worst = np.abs(self._gradient + self._push @ self._J).max()
        if self.robust:
            price = self._price[self.responses.rows]
            worst = max(worst, self.responses.dual_residual(self.dual[self._split :], price))
        return worst

    def factor(self) -> None:
        """Eliminate the subsystems, then the spreads' prices, and factor what is left for z."""
        limits, total, tilt = self.limits, self._total, self._tilt
        nominal.weigh(
            limits.row,
            limits.sign,
            limits.soft,
            self.slack,
            self.dual,
            GIVE,
            self._stiffness,
            total,
            tilt,
            self._pinch,
        )
        hessian, weight = self._H.copy(), total
        if self.robust:
            rows = self.responses.rows
            schur = self.responses.factor(self.slack[self._split :], self.dual[self._split :], DAMPING, GIVE)
            self._schur = _cholesky(schur, 1 / total[rows])
            self._coupling = blas.dtrsm(
                1.0,
                self._schur,
                (tilt[rows, None] * self._J[rows]).T,
                side=1,
                lower=1,
                trans_a=1,
                overwrite_b=1,
            )
            hessian = blas.dsyrk(1.0, self._coupling, 1.0, hessian.T, overwrite_c=1).T
            weight = total.copy()
            weight[rows] = self._pinch[rows]
        N, m = len(self.problem.drift), self.problem.B.shape[1]
        nominal.add_hourly_curvature(self._C, self._J, weight, N, m, hessian)
        nominal.add_side_curvature(*self._G, weight[self.problem.upper.size :], hessian)
        self._hessian = _cholesky(hessian, DAMPING)

    def step(self, aim: Array) -> NewtonStep:
        """The step that clears the residuals and has d_slack + slack / dual * d_dual = aim."""
        limits, total, tilt, pinch = self.limits, self._total, self._tilt, self._pinch
        which = limits.row, limits.sign, limits.soft
        outward, upward, tail = self._outward, self._upward, slice(self._split, None)
        d_slack, d_dual = np.empty(len(aim)), np.empty(len(aim))
        nominal.shifts(*which, aim, self._miss, self._stiffness, total, outward, upward)

        d_price, gradient = total * outward, self._gradient
        if self.robust:
            rows = self.responses.rows
            d_spread = self.responses.begin_step(aim[tail])
            half = blas.dtrsv(self._schur, d_spread + outward[rows], lower=1)
            d_price[rows], gradient = 0, gradient + self._coupling @ half
        gradient = gradient + (self._push + pinch * upward + tilt * d_price) @ self._J
        d_z = -blas.dtrsv(self._hessian, blas.dtrsv(self._hessian, gradient, lower=1), lower=1, trans=1)

        d_value = self._J @ d_z
        d_price += total * tilt * d_value
        if self.robust:
            d_price[rows] = blas.dtrsv(self._schur, half + d_z @ self._coupling, lower=1, trans=1)
            self.responses.finish_step(aim[tail], d_price[rows], d_slack[tail], d_dual[tail])
        nominal.steps(
            *which,
            self.slack,
            self.dual,
            aim,
            self._stiffness,
            total,
            d_price,
            pinch * (d_value + upward),
            d_slack,
            d_dual,
        )
        return NewtonStep(d_z, d_slack, d_dual)

    def advance(self, step: NewtonStep, primal: float, dual: float) -> None:
        """Move along the step that was computed last."""
        self.z += primal * step.z
        self.slack += primal * step.slack
        self.dual += dual * step.dual
        if self.robust:
            self.responses.advance(primal)


def _cholesky(matrix: Array, diagonal: Array | float) -> Array:
    """The lower factor of matrix + diag(diagonal), its diagonal raised if rounding leaves it indefinite."""
    entries = matrix.reshape(-1)[:: len(matrix) + 1]
    entries += diagonal
    for lift in (1e-15, 1e-14, 1e-12, 1e-10, 1e-8):
        entries *= 1 + lift
        factor, failed = lapack.dpotrf(matrix, lower=1, clean=0)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("the Newton system is not positive definite")
