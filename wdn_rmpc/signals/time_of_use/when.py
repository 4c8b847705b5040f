"""The times at which a price holds: days of the week, dates of the year and minutes of the day, as sets of bits."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Self

import numpy as np

from wdn_rmpc.arrays import Array

DAY_NAMES = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun", "holidays")
SUNDAY, HOLIDAY = 6, 7
DATES, MINUTES = 366, 1440
NEW_YEAR = date(2024, 1, 1)  # of a leap year, and a Monday
ANY_DAY, ANY_DATE, ANY_MINUTE = ((1 << size) - 1 for size in (len(DAY_NAMES), DATES, MINUTES))


@dataclass(frozen=True)
class When:
    days: int = ANY_DAY
    dates: int = ANY_DATE
    minutes: int = ANY_MINUTE
    otherwise: bool = False  # only where no other price holds

    def __and__(self, other: Self) -> "When":
        return When(
            self.days & other.days,
            self.dates & other.dates,
            self.minutes & other.minutes,
            self.otherwise or other.otherwise,
        )

    @property
    def is_never(self) -> bool:
        return not (self.days and self.dates and self.minutes)

    @property
    def names_holidays(self) -> bool:
        return self.days != ANY_DAY and bool(self.days >> HOLIDAY)

    @property
    def crosses_midnight(self) -> bool:
        return self.minutes != ANY_MINUTE and bool(self.minutes & 1 and self.minutes >> (MINUTES - 1))


ANY_TIME = When()


def stretch(first: int, stop: int, size: int) -> int:
    """The bits from `first` up to `stop`, round the end if need be. Equal ends give them all."""
    first, stop = first % size, stop % size
    if first < stop:
        return (1 << stop) - (1 << first)
    return (1 << size) - 1 - ((1 << first) - (1 << stop))


def as_mask(bits: int, size: int) -> Array:
    packed = np.frombuffer(bits.to_bytes(size // 8 + 1, "little"), dtype=np.uint8)
    return np.unpackbits(packed, bitorder="little")[:size].astype(bool)


def date_number(month: int, day: int) -> int:
    return (NEW_YEAR.replace(month=month, day=day) - NEW_YEAR).days


def show_time(minute: int) -> str:
    return f"{minute // 60:02}:{minute % 60:02}"


def show_minutes(mask: Array) -> str:
    return ", ".join(f"{show_time(first)}-{show_time(last + 1)}" for first, last in _runs(mask))


def show_days(mask: Array) -> str:
    return ", ".join(_ranges(mask[:HOLIDAY], DAY_NAMES.__getitem__) + [DAY_NAMES[HOLIDAY]] * bool(mask[HOLIDAY:].any()))


def show_dates(mask: Array) -> str:
    days = [NEW_YEAR + timedelta(days=number) for number in range(DATES + 1)]
    whole_months = all(days[first].day == days[last + 1].day == 1 for first, last in _runs(mask))
    return ", ".join(_ranges(mask, lambda n: f"{days[n]:%b}" if whole_months else f"{days[n].day} {days[n]:%b}"))


def _ranges(mask: Array, name: Callable[[int], str]) -> list[str]:
    return ["-".join(dict.fromkeys(map(name, run))) for run in _runs(mask)]


def _runs(mask: Array) -> list[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return [(first, stop - 1) for first, stop in zip(edges[::2], edges[1::2], strict=True)]
