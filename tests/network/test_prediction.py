"""On networks with every sort of valve, control, rule and time step, an hour's prediction is the plant's hour."""

import random

import numpy as np
import pytest

import wdn_rmpc
from wdn_rmpc.config.resolve import open_network
from wdn_rmpc.control.answers import schedule_of
from wdn_rmpc.control.hydraulic.actuators import actuators_of
from wdn_rmpc.control.hydraulic.output_map import OutputMap
from wdn_rmpc.control.hydraulic.prediction import Calibration, Predictor, Situation
from wdn_rmpc.control.hydraulic.timetable import Spells, stretches
from wdn_rmpc.model.exchange import Decision
from wdn_rmpc.network.conditions import Conditions
from wdn_rmpc.network.libraries import is_23, libraries
from wdn_rmpc.network.settings import as_setting
from wdn_rmpc.plants import baseline
from wdn_rmpc.plants.controlled_plant import ControlledPlant
from wdn_rmpc.plants.epanet import released_inp

HOURS = 12
SEEDS = range(24)
SETTINGS = {
    "PRV": [0, 24, 28, 33],
    "PSV": [0, 35, 45, 70],
    "PBV": [0, 10, 25],
    "FCV": [0, 2, 6],
    "TCV": [0, 200, 3000],
    "PCV": [0, 5, 40, 100],
    "GPV": [],
    "PIPE": [],
    "PUMP": [0, 0.8, 1.1],
}


def generated(seed: int) -> str:
    """A scheduled pump fills T0. From its main, three links of any sort each feed a consumer and a tank."""
    dice = random.Random(seed)
    pick, needs_23 = dice.choice, seed % 4 == 3 and is_23(max(libraries()))
    parts = {
        "JUNCTIONS": ["J1 12 0", "J2 20 8 DAY", "J3 24 7"],
        "RESERVOIRS": ["R 10"],
        "TANKS": [f"T0 {dice.uniform(53, 56):.1f} 3 0.5 6 {pick([8, 14])} 0"],
        "PIPES": ["P1 J1 J2 600 250 120", "P2 J2 J3 500 200 120", "P3 J3 T0 300 200 120"],
        "PUMPS": ["PU R J1 HEAD MAIN"],
        "CURVES": ["MAIN 50 54", "SMALL 6 22", "LOSS 0 0", "LOSS 5 20", "LOSS 20 200"],
        "PATTERNS": ["DAY 0.5 0.4 1.3 1.6 1.1 0.8 1.2", "1 1.2 0.7 1", "SPEED 1 0 0.9"],
        "CONTROLS": ["LINK PU OPEN IF NODE T0 BELOW 2.5", "LINK PU CLOSED IF NODE T0 ABOVE 4"],
        **{name: [] for name in ("VALVES", "STATUS", "RULES")},
        "EMITTERS": pick([[], ["J2 0.2"]]),
        "LEAKAGE": ["P2 4 0.05", "P3 2 0"] if needs_23 else [],
        "TIMES": [
            f"Hydraulic Timestep {pick(['0:01', '0:07', '0:15', '1:00', '1:00', '2:00'])}",
            f"Pattern Timestep {pick(['0:20', '1:00', '1:00', '2:00'])}",
            f"Report Timestep {pick(['0:01', '0:25', '0:30', '1:00', '1:00', '3:00'])}",
            pick(["", "", "Rule Timestep 0:00:30", "Rule Timestep 0:11"]),
            f"Pattern Start {pick(['0:00', '0:30', '5:00'])}",
            f"Start ClockTime {pick(['12 am', '1:30 am', '10 pm'])}",
            f"Duration {pick([0, 24])}",
        ],
        "OPTIONS": ["Units LPS", pick(["", "", "Demand Model PDA\nRequired Pressure 20"])],
    }
    for i in (1, 2, 3):
        kind, link = pick([each for each in SETTINGS if needs_23 or each != "PCV"]), f"L{i}"
        values = ["OPEN", "CLOSED", *SETTINGS[kind], *SETTINGS[kind]]
        floor_m = 75 if kind == "PUMP" else 35
        parts["JUNCTIONS"] += [f"A{i} 10 0", f"B{i} 10 {pick([1, 3])} DAY"]
        parts["TANKS"] += [f"T{i} {floor_m + dice.uniform(-1, 1):.1f} 3 0.3 {pick([3.7, 5.2])} 9 0"]
        parts["PIPES"] += [f"PA{i} J2 A{i} 900 90 120", f"PB{i} B{i} T{i} 200 100 120"]
        if kind == "PIPE":
            parts["PIPES"] += [f"{link} A{i} B{i} 100 100 120"]
        elif kind == "PUMP":
            parts["PUMPS"] += [f"{link} A{i} B{i} HEAD SMALL {pick(['', 'SPEED 0', 'SPEED 0.9', 'PATTERN SPEED'])}"]
        else:
            setting, loss = pick(SETTINGS[kind] or ["LOSS"]), pick([0, 0, 30])
            loss *= kind != "FCV"  # with one, EPANET 2.2 has two solutions and takes the nearer
            parts["VALVES"] += [f"{link} A{i} B{i} 100 {kind} {setting} {loss}"]
        parts["STATUS"] += pick([[], [], [f"{link} {pick(values)}"]])
        for j in range(pick([0, 2, 2, 3])):
            time = f"{dice.randrange(HOURS)}:{pick(['00', '00', '17'])}"
            if pick([True, False]):
                when = [f"AT TIME {time}", f"AT CLOCKTIME {time}", f"IF NODE T{i} {pick(['BELOW 2.6', 'ABOVE 3.4'])}"]
                when += [f"IF NODE J1 {pick(['BELOW 44', 'ABOVE 50'])}"] * (kind != "PCV")  # EPANET half obeys that
                parts["CONTROLS"] += [f"LINK {link} {pick(values)} {pick(when)}"]
                continue
            premises = [
                f"SYSTEM {pick(['TIME', 'CLOCKTIME'])} {pick(['=', '>=', '<'])} {time}",
                f"TANK T{i} {pick(['LEVEL', 'PRESSURE'])} {pick(['BELOW 2.7', 'ABOVE 3.3'])}",
                f"TANK T0 {pick(['FILLTIME', 'DRAINTIME'])} BELOW 4",
                f"PUMP PU {pick(['STATUS IS OPEN', 'STATUS IS CLOSED', 'SETTING > 0.95', 'FLOW > 30'])}",
                pick(["JUNCTION J3 PRESSURE BELOW 33", "SYSTEM DEMAND > 22"]),
                f"LINK {link} {pick(['STATUS IS OPEN', 'STATUS IS CLOSED', 'STATUS IS ACTIVE', 'SETTING < 3'])}",
            ]
            then, otherwise = (
                f"LINK {link} {'STATUS' if isinstance(value, str) else 'SETTING'} IS {value}"
                for value in (pick(values), pick(values))
            )
            more = pick(["", f"{pick(['AND', 'OR'])} {pick(premises)}"])
            parts["RULES"] += [f"RULE {i}{j}", f"IF {pick(premises)}", more, f"THEN {then}"]
            parts["RULES"] += [pick(["", f"ELSE {otherwise}"]), f"PRIORITY {j}"]
    if pick([False, False, True]):  # a cut-out on a suction tank shortens the plant's step
        parts["TANKS"] += ["WELL 7 3 0 5 20 0"]
        parts["PIPES"] += ["PW R WELL0 500 200 120", "PX WELL0 WELL 500 200 120"]
        parts["JUNCTIONS"] += ["WELL0 0 0"]
        parts["PUMPS"][0] = "PU WELL J1 HEAD MAIN"
        parts["CONTROLS"] += ["LINK PU CLOSED IF NODE WELL BELOW 0.2"]
    return "".join(f"[{name}]\n" + "\n".join(rows) + "\n" for name, rows in parts.items() if rows)


