"""Find the table in a sheet: its header, its rows of data, and what each column holds."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from wdn_rmpc.errors import InputError
from wdn_rmpc.signals.tabular.column import Column, mentions
from wdn_rmpc.signals.tabular.numerals import looks_numeric
from wdn_rmpc.signals.tabular.periods import PERIOD_WORDS
from wdn_rmpc.signals.tabular.sheets import Sheet
from wdn_rmpc.signals.tabular.stamps import looks_dated, looks_like_clock, looks_like_hour, looks_serial

_DATE_WORDS = "date|datum|dato|fecha|datetime|timestamp"
HOUR_WORDS = f"hours?|hr|he|time|timer|timme|stunde|uhrzeit|zeit|heure|hora|ora|uur|tunti|^[ht]$|{PERIOD_WORDS}"
INDEX_WORDS = r"^(?:year|month|day|week|weekday|minute|id|no|nr|row|index|unnamed.*|column \d+)$"
_TIME_WORDS = f"{_DATE_WORDS}|{HOUR_WORDS}|day|utc|start|end|from|to|von|bis|epoch|unix|ts|mtu"
MISSING = re.compile(r"\W*|n/?[ae]|n\.[ae]\.|nan|null|none|#.*", re.IGNORECASE)
ONLY_A_UNIT = re.compile(r"[\[(].*[\])]|\S{1,5} ?/ ?\S{1,4}|[$€£¢]")
_SAMPLE_ROWS = 400


@dataclass(frozen=True)
class Table:
    """The rows of data, by column and kind."""

    sheet: Sheet
    titles: list[str]  # the lines above the header
    dates: list[Column]  # with or without the time of day
    clocks: list[Column]
    numbers: list[Column]
    texts: list[Column]


def find_table(sheet: Sheet) -> Table:
    """Tell data from titles, headers and summaries by what most cells of each column look like."""
    width = max(map(len, sheet.rows))
    rows = [row + [""] * (width - len(row)) for row in sheet.rows]
    sample = rows[:: len(rows) // _SAMPLE_ROWS + 1]
    kinds = [_kind([row[j] for row in sample], rows, j) for j in range(width)]
    header, first = _find_header(rows, kinds)
    names = [""] * width if header is None else _names(rows[header:first])
    kinds = [_refine(kinds[j], names[j], [row[j] for row in rows[first:][:50]]) for j in range(width)]
    if not {"date", "clock"} & set(kinds) or "number" not in kinds:
        refuse_layout(sheet, "dates or hours" if "number" in kinds else "numbers", header or 0)

    body = _data_rows(rows, first, kinds)
    if len(body) < 2:
        raise InputError(f"{sheet.place}: there are fewer than two rows of data. Give at least a day.")
    if header is not None and sheet.separator:
        check_width(sheet, body, len(sheet.rows[header]))
    row_numbers = np.array(sheet.row_numbers)[body]
    columns: dict[str, list[Column]] = {"date": [], "clock": [], "number": [], "text": [], "empty": []}
    for j, kind in enumerate(kinds):
        name = names[j] or f"column {j + 1}"
        columns[kind].append(Column(sheet.place, name, [rows[i][j] for i in body], row_numbers))
    dates = columns["date"] or _date_from_parts(columns["number"])
    titles = [" ".join(row).strip() for row in rows[: first if header is None else header]]
    dates = [_fill_down(column) if columns["clock"] else column for column in dates]
    return Table(sheet, titles, dates, columns["clock"], columns["number"], columns["text"])


def shows_dates(sheet: Sheet) -> bool:
    """Whether some column holds dates, even if the rest makes no table."""
    dated = Counter(j for row in sheet.rows[:_SAMPLE_ROWS] for j, cell in enumerate(row) if looks_dated(cell))
    return max(dated.values(), default=0) >= min(3, len(sheet.rows) / 2)


def _cell_kind(cell: str) -> str:
    if MISSING.fullmatch(cell):
        return "empty"
    if looks_dated(cell):
        return "date"
    if looks_like_clock(cell):
        return "clock"
    return "number" if looks_numeric(cell) else "text"


def _kind(sample: list[str], rows: list[list[str]], j: int) -> str:
    counts = Counter(map(_cell_kind, sample))
    if counts["empty"] > len(sample) - 10:  # too sparse to judge from a sample
        counts = Counter(map(_cell_kind, {row[j] for row in rows}))
    # Titles, notes and words for a gap put text in any column, so text needs a clear majority.
    kind = max(("date", "clock", "number"), key=counts.__getitem__)
    if counts[kind] > counts["text"] / 10:
        return kind
    return "text" if counts["text"] else "empty"


def _find_header(rows: list[list[str]], kinds: list[str]) -> tuple[int | None, int]:
    """The header's row, if there is one, and the first row below it."""
    typed = [j for j, kind in enumerate(kinds) if kind in ("date", "clock", "number")]
    scores: list[int] = []
    data_in_a_row = 0
    for row in rows[:200]:
        found = {j: _cell_kind(row[j]) for j in typed}
        is_data = sum(found[j] == kinds[j] for j in typed) >= min(2, len(typed))
        is_data |= any(found[j] == kinds[j] != "number" for j in typed)
        scores.append(0 if is_data else sum(kind == "text" for kind in found.values()))
        data_in_a_row = data_in_a_row + 1 if is_data else 0
        if data_in_a_row == 3:
            break

    def holds_units(i: int) -> bool:
        cells = [rows[i][j] for j in typed if kinds[j] == "number" and rows[i][j]]
        return any(map(ONLY_A_UNIT.fullmatch, cells)) and not any(map(looks_numeric, cells))

    def names_values(i: int) -> bool:
        return any(kinds[j] == "number" and _cell_kind(rows[i][j]) == "text" for j in typed)

    candidates = [i for i, score in enumerate(scores) if score and names_values(i)]
    # A row that starts with a number is a garbled row of data, unless there is no other header.
    candidates = [i for i in candidates if not looks_numeric(rows[i][0])] or candidates
    if not candidates:
        return None, 0
    header = candidates[-1]
    if header - 1 in candidates and holds_units(header) and not holds_units(header - 1):
        return header - 1, header + 1
    return header, header + 1


