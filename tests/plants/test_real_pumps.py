"""Efficiency, drives, range, starts and power, as the replay shows them in plain EPANET."""

import numpy as np
import pytest
from conftest import run_epanet
from operating import operate

import wdn_rmpc
from wdn_rmpc.config.resolve import open_network
from wdn_rmpc.setup.opened import Setup

ERRATIC_LPS = np.random.default_rng(0).choice([0, 3, 12, 30, 60], 48)
SHORT_CURVE = ("HC1  40  52", "HC1 5 70\n HC1 15 66\n HC1 25 60\n HC1 30 56")


def test_the_generic_curve_peaks_at_the_duty_and_hardly_changes_the_baseline(town):
    path = town()
    real, untouched = operate(path), run_epanet(path, 48)
    duty_lps = untouched.steps.scaled_lps("PU1").mean()
    flow_lps, _, efficiency = real.controlled.network.pumps[0].curve.T
    assert (flow_lps[efficiency.argmax()], efficiency.max()) == pytest.approx((duty_lps, 0.75), rel=0.03)
    np.testing.assert_allclose(real.each_hour("energy_kwh"), real.replay.energy_kwh, rtol=1e-4)
    assert 1 < real.replay.energy_kwh.sum() / untouched.energy_kwh.sum() < 1.01
    assert not real.each_hour("drive_loss_kwh").any()


def test_away_from_its_duty_a_pump_is_billed_more_than_a_flat_efficiency_gives(town):
    path = town(("HC1  40  52", "HC1  40  80"))
    steps = operate(path, 20).replay.steps
    flat = operate(path, 20, pumps={"efficiency_curve": "flat"}).replay.steps
    generic_kw, flat_kw = (each.power_kw["PU1"].sum() / each.flow_lps["PU1"].sum() for each in (steps, flat))
    assert generic_kw > 1.03 * flat_kw


def test_the_files_own_efficiency_curve_stays(town):
    path = town(add="[CURVES]\n E 20 50\n E 60 70\n[ENERGY]\n Pump PU1 Efficiency E")
    np.testing.assert_allclose(operate(path).each_hour("energy_kwh"), run_epanet(path, 48).energy_kwh, rtol=1e-4)


def test_a_drive_loses_more_at_low_load_and_the_replay_gives_the_rest(town):
    path, shares = town(("55    3 ", "30    3 "), ("6    14 ", "6    60 ")), []
    for flow_lps in (20, 100):
        run = operate(path, flow_lps, hours=6)
        energy_kwh, loss_kwh = run.each_hour("energy_kwh"), run.each_hour("drive_loss_kwh")
        np.testing.assert_allclose(energy_kwh - loss_kwh, run.replay.energy_kwh, rtol=1e-3)
        shares.append(loss_kwh.sum() / energy_kwh.sum())
    assert shares[1] == pytest.approx(0.03, abs=0.002)
    assert shares[0] > 0.05


@pytest.mark.parametrize("pumps", [{"drive": "fixed"}, {"ideal": True}, {"drive_efficiency": 1.0}])
def test_without_a_lossy_drive_the_bill_is_epanets(town, pumps):
    run = operate(town(), 20, pumps=pumps)
    np.testing.assert_allclose(run.each_hour("energy_kwh"), run.replay.energy_kwh, rtol=1e-3, atol=1e-3)


def test_under_its_own_rules_a_pump_has_a_drive_if_the_file_varies_its_speed(town):
    run = operate(town(add="[CONTROLS]\n LINK PU1 0.9 IF NODE T1 ABOVE 4\n LINK PU1 CLOSED IF NODE T1 ABOVE 4.3"))
    assert run.each_hour("drive_loss_kwh").sum() > 0.03 * run.replay.energy_kwh.sum()


@pytest.mark.parametrize(
    ("pumps", "starts", "minutes"),
    [({}, 6, 15), ({"max_starts": 2, "min_run_minutes": 90, "min_rest_minutes": 90}, 2, 90)],
)
def test_starts_runs_rests_and_range_are_kept_whatever_is_asked(town, pumps, starts, minutes):
    path = town(("6    14 ", "6    30 "))
    steps = operate(path, ERRATIC_LPS, pumps=pumps).replay.steps
    assert steps.most_starts_in_a_day("PU1") == starts
    assert np.diff(np.sort(np.concatenate(steps.switches_s("PU1")))).min() >= 60 * minutes
    assert steps.scaled_lps("PU1").min() >= 0.39 * run_epanet(path, 168).steps.scaled_lps("PU1").mean()

    ideal = operate(path, ERRATIC_LPS, pumps={"ideal": True}).replay.steps
    assert ideal.most_starts_in_a_day("PU1") > 6


