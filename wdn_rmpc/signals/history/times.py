"""Read millions of times quickly. Each distinct day is parsed as text, and the times of day by arithmetic."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.signals.tabular.column import Column
from wdn_rmpc.signals.tabular.sheets import tidy
from wdn_rmpc.signals.tabular.stamps import DAY, HOUR, Stamps, looks_like_clock, looks_serial, match_stamp, read_stamps

NO_TIME, GARBLED = -1, -2
_STRIDE = 2 * DAY  # longer than any time of day, which may be 24:00
_ZERO = ord("0")
_ADVICE = "Write times like 2025-03-14 06:00."


class Calendar:
    """Gives each time a code, to be resolved once all days are known: only they tell 03/04 from 04/03."""

    def __init__(self, place: str, name: str) -> None:
        self.place, self.name = place, name
        self.days: dict[str, tuple[int, int]] = {}  # each one's number and first row, by its text at 00:00

    def codes(self, cells: Array, rows: Array) -> Array:
        """NO_TIME for a blank, a total or a footnote, and GARBLED for another text that begins with a digit."""
        which, distinct = pd.factorize(cells)
        first_rows = np.zeros(len(distinct), int)
        first_rows[which[::-1]] = rows[::-1]
        codes = self._of_texts(distinct, first_rows)
        if len(failed := np.flatnonzero(codes < 0)):
            codes[failed] = self._of_texts(np.array([_plain(cell) for cell in distinct[failed]]), first_rows[failed])
        return codes[which]

    def check(self, codes: Array, cells: Array, rows: Array) -> None:
        for i in np.flatnonzero(codes == GARBLED)[:1]:
            complaint = "has no date" if looks_like_clock(cells[i]) else "is not a date and time"
            raise Column(self.place, self.name, list(cells), rows).fault(i, f"{complaint}. {_ADVICE}")

    def resolve(self, order: str | None, near: datetime | None) -> Stamps:
        """Of the days. Where 03/04 could be either, it is read in the order that puts it `near` that time."""
        column = Column(self.place, self.name, list(self.days), np.array([row for _, row in self.days.values()]))
        if not any((match := match_stamp(cell)) and match["hour"] for cell in column.cells):
            raise column.fault(0, f"has no time of day. {_ADVICE}")
        try:
            return read_stamps(column, order)
        except InputError:
            for each in ("dmy", "mdy") if near and not order else ():
                stamps = read_stamps(column, each)
                if near and np.abs(stamps.wall_s - near.replace(tzinfo=UTC).timestamp()).min() < 3 * DAY:
                    return stamps
            raise

    def _of_texts(self, cells: Array, rows: Array) -> Array:
        """Cells that differ only in their digits have their hours, minutes and seconds in the same places."""
        texts = cells.astype("U")
        letters = texts.view(np.uint32).reshape(len(texts), -1)[:, :64]
        codes = np.full(len(texts), NO_TIME)
        is_digit = letters - _ZERO < 10
        codes[is_digit[:, 0]] = GARBLED
        shapes, _ = _distinct(np.where(is_digit, np.uint32(_ZERO), letters))
        for members in pd.Series(shapes).groupby(shapes).indices.values():
            if not (match := next(filter(None, (match_stamp(str(text)) for text in texts[members[:5]])), None)):
                continue
            own, parts = letters[members], []
            for group in ("hour", "minute", "second", "fraction"):
                start, end = match.span(group)
                parts.append((own[:, start:end] - _ZERO) @ 10.0 ** np.arange(end - start)[::-1])
                own[:, start:end] = _ZERO
            hours, minutes, seconds, fraction = parts
            is_time = (hours <= (12 if match["half"] else 24)) & (minutes < 60) & (seconds < 61)
            hours = hours % 12 if match["half"] else hours  # the day's text keeps its p.m.
            seconds += hours * HOUR + minutes * 60 + np.round(fraction / 10 ** len(match["fraction"] or ""))
            which, days = _distinct(own)
            firsts = rows[members[np.unique(which, return_index=True)[1]]]
            numbers = [self.days.setdefault(d, (len(self.days), row))[0] for d, row in zip(days, firsts, strict=True)]
            codes[members] = np.where(is_time, np.array(numbers)[which] * _STRIDE + seconds, GARBLED)
        return codes


def wall_and_offset_s(codes: Array, days: Stamps) -> tuple[Array, Array | None]:
    """No offsets if the file gives none."""
    day, seconds = np.divmod(codes, _STRIDE)
    return days.wall_s[day] + seconds, days.offset_s[day] if np.isfinite(days.offset_s).any() else None


def _plain(cell: str) -> str:
    """A spreadsheet's day number or a Unix time is spelled out."""
    if not looks_serial(cell := tidy(cell)):
        return cell or " "
    number = float(cell.replace(",", "."))
    if number < 1e6:
        return f"{np.datetime64('1899-12-30') + np.timedelta64(round(number * DAY), 's')}"
    return f"{np.datetime64(round(number / 1000 if number > 1e11 else number), 's')}Z"


def _distinct(letters: Array) -> tuple[Array, list[str]]:
    """Of rows of letters, which mostly come in runs: each row's number, and the texts."""
    texts = np.ascontiguousarray(letters).view(f"U{letters.shape[1]}").ravel()
    starts = np.append(True, texts[1:] != texts[:-1])
    which, distinct = pd.factorize(texts[starts].astype(object))
    return which[np.cumsum(starts) - 1], list(distinct)
