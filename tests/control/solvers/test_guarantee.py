"""The optimised policy keeps every limit at every vertex of the disturbance set.

The rows are affine in the disturbances, so the vertices are the worst cases. They are simulated here, one
hour after another, with no code from the solvers.
"""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from problems import random_problem, solved

from wdn_rmpc.control.solvers import Solver

TOLERANCE = 1e-7
SIZES = [
    {"n": 2, "m": 2, "l": 2, "N": 5, "R": 5},
    {"n": 3, "m": 2, "l": 3, "N": 8, "R": 3},
    {"n": 2, "m": 2, "l": 4, "N": 6, "R": 3, "r": 2},
    {"n": 3, "m": 3, "l": 1, "N": 10, "R": 10, "r": 1, "hinges": 1},
]


def rows_at_vertices(problem, v, U):
    """(vertex, hour, row)"""
    R, _, l = problem.E.shape
    g = np.array(list(product([-1.0, 1.0], repeat=R * l))).reshape(-1, R, l)
    x, rows = np.tile(problem.x0, (len(g), 1)), []
    for k in range(len(v)):
        u = np.tile(v[k], (len(g), 1)) + sum(g[:, j] @ U[k, :, j].T for j in range(min(k, R)))
        following = x @ problem.A.T + u @ problem.B.T + problem.drift[k]
        if k < R:
            following += g[:, k] @ problem.E[k].T
        rows.append(np.hstack([following, u, x @ problem.row_state.T + u @ problem.row_input.T]))
        x = following
    return np.stack(rows, axis=1)


def excess(problem, rows):
    return np.maximum(problem.lower - rows, rows - problem.upper).max()


def pressed_problem(seed, sizes):
    """Starts near the bottom of the band, where the cheapest plan stays."""
    problem = random_problem(seed, noise=0.02, hour=6, **sizes)
    lower = problem.lower.copy()
    lower[:, : sizes["n"]] = problem.x0 - 0.4
    return replace(problem, lower=lower)


@pytest.mark.parametrize("name", ["riccati", "clarabel"])
@pytest.mark.parametrize("sizes", SIZES, ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_every_limit_holds_at_every_vertex(seed, sizes, name):
    problem = pressed_problem(seed, sizes)
    solution = solved(Solver(name), problem)
    rows = rows_at_vertices(problem, solution.v, solution.U)
    assert solution.solver == name
    assert excess(problem, rows) < TOLERANCE

    # The reported envelope is exact, and the nominal plan would not have been safe.
    np.testing.assert_allclose(rows.max(axis=0), solution.rows + solution.spread, rtol=0, atol=1e-10)
    np.testing.assert_allclose(rows.min(axis=0), solution.rows - solution.spread, rtol=0, atol=1e-10)
    nominal = solved(Solver(name), replace(problem, E=problem.E[:0]))
    assert excess(problem, rows_at_vertices(problem, nominal.v, 0 * solution.U)) > 0.01


def test_feedback_keeps_a_band_that_no_fixed_plan_can():
    problem = random_problem(0, n=1, m=1, N=10, noise=0.05, hour=9)
    lower, upper, reach = problem.lower.copy(), problem.upper.copy(), 2 * abs(problem.E[0, 0, 0])
    lower[:, 0], upper[:, 0] = problem.x0 - reach, problem.x0 + reach
    problem = replace(problem, lower=lower, upper=upper)
    solution = solved(Solver(), problem)
    assert excess(problem, rows_at_vertices(problem, solution.v, solution.U)) < TOLERANCE
    assert np.ptp(rows_at_vertices(problem, solution.v, 0 * solution.U)[:, -1, 0]) > 2 * reach


@pytest.mark.parametrize("seed", range(4))
def test_when_the_band_cannot_be_kept_flows_still_are_and_the_worst_cases_are_paid_for(seed):
    problem = random_problem(seed, n=2, N=5, noise=1.5)
    solution = solved(Solver(), problem)
    rows = rows_at_vertices(problem, solution.v, solution.U)
    below, above = np.maximum(problem.lower - rows.min(0), 0), np.maximum(rows.max(0) - problem.upper, 0)
    assert (below + above)[:, 2:].max() < TOLERANCE
    paid = (problem.lower_penalty[:, :2] * (below + above)[:, :2]).sum()
    cost = solution.z @ problem.H @ solution.z / 2 + problem.q @ solution.z
    assert paid > 1
    assert solution.objective == pytest.approx(cost + paid, rel=1e-9)
