"""The file's trips and clock bans outlive its level rules, and what cannot be kept is pointed out."""

import contextlib

import numpy as np
import pytest
from conftest import run_epanet
from operating import NO_CONTROLS, operate

import wdn_rmpc
from wdn_rmpc.config.resolve import open_network
from wdn_rmpc.control.hydraulic.prediction import SMALL_NODES
from wdn_rmpc.network.reader import read_network
from wdn_rmpc.network.stations import find_stations
from wdn_rmpc.results.diagnostics import changes_to_the_file
from wdn_rmpc.results.safeguards import of_the_file

STOP, START = "PUMP PU1 STATUS IS CLOSED", "PUMP PU1 STATUS IS OPEN"
LOW, HIGH = f"IF TANK T1 LEVEL BELOW 2|THEN {START}", f"IF TANK T1 LEVEL ABOVE 5|THEN {STOP}"
NIGHT = "IF SYSTEM CLOCKTIME >= 1 AM|AND SYSTEM CLOCKTIME < 5 AM"
TALL = ("6    14 ", "9    11 ")
SUCTION = "[JUNCTIONS]\n IN 0 0\n[PIPES]\n DRAW R1 IN 300 200 120\n"


def rules(*texts):
    return "[RULES]\n" + "".join(f"RULE {i}\n{text}\n".replace("|", "\n") for i, text in enumerate(texts, start=1))


def controls(*texts):
    return "[CONTROLS]\n" + "".join(f" LINK PU1 {text}\n" for text in texts)


def safeguards(path):
    network = read_network(path)
    return network, find_stations(network)[0].safeguards


def pressures_while_pumping_m(path, node):
    """In plain EPANET."""
    from wntr.epanet.toolkit import ENepanet
    from wntr.epanet.util import EN

    engine, found = ENepanet(), []
    with contextlib.chdir(path.parent):
        engine.ENopen(path.name, "plain.rpt", "")
        engine.ENopenH()
        engine.ENinitH(0)
        while True:
            engine.ENrunH()
            if engine.ENgetlinkvalue(engine.ENgetlinkindex("PU1"), EN.FLOW) > 0:
                found.append(engine.ENgetnodevalue(engine.ENgetnodeindex(node), EN.PRESSURE))
            if not engine.ENnextH():
                break
        engine.ENclose()
    return np.array(found)


@pytest.mark.parametrize(
    "protection",
    [
        controls("CLOSED IF NODE J1 ABOVE 54"),
        controls("0 IF NODE J1 ABOVE 54", "OPEN IF NODE J1 BELOW 45"),  # with a reset
        rules(f"IF NODE J1 HEAD > 66|AND {START}|THEN PUMP PU1 SETTING IS 0"),
        rules(f"IF TANK T1 LEVEL ABOVE 5|OR JUNCTION J1 PRESSURE >= 54|THEN {STOP}"),
        rules(f"IF TANK T1 LEVEL BELOW 5|AND JUNCTION J1 PRESSURE BELOW 54|THEN {START}|ELSE {STOP}"),
        controls("CLOSED IF NODE J1 ABOVE 529.3") + "[OPTIONS]\n Pressure KPA",
    ],
)
def test_a_trip_is_read_however_it_is_written(town, protection):
    network, kept = safeguards(town(add=protection))
    assert [trip.text(network) for trip in kept.trips] == ["the pressure at J1 is above 54 m"]
    assert not kept.unread


