"""Measured demand: reading it, placing a run in it, and forecasting without the future."""

from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.signals import DemandHistory, read_demand

TIMES = pd.date_range("2022-01-03", periods=16 * 168, freq="h", tz="Europe/Rome")
WEEKEND = TIMES.day_of_week >= 5
PATTERN = 50 + 20 * np.sin((TIMES.hour.to_numpy() - 6 - 2 * WEEKEND) * np.pi / 12)
NOISE = np.where(TIMES.hour < 6, 0.5, 2.0) * np.random.default_rng(0).standard_normal(len(TIMES))
DEMAND = PATTERN + NOISE
START, FIRST = date(2022, 3, 14), 10 * 168  # the clocks go forward two weeks later


def history_of(
    folder: Path, values: Array, header: str = "flow (L/s)", times: pd.DatetimeIndex = TIMES, **flags: str
) -> DemandHistory:
    path = folder / "demand.csv"
    pd.DataFrame({"time": times.tz_localize(None), header: values}).to_csv(path, index=False)
    return read_demand(path, **flags)


def with_values(history: DemandHistory, hours: slice, values: float | Array) -> DemandHistory:
    changed = history.series.values.copy()
    changed[hours] = values
    return replace(history, series=replace(history.series, values=changed))


@pytest.fixture(scope="module")
def history(tmp_path_factory: pytest.TempPathFactory) -> DemandHistory:
    return history_of(tmp_path_factory.mktemp("demand"), DEMAND)


@pytest.mark.parametrize(
    ("header", "flags", "lps", "said"),
    [
        ("Q [m³/h]", {}, 1 / 3.6, "m3/h"),
        ("flow_gpm", {}, 0.0630902, "gal/min"),
        ("flow", {"unit": "ML/d"}, 11.574074, "as given"),
        ("flow", {}, 1, "assumed"),
    ],
)
def test_units(tmp_path: Path, header: str, flags: dict[str, str], lps: float, said: str) -> None:
    history = history_of(tmp_path, DEMAND[:48], header, TIMES[:48], **flags)
    np.testing.assert_allclose(history.series.values, DEMAND[:48] * lps, rtol=1e-6)
    assert said in history.description


def test_a_loggers_fault_code_is_a_gap(tmp_path: Path) -> None:
    history = history_of(tmp_path, np.array([5.0, -9999, 7]), times=TIMES[:3])
    assert "taken as gaps: 1; mean 6 L/s" in history.description


@pytest.mark.parametrize(("values", "message"), [(DEMAND.cumsum(), "meter's total"), (-DEMAND, "above zero")])
def test_values_that_are_not_demand_are_refused(tmp_path: Path, values: Array, message: str) -> None:
    with pytest.raises(InputError, match=message):
        history_of(tmp_path, values[:100], times=TIMES[:100])


def test_a_day_is_matched_by_season_and_weekday(history: DemandHistory) -> None:
    assert history.matching_day(START, 168) == START
    assert history.matching_day(date(2024, 3, 14), 168) == date(2022, 3, 17)
    assert history.matching_day(date(2022, 1, 4), 168) == date(2022, 1, 18)
    assert history.matching_day(None, 168) == date(2022, 2, 28)
    with pytest.raises(InputError, match=r"no Monday in the season.*--demand-start"):
        history.matching_day(date(2022, 8, 1), 168)
    with pytest.raises(InputError, match="no room"):
        history.matching_day(None, 8760)


def test_the_first_and_last_possible_days_run_at_any_clock_hour(history: DemandHistory) -> None:
    for day in (date(2022, 1, 17), date(2022, 4, 24)):
        assert history.matching_day(day, 24) == day
        for clock_hour in (0, 7.5):
            window = history.window(day, clock_hour, 24, 168)
            assert np.isfinite(window.actual_lps).all() and np.isfinite(window.bound_lps).all()


def test_the_forecast_learns_the_week_and_follows_the_clock_change(history: DemandHistory) -> None:
    window = history.window(START, 0, 4 * 168, 24)
    run = slice(FIRST, FIRST + 4 * 168)
    np.testing.assert_allclose(window.actual_lps, DEMAND[run])
    assert window.mean_lps == pytest.approx(DEMAND[:FIRST].mean())
    assert np.abs(window.forecast_lps[:-23, 23] - PATTERN[run][23:]).mean() < 0.7


@pytest.mark.parametrize("coverage", [0.9, 0.99])
def test_bounds_cover_as_asked_and_follow_the_hour_of_day(history: DemandHistory, coverage: float) -> None:
    window = history.window(START, 0, 5 * 168, 24, coverage=coverage)
    errors = np.abs(window.actual_lps[12:] - window.forecast_lps[:-12, 12])
    bounds = window.bound_lps[:-12, 12]
    assert coverage - 0.02 < (errors <= bounds).mean() < coverage + 0.04
    night = TIMES.hour[FIRST + 12 : FIRST + 5 * 168] < 6
    assert bounds[night].mean() < 0.6 * bounds[~night].mean()


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize(("clock_hour", "hour"), [(0, 0), (0, 168), (7, 30), (7.5, 0), (7.5, 30)])
def test_the_future_is_never_seen(history: DemandHistory, clock_hour: float, hour: int, own: bool) -> None:
    forecast = with_values(history, slice(None), PATTERN) if own else None
    other = with_values(history, slice(FIRST + int(clock_hour) + hour, None), 500)
    one, two = (each.window(START, clock_hour, 200, 48, forecast) for each in (history, other))
    np.testing.assert_array_equal(one.forecast_lps[: hour + 1], two.forecast_lps[: hour + 1])
    np.testing.assert_array_equal(one.bound_lps[: hour + 1], two.bound_lps[: hour + 1])
    assert one.mean_lps == two.mean_lps
    assert (one.bound_lps[hour + 1] != two.bound_lps[hour + 1]).any()


