"""Fixed-speed pumps: the timetable against enumeration, and its replay in plain EPANET."""

import re
from dataclasses import replace
from itertools import pairwise, product

import numpy as np
import pytest
from conftest import QUICK
from twin import write_twin

import wdn_rmpc
from wdn_rmpc.control.fixed_speed import milp
from wdn_rmpc.control.fixed_speed.search import TimetableOptimiser
from wdn_rmpc.control.fixed_speed.switching import add_step
from wdn_rmpc.control.mpc import PredictiveController
from wdn_rmpc.control.solvers.linear import LinearProgram
from wdn_rmpc.control.uncertainty.sets import Tightening
from wdn_rmpc.model.exchange import Observation, Switch
from wdn_rmpc.model.limits import Drive, Limits
from wdn_rmpc.model.switching import runs

FIXED = {"drive": "fixed", "max_starts": 2, "min_run_minutes": 90, "min_rest_minutes": 45}


@pytest.fixture(scope="module")
def twin_inp(tmp_path_factory):
    return write_twin(tmp_path_factory.mktemp("twin"), pump_lps=22)


@pytest.fixture(scope="module")
def twin_model(twin_inp):
    return wdn_rmpc.identify(wdn_rmpc.load_study(twin_inp, pumps=FIXED, **QUICK))


def switching(replay):
    """By pump, the hours at which a replay file starts and stops it in turn."""
    times = {}
    for pump, setting, hour in re.findall(r"LINK\s+(PU\d)\s+(\S+)\s+AT\s+TIME\s+(\S+)", replay.read_text()):
        assert setting in ("0", "1")
        own = times.setdefault(pump, [])
        own += [float(hour)] * (int(setting) != len(own) % 2)
    return times


def assert_within_rules(times, second_h=1 / 3600):
    assert (np.diff(times)[::2] >= 1.5 - second_h).all()
    assert (np.diff(times)[1::2] >= 0.75 - second_h).all()
    starts = np.array(times[::2])
    assert (starts[2:] - starts[:-2] >= 24 - second_h).all()


@pytest.mark.parametrize(
    ("switch", "drive"),
    [
        (Switch(), Drive(max_starts=1)),
        (Switch(True, 0.5, (29.5,)), Drive(min_run_h=1.75, min_rest_h=0.75)),
        (Switch(False, 0.25), Drive(min_run_h=0.75, min_rest_h=1.75)),
        (Switch(False, 5, (7.5, 20.0)), Drive(max_starts=2)),
        (Switch(False, 5, (8.5,)), Drive(max_starts=2)),
    ],
)
def test_the_program_allows_exactly_the_duties_that_a_pump_follows(switch, drive):
    verdicts = set()
    for duties in product((0, 0.25, 0.75, 1), repeat=4):
        program = LinearProgram()
        step = add_step(program, switch, drive, 30, 4)
        program.add_cost(1.0, step.start)
        program.require((1, step.duty), lower=np.array(duties), upper=np.array(duties))
        allowed = bool(program.solve(step.on, np.full(4, np.nan), nodes=100))
        spells = runs(switch, duties, drive, 30)
        ran = [sum(max(min(off, k + 1) - max(on, k), 0) for on, off in spells) for k in range(4)]
        assert allowed == np.allclose(ran, duties), duties
        verdicts.add(allowed)
    assert verdicts == {True, False}


