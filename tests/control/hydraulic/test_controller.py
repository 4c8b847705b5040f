"""The controller on the hydraulics in closed loop, checked in plain EPANET."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from twin import write_twin

import wdn_rmpc
from wdn_rmpc.control.hydraulic.controller import HydraulicController
from wdn_rmpc.control.hydraulic.parameters import Parameters
from wdn_rmpc.control.hydraulic.terminal_value import RefillPremium
from wdn_rmpc.network.conditions import Conditions
from wdn_rmpc.plants.controlled_plant import ControlledPlant
from wdn_rmpc.plants.outline import outline_of
from wdn_rmpc.setup.opened import Setup

FIXED = {"drive": "fixed", "max_starts": 2, "min_run_minutes": 60, "min_rest_minutes": 45}


@pytest.fixture(scope="module")
def twin_inp(tmp_path_factory):
    return write_twin(tmp_path_factory.mktemp("twin"), pump_lps=26)


def run(network, out, **settings):
    return wdn_rmpc.run(wdn_rmpc.load_study(network, **{"controllers": ["robust"]} | settings), out, jobs=1)


def test_the_replay_keeps_starts_runs_and_rests_and_identical_pumps_share_the_work(tmp_path, epanet):
    results = run(write_twin(tmp_path, pump_lps=22), tmp_path, days=3, pumps=FIXED)
    plain = epanet(tmp_path / "replay" / "robust.inp", 72)
    np.testing.assert_allclose(results.timeseries["level_m:T1"], plain.levels_m["T1"], atol=1e-3)
    assert results.summary.violation_hours[0] == 0
    for pump in ("PU1", "PU2"):
        starts_s, stops_s = plain.steps.switches_s(pump)
        assert len(starts_s) >= 2 and plain.steps.most_starts_in_a_day(pump) <= 2
        assert (stops_s - starts_s[: len(stops_s)]).min() >= 3600
        assert (starts_s[1:] - stops_s[: len(starts_s) - 1]).min() >= 2700


def test_only_foresight_knows_the_plant(twin_inp, tmp_path):
    """Nothing tells the plants apart before the first hour has passed."""
    twists = [{}, {"demand": "high", "pump_wear": 0.05, "pipe_ageing": 0.1, "calibration_error": 0.2}]
    scenarios = [{"name": f"s{i}"} | twist for i, twist in enumerate(twists)]
    results = run(
        twin_inp,
        tmp_path,
        days=1,
        horizon_hours=4,
        pumps={"drive": "fixed"},
        controllers=["robust", "foresight"],
        scenarios=scenarios,
        robust={"first_rounds": 1},
    )
    asked = results.timeseries.query("hour == 0").groupby("controller")["request_lps:PU1+PU2"].nunique()
    assert asked.to_dict() == {"robust": 1, "foresight": 2}


def test_a_plant_that_differs_from_its_file_is_learned(twin_inp, tmp_path):
    results = run(
        twin_inp,
        tmp_path,
        days=3,
        pumps={"drive": "fixed"},
        scenarios=[{"name": "worn", "pump_wear": 0.05, "calibration_error": 0.15}],
    )
    hours = results.timeseries
    given, expected = hours["flow_lps:PU1+PU2"], hours["request_lps:PU1+PU2"]
    assert abs(given[0] / expected[0] - 1) > 0.06
    assert (given - expected)[48:].abs().sum() < 0.03 * given[48:].sum() and hours.violation[24:].sum() == 0


@pytest.mark.parametrize(("factor", "switch_m", "is_shut"), [(0.8, 3.59, True), (1.2, 3.48, False)])
def test_a_level_switch_is_followed_at_the_demand_that_came(town, factor, switch_m, is_shut):
    """At the forecast, T2 would rise to 3.5 m in the first hour. It ends under its switch, which hides the state."""
    zone = (
        "[RESERVOIRS]\nR2 100\n[JUNCTIONS]\nJ5 20 16 DAY\n[TANKS]\nT2 50 3 0.5 6 8 0\n"
        "[PIPES]\nFILL R2 T2 1000 100 120\nP5 T2 J5 100 200 120\n"
        f"[CONTROLS]\nLINK FILL CLOSED IF NODE T2 ABOVE {switch_m}\nLINK FILL OPEN IF NODE T2 BELOW 1"
    )
    setup = Setup.of(wdn_rmpc.load_study(town(add=zone), horizon_hours=3))
    outline, controller = outline_of(setup.controlled), HydraulicController(setup.controlled, setup.study.tuning, 2)
    with ControlledPlant(setup.controlled, Conditions(2, np.array([[factor], [1.0]]))) as plant:
        for hour in range(2):
            before_m = plant.levels_m
            told = setup.forecaster.observe(outline, hour, pattern_hour=hour, levels_m=before_m, peak_kw=0, switches={})
            levels_m = plant.step(controller.decide(told)).levels_m
    path = controller.outlook.trajectory
    assert not controller.outlook.handed_back and before_m[1] < switch_m
    assert (path.situation.link_states[-1] == 0) == is_shut
    assert path.levels_m[path.first[1], 1] == pytest.approx(levels_m[1], abs=0.02)


def test_the_band_holds_in_epanet_at_every_vertex_of_the_demand(town):
    """The tank starts just over its lower limit in the dear hours, so that the reserve is all there is."""
    setup = Setup.of(
        wdn_rmpc.load_study(
            town(("T1  55    3 ", "T1  55    2.15 ")),
            demand={"error": 0.3},
            tanks={"T1": {"min_level_m": 2.0}},
            horizon_hours=3,
        )
    )
    outline, filed_lps = outline_of(setup.controlled), Conditions(24).demand_lps(setup.controlled.network)
    lowest_m = []
    for signs in product([-1, 1], repeat=3):
        factors = 1 + 0.3 * filed_lps.max() * np.array(signs) / filed_lps[:3]
        controller = HydraulicController(setup.controlled, setup.study.tuning, 3)
        with ControlledPlant(setup.controlled, Conditions(3, factors.clip(0)[:, None])) as plant:
            for hour in range(3):
                told = setup.forecaster.observe(
                    outline, hour, pattern_hour=hour, levels_m=plant.levels_m, peak_kw=0, switches={}
                )
                falling = replace(told, price_per_kwh=np.array([[9.0], [3.0], [1.0]]))
                lowest_m.append(plant.step(controller.decide(falling)).levels_m[0])
    assert 2.0 <= min(lowest_m) < 2.08


def test_a_cap_on_power_comes_before_the_band_and_the_rules(base_inp, tmp_path, epanet):
    """Lifting the day's water takes about 14 kW, and the file's rules draw 27."""
    results = run(base_inp, tmp_path, days=1, horizon_hours=8, stations={"PU1": {"max_kw": 11.0}})
    assert epanet(tmp_path / "replay" / "robust.inp", 24).steps.power_kw["PU1"].max() <= 11
    assert results.summary.handed_back_hours[0] == 0


@pytest.mark.parametrize("ideal", [False, True])
def test_the_pump_runs_on_where_the_tank_is_dry_and_the_pressure_is_lost_anyway(town, tmp_path, ideal):
    """Stopping it would be cheaper, and would cut every consumer off."""
    network = town(("HC1  40  52", "HC1  9  52"), ("T1  55    3 ", "T1  55    0.6 "))
    scores = run(
        network, tmp_path / "out", days=1, horizon_hours=6, controllers=["rules", "robust"], pumps={"ideal": ideal}
    ).summary
    rules, robust = scores.itertuples()
    assert rules.dry_hours >= 12
    assert robust.unmet_demand_m3 <= rules.unmet_demand_m3 and robust.min_pressure_m >= rules.min_pressure_m - 1


def test_a_large_tank_is_not_drained_where_the_pump_could_never_refill_it(town, tmp_path):
    """The pump gives 95% of the demand, and the tank holds days of it. The day's horizon shows no harm in a rest."""
    network = town(("HC1  40  52", "HC1  17  52"), ("0.5  6    14 ", "0.5  6    40 "), ("BELOW 2", "BELOW 4"))
    hours = run(network, tmp_path / "out", days=1, controllers=["rules", "robust"], pumps={"drive": "fixed"}).timeseries
    pumped = hours.groupby("controller")["flow_lps:PU1"].mean()
    assert pumped["rules"] < hours.demand_lps.mean() and pumped["robust"] > 0.99 * pumped["rules"]


