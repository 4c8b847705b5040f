"""The parts of one decision, each from a timetable that is given to it."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import wdn_rmpc
from wdn_rmpc.control.hydraulic.back_off import tube_around
from wdn_rmpc.control.hydraulic.controller import HydraulicController
from wdn_rmpc.control.hydraulic.feedback import corrected
from wdn_rmpc.control.hydraulic.linearisation import Linearisation
from wdn_rmpc.control.hydraulic.output_map import FAR
from wdn_rmpc.control.hydraulic.parameters import Parameters
from wdn_rmpc.control.hydraulic.prediction import _responses
from wdn_rmpc.control.hydraulic.problem import Candidate
from wdn_rmpc.control.hydraulic.refinement import Stopping, refined
from wdn_rmpc.control.hydraulic.rounding import Rounding
from wdn_rmpc.control.hydraulic.search import Effort, Search
from wdn_rmpc.control.hydraulic.timetable import Spells
from wdn_rmpc.model.exchange import Decision
from wdn_rmpc.model.history import PumpHistory
from wdn_rmpc.network.conditions import Conditions
from wdn_rmpc.plants.controlled_plant import ControlledPlant
from wdn_rmpc.plants.outline import outline_of
from wdn_rmpc.setup.opened import Setup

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
        outlook = self.outlook = controller.outlook
        self.predictor = outlook.predictor
        timetable = tuple(Spells.of([0], [line_up], [speed]) for line_up, speed in settings)
        self.along = self.predictor.run(outlook.trajectory.situation, timetable)
        self.problem = tube_around(self.predictor, outlook.problem, outlook.estimate, self.along).problem
        self.linear, self.plan = Linearisation.of(self.predictor, self.along), Candidate.of(self.problem, self.along)

    def least_margin(self, trajectory):
        return trajectory.outputs[:, self.predictor.output_map.margins].min()


@pytest.mark.parametrize(
    ("level_m", "prices", "pumps"),
    [
        (2.3, "3 3 1 1 3 3 1 1", {}),
        (2.6, "1 1 1 3 3 3 3 3", {}),
        (2.2, "5 4 3 2 1 2 3 4", {"min_run_minutes": 120, "min_rest_minutes": 120}),
        (2.4, "1 4 1 4 1 4 1 4", {"max_starts": 1}),
        (5.2, "1 1 1 1 9 9 9 9", {}),
    ],
)
def test_the_search_does_as_well_as_the_best_of_all_hourly_timetables(town, level_m, prices, pumps):
    """Eight hours from 05:00, through the morning's peak. The search may also switch within an hour."""
    network = town(
        ("[TIMES]", "[TIMES]\n Pattern Start 5:00"),
        add=f"[PATTERNS]\n TARIFF {'1 ' * 5}{prices}{' 1' * 11}\n[ENERGY]\n Global Pattern TARIFF",
    )
    given = Given(network, level_m, [(0, 1.0)], hours=8, tanks=LIMIT, pumps={"drive": "fixed"} | pumps)
    problem, found = given.outlook.problem, given.outlook.trajectory
    assert len(found.situation.demand) == 8 and np.ptp(problem.price_per_kwh) > 0 and not given.outlook.handed_back

    def total(trajectory):
        """Each has the back-offs of its own tube: one that has used its last start needs more."""
        return tube_around(given.predictor, problem, given.outlook.estimate, trajectory).problem.terms(trajectory).total

    every = (Spells.of(3600 * np.arange(8), on, np.ones(8)) for on in product([0, 1], repeat=8))
    least = min(total(given.predictor.run(found.situation, (spells,))) for spells in every)
    assert np.isfinite(least) and total(found) <= least + 0.005 * abs(least)


@pytest.mark.parametrize(("level_m", "is_started"), [(2.1, True), (4.0, False)])
def test_a_resting_pump_is_started_where_the_tank_is_about_to_leave_its_band(base_inp, level_m, is_started):
    given = Given(base_inp, level_m, [(0, 1.0)], tanks=LIMIT)
    search = Search(given.predictor, given.problem, given.outlook.estimate, given.along)
    assert search.run(Effort(rounds=0, extra_rounds=0, content=0.0), turn=1) == 0  # the feedback alone does it
    found = search.best.trajectory
    assert found.line_ups.any() == is_started and given.problem.ends_m(found)[:2].min() > 2.0