@pytest.mark.parametrize("seed", range(3))
def test_no_schedule_on_a_grid_beats_the_timetable(twin_model, monkeypatch, seed):
    monkeypatch.setattr(milp, "START_PENALTY", 0.0)
    monkeypatch.setattr(milp, "REFILL_PENALTY", 0.0)
    hours, price = np.arange(6, 10), np.random.default_rng(seed).uniform(0.1, 0.5, 4)
    drive, demand = Drive(fixed=True, max_starts=1), twin_model.forecast_lps(hours)
    steps = twin_model.stations[0].steps

    def bill(duty):
        """By stepping the model, for duties of shape (schedules, hours, pumps); inf outside the band."""
        x, total = np.full((len(duty), 1), 3.0), np.zeros(len(duty))
        for k in range(4):
            now = hours[[k]], demand[[k]]
            flow = (duty[:, k] * steps.flow_lps(x, 0 * x, *now)).sum(axis=1, keepdims=True)
            total += price[k] * (duty[:, k] * steps.power_kw(x, 0 * x, *now)).sum(axis=1)
            x = twin_model.dynamics(x, flow, *now)
            total[np.abs(x[:, 0] - 3) > 0.802] = np.inf
        return total

    grid = [
        duties
        for duties in product((0, 0.25, 0.5, 0.75, 1), repeat=4)
        if np.isclose(sum(off - on for on, off in runs(Switch(), duties, drive, 6)), sum(duties))
    ]
    pairs = np.array(list(product(grid, grid))).transpose(0, 2, 1)
    best = bill(pairs[(pairs[..., 0] >= pairs[..., 1]).all(axis=1)]).min()

    limits = Limits(np.array([2.2]), np.array([3.8]), (drive,))
    controller = PredictiveController(twin_model, limits, Tightening(twin_model, 0.0), TimetableOptimiser(), hours=4)
    controller.decide(Observation(6, np.array([3.0]), price[:, None], demand, 0 * demand, 0.0, {0: [Switch()] * 2}))
    duty = controller.policy.duties[0]
    assert 0.8 * best <= bill(duty[None])[0] <= 1.01 * best < np.inf
    assert all(len(runs(Switch(), own, drive, 6)) <= 1 for own in duty.T.tolist())


@pytest.mark.usefixtures("few_searches")
def test_the_replay_keeps_every_rule_and_gives_the_reported_levels(twin_inp, twin_model, tmp_path, epanet):
    study = wdn_rmpc.load_study(twin_inp, pumps=FIXED, days=2, horizon_hours=16, controllers=["robust"])
    results = wdn_rmpc.run(study, tmp_path, model=twin_model, jobs=1)
    summary, hours = results.summary.set_index("controller"), results.timeseries.query("controller == 'robust'")
    assert summary.loc["robust", ["violation_hours", "solver_failures"]].tolist() == [0, 0]
    assert hours.energy_kwh[hours.hour % 24 < 7].mean() > 1.5 * hours.energy_kwh[hours.hour % 24 >= 7].mean()

    replay = tmp_path / "replay" / "robust.inp"
    times = switching(replay)
    assert len(times["PU1"]) >= 3 and len(times["PU2"]) >= 3
    for own in times.values():
        assert_within_rules(own)
    plain = epanet(replay, 48)
    np.testing.assert_allclose(plain.levels_m["T1"], hours["level_m:T1"], atol=0.02)
    assert plain.energy_kwh.sum() == pytest.approx(hours.energy_kwh.sum(), rel=0.01)


def test_every_controller_has_a_timetable_and_a_seed_repeats_it(twin_inp, twin_model, tmp_path):
    names = ["nompc", "ctmpc2", "dfmpc"]
    study = wdn_rmpc.load_study(twin_inp, pumps=FIXED, days=1, horizon_hours=4, controllers=names)
    results = wdn_rmpc.run(study, tmp_path / "all", model=twin_model, jobs=1)
    assert (results.summary.solver_failures == 0).all() and (results.summary.max_starts_per_day <= 2).all()
    given, asked = (results.timeseries[f"{kind}_lps:PU1+PU2"] for kind in ("flow", "request"))
    assert (given - asked).abs().max() < 2 and (given - asked).abs().mean() < 0.5  # of 22 L/s a pump: the fit's error
    wdn_rmpc.run(study.model_copy(update={"controllers": ["dfmpc"]}), tmp_path / "again", model=twin_model, jobs=1)
    first, again = ((tmp_path / name / "replay" / "dfmpc.inp").read_text() for name in ("all", "again"))
    assert first == again


