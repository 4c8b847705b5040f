"""`wdn-rmpc plan`: its envelope against simulated disturbances and EPANET, its clock, its files and bad input."""

import json
import re
import shutil
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import wdn_rmpc
from wdn_rmpc import InputError, load_study, plan
from wdn_rmpc.control.mpc import PredictiveController
from wdn_rmpc.model.limits import Limits
from wdn_rmpc.planning.on_surrogate import _without
from wdn_rmpc.planning.plan import save_plan
from wdn_rmpc.setup.clock import Clock

MONDAY = datetime(2025, 3, 10)
HEADS = {"1": 53.0, "2": 53.0}
DAY_PRICES = [0.1] * 7 + [0.5] * 14 + [0.1] * 3


@pytest.fixture(scope="module")
def study(base_inp, tmp_path_factory):
    prices = tmp_path_factory.mktemp("prices") / "day.csv"
    prices.write_text("hour,price\n" + "".join(f"{hour},{price}\n" for hour, price in enumerate(DAY_PRICES)))
    return load_study(base_inp, prices={"file": prices}, days=1, controllers=["robust"], identification={"days": 4})


@pytest.fixture
def policies(monkeypatch):
    """Every policy that a plan is made from, with its model."""
    found, decide = [], PredictiveController.decide

    def spy(self, observation):
        decision = decide(self, observation)
        found.append((self.model, self.policy))
        return decision

    monkeypatch.setattr(PredictiveController, "decide", spy)
    return found


def envelope(made, tanks):
    return (made.hours[[f"level{end}_m:{tank}" for tank in tanks]].to_numpy() for end in ("", "_low", "_high"))


def follow(model, policy, g):
    """The levels and flows of the policy, on the model itself, with the disturbances E g."""
    x, E, levels, flows = policy.task.problem.x0, policy.task.disturbances.E, [], []
    for k, hour in enumerate(policy.task.free_response.hours):
        u = (policy.solution.v[k] + np.einsum("mjl,jl->m", policy.solution.U[k, :, :k], g[:k])) * model.max_flow_lps
        x = (
            model.dynamics(x, u, hour[None], policy.task.free_response.demand_lps[[k]])[0]
            + policy.task.disturbances.expected_m[k]
        )
        x = x + (E[k] @ g[k] if k < len(E) else 0)
        levels.append(x)
        flows.append(u)
    return np.array(levels), np.array(flows)


def dated_prices(path, first, hours):
    """Hour i costs i + 1 euros a MWh."""
    times = pd.date_range(first, periods=hours, freq="h", tz="Europe/Copenhagen")
    path.write_text("time,price (EUR/MWh)\n" + "".join(f"{t.isoformat()},{i + 1}\n" for i, t in enumerate(times)))
    return {"file": path, "timezone": "Europe/Copenhagen"}


@pytest.mark.parametrize("controller", ["dfmpc", "robust"])
@pytest.mark.usefixtures("proven")
def test_the_envelope_holds_every_disturbance_and_is_reached(controller, policies):
    made = plan("paper-table1", HEADS, MONDAY, controller=controller)
    (model, policy), sure = policies[0], made.guaranteed_hours
    expected, low, high = envelope(made, HEADS)
    shape = len(policy.task.disturbances.E), policy.task.disturbances.E.shape[2]
    assert made.guaranteed
    assert sure == (24 if controller == "dfmpc" else 2)
    assert made.hours.guaranteed.tolist() == [1] * sure + [0] * (24 - sure)
    assert (low >= made.tanks.min_level_m.to_numpy() - 1e-3).all()
    assert (high <= made.tanks.max_level_m.to_numpy() + 1e-3).all()

    calm = follow(model, policy, np.zeros(shape))[0]
    np.testing.assert_allclose(calm, expected, atol=1e-5)
    effects = np.array([follow(model, policy, g.reshape(shape))[0] - calm for g in np.eye(np.prod(shape))])
    for hour, tank in np.ndindex(sure, 2):
        levels, flows = follow(model, policy, np.sign(effects[:, hour, tank]).reshape(shape))
        assert levels[hour, tank] == pytest.approx(high[hour, tank], abs=1e-5)
        assert (low - 1e-5 <= levels).all() and (levels <= high + 1e-5).all()
        assert (made.hours.filter(like="flow_low").to_numpy() - 1e-2 <= flows).all()
        assert (flows <= made.hours.filter(like="flow_high").to_numpy() + 1e-2).all()


