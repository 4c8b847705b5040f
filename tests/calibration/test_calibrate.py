"""Each history comes from plain EPANET on a changed file, so the right answer is known."""

import json
import re
from pathlib import Path
from unittest import mock

import drifted
import numpy as np
import pandas as pd
import pytest
from conftest import edited

import wdn_rmpc
from wdn_rmpc.network.reader import read_network
from wdn_rmpc.setup.opened import Setup

WORN = (" HC1  40  52", " HC1  40  46.8")
LOOP = (" P4 ", " P5  J1  J3  500  200  120  0  Open\n P4 ")
EXAMPLES = Path(__file__).parents[2] / "examples"
TOWN = (EXAMPLES / "town.inp").read_text()


def town_with(*changes):
    text = TOWN
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    return text


def calibrated(folder, filed, true, days=8, change=lambda table: table, **how):
    (folder / "filed.inp").write_text(filed, newline="")
    (folder / "true.inp").write_text(true)
    table = drifted.history(true, days, **({"gauges": ["J1"], "step_s": 1800} | how))
    change(table).to_csv(folder / "history.csv")
    with mock.patch("wdn_rmpc.report.calibration_page.Picture"):  # the tutorial's test draws them
        return wdn_rmpc.calibrate(folder / "filed.inp", folder / "history.csv", folder / "out")


def same_day(epanet, folder, hours=24):
    return epanet(folder / "out" / "calibrated.inp", hours), epanet(folder / "true.inp", hours)


def test_a_drifted_plant_is_recovered_in_the_users_own_text(tmp_path, epanet):
    true = town_with(
        WORN,
        (" 120  0 ", " 100  0 "),
        ("ency 75", "ency 68"),
        ("BELOW 2", "BELOW 2.6"),
        ("J2  20    8", "J2  20    11"),
    )
    filed = town_with((" P1 ", ";the old main, Østergade\n P1 "), ("0  Open\n P2", "0  Open ;laid 1962\n P2")).replace(
        "\n", "\r\n"
    )
    found = calibrated(tmp_path, filed, true, 10, lambda table: drifted.spoiled(table, 1))

    assert found.is_good and not found.cautions and 0.05 < found.demand_error < 0.12
    assert re.match(r"PU1 gives (9|10|11)% less head than its curve", found.changes[0])
    assert "PU1 is 68% efficient" in found.changes[1] and "PU1 starts when T1 is at 2.60 m" in found.changes[-1]
    ours, theirs = same_day(epanet, tmp_path)
    assert ours.levels_m["T1"] == pytest.approx(theirs.levels_m["T1"], abs=0.15)
    assert ours.energy_kwh.sum() == pytest.approx(theirs.energy_kwh.sum(), rel=0.02)
    text = (tmp_path / "out" / "calibrated.inp").read_bytes().decode()
    assert ";the old main, Østergade\r\n" in text and "Open ;laid 1962\r\n" in text
    assert len(set(filed.split("\r\n")) - set(text.split("\r\n"))) <= 9
    assert (tmp_path / "filed.inp").read_bytes() == filed.encode()
    study = wdn_rmpc.load_study(tmp_path / "out" / "study.toml")
    assert study.demand.error == found.demand_error and Path(study.network).name == "calibrated.inp"
    assert json.loads((tmp_path / "out" / "calibration.json").read_text())["changes"] == found.changes


@pytest.mark.parametrize("seed", [1, 2])
def test_a_file_that_is_right_comes_back_as_it_was(tmp_path, seed):
    found = calibrated(tmp_path, TOWN, TOWN, seed=seed)
    assert found.is_good and found.changes == [] and (tmp_path / "out" / "calibrated.inp").read_text() == TOWN


def test_levels_and_states_alone_give_the_pumps_flow(tmp_path, epanet):
    found = calibrated(tmp_path, TOWN, town_with(WORN), 10, gauges=[], kinds=("level", "status"))
    ours, theirs = (np.median(each.steps.scaled_lps("PU1")) for each in same_day(epanet, tmp_path))
    assert found.is_good and ours == pytest.approx(theirs, rel=0.03)
    assert any("efficiency" in text and "PU1" in text for text in found.undetermined)


