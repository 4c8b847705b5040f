"""Taking a station over keeps the intent of the file: its standby pumps, speeds, valves, cut-outs and timers."""

import numpy as np
import pytest
from conftest import run_epanet
from operating import NO_CONTROLS, operate

SPARE = "[PUMPS]\n SPARE R1 J1 HEAD HC1\n[STATUS]\n SPARE CLOSED"
BEHIND_A_VALVE = ("PU1  R1  J1", "PU1  R1  OUT"), NO_CONTROLS
VALVE = "[JUNCTIONS]\n OUT 12 0\n[VALVES]\n GATE OUT J1 250 TCV 0 0\n"
WELL = """
[JUNCTIONS]
 RAW 5 -18
[TANKS]
 WELL 5 2 0 5 9 0
[PIPES]
 FEED RAW WELL 20 200 120
 IDLE R1 RAW 20 200 120 0 Closed
"""


def test_a_pump_that_the_file_keeps_closed_stays_closed_until_it_is_allowed(town):
    path = town(add=SPARE)
    kept = operate(path, 70, hours=2)
    assert not kept.replay.steps.flow_lps["SPARE"].any()
    assert "keeps SPARE closed" in kept.notes and "use_standby = true" in kept.notes
    assert operate(path, 70, hours=2, pumps={"use_standby": True}).replay.steps.flow_lps["SPARE"].max() > 20


def test_a_file_with_no_working_operation_has_no_standby(town):
    run = operate(town(NO_CONTROLS, add="[STATUS]\n PU1 CLOSED"), 25, hours=2)
    np.testing.assert_allclose(run.each_hour("flow_lps"), 25, rtol=0.01)


@pytest.mark.parametrize("drive", ["variable", "fixed"])
@pytest.mark.parametrize("speed", [0.92, 1.15])
def test_the_files_speed_is_the_top_one_and_the_fixed_one(town, speed, drive):
    path = town(("HEAD HC1", f"HEAD HC1 SPEED {speed}"), ("PU1 OPEN", f"PU1 {speed}"))
    speeds = operate(path, 90, hours=2, pumps={"drive": drive}).replay.steps.setting["PU1"]
    assert speeds.max() == pytest.approx(speed)


@pytest.mark.parametrize(
    "operation",
    [
        "[CONTROLS]\n LINK PU1 OPEN IF NODE T1 BELOW 2.5\n LINK GATE OPEN IF NODE T1 BELOW 2.5\n"
        " LINK PU1 CLOSED IF NODE T1 ABOVE 2.9\n LINK GATE CLOSED IF NODE T1 ABOVE 2.9",
        "[CONTROLS]\n LINK PU1 OPEN IF NODE T1 BELOW 2.5\n LINK PU1 CLOSED IF NODE T1 ABOVE 2.9\n[RULES]\n"
        "RULE follow\nIF PUMP PU1 STATUS IS OPEN\nTHEN VALVE GATE STATUS IS OPEN\nELSE VALVE GATE STATUS IS CLOSED",
    ],
)
def test_a_valve_that_the_file_switches_with_a_pump_moves_with_it(town, operation):
    """The file would hold the valve shut at these levels."""
    run = operate(town(*BEHIND_A_VALVE, add=VALVE + operation), [30, 30, 0], hours=6)
    np.testing.assert_allclose(run.each_hour("flow_lps")[:, 0], [30, 30, 0] * 2, atol=0.5)
    assert run.replay.levels_m["T1"].min() > 2.9
    assert "2 controls on PU1" in run.notes and "on GATE" in run.notes


@pytest.mark.parametrize("drive", ["variable", "fixed"])
@pytest.mark.parametrize(
    "cut_out",
    [
        "[CONTROLS]\n LINK PU1 CLOSED IF NODE WELL BELOW 1.2",
        "[RULES]\nRULE dry\nIF TANK WELL HEAD < 6.2\nTHEN PUMP PU1 STATUS IS CLOSED",
    ],
)
def test_a_cut_out_on_the_suction_tank_is_a_limit(town, cut_out, drive):
    run = operate(town(("PU1  R1", "PU1  WELL"), add=WELL + cut_out), 40, hours=12, pumps={"drive": drive})
    assert 1.199 < run.replay.levels_m["WELL"].min() < 1.6
    assert run.controlled.limits.min_level_m[-1] >= 1.2
    assert "tank WELL falls to its cut-out, 1.2 m" in run.notes


def test_a_dropped_speed_pattern_is_listed(town):
    path = town(("HEAD HC1", "HEAD HC1 PATTERN SHIFT"), NO_CONTROLS, add="[PATTERNS]\n SHIFT 1 1 0 0")
    assert "the speed pattern SHIFT on PU1" in operate(path, 20, hours=1).notes


@pytest.mark.parametrize(
    "timers",
    [
        "[CONTROLS]\n LINK PU1 CLOSED AT TIME 5.5\n LINK PU1 OPEN AT TIME 11\n LINK PU1 CLOSED AT TIME 17",
        "[RULES]\nRULE a\nIF SYSTEM TIME >= 5:30\nAND SYSTEM TIME < 11\nTHEN PUMP PU1 STATUS IS CLOSED\nPRIORITY 2\n"
        "RULE b\nIF SYSTEM TIME < 17\nTHEN PUMP PU1 STATUS IS OPEN\nELSE PUMP PU1 STATUS IS CLOSED\nPRIORITY 1",
    ],
)
def test_timers_repeat_past_the_duration_like_the_same_times_by_the_clock(town, timers):
    one_day, big = ("48:00", "24:00"), ("6    14 ", "6    25 ")
    times = {"0": "OPEN", "5:30": "CLOSED", "11": "OPEN", "17": "CLOSED"}
    by_clock = "".join(f"\n LINK PU1 {status} AT CLOCKTIME {time}" for time, status in times.items())
    expected = run_epanet(town(NO_CONTROLS, one_day, big, add="[CONTROLS]" + by_clock), 72)
    run = operate(town(NO_CONTROLS, one_day, big, add=timers), hours=72)
    np.testing.assert_allclose(run.each_hour("levels_m")[:, 0], expected.levels_m["T1"], atol=0.01)


def test_an_else_on_another_link_still_fires_when_its_premise_has_no_opposite(town):
    """DRAINTIME is false under every operator while the tank fills."""
    rule = "RULE a\nIF TANK T1 DRAINTIME < 2\nTHEN PUMP PU1 STATUS IS OPEN\nELSE PIPE LOOP STATUS IS OPEN"
    path = town(add=f"[PIPES]\n LOOP J3 J4 300 150 120 0 Closed\n[RULES]\n{rule}")
    before, after = run_epanet(path, 2).steps, operate(path, 35, hours=2).replay.steps
    opened_s = [steps.time_s[np.flatnonzero(steps.flow_lps["LOOP"])[0]] for steps in (before, after)]
    assert opened_s[0] == opened_s[1] > 0


def test_tanks_that_swap_water_at_every_step_are_one_store(town):
    """At a step of 10 s, plain EPANET follows the two without swinging."""
    cell = "[TANKS]\n CELL 54 5 1 7 11 0\n[PIPES]\n TIE T1 CELL 15 450 120"
    expected = run_epanet(town(("Hydraulic Timestep 1:00", "Hydraulic Timestep 0:00:10"), add=cell), 24)
    run = operate(town(add=cell), hours=24)
    assert [tank.name for tank in run.controlled.network.tanks] == ["CELL"]  # the lower one
    np.testing.assert_allclose(run.each_hour("levels_m")[:, 0], expected.levels_m["CELL"], atol=0.06)
    assert "T1 is so closely joined to CELL" in run.notes
