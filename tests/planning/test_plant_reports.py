"""Plans from all that a plant logs, and when they may say that they are guaranteed. The plant is plain EPANET."""

import json
import re
from datetime import datetime, timedelta
from pathlib import Path

import drifted
import numpy as np
import pandas as pd
import pytest

from wdn_rmpc import load_study, plan
from wdn_rmpc.planning.plan import save_plan

pytestmark = pytest.mark.usefixtures("few_searches")
TOWN = (Path(__file__).parents[2] / "examples" / "town.inp").read_text()
TWO_PUMPS = TOWN.replace(" PU1  R1", " PU2  R1  J1  HEAD HC1\n PU1  R1").replace(
    "[CONTROLS]", "[CONTROLS]\n LINK PU2 OPEN IF NODE T1 BELOW 1\n LINK PU2 CLOSED IF NODE T1 ABOVE 3"
)
SIX, HOUR, LEVEL = datetime(2025, 1, 6, 6), timedelta(hours=1), "T1 level (m)"


def worn(text):
    return drifted.edited(text.replace("40  52", "40  46.8"), "JUNCTIONS", lambda words: drifted.scaled(words, 2, 1.15))


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")

    def planned(levels, time=None, text=TOWN, **more):
        (folder / "town.inp").write_text(text)
        study = load_study(folder / "town.inp", horizon_hours=8, tanks={"T1": {"min_level_m": 2.0}})
        if isinstance(levels, pd.DataFrame):
            levels.to_csv(folder / "scada.csv")
            levels, time, more = (
                {},
                time or levels.index[-1].to_pydatetime(),
                more | {"levels_file": folder / "scada.csv"},
            )
        return plan(
            study, levels if isinstance(levels, dict) else {"T1": levels}, time, **{"controller": "robust-fixed"} | more
        )

    return planned


@pytest.fixture(scope="module")
def rows():
    return drifted.history(worn(TOWN), 2, gauges=["J1"])


def until(rows, is_wanted):
    """Up to the last whole hour of that kind."""
    return rows[: rows.index[is_wanted & (rows.index.minute == 0)][-1]]


def test_a_plan_is_made_on_the_plant_that_the_rows_show(planned, rows, tmp_path):
    seen = until(rows, (rows["PU1 status"].rolling(5).min().shift(-4) == 1) & (rows[LEVEL] < 3.5))
    made = planned(seen)
    assert re.match(r"PU1 gives (9|10|11)% less head", made.differences[0]) and "calibrate" in made.cautions[-1]
    assert not any("taken to be off" in note for note in made.notes) and made.unproven == ""
    save_plan(made, tmp_path)
    (pump,), (zone,) = json.loads((tmp_path / "plan.json").read_text())["plant"].values()
    assert pump["running"] and pump["head_factor"] == pytest.approx(0.9, abs=0.01)
    assert pump["run_hours"] == pytest.approx(seen["PU1 status"][-96:].mean() * 24, abs=0.5)
    assert np.mean(zone["forecast_lps"]) == pytest.approx(1.15 * zone["filed_lps"], rel=0.04)
    assert made.hours.demand_lps.tolist() == pytest.approx(zone["forecast_lps"][:8], rel=0.01)
    assert made.hours["flow_lps:PU1"].max() == pytest.approx(rows["PU1 flow (L/s)"].nlargest(80).median(), rel=0.07)


def test_rows_after_the_plans_time_are_not_looked_at(planned, rows):
    time = rows.index[120].to_pydatetime()
    pd.testing.assert_frame_equal(planned(rows, time).hours, planned(rows[:time]).hours)


@pytest.mark.parametrize("controller", ["robust-fixed", "nompc"])
def test_a_files_states_say_which_pumps_run(planned, rows, controller, base_model):
    seen = until(rows, rows["PU1 status"] == 1)[-1:]
    more = {"controller": controller, "model": base_model} if controller == "nompc" else {}
    text = (Path(__file__).parents[1] / "data" / "inp-cases" / "base.inp").read_text()
    made = planned(seen, text=text, **more)
    assert made.plant["pumps"][0]["running"] and not any("taken to be off" in note for note in made.notes)


def test_a_stuck_gauge_in_the_rows_gives_way_to_the_flows(planned, rows):
    seen = until(rows, rows["PU1 status"].rolling(18).max() == 0)
    for hours, fault in ((1, "at odds"), (4, "frozen")):
        stuck = seen.copy()
        stuck.loc[stuck.index[-4 * hours :], LEVEL] = seen[LEVEL].iloc[-4 * hours - 1] + 0.001 * (
            np.arange(4 * hours) % 2
        )
        made = planned(stuck)
        assert made.tanks.fault[0] == fault and not made.guaranteed and "T1" in made.cautions[0]
        assert made.tanks.level_m[0] == pytest.approx(seen[LEVEL].iloc[-1], abs=0.15)


