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
PRIMAL_REGULARISATION = 1e-9  # the curvature added to every input, since costs may be flat
DUAL_REGULARISATION = 1e-12  # how far an inequality yields to its multiplier, since limits may coincide


class NewtonStep(NamedTuple):
    z: Array
    slack: Array
    dual: Array


class KktSystem:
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
        self._residual, self._limit_weight = np.zeros((2, len(self.limits.row)))
        (
            self._spread,
            self._spread_dual,
            self._value_dual,
            self._row_weight,
            self._mean_sign,
            self._reduced_weight,
            self._spread_rhs,
            self._value_rhs,
        ) = np.zeros((8, len(self._J)))
        unanswered = np.zeros((N, width))
        unanswered[: len(problem.E), :n] = np.abs(problem.E).sum(axis=2)
        self._bound = self.limits.room(free, unanswered)

        self.z = start.middle_plan(problem)
        room = self._bound - self.limits.sign * (self._J @ self.z)[self.limits.row]
        self.slack, self.dual, self.share = start.centred_pairs(self.limits, room, self.responses)
        self.total_share = self.share.sum()

    def residuals(self) -> float:
        """Bring the residuals up to date, and return the largest primal one."""
        limits = self.limits
        error = self.responses.residuals(self.slack[self._split :], self._spread) if self.robust else 0.0
        worst = nominal.residuals(
            limits.row,
            limits.sign,
            self._bound,
            limits.soft,
            self._J @ self.z,
            self._spread,
            self.slack,
            self.dual,
            self._residual,
            self._spread_dual,
            self._value_dual,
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
        return float(self.limits.penalty[soft] @ np.maximum(self._residual[soft] - self.slack[soft], 0))

    def dual_residual(self) -> float:
        worst = np.abs(self._gradient + self._value_dual @ self._J).max()
        if self.robust:
            spread_dual = self._spread_dual[self.responses.rows]
            worst = max(worst, self.responses.dual_residual(self.dual[self._split :], spread_dual))
        return worst

    def factor(self) -> None:
        """Eliminate the subsystems, then the spreads' multipliers, and factor what is left for z."""
        limits, row_weight, mean_sign = self.limits, self._row_weight, self._mean_sign
        nominal.scaling(
            limits.row,
            limits.sign,
            limits.soft,
            self.slack,
            self.dual,
            DUAL_REGULARISATION,
            self._limit_weight,
            row_weight,
            mean_sign,
            self._reduced_weight,
        )
        hessian, weight = self._H.copy(), row_weight
        if self.robust:
            rows = self.responses.rows
            schur = self.responses.factor(
                self.slack[self._split :], self.dual[self._split :], PRIMAL_REGULARISATION, DUAL_REGULARISATION
            )
            self._schur = _cholesky(schur, 1 / row_weight[rows])
            self._coupling = blas.dtrsm(
                1.0,
                self._schur,
                (mean_sign[rows, None] * self._J[rows]).T,
                side=1,
                lower=1,
                trans_a=1,
                overwrite_b=1,
            )
            hessian = blas.dsyrk(1.0, self._coupling, 1.0, hessian.T, overwrite_c=1).T
            weight = row_weight.copy()
            weight[rows] = self._reduced_weight[rows]
        N, m = len(self.problem.drift), self.problem.B.shape[1]
        nominal.add_hourly_curvature(self._C, self._J, weight, N, m, hessian)
        nominal.add_side_curvature(*self._G, weight[self.problem.upper.size :], hessian)
        self._hessian = _cholesky(hessian, PRIMAL_REGULARISATION)

    def step(self, rhs: Array) -> NewtonStep:
        """The step that clears the residuals and has d_slack + slack / dual * d_dual = rhs."""
        limits, row_weight, mean_sign, reduced_weight = (
            self.limits,
            self._row_weight,
            self._mean_sign,
            self._reduced_weight,
        )
        which = limits.row, limits.sign, limits.soft
        spread_rhs, value_rhs, tail = self._spread_rhs, self._value_rhs, slice(self._split, None)
        d_slack, d_dual = np.empty(len(rhs)), np.empty(len(rhs))
        nominal.right_hand_side(*which, rhs, self._residual, self._limit_weight, row_weight, spread_rhs, value_rhs)

        d_spread_dual, gradient = row_weight * spread_rhs, self._gradient
        if self.robust:
            rows = self.responses.rows
            d_spread = self.responses.begin_step(rhs[tail])
            half = blas.dtrsv(self._schur, d_spread + spread_rhs[rows], lower=1)
            d_spread_dual[rows], gradient = 0, gradient + self._coupling @ half
        gradient = gradient + (self._value_dual + reduced_weight * value_rhs + mean_sign * d_spread_dual) @ self._J
        d_z = -blas.dtrsv(self._hessian, blas.dtrsv(self._hessian, gradient, lower=1), lower=1, trans=1)

        d_value = self._J @ d_z
        d_spread_dual += row_weight * mean_sign * d_value
        if self.robust:
            d_spread_dual[rows] = blas.dtrsv(self._schur, half + d_z @ self._coupling, lower=1, trans=1)
            self.responses.finish_step(rhs[tail], d_spread_dual[rows], d_slack[tail], d_dual[tail])
        nominal.steps(
            *which,
            self.slack,
            self.dual,
            rhs,
            self._limit_weight,
            row_weight,
            d_spread_dual,
            reduced_weight * (d_value + value_rhs),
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
