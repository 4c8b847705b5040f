"""Turn a table's time columns into instants, and find the local clock that they belong to."""

from dataclasses import dataclass, replace
from datetime import UTC, timezone, tzinfo

import numpy as np
import pandas as pd

from wdn_rmpc.arrays import Array
from wdn_rmpc.signals.tabular import zones
from wdn_rmpc.signals.tabular.column import Column, mentions
from wdn_rmpc.signals.tabular.periods import read_periods, within_hours
from wdn_rmpc.signals.tabular.settings import Marks, TimeSettings
from wdn_rmpc.signals.tabular.stamps import DAY, HOUR, Stamps, is_interval, read_clock, read_stamps
from wdn_rmpc.signals.tabular.table import HOUR_WORDS, Table

END_WORDS = "ends?|ending|ende|to|until|till?|bis|stop|slut|fin|finish|tot|hasta|he"
START_WORDS = "starts?|starting|begin|beginning|beginn|from|von|ab|fra|från|van|début|desde"
ENDS_NOTE = "times mark the end of each step"


@dataclass(frozen=True)
class Timeline:
    """When each row's step starts, or ends."""

    column: Column  # to point at in messages
    utc_s: Array
    exists: Array  # false in the hour that a clock change skips
    zone: tzinfo  # the local clock
    anchored: bool  # false if nothing says how that clock relates to UTC
    notes: list[str]
    marks_ends: bool


@dataclass(frozen=True)
class _Written:
    """Times as the table gives them, in one column or in two."""

    column: Column
    stamps: Stamps
    marks: Marks | None = None  # None if neither the table nor the user says which end of a step a time is
    midnight_s: Array | None = None  # of each row's date, where the hours are only numbered
    period_s: int = HOUR  # that those numbers count


def read_timeline(table: Table, rows: Array, header: str, given: TimeSettings) -> Timeline:
    """The instants of these rows. `header` is that of their values, which may name a zone as a title does."""
    zone, date_order = given.zone, given.date_order
    dates = [column.take(rows) for column in table.dates]
    clocks = [column.take(rows) for column in table.clocks]
    counts = [column.take(rows) for column in table.numbers if mentions(column.name, "^min(?:utes?)?$")]
    written = _read_written(dates, clocks, counts, date_order, given.marks)
    column, stamps = written.column, written.stamps
    has_offset = np.isfinite(stamps.offset_s)
    stated = [] if has_offset.all() else _stated_zones(table, rows, column, header, zone)
    if has_offset.all():
        utc_s, exists = _localise(written, UTC)
        own_zone = zone or zones.zone_with_offsets(utc_s, stamps.wall_s - utc_s)
        if own_zone is None:
            raise column.fault(0, "and the rows below have the offsets of no one zone. Give --timezone.")
    else:
        candidates = stated or ([zone] if zone else zones.usual_zones())
        readings = [(each, *_localise(written, each)) for each in candidates]
        own_zone, utc_s, exists = min(readings, key=lambda reading: _irregularity(*reading[1:]))
    anchored = bool(stated or zone or has_offset.all())
    if has_offset.any() and not anchored:
        raise column.fault(int(has_offset.argmin()), "has no UTC offset, as other rows do. Give --timezone.")
    if zone is None and own_zone is UTC and anchored:
        zone = _zone_of_local_column(dates, column, utc_s, date_order)
    marks_ends, marks_notes = _marks_ends(written, utc_s, anchored, f"{given.flag}-times")
    notes = [*stamps.notes, *marks_notes, _zone_note(zone or own_zone, chosen=zone is not None, anchored=anchored)]
    return Timeline(column, utc_s, exists, zone or own_zone, anchored, notes, marks_ends)


def _marks_ends(written: _Written, utc_s: Array, anchored: bool, flag: str) -> tuple[bool, list[str]]:
    """Whole days that run from 00:30 to 00:00 are stamped at the end of each step."""
    if written.marks:
        return written.marks == "end", [ENDS_NOTE] * (written.marks == "end")
    wall_s = np.unique(written.stamps.wall_s)
    if len(wall_s) < 2 or wall_s[0] % DAY != wall_s[1] - wall_s[0]:
        return False, []
    whole_utc_days = anchored and utc_s.min() % DAY == 0  # which run from 01:00 to 00:00 in CET
    if wall_s[-1] % DAY or whole_utc_days:
        return False, [f"times are taken as starts, though the first is a step after midnight (else give {flag} end)"]
    return True, [f"{ENDS_NOTE}, as they run from a step after midnight to midnight (else give {flag} start)"]