def test_a_pump_that_is_not_logged_is_followed_by_the_level(tmp_path):
    found = calibrated(tmp_path, TOWN, town_with(("BELOW 2", "BELOW 3")), gauges=[], kinds=("level",))
    assert found.demand_error < 0.15 and re.fullmatch(r"PU1 starts when T1 is at (2\.9|3\.0)\d m.*", *found.changes)


def test_a_file_without_demands_gets_them_on_its_own_clock_from_monday(tmp_path, epanet):
    week = " ".join(str(v) for v in np.tile(np.repeat([0.5, 1.5, 1.2, 0.8], 6), 7) * np.repeat([1] * 5 + [0.6] * 2, 24))
    rows = "\n".join(" DAY " + " ".join(part) for part in np.reshape(week.split(), (14, 12)))
    true = re.sub(r" DAY  0.5.*\n DAY .*", rows, TOWN)
    filed = re.sub(
        r"(?m) +\d +DAY$",
        " 0",
        town_with(("12 am", "6 am"), ("Pattern Timestep 1:00", "Pattern Timestep 2:00\n Pattern Start 4:00")),
    )
    found = calibrated(tmp_path, filed, true, 14, step_s=3600)
    ours, theirs = (sum(each.demand_lps.values()) for each in same_day(epanet, tmp_path, 174))
    assert found.is_good and np.abs(ours[:168] - theirs[6:]).mean() < 0.06 * theirs.mean()

    saturday = Setup.of(wdn_rmpc.load_study(tmp_path / "out" / "study.toml", start="2025-01-11"))
    assert saturday.controlled.network.consumption_lps(18)[:, 0] == pytest.approx(ours[120:138], rel=1e-3)


def test_no_consumer_is_invented_between_pumps_in_series(tmp_path):
    filed = town_with(
        (" J1  12", " A  10  0\n B  10  0\n C  10  0\n J1  12"),
        (" PU1  R1  J1  HEAD HC1", " PU0  R1  A  HEAD HC1\n PU1  C  J1  HEAD HC1"),
        (" P1 ", " PA  A  B  50  250  120  0  Open\n PB  B  C  50  250  120  0  Open\n P1 "),
        ("40  52", "40  26"),
    )
    calibrated(tmp_path, filed, filed.replace("0.5 0.4 0.4 0.4", "1.1 1.1 0.9 0.7"))
    network = read_network(tmp_path / "out" / "calibrated.inp")
    assert [network.nodes[node] for node in network.demand_nodes] == ["J2", "J3", "J4"] and len(network.patterns) == 3


def test_us_units_and_darcy_weisbach(tmp_path, epanet):
    def in_feet(text):
        for section, factors in {
            "JUNCTIONS": {1: 3.28084, 2: 15.8503},
            "RESERVOIRS": {1: 3.28084},
            "TANKS": dict.fromkeys(range(1, 6), 3.28084),
            "PIPES": {3: 3.28084, 4: 1 / 25.4, 5: 1 / 120},
            "CURVES": {1: 15.8503, 2: 3.28084},
            "CONTROLS": {7: 3.28084},
        }.items():
            for at, factor in factors.items():
                text = drifted.edited(
                    text, section, lambda words, at=at, factor=factor: drifted.scaled(words, at, factor)
                )
        return text.replace("LPS", "GPM").replace("H-W", "D-W")

    def named(table):
        return table.rename(columns=lambda name: name.replace("(m)", "(ft)").replace("L/s", "gpm"))

    true = town_with(WORN, (" 120  0 ", " 600  0 "), ("ABOVE 5", "ABOVE 4.5"))
    found = calibrated(tmp_path, in_feet(TOWN), in_feet(true), change=named)
    ours, theirs = same_day(epanet, tmp_path)
    assert found.is_good and ours.levels_m["T1"] == pytest.approx(theirs.levels_m["T1"], abs=0.15)


