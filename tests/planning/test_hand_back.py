"""A plan leaves the pumps to the file's rules only where those do as well."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

from wdn_rmpc import LocalControl, load_study, plan
from wdn_rmpc.control.hydraulic import decision

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.usefixtures("proven")
def test_the_pump_is_started_where_the_cheaper_rules_would_leave_the_band(cli, tmp_path):
    """The tutorial's town. Its rules wait until the level is down to 2 m."""
    shutil.copytree(EXAMPLES, tmp_path, dirs_exist_ok=True)
    Path("town.toml").write_text('network = "town.inp"\n[tanks.T1]\nmin_level_m = 2.15\n')
    now = "--levels", "T1=2.3", "--running", "none", "--time", "2025-01-06 06:00"
    code, output = cli("plan", "town.toml", "--prices", "tariff.csv", "--controller", "robust-fixed", *now)
    assert code == 0, output
    made = json.loads(Path("plan/plan.json").read_text())
    assert made["mode"] == "schedule" and made["hours"][0]["flow_lps:PU1"] > 0
    assert made["guaranteed"] and min(hour["level_low_m:T1"] for hour in made["hours"]) >= 2.15


@pytest.fixture
def rules_win(monkeypatch, few_searches):
    def rules_candidate(problem, ruled):
        found = candidate(problem, ruled)
        return SimpleNamespace(total=-1e9, terms=found.terms, trajectory=found.trajectory)

    candidate = decision.rules_candidate
    monkeypatch.setattr(decision, "rules_candidate", rules_candidate)
    monkeypatch.setattr(decision.Search, "note", lambda *_: None)


def local(_context):
    return SimpleNamespace(decide=lambda _: LocalControl("the link is down"))


@pytest.mark.parametrize("controller", ["robust", "robust-fixed", local])
@pytest.mark.parametrize(("running", "hour"), [(["PU1"], 0), (["PU1"], 12), ([], 0)])
@pytest.mark.usefixtures("rules_win")
def test_between_its_triggers_a_pump_stays_as_it_was_found(town, epanet, controller, running, hour):
    start = f"[STATUS]\nPU1 {'OPEN' if running else 'CLOSED'}\n[TIMES]\nPattern Start {hour}:00"
    true_m = epanet(town(add=start), 2).levels_m["T1"]
    study = load_study(town(), horizon_hours=4)
    first = plan(study, {"T1": 3}, f"2025-01-06 {hour}:00", controller=controller, running=running)
    assert first.mode == "local" and first.hours["level_m:T1"][0] == pytest.approx(true_m[0], abs=0.01)
    second = plan(study, {"T1": true_m[0]}, f"2025-01-06 {hour + 1}:00", controller=controller, previous=first)
    assert not second.cautions and second.hours["level_m:T1"][0] == pytest.approx(true_m[1], abs=0.01)


@pytest.mark.usefixtures("rules_win")
def test_a_script_and_a_person_both_see_a_hand_back(cli, base_inp):
    Path("town.toml").write_text(f"network = '{base_inp}'\nhorizon_hours = 4")
    code, output = cli("plan", "town.toml", "--levels", "T1=3", "--running", "PU1", "--time", "06:00")
    assert code == 0 and output.startswith("Do now") and "LOCAL CONTROL" in output.splitlines()[0]
    assert json.loads(Path("plan/plan.json").read_text())["mode"] == "local"
    # A job that ignores the mode must not stop the pump that the rules keep on.
    assert pd.read_csv("plan/pumps.csv").loc[0, ["pump", "on_h", "mode"]].tolist() == ["PU1", 0, "local"]
