"""A history of measured demand: reading it, and placing a run in it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.signals.demand_window import DemandWindow, build_window, measured_hours
from wdn_rmpc.signals.tabular.reader import find_tables, read_signal
from wdn_rmpc.signals.tabular.series import Series
from wdn_rmpc.signals.tabular.settings import Marks, TimeSettings
from wdn_rmpc.signals.tabular.sheets import read_sheets
from wdn_rmpc.signals.tabular.stamps import HOUR
from wdn_rmpc.signals.tabular.table import find_table
from wdn_rmpc.signals.tabular.units import flow_unit
from wdn_rmpc.signals.tabular.zones import named_zone

FEWEST_DAYS_BEFORE = 14
ENOUGH_DAYS_BEFORE = 56
MOST_MISSING = 0.5  # of a run's hours
COVERAGE = 0.99  # of single hours, by the forecast's bounds
SEASON_DAYS = 45
STALE_AFTER_H = 48


@dataclass(frozen=True)
class DemandHistory:
    """Total demand in L/s, with a sentence on how it was understood."""

    description: str
    series: Series

    def matching_day(self, day: date | None, hours: int) -> date:
        """The history's day that stands for the first day of a run.

        That is `day` if the history covers the run, or else the same weekday nearest to its place in the
        year. For None it is the first day with eight weeks before it and few gaps in the run.
        """
        starts = self._possible_starts(hours)
        if not starts:
            raise InputError(
                f"{self.series.place}: the history, from {self.series.span}, has no room for a run of "
                f"{hours} h after {FEWEST_DAYS_BEFORE} measured days. Give a longer one, or fewer --days."
            )
        if day is None:
            settled = min(starts) + timedelta(days=ENOUGH_DAYS_BEFORE - FEWEST_DAYS_BEFORE)
            return min(starts, key=lambda d: (starts[d] > 0.02, d < settled, abs(d - settled)))
        alike = [d for d in starts if d.weekday() == day.weekday() and _season_gap(d, day) <= SEASON_DAYS]
        if not alike:
            raise InputError(
                f"{self.series.place}: no {day:%A} in the season of {day} can start a run of {hours} h; "
                f"such a run can start from {min(starts)} to {max(starts)}. Choose one with --demand-start."
            )
        # Every year has the weekday within half a week; among those, the nearest year wins.
        return min(alike, key=lambda d: (max(_season_gap(d, day), 4), abs(d - day)))

    def window(
        self,
        start: date,
        clock_hour: float,
        hours: int,
        horizon: int,
        own_forecast: "DemandHistory | None" = None,
        coverage: float = COVERAGE,
    ) -> DemandWindow:
        """The demand of `hours` elapsed hours from `clock_hour` on `start`, and each hour's forecast."""
        series = self.series
        origin_s = series.instant(start, clock_hour)
        self._check_past(origin_s, "Give a longer history, or choose a later --demand-start.")
        # Within its last day the history may fall short, since `matching_day` counts from midnight.
        if series.instant(start, 0) + hours * HOUR > series.last_s:
            raise InputError(
                f"{series.place}: the history ends at {series.show(series.last_s)}, before the run of "
                f"{hours} h from {series.show(origin_s)} does. "
                "Choose an earlier --demand-start or fewer --days."
            )
        missing = np.isnan(measured_hours(series, series.instant(start, 0), hours))
        if missing.mean() > MOST_MISSING:
            raise InputError(
                f"{series.locate_gap(series.instant(start, 0) + HOUR * int(missing.argmax()))}, and the run "
                f"from {start} lacks {missing.sum()} of its {hours} hours. Choose another --demand-start."
            )
        own = own_forecast.series if own_forecast else None
        return build_window(series, origin_s, hours, horizon, own, coverage)

    def outlook(
        self, day: date, clock_hour: float, horizon: int, own_forecast: "DemandHistory | None" = None
    ) -> DemandWindow:
        """The one forecast issued at that time, for live planning. Its actual demand is NaN."""
        series = self.series
        now_s = series.instant(day, clock_hour)
        self._check_past(now_s, "Give a longer history.")
        latest_s = int(series.end_s[np.isfinite(series.values) & (series.end_s <= now_s)][-1])
        if now_s - latest_s > STALE_AFTER_H * HOUR:
            raise InputError(
                f"{series.place}: the last measurement before {series.show(now_s)} ends at "
                f"{series.show(latest_s)}, and a plan needs one from the last {STALE_AFTER_H} h. "
                "Export the demand again, or check the time of the plan."
            )
        own = own_forecast.series if own_forecast else None
        window = build_window(series, now_s, 1, horizon, own, COVERAGE)
        return replace(window, actual_lps=np.full(1, np.nan), filled=np.zeros(1, dtype=bool))

    def _days_before(self, instants_s: Array) -> Array:
        """How many days' worth of measurements have ended by each instant."""
        series = self.series
        measured_s = np.cumsum((series.end_s - series.start_s) * np.isfinite(series.values))
        return np.append(0, measured_s)[np.searchsorted(series.end_s, instants_s, side="right")] / HOUR / 24

    def _check_past(self, origin_s: int, fix: str) -> None:
        if (days := self._days_before(np.array([origin_s]))[0]) < FEWEST_DAYS_BEFORE:
            raise InputError(
                f"{self.series.place}: {np.floor(days):.0f} days are measured before "
                f"{self.series.show(origin_s)}, and the forecast needs {FEWEST_DAYS_BEFORE}. "
                f"The history goes from {self.series.span}. {fix}"
            )

    def _possible_starts(self, hours: int) -> dict[date, float]:
        """The days on which a run can start, each with the share of the run that is not measured."""
        series = self.series
        first, last = series.local(series.first_s).date(), series.local(series.last_s).date()
        days = [first + timedelta(days=n) for n in range((last - first).days + 1)]
        start_s = series.instants(days, 0)
        end_s = start_s + hours * HOUR
        before = self._days_before(start_s)
        missing = 1 - (self._days_before(end_s) - before) * 24 / hours
        possible = (before >= FEWEST_DAYS_BEFORE) & (end_s <= series.last_s) & (missing <= MOST_MISSING)
        return {days[i]: float(missing[i]) for i in np.flatnonzero(possible)}


