"""The LDL' factors of a dense quasi-definite matrix: a positive definite block, and then a negative definite one."""

from typing import NamedTuple

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.solvers.riccati.simd import LANES, splat, total, vectors
from wdn_rmpc.jit import subroutine

PANEL = 4  # rows that are updated together, as many as the registers hold


class LdlSystem(NamedTuple):
    positive: int  # the size of the first block
    top: Array  # for each vector of columns, its first row that is not zero
    matrix: Array  # the upper triangle. Factoring leaves D L' there, without its diagonal
    left: Array  # room for the argument of `add_products`
    inverse: Array  # of D
    x: Array  # the right-hand side, and then the solution


@subroutine
def add_products(system: LdlSystem, row: int, right: Array, depth: int, first: int, last: int) -> None:
    """matrix[row : row + PANEL] += left[:depth].T @ right[:depth], in the vectors of columns from first to last."""
    matrix, left, columns = vectors(system.matrix), system.left, vectors(right)
    for c in range(first, last):
        sum0, sum1, sum2, sum3 = matrix[row, c], matrix[row + 1, c], matrix[row + 2, c], matrix[row + 3, c]
        for t in range(max(system.top[c], 0), depth):
            entry = columns[t, c]
            sum0 += left[t, 0] * entry
            sum1 += left[t, 1] * entry
            sum2 += left[t, 2] * entry
            sum3 += left[t, 3] * entry
        matrix[row, c], matrix[row + 1, c], matrix[row + 2, c], matrix[row + 3, c] = sum0, sum1, sum2, sum3


@subroutine
def factor(system: LdlSystem, first_lift: float, second_lift: float) -> int:
    """Each block's pivots grow by a share of the terms that make them up. Gives how many had the right sign."""
    matrix, inverse, left, top = system.matrix, system.inverse, system.left, system.top
    rows, last = vectors(matrix), len(top)
    for panel in range(len(inverse) // PANEL):
        start = panel * PANEL
        first = start // LANES
        for i in range(start, start + PANEL):
            terms = abs(matrix[i, i])
            for t in range(max(top[first], 0), start):
                entry = matrix[t, i]
                left[t, i - start] = share = -entry * inverse[t]
                terms += abs(share * entry)
            inverse[i] = terms * (first_lift if i < system.positive else -second_lift)
        add_products(system, start, matrix, start, first, last)
        for i in range(start, start + PANEL):
            for t in range(start, i):
                share = matrix[t, i] * inverse[t]
                for c in range(first, last):
                    rows[i, c] -= share * rows[t, c]
            pivot = matrix[i, i] + inverse[i]
            if not (pivot > 0.0 if i < system.positive else pivot < 0.0):
                return i
            inverse[i] = 1.0 / pivot
            for j in range(first * LANES, i + 1):
                matrix[i, j] = 0.0
    return len(inverse)


@subroutine
def solve(system: LdlSystem) -> None:
    x, inverse, last = system.x, system.inverse, len(system.top)
    rows, known = vectors(system.matrix), vectors(x)
    for i in range(len(x)):
        share = x[i] * inverse[i]
        for c in range(i // LANES, last):
            known[c] -= share * rows[i, c]
    for i in range(len(x) - 1, -1, -1):
        later = splat(0.0)
        for c in range(last - 1, i // LANES - 1, -1):
            later += rows[i, c] * known[c]
        x[i] = (x[i] - total(later)) * inverse[i]
