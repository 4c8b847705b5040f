"""Read a table of levels: wide, with a column for each tank, or long, with a row for each tag and time."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, timezone
from pathlib import Path

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.signals.levels import tags
from wdn_rmpc.signals.tabular.column import Column, mentions
from wdn_rmpc.signals.tabular.numerals import looks_numeric, read_numbers
from wdn_rmpc.signals.tabular.sheets import Sheet, read_sheets
from wdn_rmpc.signals.tabular.stamps import (
    DAY,
    Stamps,
    has_time,
    looks_dated,
    looks_like_clock,
    looks_serial,
    read_clock,
    read_stamps,
)
from wdn_rmpc.signals.tabular.table import check_width
from wdn_rmpc.signals.tabular.zones import stated_zones

Tanks = Mapping[str, str | None]  # each tank's tag, if the study gives one
_TIME_WORDS = "time|date|datetime|timestamp|ts|zeit|zeitstempel|datum|dato|tid|epoch"
_VALUE_WORDS = f"value|val|reading|pv|wert|messwert|værdi|valeur|valor|{tags.LEVEL_WORDS}"
_UNIT_WORDS = "units?|uom|eu|einheit|enhed"
_WITH_UNIT = re.compile(r"(.*\d) ?([a-z%]{1,6})", re.IGNORECASE)
_OVERFLOW = re.compile(r".*\d[eE]\+?(?:0?9|[1-9]\d+)|-?\d{10,}.*")  # how some systems write "no value"
_HEAD_ROWS = 50
_EPOCH = datetime(1970, 1, 1)


@dataclass(frozen=True)
class LevelLog:
    """One tank's rows, oldest first. A level is NaN where the row has none, or is marked as bad."""

    label: str
    levels_m: Array
    times: list[datetime] | None  # with an offset from UTC only if the file gives one
    note: str = ""


@dataclass(frozen=True)
class _Source:
    label: str
    values: Column
    rows: Array  # of the table
    unit_hints: list[str]
    unit: Column | None
    quality: Column | None


def read_levels(path: Path, tanks: Tanks, near: datetime, date_order: str | None = None) -> dict[str, LevelLog]:
    """For the tanks that the file has. A date such as 03/04 is read in the order that puts it `near` that time."""
    logs: dict[str, LevelLog] = {}
    sheets = read_sheets(path)
    for sheet in sheets:
        for tank, log in _read_sheet(sheet, tanks, near, date_order):
            if tank in logs:
                raise InputError(
                    f"{sheet.place}: both '{logs[tank].label}' and '{log.label}' could be the level of tank {tank}. "
                    f'Name the right one in the study, as tag = "{log.label}" under [tanks.{tank}].'
                )
            logs[tank] = log
    if not logs:
        name = next(iter(tanks))
        raise InputError(
            f"{path}: no header or row names a tank's level; row {sheets[0].row_numbers[0]} reads "
            f"'{' | '.join(sheets[0].rows[0])[:80]}'. Use the names {', '.join(list(tanks)[:8])}, or give each "
            f'tank its tag in the study, as tag = "LT-101" under [tanks.{name}].'
        )
    return logs


def _read_sheet(sheet: Sheet, tanks: Tanks, near: datetime, order: str | None) -> Iterator[tuple[str, LevelLog]]:
    if not (found := _columns(sheet, tanks)):
        return
    columns, titles, units = found
    clocks = [column for column in columns if _is_time(column)]
    others = [column for column in columns if not any(column is clock for clock in clocks)]
    sources = list(_wide(others, units, tanks)) or list(_long(others, tanks))
    for tank, source in sources:
        own_clocks = _beside(source.values, clocks, columns)
        rows = source.rows
        if own_clocks:  # a total or a footnote has no time
            when = own_clocks[-1].cells
            rows = rows[[_is_stamp(when[i]) or bool(source.values.cells[i] and when[i][:1].isdigit()) for i in rows]]
        if not len(rows):
            continue
        levels_m, note = _levels_m(replace(source, rows=rows), titles, sheet.separator)
        times = _times([clock.take(rows) for clock in own_clocks], near, order) if own_clocks else None
        if times is None and len(rows) > 1:
            raise source.values.fault(
                rows[1], f"is a second level for {tank}, and no column says when. Add one, as in 2025-03-14 06:00."
            )
        if times:
            first = range(len(times)) if times[0] <= times[-1] else reversed(range(len(times)))
            by_time = sorted(first, key=times.__getitem__)
            levels_m, times = levels_m[by_time], [times[i] for i in by_time]
        yield tank, LevelLog(source.label, levels_m, times, note)


