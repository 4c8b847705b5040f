"""Which EPANET runs what, and the files that need 2.3, against plain EPANET 2.3."""

import ctypes
import json
from importlib.util import find_spec

import numpy as np
import pytest
from conftest import CASES, edited

import wdn_rmpc
from wdn_rmpc import InputError
from wdn_rmpc.model.exchange import Decision
from wdn_rmpc.network.conditions import Conditions, with_conditions
from wdn_rmpc.network.engine import Engine
from wdn_rmpc.network.reader import read_network
from wdn_rmpc.network.simulator import Simulator
from wdn_rmpc.network.skeleton import skeleton_of
from wdn_rmpc.plants.epanet import EpanetPlant, released_inp

pytestmark = pytest.mark.skipif(not find_spec("epanet_plus"), reason="epanet-plus has no wheel here")
HOURS = 24
LEAKS = "[LEAKAGE]\nP1 3 0.05\nP3 6 0\nP4 5 0.1"
BRANCH = "[JUNCTIONS]\nJ5 10 0\n[RESERVOIRS]\nR2 30\n[PIPES]\nP5 J5 R2 500 100 120\n[VALVES]\nV J2 J5 100"
NEEDS_23 = {
    "pipe leakage": edited(add=LEAKS),
    "a PCV valve": edited(("[CONTROLS]", f"{BRANCH} PCV 4 2\n[CONTROLS]\nLINK V 1 AT TIME 5")),
    "the flow unit CMS": (CASES / "v23_units_cms.inp").read_text(),
    "an emitter without backflow": edited(("J4  18", "J4  70"), add="[EMITTERS]\nJ4 1\n[OPTIONS]\nBackflow Allowed No"),
    "pressure in BAR": edited(("[CONTROLS]", f"{BRANCH} PRV 2.2\n[OPTIONS]\nPressure BAR\n[CONTROLS]")),
}


@pytest.fixture(autouse=True)
def both_versions(monkeypatch):
    monkeypatch.delenv("WDN_RMPC_EPANET", raising=False)


@pytest.fixture
def only_23(monkeypatch):
    """A function that makes it the user's own build."""
    return lambda: monkeypatch.setenv("WDN_RMPC_EPANET", find_spec("epanet").origin)


def plain_levels_m(path):
    """T1 at each hour's end, from the toolkit and none of our code."""
    toolkit, project = ctypes.CDLL(find_spec("epanet").origin), ctypes.c_void_p()
    tank, now_s, step_s, head = ctypes.c_int(), ctypes.c_long(), ctypes.c_long(1), ctypes.c_double()
    toolkit.EN_createproject(ctypes.byref(project))
    assert not toolkit.EN_open(project, bytes(path), bytes(path.with_suffix(".rpt")), b"")
    toolkit.EN_getnodeindex(project, b"T1", ctypes.byref(tank))
    toolkit.EN_openH(project)
    toolkit.EN_initH(project, 0)
    levels_m = {}
    while step_s.value:
        toolkit.EN_runH(project, ctypes.byref(now_s))
        toolkit.EN_getnodevalue(project, tank, 10, ctypes.byref(head))
        levels_m[now_s.value] = head.value - 55
        toolkit.EN_nextH(project, ctypes.byref(step_s))
    toolkit.EN_closeH(project)
    toolkit.EN_deleteproject(project)
    return [levels_m[3600 * hour] for hour in range(1, HOURS + 1)]


def own_hours(network, conditions=None):
    with EpanetPlant(network, with_conditions(network, conditions or Conditions(HOURS), hourly=False), ()) as plant:
        return [plant.step(Decision(np.zeros(0))) for _ in range(HOURS)]


def leaked(inp):
    """At the start."""
    with Engine(inp) as engine:
        engine.solve()
        return engine.reader("node", [(i + 1, 30) for i in range(engine.integer("count", 0))])().sum()


