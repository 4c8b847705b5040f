"""An hourly job: bad readings, levels from a file, and a last plan that cannot be used."""

import json
from datetime import datetime, timedelta
from pathlib import Path
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from wdn_rmpc import InputError, LocalControl, load_study, plan
from wdn_rmpc.planning.plan import save_plan

pytestmark = pytest.mark.usefixtures("few_searches")
SIX = datetime(2025, 3, 10, 6)
SEVEN = SIX + timedelta(hours=1)


@pytest.fixture(scope="module")
def planned(base_inp, base_model):
    def planned(level_m, time, settings=None, **more):
        study = load_study(base_inp, **{"horizon_hours": 8} | (settings or {}))
        return plan(study, {} if level_m is None else {"T1": level_m}, time, model=base_model, **more)

    return planned


@pytest.fixture(scope="module")
def first(planned):
    return planned(3.2, SIX)


@pytest.mark.parametrize("controller", ["robust", "dfmpc"])
def test_one_bad_reading_leaves_the_plans_as_they_were(planned, controller):
    def two_plans(reading_m):
        then = planned(reading_m, SEVEN, controller=controller, previous=before)
        time, level_m = SEVEN + timedelta(hours=1), then.hours["level_m:T1"][0]
        return then, planned(level_m, time, controller=controller, previous=then)

    before = planned(3.2, SIX, controller=controller)
    true = two_plans(before.hours["level_m:T1"][0])
    for reading_m in (0.0, None, 58.0):
        then, after = two_plans(reading_m)
        assert len(then.cautions) == 1 and "T1" in then.cautions[0] and not after.cautions
        for one, other in zip((then, after), true, strict=True):
            np.testing.assert_allclose(one.hours["level_m:T1"], other.hours["level_m:T1"], atol=0.5)


def test_the_envelope_covers_a_jump_until_it_is_confirmed_or_trusted(planned):
    first = planned(4.5, SIX)  # far enough above the band's limit that the reading is not gone by at once
    expected_m = first.hours["level_m:T1"][0]
    doubted, trusted = (planned(expected_m - 0.5, SEVEN, previous=first, trust_levels=each) for each in (False, True))
    assert (doubted.tanks.fault[0], trusted.tanks.fault[0]) == ("jump", "")
    assert [doubted.tanks.level_m[0], trusted.tanks.level_m[0]] == pytest.approx(
        [expected_m, expected_m - 0.5], abs=0.01
    )
    assert doubted.hours["level_m:T1"][0] - doubted.hours["level_low_m:T1"][0] > 0.5
    confirmed = planned(doubted.hours["level_m:T1"][0] - 1, SEVEN + timedelta(hours=1), previous=doubted)
    assert not confirmed.cautions
    assert [miss.error_m[0] for miss in confirmed.handover.next.decision.misses if miss.hours[0]] == pytest.approx(
        [-0.5, -0.5], abs=0.02
    )


@pytest.mark.parametrize("controller", ["robust", "ctmpc1"])
def test_with_a_gauge_that_stays_out_the_plan_stays_in_the_band_and_the_tank(planned, controller):
    made = planned(3.2, SIX, {"demand": {"error": 0.5}}, controller=controller)
    for hour in range(1, 9):
        made = planned(
            None, SIX + timedelta(hours=hour), {"demand": {"error": 0.5}}, controller=controller, previous=made
        )
    assert made.risks and not made.guaranteed
    assert made.hours["level_m:T1"].between(made.tanks.min_level_m[0], made.tanks.max_level_m[0]).all()
    assert made.hours["level_low_m:T1"].min() >= 0.5 and made.hours["level_high_m:T1"].max() <= 6


def test_end_levels_are_not_taken_from_a_bad_reading(planned, first):
    made = planned(0.0, SEVEN, {"end_levels": "start"}, previous=first)
    assert made.hours["level_m:T1"].iloc[-1] >= first.hours["level_m:T1"][0] - 0.01


def test_an_empty_tank_is_a_risk_though_the_band_allows_it(planned):
    made = planned(1.0, SIX, {"band": {"min_fill": 0.0}}, unavailable="PU1")
    assert not made.guaranteed and any("T1 may run empty" in risk for risk in made.risks)


