"""One hour's robust problem and its solution, as plain data that every solver reads."""

from dataclasses import dataclass
from enum import Enum

from wdn_rmpc.arrays import Array


class Status(Enum):
    """Why a solve ended."""

    SOLVED = "it found the optimum"
    SEARCH_LIMIT = "it found an answer, and stopped before it could show that none is better"
    ITERATION_LIMIT = "it reached its limit on iterations with no answer"
    TIME_LIMIT = "it reached its limit on time with no answer"
    INFEASIBLE = "no answer keeps the hard limits"
    UNBOUNDED = "the cost can fall without end"
    NUMERICAL_ERROR = "it lost accuracy"
    BAD_DATA = "the problem holds numbers that are not finite"
    SOLVER_ERROR = "the solver's library refused the problem or its settings"

    @property
    def usable(self) -> bool:
        return self in (Status.SOLVED, Status.SEARCH_LIMIT)


@dataclass(frozen=True)
class Problem:
    """The paper's problem (eq:optgeneral), in its variables U = M J (eq:optUform). Its levels h are x here.

        u[k] = v[k] + Σ_{j<k} U[k, :, j] g[j]                (eq:policy)
        x[k+1] = A x[k] + B u[k] + drift[k] + E[k] g[k]      (eq:discrete, with drift = B_d2 d̄)

    Choose v and U so that every row is kept for all ‖g‖∞ ≤ 1, for k = 0 .. N-1. Only the first
    R = len(E) hours are disturbed: R = N is the paper's problem, and R = 0 is nominal MPC.

    Hour k has n + m + r rows: x[k+1], then u[k], then row_state x[k] + row_input u[k]. A limit of +-inf is
    absent. A row's worst case may pass its limit at `penalty` per unit; a penalty of inf makes it hard.

    The cost is z'Hz / 2 + q'z plus the penalties, where z holds v hour by hour and then any extra
    variables. H is positive semidefinite. The side rows G z <= side_upper bind the nominal plan alone.
    """

    A: Array  # (n, n)
    B: Array  # (n, m)
    row_state: Array  # (r, n)
    row_input: Array  # (r, m)
    x0: Array  # (n,)
    drift: Array  # (N, n)
    E: Array  # (R, n, l)
    lower: Array  # (N, n + m + r), as are the next three
    upper: Array
    lower_penalty: Array
    upper_penalty: Array
    H: Array  # (N m + extras, N m + extras)
    q: Array  # (N m + extras,)
    G: Array  # (p, N m + extras), mostly zeros
    side_upper: Array  # (p,)
    side_penalty: Array  # (p,)


@dataclass(frozen=True)
class Solution:
    """An optimal policy, checked against its problem."""

    z: Array  # (N m + extras,)
    v: Array  # (N, m)
    U: Array  # (N, m, R, l), zero for j >= k
    rows: Array  # (N, n + m + r): the rows' values without disturbance
    spread: Array  # (N, n + m + r): how far the disturbances can move each row, the paper's delta c
    objective: float  # with the penalties
    iterations: int
    solver: str
