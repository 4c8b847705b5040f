"""The arrays of one solve. Compiled code allocates nothing, so all are made here."""

import math
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.formulation.problem import Problem
from wdn_rmpc.control.solvers.inequalities import Inequalities
from wdn_rmpc.control.solvers.riccati.ldl import PANEL, LdlSystem
from wdn_rmpc.control.solvers.riccati.simd import LANES

# A row's absolute values count for less the more there are, or their number would drown out the limits.
SHARE_EXPONENT = -0.6


class CellLayout(NamedTuple):
    """Subsystems are sorted by their first hour and go in blocks, one to a lane. A cell is a block in one hour.

    A subsystem has no variables until the hour after its disturbance: (u^p[j], h^p[j], y^p[j]) = 0, j ≤ k (eq:uhy=0).
    """

    C: Array  # an hour's rows are C [u; x], and the first n are the next state
    n: int
    live: Array  # by hour, how many subsystems are under way
    origin: Array  # by block: its cell in hour k is origin + k
    hour: Array  # by cell. Each block's cells are consecutive, up to the last hour
    alive: Array  # by cell, 1 in the lanes that are under way


class AbsBounds(NamedTuple):
    """Vectors by cell and row. Where `mask` is 0 there is no bound, and p, q, a and b stay at 1."""

    share: Array  # by hour: on the central path, p a and q b are this share of a limit's product
    sums: Array  # by hourly row, room to add up the blocks
    mask: Array
    y: Array
    p: Array
    q: Array
    a: Array
    b: Array
    d_y: Array
    d_p: Array
    d_q: Array
    d_a: Array
    d_b: Array
    p_over_a: Array
    q_over_b: Array
    weight: Array
    mean_sign: Array
    shift: Array
    gradient: Array


class RiccatiFactors(NamedTuple):
    """The first four are vectors by cell; the others are room to work in."""

    closed: Array
    variance: Array
    cross: Array
    carry: Array
    stack: Array
    scale: Array
    future: Array


class LimitPairs(NamedTuple):
    """The limits as in `Inequalities`. The last five hold the limits, and then the soft limits' excesses."""

    row: Array
    sign: Array
    soft: Array
    penalty: Array  # of the soft limits
    bound: Array
    residual: Array
    weight: Array
    slack: Array
    dual: Array
    rhs: Array
    d_slack: Array
    d_dual: Array


class RowTerms(NamedTuple):
    """By row, the hourly ones and then the side rows."""

    slot: Array  # the row's place in the Schur matrix, or -1 if it has no limit or no subsystem reaches it
    first_slot: Array  # by hour
    value: Array
    spread: Array
    value_dual: Array  # the multiplier of its upper limit less that of its lower one
    spread_dual: Array  # their sum
    weight: Array
    mean_sign: Array
    reduced_weight: Array
    value_rhs: Array
    spread_rhs: Array
    d_value: Array
    d_spread: Array
    d_spread_dual: Array


class NominalPlan(NamedTuple):
    """z is padded to whole vectors. The rows are J z plus a constant, and `span` has each row's nonzero vectors."""

    size: int
    span: Array
    J: Array
    H: Array
    q: Array
    z: Array
    d_z: Array
    gradient: Array
    adjoint: Array


class Workspace(NamedTuple):
    cells: CellLayout
    bounds: AbsBounds
    factors: RiccatiFactors
    limits: LimitPairs
    rows: RowTerms
    plan: NominalPlan
    system: LdlSystem


class Subsystems:
    """One for each generator of each disturbed hour, which it enters as h^p[k+1] = E_(z) (eq:hE)."""

    def __init__(self, problem: Problem) -> None:
        self._problem, N = problem, len(problem.drift)
        # A generator of zero needs no answer, and one in the last hour can get none.
        self._born, self._generator = np.nonzero(problem.E[: N - 1].any(axis=1))
        starts = self._born[::LANES] + 1
        block, hour = np.nonzero(starts[:, None] <= np.arange(N))
        live = np.searchsorted(self._born, np.arange(N))
        alive = block[:, None] * LANES + np.arange(LANES) < live[hour, None]
        origin = np.cumsum(N - starts) - N
        self.cells = CellLayout(_stage_matrix(problem), len(problem.x0), live, origin, hour.copy(), alive.ravel() * 1.0)
        self._block = block

    def entries(self) -> Array:
        """By cell, the states that disturbances bring."""
        block, lane = np.divmod(np.arange(len(self._born)), LANES)
        entry = np.zeros((len(self.cells.hour), self.cells.n, LANES))
        entry[self.cells.origin[block] + self._born + 1, :, lane] = self._problem.E[self._born, :, self._generator]
        return entry.reshape(len(entry), self.cells.n * LANES)

    def feedback(self, y: Array) -> Array:
        """The policy's U, from the inputs among the subsystems' rows."""
        (N, width), (n, m), (R, _, l) = self._problem.upper.shape, self._problem.B.shape, self._problem.E.shape
        blocks = len(self.cells.origin)
        inputs = np.zeros((N, m, blocks, LANES))
        inputs[self.cells.hour, :, self._block] = y.reshape(len(y), width, LANES)[:, n : n + m]
        U = np.zeros((N, m, R, l))
        U[:, :, self._born, self._generator] = inputs.reshape(N, m, blocks * LANES)[:, :, : len(self._born)]
        return U


