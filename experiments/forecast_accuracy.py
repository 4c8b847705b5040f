"""Score the demand forecast and its bounds on the Battle of Water Demand Forecasting's ten districts.

Usage: python experiments/forecast_accuracy.py InflowData.xlsx
"""

import argparse
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.signals import DemandHistory, read_demand
from wdn_rmpc.signals.tabular.series import Series

DISTRICTS = [f"DMA {number}" for number in range(1, 11)]
MONDAYS = [date(2022, 7, 25), date(2022, 10, 31), date(2023, 1, 16), date(2023, 3, 6)]
YEAR_START, YEAR_H = date(2022, 1, 1), 8760


def last_week(series: Series, day: date, by_clock: bool) -> Array:
    """The day a week earlier, or before that where it has gaps: 168 hours back, or by the local clock."""
    starts_s = [
        series.instant(day - weeks, 0) if by_clock else series.instant(day, 0) - int(weeks.total_seconds())
        for weeks in (timedelta(weeks=back) for back in range(1, 5))
    ]
    return pd.DataFrame([series.hourly(start_s, 24) for start_s in starts_s]).bfill().iloc[0].to_numpy()


def day_one_errors(history: DemandHistory) -> dict[str, float]:
    """Mean absolute errors over the first 24 hours of the competition's four weeks."""
    series = history.series
    actual = np.array([series.hourly(series.instant(day, 0), 24) for day in MONDAYS])
    forecasts = {
        "last week": [last_week(series, day, by_clock=False) for day in MONDAYS],
        "last week by clock": [last_week(series, day, by_clock=True) for day in MONDAYS],
        "forecast": [history.outlook(day, 0, 24).forecast_lps[0] for day in MONDAYS],
    }
    return {name: np.nanmean(np.abs(actual - each), axis=1).mean() for name, each in forecasts.items()}


def year_of_bounds(history: DemandHistory) -> dict[str, float]:
    """How the default bounds hold for a day's forecast issued at every hour of a year."""
    window = history.window(YEAR_START, 0, YEAR_H, 24)
    actual = sliding_window_view(np.where(window.filled, np.nan, window.actual_lps), 24)
    errors, bounds = np.abs(actual - window.forecast_lps[: len(actual)]), window.bound_lps[: len(actual)]
    return {
        "inside bound, %": 100 * (errors <= bounds)[np.isfinite(errors)].mean(),
        "bound, % of mean": 100 * bounds.mean() / window.actual_lps.mean(),
        "hours missing": window.filled.sum(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="the competition's workbook of inflows")
    path = parser.parse_args().path
    scores = {}
    try:
        for district in DISTRICTS:
            history = read_demand(path, column=district)
            scores[district] = day_one_errors(history) | year_of_bounds(history)
    except InputError as error:
        parser.exit(2, f"{error}\n")
    table = pd.DataFrame(scores).T
    table.loc["mean"] = table.mean()
    print(f"Mean absolute error of day one in L/s; then bounds and gaps in {YEAR_START.year}")
    print(table.to_string(float_format="{:.2f}".format, formatters={"hours missing": "{:.0f}".format}))


if __name__ == "__main__":
    main()