@pytest.fixture(autouse=True)
def short_baseline(monkeypatch):
    monkeypatch.setattr(baseline, "WEEK_H", 2)


def opened(seed, folder):
    (folder / "town.inp").write_text(text := generated(seed))
    stations = {"PU": {"pumps": ["PU"], "control": True}}
    stations |= {name: {"pumps": [name], "control": False} for name in ("L1", "L2", "L3") if f"B{name[1]} HEAD" in text}
    return open_network(wdn_rmpc.load_study(folder / "town.inp", stations=stations, pumps={"ideal": True}))


@pytest.mark.parametrize("seed", SEEDS)
def test_an_hours_prediction_is_the_plants_hour(seed, tmp_path):
    controlled, dice, conditions = opened(seed, tmp_path), random.Random(seed), Conditions(HOURS + 2)
    network, actuators, output_map = controlled.network, actuators_of(controlled), OutputMap(controlled)
    inp = released_inp(network, conditions, controlled.stations, controlled.valves)
    predictor = Predictor(network, inp, actuators, output_map)
    no_error = Calibration.of(np.zeros(2 + len(actuators) + len(network.tanks)), len(actuators))
    states, edges_s = predictor.simulator.initial_states, np.array([0, 3600])
    with ControlledPlant(controlled, conditions) as plant:
        for hour in range(HOURS):
            timetable = tuple(
                Spells.of([0, dice.randrange(60, 3600)], dice.choices(each.line_ups, k=2), [1.0, 0.93])
                for each in actuators
            )
            # The trials at the demand's bounds, and whatever was predicted before, must leave no trace.
            situation = Situation(hour, edges_s, plant.levels_m, states, np.ones(1), np.array([0.5]), no_error)
            predictor.restart(no_error)
            predictor.run(
                Situation(hour + 1, edges_s, plant.levels_m / 2, 0 * states, *np.ones((2, 1)), no_error), timetable
            )
            predicted = predictor.run(situation, timetable)

            times_s, line_ups, speeds = stretches(timetable, edges_s)
            settings = [
                (
                    time_s,
                    {
                        link: as_setting(network, link, state)
                        for link, state in zip(controlled.scheduled_links, row, strict=True)
                    },
                )
                for time_s, row in zip(times_s.tolist(), predictor.commands(line_ups, speeds).tolist(), strict=False)
            ]
            done = plant.step(Decision(np.zeros(1), schedule=schedule_of(settings, controlled)))
            if is_23(network.plant_version) and done.phantom_m3.any():
                break  # whether 2.3 shuts a full tank hangs on the last bit of its level
            np.testing.assert_allclose(predicted.steps.levels_m[-1], done.levels_m, atol=2e-3, err_msg=f"hour {hour}")
            energy_kwh = predicted.by_hour(predicted.outputs[:, output_map.power]).sum()
            assert energy_kwh == pytest.approx(done.energy_kwh, abs=0.05), f"hour {hour}"
            states = predicted.steps.states[-1]


