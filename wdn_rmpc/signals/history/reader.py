"""Read an export of any size into a log for each tag: wide, with a column for each, or long, with a row."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime, tzinfo
from pathlib import Path

import numpy as np
import pandas as pd

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.signals.history.cells import good_marks, is_number, read_values
from wdn_rmpc.signals.history.layout import Layout, Pen, find_layout
from wdn_rmpc.signals.history.times import NO_TIME, Calendar, wall_and_offset_s
from wdn_rmpc.signals.tabular.sheets import Sheet, read_sheets, tidy
from wdn_rmpc.signals.tabular.zones import stated_zones
from wdn_rmpc.text import open_text

CHUNK_CELLS = 1_000_000
MAX_TAGS = 20_000
_NOTES_ROWS = 30


@dataclass(frozen=True, eq=False)
class Log:
    """One tag's rows in one unit, as one sheet has them. Blank cells are left out."""

    label: str
    key: str  # the part of the label that stands in a long table's column of tags
    place: str
    hints: tuple[str, ...]  # texts that may state the unit, the nearest first
    titles: tuple[str, ...]
    values: Array  # NaN where a row has none or is marked as bad; a word is ON or OFF
    wall_s: Array | None  # since 1970 on the file's clock; None if the table has no times
    offset_s: Array | None  # from UTC, if the times give one
    zone: tzinfo | None  # if a header names it
    doubt: str = ""
    word: str = ""  # a text that stands in many rows, and is not understood


def read_logs(
    path: Path,
    is_known: Callable[[str], bool],
    date_order: str | None,
    near: datetime | None,
    states: Mapping[str, float],
) -> list[Log]:
    """`is_known` tells whether a text names something in the network, and `states` gives the words for ON and OFF.

    Where the rows leave it open, 03/04 is read in the order that puts it `near` that time.
    """
    logs: list[Log] = []
    sheets = read_sheets(path, only_head=True)
    for sheet in sheets:
        try:
            if layout := find_layout(sheet, is_known):
                table = _Table(sheet, layout, states)
                for chunk in _chunks(sheet, layout):
                    table.add(chunk)
                logs += table.logs(date_order, near)
        except InputError:  # a workbook may also have a sheet of notes
            if len(sheets) == 1 or len(sheet.rows) > _NOTES_ROWS or any(is_known(c) for r in sheet.rows for c in r):
                raise
    if not logs:
        raise InputError(
            f"{path}: found no readings; row {sheets[0].row_numbers[0]} reads '{' | '.join(sheets[0].rows[0])[:80]}'. "
            "Give a column of times and one for each tag, or the columns time, tag and value."
        )
    return logs


def _chunks(sheet: Sheet, layout: Layout) -> Iterator[pd.DataFrame]:
    """Indexed by the rows' numbers. A blank is NaN among values, and an empty text elsewhere."""
    columns, values = range(len(layout.names) + 1), [pen.values for pen in layout.pens]
    if not sheet.separator:
        rows = [row + [""] * (len(columns) - len(row)) for row in sheet.rows[layout.first :]]
        frame = pd.DataFrame(rows, sheet.row_numbers[layout.first :], dtype=object)
        frame[values] = frame[values].where(frame[values] != "")
        yield frame
        return
    first_row = sheet.row_numbers[layout.first - 1] + 1 if layout.first else sheet.row_numbers[0]
    with open_text(sheet.path) as file:
        for _ in range(first_row - 1):
            file.readline()
        try:
            for chunk in pd.read_csv(
                file,
                sep=sheet.separator,
                names=columns,
                dtype={j: object for j in columns if j not in values},
                decimal=layout.mark if layout.mark not in ("", sheet.separator) else ".",
                keep_default_na=False,
                na_values={j: [""] for j in values},
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
                chunksize=CHUNK_CELLS // len(columns),
            ):
                yield chunk.set_axis(chunk.index + first_row)
        except pd.errors.ParserError as error:
            if line := re.search(r"fields in line (\d+)", str(error)):
                raise _too_wide(sheet, int(line[1]) + first_row - 1) from None
            raise InputError(f"{sheet.place}: a quote is never closed. Close it, or export the file again.") from None


def _too_wide(sheet: Sheet, row: int) -> InputError:
    return InputError(
        f"{sheet.place}, row {row}: the row has more cells than the header. "
        "If its numbers have decimal commas, separate the columns with semicolons."
    )


