"""What a controller is given, what it may answer, and what it is never shown."""

import copy
import gc
import math
from dataclasses import replace
from types import FunctionType, ModuleType

import numpy as np
import pandas as pd
import pytest
from conftest import edited, run_epanet

import wdn_rmpc
from wdn_rmpc import Schedule
from wdn_rmpc.control.context import takes_context
from wdn_rmpc.simulation.closed_loop import ClosedLoop

pytestmark = pytest.mark.usefixtures("few_searches")


class Recording:
    """A factory whose controller answers by a function of the context and the observation."""

    def __init__(self, answer=lambda context, seen: Schedule({"PU1": 0.95 * (seen.hour % 4 < 2)})):
        self.answer, self.seen = answer, []

    def __call__(self, context):
        self.context = context
        return self

    def decide(self, observation):
        self.seen.append(observation)
        return self.answer(self.context, observation)


def run(network, out, own, model=None, **settings):
    study = wdn_rmpc.load_study(network, **{"days": 1, "controllers": ["rules"]} | settings)
    return wdn_rmpc.run(study, out, controllers={"own": own}, model=model, jobs=1)


@pytest.mark.usefixtures("unrendered")
def test_the_context_names_the_tanks_pumps_and_limits_and_fits_nothing_unasked(base_inp, tmp_path):
    own = Recording()
    results = run(base_inp, tmp_path, own, tanks={"T1": {"min_level_m": 1.5}}, pumps={"max_starts": 9})
    tank, pump = own.context.tanks["T1"], own.context.pumps["PU1"]
    assert (tank.min_level_m, tank.top_m, tank.area_m2) == pytest.approx((1.5, 6, math.pi * 49))
    assert (pump.station, pump.fills, pump.min_speed, pump.max_starts) == ("PU1", ("T1",), 0.5, 9)
    assert not own.context.uses_surrogate and results.summary.delivered_share.isna().all()
    assert "own" in wdn_rmpc.write_report(results).read_text("utf-8")


def test_the_surrogate_is_fitted_for_a_controller_that_asks(base_inp, base_model, tmp_path):
    own = Recording(lambda context, seen: context.model.max_flow_lps / 2)
    run(base_inp, tmp_path, own, identification={"days": 4})
    assert own.context.model.model_dump_json() == base_model.model_dump_json()


def test_the_readings_are_those_of_plain_epanet(base_inp, tmp_path):
    own = Recording()
    run(base_inp, tmp_path, own, pumps={"ideal": True}, pressure={"gauges": ["J3"]}, demand={"error": 0})
    plain = run_epanet(tmp_path / "replay" / "own.inp", 24)
    for seen in own.seen[1:]:
        step, pump = np.searchsorted(plain.steps.time_s, 3600 * seen.hour) - 1, seen.pumps["PU1"]
        true = [each["PU1"][step] for each in (plain.steps.setting, plain.steps.flow_lps, plain.steps.power_kw)]
        assert [pump.speed, pump.flow_lps, pump.power_kw] == pytest.approx(true, rel=1e-3, abs=1e-3)
        assert pump.running == (true[0] > 0) and seen.level_m("T1") == seen.levels_m[0]
    # J3 lies 31 m under the tank's floor, at the end of a short main.
    assert [seen.pressures_m["J3"] for seen in own.seen[:2]] == pytest.approx([34, 34.4], abs=0.5)
    assert own.seen[6].pumps["PU1"].history == wdn_rmpc.Switch(True, 2.0, (0.0, 4.0))


def test_noise_and_faults_reach_every_reading(base_inp, tmp_path):
    def readings(name, **scenario):
        own = Recording(lambda *_: Schedule({"PU1": 0.88}))
        scenarios = [{"name": name} | scenario]
        run(base_inp, tmp_path / name, own, days=4, pressure={"gauges": ["J3"]}, scenarios=scenarios)
        rows = [(*o.levels_m, o.pressures_m["J3"], *vars(o.pumps["PU1"]).values()) for o in own.seen[1:]]
        return np.array([row[:6] for row in rows], dtype=float)  # level, pressure, state, speed, flow, power

    true, noisy = readings("true"), readings("noisy", sensor_noise_m=0.05, sensor_noise_share=0.02)
    assert (noisy - true)[:, :4].std(axis=0) == pytest.approx([0.05, 0.05, 0, 0], rel=0.25)
    assert (noisy / true)[:, 4:].std(axis=0) == pytest.approx([0.02, 0.02], rel=0.25)
    faulty = readings("faulty", sensor_faults=0.6)
    assert np.isnan(faulty).mean(axis=0) == pytest.approx([0.2] * 6, abs=0.12)


