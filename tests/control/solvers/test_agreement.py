"""Every formulation and every method finds the same optimum."""

from dataclasses import replace

import numpy as np
import pytest
from problems import awkward_problem, paper_problem, random_problem, solved

from wdn_rmpc.control.solvers import Solver
from wdn_rmpc.control.solvers.backends import Clarabel
from wdn_rmpc.control.solvers.dense import DenseMethod
from wdn_rmpc.control.solvers.policy import check


def solved_by(name, problem):
    solution = solved(Solver(name), problem)
    assert solution.solver == name
    return solution


def same(objective):
    """Within 1e-6 relative, unless the optimum is zero and has no digits to share."""
    return pytest.approx(objective, rel=1e-6, abs=1e-8)


def dense_objective(problem):
    return check(problem, DenseMethod(Clarabel()).solve(problem), "dense").objective


@pytest.mark.parametrize("seed", range(24))
def test_sparse_form_has_the_dense_optimum(seed):
    n = 1 + seed % 3
    problem = awkward_problem(seed, n=n, l=1 + seed // 3 % n, N=5, R=(5, 2, 5, 0)[seed % 4])
    assert solved_by("clarabel", problem).objective == same(dense_objective(problem))


def test_sparse_form_has_the_dense_optimum_on_the_papers_model():
    problem = paper_problem(N=8, hour=4)
    assert solved_by("clarabel", problem).objective == same(dense_objective(problem))


@pytest.mark.parametrize("seed", range(4))
def test_answering_more_generators_than_states_is_never_dearer_than_the_dense_form(seed):
    problem = random_problem(seed, n=2, l=4, N=5, noise=0.3)
    assert solved_by("clarabel", problem).objective <= dense_objective(problem) * (1 + 1e-6)


@pytest.mark.parametrize("seed", range(100))
def test_riccati_matches_the_general_solver_on_awkward_systems(seed):
    problem = awkward_problem(seed)
    assert solved_by("riccati", problem).objective == same(solved_by("clarabel", problem).objective)


BASE = random_problem(0, r=1, N=10, hour=6)
STATES, INPUTS = np.arange(6) < 3, np.isin(np.arange(6), [3, 4])
CASES = {
    "the paper's": paper_problem(),
    "the paper's, from far below the band": paper_problem(hour=6, x0=(51.5, 51.0)),
    "ten tanks, robust for three hours": random_problem(1, n=10, m=6, r=2, l=12, N=8, R=3, hinges=1),
    "ten tanks, nominal": random_problem(2, n=10, m=6, r=2, N=24, R=0, curvature=0, hinges=2, peak=1e3),
    "disturbances wider than the band": random_problem(3, noise=3.0),
    "one hour": random_problem(4, N=1),
    "no generators": random_problem(5, l=0),
    "only zero generators": replace(BASE, E=0 * BASE.E),
    "repeated generators": replace(BASE, E=np.tile(BASE.E, 2)),
    "generators that change by the hour": replace(BASE, E=BASE.E * np.arange(10)[:, None, None]),
    "no cost": replace(BASE, H=0 * BASE.H, q=0 * BASE.q),
    "negative prices": replace(BASE, H=0 * BASE.H, q=-BASE.q),
    "twin stations": replace(BASE, B=BASE.B[:, [0, 0]], H=0 * BASE.H, q=np.repeat(BASE.q[::2], 2)),
    "a station that moves nothing": replace(BASE, B=BASE.B * [1, 0]),
    "every station held off": replace(BASE, upper=np.where(INPUTS, 0, BASE.upper)),
    "a band of no width": replace(BASE, upper=np.where(STATES, BASE.lower, BASE.upper)),
    "no upper limits": replace(BASE, upper=BASE.upper + np.inf),
    "free levels": replace(BASE, lower_penalty=np.where(STATES, 0, BASE.lower_penalty)),
    "hard levels": replace(BASE, lower_penalty=BASE.lower_penalty + np.inf),
}


@pytest.mark.parametrize("problem", CASES.values(), ids=CASES)
def test_riccati_matches_the_general_solver_on_edge_cases(problem):
    assert solved_by("riccati", problem).objective == same(solved_by("clarabel", problem).objective)


@pytest.mark.parametrize("name", ["piqp", "osqp"])
@pytest.mark.parametrize("problem", [paper_problem(N=10, hour=3), random_problem(1, r=1, N=6, hinges=1)])
def test_the_other_solvers_give_the_same_plan(name, problem):
    solution, reference = solved_by(name, problem), solved_by("clarabel", problem)
    assert solution.objective == same(reference.objective)
    np.testing.assert_allclose(solution.v, reference.v, atol=1e-4)


@pytest.mark.parametrize("name", ["riccati", "clarabel", "piqp", "osqp"])
def test_a_solver_in_use_answers_like_a_fresh_one(name):
    hours = [random_problem(1, N=6, hinges=1, hour=hour) for hour in (6, 9, 15)]
    changed = [replace(hours[0], H=0 * hours[0].H), random_problem(2, N=4), random_problem(2, N=5, R=2)]
    solver = Solver(name)
    for problem in hours + changed:
        solution = solved(solver, problem)
        assert solution.solver == name
        assert solution.objective == same(solved_by("riccati", problem).objective)
