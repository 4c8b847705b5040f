"""Two intakes feed a high-lift pump with no tank between, so that none of them can run or slow down alone."""

import numpy as np
import pytest

import wdn_rmpc
from wdn_rmpc.control.hydraulic.actuators import actuators_of
from wdn_rmpc.model.exchange import Decision
from wdn_rmpc.network.conditions import Conditions
from wdn_rmpc.plants.controlled_plant import ControlledPlant
from wdn_rmpc.setup.opened import Setup

INTAKES = ("IN1", "IN2")


@pytest.fixture
def works(town):
    def write(*changes, add=""):
        controls = "".join(
            f" LINK {pump} OPEN IF NODE T1 BELOW 2\n LINK {pump} CLOSED IF NODE T1 ABOVE 5\n" for pump in INTAKES
        )
        return town(
            ("PU1  R1  J1  HEAD HC1", "IN1  R1  J0  HEAD HC0\n IN2  R2  J0  HEAD HC0\n PU1  J0  J1  HEAD HC1"),
            (" J1  12    0", " J0  12    0\n J1  12    0"),
            (" R1  10", " R1  10\n R2  8"),
            ("HC1  40  52", "HC1  40  31\n HC0  25  22"),
            ("[CONTROLS]\n", "[CONTROLS]\n" + controls),
            *changes,
            add=add,
        )

    return write


def actuators(network, **settings):
    return actuators_of(Setup.of(wdn_rmpc.load_study(network, controllers=["robust"], **settings)).controlled)


def test_only_line_ups_that_move_water_are_offered_and_a_fixed_pump_keeps_its_speed(works):
    (actuator,) = actuators(works(), stations={"IN2": {"drive": "fixed"}, "PU1": {"min_speed": 0.7}})
    assert [unit.name for unit in actuator.units] == [*INTAKES, "PU1"] and actuator.min_speed == 0.7
    commands = actuator.commands(np.array(actuator.line_ups), np.full(4, 0.8))
    assert sorted(commands.tolist()) == [[0, 0, 0], [0, 1, 0.8], [0.8, 0, 0.8], [0.8, 1, 0.8]]


@pytest.mark.parametrize(
    ("changes", "add"),
    [
        ([(" J0  12    0", " J0  12    1")], ""),
        ([], "[PIPES]\n P9  J0  J1  10  200  120  0  CV"),
        ([], "[TANKS]\n T0  28  2  0  4  8  0\n[PIPES]\n P9  J0  T0  50  200  120  0  Open"),
        ([], "[JUNCTIONS]\n J9  30  1\n[PUMPS]\n PU9  J0  J9  HEAD HC0"),
    ],
    ids=["consumers between", "a bypass", "a tank between", "another pump on their main"],
)
def test_intakes_that_can_run_alone_stay_apart(works, changes, add):
    names = [[unit.name for unit in each.units] for each in actuators(works(*changes, add=add))]
    assert ["PU1"] in names and len(names) > 1


@pytest.mark.usefixtures("few_searches")
def test_the_works_move_their_pumping_together_and_carry_on_with_one_intake_out(works, tmp_path, epanet):
    outage = {"pump": "IN1", "from": "00:00", "until": "07:00"}
    study = wdn_rmpc.load_study(
        works((" Global Price 0.15", "")), days=1, controllers=["rules", "robust"], outages=[outage]
    )
    summary = wdn_rmpc.run(study, tmp_path / "out", jobs=1).summary.set_index("controller").loc["robust"]
    steps = epanet(tmp_path / "out" / "replay" / "robust.inp", 24).steps
    first, second, lift = (steps.setting[pump][:-1] > 0 for pump in (*INTAKES, "PU1"))
    is_out = steps.time_s[:-1] < 7 * 3600
    assert (lift == first | second).all() and not first[is_out].any() and second[is_out].any()
    assert summary.saving > 0.2 and summary.violation_hours == 0


def test_an_intake_that_the_file_keeps_closed_does_not_part_the_others(works):
    controls = " LINK IN2 OPEN IF NODE T1 BELOW 2\n LINK IN2 CLOSED IF NODE T1 ABOVE 5\n"
    third = ("IN1  R1", "IN3  R3  J0  HEAD HC0\n IN1  R1"), (" R2  8", " R2  8\n R3  6")
    (actuator,) = actuators(works((controls, ""), *third, add="[STATUS]\n IN2 Closed\n IN3 Closed"))
    assert [unit.name for unit in actuator.units] == ["IN1", "PU1"]


VALVE = "[JUNCTIONS]\n J8  12  0\n[VALVES]\n V1  J8  J1  250  TCV  1  0\n[CONTROLS]\n"
VALVE += " LINK V1 OPEN IF NODE T1 BELOW 2\n LINK V1 CLOSED IF NODE T1 ABOVE 5\n[STATUS]\n V1 Closed\n"


@pytest.mark.parametrize("is_in_series", [True, False])
def test_a_discharge_valve_that_stations_share_lets_them_pump_above_its_own_trigger(works, town, is_in_series):
    if is_in_series:
        network, apart = works(("PU1  J0  J1", "PU1  J0  J8"), add=VALVE), {}
    else:
        beside = "[RESERVOIRS]\n R2  11\n[PUMPS]\n PU2  R2  J8  HEAD HC1\n"
        network, apart = town(("PU1  R1  J1", "PU1  R1  J8"), add=VALVE + beside), {"PU1": {}, "PU2": {}}
    controlled = Setup.of(wdn_rmpc.load_study(network, controllers=["robust"], stations=apart)).controlled
    assert len(controlled.stations) > 1
    running = dict.fromkeys([*INTAKES, "PU1"] if is_in_series else ["PU2"], 1.0)
    with ControlledPlant(controlled, Conditions(1)) as plant:
        hour = plant.step(Decision(np.zeros(len(controlled.stations)), schedule=wdn_rmpc.Schedule(running)))
    assert hour.levels_m[0] > 3.3  # from 3 m