def test_one_command_serves_every_hour(cli, base_inp, base_model_file):
    def job(hour, level):
        Path("scada.csv").write_text(f"Time;T1 level [cm]\n10.03.2025 05:00;310\n10.03.2025 {hour:02}:00;{level}\n")
        flags = "--levels-file", "scada.csv", "--previous", "plan", "--time", f"2025-03-10 {hour:02}:05"
        code, output = cli("plan", base_inp, "--model", base_model_file, *flags)
        assert code == 0 and output.startswith(f"Do now, from Mon {hour:02}:05")
        saved = json.loads(Path("plan/plan.json").read_text())
        assert all(f"Caution: {caution}" in output for caution in saved["cautions"])
        return saved

    start = job(6, 320)
    assert start["tanks"][0]["level_m"] == 3.2 and "this is the first" in start["cautions"][0]
    (tank,) = job(7, "Bad")["tanks"]
    assert (tank["reading_m"], tank["fault"]) == (None, "missing")
    assert tank["level_m"] == pytest.approx(start["hours"][0]["level_m:T1"], abs=0.1)
    Path("plan/plan.json").write_text(Path("plan/plan.json").read_text()[:500])
    assert "damaged" in job(8, 300)["cautions"][0]


@pytest.mark.parametrize(
    ("damage", "why"),
    [
        (lambda data: data.update(format=9), "format 9"),
        (lambda data: data["handover"].update(next=3), "damaged"),
        (lambda data: data["handover"]["next"]["sensors"].append({"level_m": 1, "reading_m": 1}), "another network"),
        (lambda data: data["handover"]["next"]["decision"].update(levels_m=[1, 2]), "does not fit"),
        (lambda data: data["handover"].update(start_s=data["handover"]["start_s"] - 3e5), "stale"),
    ],
)
def test_a_last_plan_that_cannot_be_used_is_set_aside(planned, first, tmp_path, damage, why):
    save_plan(first, tmp_path)
    damage(data := json.loads((tmp_path / "plan.json").read_text()))
    (tmp_path / "plan.json").write_text(json.dumps(data))
    made = planned(5.0, SEVEN, previous=tmp_path)
    (caution,) = made.cautions
    assert "set aside" in caution and why in caution and made.tanks.level_m[0] == 5


@pytest.mark.parametrize(
    ("rows", "time", "level_m"),
    [
        ("2025-03-10 05:00,3.0 / 2025-03-10 06:00,3.2 / 2025-03-10 07:00,3.4", "2025-03-10 06:10", 3.2),
        ("2025-03-10 05:55,3.1 / 2025-03-10 06:00,Bad", "2025-03-10 06:00", 3.1),
        ("2025-03-10T05:00Z,3.2 / 2025-03-10T06:00Z,3.4", "2025-03-10 06:00", 3.2),
        ("2024-10-27 02:00,3.0 / 2024-10-27 02:30,3.1 / 2024-10-27 02:00,3.2", "2024-10-27T02:05+01:00", 3.2),
        ("2025-03-10 05:00,3.0 / 2025-03-10 06:00,3.2", None, 3.2),
    ],
)
def test_the_file_gives_the_level_of_the_plans_time(planned, tmp_path, rows, time, level_m):
    (path := tmp_path / "scada.csv").write_text(f"time,LT-101 / {rows}".replace(" / ", "\n"))
    settings = {"prices": {"timezone": "Europe/Berlin"}, "tanks": {"T1": {"tag": "LT-101"}}}
    made = planned(None, time, settings, levels_file=path)
    assert made.tanks.level_m[0] == level_m
    assert ["NOT FOR NOW" in caution for caution in made.cautions] == [True] * (time is None)


def test_a_file_that_is_stale_or_ahead_of_the_clock_is_not_read_in_silence(planned, first, tmp_path):
    (path := tmp_path / "scada.csv").write_text("time,T1\n2025-03-10 05:00,3.0\n")
    with pytest.raises(InputError, match=r"no level for tank T1.*2\.0 hours old"):
        planned(None, SEVEN, levels_file=path)
    assert "2.0 hours old" in planned(None, SEVEN, levels_file=path, previous=first).cautions[0]
    assert planned(4.0, SEVEN, levels_file=path).tanks.level_m[0] == 4

    path.write_text(f"time,T1\n{datetime.now(ZoneInfo('Asia/Tokyo')):%Y-%m-%d %H:%M},3.0\n")
    with pytest.raises(InputError, match="--timezone"):
        planned(None, None, {"prices": {"timezone": "UTC"}}, levels_file=path)
    assert planned(None, None, {"prices": {"timezone": "Asia/Tokyo"}}, levels_file=path).tanks.level_m[0] == 3