def _columns(sheet: Sheet, tanks: Tanks) -> tuple[list[Column], list[str], dict[str, str]] | None:
    """With the lines above the header, and what a row of units says under each name."""
    width = max(map(len, sheet.rows))
    rows = [row + [""] * (width - len(row)) for row in sheet.rows]

    def is_header(row: list[str]) -> bool:
        named = [cell for cell in row if cell]
        if any(map(_is_stamp, named)) or not all(cell in tanks or not _is_number(cell) for cell in named):
            return False
        is_wide = any(tags.owners(cell, tanks) for cell in named)
        return (is_wide or any(mentions(cell, _VALUE_WORDS) for cell in named)) and len(named) >= min(2, width)

    def is_data(row: list[str]) -> bool:
        return sum(map(bool, row)) >= min(2, width) and any(map(_is_number, row))

    header = None
    for i, row in enumerate(rows[:_HEAD_ROWS]):
        # Where tanks are named by numbers, a row of levels can look like a header.
        if is_header(row) and (header is None or not (is_data(row) or _is_units(row, tanks))):
            header = i
        elif is_data(row):
            break
    first = 0 if header is None else header + 1
    names = [""] * width if header is None else rows[header]
    units: dict[str, str] = {}
    if header is not None and first < len(rows) and _is_units(rows[first], tanks):
        units, first = dict(zip(names, rows[first], strict=True)), first + 1
    body = [i for i in range(first, len(rows)) if header is None or rows[i] != names]
    if not body:
        return None
    if header is not None and sheet.separator:
        check_width(sheet, body, len(sheet.rows[header]))
    numbers = np.array(sheet.row_numbers)[body]
    columns = [Column(sheet.place, name, [rows[i][j] for i in body], numbers) for j, name in enumerate(names)]
    return columns, [" ".join(row) for row in rows[: header or 0]], units


def _is_units(row: list[str], tanks: Tanks) -> bool:
    return not any(_is_stamp(cell) or _is_number(cell) or tags.owners(cell, tanks) for cell in row)


def _is_stamp(cell: str) -> bool:
    return looks_dated(cell) or (":" in cell and looks_like_clock(cell))


def _is_number(cell: str) -> bool:
    return looks_numeric(match[1] if (match := _WITH_UNIT.fullmatch(cell)) else cell)


def _is_time(column: Column) -> bool:
    cells = [cell for cell in column.cells[:_HEAD_ROWS] if re.search(r"\d", cell)]
    is_named = mentions(column.name, _TIME_WORDS)
    return sum(_is_stamp(cell) or (is_named and looks_serial(cell)) for cell in cells) > len(cells) / 2


def _beside(values: Column, clocks: list[Column], columns: list[Column]) -> list[Column]:
    """The date and time of these values. A trend's export may give each pen its own, to its left."""
    places = [j for j, column in enumerate(columns) if any(column is clock for clock in clocks)]
    own = next(j for j, column in enumerate(columns) if column is values)
    if not (before := [j for j in places if j < own]):
        return clocks
    first = before[-1]
    while first - 1 in before:
        first -= 1
    return columns[first : before[-1] + 1]


def _owner(label: str, tanks: Tanks, place: str) -> str | None:
    found = [tank for tank in tags.owners(label, tanks) if tags.is_level(label, tank, tanks[tank])]
    if len(found) > 1:
        raise InputError(
            f"{place}: '{label}' could be the level of tank {found[0]} or of {found[1]}. "
            f'Give each its tag in the study, as tag = "{label}" under [tanks.{found[0]}].'
        )
    return found[0] if found else None


def _wide(columns: list[Column], units: Mapping[str, str], tanks: Tanks) -> Iterator[tuple[str, _Source]]:
    unit = next((each for each in columns if mentions(each.name, f"^(?:{_UNIT_WORDS})$")), None)
    qualities = [each for each in columns if mentions(each.name, f"^(?:{tags.QUALITY_WORDS})$")]
    for j, column in enumerate(columns):
        if tank := _owner(column.name, tanks, column.place):
            own = [
                each
                for each in columns
                if mentions(each.name, tags.QUALITY_WORDS)
                and (tags.owners(each.name, tanks) == [tank] or each.name.startswith(f"{column.name} "))
            ]
            own += [each for each in columns[j + 1 : j + 2] if any(each is quality for quality in qualities)]
            quality = own[0] if own else qualities[0] if len(qualities) == 1 else None
            hints = [units.get(column.name, ""), tags.without_name(column.name, tank)]
            yield tank, _Source(column.name, column, np.arange(len(column.cells)), hints, unit, quality)


