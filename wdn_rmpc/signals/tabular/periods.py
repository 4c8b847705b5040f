"""The time of day from columns beside a date: a time, a numbered hour or period, or an hour and its interval."""

from collections import Counter
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.signals.tabular.column import Column, mentions
from wdn_rmpc.signals.tabular.stamps import DAY, HOUR, WHOLE_HOUR

PERIOD_WORDS = "period[eo]?|intervall?|slot|quarter|half.?hours?|viertelstunde|sp|isp|ptu|mtu|hh|qh"
_LENGTHS_S = (HOUR, 1800, 900, 600, 300)


@dataclass(frozen=True)
class Periods:
    seconds: Array  # after midnight, at the start of each
    length_s: int
    counted_from_1: bool


def period_length_s(count: int) -> int | None:
    """Of a day with so many periods, which may be an hour short or long."""
    return next((length for length in _LENGTHS_S if count * length in (DAY - HOUR, DAY, DAY + HOUR)), None)


def periods_counted(cells: list[str]) -> int:
    """How many hours or periods of a day these cells number, from 0 or 1; 0 if they do no such thing."""
    counts = Counter(int(match[1]) for cell in cells if (match := WHOLE_HOUR.fullmatch(cell)))
    most, first = max(counts.values(), default=1), min(counts, default=0)
    # The rare numbers are those of a long day, or a total.
    run = list(takewhile(lambda number: counts[number] >= most / 3, range(first, first + 301)))
    is_whole = sum(counts[number] for number in run) > 0.9 * sum(any(map(str.isdigit, cell)) for cell in cells)
    return len(run) if is_whole and first <= 1 and period_length_s(len(run)) else 0


def read_periods(column: Column, counts: Array, are_ends: bool | None) -> Periods:
    """Hours or shorter periods that are numbered through the day. `are_ends` is None if nothing says so."""
    length_s: int | None = HOUR
    if counts.max() > 25 or mentions(column.name, "half.?hours?|hh|qh|quarter"):
        length_s = period_length_s(counts.max() + (counts.min() == 0))
    if not length_s or (length_s == HOUR and mentions(column.name, "half.?hours?|qh|quarter")):
        raise column.fault(
            int(counts.argmax()),
            "is not an hour, nor the last of a day's 48, 96 or 288 periods. Give whole days, or times like 14:30.",
        )
    if are_ends is None or length_s < HOUR:
        are_ends = counts.min() > 0 and (counts.max() * length_s >= DAY - HOUR * (length_s < HOUR))
    return Periods((counts - are_ends) * length_s, length_s, bool(are_ends))


def within_hours(hours: Periods, days_s: Array, others: list[Column]) -> Periods:
    """Add the column that tells apart the rows of one hour: its minutes, or its numbered intervals."""
    hour_s = days_s + hours.seconds
    for column in others:
        if not all(cell.isdecimal() and len(cell) < 4 for cell in column.cells):
            continue
        counts = np.array(column.cells, dtype=int)
        if len(set(zip(hour_s, counts, strict=True))) < 1.5 * len(set(hour_s)):
            continue
        numbers = np.unique(counts)
        length_s = HOUR // len(numbers)
        if numbers[-1] > 12:  # too many for intervals, so these are minutes
            first = numbers[0] * 60 == length_s and numbers[-1] == 60
            due = (np.arange(len(numbers)) + first) * length_s // 60
        else:
            due = np.arange(len(numbers)) + min(numbers[0], 1)
        if length_s not in _LENGTHS_S or (numbers != due).any():
            raise column.fault(
                int(counts.argmax()), "is not the last of an hour's 2, 4, 6 or 12 intervals. Write times like 14:30."
            )
        return Periods(hours.seconds + numbers.searchsorted(counts) * length_s, length_s, hours.counted_from_1)
    return hours
