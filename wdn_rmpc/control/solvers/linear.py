"""A mixed-integer linear program, written in arrays of variables and solved by HiGHS."""

import math
from typing import Any, NamedTuple, Self

import highspy
import numpy as np
from scipy import sparse

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.formulation.problem import Status

Term = tuple[Array | float, Array]  # coefficients, and the variables that they multiply

# The search is bounded by counts and never by the clock, so that a run can be repeated. HiGHS's own
# heuristics would take most of the time, and a search that starts from last hour's answer does without them.
_OPTIONS = {
    "output_flag": False,
    "mip_rel_gap": 0.0,
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_pscost_minreliable": 0,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
}
_Ended, _Place = highspy.HighsModelStatus, highspy.HighsBasisStatus
_STOPPED_EARLY = {
    _Ended.kIterationLimit: Status.ITERATION_LIMIT,
    _Ended.kSolutionLimit: Status.ITERATION_LIMIT,  # of nodes, too
    _Ended.kTimeLimit: Status.TIME_LIMIT,
    _Ended.kUnknown: Status.NUMERICAL_ERROR,
}
_STATUSES = _STOPPED_EARLY | {
    _Ended.kOptimal: Status.SOLVED,
    _Ended.kInfeasible: Status.INFEASIBLE,
    _Ended.kUnboundedOrInfeasible: Status.INFEASIBLE,
    _Ended.kUnbounded: Status.UNBOUNDED,
    _Ended.kNotset: Status.SOLVER_ERROR,
    _Ended.kLoadError: Status.SOLVER_ERROR,
    _Ended.kModelError: Status.SOLVER_ERROR,
}
# These programs take a few dozen iterations. To presolve, scale or find exact edge weights would take longer.
_LINEAR_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 1,
    "simplex_iteration_limit": 100_000,
}
_NONE = np.zeros(0, dtype=int)


class LinearSolution(NamedTuple):
    status: Status
    values: Array
    objective: float
    duals: Array = np.zeros(0)  # by row, where no variable has to be whole
    rows: Array = np.zeros(0)

    def __bool__(self) -> bool:
        return self.status.usable

    @classmethod
    def failed(cls, status: Status) -> Self:
        return cls(status, np.zeros(0), math.inf)


class _Loaded(NamedTuple):
    highs: highspy.Highs
    cost: Array
    sides: Array