def test_a_simulated_schedule_comes_true_on_an_exact_plant(base_inp, tmp_path):
    ahead = Schedule({"PU1": 0.95}, {30: {"PU1": 0}, 70: {"PU1": 1.0}, 200: {"PU1": 0}})
    by_hour = {
        5: ahead,
        6: Schedule({}, {10: {"PU1": 1}}),
        7: Schedule({"PU1": 1}),
        8: Schedule({"PU1": 1}, {20: {"PU1": 0}}),
    }
    predicted = []

    def answer(context, seen):
        if seen.hour == 5:
            predicted.append(context.simulate(ahead, seen, hours=5))
        return by_hour.get(seen.hour, Schedule({"PU1": 0.9 * (2 < seen.hour < 5)}))

    # The rest from minute 30 is drawn out to an hour, in the simulation as in the plant.
    results = run(base_inp, tmp_path, Recording(answer), demand={"error": 0}, pumps={"min_rest_minutes": 60})
    came = results.timeseries.query("controller == 'own' and 5 <= hour < 10")[predicted[0].columns]
    pd.testing.assert_frame_equal(predicted[0], came.reset_index(drop=True), check_dtype=False, rtol=1e-3)
    assert came["flow_lps:PU1"].iloc[1] == pytest.approx(came["flow_lps:PU1"].iloc[2] / 2, rel=0.05)


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (Schedule({"PU11": 1}), "'PU11', which is no scheduled pump, bypass or valve. Did you mean 'PU1'?"),
        (Schedule({"PU1": 90}), "PU1 at 90. Give a relative speed"),
        (Schedule({"PU1": math.nan}), "PU1 at nan"),
        (Schedule(changes={-5: {"PU1": 1}}), "a change at -5"),
        (Schedule([0.9]), "by the pump's name"),
        ({"PU1": 0.9}, "Return a Schedule"),
        (wdn_rmpc.Decision([0], settings=[(0, {0: 1.0})]), "link 0, which is not scheduled"),
    ],
)
def test_an_answer_that_cannot_be_carried_out_fails_its_run_with_the_fix(base_inp, tmp_path, answer, words):
    with pytest.raises(wdn_rmpc.RunError, match="In hour 0 the controller asked for") as error:
        run(base_inp, tmp_path, Recording(lambda *_: answer))
    assert words in str(error.value)


def test_a_factory_of_two_arguments_keeps_its_meaning():
    older = [lambda model, limits: 0, lambda *_: 0, lambda m, l=None: 0]
    newer = [lambda c: 0, lambda context, threshold=0.2: 0, Recording()]
    assert [takes_context(factory) for factory in older + newer] == [False] * 3 + [True] * 3


def test_nothing_of_the_plant_reaches_a_controller_but_its_observations(base_inp, base_model, tmp_path, monkeypatch):
    """On a second plant, each is shown what it saw on the first. All day long, it must answer as it did there."""
    (tmp_path / "true.inp").write_text(edited(("HC1  40  52", "HC1  37  50"), ("J4  18    5 ", "J4  18    8 ")))
    seen, answers, observation, step = [], [], ClosedLoop.observation, ClosedLoop.step

    def looks_ahead(context, seen):
        ends_m = context.simulate(Schedule(), replace(seen, levels_m=np.nan_to_num(seen.levels_m, nan=3)), 2)
        return Schedule({"PU1": float(ends_m["level_m:T1"].iloc[-1] < 3)})

    def answers_on(name, seed, **scenario):
        answers.clear()
        controllers, scenarios = ["robust", "robust-fixed", "dfmpc", "tubempc"], [{"name": name} | scenario]
        own = Recording(looks_ahead)
        run(
            base_inp,
            tmp_path / name,
            own,
            base_model,
            controllers=controllers,
            scenarios=scenarios,
            seed=seed,
            horizon_hours=6,
        )
        return own.context, [repr(each) for each in answers]

    monkeypatch.setattr(ClosedLoop, "step", lambda loop, answer: answers.append(answer) or step(loop, answer))
    monkeypatch.setattr(
        ClosedLoop, "observation", lambda loop: seen.append(observation(loop)) or copy.deepcopy(seen[-1])
    )
    twists = {"demand": "zonal", "pump_wear": 0.05, "calibration_error": 0.1, "burst_lps": 5.0, "burst_hour": 9}
    context, first = answers_on("secret", 1, plant=tmp_path / "true.inp", sensor_faults=0.05, **twists)
    monkeypatch.setattr(ClosedLoop, "observation", lambda loop: seen.pop(0))
    assert answers_on("plain", 2)[1] == first and len(first) == 5 * 24 and len(set(first)) > 48
    held = texts_within(context)
    assert "HC1  40  52" in held and not any(word in held for word in ("HC1  37  50", "true.inp", "secret"))


def texts_within(root):
    """All that can be reached from an object, short of classes and the globals of modules."""
    seen, todo = {}, [root]
    while todo:
        each = todo.pop()
        if id(each) not in seen and not isinstance(each, type | ModuleType):
            seen[id(each)] = each
            todo += each.__closure__ or () if isinstance(each, FunctionType) else gc.get_referents(each)
    return "\n".join(each for each in seen.values() if isinstance(each, str))
