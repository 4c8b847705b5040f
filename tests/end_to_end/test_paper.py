"""The paper's extreme scenario has no randomness, so one block stands for its 100 days."""

import pandas as pd
import pytest
from conftest import CASES

import wdn_rmpc

PUBLISHED = pd.read_csv(CASES.parents[2] / "experiments/paper/tables.csv", comment="#", index_col=[0, 1, 2])
EXTREME = [{"name": "extreme", "generators": [[-1.0, -1.0], [1.0, 1.0]]}]


def extreme_block(table, controllers, folder):
    study = wdn_rmpc.load_study(table, days=10, scenarios=EXTREME, controllers=controllers)
    return wdn_rmpc.run(study, folder, jobs=1).summary.set_index("controller")


@pytest.mark.parametrize(
    ("table", "name"), [("paper-table1", "dfmpc"), ("paper-table1", "nompc"), ("paper-table2", "ctmpc1.5")]
)
def test_an_extreme_row_is_as_published(table, name, tmp_path):
    ours, theirs = extreme_block(table, [name], tmp_path).loc[name], PUBLISHED.loc[table, "extreme", name]
    assert ours.cost_per_day == pytest.approx(theirs.cost_per_day, rel=0.01)
    assert 10 * ours.violation_hours == pytest.approx(theirs.violation_hours, rel=0.05)
    assert ours.solver_failures == 0


def test_robust_is_safe_there_at_the_price_of_dfmpc(tmp_path):
    ours = extreme_block("paper-table1", ["robust"], tmp_path).loc["robust"]
    assert ours.violation_hours == 0
    assert ours.cost_per_day < 1.03 * PUBLISHED.cost_per_day["paper-table1", "extreme", "dfmpc"]