def test_a_wrong_tank_is_named_and_left_as_filed(tmp_path):
    found = calibrated(tmp_path, TOWN, town_with(("6    14", "6    11")))
    assert not found.is_good and "Tank T1 is not the size" in " ".join(found.objections)
    assert re.search(r"T1 holds (3[6-9]|40)% less water", " ".join(found.cautions))
    assert read_network(tmp_path / "out" / "calibrated.inp").tanks[0].area_m2 == pytest.approx(np.pi * 49)
    assert "NOT good enough" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_a_shut_valve_is_named(tmp_path):
    true = town_with(LOOP, ("500  200  120  0  Open\n P4", "500  200  120  0  Closed\n P4"))
    found = calibrated(tmp_path, town_with(LOOP), true, gauges=["J1", "J2"])
    assert any("pipe P5 shut" in text for text in found.cautions), found


def test_a_gauge_with_another_datum_changes_no_pipe(tmp_path):
    def raised(table):
        return table.assign(**{"J1 pressure (m)": table["J1 pressure (m)"] + 4})

    found = calibrated(tmp_path, TOWN, TOWN, change=raised)
    assert found.is_good and found.changes == [] and "J1 reads 4.0 m higher" in found.cautions[0]


def test_a_pump_that_never_ran_is_named_and_stays_out_of_the_baseline(tmp_path):
    spare = (" PU1  R1", " <b>2  R1  J1  HEAD HC1\n PU3  R1  J1  HEAD HC3\n PU1  R1")
    curve = ("[CURVES]", "[CURVES]\n HC3  40  50")
    true = town_with(spare, curve, WORN, ("[ENERGY]", "[STATUS]\n <b>2 Closed\n PU3 Closed\n[ENERGY]"))
    found = calibrated(tmp_path, town_with(spare, curve), true)
    network = read_network(tmp_path / "out" / "calibrated.inp")
    assert [pump.curve[0, 1] * 0.75 for pump in network.pumps] == pytest.approx([46.8, 50, 46.8], rel=0.01)
    assert not network.link_open[network.pumps[0].link] and "never ran: <b>2 and PU3" in found.undetermined[0]
    assert "<b>2" not in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_bad_input_is_refused_and_nothing_is_lost(cli, tmp_path):
    Path("town.inp").write_text(edited())
    table = pd.read_csv(EXAMPLES / "history.csv")
    table[:40].to_csv("short.csv", index=False)
    table[["Time", "PU1 status"]].to_csv("states.csv", index=False)
    Path("mine").mkdir()
    Path("mine/study.toml").write_text('network = "../town.inp"')
    for arguments, words in {
        ("town.inp", "--history", "short.csv"): "needs 2 whole days",
        ("town.inp", "--history", "states.csv"): "no level, flow, power or pressure",
        ("town.inp", "--history", "absent.csv"): "absent.csv",
        ("paper-table1", "--history", "short.csv"): "linear model cannot be calibrated",
        ("town.inp", "--history", "short.csv", "--out", "mine"): "add --overwrite",
        ("mine/study.toml", "--history", "short.csv", "--out", "mine", "--overwrite"): "never alters",
    }.items():
        code, output = cli("calibrate", *arguments)
        assert code == 2 and words in output
    assert not (tmp_path / "calibrated").exists() and Path("mine/study.toml").read_text() == 'network = "../town.inp"'


def test_switches_at_one_tanks_level_do_not_move_a_cut_out_on_another(tmp_path):
    """The pump stops when T1 is full. T2 follows T1, so its level at those moments is much the same each time."""
    second = ("[PIPES]", " T2  55  3  0.5  6  8  0\n\n[PIPES]\n P9  J4  T2  300  150  120  0  Open")
    filed = town_with(second, ("[ENERGY]", " LINK PU1 CLOSED IF NODE T2 ABOVE 5.95\n\n[ENERGY]"))
    found = calibrated(tmp_path, filed, filed.replace("ABOVE 5\n", "ABOVE 4.5\n"), 12)
    assert len(found.changes) == 1 and re.match(r"PU1 stops when T1 is at 4.[45]\d m", found.changes[0])


