"""The dense matrix through which the subsystems meet: how each spread gives way to each spread's multiplier.

A subsystem adds S F inv(F' W F) F' S, where F maps its inputs to its rows, W has their weights and S their smoothed
signs. The middle is the covariance of the rows when the closed loop of `recursions.factor` is driven by noise e of
that variance. Following it from hour to hour takes O(N^2) a subsystem, and so O(N^3) in all.
"""

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.solvers.riccati.ldl import PANEL, LdlSystem, add_products
from wdn_rmpc.control.solvers.riccati.simd import LANES, scatter, splat, total, vectors
from wdn_rmpc.control.solvers.riccati.workspace import CellLayout, RiccatiFactors
from wdn_rmpc.jit import subroutine


@subroutine
def add_within_hours(cells: CellLayout, factors: RiccatiFactors, signs: Array, slot: Array, matrix: Array) -> None:
    """Add the diagonal blocks, and leave in `cross` the covariance of each hour's rows and next states."""
    n, (width, size) = cells.n, cells.C.shape
    closed, variance, cross = vectors(factors.closed), vectors(factors.variance), vectors(factors.cross)
    sign, half = vectors(signs), vectors(factors.scale)  # half is the covariance of one row and [e; x]
    m, follows = size - n, False
    for cell in range(len(cells.hour)):
        first = cells.hour[cell] * width
        for row in range(width):
            for j in range(m):
                half[j] = closed[cell, row, j] * variance[cell, j]
            for j in range(n):
                entry = splat(0.0)
                for i in range(n if follows else 0):
                    entry += closed[cell, row, m + i] * cross[cell - 1, i, j]
                half[m + j] = entry
            for other in range(row + 1):
                entry = splat(0.0)
                for j in range(size):
                    entry += half[j] * closed[cell, other, j]
                if other < n:
                    cross[cell, row, other] = entry
                if row < n:
                    cross[cell, other, row] = entry
                above, beside = slot[first + other], slot[first + row]
                if above >= 0 and beside >= 0:
                    matrix[above, beside] += total(sign[cell, row] * entry * sign[cell, other])
        follows = cells.hour[cell] < len(cells.live) - 1


@subroutine
def add_between_hours(
    cells: CellLayout, factors: RiccatiFactors, signs: Array, slot: Array, first_slot: Array, system: LdlSystem
) -> None:
    """Add the blocks above the diagonal, from the last hour to the first.

    future[k % 2, s * n + i] is how the signed rows after hour k move with state i of subsystem s at that hour's end.
    """
    n, width, N, last = cells.n, len(cells.C), len(cells.live), system.positive // LANES
    sign, cross = vectors(signs), vectors(factors.cross)
    for k in range(N - 2, 0, -1):
        _step_back(cells, factors, signs, slot, first_slot, k + 1)
        for row in range(width):
            place = slot[k * width + row]
            if place < 0:
                continue
            column, depth = (place - first_slot[k]) % PANEL, cells.live[k] * n
            for block in range((cells.live[k] + LANES - 1) // LANES):
                cell = cells.origin[block] + k
                for i in range(n):
                    start = (block * LANES * n + i) * PANEL + column
                    scatter(sign[cell, row] * cross[cell, row, i], system.left, start, n * PANEL)
            if column == PANEL - 1 or place == first_slot[k + 1] - 1:
                for unused in range(column + 1, PANEL):
                    for t in range(depth):
                        system.left[t, unused] = 0.0
                add_products(system, place - column, factors.future[k % 2], depth, first_slot[k + 1] // LANES, last)


@subroutine
def _step_back(cells: CellLayout, factors: RiccatiFactors, sign: Array, slot: Array, first_slot: Array, k: int) -> None:
    """Take `future` from the end of hour k to its start, which brings in that hour's own rows."""
    n, (width, size), closed = cells.n, cells.C.shape, factors.closed
    entries = factors.future[1 - k % 2]
    old, new = vectors(factors.future[k % 2]), vectors(entries)
    last = (first_slot[len(cells.live)] + LANES - 1) // LANES
    first_later = first_slot[k + 1] // LANES if k < len(cells.live) - 1 else last
    for s in range(cells.live[k - 1]):
        cell, lane = np.uint64(cells.origin[s // LANES] + k), s % LANES  # unsigned indices need no test for wrap-around
        for i in range(n):
            t, state = s * n + i, np.uint64((size - n + i) * LANES + lane)
            for c in range(first_slot[k] // LANES, first_later):
                new[t, c] = 0.0
            # Two or three states at a time, as the stores take longer than the arithmetic.
            one, two = closed[cell, 0, state], closed[cell, 1, state]
            if n == 1:
                for c in range(first_later, last):
                    new[t, c] = one * old[s, c]
            elif n % 2 == 0:
                for c in range(first_later, last):
                    new[t, c] = one * old[s * n, c] + two * old[s * n + 1, c]
            else:
                three = closed[cell, 2, state]
                for c in range(first_later, last):
                    new[t, c] = one * old[s * n, c] + two * old[s * n + 1, c] + three * old[s * n + 2, c]
            for j in range(2 + n % 2, n, 2):
                one, two = closed[cell, j, state], closed[cell, j + 1, state]
                for c in range(first_later, last):
                    new[t, c] += one * old[s * n + j, c] + two * old[s * n + j + 1, c]
            for row in range(width):
                place = slot[np.uint64(k * width + row)]
                if place >= 0:
                    entry = sign[cell, np.uint64(row * LANES + lane)] * closed[cell, row, state]
                    entries[np.uint64(t), np.uint64(place)] = entry