@pytest.mark.parametrize("flow_lps", [18.0, 21.0])
def test_a_controller_that_gives_only_flows_gets_its_volume(twin_inp, twin_model, tmp_path, flow_lps):
    class Steady:
        def decide(self, observation):
            return [flow_lps]

    study = wdn_rmpc.load_study(twin_inp, pumps=FIXED, days=2, controllers=["rules"])
    results = wdn_rmpc.run(study, tmp_path, model=twin_model, controllers={"own": lambda *_: Steady()}, jobs=1)
    given = results.timeseries.query("controller == 'own'")["flow_lps:PU1+PU2"]
    assert np.abs((given - flow_lps).cumsum()).max() < 2 * 25  # two hours of one pump
    times = switching(tmp_path / "replay" / "own.inp")
    assert times["PU1"]
    for own in times.values():
        assert_within_rules(own)


def test_a_failed_search_goes_on_with_the_last_timetable(twin_model):
    limits = Limits(np.array([2.0]), np.array([5.0]), (Drive(fixed=True),))
    controller = PredictiveController(twin_model, limits, Tightening(twin_model, 1.0), TimetableOptimiser(), hours=6)
    demand = twin_model.forecast_lps(np.arange(6))
    observation = Observation(
        0, np.array([2.3]), np.arange(1.0, 7)[:, None], demand, 0 * demand, 0.0, {0: [Switch()] * 2}
    )
    assert not controller.decide(observation).solver_failed
    planned = controller.policy.duties[0]
    decision = controller.decide(replace(observation, hour=1, demand_lps=np.append(demand[:-1], np.nan)))
    assert decision.solver_failed
    assert decision.duty[0].tolist() == planned[1].tolist() != planned[0].tolist()


def test_fixed_and_variable_stations_work_together(tmp_path):
    stations = {"10": {"drive": "fixed", "max_starts": 2}}
    study = wdn_rmpc.load_study("net3", stations=stations, days=1, horizon_hours=12, controllers=["robust"], **QUICK)
    summary = wdn_rmpc.run(study, tmp_path, jobs=1).summary.iloc[0]
    assert summary.solver_failures == 0 and summary.worst_violation_m < 0.1 and summary.delivered_share > 0.9
    replay = (tmp_path / "replay" / "robust.inp").read_text()
    lake, river = ([float(s) for s in re.findall(rf"LINK\s+{pump}\s+(\S+)\s+AT", replay)] for pump in (10, 335))
    assert set(lake) == {0, 1} and sum(a < b for a, b in pairwise([0, *lake])) <= 2
    assert any(0 < speed < 1 for speed in river)


def test_a_users_plant_of_three_fields_gets_a_timetable_in_every_hour(twin_inp, twin_model, tmp_path):
    duties = []

    class Own:
        def __init__(self, model, demand_lps):
            self.levels_m, self.demand_lps = np.array([3.0]), demand_lps

        def step(self, decision):
            hour = np.array([len(duties)])
            duties.append(decision.duty[0])
            self.levels_m = twin_model.dynamics(self.levels_m, decision.flow_lps, hour, self.demand_lps[hour])[0]
            return wdn_rmpc.Hour(self.levels_m, decision.flow_lps, 1.0)

    study = wdn_rmpc.load_study(twin_inp, pumps=FIXED, days=1, horizon_hours=8, controllers=["robust"])
    wdn_rmpc.run(study, tmp_path, model=twin_model, plant=Own, jobs=1)
    assert np.shape(duties) == (24, 2) and np.sum(duties) > 10
    free = Drive(fixed=True, min_run_h=0, min_rest_h=0)
    for own in np.transpose(duties).tolist():
        assert len(runs(Switch(), own, free, 0)) <= FIXED["max_starts"]