def _read_written(
    dates: list[Column], clocks: list[Column], minutes: list[Column], date_order: str | None, marks: Marks | None
) -> _Written:
    days = start_column(dates)
    stamps = read_stamps(days, date_order)
    if not clocks or (stamps.wall_s % DAY).any():
        return _Written(days, _closing_midnights(stamps), marks or _stated_marks(days, dates))
    clock = start_column(clocks)
    marks = marks or _stated_marks(clock, clocks)
    seconds, numbered = read_clock(clock)
    cells = [f"{day} {time}" for day, time in zip(days.cells, clock.cells, strict=True)]
    column, no_offset = replace(days, name=f"{days.name} {clock.name}", cells=cells), np.full(len(cells), np.nan)
    if numbered:
        periods = read_periods(clock, seconds // HOUR, marks == "end" if marks else None)
        notes = [ENDS_NOTE] * periods.counted_from_1
        if periods.length_s == HOUR:
            periods = within_hours(periods, stamps.wall_s, [c for c in (*clocks, *minutes) if c is not clock])
        if periods.length_s < HOUR:
            notes = [f"the day is numbered in periods of {periods.length_s // 60} minutes"]
        if not mentions(clock.name, HOUR_WORDS):
            notes.append(f"'{clock.name}' gives the time of day")
        starts = Stamps(stamps.wall_s + periods.seconds, no_offset, stamps.notes + notes)
        return _Written(column, starts, "start", stamps.wall_s, periods.length_s)
    stamps = _closing_midnights(Stamps(stamps.wall_s + seconds, no_offset, stamps.notes))
    if marks == "end" or (not marks and seconds.min() > 0 and seconds.max() >= DAY):
        # Such times are on the clock of their step's start: 03:00 ends the hour that a clock change skips.
        starts = Stamps(stamps.wall_s - usual_step(seconds), no_offset, [*stamps.notes, ENDS_NOTE])
        return _Written(column, starts, "start")
    return _Written(column, stamps, marks)


def _stated_marks(column: Column, alike: list[Column]) -> Marks | None:
    if is_end(column):
        return "end"
    is_start = mentions(column.name, START_WORDS) or is_interval(column.cells[0]) or any(map(is_end, alike))
    return "start" if is_start else None


def _closing_midnights(stamps: Stamps) -> Stamps:
    """A 00:00 that follows 23:30 under the same date is the end of that day."""
    back_s = -np.diff(stamps.wall_s, prepend=0)
    closes = (stamps.wall_s % DAY == 0) & (back_s >= DAY - HOUR) & (back_s < DAY)
    return replace(stamps, wall_s=stamps.wall_s + DAY * closes)


def _stated_zones(table: Table, rows: Array, times: Column, header: str, local: tzinfo | None) -> list[tzinfo]:
    columns = [column.take(rows) for column in table.texts if mentions(column.name, "time.?zone|tz|zeitzone")]
    cells = sorted({f"time {cell}" for column in columns for cell in column.cells})
    return zones.zones_in(times.name, [*table.titles, header, *cells], local, times.place)


def is_end(column: Column) -> bool:
    return mentions(column.name, END_WORDS) and not mentions(column.name, START_WORDS)


def start_column(columns: list[Column]) -> Column:
    """Starts go before ends, times that vary before a date of publication, and UTC before local time."""
    most = max(len(set(column.cells)) for column in columns)
    varied = [column for column in columns if len(set(column.cells)) > 0.6 * most]
    return min(varied, key=lambda column: (is_end(column), zones.stated_zones(column.name) != [UTC]))


def usual_step(seconds: Array) -> int:
    steps = np.diff(np.unique(seconds))
    return int(np.median(steps)) if len(steps) else HOUR


def _localise(written: _Written, zone: tzinfo) -> tuple[Array, Array]:
    """Instants for wall-clock times, and which of those times exist."""
    wall_s, offset_s, midnight_s = written.stamps.wall_s, written.stamps.offset_s, written.midnight_s
    newest_first = np.sign(np.diff(wall_s // HOUR)).sum() < 0
    second_pass = pd.Index(wall_s).duplicated(keep="last" if newest_first else "first")
    utc_s = zones.to_utc(wall_s, zone, second_pass)
    exists = zones.to_wall(utc_s, zone) == wall_s
    if midnight_s is not None:
        # Markets number a clock-change day straight through: to 23 or 25 hours, or to 46 or 50 periods.
        day_start = zones.to_utc(midnight_s, zone)
        day_length = zones.to_utc(midnight_s + DAY, zone) - day_start
        by_day = pd.Series(wall_s).groupby(midnight_s)
        reach_s = by_day.transform("max").to_numpy() - midnight_s + written.period_s
        is_unbroken = by_day.transform("size").to_numpy() * written.period_s == reach_s
        through = (reach_s == day_length) | (is_unbroken & (reach_s < DAY - HOUR))
        utc_s, exists = np.where(through, day_start + wall_s - midnight_s, utc_s), exists | through
    has_offset = np.isfinite(offset_s)
    return np.where(has_offset, wall_s - offset_s, utc_s).astype(np.int64), exists | has_offset


def _irregularity(utc_s: Array, exists: Array) -> int:
    """How many steps differ from the one before: the right zone leaves no trace of the clock changes."""
    return int(np.count_nonzero(np.diff(np.sort(utc_s[exists]), n=2)))


def _zone_of_local_column(
    dates: list[Column], utc_column: Column, utc_s: Array, date_order: str | None
) -> tzinfo | None:
    for column in dates:
        if column is not utc_column and not is_end(column) and zones.stated_zones(column.name) != [UTC]:
            offsets = read_stamps(column, date_order).wall_s - utc_s
            if np.ptp(offsets) <= HOUR and (zone := zones.zone_with_offsets(utc_s, offsets)):
                return zone
    return None


def _zone_note(zone: tzinfo, chosen: bool, anchored: bool) -> str:
    if not anchored:
        return "local time as written" if zone is UTC else f"local time, with the clock changes of {zone}"
    if isinstance(zone, timezone) and not chosen:
        return f"time zone {zone} (give --timezone if the network's clock differs)"
    return f"time zone {zone}"