def _season_gap(one: date, other: date) -> float:
    """Days between the places of two dates in the year."""
    apart = (one - other).days % 365.25
    return min(apart, 365.25 - apart)


def read_demand(
    path: Path | str,
    *,
    column: str | None = None,
    unit: str | None = None,
    timezone: str | None = None,
    date_order: str | None = None,
    times: Marks | None = None,
    time_columns: Sequence[str] | None = None,
    column_flag: str = "--demand-column",
) -> DemandHistory:
    """Read dated flows, measured or forecast. Messages name `column_flag` as the way to pick a column."""
    path = Path(path)
    given = TimeSettings("--demand", named_zone(timezone) if timezone else None, date_order, times, time_columns or ())
    tables, undated = find_tables(read_sheets(path), given)
    if not tables:
        find_table(max(undated, key=lambda sheet: len(sheet.rows)), given)  # it may have a nearer fault
        raise InputError(f"{path}: there are hours but no dates. Write times like 2024-03-31 14:00, or {given.advice}.")
    reading = read_signal(tables, column, given, column_flag)
    series, where = reading.series, f"{path}, column '{reading.name}'"
    found = flow_unit(unit, reading.unit_hints)
    negative = series.values < 0  # loggers mark a fault with -1 or -9999
    series = replace(series, values=np.where(negative, np.nan, series.values * found.factor))
    _check_flows(series.values[np.isfinite(series.values)], where, column_flag)
    parts = [f"column '{reading.name}'", str(found), *reading.notes, series.describe_steps()]
    if negative.any():
        parts.append(f"negative values taken as gaps: {negative.sum()}")
    return DemandHistory(f"{path.name}: {'; '.join(parts)}; mean {series.mean:.4g} L/s", series)


def _check_flows(flows: Array, where: str, column_flag: str) -> None:
    if not flows.any():
        raise InputError(f"{where}: no value is above zero. Give demand as positive, or another {column_flag}.")
    steps = np.diff(flows)
    if len(steps) > 48 and (steps > 0).mean() > 0.5 and (steps < 0).mean() < 0.01:
        raise InputError(f"{where}: the values keep rising, like a meter's total. Give the flow instead.")
