"""Outages, targets, end levels, valves and sources, each checked in plain EPANET."""

import numpy as np
import pytest
from conftest import QUICK, edited

import wdn_rmpc

pytestmark = pytest.mark.usefixtures("few_searches")
NIGHT_TARIFF = f"[PATTERNS]\n TARIFF {'1 ' * 7}{'3 ' * 17}\n[ENERGY]\n Global Pattern TARIFF\n"
SECOND_SOURCE = """[RESERVOIRS]
 R2 10
[PUMPS]
 PU2 R2 J4 HEAD HC1
[CONTROLS]
 LINK PU2 OPEN IF NODE T1 BELOW 2.5
 LINK PU2 CLOSED IF NODE T1 ABOVE 4
"""
LOW_ZONE = """[JUNCTIONS]
 J5 10 0
 J6 5 4 DAY
[TANKS]
 T2 30 2 0.2 4 9 0
[PIPES]
 P5 J5 T2 50 150 120 0 Open
 P6 T2 J6 200 150 120 0 Open
[VALVES]
 V1 J4 J5 150 FCV 12 0
[CONTROLS]
 LINK V1 12 IF NODE T2 BELOW 1.5
 LINK V1 CLOSED IF NODE T2 ABOVE 3
"""


@pytest.fixture
def run(town, tmp_path, epanet):
    """Gives robust's results, and its replay in plain EPANET."""

    def run(add="", days=1, controllers=("robust",), **settings):
        study = wdn_rmpc.load_study(
            town(add=NIGHT_TARIFF + add), days=days, controllers=list(controllers), **QUICK, **settings
        )
        results = wdn_rmpc.run(study, tmp_path / "out", jobs=1, overwrite=True)
        assert wdn_rmpc.load_study(tmp_path / "out" / "study.toml").outages == study.outages
        return results, epanet(tmp_path / "out" / "replay" / "robust.inp", 24 * days)

    return run


def hourly_lps(plain, link):
    steps = plain.steps
    litres = np.append(0, np.cumsum(steps.flow_lps[link][:-1] * np.diff(steps.time_s)))
    return np.diff(np.interp(np.arange(0, steps.time_s[-1] + 1, 3600), steps.time_s, litres)) / 3600


def test_an_outage_a_target_and_the_end_level_are_kept_and_the_rules_are_flagged(run):
    results, plain = run(
        days=2,
        controllers=["rules", "robust"],
        outages=[{"pump": "PU1", "from": "23:30", "until": "04:10"}],
        tanks={"T1": {"targets": [{"time": "18:00", "min_level_m": 4.8}]}},
        end_levels="start",
    )
    starts_s, lengths_s = plain.steps.time_s[:-1], np.diff(plain.steps.time_s)
    since_outage_s = (starts_s + 1800) % 86400
    runs = plain.steps.setting["PU1"][:-1] > 0
    assert since_outage_s[runs].min() >= 4 * 3600 + 2400 and (since_outage_s + lengths_s)[runs].max() <= 86400
    assert plain.levels_m["T1"][[17, 41]].min() >= 4.8 and 3 <= plain.levels_m["T1"][-1] < 3.3
    summary = results.summary.set_index("controller")
    assert summary.loc["robust", ["outage_violation_hours", "missed_targets", "violation_hours"]].tolist() == [0, 0, 0]
    assert summary.outage_violation_hours["rules"] > 0 and summary.missed_targets["rules"] > 0


def test_a_dated_outage_happens_once(run):
    outage = {"pump": "PU1", "from": "2025-03-04 00:00", "until": "2025-03-04 05:00"}
    _, plain = run(days=2, start="2025-03-03", outages=[outage], pumps={"drive": "fixed"})
    flows_lps = hourly_lps(plain, "PU1")
    assert flows_lps[24:29].max() == 0 and flows_lps[:5].mean() > 20


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"outages": [{"pump": "PU9"}]}, "no pump 'PU9'"),
        ({"outages": [{"pump": "PU1", "from": "22:00"}]}, "both as clock times"),
        ({"outages": [{"pump": "PU1", "from": "22:00", "until": "2025-03-04"}]}, "both as clock times"),
        ({"outages": [{"pump": "PU1", "from": "03/04/2025"}]}, "outages.1.from"),
        ({"outages": [{"pump": "PU1", "form": "22:00"}]}, "'from'"),
        ({"outages": [{"pump": "PU1", "from": "2025-03-04"}]}, "--start"),
        (
            {"start": "2025-03-03", "outages": [{"pump": "PU1", "from": "2025-03-05", "until": "2025-03-04"}]},
            "ends before",
        ),
        ({"tanks": {"T1": {"targets": [{"time": "06:00", "min_level_m": 60.0}]}}}, "tanks.T1.targets.1"),
        ({"valves": {"PU1": {"control": True}}}, "this is a pump"),
        ({"sources": {"J2": {"cost_per_m3": 1.0}}}, "no reservoir 'J2'"),
    ],
)
def test_orders_that_cannot_be_meant_are_refused(base_inp, tmp_path, settings, words):
    with pytest.raises(wdn_rmpc.InputError, match=words):
        wdn_rmpc.run(wdn_rmpc.load_study(base_inp, **settings), tmp_path)


