"""Pumps of one station start a gap apart. Their tank is low, and the night is cheap, so both are wanted at once."""

import numpy as np
import pytest
from conftest import QUICK
from twin import write_twin

import wdn_rmpc

pytestmark = [
    pytest.mark.usefixtures("few_searches"),
    pytest.mark.parametrize(
        ("pumps", "gap_s"), [({}, 60), ({"start_gap_seconds": 300}, 300), ({"ideal": True}, 0)], ids=str
    ),
]


@pytest.fixture
def study(tmp_path, pumps):
    """The file's rules keep to one pump, so that they are not handed the job."""
    network = write_twin(tmp_path, pump_lps=22)
    network.write_text(network.read_text().replace("T1 ABOVE 5", "T1 ABOVE 2.4"))
    return wdn_rmpc.load_study(
        network,
        days=1,
        horizon_hours=6,
        controllers=["robust-fixed"],
        pumps=pumps,
        tanks={"T1": {"targets": [{"time": "03:00", "min_level_m": 5.0}]}},
        **QUICK,
    )


def test_the_plan_lists_the_starts_a_gap_apart(study, gap_s):
    made = wdn_rmpc.plan(study, {"T1": 2.5}, "2025-01-06 00:00", running=[])
    starts_s = 3600 * made.pumps.groupby("pump").on_h.min()
    assert sorted(starts_s) == pytest.approx([0, gap_s], abs=1)


def test_the_run_starts_them_a_gap_apart(study, gap_s, tmp_path, epanet):
    assert not wdn_rmpc.run(study, tmp_path / "out", jobs=1).timeseries.handed_back[0]
    steps = epanet(tmp_path / "out" / "replay" / "robust-fixed.inp", 24).steps
    first_s, second_s = (steps.switches_s(pump)[0] for pump in ("PU1", "PU2"))
    assert np.abs(first_s[:, None] - second_s).min() == gap_s
