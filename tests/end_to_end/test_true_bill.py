"""Nothing impossible is billed, undelivered water is reported, and failing the consumers earns no saving."""

import numpy as np
import pytest
from conftest import QUICK, run_epanet
from operating import operate

import wdn_rmpc
from wdn_rmpc.report.headline import answer

PRESSURE_DRIVEN = "[OPTIONS]\n Demand Model PDA\n Minimum Pressure 10\n Required Pressure 45\n"
BOOSTERS = """
[JUNCTIONS]
 UP 20 0
 HILL 50 14 DAY
[TANKS]
 T2 80 1 0 4 8 0
[PIPES]
 P5 UP HILL 400 150 120
 P6 HILL T2 200 150 120
[PUMPS]
 B1 J4 UP HEAD HC2
 B2 J4 UP HEAD HC2
[CURVES]
 HC2 12 28
[CONTROLS]
 LINK B1 OPEN IF NODE T2 BELOW 2
 LINK B1 CLOSED IF NODE T2 ABOVE 3.5
 LINK B2 OPEN IF NODE T2 BELOW 1
 LINK B2 CLOSED IF NODE T2 ABOVE 3
"""


class Idle:
    def decide(self, observation):
        return [0.0]


def test_a_booster_on_a_dry_zone_is_billed_no_impossible_power(town):
    """With PU1 far too small and T1 empty, EPANET draws the water from a head far below the ground."""
    run = operate(town(("HC1  40", "HC1  8"), add=BOOSTERS), hours=48)
    assert run.replay.energy_kwh.max() > 400
    assert run.each_hour("impossible_s").any()
    assert run.each_hour("peak_kw").max() < 60
    assert run.each_hour("unmet_m3").sum() > 500


def test_water_forced_through_a_pump_is_billed_no_more_than_with_ideal_pumps(town):
    """Once T1 is empty, the consumers draw more through PU1 than its curve reaches."""
    path = town(("HC1  40", "HC1  22"), add=BOOSTERS)
    real, untouched = operate(path).replay.steps, run_epanet(path, 48).steps
    assert real.flow_lps["PU1"].max() > 2.2 * 22
    assert real.power_kw["PU1"].max() < 1.1 * untouched.power_kw["PU1"].max()


def test_the_replay_of_the_rules_has_the_trials_that_their_steps_took(town):
    expected = run_epanet(town(), 48)
    run = operate(town(add="[OPTIONS]\n Trials 1\n Unbalanced Continue"), pumps={"ideal": True})
    assert any("solved again" in hour.warnings for hour in run.hours)
    np.testing.assert_allclose(
        [run.replay.energy_kwh, run.each_hour("energy_kwh")], [expected.energy_kwh] * 2, atol=0.05
    )


@pytest.mark.usefixtures("unrendered")
def test_water_not_delivered_under_pressure_driven_demand_is_reported(town, cli, tmp_path):
    asked_lps = sum(run_epanet(town(), 24).demand_lps.values())
    path = town(add=PRESSURE_DRIVEN)
    given_lps = sum(run_epanet(path, 24).demand_lps.values())
    code, output = cli("run", path, "--days", 1, "--controllers", "rules", "--demand-error", 0, "--jobs", 1)
    unmet_m3 = wdn_rmpc.Results.load(tmp_path / "results").summary.unmet_demand_m3[0]
    assert unmet_m3 == pytest.approx(3.6 * np.sum(asked_lps - given_lps), rel=0.01)
    assert unmet_m3 > 50 and code == 0
    assert "Caution: Consumers did not get all the water" in output


def test_a_dry_tank_earns_no_saving(base_inp, base_model, tmp_path):
    study = wdn_rmpc.load_study(base_inp, days=1, controllers=["rules"])
    results = wdn_rmpc.run(study, tmp_path, model=base_model, controllers={"idle": lambda *_: Idle()}, jobs=1)
    idle = results.summary.set_index("controller").loc["idle"]
    assert idle.cost_per_day == 0 and idle.dry_hours > 10 and idle.unmet_demand_m3 > 0
    assert np.isnan(idle.saving)
    assert "less" not in answer(results).headline
    assert any("fails its consumers" in remark for remark in answer(results).remarks)


@pytest.mark.parametrize(
    ("settings", "change", "named"),
    [
        (PRESSURE_DRIVEN, ("Pressure 45", "Pressure 30"), "Required Pressure"),
        ("[EMITTERS]\n J2 0.1\n[OPTIONS]\n Emitter Exponent 0.5", ("Exponent 0.5", "Exponent 0.9"), "Emitter Exponent"),
    ],
)
def test_a_model_is_refused_once_an_option_changes_the_hydraulics(town, tmp_path, settings, change, named):
    model = wdn_rmpc.identify(wdn_rmpc.load_study(town(add=settings), **QUICK))
    with pytest.raises(wdn_rmpc.InputError, match=f"{named} in town.inp has changed"):
        wdn_rmpc.run(town(add=settings.replace(*change)), tmp_path / "out", model=model)
