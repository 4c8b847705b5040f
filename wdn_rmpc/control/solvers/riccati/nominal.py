"""Kernels for the nominal plan, whose states are eliminated so that its rows are an affine function of z.

    K ĥ[j] + L v[j] + δc[j] ≤ b    (eq:nomSubsConst)
    K_h ĥ[i+N] + δc[i+N] ≤ b_h     (eq:nomSubsConstTerm)

Pair vectors hold the limits and then the soft limits' excesses, whose multipliers make up the penalties. A
step obeys d_slack = rhs - slack / dual * d_dual.
"""

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.jit import kernel


@kernel
def add_hourly_curvature(C: Array, F: Array, weight: Array, N: int, m: int, hessian: Array) -> None:
    """Add the lower triangle of F' diag(weight) F in O(N^2), where F maps v to the hourly rows."""
    width, size = C.shape
    n = size - m
    stage = np.zeros((size, size))  # the curvature of all later hours with respect to [u; x]
    PC = np.empty((n, size))
    for k in range(N - 1, -1, -1):
        for i in range(n):
            for j in range(size):
                PC[i, j] = 0.0
            for other in range(n):
                for j in range(size):
                    PC[i, j] += stage[m + i, m + other] * C[other, j]
        for i in range(size):
            for j in range(size):
                total = 0.0
                for row in range(n):
                    total += C[row, i] * PC[row, j]
                for row in range(width):
                    total += C[row, i] * weight[k * width + row] * C[row, j]
                stage[i, j] = total
        for i in range(m):
            for j in range(i + 1):
                hessian[k * m + i, k * m + j] += stage[i, j]
            for state in range(n):
                entry = stage[i, m + state]
                for j in range(k * m):
                    hessian[k * m + i, j] += entry * F[(k - 1) * width + state, j]


@kernel
def add_side_curvature(edge: Array, column: Array, entry: Array, weight: Array, hessian: Array) -> None:
    """Add the lower triangle of G' diag(weight) G, with G in compressed rows."""
    for row in range(len(weight)):
        for i in range(edge[row], edge[row + 1]):
            for j in range(edge[row], i + 1):
                hessian[column[i], column[j]] += weight[row] * entry[i] * entry[j]


@kernel
def residuals(
    row: Array,
    sign: Array,
    bound: Array,
    soft: Array,
    value: Array,
    spread: Array,
    slack: Array,
    dual: Array,
    residual: Array,
    spread_dual: Array,
    value_dual: Array,
) -> float:
    """Each limit's primal residual, and the largest; the multipliers' sum and signed sum on each row."""
    for i in range(len(spread_dual)):
        spread_dual[i] = value_dual[i] = 0.0
    for j, i in enumerate(row):
        residual[j] = sign[j] * value[i] + spread[i] + slack[j] - bound[j]
        spread_dual[i] += dual[j]
        value_dual[i] += sign[j] * dual[j]
    for e, j in enumerate(soft):
        residual[j] -= slack[len(row) + e]
    worst = 0.0
    for j in range(len(row)):
        worst = max(worst, abs(residual[j]))
    return worst


@kernel
def scaling(
    row: Array,
    sign: Array,
    soft: Array,
    slack: Array,
    dual: Array,
    regularisation: float,
    limit_weight: Array,
    total: Array,
    mean_sign: Array,
    reduced_weight: Array,
) -> None:
    """Each limit's weight; for each row, its limits' total, their mean sign, and the weight they have left
    when the row's spread is free to give way, which is zero unless both limits press."""
    for j in range(len(row)):
        limit_weight[j] = slack[j] / dual[j] + regularisation
    for e, j in enumerate(soft):
        limit_weight[j] += slack[len(row) + e] / dual[len(row) + e]
    for i in range(len(total)):
        total[i] = mean_sign[i] = reduced_weight[i] = 0.0
    for j, i in enumerate(row):
        limit_weight[j] = 1.0 / limit_weight[j]
        both = total[i] + limit_weight[j]
        reduced_weight[i] = 4.0 * total[i] * limit_weight[j] / both
        mean_sign[i] = (mean_sign[i] * total[i] + sign[j] * limit_weight[j]) / both
        total[i] = both


@kernel
def right_hand_side(
    row: Array,
    sign: Array,
    soft: Array,
    rhs: Array,
    residual: Array,
    limit_weight: Array,
    total: Array,
    spread_rhs: Array,
    value_rhs: Array,
) -> None:
    """The right-hand side on each row, as a shift of its spread and a shift of its value."""
    for i in range(len(total)):
        spread_rhs[i] = value_rhs[i] = 0.0
    e = 0
    for j, i in enumerate(row):
        shift = residual[j] + rhs[j]
        if e < len(soft) and soft[e] == j:
            shift -= rhs[len(row) + e]
            e += 1
        spread_rhs[i] += limit_weight[j] / total[i] * shift
        value_rhs[i] += 0.5 * sign[j] * shift


@kernel
def steps(
    row: Array,
    sign: Array,
    soft: Array,
    slack: Array,
    dual: Array,
    rhs: Array,
    limit_weight: Array,
    total: Array,
    d_spread_dual: Array,
    d_dual_difference: Array,
    d_slack: Array,
    d_dual: Array,
) -> None:
    """The pairs' steps: a row's limits share the step in their multipliers' sum, and differ by the rest."""
    for j, i in enumerate(row):
        d_dual[j] = limit_weight[j] / total[i] * d_spread_dual[i] + 0.5 * sign[j] * d_dual_difference[i]
    for e, j in enumerate(soft):
        d_dual[len(row) + e] = -d_dual[j]
    for j in range(len(row) + len(soft)):
        d_slack[j] = rhs[j] - slack[j] / dual[j] * d_dual[j]
