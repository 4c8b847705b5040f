"""`triggers`: its table and its rules against plain EPANET, what it may know, and what it leaves in force."""

import re
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from conftest import edited

import wdn_rmpc
from wdn_rmpc import InputError, load_study
from wdn_rmpc.setup.opened import Setup
from wdn_rmpc.simulation import runner
from wdn_rmpc.triggers.days import Days

NIGHT = {"price_per_kwh": 0.3, "bands": [{"hours": "22:30-06:30", "price_per_kwh": 0.1}]}
WEEKDAYS = {"price_per_kwh": 0.1, "bands": [{"hours": "07:00-21:00", "days": "Mon-Fri", "price_per_kwh": 0.3}]}
BOTH = ["rules", "triggers"]
SCENARIOS = [{"name": "usual"}, {"name": "high", "demand": "high"}, {"name": "low", "demand": "low"}]
NIGHT_STUDY = {"days": 3, "controllers": BOTH, "prices": NIGHT, "scenarios": SCENARIOS}


def run(path, prices=NIGHT, out="out", **keys):
    study = load_study(path, **{"days": 2, "controllers": BOTH, "prices": prices} | keys)
    return wdn_rmpc.run(study, path.parent / out, jobs=1)


def typed(results):
    return pd.read_csv(results.folder / "triggers.csv", dtype={"pump": str}, keep_default_na=False, na_values=[""])


def hours(text):
    return int(text[:2]) + int(text[3:]) / 60


def check_follows_table(results, simulation, days_of=lambda day: "daily"):
    """As a technician reads triggers.csv, with the level within each hour taken from plain EPANET's flows."""
    rows, steps = typed(results).dropna(subset="on_below_m"), simulation.steps
    filled_m = np.cumsum(np.diff(steps.time_s) * steps.flow_lps["P4"][:-1]) / 1000 / (np.pi * 7**2)
    level_m = 3 + np.append(0, filled_m)
    runs = steps.power_kw["PU1"] > 0
    assert np.diff(runs).sum() > 3
    for i in np.flatnonzero(np.diff(runs)) + 1:
        day, clock = divmod(steps.time_s[i] / 3600, 24)
        own = rows[rows.days == days_of(day)]
        since, until = own["from"].map(hours), own.until.map(hours)
        (row,) = own[(clock - since) % 24 < (until - since - 1e-9) % 24].itertuples()
        passed_m = row.on_below_m - level_m[i] if runs[i] else level_m[i] - row.off_above_m
        is_new_period = (clock - hours(row[4])) % 24 < 0.02
        assert passed_m > -0.002 and (is_new_period or passed_m < 0.02)


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    path = tmp_path_factory.mktemp("triggers") / "town.inp"
    path.write_text(edited())
    return run(path, **NIGHT_STUDY)


def test_it_saves_and_keeps_the_limits_with_demand_at_its_bounds(night):
    own = night.summary.query("controller == 'triggers'")
    assert (own.saving > 0.1).all() and (own.max_starts_per_day <= 6).all()
    assert not own[["violation_hours", "pressure_violation_hours", "drive_loss_kwh_per_day"]].any(axis=None)


def test_the_table_can_be_typed_in(night):
    rows, (band,) = typed(night), night.limits.itertuples()
    assert (
        set(rows["from"]) <= {"04:30", "06:30", "22:30"} and rows.until.tolist() == np.roll(rows["from"], -1).tolist()
    )
    levels_m = rows[["on_below_m", "off_above_m"]].to_numpy()
    np.testing.assert_allclose(levels_m, np.round(levels_m * 20) / 20)
    assert np.diff(levels_m).min() > 0.199 and band.min_level_m < levels_m.min() < levels_m.max() < band.max_level_m


def test_plain_epanet_gives_the_run_and_goes_on_past_it(night, town, epanet):
    exact = run(town(), demand={"error": 0}, days=3)
    plain, own = epanet(exact.folder / "triggers.inp", 240), exact.timeseries.query("controller == 'triggers'")
    np.testing.assert_allclose(plain.levels_m["T1"][:72], own["level_m:T1"], atol=1e-3)
    np.testing.assert_allclose(plain.energy_kwh[:72], own.energy_kwh, atol=1e-2)
    check_follows_table(exact, plain)
    assert np.diff(np.sort(np.concatenate(plain.steps.switches_s("PU1")))).min() >= 900
    high = night.timeseries.query("controller == 'triggers' and scenario == 'high'")
    replayed = epanet(night.folder / "replay/high/triggers.inp", 72)
    np.testing.assert_allclose(replayed.levels_m["T1"], high["level_m:T1"], atol=1e-3)


def test_the_page_has_the_levels(night):
    page = wdn_rmpc.write_report(night).read_text("utf-8")
    assert '<section id="triggers">' in page and f"<td>{typed(night).on_below_m[0]:.2f}</td>" in page
    assert f"new trigger levels alone save {night.summary.saving[1]:.1%}." in page


def test_it_is_tuned_once_and_resumes(night):
    (night.folder / "runs/high/triggers.seed1.day1.json").unlink()
    with mock.patch.object(runner, "tune", side_effect=AssertionError):
        again = wdn_rmpc.run(load_study(night.folder.parent / "town.inp", **NIGHT_STUDY), night.folder, jobs=1)
    pd.testing.assert_frame_equal(again.summary, night.summary)


