"""From the first rows of a sheet: where its times, tags, values, units and marks of quality stand."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wdn_rmpc.signals.history.cells import BAD, GOOD, is_number, is_value
from wdn_rmpc.signals.history.units import is_unit, without_unit
from wdn_rmpc.signals.tabular.column import Column, mentions
from wdn_rmpc.signals.tabular.numerals import decimal_mark, looks_numeric
from wdn_rmpc.signals.tabular.sheets import Sheet
from wdn_rmpc.signals.tabular.stamps import has_time, looks_dated, looks_like_clock, looks_serial

_TIME_WORDS = "time|date|datetime|timestamp|stamp|ts|zeit|zeitstempel|datum|dato|tid|epoch"
_HOUR_WORDS = "hour|hr|stunde"
_VALUE_WORDS = r"(?:int|float|real|var)?value ?y?|val|reading|pv|wert|messwert|værdi|valeur|valor|avg|average|mean"
_UNIT_WORDS = "^(?:(?:eng.*)?units?|uom|eu|einheit|enhed)$"
_QUALITY_WORDS = "(?:opc)?quality|qual|validity|questionable|dataintegrity|qualität|kvalitet"
_TAG_WORDS = "tag(?:name|id|path)?|name|path|point|item|signal|sensor|pen|channel|tank|pump|asset|element"
_PART_WORDS = r"site|station|location|parameter|variable|measure\w*|type|attribute|quantity|property|metric"
_HEAD_ROWS = 300


class Pen(NamedTuple):
    """A column of values. The numbers count columns from 0."""

    name: str  # added to the tags of a long table
    hints: tuple[str, ...]  # other texts above it, which may give its unit
    values: int
    times: tuple[int, ...]  # none, a date with its time, or a date and a time
    quality: int | None


@dataclass(frozen=True)
class Layout:
    first: int  # of the sheet's rows, that with the first data
    titles: list[str]
    names: list[str]
    pens: list[Pen]
    keys: list[int]  # the columns whose texts make a row's tag; none in a wide table
    unit: int | None
    mark: str  # for decimals; empty if no number has shown it


def find_layout(sheet: Sheet, is_known: Callable[[str], bool]) -> Layout | None:
    """`is_known` tells whether a text names something in the network. None for a sheet without data."""
    width = max(map(len, sheet.rows))
    rows = [row + [""] * (width - len(row)) for row in sheet.rows[:_HEAD_ROWS]]
    first = _first_data(rows, is_known)
    if first is None:
        return None
    names, hints, titles = _header(rows[:first], width, is_known)
    body = [row for row in rows[first:] if row not in rows[:first]]
    cells = [[row[j] for row in body if row[j]] for j in range(width)]
    times = [j for j in range(width) if _is_time(names[j], cells[j])]
    has_value = any(mentions(name, _VALUE_WORDS) for name in names)
    qualities = [j for j in range(width) if j not in times and _is_quality(names[j], cells[j], has_value)]
    unit = next((j for j in range(width) if mentions(names[j], _UNIT_WORDS)), None)
    rest = [j for j in range(width) if j not in (*times, *qualities, unit) and (names[j] or cells[j])]
    keys = _keys(rest, names, cells, is_known)
    values = [j for j in rest if j not in keys]
    plain = [j for j in values if re.fullmatch(_VALUE_WORDS, without_unit(names[j]), re.IGNORECASE)]
    if keys:
        values = plain or [j for j in values if any(map(is_value, cells[j])) or not cells[j]] or values
    # A sheet or a file for each asset or tag may bear its name, over columns such as Flow or Value.
    own_name = sheet.name or sheet.path.stem
    is_named = not any(is_known(names[j]) for j in values) and (
        plain or any(is_known(f"{own_name} {names[j]}") for j in values)
    )
    pens: list[Pen] = []
    for j in values:
        name, own_hints = re.sub(r"(?i)[ ._]value ?y$", "", names[j]) or f"column {j + 1}", hints[j]
        if (keys and (plain or len(values) == 1)) or (is_named and plain == [j]):
            name, own_hints = "" if keys else own_name, (*own_hints, names[j])
        elif is_named and not keys:
            name = f"{own_name} {name}"
        while name and any(pen.name == name for pen in pens):
            name += " again"
        quality = _quality_of(j, qualities, names, is_shared=bool(keys) or len(qualities) == 1)
        pens.append(Pen(name, own_hints, j, _date_and_time(_beside(j, times), names, cells), quality))
    return Layout(first, titles, names, pens, keys, unit, _mark(sheet, first, values))


def _is_stamp(cell: str) -> bool:
    return looks_dated(cell) or (":" in cell and looks_like_clock(cell))


def _first_data(rows: list[list[str]], is_known: Callable[[str], bool]) -> int | None:
    """A title may hold a date or a number, but seldom both. Where tanks are named by numbers, so may a header."""
    for i, row in enumerate(rows):
        if any(map(_is_stamp, row)) and (any(map(is_value, row)) or (i and _is_stamp(row[0]) and any(row[1:]))):
            return i
    for i, row in enumerate(rows):
        numbers = list(filter(is_number, row))
        is_header = i == 0 and len(rows) > 1 and all(map(is_known, numbers))
        if (numbers and not is_header and sum(map(bool, row)) >= min(2, len(row))) or (i and _is_stamp(row[0])):
            return i
    return None


def _header(
    rows: list[list[str]], width: int, is_known: Callable[[str], bool]
) -> tuple[list[str], list[tuple[str, ...]], list[str]]:
    """The columns' names, the other texts above each, and the titles."""

    def rank(i: int) -> tuple[int, bool, int]:
        cells = list(filter(None, rows[i]))
        return sum(not is_unit(cell) for cell in cells), any(map(is_known, cells)), i

    most = max((rank(i)[0] for i, row in enumerate(rows) if not any(map(_is_stamp, row))), default=0)
    full = [i for i, row in enumerate(rows) if not any(map(_is_stamp, row)) and rank(i)[0] >= max(most - 1, 1)]
    full = [i for i in full if sum(map(bool, rows[i])) >= min(2, width)] or [i for i in full if rank(i)[1]]
    if not full:
        return [""] * width, [()] * width, [" ".join(row) for row in rows]
    header = max(full, key=lambda i: (any(map(is_known, rows[i][1:])), -sum(map(is_unit, rows[i])), rank(i)))
    top = header
    while top and any(rows[top - 1][1:]) and not any(map(_is_stamp, rows[top - 1])):
        top -= 1
    names, others = rows[header], [*rows[header + 1 :], *rows[top:header]]
    twice = {name for name in names if name and names.count(name) > 1}
    if twice and others:  # in two tiers, as with a pump's name above its flow and its power
        upper, lower = (rows[header - 1], names) if top < header else (names, others[0])
        groups = [next(filter(None, upper[j::-1]), "") for j in range(width)]
        names = [f"{group} {name}".strip() for group, name in zip(groups, lower, strict=True)]
    return names, [tuple(row[j] for row in others) for j in range(width)], [" ".join(row) for row in rows[:header]]