@pytest.mark.parametrize("feature", NEEDS_23)
def test_a_file_that_needs_23_runs_as_in_plain_23_or_is_refused_with_the_fix(feature, tmp_path, monkeypatch):
    (path := tmp_path / "town.inp").write_text(NEEDS_23[feature])
    for factor in (None, np.ones((HOURS, 1))):
        levels_m = [hour.levels_m[0] for hour in own_hours(read_network(path), Conditions(HOURS, factor))]
        np.testing.assert_allclose(levels_m, plain_levels_m(path), atol=1e-5)
    monkeypatch.setenv("WDN_RMPC_EPANET", "wntr")
    with pytest.raises(InputError, match=rf"town.inp, line \d+: {feature}.* needs EPANET 2.3.*Unset WDN_RMPC_EPANET"):
        read_network(path)


def test_a_leaking_network_is_scheduled_and_its_replay_agrees_with_plain_23(town, tmp_path, few_searches):
    study = wdn_rmpc.load_study(town(add=LEAKS), days=1, controllers=["robust"], horizon_hours=6)
    results = wdn_rmpc.run(study, tmp_path / "out", jobs=1)
    plain_m = plain_levels_m(tmp_path / "out" / "replay" / "robust.inp")
    np.testing.assert_allclose(results.timeseries["level_m:T1"], plain_m, atol=1e-3)
    assert results.details["epanet"]["plant"].startswith("2.3")
    assert not results.summary[["violation_hours", "phantom_m3", "spilled_m3", "unmet_demand_m3"]].any(axis=None)


def test_cut_off_consumers_lack_their_demand_whatever_leaks(town):
    network = read_network(town(add=f"{LEAKS}\n[STATUS]\nP3 CLOSED"))
    assert own_hours(network)[0].unmet_m3 == pytest.approx(5 * 0.5 * 3.6)
    simulator = Simulator(network, network.inp, [])
    readings, _ = simulator.snapshots(np.zeros(1), np.array([[3.0]]), simulator.initial_states[None], np.ones(1))
    assert readings[0, 1] == pytest.approx(5 * 0.5)


def test_leaks_outlast_the_skeleton_ageing_and_a_learned_friction(town):
    network = read_network(town(("H-W", "D-W"), ("120", "0.1"), add=LEAKS))
    usual = leaked(network.inp)
    assert leaked(skeleton_of(network.inp, ()).inp) == pytest.approx(usual, rel=1e-3)
    aged = with_conditions(network, Conditions(1, pipe_ageing=0.2), hourly=False)
    assert leaked(aged) == pytest.approx(usual, rel=0.05)  # the pipes are half as long again, and the pressures rise
    simulator = Simulator(network, network.inp, [], node_items=[(node, 30) for node in range(4)])
    simulator.restart(friction=1.5)
    readings, _ = simulator.snapshots(np.zeros(1), np.array([[3.0]]), simulator.initial_states[None], np.ones(1))
    assert readings[0, 2:].sum() == pytest.approx(usual, rel=0.05)


def test_joined_tanks_leak_as_they_did_apart(town):
    path = town(
        ("[PUMPS]", "[TANKS]\nT2 53 5 2.5 8 10 0\n[PIPES]\nP5 T1 T2 5 400 120\n[PUMPS]"), add=f"{LEAKS}\nP5 900 1"
    )
    assert read_network(path).twins
    assert leaked(read_network(path).inp) == pytest.approx(leaked(read_network(path, join_tanks=False).inp), rel=1e-3)


@pytest.mark.parametrize(
    ("name", "version"),
    [
        ("base", "2.3"),
        ("pump_constant_power", "2.2"),
        ("pump_reservoir_to_tank", "2.2"),
        ("opt_specific_gravity", "2.2"),
    ],
)
def test_a_22_file_runs_on_22_and_is_predicted_on_23_unless_they_differ(name, version):
    network = read_network(CASES / f"{name}.inp")
    assert (network.plant_version[:3], network.prediction_version[:3]) == ("2.2", version)