def make_workspace(problem: Problem, cells: CellLayout) -> Workspace:
    inequalities, (N, width) = Inequalities.of(problem), problem.upper.shape
    reached = np.zeros(N * width + len(problem.G), bool)
    reached[inequalities.row] = True
    reached[: width * np.count_nonzero(cells.live == 0)] = reached[N * width :] = False
    before = np.concatenate([[0], np.cumsum(reached)])
    first_slot = before[: N * width + 1 : width].copy()
    rows = RowTerms(np.where(reached, before[:-1], -1), first_slot, *np.zeros((12, len(reached))))
    plan = _plan(problem)
    return Workspace(
        cells=cells,
        bounds=_bounds(cells, reached[: N * width].reshape(N, width)),
        factors=_factors(cells, _padded(first_slot[-1])),
        limits=_limits(problem, inequalities),
        rows=rows,
        plan=plan,
        system=_system(cells, first_slot, len(plan.z)),
    )


def _stage_matrix(problem: Problem) -> Array:
    n, m = problem.B.shape
    C = np.zeros((problem.upper.shape[1], m + n))
    C[:n, :m], C[:n, m:] = problem.B, problem.A
    C[n : n + m, :m] = np.eye(m)
    C[n + m :, :m], C[n + m :, m:] = problem.row_input, problem.row_state
    return C


def _bounds(cells: CellLayout, limited: Array) -> AbsBounds:
    count, width = len(cells.hour), len(cells.C)
    share = np.maximum(cells.live, 1) ** SHARE_EXPONENT
    bounds = AbsBounds(share, _zeros(limited.size * LANES), *_zeros(17, count, width * LANES))
    bounds.mask.reshape(count, width, LANES)[:] = limited[cells.hour, :, None] * cells.alive.reshape(count, 1, LANES)
    return bounds


def _factors(cells: CellLayout, slots: int) -> RiccatiFactors:
    count, (width, size), n = len(cells.hour), cells.C.shape, cells.n
    return RiccatiFactors(
        closed=_zeros(count, width, size * LANES),
        variance=_zeros(count, (size - n) * LANES),
        cross=_zeros(count, width, n * LANES),
        carry=_zeros(count, size * LANES),
        stack=_zeros(width + n + size, size * LANES),
        scale=_zeros((width + n + size) * LANES),
        future=_zeros(2, cells.live[-1] * n, _stride(slots)),
    )


def _limits(problem: Problem, limits: Inequalities) -> LimitPairs:
    # An hour's own disturbance reaches its states before any input can answer.
    unanswered = np.zeros(problem.upper.shape)
    unanswered[: len(problem.E), : len(problem.x0)] = np.abs(problem.E).sum(axis=2)
    bound = limits.room(np.zeros(unanswered.size + len(problem.G)), unanswered)
    by_limit, by_pair = np.zeros((2, len(bound))), np.zeros((5, len(bound) + len(limits.soft)))
    return LimitPairs(limits.row, limits.sign, limits.soft, limits.penalty[limits.soft], bound, *by_limit, *by_pair)


def _plan(problem: Problem) -> NominalPlan:
    """Each input starts halfway between its limits, or as near zero as one limit allows."""
    size, (n, m), hourly = len(problem.q), problem.B.shape, problem.upper.size
    padded, height = _padded(size), hourly + len(problem.G)
    J, H, adjoint = _zeros(height, padded), _zeros(padded, padded), _zeros(2, n + m, padded)
    q, z, d_z, gradient = _zeros(4, padded)
    plan = NominalPlan(size, np.zeros((height, 2), np.intp), J, H, q, z, d_z, gradient, adjoint)
    J[hourly:, :size], H[:size, :size], plan.q[:size] = problem.G, (problem.H + problem.H.T) / 2, problem.q
    low, high = problem.lower[:, n : n + m].ravel(), problem.upper[:, n : n + m].ravel()
    plan.z[: len(low)] = np.where(np.isfinite(high - low), (low + high) / 2, np.minimum(np.maximum(low, 0), high))
    return plan


def _system(cells: CellLayout, first_slot: Array, z_size: int) -> LdlSystem:
    """The spreads' multipliers come first, and then z. An input reaches no row of an earlier hour."""
    slots, m = _padded(first_slot[-1]), cells.C.shape[1] - cells.n
    size = slots + z_size
    top = np.zeros(size // LANES, np.intp)
    top[slots // LANES :] = first_slot[np.minimum(np.arange(0, z_size, LANES) // m, len(cells.live))]
    left = _zeros(max(size, _padded(cells.live[-1]) * cells.n), PANEL)
    return LdlSystem(slots, top, _zeros(size + PANEL, _stride(size)), left, *_zeros(2, size))


def _padded(count: int) -> int:
    return -(-int(count) // LANES) * LANES


def _stride(count: int) -> int:
    """An odd number of vectors, so that a column's entries do not compete for the same places in the cache."""
    return count | LANES


def _zeros(*shape: int) -> Array:
    """Starts on a cache line, so that no vector lies across two."""
    size = math.prod(shape)
    room = np.zeros(size + LANES)
    skip = -room.ctypes.data // room.itemsize % LANES
    return room[skip : skip + size].reshape(shape)
