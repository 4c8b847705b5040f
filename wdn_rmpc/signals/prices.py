"""Electricity prices: days that repeat, a tariff by the calendar, or a dated series."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, tzinfo

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.signals.price_window import PriceWindow, Start
from wdn_rmpc.signals.tabular.series import Series, fill_from_day_before
from wdn_rmpc.signals.tabular.stamps import DAY, HOUR
from wdn_rmpc.signals.tabular.zones import to_wall
from wdn_rmpc.signals.time_of_use.rates import RateTable

# The day of the paper's study, from its authors' repository (mirhanu/DisturbanceFeedback).
_PAPER_DAY = (
    "0.2159 0.2148 0.2034 0.1957 0.1948 0.1988 0.4200 0.8963 0.9089 1.0669 0.9669 0.9658 "
    "0.9174 0.8350 0.8354 0.9388 1.0403 1.1773 1.1090 0.8936 0.5393 0.2671 0.2461 0.2229"
)


@dataclass(frozen=True)
class Prices(ABC):
    """Prices per kWh, with a sentence on how they were understood."""

    description: str
    currency: str

    @property
    def clock(self) -> tuple[tzinfo | None, bool]:
        """The zone that the prices keep, if any, and whether it is known to be the true one."""
        return None, False

    def first_day(self, clock_hour: float) -> date | None:
        """On which a run starts by default; None if every day is the same."""
        return None

    @abstractmethod
    def since(self, start: Start, hours: int, ahead: int) -> PriceWindow:
        """The prices of `hours` elapsed hours, and of `ahead` more."""

    def window(self, day: date | None, clock_hour: float, hours: int, ahead: int) -> PriceWindow:
        """From `clock_hour` on that day, by the prices' own clock."""
        return self.since(Start.on(day or self.first_day(clock_hour), clock_hour, *self.clock), hours, ahead)


@dataclass(frozen=True)
class RepeatingPrices(Prices):
    """Equal steps over and over, by the clock on the wall."""

    per_kwh: Array
    step_s: int = HOUR
    shift_s: int = 0  # how far the steps have got at the first midnight
    are_market_days: bool = False  # or else a tariff, which is known in advance

    def since(self, start: Start, hours: int, ahead: int) -> PriceWindow:
        zone = start.moment.tzinfo or UTC
        origin_s = round(start.moment.timestamp())
        first_s = round(start.cycle_h * HOUR) + self.shift_s - int(to_wall(np.array([origin_s]), zone)[0])
        wall_s = _wall_within_hours(origin_s, hours + ahead, zone, self.step_s, first_s)
        parts = self.per_kwh.take((wall_s + first_s) // self.step_s % len(self.per_kwh))
        window = _window(parts, start)
        if not self.are_market_days:
            return window
        return replace(window, edges_wall_s=to_wall(origin_s + HOUR * np.arange(hours + ahead + 1), zone))


@dataclass(frozen=True)
class TimeOfUsePrices(Prices):
    """Prices by time of day, day of the week and season."""

    table: RateTable
    zone: tzinfo | None = None  # if the meter keeps another clock than the network

    @property
    def clock(self) -> tuple[tzinfo | None, bool]:
        return self.zone, self.zone is not None

    def first_day(self, clock_hour: float) -> date | None:
        return self.table.first_monday if self.table.follows_calendar else None

    def since(self, start: Start, hours: int, ahead: int) -> PriceWindow:
        local = start.moment.tzinfo or UTC
        zone = self.zone if self.zone and start.anchored else local
        wall_s = _wall_within_hours(round(start.moment.timestamp()), hours + ahead, zone, self.table.step_s)
        parts = self.table.at(wall_s.ravel()).reshape(wall_s.shape)
        if (missing := np.isnan(parts[24:][:hours])).any():
            day = datetime.fromtimestamp(int(wall_s[24:][:hours][missing][0]), UTC)
            raise InputError(
                f"{self.table.source}: there is no price for {day.day} {day:%B}. The tariff has "
                f"{self.table.describe()}. Add the other months."
            )
        return _window(parts, start)


def _wall_within_hours(origin_s: int, hours: int, zone: tzinfo, step_s: int, shift_s: int = 0) -> Array:
    """The clock in equal parts of each hour from a day before the origin, so many that no part spans two steps."""
    wall_s = to_wall(origin_s + HOUR * np.arange(-24, hours), zone)
    part_s = int(np.gcd.reduce([HOUR, step_s, *np.unique((wall_s + shift_s) % HOUR)]))
    return wall_s[:, None] + np.arange(0, HOUR, part_s)


def _window(parts: Array, start: Start) -> PriceWindow:
    means = parts.mean(axis=1)
    local_time = start.local_times(len(means) - 24) if start.is_dated else None
    return PriceWindow(fill_from_day_before(means)[24:], parts[24:], local_time, np.isnan(means[24:]), means[:24])


@dataclass(frozen=True)
class DatedPrices(Prices):
    """Prices per kWh at their own dates."""

    series: Series

    @property
    def clock(self) -> tuple[tzinfo | None, bool]:
        return self.series.zone, self.series.anchored

    def first_day(self, clock_hour: float) -> date:
        return self.series.first_day(clock_hour)

    def since(self, start: Start, hours: int, ahead: int) -> PriceWindow:
        series = self.series
        origin_s = start.instant_s(series.zone, series.anchored)
        prices = series.hourly(origin_s - DAY, 24 + hours + ahead)
        missing = np.isnan(prices[24:])
        if missing[:hours].any():
            raise self._gap(origin_s, origin_s + HOUR * int(missing.argmax()), hours)
        return PriceWindow(
            per_kwh=fill_from_day_before(prices)[24:],
            within_hours=series.within_hours(origin_s, hours + ahead),
            local_time=start.local_times(hours + ahead),
            filled=missing,
            day_before=prices[:24],
            edges_wall_s=to_wall(origin_s + HOUR * np.arange(hours + ahead + 1), series.zone),
        )

    def _gap(self, origin_s: int, gap_s: int, hours: int) -> InputError:
        series, is_plan = self.series, hours == 1
        begins = series.show(origin_s)
        if origin_s >= series.last_s:
            last = series.show(int(series.start_s[np.isfinite(series.values)][-1]))
            fault = (
                f"{series.place}: the prices have expired. The last is for {last}, "
                f"and the {'plan' if is_plan else 'run'} starts at {begins}"
            )
            fix = "Download newer ones, or " + ("check --time" if is_plan else "choose an earlier --start")
        elif is_plan:
            fault, fix = f"{series.locate_gap(gap_s)}, when the plan starts", "Download them again, or check --time"
        else:
            fault = f"{series.locate_gap(gap_s)}, which the run of {hours} h from {begins} needs"
            fix = "Fill the gap, or choose another --start or fewer --days"
        return InputError(f"{fault}. The prices go from {series.span}. {fix}.")


def paper_prices() -> Prices:
    """The one day of prices that the paper uses."""
    per_kwh = np.array(_PAPER_DAY.split(), dtype=float)
    return RepeatingPrices(f"the paper's day, repeated; mean {per_kwh.mean():.4g} per kWh", "", per_kwh)
