"""The paper's sparse subsystem form (eq:effProblem), as a QP for a general solver.

Each generator of each disturbed hour starts a subsystem: a copy of the dynamics that carries the response to
that generator alone. A cell is one subsystem in one later hour. The variables are, in order:

    z, the nominal states, the cells' inputs, the cells' next states,
    one bound on |row| per cell and limited row, their sums (the spreads), and the soft limits' slacks.
"""

import numpy as np
from scipy import sparse

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.formulation.problem import Problem, Status
from wdn_rmpc.control.solvers.backends import Backend, QuadraticProgram
from wdn_rmpc.control.solvers.inequalities import Inequalities
from wdn_rmpc.control.solvers.policy import Candidate


class SparseMethod:
    """Solves problems in the sparse form, which is built again only when its structure changes."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self._form: SparseForm | None = None

    def solve(self, problem: Problem) -> Candidate | Status:
        limits = Inequalities.of(problem)
        if self._form is None or not self._form.fits(problem, limits):
            self._form = SparseForm(problem, limits)
        status, x, iterations = self.backend.solve(self._form.program(problem, limits))
        return self._form.policy(x, iterations) if status.usable else status


class SparseForm:
    """The matrices that stay the same from hour to hour. Their blocks of rows are, in order:

        ĥ[j+1] = A_d ĥ[j] + B_d1 v[j] + B_d2 d̄[j]    (eq:nominalConst)
        h^p[j+1] = A_d h^p[j] + B_d1 u^p[j]           (eq:hEdyn)
        δc[j] = Σ_p δc^p[j]                           (eq:deltaRela, which is δc = Λ 1 of eq:deltaDef)
        ±(K h^p[j] + L u^p[j]) − δc^p[j] ≤ 0          (eq:deltapineq, with eq:yout, eq:yfinalout and eq:deltasmall)
        the soft limits' slacks ≥ 0
        K ĥ[j] + L v[j] + δc[j] ≤ b                   (eq:nomSubsConst, and eq:nomSubsConstTerm in the last hour)
        the side rows

    The paper prints H = [I; −I] in eq:deltapineq, where both blocks need −I. A subsystem has no cell until the hour
    after its disturbance: (u^p[j], h^p[j], y^p[j]) = 0 for j ≤ k (eq:uhy=0).
    """

    def __init__(self, problem: Problem, limits: Inequalities) -> None:
        self._structure = [np.array(part) for part in _structure(problem, limits)]
        (N, width), (R, _, l), m = problem.upper.shape, problem.E.shape, problem.B.shape[1]
        self._U_shape, self._z_size = (N, m, R, l), len(problem.q)

        born = np.repeat(np.arange(R), l)
        self._subsystem, self._hour = np.nonzero(born[:, None] < np.arange(N))
        self._first = self._hour == born[self._subsystem] + 1
        x_step, v_step, x_rows, v_rows = _dynamics(problem, first=np.arange(N) == 0)
        X_step, U_step, X_rows, U_rows = _dynamics(problem, self._first)

        # A row needs its absolute values only if it has a limit, and both of its limits share them.
        cell_row = (self._hour[:, None] * width + np.arange(width)).ravel()
        self._limited = np.isin(cell_row, limits.row)
        X_rows, U_rows = X_rows[self._limited], U_rows[self._limited]
        spread_row, summand = np.unique(cell_row[self._limited], return_inverse=True)
        self._spreads = len(spread_row)

        self._hourly = limits.row < N * width
        picked = _pick(limits.row[self._hourly], N * width)
        signed = sparse.diags(limits.sign[self._hourly]) @ picked
        v_of_z = sparse.eye(N * m, self._z_size)
        bounds, sums = sparse.eye(len(summand)), _pick(summand, self._spreads).T
        spreads = picked @ _pick(spread_row, N * width).T
        slacks = -_pick(limits.soft, len(limits.row)).T.tocsr()
        no_side = sparse.csr_matrix((len(problem.side_upper), self._z_size))[: (~self._hourly).sum()]
        matrix = sparse.bmat(
            [
                [v_step @ v_of_z, x_step, None, None, None, None, None],
                [None, None, U_step, X_step, None, None, None],
                [None, None, None, None, sums, -sparse.eye(self._spreads), None],
                [None, None, U_rows, X_rows, -bounds, None, None],
                [None, None, -U_rows, -X_rows, -bounds, None, None],
                [None, None, None, None, None, None, -sparse.eye(len(limits.soft))],
                [signed @ v_rows @ v_of_z, signed @ x_rows, None, None, None, spreads, slacks[self._hourly]],
                [no_side, None, None, None, None, None, slacks[~self._hourly]],
            ],
            format="csr",
        )
        matrix.eliminate_zeros()
        equalities = x_step.shape[0] + X_step.shape[0] + self._spreads
        self._A, self._G = matrix[:equalities].tocsc(), matrix[equalities:].tocsc()
        self._U_start = self._z_size + x_step.shape[1]

    def fits(self, problem: Problem, limits: Inequalities) -> bool:
        return all(map(np.array_equal, self._structure, _structure(problem, limits)))

    def program(self, problem: Problem, limits: Inequalities) -> QuadraticProgram:
        """The QP with this hour's numbers, among them ĥ[i] = h (eq:nominalinitial) and h^p[k+1] = E_(z) (eq:hE)."""
        (N, m, R, l), n, size = self._U_shape, len(problem.x0), self._A.shape[1]
        # The nominal states count from x0: heads of 50 m would dilute the solvers' relative tolerances.
        x0 = problem.x0
        drift = problem.drift + problem.A @ x0 - x0
        at_rest = np.tile(np.concatenate([x0, np.zeros(m), problem.row_state @ x0]), N)
        # An hour's own disturbance reaches its states before any input can answer.
        unanswered = np.zeros(problem.upper.shape)
        unanswered[:R, :n] = np.abs(problem.E).sum(axis=2)
        room = limits.room(np.concatenate([at_rest, np.zeros(len(problem.G))]), unanswered)

        entry = problem.E.transpose(0, 2, 1).reshape(R * l, n)[self._subsystem] * self._first[:, None]
        offset = np.hstack([np.zeros((len(entry), n + m)), entry @ problem.row_state.T]).ravel()[self._limited]
        b = np.concatenate([drift, entry @ problem.A.T, np.zeros(self._spreads)], axis=None)
        h = np.concatenate([-offset, offset, np.zeros(len(limits.soft)), room])

        side = problem.G[limits.row[~self._hourly] - problem.upper.size]
        G = self._G + _placed(side, len(h) - len(side), self._G.shape)
        P = _placed(np.triu(problem.H + problem.H.T) / 2, 0, (size, size))
        free = np.zeros(size - len(problem.q) - len(limits.soft))
        return QuadraticProgram(P, np.concatenate([problem.q, free, limits.penalty[limits.soft]]), self._A, b, G, h)

    def policy(self, x: Array, iterations: int) -> Candidate:
        N, m, R, l = self._U_shape
        U = np.zeros((N, m, R * l))
        U[self._hour, :, self._subsystem] = x[self._U_start :][: len(self._hour) * m].reshape(-1, m)
        return Candidate(x[: self._z_size], U.reshape(self._U_shape), iterations)


