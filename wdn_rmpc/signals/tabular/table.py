"""Find the table in a sheet: its header, its rows of data, and what each column holds."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from wdn_rmpc.errors import InputError
from wdn_rmpc.signals.tabular.column import Column, listed, mentions
from wdn_rmpc.signals.tabular.numerals import looks_numeric
from wdn_rmpc.signals.tabular.periods import PERIOD_WORDS, periods_counted
from wdn_rmpc.signals.tabular.settings import TimeSettings
from wdn_rmpc.signals.tabular.sheets import Sheet
from wdn_rmpc.signals.tabular.stamps import is_midnight, looks_dated, looks_like_clock, looks_like_hour, looks_serial

PRICE_WORDS = "prices?|costs?|rates?|charge|preis|pris|prijs|prix|precio|[km] ?wh"
_VALUE_WORDS = "price|cost|demand|flow|per|[km] ?wh"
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


def find_table(sheet: Sheet, given: TimeSettings) -> Table:
    """Tell data from titles, headers and summaries by what most cells of each column look like."""
    width = max(map(len, sheet.rows))
    rows = [row + [""] * (width - len(row)) for row in sheet.rows]
    sample = rows[:: len(rows) // _SAMPLE_ROWS + 1]
    kinds = [_kind([row[j] for row in sample], rows, j) for j in range(width)]
    header, first = _find_header(rows, kinds)
    names = [""] * width if header is None else _names(rows[header:first])
    names = [name or f"column {j + 1}" for j, name in enumerate(names)]
    cells = [[row[j] for row in rows[first:]] for j in range(width)]
    if given.columns:
        kinds, names = _as_named(kinds, names, cells, given.places(names, sheet.place))
    else:
        kinds = _with_times(kinds, names, cells)
    if not {"date", "clock"} & set(kinds) or "number" not in kinds:
        refuse_layout(sheet, given, "dates or hours" if "number" in kinds else "numbers", header or 0)

    body = _data_rows(rows, first, kinds)
    if len(body) < 2:
        raise InputError(f"{sheet.place}: there are fewer than two rows of data. Give at least a day.")
    if header is not None and sheet.separator:
        check_width(sheet, body, len(sheet.rows[header]))
    row_numbers = np.array(sheet.row_numbers)[body]
    columns: dict[str, list[Column]] = {"date": [], "clock": [], "number": [], "text": [], "empty": []}
    for j, kind in enumerate(kinds):
        columns[kind].append(Column(sheet.place, names[j], [rows[i][j] for i in body], row_numbers))
    dates = columns["date"] or _date_from_parts(columns["number"])
    titles = [" ".join(row).strip() for row in rows[: first if header is None else header]]
    dates = [_fill_down(column) if columns["clock"] else column for column in dates]
    if dates and not columns["clock"] and all(is_midnight(cell) for each in dates for cell in each.cells):
        raise dates[0].fault(
            0,
            "has no time of day, nor has any other row. If a spreadsheet has dropped the times, use the file as it was "
            f"downloaded. Otherwise {given.advice}, out of {listed(names)}.",
        )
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


def _with_times(kinds: list[str], names: list[str], cells: list[list[str]]) -> list[str]:
    """Plain numbers are times if they run like times, and either the header says so or the dates need them."""
    kinds = list(map(_refine, kinds, names, cells))
    dates = [cells[j] for j, kind in enumerate(kinds) if kind == "date"]
    fullest = max(dates, key=lambda each: len(set(each)), default=[])
    if "clock" not in kinds and all(is_midnight(cell) for cell in fullest if looks_dated(cell) or looks_serial(cell)):
        plain = [j for j, kind in enumerate(kinds) if kind != "date" and not mentions(names[j], _VALUE_WORDS)]
        # A running index has the higher count. Of two columns that count alike, neither can be trusted.
        counts = sorted((count, j) for j in plain if (count := periods_counted(cells[j])))
        if counts and all(cells[j] == cells[counts[0][1]] for count, j in counts if count == counts[0][0]):
            kinds[counts[0][1]] = "clock"
    return kinds


def _refine(kind: str, name: str, cells: list[str]) -> str:
    if kind not in ("number", "text") or mentions(name, _VALUE_WORDS) or not mentions(name, _TIME_WORDS):
        return kind
    if _are_serials(cells):
        return "date"
    if not mentions(name, HOUR_WORDS) or "/" in name:
        return kind
    if kind == "number" and len(set(cells) - {""}) == 1:  # the length of a step, say
        return "empty"
    return "clock" if runs_like_times(cells) else kind


def _are_serials(cells: list[str]) -> bool:
    return sum(map(looks_serial, cells[:50])) > sum(map(bool, cells[:50])) / 2


def runs_like_times(cells: list[str]) -> bool:
    """Whether the cells step evenly through the hours, as 1, 2, 3 or 0.30, 1.00, 1.30 do, and prices do not."""
    counts = Counter(cell for cell in cells if re.search(r"\d", cell))
    parts = [re.findall(r"\d+", f"{cell} 0") for cell in counts if looks_like_hour(cell)]
    if sum(rows for cell, rows in counts.items() if looks_like_hour(cell)) <= 0.9 * counts.total():
        return False
    hours = np.unique([int(hour) + int(minute) / 60 for hour, minute, *_ in parts])
    steps = Counter(np.diff(hours).round(3))
    is_even = sum(count for _, count in steps.most_common(2)) >= 0.9 * steps.total()  # 0030, 0100 takes two steps
    return is_even and (hours[0] <= 1 or hours[-1] <= 25 or hours[-1] in (48, 96) or hours[-1] >= 2300)


def _as_named(
    kinds: list[str], names: list[str], cells: list[list[str]], places: list[int]
) -> tuple[list[str], list[str]]:
    """The named columns take the place of any others. Of four or more without a date, the first three make one."""
    dated = [j for j in places if kinds[j] == "date" or _are_serials(cells[j])]
    parts = dict(zip(places, ("year", "month", "day"), strict=False)) if len(places) > 3 and not dated else {}
    kinds = ["empty" if kind == "clock" or (kind == "date" and (dated or parts)) else kind for kind in kinds]
    for j in set(places) - set(parts):
        kinds[j] = "date" if j in dated else "clock"
    return kinds, [parts.get(j, name) for j, name in enumerate(names)]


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


def refuse_layout(sheet: Sheet, given: TimeSettings, lacking: str, header: int = 0) -> NoReturn:
    shown = min(header + 1, len(sheet.rows) - 1)
    raise InputError(
        f"{sheet.place}: found no column of {lacking}; row {sheet.row_numbers[shown]} reads "
        f"'{' | '.join(sheet.rows[shown])[:80]}'. Give one row for each time step, with a time like "
        f"2024-03-31 14:00 and a number; or a tariff, under headers such as days,from,to,price. Or {given.advice}."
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
