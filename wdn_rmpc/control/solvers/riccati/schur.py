"""The dense matrix through which the subsystems meet: how each spread gives way to each row's multiplier.

A subsystem adds diag(mean_sign) F inv(F' W F) F' diag(mean_sign), where F maps its inputs to its rows. The middle is
the covariance of the rows when the closed loop of `recursions.factor` is driven by noise e of that variance.
Following the covariance forwards takes O(N^2) a subsystem, and so O(N^3) in all.

Only rows with a limit take part: slot[k, row] is the row's place in the matrix, or -1, and hour k's places
begin at first[k]. Only the lower triangle is written.
"""

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.jit import kernel


@kernel
def add_within_hours(
    live: Array, slot: Array, closed: Array, variance: Array, mean_sign: Array, cross: Array, schur: Array
) -> None:
    """Add the diagonal blocks, and leave in `cross` the covariance of each hour's rows and next states."""
    N, width, size, subsystems = closed.shape
    m = variance.shape[1]
    n = size - m
    half = np.empty((size, subsystems))  # the covariance of one row and [e; x]
    entry = np.empty(subsystems)
    for k in range(1, N):
        count, moving = live[k], live[k - 1]
        for row in range(width):
            for j in range(m):
                for s in range(count):
                    half[j, s] = closed[k, row, j, s] * variance[k, j, s]
            for j in range(n):
                for s in range(count):
                    half[m + j, s] = 0.0
                for i in range(n):
                    for s in range(moving):
                        half[m + j, s] += closed[k, row, m + i, s] * cross[k - 1, i, j, s]
            for other in range(row + 1):
                for s in range(count):
                    entry[s] = half[0, s] * closed[k, other, 0, s]
                for j in range(1, size):
                    for s in range(count):
                        entry[s] += half[j, s] * closed[k, other, j, s]
                if other < n:
                    for s in range(count):
                        cross[k, row, other, s] = entry[s]
                if row < n:
                    for s in range(count):
                        cross[k, other, row, s] = entry[s]
                if slot[k, row] >= 0 and slot[k, other] >= 0:
                    total = 0.0
                    for s in range(count):
                        total += mean_sign[k, row, s] * entry[s] * mean_sign[k, other, s]
                    schur[slot[k, row], slot[k, other]] += total


@kernel
def add_between_hours(
    live: Array, slot: Array, first: Array, closed: Array, mean_sign: Array, cross: Array, schur: Array
) -> None:
    """Add the blocks below the diagonal, one subsystem at a time, vectorised along the earlier rows."""
    N, width, n, subsystems = cross.shape
    m = closed.shape[2] - n
    # past[k % 2, :n] is the covariance of hour k's state and the signed rows before it.
    past = np.empty((2, width, len(schur)))
    start = 0
    for s in range(subsystems):
        while live[start] <= s:
            start += 1
        left = np.uint64(first[start])  # unsigned, so that indexing needs no test for wrap-around
        for k in range(start, N):
            old, new, known = k % 2, 1 - k % 2, first[k] - first[start]
            for row in range(width):
                a, b = closed[k, row, m, s], closed[k, row, m + n - 1, s] if n % 2 == 0 else 0.0
                for c in range(known):
                    past[new, row, c] = a * past[old, 0, c] + b * past[old, n - 1, c]
                for i in range(1, n - 1, 2):
                    a, b = closed[k, row, m + i, s], closed[k, row, m + i + 1, s]
                    for c in range(known):
                        past[new, row, c] += a * past[old, i, c] + b * past[old, i + 1, c]
                place, sign = slot[k, row], mean_sign[k, row, s]
                if place >= 0:
                    for c in range(known):
                        schur[place, left + np.uint64(c)] += sign * past[new, row, c]
                    for i in range(n):
                        past[new, i, place - first[start]] = sign * cross[k, row, i, s]
