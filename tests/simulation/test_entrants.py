"""Only the paper's controllers need the surrogate, and one that fails or dawdles loses nothing else."""

import re

import numpy as np
import pytest
from conftest import QUICK, run_epanet

import wdn_rmpc
from wdn_rmpc.setup import pace, surrogate
from wdn_rmpc.simulation import runner

pytestmark = pytest.mark.usefixtures("few_searches", "unrendered")
DAY = "--days", 1, "--jobs", 1
SMALL = "horizon_hours = 3\n[identification]\ndays = 4\n"
WORKS = """
[RESERVOIRS]
 R0 6
[JUNCTIONS]
 RAW 5 0
[PUMPS]
 LOW1 R1 RAW HEAD HC2
 LOW2 R0 RAW HEAD HC2
[CURVES]
 HC2 20 25
"""
HIGH_LIFT = ("PU1  R1", "PU1  RAW"), ("HC1  40  52", "HC1  40  30")


def unfittable(*_):
    raise np.linalg.LinAlgError("Singular matrix")


def test_the_hydraulic_controllers_fit_nothing_and_their_folder_serves_a_plan(cli, base_inp, tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "identify_study", lambda *_, **__: pytest.fail("a surrogate was fitted"))
    code, output = cli("run", base_inp, "--controllers", "rules,robust-fixed,foresight", *DAY)
    assert code == 0 and "Left out" not in output
    results = wdn_rmpc.Results.load(tmp_path / "results")
    assert results.summary.saving.notna().sum() == 2 and type(results.outline) is wdn_rmpc.Outline

    plan = "plan", base_inp, "--levels", "T1=3", "--model", "results/model.json"
    assert cli(*plan).code == 0
    code, output = cli(*plan, "--controller", "nompc")
    assert code == 2 and "fitted no surrogate" in output


def test_a_script_that_reads_the_model_of_such_a_run_still_gets_one(base_inp, tmp_path):
    settings = {"days": 1, "controllers": ["rules"], "identification": {"days": 4}}
    results = wdn_rmpc.run(wdn_rmpc.load_study(base_inp, **settings), tmp_path / "new", jobs=1)
    assert type(results.outline) is wdn_rmpc.Outline and results.model.fit.r2[0] > 0.9
    wdn_rmpc.run(wdn_rmpc.load_study(base_inp, format=1, **settings), tmp_path / "old", jobs=1)
    assert wdn_rmpc.load_model(tmp_path / "old" / "model.json").fit.r2[0] > 0.9


def test_a_failed_fit_leaves_out_only_its_controllers(cli, base_inp, tmp_path, monkeypatch):
    monkeypatch.setattr(surrogate, "identify_network", unfittable)
    code, output = cli("run", base_inp, "--controllers", "rules,nompc,ctmpc1", *DAY)
    said = "Left out: nompc, ctmpc1. The surrogate could not be fitted: LinAlgError: Singular matrix"
    assert code == 0 and said in output and said in (tmp_path / "results" / "report.html").read_text("utf-8")
    assert wdn_rmpc.Results.load(tmp_path / "results").controllers == ["rules"]


@pytest.mark.parametrize("has_model", [False, True])
def test_a_slow_controller_is_left_out_unless_it_is_named(
    cli, base_inp, base_model_file, tmp_path, monkeypatch, has_model
):
    monkeypatch.setattr(pace, "TRIAL_S", 0)
    monkeypatch.setattr(pace, "PATIENCE_S", 0)
    (tmp_path / "town.toml").write_text(f"network = '{base_inp}'\n{SMALL}")
    command = "run", "town.toml", *DAY, "--out", "out", *(["--model", base_model_file] if has_model else [])
    code, output = cli(*command)
    results = wdn_rmpc.Results.load(tmp_path / "out")
    assert code == 0 and results.controllers == results.study.controllers == ["rules", "robust"]
    assert ("Fitting their surrogate" in output) != has_model
    assert re.findall(r"^(\S+) .* \d+% \d:\d\d:\d\d$", output, re.MULTILINE) == ["robust", "rules"]  # the bars
    if has_model:
        advice = next(line for line in output.splitlines() if "Left out: dfmpc" in line).split()[-2:]
        code, output = cli(*command, *advice)
        assert code == 0 and "2 of 7 runs are already done" in output
        assert len(wdn_rmpc.Results.load(tmp_path / "out").controllers) == 7


def test_low_lift_pumps_are_scheduled_on_the_hydraulics_and_left_alone_on_the_surrogate(town, tmp_path):
    study = wdn_rmpc.load_study(
        town(*HIGH_LIFT, add=WORKS), days=1, horizon_hours=3, controllers=["rules", "robust", "ctmpc1"], **QUICK
    )
    results = wdn_rmpc.run(study, tmp_path / "out", jobs=1)
    assert (results.station_names, results.outline.station_names) == (["PU1", "LOW1", "LOW2"], ["PU1"])
    assert "fills T1 through other pumps" in " ".join(results.details["structure"])
    speeds = {
        name: run_epanet(tmp_path / "out" / "replay" / f"{name}.inp", 24).steps.setting["LOW2"]
        for name in ("robust", "ctmpc1")
    }
    assert speeds["robust"].min() < 1 == speeds["ctmpc1"].min()
    hours = results.timeseries
    np.testing.assert_allclose(hours["flow_lps:LOW1"] + hours["flow_lps:LOW2"], hours["flow_lps:PU1"], atol=0.05)

    again = wdn_rmpc.run(tmp_path / "out" / "study.toml", tmp_path / "again", jobs=1)
    assert again.summary.cost_per_day.tolist() == results.summary.cost_per_day.tolist()


def test_no_flow_is_asked_of_pumps_whose_supply_the_file_switches(town, cli):
    """To ask the high-lift pump for water while the low-lift ones rest would run the tank dry."""
    switched = "".join(
        f" LINK {pump} CLOSED IF NODE T1 ABOVE 5\n LINK {pump} OPEN IF NODE T1 BELOW 2\n" for pump in ("LOW1", "LOW2")
    )
    code, output = cli(
        "run", town(*HIGH_LIFT, add=f"{WORKS}[CONTROLS]\n{switched}"), "--controllers", "rules,nompc", *DAY
    )
    assert code == 0 and "Left out: nompc" in output and "no station fills a tank and can run or rest" in output
    assert cli("init", "town.inp").code == 0


@pytest.mark.parametrize(
    ("change", "is_short"),
    [(("HC1  40  52", "HC1  13  48"), True), (("PU1 OPEN IF NODE T1 BELOW 2", "PU1 OPEN AT CLOCKTIME 11 PM"), False)],
)
def test_too_little_pump_is_told_first_and_from_too_little_pumping(town, cli, change, is_short):
    path = town(change, ("CLOSED IF NODE T1 ABOVE 5", "CLOSED IF NODE T1 ABOVE 4"))
    assert run_epanet(path, 168).levels_m["T1"].min() < 0.501
    _, output = cli("run", path, "--controllers", "rules", *DAY)
    assert ("The pumps cannot meet the demand" in output.partition("Station PU1")[0]) == is_short
