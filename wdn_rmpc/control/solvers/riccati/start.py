"""The interior point that the iteration starts from: on the central path, for a plan with no feedback yet."""

import math

from wdn_rmpc.control.solvers.riccati.simd import LANES
from wdn_rmpc.control.solvers.riccati.workspace import AbsBounds, CellLayout, LimitPairs, RowTerms
from wdn_rmpc.jit import subroutine

LEAST_PRODUCT = 10.0
LEAST_HARD_SLACK = 0.5


@subroutine
def centre_limits(cells: CellLayout, bounds: AbsBounds, limits: LimitPairs, rows: RowTerms) -> float:
    """Gives the product of each slack and its multiplier."""
    width, count, room = len(cells.C), len(limits.row), limits.residual
    for cell in range(len(cells.hour)):
        for at in range(width * LANES):
            rows.spread[cells.hour[cell] * width + at // LANES] += abs(bounds.y[cell, at])
    for j in range(count):
        room[j] = limits.bound[j] - limits.sign[j] * rows.value[limits.row[j]]
    # Multipliers grow only slowly, so they start on the scale of the penalties that this plan would pay.
    product = 0.0
    for e in range(len(limits.soft)):
        j = limits.soft[e]
        product += limits.penalty[e] * max(rows.spread[limits.row[j]] - room[j], 0.0) / len(limits.soft)
    product = max(product, LEAST_PRODUCT)

    for j in range(count):
        limits.dual[j] = product / max(room[j], LEAST_HARD_SLACK)
    for e in range(len(limits.soft)):
        j = limits.soft[e]
        limits.dual[j] = min(product / max(abs(room[j]), 1.0), limits.penalty[e] / 2)
        limits.dual[count + e] = limits.penalty[e] - limits.dual[j]
    for j in range(len(limits.slack)):
        limits.slack[j] = product / limits.dual[j]
    for j in range(count):
        rows.spread_dual[limits.row[j]] += limits.dual[j]
    return product


@subroutine
def centre_bounds(cells: CellLayout, bounds: AbsBounds, rows: RowTerms, product: float) -> float:
    """Gives the sum of the pairs' shares."""
    width, shares = len(cells.C), 0.0
    for cell in range(len(cells.hour)):
        k = cells.hour[cell]
        own = product * bounds.share[k]
        for at in range(width * LANES):
            p = q = a = b = 1.0
            if bounds.mask[cell, at]:
                y, margin = bounds.y[cell, at], own / rows.spread_dual[k * width + at // LANES]
                size = margin + math.sqrt(margin * margin + y * y)
                p, q = size - y, size + y
                a, b = own / p, own / q
                shares += 2 * bounds.share[k]
            bounds.p[cell, at], bounds.q[cell, at], bounds.a[cell, at], bounds.b[cell, at] = p, q, a, b
    return shares
