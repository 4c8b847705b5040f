"""Files that users have kept from each released format still open, and mean the same. Do not write these files anew."""

import json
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


@pytest.mark.parametrize(("made_by", "controller"), [("robust", "robust"), ("ctmpc1", "ctmpc1"), ("ctmpc1", "robust")])
def test_a_stored_plan_hands_on_its_running_pump(made_by, controller):
    """It used the pump's one start. Had that been lost, the pump would be taken to be off."""
    folder = STORED.with_name("format-2")
    previous = folder / f"plan-{made_by}.json"
    level_m = json.loads(previous.read_text())["hours"][0]["level_m:T1"]
    plan = wdn_rmpc.plan(
        folder / "study.toml", {"T1": level_m}, "2025-01-06 07:00", controller=controller, previous=previous
    )
    assert plan.cautions == [] and plan.pumps.on_h.tolist() == [0]
    stopped = wdn_rmpc.plan(
        folder / "study.toml", {"T1": level_m}, "2025-01-06 07:00", controller=controller, previous=previous, running=[]
    )
    assert stopped.pumps.empty