@pytest.mark.parametrize(
    ("operation", "trips_m"),
    [
        (controls("OPEN IF NODE J3 BELOW 32", "CLOSED IF NODE J3 ABOVE 36"), []),
        (controls("OPEN IF NODE J1 BELOW 45", "CLOSED IF NODE J1 ABOVE 52"), []),
        (controls("OPEN IF NODE J3 BELOW 32", "CLOSED IF NODE J3 ABOVE 36", "CLOSED IF NODE T1 ABOVE 5.9"), []),
        (controls("OPEN IF NODE J3 BELOW 32", "CLOSED IF NODE J3 ABOVE 36", "CLOSED IF NODE J3 ABOVE 40"), [64]),
        (controls("OPEN IF NODE J3 BELOW 32", "CLOSED IF NODE J3 ABOVE 36", "CLOSED IF NODE J1 ABOVE 54"), [66]),
        (controls("OPEN IF NODE J1 BELOW 52", "CLOSED IF NODE J1 ABOVE 54"), [66]),  # it restarts on a full tank
    ],
)
def test_a_pressure_switch_that_stands_in_for_the_level_is_no_trip(town, operation, trips_m):
    _, kept = safeguards(town(NO_CONTROLS, add=operation))
    assert [trip.when.value for trip in kept.trips] == pytest.approx(trips_m)
    assert not kept.unread


@pytest.mark.parametrize("drive", ["variable", "fixed"])
def test_the_plant_keeps_a_suction_trip_against_any_request(town, drive):
    path = town(("PU1  R1", "PU1  IN"), TALL, add=SUCTION + controls("CLOSED IF NODE IN BELOW 7.8"))
    run = operate(path, 60, hours=4, pumps={"drive": drive})
    assert pressures_while_pumping_m(path.with_name("replay.inp"), "IN").min(initial=9) >= 7.8
    assert drive == "fixed" or run.each_hour("flow_lps").min() > 20  # a drive slows down
    assert "trips when the pressure at IN is below 7.8 m" in run.notes


def test_the_plant_keeps_a_trip_on_the_pumps_flow(town):
    run = operate(town(add=rules(f"IF PUMP PU1 FLOW ABOVE 35|THEN {STOP}")), 60, hours=2)
    assert 25 < run.replay.steps.flow_lps["PU1"].max() <= 35


@pytest.mark.usefixtures("few_searches")
@pytest.mark.parametrize(("controller", "streets"), [("robust-fixed", 0), ("robust", SMALL_NODES)])
def test_robust_plans_within_a_trip_on_a_node_that_a_skeleton_would_drop(town, tmp_path, controller, streets):
    main = "[JUNCTIONS]\n GAUGE 12 0\n[PIPES]\n TAP J1 GAUGE 5 50 120\n"
    main += "".join(f"[JUNCTIONS]\n S{i} 18 0\n[PIPES]\n Q{i} J4 S{i} 10 100 120\n" for i in range(streets))
    # Cheap nights make the trip bind: without it, a drive takes the pressure to 55.5 m.
    main += f"[PATTERNS]\n TARIFF {'1 ' * 7}{'3 ' * 17}\n[ENERGY]\n Global Pattern TARIFF\n"
    path = town(TALL, add=main + controls("CLOSED IF NODE GAUGE ABOVE 53"))
    study = wdn_rmpc.load_study(path, days=1, controllers=[controller])
    wdn_rmpc.run(study, out=tmp_path / "out", jobs=1)
    # By the minute, since the tank goes on rising between the file's steps.
    replay = tmp_path / "out" / "replay" / f"{controller}.inp"
    replay.write_text(replay.read_text().replace("[END]", "[TIMES]\n Hydraulic Timestep 0:01\n[END]"))
    assert 51.5 < pressures_while_pumping_m(replay, "GAUGE").max() <= 53


@pytest.mark.parametrize(
    "odd",
    [
        rules(f"IF JUNCTION J1 PRESSURE ABOVE 54|AND TANK T1 LEVEL ABOVE 4|THEN {STOP}"),
        rules("IF JUNCTION J1 PRESSURE ABOVE 54|THEN PUMP PU1 SETTING IS 0.9"),
        rules(f"IF LINK P2 FLOW ABOVE 90|THEN {STOP}"),
        rules(f"IF LINK P4 STATUS IS CLOSED|THEN {STOP}"),
        rules(f"IF SYSTEM DEMAND ABOVE 90|THEN {STOP}"),
    ],
)
def test_what_is_neither_plain_nor_kept_is_a_caution_and_is_not_listed_as_taken_away(town, odd):
    controlled = open_network(wdn_rmpc.load_study(town(add=odd)))
    (caution,) = of_the_file(controlled)
    assert "rule 1 (IF " in caution and "no schedule obeys it" in caution
    assert "Taken away, to schedule station PU1: 2 controls on PU1." in changes_to_the_file(controlled)