@pytest.mark.parametrize("seed", SEEDS[::2])
def test_hours_that_are_handed_back_are_those_of_plain_epanet(seed, tmp_path, epanet):
    controlled, conditions = opened(seed, tmp_path), Conditions(HOURS)
    with ControlledPlant(controlled, conditions) as plant:
        levels_m = [plant.step(Decision(np.zeros(1), handed_back="why")).levels_m for _ in range(HOURS)]
    ruled, released = (released_inp(controlled.network, conditions, each) for each in ((), controlled.stations))
    ruled = ruled.drop("TIMES").add("TIMES", [line.text for line in released.rows("TIMES")])
    (tmp_path / "rules.inp").write_text(ruled.text)
    plain = epanet(tmp_path / "rules.inp", HOURS)
    np.testing.assert_allclose(np.transpose(levels_m), list(plain.levels_m.values()), atol=2e-3)


def test_a_valve_that_is_not_observed_may_have_any_setting_that_its_controls_give(town):
    branch = "[JUNCTIONS]\nJ5 18 0\n[RESERVOIRS]\nR2 30\n[PIPES]\nP5 J5 R2 500 150 120\n[VALVES]\nV J2 J5 150 FCV 0"
    path = town(add=f"{branch}\n[CONTROLS]\nLINK V 6 AT CLOCKTIME 10 PM\nLINK V 0 AT CLOCKTIME 6 AM")
    controlled = open_network(wdn_rmpc.load_study(path))
    inp = released_inp(controlled.network, Conditions(1), controlled.stations)
    predictor = Predictor(controlled.network, inp, actuators_of(controlled), OutputMap(controlled))
    assert predictor.other_states(predictor.simulator.initial_states) == [(1, 6.0)]
    assert predictor.other_states(np.array([1.0, 6.0])) == [(1, pytest.approx(0, abs=1e-5))]


def test_a_pump_that_is_far_from_its_duty_is_costly_and_not_impossible(town):
    """It has constant power, and runs at over twice the flow at which its efficiency is taken to peak."""
    path = town(("HEAD HC1", "POWER 12"))
    controlled = open_network(wdn_rmpc.load_study(path, pumps={"duty_flow_lps": 13.0}))
    network, output_map, conditions = controlled.network, OutputMap(controlled), Conditions(1)
    predictor = Predictor(
        network, released_inp(network, conditions, controlled.stations), actuators_of(controlled), output_map
    )
    no_error, edges_s = Calibration.of(np.zeros(4), 1), np.array([0, 3600])
    with ControlledPlant(controlled, conditions) as plant:
        situation = Situation(
            0, edges_s, plant.levels_m, predictor.simulator.initial_states, np.ones(1), np.zeros(1), no_error
        )
        hour = plant.step(Decision(np.zeros(1), schedule=wdn_rmpc.Schedule({"PU1": 1.0})))
    predicted = predictor.run(situation, (Spells.of([0], [1], [1.0]),))
    assert hour.energy_kwh > 3 * output_map.rated_kw.sum()
    assert predicted.by_hour(predicted.outputs[:, output_map.power]).sum() == pytest.approx(hour.energy_kwh, rel=0.01)
    assert predicted.outputs[:, output_map.margins][:, output_map.limits.index(("balance", ""))].min() > 0
