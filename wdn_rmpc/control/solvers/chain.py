"""Try one method after another until one's answer passes the check."""

from typing import Protocol

import numpy as np

from wdn_rmpc.control.problem import Problem, Solution
from wdn_rmpc.control.solvers.policy import Policy, check

CHAINS = {
    "auto": ("clarabel", "piqp"),
    "riccati": ("clarabel", "piqp"),
    "piqp": ("piqp", "clarabel"),
    "clarabel": ("clarabel", "piqp"),
    "osqp": ("osqp", "clarabel", "piqp"),
}
SOLVERS: tuple[str, ...] = tuple(CHAINS)


class Method(Protocol):
    def solve(self, problem: Problem) -> Policy | None:
        """The optimal policy, or None if the method did not converge."""


class Solver:
    """Solves a controller's problems hour after hour, keeping what can be reused between them."""

    def __init__(self, name: str = "auto") -> None:
        if name not in CHAINS:
            raise ValueError(f"unknown solver {name!r}; choose from {', '.join(SOLVERS)}")
        self.name = name
        self._methods: dict[str, Method] = {}

    def solve(self, problem: Problem) -> Solution | None:
        """The first answer in the chain that passes the check, or None if there is none."""
        if not _is_numeric(problem):
            return None
        for name in CHAINS[self.name]:
            if name not in self._methods:
                self._methods[name] = make_method(name)
            with np.errstate(all="ignore"):  # a diverging method is caught by the check
                policy = self._methods[name].solve(problem)
                solution = check(problem, policy, name) if policy else None
            if solution:
                return solution
            del self._methods[name]  # whatever went wrong must not reach the next hour
        return None


def make_method(name: str) -> Method:
    """One method on its own. Imports wait until here so that the command line starts quickly."""
    from wdn_rmpc.control.solvers.backends import BACKENDS
    from wdn_rmpc.control.solvers.sparse import SparseMethod

    return SparseMethod(BACKENDS[name]())


def needs_compiling() -> bool:
    """Whether the first structured solve would have to compile its kernels."""
    return False


def compile_kernels() -> None:
    """Compile the kernels into Numba's cache, where other processes find them."""


def _is_numeric(problem: Problem) -> bool:
    """Only limits and penalties may be infinite, and nothing may be NaN."""
    p = problem
    data = (p.A, p.B, p.K, p.L, p.x0, p.drift, p.E, p.H, p.q, p.G)
    return (
        all(np.isfinite(array).all() for array in data)
        and all((limit > -np.inf).all() for limit in (-p.lower, p.upper, p.side_upper))
        and all((penalty >= 0).all() for penalty in (p.lower_penalty, p.upper_penalty, p.side_penalty))
    )
