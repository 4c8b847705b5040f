"""The parts of one decision, each from a timetable that is given to it."""

from dataclasses import replace

import numpy as np
import pytest

import wdn_rmpc
from wdn_rmpc.control.hydraulic.controller import HydraulicController
from wdn_rmpc.control.hydraulic.gauges import FAR
from wdn_rmpc.control.hydraulic.linearisation import Linearisation
from wdn_rmpc.control.hydraulic.prediction import _responses
from wdn_rmpc.control.hydraulic.refinement import Candidate, Refinement
from wdn_rmpc.control.hydraulic.relief import relieved
from wdn_rmpc.control.hydraulic.rounding import Rounding
from wdn_rmpc.control.hydraulic.timetable import Spells
from wdn_rmpc.model.exchange import Decision
from wdn_rmpc.network.conditions import Conditions
from wdn_rmpc.plants.controlled_plant import ControlledPlant
from wdn_rmpc.plants.outline import outline_of
from wdn_rmpc.setup.opened import Setup

pytestmark = pytest.mark.usefixtures("few_searches")
LIMIT = {"T1": {"min_level_m": 2.0}}


class Given:
    """The first decision's problem, and the outcome of one setting that each station holds throughout."""

    def __init__(self, network, level_m, settings, hours=3, **study):
        setup = self.setup = Setup.of(wdn_rmpc.load_study(network, horizon_hours=hours, **study))
        controller = HydraulicController(setup.controlled, setup.study.tuning, hours)
        controller.decide(
            setup.forecaster.observe(
                outline_of(setup.controlled), 0, pattern_hour=0, levels_m=np.array([level_m]), peak_kw=0, switches={}
            )
        )
        outlook = controller.outlook
        self.predictor = outlook.predictor
        timetable = tuple(Spells.of([0], [line_up], [speed]) for line_up, speed in settings)
        self.along = self.predictor.run(outlook.trajectory.situation, timetable)
        self.objective = outlook.goals.objective(self.predictor, self.along)
        self.linear, self.plan = Linearisation.of(self.predictor, self.along), Candidate.of(self.objective, self.along)

    def least_margin(self, trajectory):
        return trajectory.outputs[:, self.predictor.gauges.margins].min()


@pytest.mark.parametrize(("level_m", "is_started"), [(2.1, True), (4.0, False)])
def test_a_resting_pump_is_started_where_the_tank_is_about_to_leave_its_band(base_inp, level_m, is_started):
    given = Given(base_inp, level_m, [(0, 1.0)], tanks=LIMIT)
    found = relieved(given.predictor, given.objective, given.linear, given.plan).trajectory
    assert found.line_ups.any() == is_started and given.objective.ends_m(found)[:2].min() > 2.0


def test_a_narrow_reserve_is_defended_like_a_wide_one(base_inp):
    """Two hours' rest takes the tank a millimetre under its limit."""
    fall_m = 3.0 - Given(base_inp, 3.0, [(0, 1.0)], hours=2).along.levels_m[-1, 0]
    given = Given(base_inp, 1.999 + fall_m, [(0, 1.0)], hours=2, tanks=LIMIT)
    for reserve_m in (0.006, 0.06):
        objective = replace(given.objective, reserve_m=np.full((2, 2, 1), reserve_m))
        assert objective.early_penalty(given.along) > 0.5 * objective.scale


def test_the_first_hours_reach_is_the_plants_where_the_tank_fills_within_it(town):
    """At the expected demand the tank ends full, so it cannot end higher. At the highest it does not get there."""
    network = town(("T1  55    3 ", "T1  55    5.45 "))
    given = Given(network, 5.45, [(1, 1.0)], demand={"error": 0.5})
    situation, controlled = given.along.situation, given.setup.controlled
    with ControlledPlant(controlled, Conditions(1, 1 + situation.spread[:1, None])) as plant:
        lowest_m = plant.step(Decision(np.zeros(1), schedule=wdn_rmpc.Schedule({"PU1": 1.0}))).levels_m[0]
    assert lowest_m < 5.9
    np.testing.assert_allclose(given.predictor.first_reach_m(given.along)[:, 0], [6 - lowest_m, 0], atol=2e-3)


def test_an_unsound_solution_at_high_demand_does_not_leave_a_stretch_without_a_reserve():
    """Rows hold a tank's rise and the margin that says whether EPANET's solution is sound."""
    expected = np.array([[0.5, FAR]] * 3)
    high, low = [[9, -1], [0.3, FAR], [9, -1]], [[0.6, FAR], [0.7, FAR], [0.5, FAR]]
    response, low_response = _responses(expected, np.array([high, low]), np.array([True, True, False]))
    np.testing.assert_allclose([response[:, 0], low_response[:, 0]], [[-0.1, -0.2, -0.2], [0.1, 0.2, 0.2]])
    assert (np.abs(response[:, 1]) > FAR).tolist() == [True, False, True]


def test_one_step_in_speed_does_not_stall_a_pump_with_a_flat_curve(town):
    """It gives 1 m more at no flow than at its best, so 4% less speed would stop its flow."""
    flat = "HC1  0  51\n HC1  30  50\n HC1  70  44"
    given = Given(town(("HC1  40  52", flat)), 3.0, [(1, 1.0)], pumps={"min_run_minutes": 600})
    refinement = Refinement(given.predictor, given.objective, given.linear)
    tuned = refinement.tuned(given.plan, reach=1.0, most_steps=1, until_s=np.inf)
    assert tuned.trajectory.speeds.min() < 1 and tuned.merit.total < given.plan.merit.total
    assert given.least_margin(tuned.trajectory) >= 0


def test_stations_in_series_are_rounded_beside_each_other(town):
    """Either may slow down beside the other at top speed. If both did, no water would reach the tank.

    The consumers between them keep them from being run as one.
    """
    network = town(
        ("PU1  R1  J1  HEAD HC1", "PU1  R1  J0  HEAD HC1\n PU2  J0  J1  HEAD HC1"),
        (" J1  12    0", " J0  12    1\n J1  12    0"),
        ("HC1  40  52", "HC1  40  28"),
    )
    apart = {name: {"pumps": [name]} for name in ("PU1", "PU2")}
    given = Given(network, 2.5, [(1, 1.0)] * 2, hours=3, stations=apart)
    timetable = Rounding(given.predictor, given.objective, given.along, thorough=False).timetable([0, 1])
    found = given.predictor.run(given.along.situation, timetable)
    assert given.objective.bill(found) < given.objective.bill(given.along) and given.least_margin(found) >= 0
