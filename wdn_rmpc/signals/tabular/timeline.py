"""Turn a table's time columns into instants, and find the local clock that they belong to."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo

import numpy as np
import pandas as pd

from wdn_rmpc.arrays import Array
from wdn_rmpc.signals.tabular import zones
from wdn_rmpc.signals.tabular.column import Column, mentions
from wdn_rmpc.signals.tabular.stamps import DAY, HOUR, Stamps, has_time, read_clock, read_stamps
from wdn_rmpc.signals.tabular.table import Table

_END_WORDS = "end|ending|ende|to|until|till?|bis|stop|slut|fin|he"
_START_WORDS = "start|beginning|from|von|fra"


@dataclass(frozen=True)
class Timeline:
    """When each row's step starts."""

    column: Column  # to point at in messages
    utc_s: Array
    exists: Array  # false in the hour that a clock change skips
    zone: tzinfo  # the local clock
    anchored: bool  # false if nothing says how that clock relates to UTC
    notes: list[str]


@dataclass(frozen=True)
class _Written:
    """Times as the table gives them, in one column or in two."""

    column: Column
    stamps: Stamps
    to_start_s: int = 0  # to subtract from instants that mark the end of their step
    midnight_s: Array | None = None  # of each row's date, where the hours are only numbered


def check_times_of_day(table: Table) -> None:
    """Refuse bare dates before the user is asked to choose among the columns of a useless file."""
    if table.dates and not table.clocks and not any(has_time(c) for d in table.dates for c in d.cells):
        raise table.dates[0].fault(
            0,
            "has no time of day, nor has any other row. Give one row for each step of up to 60 minutes. "
            "If a spreadsheet has dropped the times, use the file as it was downloaded.",
        )


def read_timeline(table: Table, rows: Array, zone: tzinfo | None, date_order: str | None) -> Timeline:
    """The instants of these rows. `zone` is the user's: the local clock, and that of stamps without one."""
    dates = [column.take(rows) for column in table.dates]
    written = _read_written(start_column(dates), [column.take(rows) for column in table.clocks], date_order)
    column, stamps = written.column, written.stamps
    # A time in a title is when the file was made, and its zone need not be that of the data.
    titles = " ".join(line for line in table.titles if not re.search(r"(?<![-+\d])\d\d?:\d\d", line))
    stated = zones.stated_zones(column.name) or zones.stated_zones(titles) or _zone_column(table, rows)
    has_offset = np.isfinite(stamps.offset_s)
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
    notes = [*stamps.notes, _zone_note(zone or own_zone, chosen=zone is not None, anchored=anchored)]
    return Timeline(column, utc_s - written.to_start_s, exists, zone or own_zone, anchored, notes)


def _read_written(dates: Column, clocks: list[Column], date_order: str | None) -> _Written:
    stamps = read_stamps(dates, date_order)
    with_ends = replace(stamps, notes=[*stamps.notes, "times mark the end of each step"])
    if not clocks or (stamps.wall_s % DAY).any():
        return _Written(dates, with_ends, usual_step(stamps.wall_s)) if _is_end(dates) else _Written(dates, stamps)
    clock = start_column(clocks)
    seconds, numbered = read_clock(clock)
    if seconds.max() > 25 * HOUR:
        raise clock.fault(int(np.argmax(seconds > 25 * HOUR)), "is not an hour. Write times like 14:30.")
    # Hours 1 to 24, like times up to 24:00, name the end of each step.
    if _is_end(clock) or (seconds.min() > 0 and seconds.max() >= DAY):
        stamps, seconds = with_ends, (seconds - usual_step(seconds))
    cells = [f"{day} {time}" for day, time in zip(dates.cells, clock.cells, strict=True)]
    return _Written(
        replace(dates, name=f"{dates.name} {clock.name}", cells=cells),
        Stamps(stamps.wall_s + seconds, np.full(len(cells), np.nan), stamps.notes),
        midnight_s=stamps.wall_s if numbered else None,
    )


def _zone_column(table: Table, rows: Array) -> list[tzinfo]:
    for column in table.texts:
        if mentions(column.name, "time.?zone|tz|zeitzone"):
            return zones.stated_zones(" ".join(sorted(set(column.take(rows).cells))))
    return []


def _is_end(column: Column) -> bool:
    return mentions(column.name, _END_WORDS) and not mentions(column.name, _START_WORDS)


def start_column(columns: list[Column]) -> Column:
    """Starts go before ends, times that vary before a date of publication, and UTC before local time."""
    most = max(len(set(column.cells)) for column in columns)
    varied = [column for column in columns if len(set(column.cells)) > 0.6 * most]
    return min(varied, key=lambda column: (_is_end(column), zones.stated_zones(column.name) != [UTC]))


def usual_step(seconds: Array) -> int:
    steps = np.diff(np.unique(seconds))
    return int(np.median(steps)) if len(steps) else HOUR


def _localise(written: _Written, zone: tzinfo) -> tuple[Array, Array]:
    """Instants for wall-clock times, and which of those times exist."""
    wall_s, offset_s, midnight_s = written.stamps.wall_s, written.stamps.offset_s, written.midnight_s
    newest_first = np.sign(np.diff(wall_s)).sum() < 0
    second_pass = pd.Index(wall_s).duplicated(keep="last" if newest_first else "first")
    utc_s = zones.to_utc(wall_s, zone, second_pass)
    exists = zones.to_wall(utc_s, zone) == wall_s
    if midnight_s is not None:
        # Markets number the hours of a clock-change day straight through, to 23 or to 25.
        day_start = zones.to_utc(midnight_s, zone)
        day_length = zones.to_utc(midnight_s + DAY, zone) - day_start
        last_hour = pd.Series(wall_s - midnight_s).groupby(midnight_s).transform("max").to_numpy()
        through = last_hour + HOUR == day_length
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
        if column is not utc_column and not _is_end(column) and zones.stated_zones(column.name) != [UTC]:
            offsets = read_stamps(column, date_order).wall_s - utc_s
            if np.ptp(offsets) <= HOUR and (zone := zones.zone_with_offsets(utc_s, offsets)):
                return zone
    return None


def _zone_note(zone: tzinfo, chosen: bool, anchored: bool) -> str:
    if not anchored:
        return "local time as written" if zone is UTC else f"local time, with the clock changes of {zone}"
    if zone is UTC and not chosen:
        return "time zone UTC (give --timezone if the network's clock differs)"
    return f"time zone {zone}"
