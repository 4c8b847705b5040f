"""A plant from another file, and demand errors that differ by zone."""

import shutil

import numpy as np
import pandas as pd
import pytest
from conftest import edited, run_epanet

import wdn_rmpc
from wdn_rmpc.config.schema import Scenario
from wdn_rmpc.results.runs import Episode
from wdn_rmpc.setup.opened import Setup
from wdn_rmpc.simulation.scenarios import scenarios_of

pytestmark = pytest.mark.usefixtures("few_searches")
TANK, PUMP = "T2 70 2 0.5 4 6 0", "PU2 J4 J5 HEAD HC2"
HILL = (
    "[JUNCTIONS]\nJ5 20 0\nJ6 40 4 DAY\n[PIPES]\nP5 J5 T2 300 150 120\nP6 T2 J6 300 150 120\n[CURVES]\nHC2 10 18\n"
    "[CONTROLS]\nLINK PU2 OPEN IF NODE T2 BELOW 1.5\nLINK PU2 CLOSED IF NODE T2 ABOVE 3.5\n"
)
FILED = edited(add=f"{HILL}[TANKS]\n{TANK}\n[PUMPS]\n{PUMP}")
# Everything stands in another order, with a further junction, a weaker pump, a wider tank and other trigger levels.
TRUE = edited(
    ("[JUNCTIONS]", "[JUNCTIONS]\nJ0 15 2 DAY"),
    ("[TANKS]", f"[TANKS]\n{TANK}"),
    ("[PUMPS]", f"[PUMPS]\n{PUMP}"),
    ("[PIPES]", "[PIPES]\nP0 J2 J0 100 100 100"),
    ("HC1  40  52", "HC1  40  50"),
    ("0.5  6    14 ", "0.5  6    15 "),
    ("BELOW 2", "BELOW 2.6"),
    add=HILL,
)
BAND = {"T1": {"min_level_m": 1.9}, "T2": {"min_level_m": 1.0}}


@pytest.fixture
def study(tmp_path):
    def load(true=TRUE, **settings):
        (tmp_path / "filed.inp").write_text(FILED)
        (tmp_path / "true.inp").write_text(true)
        (tmp_path / "study.toml").write_text('network = "filed.inp"\n[[scenarios]]\nname = "real"\nplant = "true.inp"')
        return wdn_rmpc.load_study(
            tmp_path / "study.toml", **{"days": 2, "controllers": ["rules"], "tanks": BAND} | settings
        )

    return load


@pytest.mark.parametrize("ideal", [True, False])
def test_rules_are_the_plants_own_and_cost_the_same_as_on_its_file_alone(study, tmp_path, ideal):
    both = wdn_rmpc.run(study(pumps={"ideal": ideal}), tmp_path / "both", jobs=1)
    alone = wdn_rmpc.load_study(tmp_path / "true.inp", days=2, controllers=["rules"], pumps={"ideal": ideal})
    alone = wdn_rmpc.run(alone, tmp_path / "alone", jobs=1)
    same = ["cost", "demand_lps", "level_m:T1", "level_m:T2", "flow_lps:PU1", "flow_lps:PU2", "min_pressure_m"]
    pd.testing.assert_frame_equal(both.timeseries[same], alone.timeseries[same])
    assert both.summary.adjusted_cost_per_day[0] == pytest.approx(alone.summary.adjusted_cost_per_day[0], rel=1e-9)
    assert both.timeseries.forecast_lps.mean() == pytest.approx(alone.timeseries.forecast_lps.mean() - 2, abs=0.1)


def test_a_schedule_is_carried_out_on_the_plant_and_only_foresight_predicts_it(study, tmp_path):
    settings = {
        "controllers": ["robust-fixed", "foresight"],
        "days": 1,
        "horizon_hours": 4,
        "pumps": {"drive": "fixed"},
    }
    hours = wdn_rmpc.run(study(**settings), tmp_path / "out", jobs=1).timeseries
    for name, own in hours.groupby("controller"):
        plain = run_epanet(tmp_path / "out" / "replay" / f"{name}.inp", 24)
        assert "J0" in plain.demand_lps
        np.testing.assert_allclose(
            own[["level_m:T1", "level_m:T2"]].T, [plain.levels_m[t] for t in ("T1", "T2")], atol=2e-3
        )
        first = own[own["flow_lps:PU1"] > 5].iloc[0]
        assert (abs(first["request_lps:PU1"] / first["flow_lps:PU1"] - 1) < 0.01) == (name == "foresight")


@pytest.mark.usefixtures("unrendered")
def test_the_results_hold_the_plant_and_are_not_mixed_with_anothers(study, tmp_path):
    first = wdn_rmpc.run(study(), tmp_path / "out", jobs=1)
    assert "the plant is true.inp" in wdn_rmpc.write_report(first).read_text("utf-8")
    with pytest.raises(wdn_rmpc.InputError, match="other settings"):
        wdn_rmpc.run(study(FILED), tmp_path / "out", jobs=1)
    moved = shutil.move(tmp_path / "out", tmp_path / "moved")
    again = wdn_rmpc.run(moved / "study.toml", tmp_path / "again", jobs=1)
    pd.testing.assert_frame_equal(again.timeseries, first.timeseries)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("T2", "T9", "lacks the tank T2 and has a further tank T9"),
        ("PU2", "B", "lacks the pump PU2 and has a further pump B"),
        ("12 am", "7 am", "starts at 7 h on the clock"),
        ("J6", "J7", "has no junction J6, which the study names"),
    ],
)
def test_a_plant_that_does_not_match_is_refused_by_name(study, tmp_path, old, new, words):
    with pytest.raises(wdn_rmpc.InputError, match=r"scenario real: the plant .*true\.inp") as error:
        wdn_rmpc.run(study(TRUE.replace(old, new), pressure={"gauges": ["J6"]}), tmp_path / "out", jobs=1)
    assert words in str(error.value) and not (tmp_path / "out").exists()


def test_each_zone_has_a_lasting_error_of_its_own_within_the_bound(study, tmp_path):
    results = wdn_rmpc.run(study(days=40, scenarios=[{"name": "zonal", "demand": "zonal"}]), tmp_path / "out", jobs=1)
    hours, drawn = results.timeseries, run_epanet(tmp_path / "out" / "replay" / "rules.inp", 960).demand_lps
    np.testing.assert_allclose(drawn["J2"] / 8, drawn["J3"] / 7, rtol=1e-4)
    bound_lps = 0.1 * hours.forecast_lps.max()
    town, hill = ((24 * drawn[node] / base - hours.forecast_lps) / bound_lps for node, base in (("J2", 8), ("J6", 4)))
    assert 0.95 < np.abs([town, hill]).max() <= 1.001 and abs(town.corr(hill)) < 0.2
    assert town.autocorr(1) > 0.75 and abs(town.autocorr(24)) < 0.2
    assert (hours.demand_lps - hours.forecast_lps).abs().max() <= bound_lps


def test_tanks_of_one_pressure_zone_have_zones_of_their_own_and_blocks_share_the_errors():
    scenarios, zonal = scenarios_of(Setup.of(wdn_rmpc.load_study("net3"))), Scenario(name="z", demand="zonal")
    whole, later = (scenarios.conditions(Episode(zonal, 1, first, 48 - first)) for first in (0, 24))
    assert whole.demand_factor.shape == (48, 3)
    np.testing.assert_allclose(whole.demand_factor[24:], later.demand_factor)
