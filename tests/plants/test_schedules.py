"""One plant carries out schedules, flows and local control within the same limits. Plain EPANET replays each."""

from itertools import cycle

import numpy as np
import pytest
from conftest import run_epanet
from twin import write_twin

import wdn_rmpc
from wdn_rmpc import Decision, LocalControl, Schedule
from wdn_rmpc.config.resolve import open_network
from wdn_rmpc.model.history import PumpHistory, SwitchingLimits
from wdn_rmpc.network.conditions import Conditions
from wdn_rmpc.plants.controlled_plant import ControlledPlant

LARGE_TANK = ("0.5  6    14 ", "0.5  6    40 ")


def carried_out(network, folder, answers, **settings):
    """The answers repeat. Gives the run's hours, and the steps of its replay."""

    class Given:
        def __init__(self, context):
            self.answers = cycle(answers)

        def decide(self, observation):
            return next(self.answers)

    study = wdn_rmpc.load_study(network, **{"days": 1, "controllers": ["rules"]} | settings)
    hours = wdn_rmpc.run(study, folder / "out", controllers={"own": Given}, jobs=1).timeseries
    hours, plain = hours.query("controller == 'own'"), run_epanet(folder / "out" / "replay" / "own.inp", study.hours)
    for tank, levels_m in plain.levels_m.items():
        np.testing.assert_allclose(hours[f"level_m:{tank}"], levels_m, atol=2e-3)
    return hours, plain.steps


def test_pumps_run_at_the_speeds_and_minutes_that_are_named(tmp_path):
    answers = [Schedule({"PU1": 0.9}, {20: {"PU2": 0.95}, 45.5: {"PU1": 0}, 75: {"PU1": 1}}), *[Schedule()] * 23]
    _, steps = carried_out(write_twin(tmp_path, pump_lps=22), tmp_path, answers, pumps={"ideal": True})
    assert np.ravel(steps.switches_s("PU1")).tolist() == [0, 2730]
    assert np.ravel(steps.switches_s("PU2")).tolist() == [1200, 3600]
    assert set(steps.setting["PU1"].round(5)) == {0, 0.9} and set(steps.setting["PU2"].round(5)) == {0, 0.95}


def test_settings_by_the_links_number_are_a_schedule_too(town, tmp_path):
    _, steps = carried_out(town(), tmp_path, [Decision([0], settings=[(0, {4: 0.95}), (1800, {4: 0})]), Schedule()])
    assert [each[0] for each in steps.switches_s("PU1")] == [0, 1800]


@pytest.mark.parametrize("drive", ["variable", "fixed"])
def test_no_mixture_of_answers_passes_the_limits_on_starts_runs_and_rests(town, tmp_path, drive):
    random = np.random.default_rng(1)

    def answer():
        if random.random() < 0.4:
            return [random.choice([0, 10, 45])]
        return Schedule(
            {"PU1": random.integers(2)}, {m: {"PU1": random.integers(2)} for m in random.integers(60, size=4)}
        )

    pumps = {"drive": drive, "max_starts": 4, "min_run_minutes": 50, "min_rest_minutes": 70}
    _, steps = carried_out(town(LARGE_TANK), tmp_path, [answer() for _ in range(72)], pumps=pumps, days=3)
    starts_s, stops_s = steps.switches_s("PU1")
    assert steps.most_starts_in_a_day("PU1") == 4
    assert (stops_s - starts_s[: len(stops_s)]).min() == 3000
    assert (starts_s[1:] - stops_s[: len(starts_s) - 1]).min() == 4200


@pytest.mark.parametrize(
    ("pumps", "asked", "given"),
    [
        ({"drive": "fixed"}, 0.6, 1.0),
        ({"drive": "fixed"}, 0.4, 0.0),
        ({"min_speed": 0.9}, 0.7, 0.9),
        ({"max_speed": 0.95}, 1.2, 0.95),
    ],
)
def test_a_speed_goes_to_the_nearest_that_the_pump_has(town, tmp_path, pumps, asked, given):
    _, steps = carried_out(town(LARGE_TANK), tmp_path, [Schedule({"PU1": asked})], pumps=pumps)
    assert set(steps.setting["PU1"].round(5)) == {given}


def test_the_drive_keeps_the_cap_and_the_least_flow_and_moves_no_further(town, tmp_path):
    answers = [Schedule({"PU1": 1.0}), Schedule({"PU1": 0.6})]
    station = {"max_kw": 20.0, "duty_flow_lps": 40.0, "min_flow_share": 0.5}
    hours, steps = carried_out(town(LARGE_TANK), tmp_path, answers, stations={"PU1": station})
    np.testing.assert_allclose(hours.peak_kw[::2], 20, rtol=0.005)
    np.testing.assert_allclose(steps.scaled_lps("PU1")[1:-1:2], 20, rtol=0.01)


def test_a_fixed_speed_pump_that_would_pass_its_cap_stays_off(town, tmp_path):
    station = {"max_kw": 20.0, "drive": "fixed"}
    hours, _ = carried_out(town(LARGE_TANK), tmp_path, [Schedule({"PU1": 1.0})], stations={"PU1": station})
    assert hours.energy_kwh.sum() == 0