class _Table:
    """Gathers the chunks of one sheet by tag."""

    def __init__(self, sheet: Sheet, layout: Layout, states: Mapping[str, float]) -> None:
        self.sheet, self.layout, self.states = sheet, layout, states
        self.words: dict[tuple[Pen, tuple[str, ...]], str] = {}  # one of those that are not understood
        self.time_names = {pen.times: " ".join(layout.names[j] for j in pen.times) for pen in layout.pens}
        self.calendar = Calendar(sheet.place, next(iter(self.time_names.values()), ""))
        self.marks: Counter[str] = Counter()
        # By pen and by the texts of the keys and the unit: the values, and the codes of the times and the marks.
        self.parts: dict[tuple[Pen, tuple[str, ...]], list[tuple[Array, Array, Array]]] = defaultdict(list)

    def add(self, chunk: pd.DataFrame) -> None:
        sheet, layout = self.sheet, self.layout
        self._check_width(chunk)
        rows = chunk.index.to_numpy()
        texts = {times: _joined(chunk, times) for times in self.time_names if times}
        codes = {times: self.calendar.codes(cells, rows) for times, cells in texts.items()}
        for pen in layout.pens:
            is_filled = chunk[pen.values].notna().to_numpy()
            if pen.times:
                self.calendar.check(np.where(is_filled, codes[pen.times], NO_TIME), texts[pen.times], rows)
            kept = np.flatnonzero(is_filled & (codes[pen.times] >= 0) if pen.times else is_filled)
            cells, name = chunk[pen.values].iloc[kept], layout.names[pen.values]
            values, units = read_values(cells, sheet.place, name, sheet.separator, layout.mark, self.states)
            when = codes[pen.times][kept] if pen.times else rows[kept]
            marks = np.full(len(kept), -1, np.int16)
            if pen.quality is not None:
                marks = self._mark_codes(chunk[pen.quality].to_numpy()[kept])
            keys = [chunk[j].to_numpy()[kept] for j in layout.keys]
            units = chunk[layout.unit].to_numpy()[kept] if units is None and layout.unit is not None else units
            for key, own in _groups([*keys, *([] if units is None else [units])], len(kept)):
                tag = pen, (*key, "")[: len(keys) + 1]
                self.parts[tag].append((values[own], when[own], marks[own]))
                if (is_word := np.isnan(values[own])).mean() > 0.1:
                    self.words[tag] = tidy(str(cells.iloc[own][is_word].astype(str).mode().iloc[0]))
        if len(self.parts) > MAX_TAGS:
            raise InputError(f"{sheet.place}: there are over {MAX_TAGS:,} tags. Export only those of the network.")

    def logs(self, date_order: str | None, near: datetime | None) -> Iterator[Log]:
        place, titles = self.sheet.place, (*reversed(self.layout.titles), self.sheet.name)
        days = self.calendar.resolve(date_order, near) if self.calendar.days else None
        if days and (unmarked := np.isnan(days.offset_s)).any() and not unmarked.all():
            row = list(self.calendar.days.values())[unmarked.argmax()][1]
            raise InputError(f"{place}, row {row}: the time has no offset from UTC, as others have. Write all alike.")
        good = good_marks(self.marks)
        is_good = np.array([good is None or mark in good for mark in self.marks] + [True])
        for pen, (*keys, unit) in list(self.parts):
            values, when, marks = map(np.concatenate, zip(*self.parts.pop((pen, (*keys, unit))), strict=True))
            label, doubt = " ".join(filter(None, [*keys, pen.name])), ""
            if good is None and pen.quality is not None:
                doubt = f"'{self.layout.names[pen.quality]}' is not used, as it is unclear which of its marks are good"
            if not pen.times and len(values) > 1:
                doubt = f"row {when[1]} has a second value for '{label}', and no column says when"
            values[~is_good[marks]] = np.nan
            wall_s, offset_s = wall_and_offset_s(when, days) if days and pen.times else (None, None)
            zones = stated_zones(self.time_names[pen.times]) or self._zones_in_titles()
            key, hints, zone = keys[0] if keys else label, (unit, *pen.hints), next(iter(zones), None)
            word = self.words.get((pen, (*keys, unit)), "")
            yield Log(label, key, place, hints, titles, values, wall_s, offset_s, zone, doubt, word)

    def _zones_in_titles(self) -> list[tzinfo]:
        titles = [title for title in self.layout.titles if re.search(r"(?i)time.?zone|\btimes\b", title)]
        return stated_zones(" ".join(titles), is_prose=True)

    def _check_width(self, chunk: pd.DataFrame) -> None:
        names = self.layout.names
        headers = self.sheet.rows[: self.layout.first]
        for j in range(max(map(len, headers)) if any(names) else len(names), len(names) + 1):
            cells = chunk[j][chunk[j].notna() & (chunk[j].to_numpy() != "")]
            for row in (row for row, cell in cells.items() if self.sheet.separator and is_number(str(cell))):
                raise _too_wide(self.sheet, row)

    def _mark_codes(self, cells: Array) -> Array:
        which, distinct = pd.factorize(cells)
        marks = [tidy(cell) for cell in distinct]
        for mark, rows in zip(marks, np.bincount(which), strict=True):
            self.marks[mark] += int(rows)
        numbers = {mark: number for number, mark in enumerate(self.marks)}
        return np.array([numbers[mark] for mark in marks], np.int32)[which]


def _joined(chunk: pd.DataFrame, columns: tuple[int, ...]) -> Array:
    """A spreadsheet may give the date only on the first row of each day."""
    if len(columns) == 1:
        return chunk[columns[0]].to_numpy()
    dates, times = chunk[columns[0]], chunk[columns[1]].to_numpy()
    dates = dates.to_numpy()[np.maximum.accumulate(np.where(dates != "", np.arange(len(dates)), 0))]
    return np.where(times != "", dates + " " + times, "")


def _groups(columns: list[Array], rows: int) -> Iterator[tuple[tuple[str, ...], Array | slice]]:
    """The rows that have the same texts in these columns."""
    if rows and not columns:
        yield (), slice(None)
    elif rows:
        for key, own in (
            pd.DataFrame(dict(enumerate(columns)), dtype=object)
            .groupby(list(range(len(columns))), sort=False)
            .indices.items()
        ):
            yield tuple(map(tidy, key if isinstance(key, tuple) else (key,))), own
