"""The absolute values of the subsystems' rows, eliminated from the Newton system one by one.

A row y is split as y = (q - p) / 2 with p, q >= 0, so that (p + q) / 2 bounds |y|. The multipliers a of p and
b of q add up to the price of the row's spread. `slack`, `dual` and their steps have p or a in their first
row and q or b in their second; place i of the Schur matrix owns their columns edge[i] to edge[i + 1], one
for each live subsystem, and stands for row rows[i] of `y`.
A step obeys d_slack = aim - slack / dual * d_dual.
"""

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.jit import kernel


@kernel
def weigh(
    rows: Array,
    edge: Array,
    slack: Array,
    dual: Array,
    give: float,
    ratio: Array,
    weight: Array,
    tilt: Array,
    schur: Array,
) -> None:
    """Each y's weight, its tilt (the smoothed sign), and the Schur matrix's share from p and q themselves."""
    for i, row in enumerate(rows):
        total = 0.0
        for s in range(edge[i + 1] - edge[i]):
            e = np.uint64(edge[i] + s)
            P, Q = slack[0, e] / dual[0, e], slack[1, e] / dual[1, e]
            quarter = 1.0 / (P + Q + 4.0 * give)
            ratio[0, e], ratio[1, e] = P, Q
            weight[row, s], tilt[row, s] = 4.0 * quarter, quarter * (Q - P)
            total += quarter * (P * Q + give * (P + Q))
        schur[i, i] = total


@kernel
def measure(rows: Array, edge: Array, slack: Array, y: Array, spread: Array) -> float:
    """Add each row's spread, and return the sum of the squared errors of the split."""
    error = 0.0
    for i, row in enumerate(rows):
        total = 0.0
        for s in range(edge[i + 1] - edge[i]):
            e = np.uint64(edge[i] + s)
            total += slack[0, e] + slack[1, e]
            miss = y[row, s] + 0.5 * (slack[0, e] - slack[1, e])
            error += miss * miss
        spread[row] = 0.5 * total
    return error


@kernel
def slopes(
    rows: Array,
    edge: Array,
    slack: Array,
    dual: Array,
    aim: Array,
    y: Array,
    weight: Array,
    tilt: Array,
    shift: Array,
    slope: Array,
    d_spread: Array,
) -> None:
    """The linear cost of a step in y, and the spreads' step if neither y nor the prices move."""
    for i, row in enumerate(rows):
        total = 0.0
        for s in range(edge[i + 1] - edge[i]):
            e = np.uint64(edge[i] + s)
            shift[e] = y[row, s] + 0.5 * ((slack[0, e] + aim[0, e]) - (slack[1, e] + aim[1, e]))
            slope[row, s] = dual[0, e] - dual[1, e] + weight[row, s] * shift[e]
            total += 0.5 * (aim[0, e] + aim[1, e]) + tilt[row, s] * shift[e]
        d_spread[i] = total


@kernel
def add_tilted(rows: Array, edge: Array, tilt: Array, d_y: Array, d_spread: Array) -> None:
    """Add what a step in y does to the spreads."""
    for i, row in enumerate(rows):
        total = 0.0
        for s in range(edge[i + 1] - edge[i]):
            total += tilt[row, s] * d_y[row, s]
        d_spread[i] += total


@kernel
def price_slopes(rows: Array, edge: Array, tilt: Array, d_price: Array, slope: Array) -> None:
    """The linear cost that a step in the prices puts on y."""
    for i, row in enumerate(rows):
        rise = d_price[i]
        for s in range(edge[i + 1] - edge[i]):
            slope[row, s] = rise * tilt[row, s]


@kernel
def steps(
    rows: Array,
    edge: Array,
    aim: Array,
    ratio: Array,
    give: float,
    weight: Array,
    d_price: Array,
    shift: Array,
    d_y: Array,
    d_slack: Array,
    d_dual: Array,
) -> None:
    """The steps in p, q, a and b that go with the steps in y and the prices."""
    for i, row in enumerate(rows):
        rise = d_price[i]
        for s in range(edge[i + 1] - edge[i]):
            e = np.uint64(edge[i] + s)
            P, Q, move = ratio[0, e], ratio[1, e], d_y[row, s] + shift[e]
            d_a = 0.5 * weight[row, s] * ((0.5 * Q + give) * rise + move)
            d_b = 0.5 * weight[row, s] * ((0.5 * P + give) * rise - move)
            d_dual[0, e], d_dual[1, e] = d_a, d_b
            d_slack[0, e], d_slack[1, e] = aim[0, e] - P * d_a, aim[1, e] - Q * d_b
