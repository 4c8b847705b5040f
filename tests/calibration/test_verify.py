"""The plant is plain EPANET, once with a change of operation and once without, so the true saving is known."""

import json
from pathlib import Path
from unittest import mock

import drifted
import numpy as np
import pytest

import wdn_rmpc
from wdn_rmpc.report.verification import _days

EXAMPLES = Path(__file__).parents[2] / "examples"
TOWN = (EXAMPLES / "town.inp").read_text()
PLANT = TOWN.replace("40  52", "40  47").replace("ency 75", "ency 66").replace("BELOW 2", "BELOW 2.5")
BY_NIGHT = """[RULES]
RULE 1
IF SYSTEM TIME > 144
AND SYSTEM CLOCKTIME < 6 AM
AND TANK T1 LEVEL BELOW 4.7
THEN PUMP PU1 STATUS IS OPEN
RULE 2
IF SYSTEM TIME > 144
AND SYSTEM CLOCKTIME >= 4 PM
AND SYSTEM CLOCKTIME < 8 PM
AND TANK T1 LEVEL ABOVE 2.7
THEN PUMP PU1 STATUS IS CLOSED
[END]"""
SINCE = "2024-09-08"


def true_cost(minutes):
    """From rows of a minute without noise, at the example's tariff, corrected for the stored water."""
    rows = minutes[SINCE:][:-1]
    prices = np.select(
        [rows.index.hour < 6, rows.index.hour < 16, rows.index.hour < 20, rows.index.hour < 22],
        [0.12, 0.18, 0.3, 0.18],
        0.12,
    )
    stored_m3, pumped_m3 = 153.9 * np.diff(rows["T1 level (m)"].iloc[[0, -1]])[0], 0.06 * rows["PU1 flow (L/s)"].sum()
    return prices @ rows["PU1 power (kW)"] / 60 * (1 - stored_m3 / pumped_m3)


@pytest.fixture(scope="module")
def study():
    return wdn_rmpc.load_study(EXAMPLES / "town.inp", prices={"file": EXAMPLES / "tariff.csv"})


def test_a_real_saving_is_measured_from_the_old_file(study, tmp_path):
    changed, unchanged = (
        drifted.history(text, 12, step_s=60, noise=0) for text in (PLANT.replace("[END]", BY_NIGHT), PLANT)
    )
    true = 1 - true_cost(changed) / true_cost(unchanged)
    changed[::15].drop(changed.index[13500:13800:15]).to_csv(tmp_path / "history.csv")
    found = wdn_rmpc.verify(study, tmp_path / "history.csv", SINCE, tmp_path / "out")
    assert true > 0.04 and found.saving == pytest.approx(true, abs=0.02)
    assert found.saving_low < true < found.saving_high and found.cost == pytest.approx(true_cost(changed), rel=0.06)
    assert json.loads((tmp_path / "out" / "verification.json").read_text())["saving"] == found.saving
    assert found.verdict in (tmp_path / "out" / "report.html").read_text("utf-8")
    for width in (360, 960):
        assert all(label.get_text().endswith(" Sep") for label in _days(found, width).axes[0].get_xticklabels()[1:-1])


def test_no_saving_is_shown_where_nothing_changed(cli):
    arguments = (
        "verify",
        EXAMPLES / "town.inp",
        "--prices",
        EXAMPLES / "tariff.csv",
        "--history",
        EXAMPLES / "history.csv",
    )
    with mock.patch("wdn_rmpc.report.verification.Picture"):
        code, output = cli(*arguments, "--since", "2024-09-09")
    found = json.loads(Path("verified/verification.json").read_text())
    assert code == 0 and "No saving is shown" in output and found["saving_low"] < 0 < found["saving_high"]
    for since, words in (("2024-09-15", "needs 3 days"), ("last week", "write it as 2025-03-14")):
        code, output = cli(*arguments, "--since", since, "--out", "other")
        assert code == 2 and words in output