def test_a_stuck_gauge_whose_last_digit_flickers_is_never_believed(planned):
    made = planned(5.0, SIX)
    for hour in range(1, 8):
        made = planned(5.319 + 0.001 * (hour % 2), SIX + hour * HOUR, previous=made)
        assert not made.guaranteed and (hour < 2 or (made.tanks.fault[0] == "frozen" and made.cautions))
    assert made.tanks.level_m[0] < 5


def test_a_reading_under_the_limit_is_not_overruled(planned):
    first = planned(2.4, SIX)
    assert first.hours["level_m:T1"][0] > 2.3
    made = planned(1.94, SIX + HOUR, previous=first)
    assert (made.tanks.fault[0], made.tanks.level_m[0]) == ("jump", 1.94) and "less safe" in made.cautions[0]
    assert made.pumps.on_h.min() == 0 and "below its limit of 2.00 m now" in made.risks[0]


def row(level_m, running=(), tripped="", status=0):
    readings = {LEVEL: level_m}
    for name in ("PU1", "PU2"):
        runs = name in running and name != tripped
        state = status if name == tripped else int(runs)
        readings |= {f"{name} status": state, f"{name} flow (L/s)": 35 * runs, f"{name} power (kW)": 25 * runs}
    return readings


@pytest.mark.parametrize("status", [0, 1])  # a status may only echo the command
def test_a_tripped_pump_is_named_and_its_twin_takes_over(planned, status):
    rows = pd.DataFrame([row(2.3), row(2.2)], index=pd.Index([SIX - HOUR / 4, SIX], name="Time"))
    first = planned(rows, text=TWO_PUMPS)
    due = first.pumps.query("on_h < 0.4 and off_h > 0.6").pump.tolist()
    rows.loc[SIX + HOUR / 2] = row(2.1, due, due[0], status)
    made = planned(rows, text=TWO_PUMPS, previous=first)
    assert [text.split(",")[0] for text in made.cautions if "tripped" in text] == [
        f"{due[0]} was off when a plan had it on"
    ]
    assert due[0] not in set(made.pumps.pump) and made.pumps.on_h.min() < 0.1 and not made.guaranteed


def test_a_tripped_pump_is_tried_again_after_a_day_but_not_trusted_until_it_has_run(planned):
    def after(previous, hours, *readings, out=("PU2",)):
        times = pd.date_range(end=SIX + hours * HOUR, periods=len(readings), freq="15min", name="Time")
        return planned(pd.DataFrame(readings, index=times), text=TWO_PUMPS, previous=previous, unavailable=out)

    made = after(after(None, 0, row(2.3), row(2.2)), 0.5, row(2.15), row(2.1))
    for hours in range(5, 26, 5):  # with PU1 out of service too, so that it does not fail again
        made = after(made, hours, row(4.1), row(4.0), out=("PU1", "PU2"))
    made = after(made, 26, row(2.3), row(2.2))
    assert "PU1" in set(made.pumps.pump) and any("PU1 was off" in text for text in made.cautions)
    assert not made.guaranteed
    made = after(made, 26.5, row(2.25, ["PU1"]), row(2.3, ["PU1"]))
    assert not any("tripped" in text for text in [*made.cautions, made.unproven])


def test_a_pump_that_is_back_is_used_at_once(planned):
    without = planned(2.1, SIX, unavailable=["PU1"])
    made = planned(1.85, SIX + 2 * HOUR / 3, previous=without)
    assert without.pumps.empty and made.pumps.on_h.min() == 0


def test_a_guarantee_is_earned_and_lost(planned):
    made, flags = planned(4.0, SIX), []
    assert not made.risks and "only 0 of the 3 hours" in made.verdict and not made.hours.guaranteed.any()
    for hour, off_m in enumerate([0, 0, 0, -0.2, 0], start=1):
        made = planned(made.hours["level_m:T1"][0] + off_m, SIX + hour * HOUR, previous=made)
        flags.append(made.guaranteed)
    assert flags == [False, False, True, False, False] and "1 hour ago" in made.unproven


def test_a_model_that_keeps_missing_points_to_calibrate(planned):
    made = planned(4.0, SIX)
    for hour in range(1, 5):
        assert not any("calibrate" in text for text in made.cautions)
        edge_m = made.hours[f"level_{'low' if hour % 2 else 'high'}_m:T1"][0]
        made = planned(edge_m + 0.06 * (-1) ** hour, SIX + hour * HOUR, previous=made)
    assert "keeps missing" in made.cautions[-1] and "calibrate" in made.cautions[-1]
