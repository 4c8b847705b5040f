"""The check of a reading against its prediction, and a run whose gauges fail."""

import numpy as np
import pytest

import wdn_rmpc
from wdn_rmpc.config.schema import Scenario
from wdn_rmpc.control.readings import Prediction, check, unchecked
from wdn_rmpc.results.runs import Episode
from wdn_rmpc.simulation.sensors import Sensors

NAN = float("nan")


def follow(start_m, readings_m, rise_m=0.2):
    """A tank of 6 m that should rise by so much an hour, give or take 0.1 m, and can be off by 1 m at most."""
    hours = [unchecked(np.array([start_m]))]
    for reading_m in readings_m:
        predicted = Prediction(hours[-1].levels_m[0] + rise_m, 0.1, 1.0, bottom_m=0.0, top_m=6.0, hours=1.0)
        hours.append(check(np.array([reading_m]), [predicted], hours[-1].sensors))
    return hours[1:]


def faults(hours):
    return [hour.sensors[0].fault for hour in hours]


@pytest.mark.parametrize(
    ("reading_m", "fault"),
    [(NAN, "missing"), (0.0, "zero"), (-3, "outside"), (58, "outside"), (np.inf, "outside"), (5.9, "impossible")],
)
def test_a_bad_reading_between_true_ones_is_replaced_and_not_learned(reading_m, fault):
    hours = follow(3.0, [3.2, reading_m, 3.6, 3.8])
    assert faults(hours) == ["", fault, "", ""]
    assert [hour.levels_m[0] for hour in hours] == pytest.approx([3.2, 3.4, 3.6, 3.8])
    assert [hour.learnable[0] for hour in hours] == [True, False, False, True]
    assert hours[1].doubt_m.ravel() == pytest.approx([0.1, 0.1])


def test_a_burst_is_allowed_for_at_once_and_believed_when_confirmed():
    first, second, third = hours = follow(3.0, [2.5, 2.0, 1.5])
    assert faults(hours) == ["jump", "", ""]
    assert first.levels_m - first.doubt_m[0] == pytest.approx(2.5)
    assert (second.levels_m[0], second.confirmed_m[0], third.levels_m[0]) == pytest.approx((2.0, -0.7, 1.5))


def test_a_jump_that_is_not_confirmed_is_forgotten():
    first, second = follow(3.0, [2.5, 3.4])
    assert faults([first, second]) == ["jump", ""] and not second.confirmed_m[0] and not second.doubt_m.any()


def test_a_gauge_that_is_set_right_is_believed_without_widening_the_gate():
    assert faults(follow(1.0, [4.2, 4.4, 3.9])) == ["impossible", "", "jump"]


@pytest.mark.parametrize(("level_m", "rise_m"), [(3.0, 0.1), (3.0, -0.1), (6.0, -0.1)])
def test_a_frozen_gauge_is_found_though_each_hours_move_is_inside_the_gate(level_m, rise_m):
    hours = follow(level_m, [level_m] * 8, rise_m)
    assert faults(hours) == [""] * 2 + ["frozen"] * 6
    assert hours[-1].levels_m[0] == pytest.approx(level_m + 8 * rise_m)
    assert not any(hour.learnable[0] for hour in hours)


def test_a_tank_may_stay_full_or_empty():
    assert not any(faults(follow(5.9, [6.0] * 8)) + faults(follow(0.3, [0.1, *[0.0] * 8], rise_m=-0.2)))
    assert not any(faults(follow(0.0, [0.0] * 8)))


def test_a_gauge_that_stays_at_zero_is_never_believed():
    hours = follow(3.0, [0.0] * 48, rise_m=-0.05)
    assert all(faults(hours)) and hours[-1].levels_m[0] == pytest.approx(0.6)
    assert hours[-1].doubt_m.max() == 3


def test_a_tank_that_may_have_emptied_at_once_is_allowed_for_from_the_second_zero():
    first, second = follow(0.8, [0.0, 0.0])
    assert (first.levels_m - first.doubt_m[0], second.levels_m - second.doubt_m[0]) == pytest.approx((0.9, 0))


def test_a_scenarios_gauges_have_the_noise_and_the_faults_asked_for(base_model):
    def level_m(sensors, hour):
        return sensors.read(wdn_rmpc.Observation(hour, np.array([3.0]), None, None, None)).levels_m[0]

    scenario = Scenario(name="gauges", sensor_noise_m=0.03, sensor_faults=0.3)
    whole, later = (Sensors(Episode(scenario, 1, first, 3000 - first), base_model.storage) for first in (0, 24))
    read_m = np.array([level_m(whole, hour) for hour in range(3000)])
    is_near = np.abs(read_m - 3) < 0.12
    assert [np.isnan(read_m).mean(), (read_m == 0).mean(), is_near.mean()] == pytest.approx([0.1, 0.1, 0.7], abs=0.02)
    assert read_m[is_near].std() == pytest.approx(0.03, rel=0.1)
    np.testing.assert_equal([level_m(later, hour) for hour in range(1, 50)], read_m[25:74])


@pytest.mark.usefixtures("few_searches")
def test_a_run_with_bad_gauges_keeps_the_band_to_within_their_noise(base_inp, base_model, tmp_path):
    """No controller is told the noise, so about one seed in eight has an hour that ends just outside."""
    scenarios = [{"name": "true"}, {"name": "bad", "sensor_noise_m": 0.02, "sensor_faults": 0.2}]
    study = wdn_rmpc.load_study(base_inp, days=2, controllers=["robust", "ctmpc2"], scenarios=scenarios)
    summary = wdn_rmpc.run(study, tmp_path, model=base_model, jobs=1).summary.set_index(["scenario", "controller"])
    assert not summary.violation_hours["true"].any() and not summary.solver_failures.any()
    assert summary.violation_hours.sum() <= 1 and summary.worst_violation_m.max() < 0.02
    assert not summary.doubted_readings["true"].any() and (summary.doubted_readings["bad"] >= 4).all()
    np.testing.assert_allclose(summary.adjusted_cost_per_day["bad"], summary.adjusted_cost_per_day["true"], rtol=0.03)
