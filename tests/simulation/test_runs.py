"""What a run reports is what plain EPANET gives, and scenarios do to the plant what they say."""

import csv
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import CASES, QUICK, edited, run_epanet
from scipy import stats

import wdn_rmpc
from wdn_rmpc.network.conditions import Conditions, with_conditions
from wdn_rmpc.network.engine import Engine, Node
from wdn_rmpc.network.reader import read_network

FORECAST_LPS = 20 * np.tile(read_network(CASES / "base.inp").patterns[1], 2)
SCENARIOS = {
    "random": {},
    "high": {"demand": "high"},
    "low": {"demand": "low"},
    "uneven": {"demand": "uneven"},
    "burst": {"burst_lps": 12.0, "burst_node": "J4", "burst_hour": 20, "burst_hours": 5},
    "aged": {"pipe_ageing": 0.25},
    "worn": {"pump_wear": 0.1},
}


def hours_of(results, controller, scenario="default"):
    hours = results.timeseries
    return hours[(hours.controller == controller) & (hours.scenario == scenario)]


def replayed(results, controller, scenario=""):
    return run_epanet(results.folder / "replay" / scenario / f"{controller}.inp", results.study.hours)


@pytest.fixture
def run(base_inp, base_model, tmp_path):
    def run(out="out", **settings):
        study = wdn_rmpc.load_study(base_inp, **{"days": 2, "controllers": ["ctmpc1"]} | settings)
        return wdn_rmpc.run(study, tmp_path / out, model=base_model, jobs=1)

    return run


@pytest.fixture(scope="module")
def scenarios(base_inp, base_model, tmp_path_factory):
    listed = [{"name": name} | keys for name, keys in SCENARIOS.items()]
    study = wdn_rmpc.load_study(base_inp, days=2, controllers=["rules", "ctmpc1"], scenarios=listed)
    return wdn_rmpc.run(study, tmp_path_factory.mktemp("scenarios"), model=base_model, jobs=1)


def test_rules_without_demand_error_is_the_untouched_file(run, base_inp):
    hours = run(controllers=["rules"], demand={"error": 0}, pumps={"ideal": True}).timeseries
    plain = run_epanet(base_inp, 48)
    np.testing.assert_allclose(hours["level_m:T1"], plain.levels_m["T1"], atol=1e-8)
    np.testing.assert_allclose(hours.cost, 0.15 * plain.energy_kwh, atol=1e-8)


@pytest.mark.parametrize("scenario", SCENARIOS)
@pytest.mark.parametrize("controller", ["rules", "ctmpc1"])
def test_the_replay_gives_the_reported_hours_in_plain_epanet(scenarios, controller, scenario):
    hours, plain = hours_of(scenarios, controller, scenario), replayed(scenarios, controller, scenario)
    np.testing.assert_allclose(hours["level_m:T1"], plain.levels_m["T1"], atol=1e-3)
    np.testing.assert_allclose(hours.energy_kwh - hours.drive_loss_kwh, plain.energy_kwh, atol=1e-2)
    np.testing.assert_allclose(hours.demand_lps, sum(plain.demand_lps.values()), atol=1e-4)
    np.testing.assert_allclose(hours.demand_lps, hours_of(scenarios, "rules", scenario).demand_lps)
    np.testing.assert_allclose(hours.forecast_lps, FORECAST_LPS)


def test_random_demand_fills_a_tenth_of_the_peak_either_way(scenarios):
    share = (hours_of(scenarios, "rules", "random").demand_lps - FORECAST_LPS) / (0.1 * FORECAST_LPS.max())
    assert -1 <= share.min() < -0.9
    assert 0.9 < share.max() <= 1


@pytest.mark.parametrize(("scenario", "factor"), [("high", 1.1), ("low", 0.9)])
def test_demand_stays_high_or_low(scenarios, scenario, factor):
    np.testing.assert_allclose(hours_of(scenarios, "rules", scenario).demand_lps, factor * FORECAST_LPS)


def test_uneven_demand_is_high_in_one_part_and_low_in_the_other(scenarios):
    demand = replayed(scenarios, "rules", "uneven").demand_lps
    factors = [demand[node] / (FORECAST_LPS * base / 20) for node, base in {"J2": 8, "J3": 7, "J4": 5}.items()]
    assert np.ptp(factors, axis=1).max() < 1e-6
    assert set(np.round(factors, 5).ravel()) == {0.9, 1.1}


def test_a_burst_draws_at_its_node_in_its_hours(scenarios):
    burst, usual = (replayed(scenarios, "ctmpc1", name).demand_lps for name in ("burst", "random"))
    for node in usual:
        extra = [12 * (node == "J4" and 20 <= hour < 25) for hour in range(48)]
        np.testing.assert_allclose(burst[node] - usual[node], extra, atol=1e-5)


@pytest.mark.parametrize(
    ("scenario", "change"), [("aged", ("120  0  Open", "90  0  Open")), ("worn", ("40  52", "40  46.8"))]
)
def test_an_older_plant_is_the_file_with_those_numbers(scenario, change, run, tmp_path):
    older = run(controllers=["rules"], demand={"error": 0}, scenarios=[{"name": "a"} | SCENARIOS[scenario]])
    (tmp_path / "older.inp").write_text(edited(change))
    np.testing.assert_allclose(older.timeseries["level_m:T1"], run_epanet(tmp_path / "older.inp", 48).levels_m["T1"])