def test_one_wrong_efficiency_for_all_pumps_reaches_an_idle_twin(tmp_path):
    spare = (" PU1  R1", " PU2  R1  J1  HEAD HC1\n PU1  R1"), ("[ENERGY]", "[STATUS]\n PU2 Closed\n[ENERGY]")
    found = calibrated(tmp_path, town_with(*spare), town_with(*spare, ("ency 75", "ency 66")))
    assert sorted(text.split(" efficient")[0] for text in found.changes) == ["PU1 is 66%", "PU2 is 66%"]


@pytest.mark.parametrize(("diameter_m", "step_s"), [(8, 3600), (2.5, 300)])
def test_the_trigger_of_a_valve_that_is_not_logged_is_where_the_level_turns(tmp_path, diameter_m, step_s):
    """The smaller tank fills or empties within the hour."""
    zone = (
        f"[JUNCTIONS]\n J9  10  6\n[TANKS]\n T9  35  3  0.5  6  {diameter_m}  0\n"
        "[PIPES]\n P8  J2  T9  400  100  120  0  Open\n P9  T9  J9  200  150  120  0  Open\n"
        "[CONTROLS]\n LINK P8 OPEN IF NODE T9 BELOW 2.6\n LINK P8 CLOSED IF NODE T9 ABOVE 5.5\n"
    )
    filed = town_with(("[ENERGY]", f"{zone}[ENERGY]"))
    found = calibrated(tmp_path, filed, filed.replace("BELOW 2.6", "BELOW 2.1"), 6, step_s=step_s)
    assert len(found.changes) == 1 and re.match(r"P8 opens when T9 is at 2.(05|10|15) m", found.changes[0])


def test_a_day_that_runs_an_hour_late_is_found_in_full(tmp_path, epanet):
    """So wide a tank shows the demand through much noise."""
    filed = town_with(("6    14", "6    22"))
    true = drifted.edited(filed, "PATTERNS", lambda words: [words[0], *np.roll(words[1:], 1)])
    calibrated(tmp_path, filed, true, 10)
    ours, theirs = (sum(each.demand_lps.values()) for each in same_day(epanet, tmp_path))
    assert np.abs(ours - theirs).mean() < 0.04 * theirs.mean()


def test_a_tank_that_runs_empty_each_evening_invents_no_demand(tmp_path):
    timer = "LINK PU1 CLOSED AT CLOCKTIME 4 PM\n LINK PU1 OPEN AT CLOCKTIME 10 PM"
    filed = re.sub(r"LINK PU1 OPEN.*\n.*ABOVE 5", timer, town_with(("6    14", "6    7")))
    true = drifted.edited(filed, "PATTERNS", lambda words: [words[0], *(0.9 * np.roll(np.array(words[1:], float), 1))])
    calibrated(tmp_path, filed, true, step_s=3600, gauges=[])
    assert pd.read_csv(tmp_path / "history.csv")["T1 level (m)"].min() < 0.52
    ours, theirs = (read_network(tmp_path / name).consumption_lps(24) for name in ("out/calibrated.inp", "true.inp"))
    assert ours == pytest.approx(theirs, abs=2)


def test_an_impossible_efficiency_is_named_and_the_file_still_opens(tmp_path):
    def too_low(table):
        return table.assign(**{"PU1 power (kW)": table["PU1 power (kW)"] * 0.6})

    found = calibrated(tmp_path, TOWN, TOWN, 5, too_low)
    assert found.changes == [] and re.search(r"No pump is 12\d% efficient", " ".join(found.objections))
    assert (tmp_path / "out" / "calibrated.inp").read_text() == TOWN