def test_it_knows_nothing_of_seeds_scenarios_or_the_true_plant(night, town, epanet):
    path = town()
    (path.parent / "true.inp").write_text(edited(("BELOW 2", "BELOW 2.4"), add="[OPTIONS]\n Demand Multiplier 1.2"))
    other = run(path, days=3, seeds=[5], scenarios=[{"name": "true", "plant": path.parent / "true.inp"}])
    for name in ("triggers.csv", "triggers.inp"):
        assert (other.folder / name).read_bytes() == (night.folder / name).read_bytes()
    own = other.timeseries.query("controller == 'triggers'")
    assert own.demand_lps.mean() == pytest.approx(1.2 * own.forecast_lps.mean(), rel=0.03)
    check_follows_table(other, epanet(other.folder / "replay/triggers.inp", 72))


def test_weekends_have_their_own_levels_in_every_week(town, epanet):
    results = run(town(), WEEKDAYS, start="2025-01-10")  # a Friday
    assert set(typed(results).days) == {"Mon-Fri", "Sat-Sun"}
    plain = epanet(results.folder / "triggers.inp", 24 * 17)
    check_follows_table(results, plain, lambda day: "Sat-Sun" if day % 7 in (1, 2) else "Mon-Fri")


def days_of(path, **keys):
    setup = Setup.of(load_study(path, **keys))
    return Days.of(setup.study, setup.controlled, setup.forecaster.tariff)


def test_seasons_and_summer_time_follow_the_wall_clock(base_inp):
    bands = [
        {"hours": "16:00-19:00", "months": "Oct-Mar", "price_per_kwh": 0.5},
        {"hours": "08:00-20:00", "months": "Apr-Sep", "price_per_kwh": 0.3},
    ]
    prices = {"price_per_kwh": 0.1, "bands": bands, "timezone": "Europe/Copenhagen"}
    days = days_of(base_inp, prices=prices, start="2025-03-29", days=7)
    assert days.names == ["Jan-Mar, Oct-Dec daily", "Apr-Sep daily"]
    assert days.periods(0, np.ones(1)) == [0, 14 * 60, 16 * 60, 19 * 60]
    assert days.calendar.day_type == [0] * 71 + [1] * 97 and days.calendar.shift == [0] * 26 + [60] * 142


def test_market_prices_count_only_until_the_run_begins(base_inp, tmp_path):
    times = pd.date_range("2025-01-01", periods=24 * 12, freq="h")
    dear = np.where(times < "2025-01-06", times.hour >= 12, times.hour < 12)
    pd.DataFrame({"time": times, "price": np.where(dear, 0.3, 0.1)}).to_csv(tmp_path / "spot.csv", index=False)
    days = days_of(base_inp, prices={"file": tmp_path / "spot.csv"}, start="2025-01-05", days=7)
    np.testing.assert_allclose(days.price_per_kwh[0, :, 0], np.repeat([0.1, 0.3], 48))


def test_a_lag_pump_a_ban_a_trip_and_an_outage_are_kept(town, epanet):
    added = """[PUMPS]\n PU2 R1 J1 HEAD HC1\n[STATUS]\n PU2 CLOSED
[CONTROLS]\n LINK PU2 OPEN IF NODE T1 BELOW 1\n LINK PU2 CLOSED IF NODE T1 ABOVE 3
[RULES]\nRULE surge\nIF NODE J1 PRESSURE ABOVE 95\nTHEN PUMP PU1 STATUS IS CLOSED\nPRIORITY 5"""
    outages = [{"pump": pump, "from": "01:00", "until": "02:30"} for pump in ("PU1", "PU2")]
    results = run(town(add=added), outages=outages)
    rows = typed(results)
    assert rows.note.str.contains("outage").sum() == 2
    lead, lag = (rows[(rows.pump == pump) & rows.note.isna()] for pump in ("PU1", "PU2"))
    assert lag.on_below_m.max() < lead.on_below_m.max() and lag.on_below_m.min() < lead.on_below_m.min()
    text = (results.folder / "triggers.inp").read_text()
    assert re.search(r"RULE surge\s+IF NODE J1 PRESSURE ABOVE 95\s+THEN PUMP PU1 STATUS IS CLOSED\s+PRIORITY 5", text)
    assert "IF NODE T1" not in text
    steps = epanet(results.folder / "triggers.inp", 24 * 9).steps
    is_out = (steps.time_s % 86400 >= 3600) & (steps.time_s % 86400 < 9000)
    assert not (steps.power_kw["PU1"] + steps.power_kw["PU2"])[is_out].any()
    assert results.summary.outage_violation_hours.tolist()[1] == 0


def test_a_bypass_moves_with_its_pump(tmp_path, epanet):
    results = wdn_rmpc.run(load_study("Net3", days=1, controllers=["triggers"]), tmp_path, jobs=1)
    steps = epanet(results.folder / "triggers.inp", 72).steps
    runs = steps.power_kw["335"] > 0
    assert runs.any() and not runs.all() and ((np.abs(steps.flow_lps["330"]) < 1e-3) == runs).all()


@pytest.mark.usefixtures("unrendered")
def test_rules_that_cannot_be_beaten_are_kept(town):
    results = run(town(), {"price_per_kwh": 0.0})
    assert typed(results).note.tolist() == ["keeps the file's own controls"]
    assert "LINK PU1 OPEN IF NODE T1 BELOW 2" in (results.folder / "triggers.inp").read_text()
    rules, own = (results.timeseries.query("controller == @name")["level_m:T1"].tolist() for name in BOTH)
    assert own == rules
    assert "Keep the file’s own rules" in wdn_rmpc.write_report(results).read_text("utf-8")


def test_plan_points_to_the_table(base_inp):
    with pytest.raises(InputError, match=r"triggers\.csv"):
        wdn_rmpc.plan(load_study(base_inp), {"T1": 3.0}, controller="triggers")