def test_a_plan_says_what_it_cannot_meet(base_inp, base_model):
    study = wdn_rmpc.load_study(base_inp, tanks={"T1": {"targets": [{"time": "07:00", "min_level_m": 5.0}]}})
    made = wdn_rmpc.plan(study, {"T1": 3.0}, "2025-03-03 06:00", model=base_model)
    reached_m = made.hours["level_m:T1"][0]
    assert reached_m > 3.2 and any(
        f"5.00 m by Mon 07:00: the best plan found takes it to {reached_m:.2f}" in risk for risk in made.risks
    )
    without = wdn_rmpc.plan(study, {"T1": 3.0}, "2025-03-03 06:00", model=base_model, unavailable=["PU1"])
    assert without.pumps.empty and any("T1 may run empty" in risk for risk in without.risks)
    with pytest.raises(wdn_rmpc.InputError, match="cannot plan for outages"):
        wdn_rmpc.plan(study, {"T1": 3.0}, "2025-03-03 06:00", model=base_model, controller="ctmpc1")


def test_a_dear_source_gives_only_what_the_cheap_one_may_not(run):
    sources = {"R1": {"max_m3_per_day": 1000.0, "max_flow_lps": 35.0}, "R2": {"cost_per_m3": 0.5}}
    results, plain = run(SECOND_SOURCE, sources=sources)
    assert 900 < 3.6 * hourly_lps(plain, "PU1").sum() <= 1000 and plain.steps.flow_lps["PU1"].max() <= 35
    summary = results.summary.iloc[0]
    assert summary.source_cost_per_day == pytest.approx(0.5 * 3.6 * hourly_lps(plain, "PU2").sum(), rel=1e-3)
    assert summary.source_violation_hours == summary.violation_hours == 0


def test_a_source_changes_no_faster_than_it_may(run):
    results, plain = run(sources={"R1": {"max_change_lps_per_hour": 15.0}})
    flows_lps = hourly_lps(plain, "PU1")
    assert np.abs(np.diff(flows_lps)).max() <= 15 and flows_lps[:7].mean() > 1.5 * flows_lps[7:].mean()
    assert results.summary.violation_hours[0] == 0


def test_a_scheduled_valve_fills_its_tank_when_water_is_cheap(run):
    left, _ = run(LOW_ZONE, pumps={"drive": "fixed"})
    results, plain = run(LOW_ZONE, pumps={"drive": "fixed"}, valves={"V1": {"control": True, "max_openings": 2}})
    assert 0 < plain.steps.most_starts_in_a_day("V1") <= 2 and plain.steps.flow_lps["V1"].max() == pytest.approx(
        12, rel=1e-3
    )
    np.testing.assert_allclose(results.timeseries["level_m:T2"], plain.levels_m["T2"], atol=2e-3)
    assert results.summary.violation_hours[0] == 0
    assert results.summary.adjusted_cost_per_day[0] < left.summary.adjusted_cost_per_day[0]


def test_init_lists_a_valve_that_the_file_switches_by_level(cli, tmp_path):
    (tmp_path / "town.inp").write_text(edited(add=LOW_ZONE))
    assert cli("init", "town.inp").code == 0
    assert not wdn_rmpc.load_study(next(tmp_path.glob("*.toml"))).valves["V1"].control


def test_pumping_follows_prices_within_the_hour(run, tmp_path):
    """Every hour's mean is the same, so only a controller that sees the halves can save."""
    rows = [f"{half // 2:02}:{half % 2 * 30:02},{0.3 if half % 2 else 0.1}" for half in range(48)]
    (tmp_path / "prices.csv").write_text("\n".join(["time,price per kWh", *rows]))
    results, _ = run(prices={"file": tmp_path / "prices.csv"}, pumps={"drive": "fixed", "max_starts": 24})
    assert results.summary.cost_per_day[0] / results.summary.energy_kwh_per_day[0] < 0.125