@pytest.mark.usefixtures("proven")
def test_a_controller_without_a_reserve_is_flagged_though_its_own_plan_is_in_the_band():
    trusting, tightened = (plan("paper-table1", HEADS, MONDAY, controller=name) for name in ("nompc", "ctmpc1"))
    assert not trusting.guaranteed and "NOT GUARANTEED" in trusting.verdict
    assert all("may go" in risk for risk in trusting.risks)
    assert (tightened.guaranteed, tightened.guaranteed_hours) == (True, 1)


def test_bounds_too_wide_for_the_band_are_flagged(base_inp, base_model):
    narrow = load_study(base_inp, tanks={"T1": {"min_level_m": 3.0, "max_level_m": 3.1}})
    made = plan(narrow, {"T1": 3.05}, MONDAY, model=base_model)
    assert (made.guaranteed, made.guaranteed_hours) == (False, 0)
    assert made.risks and all("T1" in risk for risk in made.risks)


def test_a_pressure_and_a_power_cap_that_cannot_be_kept_are_flagged(base_inp, base_model):
    """J3 lies 31 m under the tank's floor, and lifting the day's water takes about 14 kW."""
    strict = load_study(base_inp, pressure={"nodes": {"J3": 45.0}}, identification={"days": 4})
    model = wdn_rmpc.identify(strict)
    assert any("Pressure at J3" in risk for risk in plan(strict, {"T1": 3}, MONDAY, model=model).risks)
    capped = plan(load_study(base_inp, pumps={"max_total_kw": 5.0}), {"T1": 3}, MONDAY, model=base_model)
    assert capped.risks
    assert any("cap of 5 kW" in risk for risk in capped.risks) == (capped.hours.energy_kwh.max() > 5.05)


@pytest.mark.parametrize(("level_m", "side"), [(0.3, "below"), (6.0, "above")])
def test_levels_outside_the_band_recover(study, base_model, level_m, side):
    made = plan(study, {"T1": level_m}, MONDAY + timedelta(hours=12), model=base_model)
    band = Limits(made.tanks.min_level_m.to_numpy(), made.tanks.max_level_m.to_numpy(), ())
    outside = band.outside_m(made.hours["level_m:T1"].to_numpy())
    back = int((outside < 1e-3).argmax())
    assert made.risks
    assert (np.diff(outside[: back + 1]) < 0).all() and not (outside[back:] > 1e-3).any()
    assert side in made.risks[0] and f"back by Mon {13 + back}:00" in made.risks[0]


@pytest.mark.parametrize("pumps", [{}, {"drive": "fixed", "max_starts": 3}], ids=["variable", "fixed"])
@pytest.mark.usefixtures("few_searches")
def test_fed_a_runs_levels_plans_give_that_runs_decisions(study, base_inp, tmp_path, pumps):
    own = load_study(base_inp, **study.model_dump(exclude_defaults=True), pumps=pumps, horizon_hours=12)
    results = wdn_rmpc.run(own, tmp_path / "run", jobs=1)
    hours, asked = results.timeseries.query("controller == 'robust'")[:12], []
    for hour, level_m in enumerate([3.0, *hours["level_m:T1"][:-1]]):
        previous, time = tmp_path / "plan" if hour else None, MONDAY + timedelta(hours=hour)
        made = plan(own, {"T1": level_m}, time, model=results.outline, previous=previous)
        save_plan(made, tmp_path / "plan")
        asked.append(made.hours["flow_lps:PU1"][0])
    np.testing.assert_allclose(asked, hours["request_lps:PU1"], atol=0.01)


