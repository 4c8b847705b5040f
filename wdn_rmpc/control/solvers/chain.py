"""Try one method after another until one's answer passes the check."""

from typing import Protocol

import numpy as np

from wdn_rmpc.control.formulation.problem import Problem, Solution, Status
from wdn_rmpc.control.solvers.policy import Candidate, check

CHAINS = {
    "auto": ("riccati", "clarabel", "piqp"),
    "riccati": ("riccati", "clarabel", "piqp"),
    "piqp": ("piqp", "clarabel"),
    "clarabel": ("clarabel", "piqp"),
    "osqp": ("osqp", "clarabel", "piqp"),
}
SOLVERS: tuple[str, ...] = tuple(CHAINS)


class Method(Protocol):
    def solve(self, problem: Problem) -> Candidate | Status:
        """The optimal policy, or why the method ended without one."""


class Solver:
    """Solves a controller's problems hour after hour, keeping what can be reused between them."""

    def __init__(self, name: str = "auto") -> None:
        if name not in CHAINS:
            raise ValueError(f"unknown solver {name!r}; choose from {', '.join(SOLVERS)}")
        self.name = name
        self._methods: dict[str, Method] = {}

    def solve(self, problem: Problem) -> tuple[Status, Solution | None]:
        """The first answer in the chain that passes the check, or else the most telling reason why none did."""
        _require_shapes(problem)
        if not _is_numeric(problem):
            return Status.BAD_DATA, None
        endings = []
        for name in CHAINS[self.name]:
            if name not in self._methods:
                self._methods[name] = make_method(name)
            with np.errstate(all="ignore"):  # a diverging method is caught by the check
                policy = self._methods[name].solve(problem)
                solution = check(problem, policy, name) if isinstance(policy, Candidate) else None
            if solution:
                return Status.SOLVED, solution
            endings.append(policy if isinstance(policy, Status) else Status.NUMERICAL_ERROR)
            del self._methods[name]  # whatever went wrong must not reach the next hour
        proofs = [status for status in endings if status in (Status.INFEASIBLE, Status.UNBOUNDED)]
        return (proofs or endings)[0], None


def make_method(name: str) -> Method:
    """One method on its own. Imports wait until here so that the command line starts quickly."""
    if name == "riccati":
        from wdn_rmpc.control.solvers.riccati.interior import RiccatiMethod

        return RiccatiMethod()

    from wdn_rmpc.control.solvers.backends import BACKENDS
    from wdn_rmpc.control.solvers.sparse import SparseMethod

    return SparseMethod(BACKENDS[name]())


def needs_compiling() -> bool:
    """Whether the first structured solve would have to compile its kernels."""
    from wdn_rmpc.jit import would_compile

    return would_compile(compile_kernels)


def compile_kernels() -> None:
    """Compile the kernels into Numba's cache, where other processes find them."""
    one, none, limit = np.ones((1, 1)), np.zeros((0, 1)), np.ones((3, 2))
    smallest = Problem(
        A=one,
        B=one,
        row_state=none,
        row_input=none,
        x0=np.zeros(1),
        drift=np.zeros((3, 1)),
        E=np.full((3, 1, 1), 0.1),
        lower=-limit,
        upper=limit,
        lower_penalty=limit,
        upper_penalty=limit,
        H=np.eye(3),
        q=np.ones(3),
        G=np.ones((1, 3)),
        side_upper=np.ones(1),
        side_penalty=np.ones(1),
    )
    make_method("riccati").solve(smallest)


def _require_shapes(problem: Problem) -> None:
    """The kernels check no index, so the arrays have to agree before they get there."""
    (n, m), N, r, p = problem.B.shape, len(problem.drift), len(problem.row_state), len(problem.G)
    size, hourly = max(len(problem.q), N * m), (N, n + m + r)
    shapes = {
        "A": (n, n),
        "row_state": (r, n),
        "row_input": (r, m),
        "x0": (n,),
        "drift": (N, n),
        "E": (min(len(problem.E), N), n, problem.E.shape[-1]),
        "lower": hourly,
        "upper": hourly,
        "lower_penalty": hourly,
        "upper_penalty": hourly,
        "H": (size, size),
        "q": (size,),
        "G": (p, size),
        "side_upper": (p,),
        "side_penalty": (p,),
    }
    for name, shape in shapes.items():
        if (found := getattr(problem, name).shape) != shape:
            raise ValueError(f"the problem's {name} has shape {found}, not {shape}")


def _is_numeric(problem: Problem) -> bool:
    """Only limits and penalties may be infinite, and nothing may be NaN."""
    p = problem
    data = (p.A, p.B, p.row_state, p.row_input, p.x0, p.drift, p.E, p.H, p.q, p.G)
    return bool(
        np.isfinite(np.concatenate(data, axis=None)).all()
        and (np.concatenate([-p.lower, p.upper, p.side_upper], axis=None) > -np.inf).all()
        and (np.concatenate([p.lower_penalty, p.upper_penalty, p.side_penalty], axis=None) >= 0).all()
    )
