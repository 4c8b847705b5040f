"""The paper's dense form in v, M and Lambda: the slow, plain oracle that the other forms are held to.

Over the whole horizon the inputs are u = v + M w and the disturbances are w = J g, so the admissible
policies are (eq:admissiblesstandart), with the soft limits' excess added on the right:

    F v + Λ 1 ≤ c − K B_2 d̄ + T h    (eq:lambdaNominal)
    −Λ ≤ F M J + G J ≤ Λ             (eq:uConst, where U = M J)

M answers w, where the other forms answer g. That is the same when the nonzero columns of each E are
independent; otherwise g says more than w, and the other forms' optimum may be lower.
"""

import numpy as np
from scipy import sparse

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.formulation.problem import Problem, Status
from wdn_rmpc.control.solvers.backends import Backend, QuadraticProgram
from wdn_rmpc.control.solvers.inequalities import Inequalities
from wdn_rmpc.control.solvers.policy import Candidate


class DenseMethod:
    """Solves problems in the dense form."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    def solve(self, problem: Problem) -> Candidate | Status:
        status, x, iterations = self.backend.solve(dense_program(problem))
        if not status.usable:
            return status
        causal, (R, _, l) = _causal(problem), problem.E.shape
        z, M = x[: len(problem.q)], np.zeros(causal.shape)
        M[causal] = x[len(z) : len(z) + causal.sum()]
        U = M @ _generators(problem)
        return Candidate(z, U.reshape(len(problem.drift), problem.B.shape[1], R, l), iterations)


def dense_program(problem: Problem) -> QuadraticProgram:
    """The QP in z, the causal entries of M, Lambda, and the soft limits' excesses. Matrices go row by row."""
    limits, J, causal = Inequalities.of(problem), _generators(problem), _causal(problem)
    F, G, c = _stacked_limits(problem, limits)
    hourly = limits.row[:, None] < problem.upper.size  # side rows do not see the feedback
    FMJ = sparse.kron(F[:, : len(causal)] * hourly, J.T, format="csc")[:, causal.ravel()]
    GJ = (G @ J).ravel()
    Lambda = sparse.eye(len(GJ))
    Lambda_1 = sparse.kron(sparse.eye(len(c)), np.ones((1, J.shape[1])))
    excess = sparse.eye(len(c), format="csc")[:, limits.soft]
    matrix = sparse.bmat(
        [
            [sparse.csc_matrix(F), None, Lambda_1, -excess],
            [None, FMJ, -Lambda, None],
            [None, -FMJ, -Lambda, None],
            [None, None, None, -sparse.eye(len(limits.soft))],
        ],
        format="csc",
    )
    matrix.eliminate_zeros()
    bound = np.concatenate([c, -GJ, GJ, np.zeros(len(limits.soft))])

    size = matrix.shape[1]
    P = sparse.csc_matrix(np.triu(problem.H + problem.H.T) / 2)
    P.resize(size, size)
    cost = np.concatenate([problem.q, np.zeros(causal.sum() + len(GJ)), limits.penalty[limits.soft]])
    return QuadraticProgram(P, cost, sparse.csc_matrix((0, size)), np.zeros(0), matrix, bound)


def _stacked_limits(problem: Problem, limits: Inequalities) -> tuple[Array, Array, Array]:
    """F, G and c such that the limits are F z + G w <= c when there is no feedback. This c includes − K B_2 d̄ + T h."""
    (n, m), N, R = problem.B.shape, len(problem.drift), len(problem.E)
    # Every quantity is an affine function, kept as its coefficients of [z; w; 1].
    w_start, size = len(problem.q), len(problem.q) + R * n + 1
    one = np.eye(1, size, size - 1)
    x, rows = problem.x0[:, None] * one, []
    for k in range(N):
        u = np.eye(m, size, k * m)
        w = np.eye(n, size, w_start + k * n) if k < R else 0
        following = problem.A @ x + problem.B @ u + problem.drift[k][:, None] * one + w
        rows += [following, u, problem.row_state @ x + problem.row_input @ u]
        x = following
    rows.append(problem.G @ np.eye(w_start, size))
    signed = limits.sign[:, None] * np.vstack(rows)[limits.row]
    return signed[:, :w_start], signed[:, w_start:-1], limits.bound - signed[:, -1]


def _generators(problem: Problem) -> Array:
    """J = I ⊗ E, which has the hours' E along its diagonal."""
    R, n, l = problem.E.shape
    return np.einsum("jk,jab->jakb", np.eye(R), problem.E).reshape(R * n, R * l)


def _causal(problem: Problem) -> Array:
    """Where M may be nonzero. An hour's inputs answer only earlier hours: M[j, k] = 0 for k ≥ j (eq:Mandv)."""
    (n, m), N, R = problem.B.shape, len(problem.drift), len(problem.E)
    return np.repeat(np.arange(N), m)[:, None] > np.repeat(np.arange(R), n)
