"""Seeded problems for the solvers' tests: those of the benchmarks, and awkward variations on them."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np

_benchmarks = runpy.run_path(str(Path(__file__).parents[1] / "experiments" / "solver_problems.py"))
paper_problem, random_problem = _benchmarks["paper_problem"], _benchmarks["random_problem"]


def awkward_problem(seed, **sizes):
    """A random problem with a random mix of everything that makes real ones hard."""
    rng = np.random.default_rng([seed, 1])
    drawn = {
        "n": rng.integers(1, 5),
        "m": rng.integers(1, 4),
        "r": rng.integers(0, 3),
        "l": rng.integers(1, 5),
        "N": 10,
        "R": rng.choice([0, 1, 3, 10, 10]),
        "noise": rng.choice([0.01, 0.1, 0.5]),
        "curvature": rng.choice([0, 0.1]),
        "hinges": rng.integers(0, 2),
        "peak": rng.choice([None, None, 1e3, np.inf]),
        "hour": rng.integers(2, 14),
    }
    problem = random_problem(seed, **(drawn | sizes))
    (n, m), N = problem.B.shape, len(problem.drift)
    x0, E, lower, upper = problem.x0.copy(), problem.E.copy(), problem.lower.copy(), problem.upper.copy()
    if rng.random() < 0.4:  # a start outside the band
        x0 += rng.normal(0, 2, n)
    if rng.random() < 0.3:  # a generator that does nothing
        E[:, :, 0] = 0
    if rng.random() < 0.4:  # pumps that are held, or nearly, in some hours
        held = rng.random((N, m)) < 0.2
        lower[:, n : n + m][held] = rng.choice([0, 0.5])
        upper[:, n : n + m][held] = lower[:, n : n + m][held] + rng.choice([0, 1e-3])
    if rng.random() < 0.2:  # a band tightened until its limits cross
        lower[N // 2 :, 0] = upper[N // 2 :, 0] + 0.2
    if rng.random() < 0.3:  # a tank with no limits in some hours
        lower[1::3, n - 1], upper[1::3, n - 1] = -np.inf, np.inf
    return replace(problem, x0=x0, E=E, lower=lower, upper=upper)


def solved(solver, problem):
    """The solution, or None."""
    return solver.solve(problem)[1]
