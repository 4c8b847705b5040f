"""Files that users have kept from format 1 still open, and mean the same. Do not write these files anew."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import wdn_rmpc

STORED = Path(__file__).parents[1] / "data" / "format-1"


@pytest.mark.parametrize("study", ["study.toml", "saved/study.toml"])
def test_a_stored_study_runs_with_its_stored_model(study, tmp_path):
    now, then = wdn_rmpc.run(STORED / study, tmp_path, jobs=1), wdn_rmpc.Results.load(STORED / "saved")
    assert now.model.station_names == ["Main"]
    pd.testing.assert_frame_equal(now.limits, then.limits)
    same = ["hour", "demand_lps", "level_m:T1", "cost"]
    pd.testing.assert_frame_equal(*(each.timeseries.query("controller == 'rules'")[same] for each in (now, then)))
    assert now.summary.cost_per_day.tolist() == pytest.approx(then.summary.cost_per_day.tolist(), rel=0.05)


def test_stored_results_are_drawn(tmp_path):
    page = wdn_rmpc.write_report(shutil.copytree(STORED / "saved", tmp_path / "saved")).read_text("utf-8")
    assert "Stored" in page
    assert "ctmpc1" in page
