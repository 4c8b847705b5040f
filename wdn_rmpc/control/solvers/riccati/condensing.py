"""The nominal plan's rows as an affine function of z, with its states eliminated (eq:nominalMatrix):

F v + δc ≤ c − K B_2 d̄ + T h
"""

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.solvers.riccati.ldl import LdlSystem
from wdn_rmpc.control.solvers.riccati.simd import LANES, splat, total, vectors
from wdn_rmpc.control.solvers.riccati.workspace import CellLayout, NominalPlan
from wdn_rmpc.jit import subroutine


@subroutine
def condense(cells: CellLayout, plan: NominalPlan, x0: Array, drift: Array, free: Array) -> None:
    """Write J's hourly rows, which are the paper's F, and in `free` their values at z = 0."""
    C, n, (width, size), J = cells.C, cells.n, cells.C.shape, vectors(plan.J)
    m = size - n
    for k in range(len(drift)):
        for row in range(width):
            at = k * width + row
            free[at] = drift[k, row] if row < n else 0.0
            for i in range(n):
                free[at] += C[row, m + i] * (free[(k - 1) * width + i] if k else x0[i])
                for c in range((k * m + LANES - 1) // LANES):
                    J[at, c] += C[row, m + i] * J[(k - 1) * width + i, c]
            for j in range(m):
                plan.J[at, k * m + j] = C[row, j]
    for row in range(len(plan.J)):
        for j in range(plan.size):
            if plan.J[row, j] != 0.0:
                if plan.span[row, 1] == 0:
                    plan.span[row, 0] = j // LANES
                plan.span[row, 1] = j // LANES + 1


@subroutine
def multiply(matrix: Array, span: Array, z: Array, by_row: Array) -> None:
    """by_row = J z"""
    J, factor = vectors(matrix), vectors(z)
    for row in range(len(matrix)):
        entry = splat(0.0)
        for c in range(span[row, 0], span[row, 1]):
            entry += J[row, c] * factor[c]
        by_row[row] = total(entry)


@subroutine
def add_transposed(matrix: Array, span: Array, by_row: Array, z: Array) -> None:
    """z += J' by_row"""
    J, result = vectors(matrix), vectors(z)
    for row in range(len(matrix)):
        entry = by_row[row]
        for c in range(span[row, 0], span[row, 1]):
            result[c] += entry * J[row, c]


@subroutine
def subtract_curvature(cells: CellLayout, plan: NominalPlan, weight: Array, system: LdlSystem) -> None:
    """Take J' diag(weight) J from the matrix's block for z. The hourly rows take O(N^2), by their adjoint."""
    C, n, (width, size), N = cells.C, cells.n, cells.C.shape, len(cells.live)
    J, matrix, adjoint = vectors(plan.J), vectors(system.matrix), vectors(plan.adjoint)
    m, top, left = size - n, system.positive, system.positive // LANES
    last = (N * m + LANES - 1) // LANES
    for k in range(N - 1, -1, -1):  # adjoint[k % 2] is the curvature between hour k's [u; x] and z
        now, after = k % 2, 1 - k % 2
        for j in range(size):
            for c in range(last):
                entry = splat(0.0)
                for row in range(width if c * LANES < (k + 1) * m else 0):
                    entry += C[row, j] * weight[k * width + row] * J[k * width + row, c]
                for i in range(n if k < N - 1 else 0):
                    entry += C[i, j] * adjoint[after, m + i, c]
                adjoint[now, j, c] = entry
        for j in range(m):
            for c in range((k * m + j) // LANES, last):
                matrix[top + k * m + j, left + c] -= adjoint[now, j, c]
    for row in range(N * width, len(weight)):
        last = plan.span[row, 1]
        for j in range(plan.span[row, 0] * LANES, last * LANES):
            share = weight[row] * plan.J[row, j]
            if share != 0.0:
                for c in range(j // LANES, last):
                    matrix[top + j, left + c] -= share * J[row, c]
