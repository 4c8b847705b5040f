"""General sparse QP solvers behind one interface. Each is set up once and then only given new numbers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import clarabel
import numpy as np
import osqp
import piqp
from scipy import sparse

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.formulation.problem import Status


class QuadraticProgram(NamedTuple):
    """Minimise x'Px / 2 + c'x subject to A x = b and G x <= h. P is given by its upper triangle."""

    P: sparse.csc_matrix
    c: Array
    A: sparse.csc_matrix
    b: Array
    G: sparse.csc_matrix
    h: Array


class QpResult(NamedTuple):
    """`x` is the minimiser only if the status is `usable`."""

    status: Status
    x: Array
    iterations: int


class Backend(ABC):
    """Keyword arguments replace the library settings in `defaults`."""

    defaults: tuple[tuple[str, Any], ...] = ()
    statuses: Mapping[str, Status]  # by the library's own name; any other is a numerical error

    def __init__(self, **settings: Any) -> None:
        self.settings = dict(self.defaults, verbose=False) | settings
        self._last: QuadraticProgram | None = None

    def solve(self, program: QuadraticProgram) -> QpResult:
        if self._last is not None and _same_pattern(self._last, program):
            self._update(program)
        else:
            self._set_up(program)
        self._last = program
        ending, x, iterations = self._run()
        return QpResult(self.statuses.get(ending, Status.NUMERICAL_ERROR), np.array(x), iterations)

    @abstractmethod
    def _set_up(self, program: QuadraticProgram) -> None: ...

    @abstractmethod
    def _update(self, program: QuadraticProgram) -> None: ...

    @abstractmethod
    def _run(self) -> tuple[str, Array, int]: ...


class Piqp(Backend):
    defaults = (("max_iter", 150),)
    statuses = MappingProxyType(
        {
            "PIQP_SOLVED": Status.SOLVED,
            "PIQP_MAX_ITER_REACHED": Status.ITERATION_LIMIT,
            "PIQP_PRIMAL_INFEASIBLE": Status.INFEASIBLE,
            "PIQP_DUAL_INFEASIBLE": Status.UNBOUNDED,
            "PIQP_INVALID_SETTINGS": Status.SOLVER_ERROR,
        }
    )

    def _set_up(self, program: QuadraticProgram) -> None:
        self._solver = piqp.SparseSolver()
        for name, value in self.settings.items():
            setattr(self._solver.settings, name, value)
        P, c, A, b, G, h = program
        self._solver.setup(P, c, A, b, G, np.full(len(h), -np.inf), h)

    def _update(self, program: QuadraticProgram) -> None:
        P, c, A, b, G, h = program
        self._solver.update(P=P, c=c, A=A, b=b, G=G, h_u=h)

    def _run(self) -> tuple[str, Array, int]:
        return self._solver.solve().name, self._solver.result.x, self._solver.result.info.iter


class Clarabel(Backend):
    # Active penalties can be 1e5 times the energy cost, so the usual gap of 1e-8 would blur the plan.
    # The reduced tolerances are what "almost solved" means when the tight ones are out of reach.
    defaults = (
        ("tol_gap_abs", 1e-10),
        ("tol_gap_rel", 1e-10),
        ("tol_feas", 1e-10),
        ("reduced_tol_gap_abs", 1e-6),
        ("reduced_tol_gap_rel", 1e-6),
        ("reduced_tol_feas", 1e-7),
        ("static_regularization_constant", 1e-7),  # its own 1e-8 breaks down on some degenerate problems
        ("presolve_enable", False),  # it would forbid updates
        ("direct_solve_method", "qdldl"),
    )
    statuses = MappingProxyType(
        {
            "Solved": Status.SOLVED,
            "AlmostSolved": Status.SOLVED,
            "MaxIterations": Status.ITERATION_LIMIT,
            "MaxTime": Status.TIME_LIMIT,
            "PrimalInfeasible": Status.INFEASIBLE,
            "AlmostPrimalInfeasible": Status.INFEASIBLE,
            "DualInfeasible": Status.UNBOUNDED,
            "AlmostDualInfeasible": Status.UNBOUNDED,
        }
    )

    def _set_up(self, program: QuadraticProgram) -> None:
        settings = clarabel.DefaultSettings()
        for name, value in self.settings.items():
            setattr(settings, name, value)
        cones = [clarabel.ZeroConeT(len(program.b)), clarabel.NonnegativeConeT(len(program.h))]
        self._solver = clarabel.DefaultSolver(program.P, program.c, *_stacked(program), cones, settings)

    def _update(self, program: QuadraticProgram) -> None:
        matrix, bound = _stacked(program)
        self._solver.update(P=program.P, q=program.c, A=matrix, b=bound)

    def _run(self) -> tuple[str, Array, int]:
        result = self._solver.solve()
        return str(result.status), result.x, result.iterations


class Osqp(Backend):
    # At its own tolerance of 1e-3, OSQP reports success with a first move that is several percent off.
    # Its scaling, its choice of rho and its relative tolerance all follow the largest cost, which is a
    # penalty that is seldom paid, so they are off.
    defaults = (
        ("eps_abs", 1e-10),
        ("eps_rel", 0.0),
        ("check_dualgap", False),
        ("scaling", 0),
        ("rho", 10.0),
        ("adaptive_rho", False),
        ("max_iter", 50_000),
    )
    statuses = MappingProxyType(
        {
            "solved": Status.SOLVED,
            "solved inaccurate": Status.ITERATION_LIMIT,
            "maximum iterations reached": Status.ITERATION_LIMIT,
            "run time limit reached": Status.TIME_LIMIT,
            "primal infeasible": Status.INFEASIBLE,
            "primal infeasible inaccurate": Status.INFEASIBLE,
            "dual infeasible": Status.UNBOUNDED,
            "dual infeasible inaccurate": Status.UNBOUNDED,
        }
    )

    def _set_up(self, program: QuadraticProgram) -> None:
        self._solver = osqp.OSQP()
        matrix, upper = _stacked(program)
        self._solver.setup(program.P, program.c, matrix, _floor(program), upper, **self.settings)
        self._start(program)

    def _update(self, program: QuadraticProgram) -> None:
        matrix, upper = _stacked(program)
        self._solver.update(q=program.c, l=_floor(program), u=upper)
        self._solver.update(Px=program.P.data, Ax=matrix.data)
        self._start(program)

    def _start(self, program: QuadraticProgram) -> None:
        """Start each variable's own bound at the multiplier that cancels its cost.

        An unpaid penalty ends there, and OSQP would take most of its iterations to climb that far.
        """
        lone = program.G.getnnz(axis=1) == 1
        multipliers = np.maximum(-(program.G @ program.c), 0) * lone
        self._solver.warm_start(np.zeros(len(program.c)), np.append(np.zeros(len(program.b)), multipliers))

    def _run(self) -> tuple[str, Array, int]:
        result = self._solver.solve(raise_error=False)
        return result.info.status, result.x, result.info.iter


BACKENDS: dict[str, type[Backend]] = {"piqp": Piqp, "clarabel": Clarabel, "osqp": Osqp}


def _stacked(program: QuadraticProgram) -> tuple[sparse.csc_matrix, Array]:
    return sparse.vstack([program.A, program.G], format="csc"), np.concatenate([program.b, program.h])


def _floor(program: QuadraticProgram) -> Array:
    return np.concatenate([program.b, np.full(len(program.h), -np.inf)])


def _same_pattern(old: QuadraticProgram, new: QuadraticProgram) -> bool:
    return all(
        a.shape == b.shape and np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices)
        for a, b in ((old.P, new.P), (old.A, new.A), (old.G, new.G))
    )
