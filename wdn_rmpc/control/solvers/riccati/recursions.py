"""Riccati recursions for the disturbance subsystems, a block of them at a time.

    h^p[j+1] = A_d h^p[j] + B_d1 u^p[j]    (eq:hEdyn)
    y^p[j] = K h^p[j] + L u^p[j]           (eq:yout, and eq:yfinalout in the last hour)

Every subsystem has the same rows y = C [u; x], of which the first n are its next state, and its own weights.
"""

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.solvers.riccati.simd import largest, maximum, splat, vectors
from wdn_rmpc.control.solvers.riccati.workspace import CellLayout, RiccatiFactors
from wdn_rmpc.jit import subroutine


@subroutine
def factor(cells: CellLayout, factors: RiccatiFactors, weights: Array, regularisation: float) -> None:
    """Factor the cost sum(weight * y**2) backwards in time.

    Afterwards y = closed @ [e; x], where e = 0 is the optimal feedback and each entry of e adds e**2 / variance to
    the cost. The weights span twenty orders of magnitude, so the cost to go is kept as a square root and updated by
    weighted Gram-Schmidt; the textbook recursion would cancel the small ones.
    """
    C, n, (width, size) = cells.C, cells.n, cells.C.shape
    weight, closed, variance = vectors(weights), vectors(factors.closed), vectors(factors.variance)
    stack, scale, alive = vectors(factors.stack), vectors(factors.scale), vectors(cells.alive)
    # The stack has this hour's rows, the cost to go's n rows, and from `root` on the triangle that they yield.
    m, root = size - n, width + n
    for cell in range(len(cells.hour) - 1, -1, -1):
        has_future = cells.hour[cell] < len(cells.live) - 1
        for row in range(width):
            scale[row] = weight[cell, row] + (regularisation if n <= row < size else 0.0)
            for j in range(size):
                stack[row, j] = C[row, j]
        for i in range(n):
            scale[width + i] = scale[root + m + i] if has_future else splat(0.0)
            for j in range(size):
                entry = splat(C[i, j])
                for other in range(i + 1, n if has_future else 0):
                    entry += C[other, j] * stack[root + m + i, m + other]
                stack[width + i, j] = entry

        for i in range(size):
            if i == m:
                for row in range(width):
                    for j in range(size):
                        closed[cell, row, j] = stack[row, j]
            norm = splat(0.0)
            for row in range(root):
                norm += scale[row] * stack[row, i] * stack[row, i]
            scale[root + i] = norm
            inverse = 1.0 / (norm + 1e-100)  # a state that nothing weighs has norm 0
            if i < m:
                variance[cell, i] = alive[cell] * inverse
            for j in range(i + 1, size):
                share = splat(0.0)
                for row in range(root):
                    share += scale[row] * stack[row, i] * stack[row, j]
                stack[root + i, j] = share = share * inverse
                for row in range(root):
                    stack[row, j] -= share * stack[row, i]


@subroutine
def minimise(cells: CellLayout, factors: RiccatiFactors, gradients: Array, answer: Array) -> None:
    """The rows y that minimise sum(weight * y**2 / 2 + gradient * y) from zero states. `gradients` is overwritten."""
    n, (width, size), last_hour = cells.n, cells.C.shape, len(cells.live) - 1
    closed, variance, carry = vectors(factors.closed), vectors(factors.variance), vectors(factors.carry)
    gradient, y, m = vectors(gradients), vectors(answer), size - n
    for cell in range(len(cells.hour) - 1, -1, -1):  # carry becomes the gradient with respect to x, and the best e
        if cells.hour[cell] < last_hour:
            for i in range(n):
                gradient[cell, i] += carry[cell + 1, m + i]
        for j in range(size):
            entry = splat(0.0)
            for row in range(width):
                entry += closed[cell, row, j] * gradient[cell, row]
            carry[cell, j] = 0.0 - entry * variance[cell, j] if j < m else entry
    follows = False
    for cell in range(len(cells.hour)):  # and now [e; x]
        for i in range(n):
            carry[cell, m + i] = y[cell - 1, i] if follows else splat(0.0)
        for row in range(width):
            entry = splat(0.0)
            for j in range(size):
                entry += closed[cell, row, j] * carry[cell, j]
            y[cell, row] = entry
        follows = cells.hour[cell] < last_hour


@subroutine
def free_response(cells: CellLayout, entries: Array, rows: Array) -> None:
    """The rows y without feedback. `entries` becomes the states."""
    C, n, x, y = cells.C, cells.n, vectors(entries), vectors(rows)
    m = C.shape[1] - n
    for cell in range(len(cells.hour)):
        for row in range(len(C)):
            for i in range(n):
                y[cell, row] += C[row, m + i] * x[cell, i]
        for i in range(n if cells.hour[cell] < len(cells.live) - 1 else 0):
            x[cell + 1, i] += y[cell, i]


@subroutine
def input_gradient(cells: CellLayout, gradients: Array) -> float:
    """The steepest slope of sum(gradient * y) along any input. `gradients` is overwritten."""
    C, gradient, alive = cells.C, vectors(gradients), vectors(cells.alive)
    m, worst = C.shape[1] - cells.n, splat(0.0)
    for cell in range(len(cells.hour) - 1, -1, -1):
        for j in range(C.shape[1]):
            slope = splat(0.0)
            for row in range(len(C)):
                slope += C[row, j] * alive[cell] * gradient[cell, row]
            if j < m:
                worst = maximum(worst, maximum(slope, 0.0 - slope))
            elif cell > 0 and cells.hour[cell - 1] < len(cells.live) - 1:
                gradient[cell - 1, j - m] += slope
    return largest(worst)
