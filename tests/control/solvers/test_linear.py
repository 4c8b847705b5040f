"""HiGHS says why it ended, and shares a process with its other users."""

import highspy
import numpy as np
import pytest

from wdn_rmpc.control.formulation.problem import Status
from wdn_rmpc.control.solvers.linear import LinearProgram


def choose_one(at_least=0.5, weight=1.0):
    program = LinearProgram()
    on = program.variables(2, upper=1.0)
    program.add_cost(np.array([2.0, 1.0]), on)
    program.require((weight, on[:1]), (1.0, on[1:]), lower=at_least)
    return program.solve(on, np.full(2, np.nan))


def users_solve(threads):
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("threads", threads)
    highs.addVar(0, 1)
    return highs.run()


def test_a_users_threads_and_ours_do_not_refuse_each_other():
    try:
        alone = choose_one()
        assert users_solve(threads=3) == highspy.HighsStatus.kOk
        after = choose_one()
        assert users_solve(threads=3) == highspy.HighsStatus.kOk
    finally:
        highspy.Highs.resetGlobalScheduler(True)
    assert (alone.status, after.status) == (Status.SOLVED, Status.SOLVED)
    assert list(alone.values) == list(after.values) == [0, 1]


@pytest.mark.parametrize(
    ("change", "status"),
    [
        ({"at_least": 3}, Status.INFEASIBLE),
        ({"weight": np.nan}, Status.BAD_DATA),
        ({"weight": 1e30}, Status.SOLVER_ERROR),
    ],
)
def test_a_solve_without_an_answer_says_why(change, status):
    assert choose_one(**change).status == status
