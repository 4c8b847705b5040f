"""A user's controller in a plan."""

import json

import numpy as np
import pytest

import wdn_rmpc
from wdn_rmpc import LocalControl, Schedule


class Float:
    """On under 3 m and off over 4 m, by the pump's reported state."""

    def __init__(self, context):
        pass

    def decide(self, observation):
        level_m = observation.level_m("T1")
        return Schedule({"PU1": 0.97} if level_m < (4 if observation.pumps["PU1"].running else 3) else {})


def always(answer):
    return lambda context: type("Always", (), {"decide": lambda self, observation: answer})()


@pytest.mark.usefixtures("proven")
def test_its_plan_is_what_it_does_in_a_run(base_inp, tmp_path):
    study = wdn_rmpc.load_study(base_inp, days=1, controllers=["rules"], demand={"error": 0})
    hours = wdn_rmpc.run(study, tmp_path, controllers={"own": Float}, jobs=1).timeseries.query("controller == 'own'")
    plan = wdn_rmpc.plan(study, {"T1": 3.0}, "2025-01-06 00:00", controller=Float)
    for column in ("level_m:T1", "flow_lps:PU1", "cost"):
        np.testing.assert_allclose(plan.hours[column], hours[column], atol=1e-3)
    assert (plan.controller, plan.mode, plan.guaranteed_hours, set(plan.pumps.speed)) == (
        "Float",
        "schedule",
        1,
        {0.97},
    )


def test_the_first_hours_envelope_is_the_demands_bound_and_risks_are_told(base_inp):
    study = wdn_rmpc.load_study(base_inp, tanks={"T1": {"min_level_m": 2.0}})
    plan = wdn_rmpc.plan(study, {"T1": 3.0}, "2025-01-06 06:00", controller=always(Schedule()))
    first = plan.hours.iloc[0]
    reach_m = first["level_m:T1"] - first["level_low_m:T1"]
    assert reach_m == pytest.approx(3.6 * first.demand_bound_lps / (np.pi * 49), rel=1e-3)
    assert not plan.guaranteed and "T1 is expected to go below its limit of 2.00 m" in plan.risks[0]


def test_the_pumps_state_and_starts_pass_from_plan_to_plan(base_inp, tmp_path):
    study = wdn_rmpc.load_study(base_inp, pumps={"max_starts": 1}, horizon_hours=6)

    def on_h(level_m, time, **more):
        plan = wdn_rmpc.plan(study, {"T1": level_m}, f"2025-01-06 {time}", controller=Float, out=tmp_path, **more)
        return plan.pumps.on_h.tolist()

    assert on_h(3.5, "06:00", running=["PU1"])[0] == 0 and on_h(3.5, "06:00")[0] > 0
    assert on_h(2.9, "06:00")[0] == 0
    assert on_h(3.5, "07:00", previous=tmp_path)[0] == 0
    assert on_h(2.9, "08:00", previous=tmp_path, running=[]) == []  # it has used its one start


def test_local_control_and_an_outage_show_in_the_plan(base_inp, tmp_path):
    wdn_rmpc.plan(base_inp, {"T1": 3.0}, "06:00", controller=always(LocalControl("the link is down")), out=tmp_path)
    saved = json.loads((tmp_path / "plan.json").read_text())
    assert saved["mode"] == "local" and any("the link is down" in note for note in saved["notes"])
    plan = wdn_rmpc.plan(base_inp, {"T1": 2.5}, "06:00", controller=Float, unavailable=["PU1"])
    assert any(risk.startswith("A pump runs during its outage") for risk in plan.risks)


def test_one_that_gives_flows_plans_on_a_network_and_on_a_linear_model(base_inp, base_model):
    steady = wdn_rmpc.plan(base_inp, {"T1": 3}, "06:00", controller=lambda *_: always([22.0])(None), model=base_model)
    assert steady.hours["flow_lps:PU1"].tolist() == pytest.approx([22] * 24, rel=0.01)
    paper = wdn_rmpc.load_study("paper-table1")
    model = wdn_rmpc.identify(paper)
    levels_m = {tank.name: (tank.bottom_m + tank.top_m) / 2 for tank in model.storage.tanks}
    first = wdn_rmpc.plan(paper, levels_m, "00:00", controller=always([30.0, 20.0])).hours.iloc[0]
    expected_m = model.dynamics(
        np.array(list(levels_m.values())), np.array([30, 20]), np.zeros(1, int), model.demand_lps[:1]
    )
    assert [first[f"level_m:{tank}"] for tank in levels_m] == pytest.approx(expected_m[0])