def test_gaps_are_filled_and_marked(history: DemandHistory) -> None:
    gap = slice(FIRST + 10, FIRST + 40)
    holed = with_values(history, gap, np.nan)
    window = holed.window(START, 0, 168, 24)
    assert np.flatnonzero(window.filled).tolist() == list(range(10, 40))
    np.testing.assert_allclose(window.actual_lps[10:40], PATTERN[gap], atol=3)
    with pytest.raises(InputError, match=f"row {FIRST + 12}.*lacks 30 of its 48"):
        holed.window(START, 0, 48, 24)


def test_old_data_gets_the_bounds_of_a_longer_lead(history: DemandHistory) -> None:
    lagging = with_values(history, slice(FIRST - 6, None), np.nan)
    earlier, now = lagging.outlook(date(2022, 3, 13), 18, 24), lagging.outlook(START, 0, 24)
    np.testing.assert_allclose(now.forecast_lps[0, :18], earlier.forecast_lps[0, 6:])
    np.testing.assert_allclose(now.bound_lps[0, :18], earlier.bound_lps[0, 6:], rtol=1e-3)


def test_a_spike_teaches_little(history: DemandHistory) -> None:
    spiked = with_values(history, slice(FIRST - 12, FIRST - 11), 500)
    one, two = (each.outlook(START, 0, 24).forecast_lps for each in (history, spiked))
    np.testing.assert_allclose(one, two, atol=3)


def test_an_own_forecast_is_bounded_by_its_own_errors(history: DemandHistory) -> None:
    window = history.window(START, 0, 48, 24, with_values(history, slice(None), DEMAND + 8))
    np.testing.assert_allclose(window.forecast_lps[3], DEMAND[FIRST + 3 : FIRST + 27] + 8)
    np.testing.assert_allclose(window.bound_lps, 8, rtol=0.01)


def test_an_own_forecast_without_a_past_gets_wider_bounds(history: DemandHistory, tmp_path: Path) -> None:
    day = slice(FIRST, FIRST + 24)
    own = history_of(tmp_path, PATTERN[day] + 5, times=TIMES[day])
    ours, theirs = history.outlook(START, 0, 48), history.outlook(START, 0, 48, own)
    np.testing.assert_allclose(theirs.forecast_lps[0], [*PATTERN[day] + 5, *ours.forecast_lps[0, 24:]])
    np.testing.assert_allclose(theirs.bound_lps, ours.bound_lps + abs(theirs.forecast_lps - ours.forecast_lps))
    with pytest.raises(InputError, match="2022-03-15 00:00, which the forecast must cover"):
        history.window(START, 0, 48, 24, own)


def test_an_own_forecast_in_another_unit_is_refused(history: DemandHistory) -> None:
    with pytest.raises(InputError, match="state the unit"):
        history.outlook(START, 0, 24, with_values(history, slice(None), 3.6 * PATTERN))


def test_the_outlook_is_what_a_run_would_have_seen(history: DemandHistory, tmp_path: Path) -> None:
    so_far = history_of(tmp_path, DEMAND[: FIRST + 9], times=TIMES[: FIRST + 9])
    outlook, window = so_far.outlook(START, 9, 24), history.window(START, 9, 24, 24)
    np.testing.assert_allclose(outlook.forecast_lps, window.forecast_lps[:1])
    np.testing.assert_allclose(outlook.bound_lps, window.bound_lps[:1])
    assert np.isnan(outlook.actual_lps).all()
    with pytest.raises(InputError, match=r"ends at 2022-03-14 09:00.*Export the demand again"):
        so_far.outlook(date(2022, 3, 17), 9, 24)


@pytest.mark.parametrize(
    ("start", "message"), [(date(2022, 1, 10), "7 days are measured"), (date(2022, 4, 24), "ends at 2022-04-25")]
)
def test_impossible_windows_are_refused(history: DemandHistory, start: date, message: str) -> None:
    with pytest.raises(InputError, match=message):
        history.window(start, 0, 48, 24)


@pytest.mark.parametrize("persistence", [0.0, 0.95])
def test_the_forecast_learns_how_long_a_departure_lasts(history: DemandHistory, persistence: float) -> None:
    """No forecast of the next hour can do better than the shocks themselves."""
    shocks = np.random.default_rng(1).standard_normal(len(TIMES))
    demand = PATTERN + lfilter([1], [1, -persistence], shocks)
    window = with_values(history, slice(None), demand).window(START, 0, 5 * 168, 24)
    error = np.abs(window.forecast_lps[:, 0] - window.actual_lps).mean()
    assert error < 1.25 * np.abs(shocks[FIRST : FIRST + 5 * 168]).mean()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("values", [np.full(len(TIMES), 7.0), np.where(TIMES.hour < 6, 0.0, PATTERN)])
def test_a_history_without_noise_is_forecast_as_it_is(history: DemandHistory, values: Array) -> None:
    window = with_values(history, slice(None), values).window(START, 0, 24, 2)
    np.testing.assert_allclose(window.forecast_lps[:, 0], window.actual_lps, atol=1.5)