def _is_time(name: str, cells: list[str]) -> bool:
    cells = [cell for cell in cells[:50] if re.search(r"\d", cell)]
    if cells and re.fullmatch(_HOUR_WORDS, name, re.IGNORECASE):
        return True
    is_named = mentions(name, _TIME_WORDS) and not mentions(name, "run|running|operating")
    return sum(_is_stamp(cell) or (is_named and looks_serial(cell)) for cell in cells) >= max(len(cells) / 2, 1)


def _is_quality(name: str, cells: list[str], is_beside_value: bool) -> bool:
    """A status may also be a pump's, and Q a flow."""
    if mentions(name, _QUALITY_WORDS) or re.fullmatch("flags?" + "|status" * is_beside_value, name, re.IGNORECASE):
        return True
    if name and not mentions(name, "status|state|flags?|q$"):
        return False
    if mentions(name, "q$"):
        return cells.count("192") > len(cells) / 3
    marks = [cell for cell in cells if name or not is_number(cell)]
    return sum(bool(GOOD.fullmatch(cell) or BAD.fullmatch(cell)) for cell in marks) > len(cells) / 2


def _keys(rest: list[int], names: list[str], cells: list[list[str]], is_known: Callable[[str], bool]) -> list[int]:
    """The tag comes first. The site or the quantity may stand in columns of their own."""
    if any(is_known(names[j]) for j in rest):
        return []
    rest = [j for j in rest if cells[j] and not mentions(names[j], _VALUE_WORDS)]
    texts = [j for j in rest if not any(map(is_value, cells[j]))]
    known = [j for j in texts if any(map(is_known, set(cells[j]))) and not mentions(names[j], "desc\\w*|comment")]
    named = [j for j in texts if mentions(names[j], f"{_TAG_WORDS}|id") or not names[j]]
    numbered = [j for j in rest if re.fullmatch(f"(?:{_TAG_WORDS}).?(?:id|no)?", names[j], re.IGNORECASE)]
    parts = [j for j in texts if mentions(names[j], _PART_WORDS)]
    has_value = any(mentions(name, _VALUE_WORDS) for name in names)
    main = [j for j in named if j in known] or known or named or numbered or (texts if has_value else [])
    if not known:
        parts += [j for j in texts if mentions(names[j], r"desc\w*") and any(map(is_known, set(cells[j])))]
    return list(dict.fromkeys([main[0], *parts])) if main else []