def _names(header_rows: list[list[str]]) -> list[str]:
    return [" ".join(cells).strip("# ") for cells in zip(*header_rows, strict=True)]


def _refine(kind: str, name: str, cells: list[str]) -> str:
    """Plain numbers are times if the header says so."""

    def mostly(test: Callable[[str], bool]) -> bool:
        return sum(map(test, cells)) > sum(map(bool, cells)) / 2

    if kind in ("number", "text") and not mentions(name, "price|cost|demand|flow|per|[km] ?wh"):
        if mentions(name, _TIME_WORDS) and mostly(looks_serial):
            return "date"
        if mentions(name, HOUR_WORDS) and "/" not in name and mostly(looks_like_hour):
            return "clock"
    return kind


def _data_rows(rows: list[list[str]], first: int, kinds: list[str]) -> list[int]:
    """Leave out summaries, notes and repeated headers. A garbled time stays, to be refused with its row."""
    key = kinds.index("date" if "date" in kinds else "clock")
    clock = kinds.index("clock") if "clock" in kinds else key
    keys = {clock, key}

    def is_data(row: list[str]) -> bool:
        if not re.match(r"H?\d", row[clock]) and not looks_dated(row[clock]):
            return False
        return not row[key] or row[key][0].isdigit() or key == clock or looks_dated(row[key])

    def is_footnote(row: list[str]) -> bool:
        return all(_cell_kind(row[j]) in ("text", "empty") for j in keys) and sum(map(bool, row)) == 1

    body = [i for i in range(first, len(rows)) if is_data(rows[i])]
    while body and is_footnote(rows[body[-1]]):
        body.pop()
    return body


def check_width(sheet: Sheet, body: list[int], width: int) -> None:
    for i in body:
        if any(map(looks_numeric, sheet.rows[i][width:])):
            raise InputError(
                f"{sheet.place}, row {sheet.row_numbers[i]}: the row has more cells than the header. "
                "If its numbers have decimal commas, separate the columns with semicolons."
            )


def refuse_layout(sheet: Sheet, lacking: str, header: int = 0) -> NoReturn:
    shown = min(header + 1, len(sheet.rows) - 1)
    raise InputError(
        f"{sheet.place}: found no column of {lacking}; row {sheet.row_numbers[shown]} reads "
        f"'{' | '.join(sheet.rows[shown])[:80]}'. Give one row for each time step, with a time like "
        "2024-03-31 14:00 and a number; or a tariff, under headers such as days,from,to,price."
    )


def _fill_down(column: Column) -> Column:
    """Spreadsheets often give the date only on the first row of each day."""
    cells = list(column.cells)
    for i in range(1, len(cells)):
        cells[i] = cells[i] or cells[i - 1]
    return replace(column, cells=cells)


def _date_from_parts(numbers: list[Column]) -> list[Column]:
    named = {column.name.casefold(): column for column in numbers}
    if not {"year", "month", "day"} <= set(named):
        return []
    parts = zip(named["year"].cells, named["month"].cells, named["day"].cells, strict=True)
    return [replace(named["day"], name="year, month, day", cells=list(map("-".join, parts)))]
