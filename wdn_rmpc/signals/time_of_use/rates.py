"""Lay a tariff's rates on the calendar, so that every minute has exactly one price."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Self

import numpy as np
import pandas as pd

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.signals.tabular.stamps import DAY, EPOCH
from wdn_rmpc.signals.time_of_use.when import (
    ANY_DAY,
    DATES,
    DAY_NAMES,
    HOLIDAY,
    MINUTES,
    NEW_YEAR,
    SUNDAY,
    When,
    as_mask,
    date_number,
    show_dates,
    show_days,
    show_minutes,
    show_time,
)

_MONTH_STARTS = np.array([date_number(month, 1) for month in range(1, 13)])
_MOST_SHOWN = 6


@dataclass(frozen=True)
class Rate:
    when: When
    price: float  # NaN where the cell is blank
    place: str  # as in "row 4"
    labels: tuple[str, ...] = ()  # as in "day 'Mon-Fri'", for messages
    fault: Callable[[str], InputError] = InputError  # an error that points at the price


@dataclass(frozen=True)
class RateTable:
    source: str
    prices: Array  # by season, day and minute; NaN throughout a season that the tariff leaves out
    season_of: Array  # for each date of a leap year
    holidays: tuple[date, ...]
    notes: list[str]

    @classmethod
    def of(cls, rates: Sequence[Rate], source: str, holidays: Collection[date] | None, gap_fix: str) -> Self:
        """Refuses overlaps, and gaps with the advice `gap_fix`."""
        masks = {bits: as_mask(bits, DATES) for bits in {rate.when.dates for rate in rates}}
        _, firsts, season_of = np.unique(list(masks.values()), axis=1, return_index=True, return_inverse=True)
        season_of, weeks = season_of.ravel(), []
        for season, first in enumerate(firsts):
            own = [rate for rate in rates if masks[rate.when.dates][first]]
            dates = f" in {show_dates(season_of == season)}" * (len(firsts) > 1)
            weeks.append(_week(own, source, dates, gap_fix))
        prices = np.array(weeks)
        return cls(source, prices, season_of, tuple(holidays or ()), _notes(rates, prices, source, holidays))

    @property
    def follows_calendar(self) -> bool:
        return bool((self.prices != self.prices[0, 0]).any())

    @property
    def step_s(self) -> int:
        """The longest step that meets every change of price."""
        changes = np.flatnonzero(np.nan_to_num(np.diff(self.prices)).any(axis=(0, 1))) + 1
        return 60 * int(np.gcd.reduce([60, *changes]))

    @property
    def mean(self) -> float:
        return float(np.nanmean(self.prices[:, :HOLIDAY].mean(axis=(1, 2))[self.season_of]))

    @property
    def first_monday(self) -> date:
        """For a run that is given no start."""
        mondays = [NEW_YEAR + timedelta(days=number) for number in range(0, DATES, 7)]
        priced = np.isfinite(self.prices[self.season_of[::7], 0, 0])
        return next((d for d, has in zip(mondays, priced, strict=True) if has and d not in self.holidays), NEW_YEAR)

    def at(self, wall_s: Array) -> Array:
        """The prices at these readings of the tariff's clock, in seconds since 1970."""
        days, index = np.unique(wall_s // DAY, return_inverse=True)
        dates = pd.DatetimeIndex(days.astype("datetime64[D]"))
        kind = np.where(np.isin(days, [(day - EPOCH).days for day in self.holidays]), HOLIDAY, dates.day_of_week)
        season = self.season_of[_MONTH_STARTS[dates.month - 1] + dates.day - 1]
        return self.prices[season[index], kind[index], wall_s % DAY // 60]

    def describe(self) -> str:
        cases = list(self._cases())
        return "; ".join(cases[:_MOST_SHOWN]) + f"; and {len(cases) - _MOST_SHOWN} more" * (len(cases) > _MOST_SHOWN)

    def _cases(self) -> Iterator[str]:
        weeks = self.prices[:, : HOLIDAY + bool(self.holidays)]
        for week, seasons in _alike(weeks, order=list(dict.fromkeys(self.season_of))):
            dates = seasons[self.season_of]
            for day, days in _alike(week, order=range(len(week))):
                when = f"{show_dates(dates)} " * (not dates.all()) + ("daily" if days.all() else show_days(days))
                yield f"{when} {_show_day(day)}"


def _alike(rows: Array, order: Sequence[int]) -> Iterator[tuple[Array, Array]]:
    """Each different row that has prices, and which rows are the same."""
    seen = np.zeros(len(rows), dtype=bool)
    for i in order:
        if not seen[i] and np.isfinite(rows[i]).all():
            same = (rows == rows[i]).reshape(len(rows), -1).all(axis=1)
            seen |= same
            yield rows[i], same


def _show_day(prices: Array) -> str:
    starts = np.flatnonzero(prices != np.roll(prices, 1)).tolist()
    if not starts:
        return f"{prices[0]:.4g} all day"
    if len(starts) > _MOST_SHOWN:
        return f"between {prices.min():.4g} and {prices.max():.4g}"
    return ", ".join(f"{prices[start]:.4g} from {show_time(start)}" for start in starts)


def _week(rates: list[Rate], source: str, dates: str, gap_fix: str) -> Array:
    """One season's prices by day and minute. Where holidays have none of their own, they take Sunday's."""
    stated, others = (
        _layer([rate for rate in rates if rate.when.otherwise == otherwise and np.isfinite(rate.price)], source, dates)
        for otherwise in (False, True)
    )
    week = np.where(np.isnan(stated), others, stated)
    week[HOLIDAY] = np.where(np.isnan(week[HOLIDAY]), week[SUNDAY], week[HOLIDAY])
    for rate in rates:  # a band that is left blank must not pass for 'other times'
        if np.isnan(rate.price) and np.isnan(week if rate.when.otherwise else stated)[_held(rate)].any():
            raise rate.fault("is not a number, and no other row names these times. Give their price.")
    if rates and (gaps := np.isnan(week[:HOLIDAY])).any():
        first = gaps[gaps.any(axis=1).argmax()]
        days = (gaps == first).all(axis=1)
        labels = ", ".join(list(dict.fromkeys(label for rate in rates for label in rate.labels))[:_MOST_SHOWN])
        raise InputError(
            f"{source}: there is no price for {_show_when(days, first)}"
            f"{dates}{f' (it has {labels})' * bool(labels)}. {gap_fix}. "
            "A band ends at the time when the next begins."
        )
    return week


def _held(rate: Rate) -> Array:
    days = as_mask(rate.when.days, len(DAY_NAMES))
    days[HOLIDAY] = rate.when.names_holidays
    return days[:, None] & as_mask(rate.when.minutes, MINUTES)


def _layer(rates: list[Rate], source: str, dates: str) -> Array:
    prices = np.full((len(DAY_NAMES), MINUTES), np.nan)
    owner = np.zeros(prices.shape, dtype=int)
    for i, rate in enumerate(rates):
        held = _held(rate)
        if (clash := held & np.isfinite(prices) & (prices != rate.price)).any():
            other = owner[clash][0]
            raise _overlap(rates[other], rate, clash & (owner == other), source, dates)
        prices[held], owner[held] = rate.price, i
    return prices


def _overlap(one: Rate, other: Rate, clash: Array, source: str, dates: str) -> InputError:
    days, minutes = (np.asarray(clash.any(axis=axis)) for axis in (1, 0))
    differing = [label for a, b in ((one, other), (other, one)) for label in a.labels if label not in b.labels]
    fault = f"{source}: {one.place} and {other.place} give different prices for {_show_when(days, minutes)}{dates}"
    fix = "Give each time one price, by hours, days or months"
    if differing:
        return InputError(f"{fault}, under {' and '.join(differing)}. {fix}, or choose one with --price-column.")
    return InputError(f"{fault}. {fix}.")


def _show_when(days: Array, minutes: Array) -> str:
    return show_minutes(minutes) + f" on {show_days(days)}" * (not days[:HOLIDAY].all())


def _notes(rates: Sequence[Rate], prices: Array, source: str, holidays: Collection[date] | None) -> list[str]:
    notes = []
    named = [rate for rate in rates if rate.when.names_holidays]
    if named and holidays is None:
        if not np.array_equal(prices[:, HOLIDAY], prices[:, SUNDAY], equal_nan=True) or any(
            rate.when.days == 1 << HOLIDAY for rate in named
        ):
            raise InputError(
                f"{source}: {named[0].place} has a price for holidays, and their dates are not known. "
                "List them with --holidays 2024-12-25,2024-12-26 or say --holidays none."
            )
        notes.append("no day counts as a holiday until --holidays lists them")
    nights = [rate.when for rate in rates if rate.when.crosses_midnight and not rate.when.otherwise]
    if any(when.days != ANY_DAY for when in nights):
        notes.append("a band over midnight holds at both ends of the days that it names")
    return notes