def _beside(values: int, times: list[int]) -> list[int]:
    """The columns with the times of these values. A trend's export may give each pen its own, to its left."""
    if not (before := [j for j in times if j < values]):
        return times
    first = before[-1]
    while first - 1 in before:
        first -= 1
    return list(range(first, before[-1] + 1))


def _date_and_time(times: list[int], names: list[str], cells: list[list[str]]) -> tuple[int, ...]:
    clocks = [j for j in times if looks_like_clock(cells[j][0]) or re.fullmatch(r"\d\d?", cells[j][0])]
    if not (dates := [j for j in times if j not in clocks]):
        return tuple(clocks[:1])
    date = next((j for j in dates if mentions(names[j], "UTC|GMT")), dates[0])
    return (date, clocks[0]) if clocks and not any(map(has_time, filter(looks_dated, cells[date]))) else (date,)


def _quality_of(values: int, qualities: list[int], names: list[str], is_shared: bool) -> int | None:
    """The column that bears this one's name, or else a nameless one beside it or for the whole row."""
    stems = {
        j: re.sub(rf"(?i)[\W_]*(?:{_QUALITY_WORDS}|status|state|flags?|code|q$)[\W_]*", "", names[j]) for j in qualities
    }
    own = [j for j, stem in stems.items() if stem and re.match(rf"{re.escape(stem)}(?![^\W_])", names[values])]
    shared = [j for j, stem in stems.items() if stem.lower() in ("", "data") and (is_shared or j == values + 1)]
    return max(own, key=lambda j: len(stems[j])) if own else next(iter(shared), None)


def _mark(sheet: Sheet, first: int, values: list[int]) -> str:
    rows = list(zip(sheet.rows, sheet.row_numbers, strict=True))[first : first + _HEAD_ROWS]
    found = [(row[j], number) for row, number in rows for j in values if j < len(row) and looks_numeric(row[j])]
    cells = [cell.lstrip("-") for cell, _ in found]
    if not any("." in cell or "," in cell for cell in cells):
        return ""
    column = Column(sheet.place, "values", cells, np.array([number for _, number in found]))
    return decimal_mark(column, cells, sheet.separator, "" if any("," in cell for cell in cells) else ".")
