"""The absolute values of the subsystems' rows, eliminated from the Newton system one by one.

    −δc^p[j] ≤ y^p[j] ≤ δc^p[j]    (eq:deltasmall)
    δc[j] = Σ_p δc^p[j]            (eq:deltaRela)

A row y is split as y = (q - p) / 2 with p, q >= 0, so that (p + q) / 2 bounds |y|. The multipliers a of p and
b of q add up to the multiplier of the row's spread. `slack`, `dual` and their steps have p or a in their first
row and q or b in their second; place i of the Schur matrix owns their columns edge[i] to edge[i + 1], one
for each live subsystem, and stands for row rows[i] of `y`.
A step obeys d_slack = rhs - slack / dual * d_dual.
"""

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.jit import kernel


@kernel
def scaling(
    rows: Array,
    edge: Array,
    slack: Array,
    dual: Array,
    regularisation: float,
    ratio: Array,
    weight: Array,
    mean_sign: Array,
    schur: Array,
) -> None:
    """Each y's weight, its smoothed sign, and the Schur matrix's share from p and q themselves."""
    for i, row in enumerate(rows):
        total = 0.0
        for s in range(edge[i + 1] - edge[i]):
            e = np.uint64(edge[i] + s)
            P, Q = slack[0, e] / dual[0, e], slack[1, e] / dual[1, e]
            quarter = 1.0 / (P + Q + 4.0 * regularisation)
            ratio[0, e], ratio[1, e] = P, Q
            weight[row, s], mean_sign[row, s] = 4.0 * quarter, quarter * (Q - P)
            total += quarter * (P * Q + regularisation * (P + Q))
        schur[i, i] = total


@kernel
def residuals(rows: Array, edge: Array, slack: Array, y: Array, spread: Array) -> float:
    """Add each row's spread, and return the sum of the squared errors of the split."""
    error = 0.0
    for i, row in enumerate(rows):
        total = 0.0
        for s in range(edge[i + 1] - edge[i]):
            e = np.uint64(edge[i] + s)
            total += slack[0, e] + slack[1, e]
            residual = y[row, s] + 0.5 * (slack[0, e] - slack[1, e])
            error += residual * residual
        spread[row] = 0.5 * total
    return error


@kernel
def gradients(
    rows: Array,
    edge: Array,
    slack: Array,
    dual: Array,
    rhs: Array,
    y: Array,
    weight: Array,
    mean_sign: Array,
    shift: Array,
    gradient: Array,
    d_spread: Array,
) -> None:
    """The linear cost of a step in y, and the spreads' step if neither y nor the multipliers move."""
    for i, row in enumerate(rows):
        total = 0.0
        for s in range(edge[i + 1] - edge[i]):
            e = np.uint64(edge[i] + s)
            shift[e] = y[row, s] + 0.5 * ((slack[0, e] + rhs[0, e]) - (slack[1, e] + rhs[1, e]))
            gradient[row, s] = dual[0, e] - dual[1, e] + weight[row, s] * shift[e]
            total += 0.5 * (rhs[0, e] + rhs[1, e]) + mean_sign[row, s] * shift[e]
        d_spread[i] = total


@kernel
def add_spread_step(rows: Array, edge: Array, mean_sign: Array, d_y: Array, d_spread: Array) -> None:
    """Add what a step in y does to the spreads."""
    for i, row in enumerate(rows):
        total = 0.0
        for s in range(edge[i + 1] - edge[i]):
            total += mean_sign[row, s] * d_y[row, s]
        d_spread[i] += total


@kernel
def coupling_gradient(rows: Array, edge: Array, mean_sign: Array, d_spread_dual: Array, gradient: Array) -> None:
    """The linear cost that a step in the multipliers puts on y."""
    for i, row in enumerate(rows):
        d_sum = d_spread_dual[i]
        for s in range(edge[i + 1] - edge[i]):
            gradient[row, s] = d_sum * mean_sign[row, s]


@kernel
def steps(
    rows: Array,
    edge: Array,
    rhs: Array,
    ratio: Array,
    regularisation: float,
    weight: Array,
    d_spread_dual: Array,
    shift: Array,
    d_y: Array,
    d_slack: Array,
    d_dual: Array,
) -> None:
    """The steps in p, q, a and b that go with the steps in y and the multipliers."""
    for i, row in enumerate(rows):
        d_sum = d_spread_dual[i]
        for s in range(edge[i + 1] - edge[i]):
            e = np.uint64(edge[i] + s)
            P, Q, move = ratio[0, e], ratio[1, e], d_y[row, s] + shift[e]
            d_a = 0.5 * weight[row, s] * ((0.5 * Q + regularisation) * d_sum + move)
            d_b = 0.5 * weight[row, s] * ((0.5 * P + regularisation) * d_sum - move)
            d_dual[0, e], d_dual[1, e] = d_a, d_b
            d_slack[0, e], d_slack[1, e] = rhs[0, e] - P * d_a, rhs[1, e] - Q * d_b
