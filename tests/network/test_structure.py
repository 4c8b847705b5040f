"""Stations are found from the layout, and taking one over leaves the file's other operation as it was."""

import numpy as np
import pytest
from conftest import run_epanet

import wdn_rmpc
from wdn_rmpc.config.resolve import open_network
from wdn_rmpc.network.reader import read_network
from wdn_rmpc.network.rules import release
from wdn_rmpc.network.stations import describe, find_stations

UPPER_ZONE = """
[JUNCTIONS]
 J5 30 0
 J6 50 2 DAY
[PIPES]
 P5 J5 J6 900 150 120
[PUMPS]
 PU2 J3 J5 HEAD HC2
[CURVES]
 HC2 6 35
"""
UPPER_TANK = "[TANKS]\n T2 85 2 0 4 8 0\n[PIPES]\n P6 J6 T2 100 150 120\n"


def found(path):
    network = read_network(path)
    return {s.name: (describe(network, s), [network.tanks[i].name for i in s.fills]) for s in find_stations(network)}


def test_parallel_pumps_form_one_station(town):
    assert found(town(add="[PUMPS]\n PU2 R1 J1 HEAD HC1")) == {"PU1+PU2": ("2 pumps in parallel", ["T1"])}


def test_pumps_in_series_form_one_station(town):
    path = town(("PU1  R1", "PU1  J0"), add="[JUNCTIONS]\n J0 10 0\n[PUMPS]\n PU0 R1 J0 HEAD HC1")
    assert found(path) == {"PU0+PU1": ("1 pump then 1 pump in series", ["T1"])}


def test_a_booster_is_a_station_of_its_own(town):
    assert found(town(add=UPPER_ZONE + UPPER_TANK)) == {
        "PU1": ("1 pump", ["T1"]),
        "PU2": ("1 pump, boosting from the zone of T1", ["T2"]),
    }


def test_a_pump_that_alone_supplies_consumers_keeps_its_own_rules(town):
    controlled = open_network(wdn_rmpc.load_study(town(add=UPPER_ZONE)))
    assert ([s.name for s in controlled.stations], [s.name for s in controlled.others]) == (["PU1"], ["PU2"])


def test_pumps_on_reservoirs_at_one_head_form_one_station_unless_the_study_tells_them_apart(town):
    path = town(add="[RESERVOIRS]\n R2 10\n R3 16\n[PUMPS]\n PU2 R2 J1 HEAD HC1\n PU3 R3 J1 HEAD HC1")
    assert list(found(path)) == ["PU1+PU2", "PU3"]
    for settings in ({"stations": {"PU2": {"max_kw": 30}}}, {"sources": {"R2": {"cost_per_m3": 0.1}}}):
        controlled = open_network(wdn_rmpc.load_study(path, **settings))
        assert [station.name for station in controlled.stations] == ["PU1", "PU2", "PU3"]


def test_a_pump_that_lifts_into_a_reservoir_keeps_its_own_rules(town):
    """EPANET's reservoir never falls, so to rest this pump would be a saving on paper only."""
    path = town(
        add="[RESERVOIRS]\n RIVER -20\n[JUNCTIONS]\n J0 0 0\n[PIPES]\n P0 J0 R1 90 250 120\n"
        "[PUMPS]\n RAW RIVER J0 HEAD HC1"
    )
    assert [station.name for station in open_network(wdn_rmpc.load_study(path)).others] == ["RAW"]


def test_net3_has_a_bypass():
    controlled = open_network(wdn_rmpc.load_study("net3"))
    assert [describe(controlled.network, s) for s in controlled.stations] == ["1 pump", "1 pump, with bypass 330"]


def test_pumps_with_no_one_flow_cannot_be_grouped(town):
    study = wdn_rmpc.load_study(town(add=UPPER_ZONE + UPPER_TANK), stations={"All": {"pumps": ["PU1", "PU2"]}})
    with pytest.raises(wdn_rmpc.InputError, match="neither side by side nor in series"):
        open_network(study)


@pytest.mark.parametrize(("control", "lowest_m"), [("BELOW 2", 2.0), ("BELOW 4", 3.0)])
def test_the_default_band_starts_where_the_files_own_operation_goes(town, control, lowest_m):
    path = town(("BELOW 2", control))
    limits, levels = open_network(wdn_rmpc.load_study(path)).limits, run_epanet(path, 168).levels_m["T1"]
    assert limits.min_level_m[0] == pytest.approx(min(levels.min(), 3.0), abs=1e-3)
    assert limits.min_level_m[0] == pytest.approx(lowest_m, abs=0.4)
    assert limits.max_level_m[0] == pytest.approx(5.89)


@pytest.mark.parametrize(
    "premises",
    [
        "IF TANK T1 LEVEL ABOVE 4",
        "IF TANK T1 LEVEL < 4\nAND SYSTEM CLOCKTIME >= 6 AM",
        "IF SYSTEM CLOCKTIME >= 8 PM\nOR TANK T1 LEVEL BELOW 3\nAND SYSTEM TIME > 5",
    ],
)
@pytest.mark.parametrize("then", ["", "AND PUMP PU1 STATUS IS OPEN"])
def test_a_released_link_leaves_the_rest_of_its_rules_in_force(town, tmp_path, premises, then):
    """The spare pipe is closed throughout, so taking it out of the rules must change nothing."""
    rules = f"""[PIPES]\n SPARE J1 J4 100 100 120 0 Closed\n[RULES]
    RULE a\n{premises}\nTHEN PIPE SPARE STATUS IS CLOSED\n{then}\nELSE PUMP PU1 STATUS IS CLOSED\nPRIORITY 2
    RULE b\nIF TANK T1 LEVEL BELOW 5.5\nTHEN PUMP PU1 STATUS IS OPEN\nPRIORITY 1"""
    path = town((" LINK PU1", ";"), add=rules)
    released = release(read_network(path).inp, {"SPARE"})
    assert not any("SPARE" in line.tokens for line in released.rows("RULES"))
    (tmp_path / "released.inp").write_text(released.text)
    before, after = run_epanet(path, 48), run_epanet(tmp_path / "released.inp", 48)
    assert (before.energy_kwh == 0).any() and before.energy_kwh.any()
    np.testing.assert_allclose(after.levels_m["T1"], before.levels_m["T1"], atol=1e-6)
