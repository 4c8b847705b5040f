"""The skeleton that predictions are made on, against EPANET on the whole file."""

import numpy as np
import pytest

from wdn_rmpc.network.conditions import Conditions
from wdn_rmpc.network.engine import Link, Node
from wdn_rmpc.network.reader import read_network
from wdn_rmpc.network.simulator import Simulator
from wdn_rmpc.network.skeleton import MOST_SAG_M, skeleton_of
from wdn_rmpc.plants.epanet import released_inp

ROUGHNESS = {"H-W": (100, 140), "D-W": (0.1, 0.5), "C-M": (0.01, 0.014)}
JUNCTIONS, HOURS = 80, 6


def town(folder, seed, headloss="H-W", units="LPS", add=""):
    """A random tree with some loops and doubled pipes, between a pump and a tank."""
    random, is_si = np.random.default_rng(seed), units == "LPS"
    per_m, per_mm, per_lps = (1, 1, 1) if is_si else (3.28, 1 / 25.4, 15.85)
    ends = [(max(i - int(random.geometric(0.6)), 0), i) for i in range(1, JUNCTIONS)]
    ends += [(i, i + int(random.integers(2, 9))) for i in random.integers(0, JUNCTIONS - 9, 6)] + ends[5::20]
    junctions = [
        f"J{i} {random.uniform(0, 20) * per_m} {random.choice([0, 0.05, 0.2, 1]) * per_lps} {random.choice(['A', ''])}"
        for i in range(JUNCTIONS)
    ]
    pipes = [
        f"P{i} J{a} J{b} {random.uniform(20, 200) * per_m} {random.choice([150, 200]) * per_mm} "
        f"{random.choice(ROUGHNESS[headloss])} {random.choice(['', '0 Open', '3'], p=[0.5, 0.45, 0.05])}"
        for i, (a, b) in enumerate(ends)
    ]
    sections = {
        "JUNCTIONS": junctions,
        "RESERVOIRS": ["R 0"],
        "TANKS": [f"T {60 * per_m} {3 * per_m} 0 {6 * per_m} {15 * per_m} 0"],
        "PIPES": [*pipes, f"RISER J{JUNCTIONS - 1} T {50 * per_m} {200 * per_mm} {ROUGHNESS[headloss][0]}"],
        "PUMPS": ["PU R J0 HEAD C"],
        "CURVES": [f"C {35 * per_lps} {80 * per_m}"],
        "PATTERNS": ["A 0.4 1.6 1", "1 1.2 0.6 0.9 1.5"],
        "COORDINATES": [f"J{i} {i} 0" for i in range(JUNCTIONS)],
        "QUALITY": [f"J{i} 1" for i in range(JUNCTIONS)],
        "VERTICES": [f"P{i} 0 0" for i in range(len(ends))],
        "OPTIONS": [f"Units {units}", f"Headloss {headloss}", "Quality Trace J40", "Demand Multiplier 1.1"],
    }
    text = "".join(f"[{name}]\n" + "\n".join(rows) + "\n" for name, rows in sections.items())
    (folder / "town.inp").write_text(f"{text}{add}\n[END]\n", "utf-8")
    return read_network(folder / "town.inp")


def day(network, skeletonised, factor=1.0, friction=1.0):
    """At each hour: the level, the unmet demand, the power and every head."""
    tank, heads = network.tanks[0], {node: (node, 0.0) for node in range(JUNCTIONS)}
    inp, power = released_inp(network, Conditions(HOURS), ()), [(network.pumps[0].link, Link.POWER_KW)]
    simulator = Simulator(network, inp, [], [(tank.node, Node.DEMAND)], power, heads, skeletonised)
    simulator.restart(friction)
    edges_s, each = 3600 * np.arange(HOURS + 1), np.ones((HOURS, 1))
    steps = simulator.simulate(
        np.array([tank.initial_m]),
        simulator.initial_states,
        edges_s,
        each[:, :0],
        factor * each,
        0 * each[0],
        edges_s[1:],
    )
    at = np.searchsorted(steps.time_s, edges_s)
    readings = steps.readings[at[:-1]]
    unmet_lps, heads_m = readings[:, 1] * network.lps_per_unit, readings[:, 4:] * network.m_per_unit
    return steps.levels_m[at], unmet_lps, readings[:, 3], heads_m


