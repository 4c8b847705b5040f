"""Electricity prices: a table that repeats, or a dated series."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.signals.price_window import PriceWindow, published_counts
from wdn_rmpc.signals.tabular.reader import read_signal
from wdn_rmpc.signals.tabular.series import Series, fill_from_day_before
from wdn_rmpc.signals.tabular.stamps import DAY, HOUR
from wdn_rmpc.signals.tabular.units import Unit, find_currency, implied_price_unit, stated_price_unit
from wdn_rmpc.signals.tabular.zones import to_wall

_ASSUMED = Unit("per kWh", 1.0, "assumed, as no unit is stated")
# The day of the paper's study, from its authors' repository (mirhanu/DisturbanceFeedback).
_PAPER_DAY = (
    0.2159,
    0.2148,
    0.2034,
    0.1957,
    0.1948,
    0.1988,
    0.4200,
    0.8963,
    0.9089,
    1.0669,
    0.9669,
    0.9658,
    0.9174,
    0.8350,
    0.8354,
    0.9388,
    1.0403,
    1.1773,
    1.1090,
    0.8936,
    0.5393,
    0.2671,
    0.2461,
    0.2229,
)


@dataclass(frozen=True)
class Prices(ABC):
    """Prices per kWh, with a sentence on how they were understood."""

    description: str
    currency: str

    @abstractmethod
    def first_day(self, clock_hour: float) -> date | None:
        """The first day with prices from that clock hour on; None for a repeating table."""

    @abstractmethod
    def window(self, start: date | None, clock_hour: float, hours: int, ahead: int) -> PriceWindow:
        """The prices of `hours` elapsed hours from `clock_hour` on `start`, and of `ahead` more."""


@dataclass(frozen=True)
class RepeatingPrices(Prices):
    """Whole days of hourly prices from midnight, over and over."""

    per_kwh: Array

    def first_day(self, clock_hour: float) -> None:
        return None

    def window(self, start: date | None, clock_hour: float, hours: int, ahead: int) -> PriceWindow:
        whole, part = divmod(clock_hour, 1)
        index = int(whole) + np.arange(-24, hours + ahead + 1)
        prices = self.per_kwh.take(index, mode="wrap")
        prices = (1 - part) * prices[:-1] + part * prices[1:]
        clock = pd.to_datetime(np.round((index[24:] + part) * 3600), unit="s")
        filled = np.zeros(hours + ahead, dtype=bool)
        return PriceWindow(prices[24:], None, filled, published_counts(clock), prices[:24])


@dataclass(frozen=True)
class DatedPrices(Prices):
    """Prices per kWh at their own dates."""

    series: Series

    def first_day(self, clock_hour: float) -> date:
        return self.series.first_day(clock_hour)

    def window(self, start: date | None, clock_hour: float, hours: int, ahead: int) -> PriceWindow:
        series = self.series
        origin_s = series.instant(start or self.first_day(clock_hour), clock_hour)
        prices = series.hourly(origin_s - DAY, 24 + hours + ahead)
        day_before, missing = prices[:24].copy(), np.isnan(prices[24:])
        if missing[:hours].any():
            raise InputError(
                f"{series.locate_gap(origin_s + HOUR * int(missing.argmax()))}, which the run of {hours} h "
                f"from {series.show(origin_s)} needs. The prices go from {series.span}. "
                "Fill the gap, or choose another --start or fewer --days."
            )
        edges_s = origin_s + HOUR * np.arange(hours + ahead + 1)
        clock = pd.to_datetime(to_wall(edges_s, series.zone), unit="s")
        local_time = [series.iso(edge) for edge in edges_s[:-1].tolist()]
        return PriceWindow(fill_from_day_before(prices)[24:], local_time, missing, published_counts(clock), day_before)


def repeating_prices(values: Sequence[float] | Array, description: str, currency: str = "") -> Prices:
    """Hourly prices per kWh that start at midnight and repeat."""
    per_kwh = np.array(values, dtype=float)
    if per_kwh.ndim != 1 or not per_kwh.size or not np.isfinite(per_kwh).all():
        raise InputError(f"{description}: give one finite price for each hour.")
    return RepeatingPrices(description, currency, per_kwh)


def paper_prices() -> Prices:
    """The one day of prices that the paper uses."""
    return repeating_prices(_PAPER_DAY, f"the paper's day, repeated; mean {np.mean(_PAPER_DAY):.4g} per kWh")


def read_prices(
    path: Path | str,
    *,
    column: str | None = None,
    unit: str | None = None,
    timezone: str | None = None,
    date_order: str | None = None,
) -> Prices:
    """Read prices from a CSV file or a workbook, as downloaded. Whatever is ambiguous is refused."""
    path = Path(path)
    reading = read_signal(path, column, "--price-column", timezone, date_order)
    data = reading.data
    currency = find_currency([unit or "", *reading.unit_hints])
    found = stated_price_unit(unit, reading.unit_hints)
    if isinstance(data, Series):
        found = found or implied_price_unit(data.values, currency, f"{path}, column '{reading.name}'")
        data = replace(data, values=data.values * found.factor)
        span, mean = data.describe_steps(), data.mean
    else:
        # Bare numbers are per kWh, but 'EUR' over numbers near 80 says otherwise.
        found = found or (implied_price_unit(data, currency, str(path)) if currency else _ASSUMED)
        data = data * found.factor
        span, mean = f"{len(data)} hours from midnight, repeated", data.mean()
    money = f"{mean:.4g} {currency}".strip()
    parts = [f"column '{reading.name}'", str(found), *reading.notes, span, f"mean {money} per kWh"]
    description = f"{path.name}: {'; '.join(parts)}"
    if isinstance(data, Series):
        return DatedPrices(description, currency, data)
    return RepeatingPrices(description, currency, data)