@pytest.mark.usefixtures("few_searches")
@pytest.mark.parametrize("level_m", [2.0, 2.5, 3.0])
def test_a_brief_cut_off_that_no_pump_can_prevent_is_left_to_the_rules(town, level_m):
    """A side tank's inlet reopens only once it is empty. A plan can shorten the cut-off only at the forecast demand."""
    network = town(
        add="[JUNCTIONS]\n J9  10  6\n[TANKS]\n T9  35  2  0.5  4  6  0\n"
        "[PIPES]\n P8  J2  T9  400  100  120  0  Open\n P9  T9  J9  200  150  120  0  Open\n"
        "[RULES]\n RULE 8\n IF TANK T9 LEVEL ABOVE 4\n THEN LINK P8 STATUS IS CLOSED\n"
        " RULE 9\n IF TANK T9 LEVEL BELOW 0.5\n THEN LINK P8 STATUS IS OPEN"
    )
    study = wdn_rmpc.load_study(network, controllers=["robust-fixed"], horizon_hours=8)
    assert wdn_rmpc.plan(study, {"T1": 4.0, "T9": level_m}, "2025-01-06 00:00").handover.handed_back


def test_a_station_with_a_seldom_used_assist_pump_has_time_to_spare(town):
    """The duty pump never rests, and the tank is never full. Its water is still easy to replace."""
    assist = "[PUMPS]\nPU2 R1 J1 HEAD HC1\n[STATUS]\nPU2 Closed\n[CONTROLS]\nLINK PU2 OPEN AT CLOCKTIME 3 AM\n"
    assist += "LINK PU2 CLOSED AT CLOCKTIME 4 AM"
    network = town(("HC1  40  52", "HC1  15  52"), ("0.5  6    14 ", "0.5  6    40 "), add=assist)
    controlled = Setup.of(wdn_rmpc.load_study(network)).controlled
    assert (controlled.baseline.week.pump_kwh > 0).mean(axis=0) == pytest.approx([1, 1 / 24])
    assert RefillPremium(controlled, Parameters()).kwh_per_m3.tolist() == [0]