def assert_same_hydraulics(network, **conditions):
    whole = day(network, False, **conditions)
    levels_m, unmet_lps, power_kw, heads_m = day(network, True, **conditions)
    assert (skeleton_of(network.inp, []).node >= 0).sum() < 0.9 * JUNCTIONS
    assert levels_m == pytest.approx(whole[0], abs=5e-4)
    assert unmet_lps == pytest.approx(whole[1], abs=0.01)
    assert power_kw == pytest.approx(whole[2], rel=5e-4)
    low_by_m = (whole[3] - heads_m)[whole[3] > 0]
    assert np.abs(low_by_m).max() < MOST_SAG_M + 0.01
    assert np.quantile(low_by_m, 0.1) > -0.01  # it errs on the safe side
    return whole


@pytest.mark.parametrize("headloss", ROUGHNESS)
@pytest.mark.parametrize("units", ["LPS", "GPM"])
@pytest.mark.parametrize("seed", range(3))
def test_levels_power_and_every_head_are_those_of_the_whole_file(tmp_path, seed, headloss, units):
    assert_same_hydraulics(town(tmp_path, seed, headloss, units), factor=1.1, friction=1.2)


@pytest.mark.parametrize(
    "add",
    [
        "[EMITTERS]\n" + "\n".join(f"J{i} 0.1" for i in range(3, JUNCTIONS, 9)),
        "[DEMANDS]\n" + "\n".join(f"J{i} -0.3 A\nJ{i} 0.2 A" for i in range(3, JUNCTIONS, 9)),
        "[OPTIONS]\nDemand Model PDA\nRequired Pressure 70",
        "[RULES]\nRULE 1\nIF JUNCTION J33 PRESSURE > 0\nAND LINK P50 FLOW > -99\nAND SYSTEM TIME >= 3\n"
        "THEN PUMP PU STATUS IS CLOSED",
        "[JUNCTIONS]\nMULTI 0 1\nEND 0 0.1 A\n[PIPES]\nM1 J9 MULTI 50 150 100\nM2 MULTI END 50 150 100",
        '[JUNCTIONS]\nØ1 0\n"E 1" 0 0.5 A\n[PIPES]\n"M 1" J9 Ø1 50 150 100 2\n"M 2" Ø1 "E 1" 50 150 100 0 open',
    ],
    ids=["emitters", "inflows", "pressure-driven", "rules", "an ID that reads as a keyword", "odd IDs"],
)
def test_what_depends_on_a_junction_keeps_working(tmp_path, add):
    assert_same_hydraulics(town(tmp_path, 0, add=add), factor=1.3)


def test_consumers_behind_a_closed_pipe_are_still_cut_off(tmp_path):
    add = "[JUNCTIONS]\nA 0 0\nB 0 0.3 A\n[PIPES]\nGATE J9 A 50 150 100\nEND A B 50 150 100\n"
    network = town(tmp_path, 0, add=f"{add}[CONTROLS]\nLINK GATE CLOSED AT TIME 3")
    assert skeleton_of(network.inp, []).node[network.nodes.index("B")] == -1
    assert assert_same_hydraulics(network)[1] == pytest.approx(0.3 * 1.1 * np.array([0, 0, 0, 0.4, 1.6, 1]))


def test_a_link_that_is_read_stays(tmp_path):
    network = town(tmp_path, 0)
    gone = np.flatnonzero(skeleton_of(network.inp, []).link < 0)[:5]
    assert len(gone) == 5
    assert (skeleton_of(network.inp, gone.tolist()).link[gone] >= 0).all()
