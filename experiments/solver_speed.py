"""Time one robust step by the structured method and by the general solvers, at equal accuracy.

    python experiments/solver_speed.py [CASE ...]

Each general solver gets the loosest tolerance that brings every hour within 1e-6 of the optimum; the
structured method keeps its own, tighter one. The first hour sets a solver up, and is not timed. The others
are timed from the problem's data to a checked solution, as the median CPU time on one thread.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from solver_problems import paper_problem, random_problem
from threadpoolctl import threadpool_limits

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.formulation.problem import Problem
from wdn_rmpc.control.solvers.backends import BACKENDS
from wdn_rmpc.control.solvers.chain import Method
from wdn_rmpc.control.solvers.policy import Candidate, check
from wdn_rmpc.control.solvers.riccati.interior import RiccatiMethod
from wdn_rmpc.control.solvers.sparse import SparseMethod

ACCURACY = 1e-6
PATIENCE = 3  # OSQP is stopped once it has taken this many times as long as the faster interior-point solver
CASES: dict[str, tuple[Callable[..., Problem], range]] = {
    "paper": (paper_problem, range(25)),
    "c-town": (partial(random_problem, 0, n=7, m=5, N=24), range(0, 12, 6)),
    "paper-96": (partial(paper_problem, N=96), range(0, 16, 8)),
    "c-town-4h": (partial(random_problem, 0, n=7, m=5, N=24, R=4), range(0, 24, 4)),
    "c-town-nominal": (partial(random_problem, 0, n=7, m=5, N=24, R=0), range(25)),
}
TOLERANCES = {
    "piqp": ("eps_abs", "eps_duality_gap_abs"),
    "clarabel": ("tol_feas", "tol_gap_abs", "tol_gap_rel"),
    "osqp": ("eps_abs",),
}


class Timed(NamedTuple):
    seconds: float
    objective: float  # NaN if the method failed


def step(method: Method, problem: Problem) -> Timed:
    start = time.process_time()
    policy = method.solve(problem)
    solution = check(problem, policy, "") if isinstance(policy, Candidate) else None
    return Timed(time.process_time() - start, solution.objective if solution else np.nan)


def race(name: str, problems: list[Problem], **settings: Any) -> Array | None:
    """Steps as [hour, ours or theirs, seconds or objective], at the loosest tolerance that is good enough."""
    for tolerance in 10.0 ** np.arange(-6, -12, -1):
        rival = SparseMethod(BACKENDS[name](**dict.fromkeys(TOLERANCES[name], tolerance), **settings))
        turns = []
        for problem in problems:  # in turns, so that a change in the machine's load falls on both
            ours, theirs = step(RiccatiMethod(), problem), step(rival, problem)
            if not theirs.objective <= ours.objective * (1 + ACCURACY):
                break
            turns.append((ours, theirs))
        else:
            return np.array(turns[1:])
    return None


def compare(case: str) -> None:
    make, hours = CASES[case]
    problems, fastest = [make(hour=hour) for hour in hours], np.inf
    for name in TOLERANCES:
        settings = {"time_limit": PATIENCE * fastest} if name == "osqp" else {}
        if (turns := race(name, problems, **settings)) is None:
            print(f"{case:16}{name:10}  did not reach the accuracy", flush=True)
            continue
        ours, theirs = np.median(turns[:, :, 0], axis=0)
        apart = np.abs(turns[:, 0, 1] / turns[:, 1, 1] - 1).max()
        fastest = min(fastest, theirs)
        print(f"{case:16}{name:10}{theirs * 1e3:10.1f}{ours * 1e3:12.1f}{theirs / ours:8.1f}{apart:18.0e}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)} (default: all)")
    cases = parser.parse_args().cases or list(CASES)
    if unknown := set(cases) - set(CASES):
        parser.error(f"unknown case {min(unknown)!r}; choose from {', '.join(CASES)}")
    print(f"{'case':16}{'solver':10}{'its ms':>10}{'riccati ms':>12}{'ratio':>8}{'objectives apart':>18}")
    with threadpool_limits(1):
        for case in cases:
            compare(case)


if __name__ == "__main__":
    main()
