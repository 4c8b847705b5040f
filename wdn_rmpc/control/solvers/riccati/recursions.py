"""Riccati recursions for all the disturbance subsystems at once.

Every subsystem has the same rows y = C [u; x], of which the first n are its next state, and its own weights.
The subsystem is the last axis of each array, so the innermost loops vectorise. Subsystems are sorted by the
hour in which they start, and the first live[k] of them are under way in hour k.
"""

from wdn_rmpc.arrays import Array
from wdn_rmpc.jit import kernel


@kernel
def factor(C: Array, live: Array, weight: Array, closed: Array, variance: Array, work: Array, scale: Array) -> None:
    """Factor the cost sum(weight * y**2) backwards in time.

    Afterwards y = closed[k] @ [e; x], where e = 0 is the optimal feedback and each entry of e adds
    e**2 / variance[k] to the cost. The weights span twenty orders of magnitude, so the cost to go is kept as
    a square root and updated by weighted Gram-Schmidt; the textbook recursion would cancel the small ones.
    """
    N, width, size, _ = closed.shape
    m = variance.shape[1]
    n = size - m
    # `work` stacks this hour's rows, the cost to go's n rows, and the triangular factor that they yield.
    stacked = width + n
    for k in range(N - 1, -1, -1):
        count = live[k]
        for row in range(width):
            for s in range(count):
                scale[row, s] = weight[k, row, s]
            for j in range(size):
                entry = C[row, j]
                for s in range(count):
                    work[row, j, s] = entry
        for i in range(n):
            for s in range(count):
                scale[width + i, s] = scale[stacked + m + i, s] if k < N - 1 else 0.0
            for j in range(size):
                entry = C[i, j]
                for s in range(count):
                    work[width + i, j, s] = entry
                for other in range(i + 1, n if k < N - 1 else 0):
                    entry = C[other, j]
                    for s in range(count):
                        work[width + i, j, s] += entry * work[stacked + m + i, m + other, s]

        for i in range(size):
            if i == m:
                for row in range(width):
                    for j in range(size):
                        for s in range(count):
                            closed[k, row, j, s] = work[row, j, s]
            _orthogonalise(work[:stacked], scale, i, count, work[stacked + i], scale[stacked + i])
        for i in range(m):
            for s in range(count):
                variance[k, i, s] = 1.0 / scale[stacked + i, s]


@kernel
def _orthogonalise(rows: Array, scale: Array, i: int, count: int, shares: Array, norm: Array) -> None:
    """Take column i out of the later columns; give its weighted squared norm and how much each one held."""
    height, size, _ = rows.shape
    for j in range(i, size):
        for s in range(count):
            shares[j, s] = 0.0
        for row in range(height):
            for s in range(count):
                shares[j, s] += scale[row, s] * rows[row, i, s] * rows[row, j, s]
    for s in range(count):
        norm[s] = shares[i, s]
    for j in range(i + 1, size):
        for s in range(count):
            shares[j, s] /= norm[s] + 1e-100  # a state that nothing weighs has norm 0
        for row in range(height):
            for s in range(count):
                rows[row, j, s] -= shares[j, s] * rows[row, i, s]


@kernel
def minimise(live: Array, closed: Array, variance: Array, gradient: Array, y: Array, carry: Array) -> None:
    """The rows y that minimise sum(weight * y**2 / 2 + gradient * y), starting from zero states."""
    N, width, size, _ = closed.shape
    m = variance.shape[1]
    n = size - m
    for k in range(N - 1, -1, -1):  # carry[k] becomes the gradient with respect to [e; x]
        count = live[k]
        for j in range(size):
            for s in range(count):
                carry[k, j, s] = 0.0
            for row in range(width):
                if row < n and k < N - 1:
                    for s in range(count):
                        carry[k, j, s] += closed[k, row, j, s] * (gradient[k, row, s] + carry[k + 1, m + row, s])
                else:
                    for s in range(count):
                        carry[k, j, s] += closed[k, row, j, s] * gradient[k, row, s]
    for k in range(1, N):
        count, moving = live[k], live[k - 1]
        for j in range(m):
            for s in range(count):
                carry[k, j, s] *= -variance[k, j, s]
        for row in range(width):
            for s in range(count):
                y[k, row, s] = closed[k, row, 0, s] * carry[k, 0, s]
            for j in range(1, m):
                for s in range(count):
                    y[k, row, s] += closed[k, row, j, s] * carry[k, j, s]
            for i in range(n):
                for s in range(moving):
                    y[k, row, s] += closed[k, row, m + i, s] * y[k - 1, i, s]
