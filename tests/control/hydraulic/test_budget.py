"""The work of a network that is slow to solve stays bounded."""

from types import SimpleNamespace

import pytest

from wdn_rmpc.control.hydraulic.budget import RUINOUS_S, Budget


@pytest.mark.parametrize(
    ("debt_s", "hours"), [(-5, 12), (0.9 * RUINOUS_S, 12), (1.5 * RUINOUS_S, 6), (3.5 * RUINOUS_S, 3)]
)
def test_the_deeper_the_debt_the_fewer_hours_are_tuned(debt_s, hours):
    budget = Budget(None, SimpleNamespace(credit_s=-debt_s, age_h=1), run_hours=168)
    assert sum(budget.allows_tuning(hour) for hour in range(1, 13)) == hours