def _long(columns: list[Column], tanks: Tanks) -> Iterator[tuple[str, _Source]]:
    """A row's label is all its texts, so the tank and the quantity may stand in two columns."""

    def named(words: str) -> list[Column]:
        return [column for column in columns if mentions(column.name, words)]

    def tanks_in(column: Column) -> int:
        return len({tank for cell in set(column.cells) for tank in tags.owners(cell, tanks)})

    def is_text(column: Column) -> bool:
        return not any(map(_is_number, set(column.cells)))

    unit, quality = (next(iter(named(words)), None) for words in (f"^(?:{_UNIT_WORDS})$", tags.QUALITY_WORDS))
    rest = [column for column in columns if column is not unit and column is not quality and any(column.cells)]
    keys = [c for c in rest if (is_text(c) or not c.name or mentions(c.name, "tank|tag|name|id")) and tanks_in(c)]
    if not keys:
        return
    key = max(keys, key=lambda column: (is_text(column), tanks_in(column)))
    values = [column for column in rest if column is not key and not is_text(column)]
    values = [column for column in values if mentions(column.name, _VALUE_WORDS)] or values
    values = values or [column for column in named(_VALUE_WORDS) if column is not key]
    if len(values) > 1:
        values = [column for column in values if tags.is_level(f"T {column.name}", "T", None)] or values
    if len(values) != 1:
        raise InputError(
            f"{key.place}: {'several columns' if values else 'no column'} could hold the levels, of "
            f"{', '.join(repr(column.name) for column in rest)}. Keep one, under the header 'level'."
        )
    kinds = [c for c in rest if c is not key and is_text(c) and mentions(c.name, "parameter|variable|measure\\w*|type")]
    labels: dict[tuple[str, ...], list[int]] = {}
    for i, parts in enumerate(zip(key.cells, *(kind.cells for kind in kinds), strict=True)):
        labels.setdefault(parts, []).append(i)
    for parts, rows in labels.items():
        label = parts[0] if parts[0] in tanks.values() else " ".join(parts).strip()
        if tank := _owner(label, tanks, key.place):
            hints = [values[0].name, tags.without_name(label, tank)]
            yield tank, _Source(label, values[0], np.array(rows), hints, unit, quality)


def _levels_m(source: _Source, titles: list[str], separator: str) -> tuple[Array, str]:
    column = source.values.take(source.rows)
    split = [match.groups() if (match := _WITH_UNIT.fullmatch(cell)) else (cell, "") for cell in column.cells]
    numbers = [text if looks_numeric(text) and not _OVERFLOW.fullmatch(text) else "" for text, _ in split]
    levels = read_numbers(replace(column, cells=numbers), separator)
    units = source.unit.take(source.rows).cells if source.unit else [""] * len(numbers)
    own = [(split[i][1], units[i]) if number else ("m", "") for i, number in enumerate(numbers)]
    metres = {each: tags.metres_per_unit([*each, *source.unit_hints, *reversed(titles)]) for each in set(own)}
    for i, each in enumerate(own):
        if metres[each] is None:
            raise column.fault(i, f"of '{source.label}' is not a depth. Export the level in m, cm, mm or ft.")
    levels *= [metres[each] or 1.0 for each in own]
    notes = [f"times {factor:g} for metres" for factor in sorted({each or 1.0 for each in metres.values()} - {1.0})]
    if source.quality:
        if good := tags.good_ones(source.quality.take(source.rows).cells):
            levels[~np.array(good)] = np.nan
        elif any(source.quality.cells):
            notes.append(f"'{source.quality.name}' is not used, as 0 may mean good or bad")
    return levels, "; ".join(notes)


def _times(columns: list[Column], near: datetime, order: str | None) -> list[datetime]:
    dates = [column for column in columns if not all(map(looks_like_clock, column.cells))]
    clocks = [column for column in columns if all(map(looks_like_clock, column.cells))]
    if not dates:
        raise clocks[0].fault(0, "has no date. Write times like 2025-03-14 06:00.")
    column = next((each for each in dates if mentions(each.name, "UTC|GMT")), dates[0])
    stamps = _stamps(column, near, order)
    wall_s = stamps.wall_s
    if not any(map(has_time, column.cells)):
        if not clocks:
            raise column.fault(0, "has no time of day. Write times like 2025-03-14 06:00.")
        wall_s = wall_s + read_clock(clocks[0])[0]
    zone = next(iter(stated_zones(" ".join(each.name for each in [column, *clocks]))), None)
    if (unmarked := np.isnan(stamps.offset_s)).any() and not unmarked.all():
        raise column.fault(int(unmarked.argmax()), "has no offset from UTC, as others have. Write all times alike.")
    return [
        (_EPOCH + timedelta(seconds=second)).replace(
            tzinfo=zone if np.isnan(offset) else timezone(timedelta(seconds=offset))
        )
        for second, offset in zip(wall_s.tolist(), stamps.offset_s.tolist(), strict=True)
    ]


def _stamps(column: Column, near: datetime, order: str | None) -> Stamps:
    """An hourly job must not begin to fail on the first of the month."""
    try:
        return read_stamps(column, order)
    except InputError:
        near_s = (near.replace(tzinfo=None) - _EPOCH).total_seconds()
        for each in () if order else ("dmy", "mdy"):
            if np.abs((stamps := read_stamps(column, each)).wall_s - near_s).min() < 2 * DAY:
                return stamps
        raise