@pytest.mark.parametrize(
    ("operation", "minutes", "is_unsure"),
    [
        (rules(f"{NIGHT}|THEN {STOP}", LOW, HIGH), [(60, 300)], False),
        (rules(LOW, HIGH, f"{NIGHT}|THEN {STOP}|PRIORITY 2"), [(60, 300)], False),
        (rules(f"IF SYSTEM CLOCKTIME >= 22:30|OR SYSTEM CLOCKTIME < 2|THEN {STOP}", LOW, HIGH), [(1350, 120)], False),
        (rules(LOW, HIGH, f"{NIGHT}|THEN {STOP}"), [], True),  # the level rule wins the tie
        (rules(f"{NIGHT}|THEN {STOP}") + controls("OPEN IF NODE T1 BELOW 2"), [], True),
        (rules(f"IF SYSTEM TIME > 30|AND SYSTEM TIME < 34|THEN {STOP}", LOW, HIGH), [], True),  # not every day
        (rules(f"{NIGHT}|THEN {STOP}", f"{LOW}|PRIORITY 3", HIGH), [], False),  # it may run if it must
        (rules(f"{NIGHT}|THEN {STOP}|ELSE {START}"), [], False),
        (rules(f"{NIGHT}|AND TANK T1 LEVEL BELOW 5|THEN {START}|ELSE {STOP}"), [], False),
        (controls("CLOSED AT CLOCKTIME 1 AM", "OPEN IF NODE T1 BELOW 2"), [], False),
    ],
)
def test_a_rule_that_overrides_the_levels_by_the_clock_is_an_outage(town, operation, minutes, is_unsure):
    _, kept = safeguards(town(NO_CONTROLS, ("ClockTime 12 am", "ClockTime 7 am"), add=operation))
    assert [(ban.since, ban.until) for ban in kept.bans] == minutes
    assert bool(kept.unsure_bans) == is_unsure


@pytest.mark.usefixtures("few_searches")
def test_a_plan_keeps_the_files_outage_and_carries_its_cautions(town):
    odd = f"IF SYSTEM DEMAND ABOVE 90|THEN {STOP}"
    study = wdn_rmpc.load_study(town(NO_CONTROLS, add=rules(f"{NIGHT}|THEN {STOP}", LOW, HIGH, odd)))
    plan = wdn_rmpc.plan(study, {"T1": 2.6}, "2025-03-10 00:00")
    flow_lps = plan.hours["flow_lps:PU1"].to_numpy()
    assert flow_lps[0] > 20 and flow_lps[1:5] == pytest.approx(0, abs=0.01)
    assert ["rule 4" in caution for caution in plan.cautions] == [True]
    assert any("PU1 is out from 01:00 until 05:00" in note for note in plan.notes)


@pytest.mark.parametrize(
    "stop",
    [
        controls("CLOSED AT TIME 12.5"),
        controls("CLOSED AT CLOCKTIME 6:30 PM"),
        rules(f"IF SYSTEM TIME >= 12.5|THEN {STOP}"),
        rules(f"IF SYSTEM CLOCKTIME = 6:30 PM|THEN {STOP}"),
    ],
)
def test_a_day_with_one_stop_repeats_from_the_pumps_initial_status(town, stop):
    changes = NO_CONTROLS, ("48:00", "24:00"), ("6    14 ", "8    25 "), ("ClockTime 12 am", "ClockTime 6 am")
    by_clock = controls("OPEN AT CLOCKTIME 6 AM", "CLOSED AT CLOCKTIME 6:30 PM")
    expected = run_epanet(town(*changes, add=by_clock), 72)
    run = operate(town(*changes, add=stop), hours=72)
    np.testing.assert_allclose(run.each_hour("levels_m")[:, 0], expected.levels_m["T1"], atol=0.01)
