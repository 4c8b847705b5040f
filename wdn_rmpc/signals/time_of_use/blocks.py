"""Split a sheet into blocks of rows, each with its header and the headings above it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from wdn_rmpc.errors import InputError
from wdn_rmpc.signals.tabular.column import Column, mentions
from wdn_rmpc.signals.tabular.numerals import looks_numeric
from wdn_rmpc.signals.tabular.sheets import Sheet
from wdn_rmpc.signals.tabular.table import MISSING, ONLY_A_UNIT, PRICE_WORDS, check_width
from wdn_rmpc.signals.time_of_use.hours import is_plainly_time, read_span, read_time
from wdn_rmpc.signals.time_of_use.labels import Label, LabelReader, UnclearLabel

MAX_CELLS = 250_000
_HOUR = re.compile(r"[01]?\d|2[0-4]")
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
    for has_prices, group in groupby(kept, key=_rows_of_prices(rows, kept, labels).__contains__):
        members = list(group)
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


def _rows_of_prices(rows: list[list[str]], kept: list[int], labels: LabelReader) -> set[int]:
    """Those that plainly hold a price, and their neighbours that are laid out alike, whatever stands for theirs."""
    body = [i for i in kept if not names_hours(rows[i])]
    plain = {i for i in body if _opens_table(rows[i], labels)}
    found = set(plain)
    for order in (body, body[::-1]):
        model = None
        for i in order:
            if i in plain:
                model = rows[i]
            elif model and _is_alike(rows[i], model, rows[: min(i, 20)], labels):
                found.add(i)
            elif order is not body:  # above a header there are only titles
                model = None
    return found


def _is_alike(row: list[str], model: list[str], above: list[list[str]], labels: LabelReader) -> bool:
    """Whether a row has a number, a time or its labels where a row of prices has. A heading or a header has not."""
    places = [j for j, cell in enumerate(model) if looks_numeric(cell)]
    if sum(map(bool, row)) > 1 and any(looks_numeric(row[j]) for j in places):
        return True
    if any(_is_time(cell) and _is_time(other) for cell, other in zip(row, model, strict=True)):
        return True
    places = [j for j in places if not _HOUR.fullmatch(model[j])] or places[-1:]
    for j in places:
        is_new = any(other[j] for other in above) and not any(other[j] == row[j] for other in above)
        is_header = mentions(row[j], PRICE_WORDS) or ONLY_A_UNIT.fullmatch(row[j]) or labels.speaks(row[j])
        if not MISSING.fullmatch(row[j]) and (is_header or not is_new):
            return False
    pairs = [(a, b) for x, y in zip(row, model, strict=True) if (a := _topics(x, labels)) and (b := _topics(y, labels))]
    if sum(map(bool, row)) == 1:  # a heading, unless it stands where the rows have their only label
        is_in_place = sum(map(bool, model)) == len(places) + 1 or bool(model[0] and not row[0])
        return bool(above) and is_in_place and any(a & b - {"any"} for a, b in pairs)
    return bool(pairs) and all(a & b or "any" in a | b for a, b in pairs)


def _topics(cell: str, labels: LabelReader) -> set[str]:
    try:
        label = labels.read(cell)
    except UnclearLabel:
        label = Label()
    if label.when.otherwise:
        return {"days" if mentions(cell, "days?") else "dates" if mentions(cell, "months?") else "minutes", "any"}
    if _is_time(cell) or _HOUR.fullmatch(cell):
        return {"minutes"}
    return label.topics or ({"any"} if label.speaks else set())


def _opens_table(row: list[str], labels: LabelReader) -> bool:
    numbers = sum(map(looks_numeric, row))
    if _HOUR.fullmatch(row[0]) and any(row[1:]):  # an hour, whatever stands for its price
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