@pytest.mark.parametrize(("level_m", "pumps"), [(2.1, 1), (1.0, 3)])
def test_the_feedback_starts_no_more_pumps_than_it_needs(town, level_m, pumps):
    network = town(add="[PUMPS]\nPU2 R1 J1 HEAD HC1\nPU3 R1 J1 HEAD HC1")
    given = Given(network, level_m, [(0, 1.0)], tanks=LIMIT, pumps={"drive": "fixed", "ideal": True})
    (spells,) = corrected(given.predictor, given.problem, given.linear.A, given.along)
    assert int(spells.line_up[0]).bit_count() == pumps


def test_the_whole_back_off_is_defended_in_the_coming_hour_and_above_a_dry_tank(base_inp):
    given = Given(base_inp, 3.0, [(0, 1.0)], tanks=LIMIT)
    _, urgent, _, dry = replace(given.problem, back_off_m=np.full((2, 3, 1), 0.2)).tiers
    np.testing.assert_allclose(urgent.low_m[:, 0], [2.2, 2.18, 2.18])
    assert (dry.low_m >= 0.5 + 0.02 * 5.5 + 0.2 - 1e-9).all()


def test_a_narrow_back_off_is_defended_like_a_wide_one(base_inp):
    """Two hours' rest takes the tank a millimetre under its limit."""
    fall_m = 3.0 - Given(base_inp, 3.0, [(0, 1.0)], hours=2).along.levels_m[-1, 0]
    given = Given(base_inp, 1.999 + fall_m, [(0, 1.0)], hours=2, tanks=LIMIT)
    for back_off_m in (0.006, 0.06):
        problem = replace(given.problem, back_off_m=np.full((2, 2, 1), back_off_m))
        assert problem.terms(given.along).levels > 0.5 * problem.scale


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


@pytest.mark.parametrize(("radius", "steps"), [(Parameters().trust_radius, 1), (0.5, 2)])
def test_a_step_in_speed_does_not_stall_a_pump_with_a_flat_curve(town, radius, steps):
    """It gives 1 m more at no flow than at its best, so 4% less speed would stop its flow.

    The largest step that a search makes gains at once. One of the whole 4% is taken back, and made shorter.
    """
    flat = "HC1  0  51\n HC1  30  50\n HC1  70  44"
    given = Given(town(("HC1  40  52", flat)), 3.0, [(1, 1.0)], pumps={"min_run_minutes": 600})
    just_started = [given.problem.switching[0]._replace(past=[PumpHistory().switched(True, 0)])]
    problem = replace(given.problem, switching=just_started, parameters=Parameters(trust_radius=radius))
    plan = Candidate.of(problem, given.along)
    tuned = refined(given.predictor, problem, given.linear, plan, Stopping(steps, least_gain=0.0), is_rough=True)
    assert tuned.trajectory.speeds.min() < 1 and tuned.total < plan.total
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
    timetable = Rounding(given.predictor, given.problem, given.along, with_drives=True).timetable([0, 1])
    found = given.predictor.run(given.along.situation, timetable)
    assert given.problem.terms(found).bill < given.plan.terms.bill and given.least_margin(found) >= 0


@pytest.mark.parametrize(("line_up", "speed", "is_stalled"), [(0, 1.0, False), (1, 1.0, False), (1, 0.5, True)])
def test_an_ideal_pump_is_not_left_on_without_flow(base_inp, line_up, speed, is_stalled):
    """That would be a rest which no limit on starts, runs or rests has counted. Half speed cannot lift to the tank."""
    given = Given(base_inp, 4.0, [(line_up, speed)], hours=2, pumps={"ideal": True})
    delivers = given.along.outputs[:, given.predictor.output_map.pump_flow].min() > 1e-3
    assert is_stalled == (line_up and not delivers) == (given.plan.terms.margins > given.problem.scale)