class LinearProgram:
    """A variable is its index."""

    def __init__(self) -> None:
        self._size = self._height = 0
        self._columns: list[Array] = []
        self._sides: list[Array] = []
        self._entries: list[tuple[Array, Array, Array]] = []
        self._costs: list[tuple[Array, Array]] = []
        self._basic: tuple[Array, Array] = _NONE, _NONE
        self._loaded: _Loaded | None = None

    def variables(
        self, shape: int | tuple[int, ...], lower: Array | float = 0.0, upper: Array | float = math.inf
    ) -> Array:
        new = _numbered(self._size, shape)
        self._columns.append(_pair(lower, upper, new.shape))
        self._size += new.size
        return new

    def add_cost(self, cost: Array | float, variables: Array) -> None:
        shape = np.broadcast(cost, variables).shape
        self._costs.append((_spread(variables, shape, int), _spread(cost, shape, float)))

    def require(
        self,
        *terms: Term,
        lower: Array | float = -math.inf,
        upper: Array | float = math.inf,
        penalty: Array | float | None = None,
    ) -> Array:
        """lower <= the sum of the terms <= upper, with a row for each variable of the first term.

        A further term may have one more axis, which is summed. With a `penalty`, the rows have one side, which
        may be passed at that cost per unit. Gives the rows' numbers.
        """
        shape = np.broadcast(*terms[0]).shape
        if penalty is not None:
            excess = self.variables(shape)
            self.add_cost(penalty, excess)
            terms = (*terms, (np.where(np.isfinite(lower), 1.0, -1.0), excess))
        rows = _numbered(self._height, shape)
        for value, column in terms:
            row = rows[..., None] if np.broadcast(value, column).ndim > len(shape) else rows
            every = np.broadcast(value, column, row).shape
            self._entries.append((_spread(value, every, float), _spread(row, every, int), _spread(column, every, int)))
        self._sides.append(_pair(lower, upper, shape))
        self._height += rows.size
        return rows

    def solve(
        self,
        binaries: Array = _NONE,
        given: Array = _NONE,
        start: LinearSolution | None = None,
        nodes: int = 1,
        gap: float = 0.0,
    ) -> LinearSolution:
        """The best answer found with the `binaries` at their `given` values, or free where those are NaN."""
        if isinstance(loaded := self._load(binaries, given, {"mip_max_nodes": nodes, "mip_abs_gap": gap}), Status):
            return LinearSolution.failed(loaded)
        if start:
            loaded.highs.setSolution(self._size, np.arange(self._size, dtype=np.int32), start.values)
        return _solved(loaded)

    def start_with(self, variables: Array, rows: Array) -> None:
        """`solve_warm` first starts with these variables in the basis, in place of the rows that define them."""
        self._basic = variables.ravel(), rows.ravel()

    def solve_warm(self) -> LinearSolution:
        """From the last basis. After the first call, only `shift_rows` and `fix_at_zero` change the program."""
        if not self._loaded:
            if isinstance(loaded := self._load(_NONE, _NONE, {}), Status):
                return LinearSolution.failed(loaded)
            basis, self._loaded = highspy.HighsBasis(), loaded
            columns, rows = [_Place.kLower] * self._size, [_Place.kBasic] * self._height
            for variable, row in zip(*(each.tolist() for each in self._basic), strict=True):
                columns[variable], rows[row] = _Place.kBasic, _Place.kLower
            basis.col_status, basis.row_status, basis.alien = columns, rows, False
            loaded.highs.setBasis(basis)
        return _solved(self._loaded)

    def shift_rows(self, rows: Array, by: Array) -> None:
        """Raise both of their sides."""
        assert self._loaded
        highs, _, sides = self._loaded
        sides[:, rows] += by
        for row in rows[np.abs(by) > 1e-7].tolist():
            highs.changeRowBounds(row, sides[0, row], sides[1, row])

    def fix_at_zero(self, variables: Array) -> None:
        assert self._loaded
        zeros = np.zeros(len(variables))
        self._loaded.highs.changeColsBounds(len(variables), variables.astype(np.int32), zeros, zeros)

    def spare(self, solution: LinearSolution, rows: Array) -> Array:
        """How far these rows are above their lower sides."""
        assert self._loaded
        return np.asarray(solution.rows[rows] - self._loaded.sides[0, rows])

    def _load(self, binaries: Array, given: Array, search: dict[str, Any]) -> _Loaded | Status:
        free = np.isnan(given)
        lower, upper = np.hstack(self._columns)
        lower[binaries[~free]] = upper[binaries[~free]] = given[~free]
        whole = np.zeros(self._size, dtype=np.int32)
        whole[binaries[free]] = 1
        paid, unit_cost = map(np.concatenate, zip(*self._costs, strict=True))
        cost = np.bincount(paid, unit_cost, self._size)
        value, row, column = map(np.concatenate, zip(*self._entries, strict=True))
        if not (np.isfinite(cost).all() and np.isfinite(value).all()):
            return Status.BAD_DATA
        kept = value != 0
        matrix = sparse.csc_array((value[kept], (row[kept], column[kept])), (self._height, self._size))

        highs, sides = highspy.Highs(), np.hstack(self._sides)
        options: dict[str, Any] = _OPTIONS | search if len(binaries) else _LINEAR_OPTIONS
        for name, setting in options.items():
            highs.setOptionValue(name, setting)
        passed = highs.passModel(  # type: ignore[call-overload]
            self._size,
            self._height,
            matrix.nnz,
            int(highspy.MatrixFormat.kColwise),
            int(highspy.ObjSense.kMinimize),
            0.0,
            cost,
            lower,
            upper,
            *sides,
            matrix.indptr,
            matrix.indices,
            matrix.data,
            whole,
        )
        return Status.SOLVER_ERROR if passed == highspy.HighsStatus.kError else _Loaded(highs, cost, sides)


def _solved(loaded: _Loaded) -> LinearSolution:
    if not (status := run_highs(loaded.highs)).usable:
        return LinearSolution.failed(status)
    found = loaded.highs.getSolution()
    values, duals, rows = map(np.array, (found.col_value, found.row_dual, found.row_value))
    return LinearSolution(status, values, float(loaded.cost @ values), duals, rows)


def _numbered(first: int, shape: int | tuple[int, ...]) -> Array:
    return np.arange(first, first + (math.prod(shape) if isinstance(shape, tuple) else shape)).reshape(shape)


def _spread(values: Array | float, shape: tuple[int, ...], kind: type) -> Array:
    """Broadcast and flattened. Assigning is several times faster than NumPy's own functions for this."""
    spread: Array = np.empty(shape, kind)
    spread[...] = values
    return spread.ravel()


def _pair(lower: Array | float, upper: Array | float, shape: tuple[int, ...]) -> Array:
    return np.array([_spread(lower, shape, float), _spread(upper, shape, float)])


def run_highs(highs: highspy.Highs) -> Status:
    """Solve on one thread, whatever else in this process has used HiGHS, and say why the solve ended.

    HiGHS keeps the pool of threads of its first solve, and refuses any later solve that asks for another number.
    """
    highs.setOptionValue("parallel", "off")
    highs.setOptionValue("threads", 1)
    if highs.run() == highspy.HighsStatus.kError and highs.getModelStatus() == _Ended.kNotset:
        highs.setOptionValue("threads", 0)  # whichever pool there is
        highs.run()
    else:
        highspy.Highs.resetGlobalScheduler(True)  # our pool of one must not refuse the user's next solve
    ended = highs.getModelStatus()
    if ended in _STOPPED_EARLY and highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible:
        return Status.SEARCH_LIMIT
    return _STATUSES.get(ended, Status.NUMERICAL_ERROR)