def test_a_pump_is_not_run_past_the_end_of_its_curve(town):
    """The file runs it at 0.8, where it stays on the curve; at full speed it would pass the last point."""
    curve = "HC1 10 90\n HC1 25 84\n HC1 40 76\n HC1 45 72"
    path = town(("HC1  40  52", curve), ("HEAD HC1", "HEAD HC1 SPEED 0.8"), ("PU1 OPEN", "PU1 0.8"))
    real, ideal = (operate(path, 90, hours=2, pumps={"max_speed": 1.0, "ideal": each}) for each in (False, True))
    assert 44 < real.replay.steps.scaled_lps("PU1").max() <= 45.05
    assert ideal.replay.steps.scaled_lps("PU1").max() > 55


def test_the_defaults_allow_what_the_files_own_operation_does(town):
    path = town(("BELOW 2", "BELOW 4.7"), SHORT_CURVE)
    controlled, steps = open_network(wdn_rmpc.load_study(path)), run_epanet(path, 168).steps
    assert controlled.limits.drives[0].max_starts == steps.most_starts_in_a_day("PU1") > 6
    assert controlled.flow_range_lps[0, 1] == pytest.approx(steps.scaled_lps("PU1").max(), rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "add"),
    [
        ([], "[OPTIONS]\n Specific Gravity 1.1"),
        ([("HC1  40  52", "HC1 45 75")], "[CURVES]\n E 5 30\n E 35 65\n E 80 45\n[ENERGY]\n Pump PU1 Efficiency E"),
    ],
)
def test_a_stations_cap_is_kept_against_measured_power(town, changes, add):
    run = operate(town(*changes, add=add), 80, hours=6, stations={"PU1": {"max_kw": 22.0}})
    assert 21 < run.each_hour("peak_kw").max() <= 22.2
    assert 20 < run.replay.steps.power_kw["PU1"].max() < 22 * 0.975


def test_each_consumer_keeps_25_m_or_its_own_lowest_less_one(town):
    """With the pump at rest and T1 at 2 m, the static head at J3 is 57 m, less a little friction."""
    path = town(("J3  24", "J3  40"))
    floors_m = open_network(wdn_rmpc.load_study(path)).limits.min_pressure_m
    assert floors_m == {"J2": 24, "J3": pytest.approx(57 - 40 - 1, abs=1.6), "J4": 24}
    assert floors_m["J3"] < 16
    assert not open_network(wdn_rmpc.load_study(path, pumps={"ideal": True})).limits.min_pressure_m


def test_identical_pumps_share_the_range_that_the_file_uses_for_one_of_them(town):
    """The file runs PU1 alone, past the end of its curve, and PU2 only beside it. A schedule may swap them."""
    assist = "[PUMPS]\nPU2 R1 J1 HEAD HC1\n[STATUS]\nPU2 Closed\n[CONTROLS]\nLINK PU2 OPEN AT CLOCKTIME 3 AM\n"
    path = town(SHORT_CURVE, add=assist + "LINK PU2 CLOSED AT CLOCKTIME 4 AM")
    steps, study = run_epanet(path, 168).steps, wdn_rmpc.load_study(path, pumps={"efficiency_curve": "flat"})
    first, second = open_network(study).flow_range_lps
    assert first.tolist() == second.tolist() and steps.scaled_lps("PU2").max() < 0.95 * second[1]
    assert second[1] == pytest.approx(steps.scaled_lps("PU1").max(), rel=1e-3)


def test_a_true_plant_stops_no_pump_within_the_range_that_the_controllers_were_given(town, tmp_path):
    """Its rougher main keeps its own rules at lower flows than the file's."""
    path, true = town(SHORT_CURVE), tmp_path / "true.inp"
    true.write_text(path.read_text().replace(" 120 ", " 80 "))
    setup = Setup.of(wdn_rmpc.load_study(path, scenarios=[{"name": "worn", "plant": true}]))
    given_lps = setup.controlled.flow_range_lps[0, 1]
    assert open_network(wdn_rmpc.load_study(true)).flow_range_lps[0, 1] < 0.98 * given_lps
    assert setup.true_to(setup.study.scenarios[0]).controlled.flow_range_lps[0, 1] == given_lps


def test_a_range_with_no_room_is_refused(town):
    study = wdn_rmpc.load_study(town(), pumps={"min_flow_share": 1.0, "max_flow_share": 0.2})
    with pytest.raises(wdn_rmpc.InputError, match="pump PU1 would have to run above"):
        open_network(study)
