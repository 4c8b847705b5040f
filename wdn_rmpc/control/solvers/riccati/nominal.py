"""Kernels for the nominal plan, whose states are eliminated so that its rows are an affine function of z.

Pair vectors hold the limits and then the soft limits' excesses, whose multipliers make up the penalties. A
step obeys d_slack = aim - slack / dual * d_dual.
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
    pulled = np.empty((n, size))
    for k in range(N - 1, -1, -1):
        for i in range(n):
            for j in range(size):
                pulled[i, j] = 0.0
            for other in range(n):
                for j in range(size):
                    pulled[i, j] += stage[m + i, m + other] * C[other, j]
        for i in range(size):
            for j in range(size):
                total = 0.0
                for row in range(n):
                    total += C[row, i] * pulled[row, j]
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
def measure(
    row: Array,
    sign: Array,
    bound: Array,
    soft: Array,
    value: Array,
    spread: Array,
    slack: Array,
    dual: Array,
    miss: Array,
    price: Array,
    push: Array,
) -> float:
    """Each limit's primal residual, and the largest; the multipliers' sum and signed sum on each row."""
    for i in range(len(price)):
        price[i] = push[i] = 0.0
    for j, i in enumerate(row):
        miss[j] = sign[j] * value[i] + spread[i] + slack[j] - bound[j]
        price[i] += dual[j]
        push[i] += sign[j] * dual[j]
    for e, j in enumerate(soft):
        miss[j] -= slack[len(row) + e]
    worst = 0.0
    for j in range(len(row)):
        worst = max(worst, abs(miss[j]))
    return worst


@kernel
def weigh(
    row: Array,
    sign: Array,
    soft: Array,
    slack: Array,
    dual: Array,
    give: float,
    stiffness: Array,
    total: Array,
    tilt: Array,
    pinch: Array,
) -> None:
    """Each limit's weight; for each row, its limits' total, their imbalance, and the weight they have left
    when the row's spread is free to give way, which is zero unless both limits press."""
    for j in range(len(row)):
        stiffness[j] = slack[j] / dual[j] + give
    for e, j in enumerate(soft):
        stiffness[j] += slack[len(row) + e] / dual[len(row) + e]
    for i in range(len(total)):
        total[i] = tilt[i] = pinch[i] = 0.0
    for j, i in enumerate(row):
        stiffness[j] = 1.0 / stiffness[j]
        both = total[i] + stiffness[j]
        pinch[i] = 4.0 * total[i] * stiffness[j] / both
        tilt[i] = (tilt[i] * total[i] + sign[j] * stiffness[j]) / both
        total[i] = both


@kernel
def shifts(
    row: Array,
    sign: Array,
    soft: Array,
    aim: Array,
    miss: Array,
    stiffness: Array,
    total: Array,
    outward: Array,
    upward: Array,
) -> None:
    """The right-hand side on each row, as a shift of its spread and a shift of its value."""
    for i in range(len(total)):
        outward[i] = upward[i] = 0.0
    e = 0
    for j, i in enumerate(row):
        shift = miss[j] + aim[j]
        if e < len(soft) and soft[e] == j:
            shift -= aim[len(row) + e]
            e += 1
        outward[i] += stiffness[j] / total[i] * shift
        upward[i] += 0.5 * sign[j] * shift


@kernel
def steps(
    row: Array,
    sign: Array,
    soft: Array,
    slack: Array,
    dual: Array,
    aim: Array,
    stiffness: Array,
    total: Array,
    d_price: Array,
    squeeze: Array,
    d_slack: Array,
    d_dual: Array,
) -> None:
    """The pairs' steps: a row's limits share the step in its price, and `squeeze` passes between them."""
    for j, i in enumerate(row):
        d_dual[j] = stiffness[j] / total[i] * d_price[i] + 0.5 * sign[j] * squeeze[i]
    for e, j in enumerate(soft):
        d_dual[len(row) + e] = -d_dual[j]
    for j in range(len(row) + len(soft)):
        d_slack[j] = aim[j] - slack[j] / dual[j] * d_dual[j]
