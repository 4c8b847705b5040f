"""A dated series of steps, and its means over the hours of a run."""

from dataclasses import dataclass
from datetime import date, datetime, timedelta, tzinfo

import numpy as np
import pandas as pd

from wdn_rmpc.arrays import Array
from wdn_rmpc.signals.tabular import zones
from wdn_rmpc.signals.tabular.stamps import DAY, EPOCH, HOUR
from wdn_rmpc.signals.tabular.timeline import Timeline, usual_step


@dataclass(frozen=True)
class Series:
    """Values that each hold from a start to an end, in order. Instants are seconds since 1970, UTC."""

    place: str
    start_s: Array
    end_s: Array
    values: Array  # NaN where the row is blank
    row_numbers: Array
    zone: tzinfo
    anchored: bool  # false if nothing says how the local clock relates to UTC

    @property
    def first_s(self) -> int:
        return int(self.start_s[np.isfinite(self.values)][0])

    @property
    def last_s(self) -> int:
        return int(self.end_s[np.isfinite(self.values)][-1])

    @property
    def span(self) -> str:
        return f"{self.show(self.first_s)} to {self.show(self.last_s)}"

    @property
    def mean(self) -> float:
        given = np.isfinite(self.values)
        return float(np.average(self.values[given], weights=(self.end_s - self.start_s)[given]))

    def describe_steps(self) -> str:
        lengths = self.end_s - self.start_s
        minutes, counts = np.unique(lengths // 60, return_counts=True)
        usual = " and ".join(str(m) for m in minutes[counts >= min(24, counts.max())])
        missing_h = (self.last_s - self.first_s - lengths[np.isfinite(self.values)].sum()) / HOUR
        return f"{usual}-minute steps from {self.span}" + (f", {missing_h:g} h missing" if missing_h else "")

    def instant(self, day: date, clock_hour: float) -> int:
        return int(self.instants([day], clock_hour)[0])

    def instants(self, days: list[date], clock_hour: float) -> Array:
        wall_s = np.array([(day - EPOCH).days for day in days]) * DAY + round(clock_hour * HOUR)
        return zones.to_utc(wall_s, self.zone)

    def local(self, instant_s: int) -> datetime:
        return datetime.fromtimestamp(instant_s, self.zone)

    def show(self, instant_s: int) -> str:
        return f"{self.local(instant_s):%Y-%m-%d %H:%M}"

    def first_day(self, clock_hour: float) -> date:
        """The first day on which the values have begun by that clock hour."""
        day = self.local(self.first_s).date()
        return day if self.instant(day, clock_hour) >= self.first_s else day + timedelta(days=1)

    def hourly(self, origin_s: int, hours: int, min_cover: float = 1.0) -> Array:
        """The mean over time of each hour from `origin_s`; NaN where less than `min_cover` of it is given."""
        edges = origin_s + HOUR * np.arange(hours + 1)
        cuts = np.unique(np.concatenate([edges, self.start_s, self.end_s]).clip(edges[0], edges[-1]))
        row = np.searchsorted(self.start_s, cuts[:-1], side="right") - 1
        given = (row >= 0) & (cuts[:-1] < self.end_s[row]) & np.isfinite(self.values[row])
        hour, share = (cuts[:-1][given] - origin_s) // HOUR, np.diff(cuts)[given] / HOUR
        cover = np.bincount(hour, share, hours)
        total = np.bincount(hour, share * self.values[row[given]], hours)
        return total / np.where(cover > min_cover - 1e-9, cover, np.nan)

    def within_hours(self, origin_s: int, hours: int) -> Array:
        """The values of each hour from `origin_s`, in as many equal parts as meet every step; NaN in a gap."""
        edges = np.concatenate([self.start_s, self.end_s]) - origin_s
        part_s = int(np.gcd.reduce([HOUR, *np.unique(edges[(edges > 0) & (edges < hours * HOUR)] % HOUR)]))
        times_s = origin_s + np.arange(0, hours * HOUR, part_s)
        row = np.searchsorted(self.start_s, times_s, side="right") - 1
        return np.where((row >= 0) & (times_s < self.end_s[row]), self.values[row], np.nan).reshape(hours, -1)

    def locate_gap(self, hour_start_s: int) -> str:
        """The start of a message about an hour that lacks a value: file, row and time."""
        row = int(np.searchsorted(self.start_s, hour_start_s, side="right")) - 1
        if row < 0:
            return f"{self.place}, row {self.row_numbers[0]}: the rows begin after {self.show(hour_start_s)}"
        last = len(self.values) - 1
        while row < last and np.isfinite(self.values[row]) and self.end_s[row] == self.start_s[row + 1]:
            row += 1
        if np.isnan(self.values[row]):
            when = self.show(max(hour_start_s, self.start_s[row]))
            return f"{self.place}, row {self.row_numbers[row]}: there is no value for {when}"
        when = self.show(max(hour_start_s, self.end_s[row]))
        return f"{self.place}, next to row {self.row_numbers[row]}: there is no row for {when}"


def fill_from_day_before(hourly: Array) -> Array:
    """Fill each gap with the value 24 hours earlier, or else with the last one."""
    filled = hourly.copy()
    for hour in np.flatnonzero(np.isnan(hourly)):
        if hour >= 24:
            filled[hour] = filled[hour - 1] if np.isnan(filled[hour - 24]) else filled[hour - 24]
    return filled


def build_series(timeline: Timeline, values: Array, advice: str) -> Series:
    """Put the rows in order, drop exact repeats, and refuse rows that contradict the clock or each other."""
    column, given = timeline.column, np.isfinite(values)
    if (impossible := given & ~timeline.exists).any():
        raise column.fault(
            int(impossible.argmax()),
            f"does not exist in {timeline.zone}, where the clocks skip it. If the file keeps no summer time, "
            "put its offset in this column's header, as in 'time (UTC+1)'; otherwise remove the row.",
        )
    order = np.lexsort((~given, timeline.utc_s))
    order = order[timeline.exists[order]]
    repeats = np.diff(timeline.utc_s[order], prepend=-1) == 0
    conflicts = repeats & given[order] & (values[order] != np.roll(values[order], 1))
    if conflicts.any():
        at = int(conflicts.argmax())
        raise column.fault(
            order[at],
            f"is also the time of row {column.row_numbers[order[at - 1]]}, with another value. "
            f"Keep one series in the column, and {advice}. If the clocks went back here, give --timezone.",
        )
    order = order[~repeats]
    times_s = timeline.utc_s[order]
    if len(order) < 2 or usual_step(times_s) > HOUR:
        raise column.fault(0, f"is not followed by steps of 60 minutes or less. Give every hour a row, or {advice}.")
    if timeline.marks_ends:
        start_s, end_s = times_s - _step_lengths(-times_s[::-1])[::-1], times_s
    else:
        start_s, end_s = times_s, times_s + _step_lengths(times_s)
    rows = column.row_numbers[order]
    return Series(column.place, start_s, end_s, values[order], rows, timeline.zone, timeline.anchored)


def _step_lengths(start_s: Array) -> Array:
    """A file may change its step on the way. A new step must hold for four rows; anything less is a gap."""
    distance = pd.Series(np.diff(start_s))
    run_length = distance.groupby((distance != distance.shift()).cumsum()).transform("size")
    step = distance.where((run_length >= 4) & (distance <= HOUR)).ffill().bfill().fillna(usual_step(start_s))
    return np.append(np.minimum(step, distance), step.iloc[-1]).astype(np.int64)