def _structure(problem: Problem, limits: Inequalities) -> tuple[Array, ...]:
    shapes = np.array([*problem.upper.shape, *problem.E.shape, *problem.G.shape])
    return shapes, problem.A, problem.B, problem.row_state, problem.row_input, limits.row, limits.sign, limits.soft


def _dynamics(problem: Problem, first: Array) -> tuple[sparse.csr_matrix, ...]:
    """For runs of consecutive hours, each starting where `first` is set: the coefficients of the next states
    and of the inputs in the state equations, and then the same in the rows."""
    (n, m), r = problem.B.shape, len(problem.row_state)
    later = np.flatnonzero(~first)
    same = sparse.eye(len(first))
    before = sparse.coo_matrix((np.ones(len(later)), (later, later - 1)), shape=same.shape)

    def each(hours: sparse.spmatrix, *blocks: Array) -> sparse.csr_matrix:
        return sparse.kron(hours, sparse.coo_matrix(np.vstack(blocks)), format="csr")

    return (
        each(same, np.eye(n)) - each(before, problem.A),
        each(same, -problem.B),
        each(same, np.eye(n + m + r, n)) + each(before, np.zeros((n + m, n)), problem.row_state),
        each(same, np.zeros((n, m)), np.eye(m), problem.row_input),
    )


def _pick(indices: Array, size: int) -> sparse.csr_matrix:
    """The matrix that takes x to x[indices]."""
    count = len(indices)
    return sparse.csr_matrix((np.ones(count), (np.arange(count), indices)), shape=(count, size))


def _placed(block: Array, top: int, shape: tuple[int, int]) -> sparse.csc_matrix:
    """A sparse matrix with `block` at its left edge, from row `top` down."""
    i, j = np.nonzero(block)
    return sparse.csc_matrix((block[i, j], (top + i, j)), shape=shape, dtype=float)