def test_a_pump_is_predicted_to_start_from_a_full_clearwell(town, epanet, tmp_path):
    network = read_network(town(("PU1  R1  J1", "PU1  CW  J1"), add="[TANKS]\nCW 6 4 0 4 30 0"))
    inp = released_inp(network, Conditions(HOURS), ()).drop("CONTROLS")
    simulator = Simulator(network, inp, [network.pumps[0].link], version=network.prediction_version)
    edges_s, speeds = np.array([0, 3600, 7200]), np.array([[0.0], [1.0]])
    levels_m = np.array([tank.initial_m for tank in network.tanks])
    steps = simulator.simulate(levels_m, np.zeros(1), edges_s, speeds, np.ones((2, 1)), np.zeros(2), np.full(2, 3600))
    (tmp_path / "timed.inp").write_text(inp.add("CONTROLS", ["LINK PU1 0 AT TIME 0", "LINK PU1 1 AT TIME 1"]).text)
    plain_m = epanet(tmp_path / "timed.inp", 2).levels_m["CW"][-1]
    assert steps.levels_m[-1, 1] == pytest.approx(plain_m, abs=1e-3) and plain_m < 3.9


def test_a_file_that_only_22_opens_is_predicted_on_22(town):
    assert read_network(town(add="[TAGS]\nNODE deleted north")).prediction_version.startswith("2.2")


@pytest.mark.parametrize("floor_m", [51.2, 52.7, 53.9, 54.1, 55.3])
@pytest.mark.parametrize("speed", [0.0, 1.0])
def test_a_prediction_on_23_shuts_a_full_or_empty_tank(town, floor_m, speed):
    network = read_network(town((" T1  55    3     0.5  6 ", f" T1 {floor_m} 3 0.2 5.2 ")))
    inp = released_inp(network, Conditions(HOURS), ()).drop("CONTROLS")
    simulator = Simulator(
        network, inp, [network.pumps[0].link], [(network.tanks[0].node, 9)], version=network.prediction_version
    )
    one = np.ones((1, 1))
    steps = simulator.simulate(
        np.array([3.0]), one[0], np.array([0, HOURS * 3600]), speed * one, one, 0 * one[0], 3600 * one[0]
    )
    stored_m3 = (steps.levels_m[-1, 0] - 3) * network.tanks[0].area_m2
    assert np.diff(steps.time_s) @ steps.readings[:, 2] / 1000 == pytest.approx(stored_m3, abs=0.1)


@pytest.mark.parametrize("name", ["pump_constant_power", "opt_default_pattern_implicit"])
def test_a_users_own_23_reads_a_22_file_as_22_does(name, only_23, epanet):
    usual = read_network(CASES / f"{name}.inp")
    only_23()
    network = read_network(CASES / f"{name}.inp")
    assert network.plant_version.startswith("2.3")
    assert (network.fingerprint, network.options) == (usual.fingerprint, usual.options)
    levels_m = [hour.levels_m[0] for hour in own_hours(network, Conditions(HOURS, np.ones((HOURS, 1))))]
    np.testing.assert_allclose(levels_m, epanet(CASES / f"{name}.inp", HOURS).levels_m["T1"], atol=1e-3)


def test_22_alone_runs_a_study_which_is_not_resumed_with_another_version(base_inp, tmp_path, monkeypatch, few_searches):
    study = wdn_rmpc.load_study(base_inp, days=1, controllers=["robust"], horizon_hours=6)
    monkeypatch.setenv("WDN_RMPC_EPANET", "wntr")
    assert wdn_rmpc.run(study, tmp_path, jobs=1).summary.violation_hours[0] == 0
    assert json.loads((tmp_path / "details.json").read_text())["epanet"] == {"plant": "2.2.0", "predictions": "2.2.0"}
    monkeypatch.delenv("WDN_RMPC_EPANET")
    with pytest.raises(InputError, match=r"other settings \(EPANET version\)"):
        wdn_rmpc.run(study, tmp_path, jobs=1)
