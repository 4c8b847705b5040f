"""The absolute values of the subsystems' rows, eliminated from the Newton system one by one.

    −δc^p[j] ≤ y^p[j] ≤ δc^p[j]    (eq:deltasmall)
    δc[j] = Σ_p δc^p[j]            (eq:deltaRela)

A row y is split as y = (q - p) / 2 with p, q >= 0, so that δc^p = (p + q) / 2 bounds |y|. The multipliers a of p and
b of q add up to the multiplier of the row's spread δc. A step obeys d_p = rhs - p / a * d_a, and likewise for q.
"""

from typing import NamedTuple

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.solvers.riccati.simd import LANES, largest, maximum, splat, total, vectors
from wdn_rmpc.control.solvers.riccati.workspace import AbsBounds, CellLayout
from wdn_rmpc.jit import subroutine


class StepReach(NamedTuple):
    """The fastest relative fall of any slack and of any multiplier, and what a step's lengths do to the gap."""

    primal_fall: float
    dual_fall: float
    gap_per_primal: float
    gap_per_dual: float
    gap_per_both: float


@subroutine
def collect(sums: Array, by_row: Array) -> None:
    """Add up each row's lanes, and clear them."""
    lanes = vectors(sums)
    for i in range(len(sums) // LANES):
        by_row[i] = total(lanes[i])
        lanes[i] = 0.0


@subroutine
def advance(cells: CellLayout, bounds: AbsBounds, primal: float, dual: float, spread: Array) -> tuple[float, float]:
    """Move along the step, and write the spreads. Gives the pairs' gap, and how far they are from splitting y."""
    y, p, q, a, b = vectors(bounds.y), vectors(bounds.p), vectors(bounds.q), vectors(bounds.a), vectors(bounds.b)
    d_p, d_q, d_a, d_b = vectors(bounds.d_p), vectors(bounds.d_q), vectors(bounds.d_a), vectors(bounds.d_b)
    d_y, mask, sums, width = vectors(bounds.d_y), vectors(bounds.mask), vectors(bounds.sums), len(cells.C)
    gap = error = splat(0.0)
    for cell in range(len(cells.hour)):
        first = cells.hour[cell] * width
        for row in range(width):
            at = cell, row
            y[at] = new_y = y[at] + primal * d_y[at]
            p[at] = new_p = p[at] + primal * d_p[at]
            q[at] = new_q = q[at] + primal * d_q[at]
            a[at] = new_a = a[at] + dual * d_a[at]
            b[at] = new_b = b[at] + dual * d_b[at]
            residual = mask[at] * (new_y + 0.5 * (new_p - new_q))
            error += residual * residual
            gap += mask[at] * (new_p * new_a + new_q * new_b)
            sums[first + row] += 0.5 * mask[at] * (new_p + new_q)
    collect(bounds.sums, spread)
    return total(gap), total(error) ** 0.5


@subroutine
def scaling(cells: CellLayout, bounds: AbsBounds, regularisation: float, diagonal: Array) -> None:
    """Each y's weight and smoothed sign; and by row, the Schur matrix's share from p and q themselves."""
    p, q, a, b = vectors(bounds.p), vectors(bounds.q), vectors(bounds.a), vectors(bounds.b)
    p_over_a, q_over_b, mask = vectors(bounds.p_over_a), vectors(bounds.q_over_b), vectors(bounds.mask)
    weight, mean_sign, sums = vectors(bounds.weight), vectors(bounds.mean_sign), vectors(bounds.sums)
    width = len(cells.C)
    for cell in range(len(cells.hour)):
        first = cells.hour[cell] * width
        for row in range(width):
            at = cell, row
            both = 1.0 / (a[at] * b[at])
            P, Q = p[at] * b[at] * both, q[at] * a[at] * both
            quarter = mask[at] / (P + Q + 4.0 * regularisation)
            p_over_a[at], q_over_b[at], weight[at], mean_sign[at] = P, Q, 4.0 * quarter, quarter * (Q - P)
            sums[first + row] += quarter * (P * Q + regularisation * (P + Q))
    collect(bounds.sums, diagonal)


@subroutine
def right_hand_side(cells: CellLayout, bounds: AbsBounds, target: float, second_order: float) -> None:
    """Leave each rhs in d_p or d_q, and the linear cost of a step in y in `gradient`."""
    y, p, q, a, b = vectors(bounds.y), vectors(bounds.p), vectors(bounds.q), vectors(bounds.a), vectors(bounds.b)
    d_p, d_q, d_a, d_b = vectors(bounds.d_p), vectors(bounds.d_q), vectors(bounds.d_a), vectors(bounds.d_b)
    mask, weight = vectors(bounds.mask), vectors(bounds.weight)
    shift, gradient = vectors(bounds.shift), vectors(bounds.gradient)
    for cell in range(len(cells.hour)):
        product = target * bounds.share[cells.hour[cell]]
        for row in range(len(cells.C)):
            at = cell, row
            new_p = new_q = splat(0.0)
            if target > 0.0:
                both = 1.0 / (a[at] * b[at])
                new_p = (product - second_order * d_p[at] * d_a[at]) * b[at] * both
                new_q = (product - second_order * d_q[at] * d_b[at]) * a[at] * both
            d_p[at], d_q[at] = mask[at] * (new_p - p[at]), mask[at] * (new_q - q[at])
            shift[at] = residual = y[at] + 0.5 * (new_p - new_q)
            gradient[at] = a[at] - b[at] + weight[at] * residual


@subroutine
def spread_step(cells: CellLayout, bounds: AbsBounds, d_spread: Array) -> None:
    """The spreads' step that goes with d_y, if their multipliers stay as they are."""
    d_y, d_p, d_q, sums = vectors(bounds.d_y), vectors(bounds.d_p), vectors(bounds.d_q), vectors(bounds.sums)
    mean_sign, shift, width = vectors(bounds.mean_sign), vectors(bounds.shift), len(cells.C)
    for cell in range(len(cells.hour)):
        first = cells.hour[cell] * width
        for row in range(width):
            at = cell, row
            sums[first + row] += 0.5 * (d_p[at] + d_q[at]) + mean_sign[at] * (shift[at] + d_y[at])
    collect(bounds.sums, d_spread)


@subroutine
def coupling_gradient(cells: CellLayout, bounds: AbsBounds, d_spread_dual: Array) -> None:
    """The linear cost that a step in the spreads' multipliers puts on y."""
    gradient, mean_sign, width = vectors(bounds.gradient), vectors(bounds.mean_sign), len(cells.C)
    for cell in range(len(cells.hour)):
        first = cells.hour[cell] * width
        for row in range(width):
            gradient[cell, row] = d_spread_dual[first + row] * mean_sign[cell, row]


@subroutine
def steps(cells: CellLayout, bounds: AbsBounds, regularisation: float, d_spread_dual: Array) -> StepReach:
    """Add the response in `gradient` to d_y, and find the steps in p, q, a and b that go with it."""
    p, q, a, b = vectors(bounds.p), vectors(bounds.q), vectors(bounds.a), vectors(bounds.b)
    d_p, d_q, d_a, d_b = vectors(bounds.d_p), vectors(bounds.d_q), vectors(bounds.d_a), vectors(bounds.d_b)
    d_y, response, shift = vectors(bounds.d_y), vectors(bounds.gradient), vectors(bounds.shift)
    p_over_a, q_over_b, weight = vectors(bounds.p_over_a), vectors(bounds.q_over_b), vectors(bounds.weight)
    width = len(cells.C)
    primal_rate = dual_rate = per_primal = per_dual = per_both = splat(0.0)
    for cell in range(len(cells.hour)):
        first = cells.hour[cell] * width
        for row in range(width):
            at, d_sum = (cell, row), d_spread_dual[first + row]
            d_y[at] = move = d_y[at] + response[at]
            move += shift[at]
            P, Q, half = p_over_a[at], q_over_b[at], 0.5 * weight[at]
            d_a[at] = da = half * ((0.5 * Q + regularisation) * d_sum + move)
            d_b[at] = db = half * ((0.5 * P + regularisation) * d_sum - move)
            d_p[at] = dp = d_p[at] - P * da
            d_q[at] = dq = d_q[at] - Q * db
            pq, ab = -1.0 / (p[at] * q[at]), -1.0 / (a[at] * b[at])
            primal_rate = maximum(primal_rate, maximum(dp * q[at] * pq, dq * p[at] * pq))
            dual_rate = maximum(dual_rate, maximum(da * b[at] * ab, db * a[at] * ab))
            per_primal += dp * a[at] + dq * b[at]
            per_dual += p[at] * da + q[at] * db
            per_both += dp * da + dq * db
    return StepReach(largest(primal_rate), largest(dual_rate), total(per_primal), total(per_dual), total(per_both))


@subroutine
def dual_residual(cells: CellLayout, bounds: AbsBounds, spread_dual: Array) -> float:
    """How far a + b is from the spreads' multipliers. Leaves the linear cost on y in `gradient`."""
    a, b, mask, gradient = vectors(bounds.a), vectors(bounds.b), vectors(bounds.mask), vectors(bounds.gradient)
    worst, width = splat(0.0), len(cells.C)
    for cell in range(len(cells.hour)):
        for row in range(width):
            at = cell, row
            residual = mask[at] * (spread_dual[cells.hour[cell] * width + row] - a[at] - b[at])
            worst = maximum(worst, maximum(residual, 0.0 - residual))
            gradient[at] = a[at] - b[at]
    return largest(worst)