@pytest.mark.parametrize(
    ("second_s", "pumps", "is_ridden_through"),
    [
        (60, {}, True),
        (120, {}, False),
        (None, {}, False),
        (120, {"start_gap_seconds": 120}, True),
        (60, {"start_gap_seconds": 0}, False),
    ],
)
def test_a_flow_past_the_range_is_ridden_through_only_while_the_next_pump_is_about_to_start(
    tmp_path, second_s, pumps, is_ridden_through
):
    """Alone, a pump gives 25 L/s, and beside the other 21. Its range ends at 24, half way along its curve."""
    pumps = {"drive": "fixed", "max_flow_share": 0.5} | pumps
    ample = {"T1": {"min_level_m": 2.0}}  # a tank that is short of water would keep the pump running too
    controlled = open_network(wdn_rmpc.load_study(write_twin(tmp_path, pump_lps=24), pumps=pumps, tanks=ample))
    schedule = Schedule({"PU1": 1.0}, {second_s / 60: {"PU2": 1.0}} if second_s else {})
    with ControlledPlant(controlled, Conditions(1)) as plant:
        hour = plant.step(Decision(np.zeros(1), schedule=schedule))
        (tmp_path / "replay.inp").write_text(plant.replay())
    steps = run_epanet(tmp_path / "replay.inp", 1).steps
    is_past = np.maximum(steps.flow_lps["PU1"], steps.flow_lps["PU2"])[:-1] > 24
    assert np.diff(steps.time_s) @ is_past == (second_s if is_ridden_through else 0)
    assert hour.warnings.get("pump past its range", 0) == is_ridden_through
    assert ("pump stopped at a limit" in hour.warnings) != is_ridden_through
    assert (steps.setting["PU1"][:-1] > 0).all() == is_ridden_through


def test_a_pump_stops_at_the_cut_out_of_the_tank_that_it_draws_on(town, tmp_path):
    well = "[TANKS]\nCW 8 3 0 4 8 0\n[PIPES]\nFEED R1 J2 100 100 120 0 Closed\n"
    network = town(("PU1  R1  J1", "PU1  CW  J1"), add=f"{well}[CONTROLS]\nLINK PU1 CLOSED IF NODE CW BELOW 1.5")
    hours, _ = carried_out(network, tmp_path, [Schedule({"PU1": 1.0})])
    assert hours["level_m:CW"].min() == pytest.approx(1.5, abs=0.01)


def test_local_control_is_the_files_own_operation(base_inp, tmp_path):
    hours, steps = carried_out(base_inp, tmp_path, [LocalControl("the link is down")], days=2)
    ruled = run_epanet(tmp_path / "out" / "replay" / "rules.inp", 48)
    np.testing.assert_allclose(hours["level_m:T1"], ruled.levels_m["T1"], atol=2e-3)
    assert hours.handed_back.all() and len(steps.switches_s("PU1")[0]) > 2


def test_a_bypass_opens_while_its_pump_rests_unless_it_is_shut(tmp_path):
    answers = [Schedule({"335": 1.0}), Schedule(), Schedule({"330": 0}), *[Schedule({"335": 1.0})] * 21]
    hours, _ = carried_out("net3", tmp_path, answers)
    pumped, by_gravity, shut = hours["flow_lps:335"][:3]
    assert pumped > 1.3 * by_gravity > 300 and shut == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("drive", ["fixed", "variable"])
def test_a_request_of_zero_stops_the_pumps_whatever_is_still_owed(town, tmp_path, drive):
    """The first request is beyond the pump."""
    pumps = {"drive": drive, "max_starts": 2}
    hours, _ = carried_out(town(LARGE_TANK), tmp_path, [[90.0], [90.0], [0.0], [0.0]], pumps=pumps)
    is_zero = hours["request_lps:PU1"] == 0
    assert hours.energy_kwh[is_zero].sum() == 0 and hours.energy_kwh[~is_zero].sum() > 50


@pytest.mark.parametrize("seed", range(5))
def test_the_earliest_switch_is_the_first_minute_that_breaks_no_limit(seed):
    random = np.random.default_rng(seed)
    limits = SwitchingLimits(int(random.integers(1, 5)), *(60 * random.integers(1, 300, 2)).tolist())
    history, times_s = PumpHistory().switched(True, 0), [0]

    def is_allowed(times_s):
        starts_s, gaps_s = np.array(times_s[::2]), np.diff(times_s)
        in_a_day = ((starts_s > starts_s[-1] - 86400).sum()) <= limits.max_starts
        return in_a_day and (gaps_s[::2] >= limits.min_run_s).all() and (gaps_s[1::2] >= limits.min_rest_s).all()

    for _ in range(30):
        earliest_s = limits.next_switch_s(history)
        assert is_allowed([*times_s, earliest_s]) and not is_allowed([*times_s, earliest_s - 60])
        times_s.append(earliest_s + 60 * int(random.choice([0, 7, 400])))
        history = history.switched(not history.on, times_s[-1])


@pytest.mark.parametrize("in_series", [False, True])
def test_the_last_supply_of_a_zone_without_a_tank_runs_on_past_its_range(town, tmp_path, in_series):
    """At 70% speed the booster's range ends at 8.4 L/s, and its consumer draws up to 16."""
    pumps = "PU2 J4 J6 HEAD HC2\nPU3 J6 J5 HEAD HC2\n[JUNCTIONS]\nJ6 20 0" if in_series else "PU2 J4 J5 HEAD HC2"
    zone = f"[JUNCTIONS]\nJ5 20 10 DAY\n[PUMPS]\n{pumps}\n[CURVES]\nHC2 20 15"
    booster = {"control": True, "drive": "fixed", "fixed_speed": 0.7, "duty_flow_lps": 10.0, "max_flow_share": 0.3}
    speeds = dict.fromkeys(["PU2", "PU3"][: 1 + in_series], 0.7)
    answers, stations = [Schedule({"PU1": 1} | speeds)], {"+".join(speeds): booster}
    hours, steps = carried_out(town(LARGE_TANK, add=zone), tmp_path, answers, stations=stations)
    assert hours.unmet_demand_m3.sum() == 0 and steps.flow_lps["PU2"].max() > 15
