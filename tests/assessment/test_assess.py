"""The command. A rule of thumb stands in for the planner, as six weeks of real plans would take minutes."""

import json
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import wdn_rmpc
from wdn_rmpc.assessment.options import options_of
from wdn_rmpc.assessment.year import open_year
from wdn_rmpc.cli import terminal

EXAMPLES = Path(__file__).parents[2] / "examples"
TOWN = (EXAMPLES / "town.inp").read_text()


class CheapHours:
    """It always pumps at full speed, so a drive only loses energy."""

    def __init__(self, context):
        self.is_on = False

    def decide(self, seen):
        is_cheap = seen.price_per_kwh[0, 0] < np.median(seen.price_per_kwh)
        on_m, off_m = (4.3, 5.2) if is_cheap else (2.3, 3.3)
        self.is_on = seen.levels_m[0] < (off_m if self.is_on else on_m)
        return wdn_rmpc.Schedule(speeds={"PU1": 1.0} if self.is_on else {})


@pytest.fixture
def market(tmp_path):
    """2023, with a daily swing that grows through the year."""
    times = pd.date_range("2023-01-01", "2024-01-02", freq="h")
    price = 0.2 - np.linspace(0.02, 0.15, len(times)) * np.cos(2 * np.pi * (times.hour - 3) / 24)
    pd.DataFrame({"time": times, "price (EUR/kWh)": price}).to_csv(tmp_path / "spot.csv", index=False)
    (tmp_path / "calibrated.inp").write_text(TOWN)
    return tmp_path / "calibrated.inp", "--prices", tmp_path / "spot.csv"


@pytest.mark.usefixtures("unrendered")
def test_a_year_is_assessed_and_then_priced_without_running_again(market, cli, monkeypatch):
    monkeypatch.setattr("wdn_rmpc.simulation.tasks.factory_of", lambda kind, known: CheapHours)
    monkeypatch.setattr("wdn_rmpc.assessment.runs.prepare_kernels", mock.Mock())
    command = "assess", *market, "--year", 2023, "--options", "robust-fixed,drive,robust", "--weeks", 5, "--jobs", 1
    code, output = cli(*command)
    assert code == 0 and "Start with hourly plans" in output and "was not calibrated" in output
    table = pd.read_csv("assessment/assessment.csv", index_col="option")
    assert table.payback_years.isna().all() and table.loc["robust"].equals(table.loc["drive:PU1"])
    assert "a drive on PU1" in output and "drives on all" not in output  # which is the same, with one station

    # The fortnight in the middle of the year has the mean swing, so it stands for the year.
    study = wdn_rmpc.load_study(market[0], prices={"file": market[2]})
    middle = study.model_copy(update={"start": pd.Timestamp("2023-06-25").date(), "days": 14})
    middle = middle.model_copy(update={"controllers": ["rules", "robust-fixed"]})
    monkeypatch.setattr("wdn_rmpc.simulation.runner.prepare_kernels", mock.Mock())
    results = wdn_rmpc.run(middle, "fortnight", jobs=1)
    rules, plans = 365 * results.summary.adjusted_cost_per_day
    found = table.loc["robust-fixed"]
    assert found.saving_per_year == pytest.approx(rules - plans, abs=0.02 * rules)  # a fortnight's own noise
    assert found.saving_low < found.saving_per_year < found.saving_high
    said = cli("report", "fortnight").output
    assert "EUR a day" in said and "EUR a year" not in said and "wdn-rmpc assess" in said

    Path("calibration.json").write_text(json.dumps({"is_good": True}))
    monkeypatch.setattr("wdn_rmpc.simulation.tasks.ClosedLoop", None)
    code, output = cli(*command, "--drive-price", 5000)
    assert code == 0 and "23 of 23 runs are already done" in output
    drive = pd.read_csv("assessment/assessment.csv", index_col="option").loc["drive:PU1"]
    assert drive.added_per_year == pytest.approx(drive.saving_per_year - found.saving_per_year)
    assert drive.added_per_year < 0 and drive.payback_years == np.inf
    page = Path("assessment/report.html").read_text("utf-8")
    assert "passed its check" in page and "No drive is sure to add" in page and "never" in page
    assert "other settings" in cli(*command, "--max-starts", 3).output
    monkeypatch.setattr("wdn_rmpc.assessment.procedure.Predictors.of", mock.Mock(side_effect=KeyboardInterrupt))
    assert cli(*command, "--overwrite").code == 130 and not list(Path("assessment/runs").glob("*/*.json"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--year", 2024], "An assessment needs all 366 days"),
        (["--year", 23], "give one from 1971"),
        (["--year", 2023, "--start", "2023-02-01"], "Give one of them"),
        (["--options", "drive:PU2"], "Did you mean 'drive:PU1'?"),
        (["--weeks", 2], "from 5 to 52"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(market, cli, flags, message):
    code, output = cli("assess", *market, *flags)
    assert code == 2 and message in output and not Path("assessment").exists()


def test_a_station_is_one_option_and_all_its_drives_are_paid_for(tmp_path):
    pumps = " PU1  R1  J1  HEAD HC1\n PU2  R1  J1  HEAD HC1\n PU3  R2  J4  HEAD HC1\n"
    text = TOWN.replace(" PU1  R1  J1  HEAD HC1\n", pumps).replace(" R1  10\n", " R1  10\n R2  12\n")
    controls = [line for line in text.splitlines(keepends=True) if "LINK PU1" in line]
    more = "".join(line.replace("PU1", name) for name in ("PU2", "PU3") for line in controls)
    (tmp_path / "three.inp").write_text(text.replace("[CONTROLS]\n", "[CONTROLS]\n" + more))
    settings = {"pumps": {"drive": "fixed", "drive_price": 100}, "stations": {"PU3": {"drive_price": 30}}}
    setup = open_year(wdn_rmpc.load_study(tmp_path / "three.inp", **settings), None)
    prices = {option.name: option.price for option in options_of(setup, None)}
    assert prices == {"triggers": None, "robust-fixed": None, "drive:PU1": 200, "drive:PU3": 30, "robust": 230}
    plans, drive = options_of(setup, ["drive:PU2"])
    assert plans.name == "robust-fixed" and drive.new_drives == ("PU1", "PU2")
    assert [each.fixed for each in drive.applied_to(setup).limits.drives] == [False, True]


def test_a_short_history_of_demand_is_pieced_into_a_year(tmp_path):
    times = pd.date_range("2022-03-01", "2022-04-25", freq="h")
    flow = 20 + 5 * np.sin(times.hour / 24 * 2 * np.pi) + 8 * (times.day_of_week == 6)
    pd.DataFrame({"time": times, "flow (L/s)": flow}).to_csv(tmp_path / "flow.csv", index=False)
    study = wdn_rmpc.load_study(EXAMPLES / "town.inp", demand={"file": tmp_path / "flow.csv", "scale": False})
    forecaster = open_year(study, 2023).forecaster
    by_day = forecaster.history.actual_lps.reshape(365, 24).mean(axis=1)
    assert by_day == pytest.approx(20 + 8 * (pd.date_range("2023-01-01", "2023-12-31").day_of_week == 6))
    assert "lacks the season" in forecaster.cautions[0]


def test_progress_is_written_to_a_log(capsys, monkeypatch):
    monkeypatch.setattr(terminal, "LOG_EVERY_S", 0)
    with terminal.Terminal() as shown:
        shown.progress("robust", 42, 168)
        assert "robust 25%" in capsys.readouterr().out