@pytest.mark.parametrize("controller", ["robust", "dfmpc"])
def test_the_horizon_may_change_between_two_plans(planned, controller):
    made, level_m = None, 3.2
    for hour, hours in enumerate([72 if controller == "robust" else 30, 24, 8, 2, 12]):
        settings = {"horizon_hours": hours}
        made = planned(level_m, SIX + timedelta(hours=hour), settings, controller=controller, previous=made)
        level_m = made.hours["level_m:T1"][0]
        assert len(made.hours) == hours and not made.cautions


def local(_context):
    return SimpleNamespace(decide=lambda _: LocalControl("the link is down"))


@pytest.mark.parametrize("controller", ["robust", "ctmpc1", local])
def test_an_old_reading_is_carried_forward_by_the_last_plan(planned, tmp_path, controller):
    before = planned(4.0, SIX, controller=controller, unavailable=["PU1"] * (controller == "robust"))
    true_m = before.hours["level_m:T1"][0]
    (path := tmp_path / "scada.csv").write_text(f"time,T1\n2025-03-10 06:05,{4 + (true_m - 4) / 12:.3f}\n")
    late = planned(None, SEVEN, controller=controller, levels_file=path, previous=before)
    fresh = planned(true_m, SEVEN, controller=controller, previous=before)
    assert abs(true_m - 4) > 0.15 and late.tanks.level_m[0] == pytest.approx(true_m, abs=0.01) and not late.cautions
    widths_m = [each.hours["level_high_m:T1"][0] - each.hours["level_low_m:T1"][0] for each in (late, fresh)]
    assert widths_m[0] > widths_m[1] + 0.1


@pytest.mark.parametrize("controller", ["robust", "ctmpc1", local])
def test_with_no_last_plan_an_old_reading_follows_its_trend(planned, town, epanet, tmp_path, controller):
    """The pump is off, and the level falls."""
    shut = "[STATUS]\nPU1 CLOSED\n[TIMES]\nPattern Start 11:00"
    true_m = epanet(town((" LINK PU1", ";"), add=shut), 2).levels_m["T1"]
    (path := tmp_path / "scada.csv").write_text(f"time,T1\n2025-03-10 11:00,3\n2025-03-10 12:00,{true_m[0]:.2f}\n")
    made = planned(None, "2025-03-10 12:55", controller=controller, levels_file=path)
    assert made.tanks.level_m[0] == pytest.approx(np.interp(55, [0, 60], true_m), abs=0.06)
    assert (made.tanks.reading_m[0], made.tanks.fault[0]) == (round(true_m[0], 2), "old") and made.cautions


def test_a_frozen_gauge_is_found_though_its_rows_are_late(planned, tmp_path):
    made, path = planned(4.0, SIX, unavailable="PU1"), tmp_path / "scada.csv"
    path.write_text("time,T1\n2025-03-10 06:40,4.0\n")
    assert planned(None, SEVEN, levels_file=path, previous=made).tanks.fault[0] == "frozen"


@pytest.mark.parametrize("controller", ["robust", "ctmpc1", local])
@pytest.mark.parametrize(("text", "hours"), [(None, 1), ("", 2), ("time,T1\n", 1)])
def test_without_its_file_a_plan_goes_by_the_last(planned, first, tmp_path, controller, text, hours):
    path, time = tmp_path / "scada.csv", SIX + timedelta(hours=hours)
    if text is not None:
        path.write_text(text)
    with pytest.raises(InputError, match=r"scada\.csv"):
        planned(None, time, controller=controller, levels_file=path)
    made = planned(None, time, controller=controller, levels_file=path, previous=first)
    assert made.tanks.level_m[0] == pytest.approx(first.hours["level_m:T1"][hours - 1], abs=0.01)
    assert made.tanks.fault[0] == "missing" and "scada.csv" in made.cautions[0]


@pytest.mark.parametrize(
    "settings",
    [
        {"pumps": {"drive": "fixed", "max_starts": 1}},
        {"valves": {"P3": {}}},
        {"sources": {"R1": {"max_m3_per_day": 2000}}},
        {"start": "2025-02-05", "end_levels": "start", "horizon_hours": 2},
    ],
)
def test_other_settings_may_come_and_go_between_plans(base_inp, settings):
    made, level_m = None, 3.2
    for hour, own in enumerate([{}, settings, {}]):
        study = load_study(base_inp, **{"horizon_hours": 4} | own)
        made = plan(study, {"T1": level_m}, SIX + timedelta(hours=hour), previous=made)
        assert made.tanks.level_m[0] == pytest.approx(level_m, abs=1e-4)
        level_m = made.hours["level_m:T1"][0]
