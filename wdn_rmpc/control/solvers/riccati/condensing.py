"""The nominal plan's rows as an affine function of z, with its states eliminated."""

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.formulation.problem import Problem


def stage_matrix(problem: Problem) -> Array:
    """C such that an hour's rows are C [u; x], but for the drift."""
    n, m = problem.B.shape
    C = np.zeros((problem.upper.shape[1], m + n))
    C[:n, :m], C[:n, m:] = problem.B, problem.A
    C[n : n + m, :m] = np.eye(m)
    C[n + m :, :m], C[n + m :, m:] = problem.row_input, problem.row_state
    return C


def condense(problem: Problem, C: Array) -> tuple[Array, Array]:
    """J and c such that the hourly rows, and then the side rows, are J z + c (eq:nominalMatrix):

    F v + δc ≤ c − K B_2 d̄ + T h
    """
    (N, width), (n, m) = problem.upper.shape, problem.B.shape
    x, impulse = np.empty((N + 1, n)), np.empty((N, width, m))
    x[0], impulse[0] = problem.x0, C[:, :m]
    for k in range(N):
        x[k + 1] = problem.A @ x[k] + problem.drift[k]
    for k in range(1, N):
        impulse[k] = C[:, m:] @ impulse[k - 1, :n]
    J = np.zeros((N * width + len(problem.G), len(problem.q)))
    for k in range(N):
        J[k * width : N * width, k * m : (k + 1) * m] = impulse[: N - k].reshape(-1, m)
    J[N * width :] = problem.G
    free = np.hstack([x[1:], np.zeros((N, m)), x[:-1] @ problem.row_state.T])
    return J, np.concatenate([free.ravel(), np.zeros(len(problem.G))])