@pytest.mark.usefixtures("proven")
def test_the_command_prints_and_writes_one_plan(cli, base_inp, base_model_file, tmp_path, monkeypatch):
    monkeypatch.setattr("wdn_rmpc.setup.surrogate.identify_network", None)
    shutil.copy(base_model_file, tmp_path)
    code, output = cli("plan", base_inp, "--levels", "T1=3.2", "--time", "2025-03-10 6:00")
    data, table = json.loads((tmp_path / "plan/plan.json").read_text()), pd.read_csv(tmp_path / "plan/plan.csv")
    assert code == 0
    assert (data["format"], data["start"], data["guaranteed"], len(table)) == (1, "2025-03-10T06:00", True, 24)
    pd.testing.assert_frame_equal(pd.DataFrame(data["hours"]), table, check_dtype=False)
    assert data["expected_cost"] == pytest.approx(0.15 * table.energy_kwh.sum())
    assert table.demand_lps[:2].tolist() == pytest.approx([20 * 1.3, 20 * 1.6])
    assert data["verdict"] in output and re.search(rf"06:00 .* {table['level_m:T1'][0]:.2f} \(", output)
    assert (tmp_path / "plan/plan.png").read_bytes().startswith(b"\x89PNG")

    code, output = cli("plan", base_inp, "--levels", "T1=1", "--time", "2025-03-10 07:02", "--previous", "plan")
    data = json.loads((tmp_path / "plan/plan.json").read_text())
    assert code == 0 and "LIMITS NOT GUARANTEED" in output
    assert data["start"] == "2025-03-10T07:02"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--levels", "t1=3"], "Did you mean 'T1'"),
        (["--levels", "T1=3,2"], "decimal point"),
        (["--levels", "3.2"], "T1=3.2"),
        (["--levels", ","], "no level for T1"),
        (["--levels", "T1=3", "--levels", "T1=4"], "twice"),
        (["--levels", "T1=58"], "0.50 to 6.00 m"),
        (["--levels", "T1=nan"], "cannot stand at nan"),
        (["--levels", "T1=3", "--time", "14/03/2025"], "--time"),
        (["--levels", "T1=3", "--time", "25:00"], "--time"),
        (["--levels", "T1=3", "--controller", "foresight"], "needs to know the future"),
        (["--levels", "T1=3", "--controller", "robst"], "Did you mean 'robust'"),
        (["--levels", "T1=3", "--running", "PU2"], "no controlled pump"),
        (["--levels", "T1=3", "--peak", "-1"], "--peak"),
        (["--levels", "T1=3", "--drive", "fixed"], "does not fit"),
        ([], "--levels-file"),
        (["--previous", "mine/plan.csv"], "no level for T1"),
        (["--levels", "T1=3", "--previous", "mine", "--out", "mine"], "--overwrite"),
        (["--levels", "T1=3", "--out", "mine"], "--overwrite"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(cli, base_inp, base_model_file, tmp_path, arguments, message):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/plan.csv").write_text("mine")
    code, output = cli("plan", base_inp, "--model", base_model_file, *arguments)
    assert code == 2 and message in output
    assert [path.read_text() for path in tmp_path.rglob("*.*")] == ["mine"]


def test_only_a_plan_on_the_surrogate_needs_a_saved_model(cli, base_inp):
    code, output = cli("plan", base_inp, "--levels", "T1=3", "--controller", "dfmpc")
    assert code == 2 and "wdn-rmpc identify" in output
    assert cli("plan", base_inp, "--levels", "T1=3").code == 0


def test_a_previous_plan_must_be_earlier_and_for_the_same_network(study, base_model):
    first = plan(study, {"T1": 3}, MONDAY, model=base_model)
    again, late = (
        plan(study, {"T1": 3.5}, MONDAY + timedelta(hours=hours), model=base_model, previous=first) for hours in (0, 5)
    )
    assert again.handover.next.decision.misses == late.handover.next.decision.misses == []
    assert any("5 hours old" in note for note in late.notes)
    early = plan(study, {"T1": 3}, MONDAY, model=base_model, previous=late)
    assert "5 h after this one" in early.cautions[0] and early.hours.equals(first.hours)
    assert "another network" in plan("paper-table1", HEADS, MONDAY, previous=first).cautions[0]


@pytest.mark.parametrize(
    ("time", "start", "first_price"),
    [
        ("2024-10-27 01:00", "2024-10-27T01:00+02:00", 26),
        ("2024-10-27T00:00Z", "2024-10-27T02:00+02:00", 27),
        ("2024-10-27T02:05+01:00", "2024-10-27T02:05+01:00", 28),  # the hour's second pass
        ("2024-10-27 02:55", "2024-10-27T02:55+02:00", 27),
    ],
)
def test_dated_prices_follow_the_clock_through_its_change(base_inp, base_model, tmp_path, time, start, first_price):
    dated = load_study(base_inp, prices=dated_prices(tmp_path / "p.csv", "2024-10-26", 96))
    hours = plan(dated, {"T1": 3}, time, model=base_model).hours
    assert hours.time[0] == start
    np.testing.assert_allclose(1000 * hours.price, first_price + np.arange(24))
    assert (pd.to_datetime(hours.time, utc=True).diff()[2:] == pd.Timedelta(hours=1)).all()


def test_prices_that_are_not_known_yet_are_marked(base_inp, base_model, tmp_path):
    prices = dated_prices(tmp_path / "p.csv", "2025-03-29", 71)

    def known(time, **settings):
        hours = plan(load_study(base_inp, prices=prices | settings), {"T1": 3}, time, model=base_model).hours
        return hours.price_known.sum(), round(1000 * hours.price.max())

    assert known("2025-03-30 12:00", day_ahead=True) == (12, 47)
    assert known("2025-03-30 13:00", day_ahead=True) == (24, 60)
    assert known("2025-03-31 20:00") == (4, 71)
    with pytest.raises(InputError, match="check --time"):
        known("2025-04-01 00:00")
    with pytest.raises(InputError, match="clocks skip"):
        known("2025-03-30 02:00")


@pytest.mark.parametrize(
    ("mean_lps", "scale", "is_scaled", "is_doubted"),
    [
        (23, None, False, False),
        (23, True, True, False),
        (30, None, False, True),
        (100, None, True, True),
        (8, False, False, False),
    ],
)
def test_measured_demand_is_forecast_from_the_past_alone_and_at_its_own_size(
    base_inp, base_model, tmp_path, mean_lps, scale, is_scaled, is_doubted
):
    times = pd.date_range("2025-01-01", periods=24 * 30, freq="h")
    shape = np.where(times.hour < 12, 0.5, 1.5)
    flows = mean_lps * (shape + np.random.default_rng(0).normal(size=len(times)) / 100)
    flows[times >= "2025-01-25 09:00"] = 900
    pd.DataFrame({"time": times, "flow (L/s)": flows}).to_csv(tmp_path / "demand.csv", index=False)
    measured = load_study(base_inp, demand={"file": tmp_path / "demand.csv", "scale": scale})
    made = plan(measured, {"T1": 4}, "2025-01-25 09:00", model=base_model, controller="nompc")
    expected_lps = base_model.demand_lps.mean() if is_scaled else mean_lps
    np.testing.assert_allclose(made.hours.demand_lps, expected_lps * shape[9:33], rtol=0.05)
    assert (made.hours.demand_bound_lps / expected_lps).between(0.01, 0.075).all()
    assert any(("forecast is times" if is_scaled else "forecast is as measured") in note for note in made.notes)
    assert ["scale = true or false" in caution for caution in made.cautions] == [True] * is_doubted


@pytest.mark.parametrize(
    ("time", "clock_hour", "first_day", "hour"),
    [
        ("2025-03-10 06:00", 0, None, 6),
        ("2025-03-10 06:00", 7, None, 167),
        ("2025-03-12 23:40", 0, None, 72),
        ("2025-03-10 06:20", 0.5, None, 6),
        ("2025-03-21 01:00", 0, "2025-03-12", 9 * 24 + 1),
        ("2025-03-11 01:00", 0, "2025-03-12", 6 * 24 + 1),
    ],
)
def test_the_time_finds_its_hour_of_the_patterns(time, clock_hour, first_day, hour):
    day = first_day and datetime.fromisoformat(first_day).date()
    assert Clock.of(time, clock_hour, None, False).model_hour(clock_hour, day) == hour


@pytest.mark.parametrize("controller", ["robust", "ctmpc1"])
@pytest.mark.usefixtures("proven")
def test_on_and_off_times_replay_in_epanet_and_keep_the_starts(study, base_inp, epanet, tmp_path, controller):
    fixed = load_study(base_inp, **study.model_dump(exclude_defaults=True), pumps={"drive": "fixed", "max_starts": 2})
    model = wdn_rmpc.identify(fixed)
    made = plan(fixed, {"T1": 3}, MONDAY, model=model, controller=controller, running=[], out=tmp_path)
    runs = pd.read_csv(tmp_path / "pumps.csv", parse_dates=["on", "off"])
    assert 1 <= len(runs) <= 2 and made.guaranteed_hours >= 1
    np.testing.assert_allclose((runs.off - MONDAY).dt.total_seconds() / 3600, runs.off_h, atol=1e-3)

    changes = [(0, "CLOSED")] + [
        pair for run in runs.itertuples() for pair in ((run.on_h, "OPEN"), (run.off_h, "CLOSED"))
    ]
    controls = "".join(f" LINK PU1 {state} AT TIME {at:.5f}\n" for at, state in dict(changes).items())
    (tmp_path / "replay.inp").write_text(re.sub(r"( LINK PU1 .*\n)+", controls, base_inp.read_text()))
    replay = epanet(tmp_path / "replay.inp", 24)
    np.testing.assert_allclose(replay.levels_m["T1"], made.hours["level_m:T1"], atol=0.1)
    assert replay.energy_kwh.sum() == pytest.approx(made.energy_kwh, rel=0.02)

    # Found on, off and on again, the pump has used the day's two starts.
    for hour, running in enumerate([["PU1"], [], ["PU1"], []], 1):
        time = MONDAY + timedelta(hours=hour)
        made = plan(fixed, {"T1": 5.8}, time, model=model, controller=controller, running=running, previous=made)
    assert (made.pumps.on_h >= 21 - 1e-3).all()
    assert made.risks


def test_a_bypass_is_shut_while_a_pump_runs():
    assert _without([(0, 10), (12, 24)], [(2, 4), (3, 5), (12, 13), (20, 24)]) == [(0, 2), (5, 10), (13, 20)]