@pytest.mark.parametrize(("formula", "roughness"), [("H-W", 120), ("D-W", 0.0015), ("C-M", 0.011)])
def test_ageing_raises_head_loss_alike_under_every_formula(formula, roughness, tmp_path):
    (tmp_path / "town.inp").write_text(edited(("H-W", formula), ("120  0  Open", f"{roughness}  0  Open")))
    network, losses = read_network(tmp_path / "town.inp"), []
    for ageing in (0, 0.25):
        with Engine(with_conditions(network, Conditions(1, pipe_ageing=ageing), hourly=False)) as engine:
            engine.solve()  # J4 is a dead end, so the flow from J2 is its demand
            losses.append(engine.number("nodevalue", 2, Node.HEAD) - engine.number("nodevalue", 4, Node.HEAD))
    assert losses[1] / losses[0] == pytest.approx(0.75**-1.852, rel=1e-3)


def test_each_block_starts_from_the_initial_levels(run):
    hours = run(block_days=1, demand={"error": 0}).timeseries
    assert hours.hour.tolist() == list(range(48))
    np.testing.assert_array_equal(hours["level_m:T1"][:24], hours["level_m:T1"][24:])


def test_a_seed_repeats_and_several_give_an_interval(run):
    several, alone = run("several", seeds=[1, 2, 3], days=1), run("alone", seed=2, days=1)
    second = several.timeseries.query("seed == 2").reset_index(drop=True)
    pd.testing.assert_frame_equal(second, alone.timeseries, check_exact=True)

    costs, row = several.timeseries.groupby("seed").cost.sum(), several.summary.iloc[0]
    assert costs.nunique() == 3
    expected = stats.t.interval(0.95, 2, costs.mean(), stats.sem(costs))
    assert row.cost_per_day + np.array([-1, 1]) * row.cost_per_day_ci95 == pytest.approx(expected)


def test_the_saved_study_repeats_the_results_with_the_model_that_was_given(run, tmp_path):
    (tmp_path / "day.csv").write_text("hour,price\n" + "".join(f"{h},{0.1 + h / 100}\n" for h in range(24)))
    first = run(days=1, prices={"file": tmp_path / "day.csv"}, band={"min_fill": 0.3})
    again = wdn_rmpc.run(first.folder / "study.toml", tmp_path / "again", jobs=1)
    for name in ("timeseries.csv", "limits.csv", "model.json"):
        assert (again.folder / name).read_bytes() == (first.folder / name).read_bytes()


def test_a_moved_folder_runs_again_without_the_files_that_it_came_from(base_inp, base_model, tmp_path):
    mine, hours = tmp_path / "mine", pd.date_range("2024-01-01", periods=24 * 30, freq="h", name="time")
    for folder, column, values in ("a", "price", 0.1 + hours.hour / 100), ("b", "flow (L/s)", 90 + hours.hour):
        (mine / folder).mkdir(parents=True)
        pd.Series(values, hours, name=column).to_csv(mine / folder / "export.csv")  # two files of one name
    files = {"prices": {"file": mine / "a/export.csv"}, "demand": {"file": mine / "b/export.csv"}}
    study = wdn_rmpc.load_study(shutil.copy(base_inp, mine), days=1, controllers=["rules", "nompc"], **files)
    moved = wdn_rmpc.run(study, mine / "out", model=base_model, jobs=1).folder.rename(tmp_path / "moved")
    shutil.rmtree(mine)
    assert [path for path in moved.rglob("*.*") if path.is_file() and str(mine).encode() in path.read_bytes()] == []
    again = wdn_rmpc.run(wdn_rmpc.Results.load(moved).study, tmp_path / "again", jobs=1)
    assert (again.folder / "timeseries.csv").read_bytes() == (moved / "timeseries.csv").read_bytes()


def test_measured_demand_drives_the_plant_and_stays_unknown_to_the_controller(run, tmp_path):
    times = pd.date_range("2024-01-01", periods=24 * 30, freq="h")
    flows = pd.Series(100 + 40 * np.sin(times.hour * np.pi / 12), times.rename("time"), name="flow (L/s)")
    flows["2024-01-25 10:00"] += 80
    flows.to_csv(tmp_path / "measured.csv")
    results = run(demand={"file": tmp_path / "measured.csv", "start": "2024-01-24"})
    drawn, measured = sum(replayed(results, "ctmpc1").demand_lps.values()), flows["2024-01-24":"2024-01-25"]
    np.testing.assert_allclose(drawn / measured, FORECAST_LPS.mean() / 100, rtol=0.03)
    assert np.ptp(drawn / measured) < 1e-6
    surprise = drawn - results.timeseries.forecast_lps
    assert surprise[34] == pytest.approx(80 * drawn[0] / measured.iloc[0], rel=0.05)


def test_a_run_leaves_nothing_outside_its_folder_and_ids_stay_text(cli, tmp_path, monkeypatch):
    tank, scratch = "=1+2,x", tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    Path("réseau.inp").write_text(edited(("T1", tank), ("PU1", "@pump")))
    Path("town.toml").write_text(
        f'network = "réseau.inp"\nidentification.days = {QUICK["identification"]["days"]}', "utf-8"
    )
    assert cli("run", "town.toml", "--days", 1, "--controllers", "nompc", "--out", "résultat").code == 0
    assert {path.name for path in tmp_path.iterdir()} == {"scratch", "réseau.inp", "town.toml", "résultat"}
    assert not list(scratch.iterdir())

    tables = [list(csv.reader(path.read_text("utf-8").splitlines())) for path in Path("résultat").glob("*.csv")]
    cells = {cell for table in tables for row in table for cell in row}
    assert {f"'{tank}", f"level_m:{tank}", "flow_lps:@pump"} <= cells
    assert not any(cell.startswith(("=", "@", "+")) for cell in cells)
    assert wdn_rmpc.Results.load("résultat").limits.tank.tolist() == [tank]
