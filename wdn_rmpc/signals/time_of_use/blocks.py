"""Split a sheet into blocks of rows, each with its header and the headings above it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from wdn_rmpc.errors import InputError
from wdn_rmpc.signals.tabular.column import Column
from wdn_rmpc.signals.tabular.numerals import looks_numeric
from wdn_rmpc.signals.tabular.sheets import Sheet
from wdn_rmpc.signals.tabular.table import ONLY_A_UNIT, check_width
from wdn_rmpc.signals.time_of_use.hours import is_plainly_time, read_span, read_time
from wdn_rmpc.signals.time_of_use.labels import LabelReader

MAX_CELLS = 250_000
_SUMMARY = re.compile(
    r"(?:grand |daily )?(?:totals?|sum|summe|gesamt|average|avg|mean|mittel\w*|min(?:imum)?|max(?:imum)?|count)\W*",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Line:
    """Text that is neither a header nor a row of prices."""

    place: str
    text: str


@dataclass(frozen=True)
class Block:
    headings: list[Line]
    columns: list[Column]  # none if the lines stand below the last row of prices


def find_blocks(sheet: Sheet, labels: LabelReader) -> Iterator[Block]:
    """Every row ends up in some block, but for totals and means."""
    width = max(map(len, sheet.rows))
    if width * len(sheet.rows) > MAX_CELLS:
        raise InputError(f"{sheet.place}: found no dates, and a tariff has at most {MAX_CELLS:,} cells. Add the dates.")
    rows = [row + [""] * (width - len(row)) for row in sheet.rows]
    kept = [i for i, row in enumerate(rows) if not _is_summary(row)]
    above: list[int] = []
    names: list[str] = []
    header_width, begun = 0, False
    for has_prices, group in groupby(_with_kinds(rows, kept, labels), key=lambda pair: pair[1]):
        members = [i for i, _ in group]
        if not has_prices:
            above = members
            continue
        header = _header_rows(rows, above, rows[members[0]], labels, first=not begun)
        if header:
            names, header_width = _names([rows[i] for i in header], labels), len(sheet.rows[header[-1]])
        if names and sheet.separator:
            check_width(sheet, members, header_width)
        row_numbers = np.array(sheet.row_numbers)[members]
        columns = [
            Column(sheet.place, names[j] if names else "", [rows[i][j] for i in members], row_numbers)
            for j in range(width)
        ]
        yield Block(_lines(sheet, [i for i in above if i not in header]), columns)
        above, begun = [], True
    if begun:
        yield Block(_lines(sheet, above), [])


def _lines(sheet: Sheet, indices: list[int]) -> list[Line]:
    return [Line(f"{sheet.place}, row {sheet.row_numbers[i]}", " ".join(filter(None, sheet.rows[i]))) for i in indices]


def _is_summary(row: list[str]) -> bool:
    texts = [cell for cell in row if cell and not looks_numeric(cell)]
    return len(texts) == 1 and texts[0] == next(filter(None, row)) and _SUMMARY.fullmatch(texts[0]) is not None


def _with_kinds(rows: list[list[str]], kept: list[int], labels: LabelReader) -> Iterator[tuple[int, bool]]:
    """Which rows hold prices. Once those have begun, so does any row with a number or a time in their columns."""
    numbers: list[int] = []
    times: list[int] = []
    for i in kept:
        row = rows[i]
        if names_hours(row):
            yield i, False
        elif _opens_table(row, labels):
            numbers = [j for j, cell in enumerate(row) if looks_numeric(cell)]
            times = [j for j, cell in enumerate(row) if _is_time(cell)]
            yield i, True
        else:
            is_heading = sum(map(bool, row)) == 1 and not any(map(_is_time, row))
            in_place = any(looks_numeric(row[j]) for j in numbers) or any(_is_time(row[j]) for j in times)
            yield i, in_place and not is_heading


def _opens_table(row: list[str], labels: LabelReader) -> bool:
    numbers = sum(map(looks_numeric, row))
    if re.fullmatch(r"[01]?\d|2[0-4]", row[0]) and any(row[1:]):  # an hour, whatever stands for its price
        return True
    if numbers != 1:
        return numbers > 1
    texts = [cell for cell in row if cell and not looks_numeric(cell)]
    is_a_year = any(re.fullmatch(r"20\d\d", cell) for cell in row)
    return any(_is_time(cell) or (labels.speaks(cell) and not is_a_year) for cell in texts)


def names_hours(row: list[str]) -> bool:
    """Whether the cells count the hours of a day, or its half or quarter hours, as a header does."""
    counts = [int(match[1]) for cell in row if (match := re.fullmatch(r"(?:HE? ?|hour ?)?(\d\d?)", cell, re.I))]
    return len(counts) >= 23 and counts[0] <= 1 and counts == list(range(counts[0], counts[0] + len(counts)))


def _is_time(cell: str) -> bool:
    return read_span(cell.lower()) is not None or (is_plainly_time(cell) and read_time(cell) is not None)


def _header_rows(
    rows: list[list[str]], above: list[int], data: list[str], labels: LabelReader, first: bool
) -> list[int]:
    """The last row that names the numbers, with a row of names over its units, or of seasons over its days."""
    numbers = [j for j, cell in enumerate(data) if looks_numeric(cell)] or range(len(data))
    filled = [j for j, cell in enumerate(data) if cell]

    def names_columns(i: int) -> bool:
        if sum(map(bool, rows[i])) > 1:
            return any(rows[i][j] for j in numbers)
        return first and not rows[i][filled[0]] and bool(rows[i][filled[-1]])

    header = [i for i in above if names_columns(i)][-1:]
    while header and header[0] - 1 in above:
        lower, upper = rows[header[0]], rows[header[0] - 1]
        units_below, units_above = (any(ONLY_A_UNIT.fullmatch(row[j]) for j in numbers) for row in (lower, upper))
        over_units = units_below and not units_above and all(upper[j] for j in filled)
        if not over_units and sum(labels.speaks(cell) for cell in upper[filled[0] + 1 :]) < 2:
            break
        header.insert(0, header[0] - 1)
    return header


def _names(header: list[list[str]], labels: LabelReader) -> list[str]:
    """A merged cell leaves blanks to its right."""
    for row in header[:-1]:
        for j in range(1, len(row)):
            if not row[j] and header[-1][j] and labels.speaks(row[j - 1]):
                row[j] = row[j - 1]
    return [" ".join(filter(None, cells)).strip("# ") for cells in zip(*header, strict=True)]
