"""The solvers' front: checks, hand-over, repeatability and compiling."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from problems import paper_problem, random_problem, solved
from scipy import sparse

from wdn_rmpc.control.formulation.problem import Status
from wdn_rmpc.control.solvers import SOLVERS, Solver, compile_kernels, needs_compiling
from wdn_rmpc.control.solvers.backends import BACKENDS, Clarabel, Osqp, QuadraticProgram
from wdn_rmpc.control.solvers.policy import Candidate
from wdn_rmpc.control.solvers.riccati import interior
from wdn_rmpc.jit import would_compile

PROBLEM = paper_problem(N=4, hour=6)


def python(code, **environment):
    command = [sys.executable, "-c", f"import sys; from wdn_rmpc.control.solvers import *; {code}"]
    return subprocess.check_output(command, env=os.environ | environment, text=True).strip()


@pytest.mark.parametrize("R", [0, 4])
def test_the_default_is_the_structured_method(R):
    assert solved(Solver(), random_problem(0, N=4, R=R)).solver == "riccati"


def test_each_method_hands_over_when_it_does_not_converge(monkeypatch):
    solver = Solver()
    optimum = pytest.approx(solved(solver, PROBLEM).objective, rel=1e-6)

    monkeypatch.setattr(interior, "MAX_ITERATIONS", 2)
    solution = solved(solver, PROBLEM)
    assert (solution.solver, solution.objective) == ("clarabel", optimum)

    monkeypatch.setattr(Clarabel, "defaults", (("max_iter", 2),))
    solution = solved(Solver(), PROBLEM)
    assert (solution.solver, solution.objective) == ("piqp", optimum)

    monkeypatch.undo()
    assert solved(solver, PROBLEM).solver == "riccati"


def test_osqp_hands_over_when_it_does_not_converge(monkeypatch):
    monkeypatch.setattr(Osqp, "defaults", (("max_iter", 2),))
    assert solved(Solver("osqp"), PROBLEM).solver == "clarabel"


@pytest.mark.parametrize(("flow", "gain"), [(1.01, 0.0), (0.5, 1.0), (np.nan, 0.0)])
def test_an_answer_that_breaks_a_hard_limit_is_not_believed(monkeypatch, flow, gain):
    wrong = Candidate(np.full(8, flow), np.full((4, 2, 4, 2), gain), 1)
    monkeypatch.setattr(interior.RiccatiMethod, "solve", lambda self, problem: wrong)
    assert solved(Solver(), PROBLEM).solver == "clarabel"


@pytest.mark.parametrize("name", SOLVERS)
def test_impossible_hard_limits_give_no_solution_and_do_no_lasting_harm(name):
    hard = replace(PROBLEM, lower_penalty=PROBLEM.lower_penalty + np.inf)
    solver = Solver(name)
    assert solver.solve(replace(hard, x0=hard.x0 - 10)) == (Status.INFEASIBLE, None)
    assert solved(solver, hard) is not None


def test_an_unbounded_cost_gives_no_solution():
    assert Solver().solve(replace(PROBLEM, H=0 * PROBLEM.H, lower=PROBLEM.lower - np.inf)) == (Status.UNBOUNDED, None)


@pytest.mark.parametrize("backend", BACKENDS.values())
def test_each_backend_says_why_it_ended(backend):
    def ending(cost, rows, bounds, **settings):
        none = sparse.csc_matrix((0, 1))
        program = QuadraticProgram(
            sparse.csc_matrix((1, 1)), np.array([cost]), none, np.zeros(0), sparse.csc_matrix(rows), np.array(bounds)
        )
        return backend(**settings).solve(program).status

    assert ending(1.0, [[1.0], [-1.0]], [2.0, -1.0]) == Status.SOLVED
    assert ending(1.0, [[1.0], [-1.0]], [2.0, -1.0], max_iter=1) == Status.ITERATION_LIMIT
    assert ending(1.0, [[1.0], [-1.0]], [1.0, -2.0]) == Status.INFEASIBLE
    assert ending(1.0, [[1.0]], [1.0]) == Status.UNBOUNDED


def test_a_problem_without_limits_is_solved():
    free = replace(PROBLEM, H=np.eye(8), lower=PROBLEM.lower - np.inf, upper=PROBLEM.upper + np.inf)
    np.testing.assert_allclose(solved(Solver(), free).z, -free.q, atol=1e-6)


@pytest.mark.parametrize("field", ["x0", "E", "q", "upper", "lower_penalty"])
def test_nan_gives_no_solution(field):
    assert solved(Solver(), replace(PROBLEM, **{field: getattr(PROBLEM, field) * np.nan})) is None


@pytest.mark.parametrize("field", ["x0", "upper", "H", "q"])
def test_arrays_that_do_not_fit_are_refused_by_name(field):
    with pytest.raises(ValueError, match=f"problem's {field} has shape"):
        solved(Solver(), replace(PROBLEM, **{field: getattr(PROBLEM, field)[:-1]}))


def test_integer_and_strided_arrays_need_no_new_compilation():
    compile_kernels()
    odd = replace(PROBLEM, x0=np.array([53, 53]), drift=np.asfortranarray(PROBLEM.drift), E=PROBLEM.E[::2])
    assert not would_compile(lambda: solved(Solver(), odd))
    assert not would_compile(lambda: solved(Solver(), random_problem(0, n=1, m=1, N=1, R=0)))


def test_an_unknown_solver_is_refused_with_the_choices():
    with pytest.raises(ValueError, match="clarabel"):
        Solver("ipopt")


def test_an_answer_does_not_depend_on_earlier_problems():
    solver = Solver()
    first = solved(solver, paper_problem())
    kept = first.z.copy(), first.U.copy()
    solved(solver, paper_problem(hour=7, x0=(51.0, 54.0)))
    for solution in first, solved(solver, paper_problem()):
        assert np.array_equal(solution.z, kept[0]) and np.array_equal(solution.U, kept[1])


def test_importing_loads_no_heavy_library():
    assert python("print({'numba', 'scipy', 'osqp', 'piqp', 'clarabel'} & set(sys.modules))") == "set()"


def test_compiling_happens_once_for_all_processes():
    compile_kernels()
    assert not needs_compiling()
    assert python("print(needs_compiling())") == "False"


def test_an_empty_cache_needs_compiling_and_asking_compiles_nothing(tmp_path):
    assert python("print(needs_compiling())", NUMBA_CACHE_DIR=str(tmp_path)) == "True"
    assert not list(tmp_path.rglob("*.nbc"))
