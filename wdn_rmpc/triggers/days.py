"""What is known of the prices before a run: the types of day that it meets, and a few periods for each."""

import math
from dataclasses import dataclass
from datetime import UTC, date, timedelta
from typing import Self

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.config.schema import Study
from wdn_rmpc.model.history import DAY_H, DAY_S, HOUR_S, WEEK_H
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.setup.meters import Meter, Meters
from wdn_rmpc.setup.tariff import Tariff
from wdn_rmpc.signals.price_window import PUBLICATION_HOUR, PriceWindow, Start
from wdn_rmpc.signals.prices import DatedPrices, RepeatingPrices, TimeOfUsePrices
from wdn_rmpc.signals.tabular.stamps import EPOCH
from wdn_rmpc.signals.tabular.zones import to_wall
from wdn_rmpc.signals.time_of_use.when import DATES, HOLIDAY, MINUTES, show_dates, show_days
from wdn_rmpc.triggers.table import Calendar

SLOT_MINUTES = 15  # periods begin on these, and prices are read in them
SLOTS = MINUTES // SLOT_MINUTES
PAST_DAYS = 28  # of market prices, whose mean day stands for those to come
MOST_UNDATED_TYPES = 3  # prices that repeat with more different days than this are averaged
MOST_PRICE_BANDS = 4
UNEXPLAINED = 0.01  # the share of a day's variance in price that is not worth a further period
SHORTEST_MINUTES, TOP_UP_MINUTES = 60, 120


@dataclass(frozen=True)
class Days:
    names: list[str]
    price_per_kwh: Array  # by type of day, slot and pump
    calendar: Calendar
    is_market: bool
    start: Start

    @classmethod
    def of(cls, study: Study, controlled: ControlledNetwork, tariff: Tariff) -> Self:
        meters, network = Meters.of(study, controlled), controlled.network
        clock, hours = meters.clock(study), WEEK_H * math.ceil(study.hours / WEEK_H)
        start, midnight = (Start.on(tariff.start, hour, *clock) for hour in (network.clock_hour, 0.0))
        wall_s = _wall_s(start, np.arange(hours))
        day = wall_s // DAY_S - wall_s[0] // DAY_S
        by_meter = [
            np.tile(_mean_market_day(meter, window, start), (day[-1] + 1, 1))
            if window.edges_wall_s is not None
            else _tariff_days(meter, midnight, day[-1] + 1)
            for meter, window in zip(meters.distinct, tariff.windows, strict=True)
        ]
        prices = np.stack(by_meter, axis=-1)[..., tariff.meter_of_pump]
        seen: dict[bytes, int] = {}
        types = np.array([seen.setdefault(each.round(10).tobytes(), len(seen)) for each in prices])
        firsts = np.unique(types, return_index=True)[1]
        shift = (wall_s - wall_s[0] - HOUR_S * np.arange(hours)) // 60
        return cls(
            names=[_name(meters, tariff.start, np.flatnonzero(types == each), len(firsts)) for each in types[firsts]],
            price_per_kwh=prices[firsts],
            calendar=Calendar(day_type=types[day].tolist(), shift=shift.tolist()),
            is_market=any(window.edges_wall_s is not None for window in tariff.windows),
            start=start,
        )

    def periods(self, day_type: int, pump_kw: Array) -> list[int]:
        """The minutes at which they begin. Where days differ, the first begins at midnight."""
        cost = self.price_per_kwh[day_type] * pump_kw
        begins = _price_bands(cost, wraps=len(self.names) == 1)
        slots = np.diff(begins, append=begins[0] + SLOTS)
        means = np.add.reduceat(np.roll(cost.sum(axis=1), -begins[0]), np.subtract(begins, begins[0])) / slots
        # Tanks should be full when the price rises most. Holding them so all night would take too many starts.
        rise, top_up = np.roll(means, -1) - means, TOP_UP_MINUTES // SLOT_MINUTES
        if rise[last := rise.argmax()] > 0 and slots[last] >= 2 * top_up:
            begins.append((begins[last] + int(slots[last]) - top_up) % SLOTS)
        return sorted(SLOT_MINUTES * begin for begin in begins)


def _price_bands(cost: Array, wraps: bool) -> list[int]:
    """Ward's clustering of neighbouring slots. Gives the slot at which each band begins."""
    bands = [[slot] for slot in range(SLOTS)]
    allowed = UNEXPLAINED * SLOTS * cost.var(axis=0).sum() + 1e-12

    def loss(first: list[int], second: list[int]) -> float:
        apart = np.square(cost[first].mean(axis=0) - cost[second].mean(axis=0)).sum()
        return float(apart * len(first) * len(second) / (len(first) + len(second)))

    while len(bands) > 1:
        losses = {i: loss(bands[i - 1], bands[i]) for i in range(0 if wraps else 1, len(bands))}
        best = min(losses, key=losses.__getitem__)
        if len(bands) <= MOST_PRICE_BANDS and losses[best] > allowed:
            short = [i for i in losses if min(len(bands[i - 1]), len(bands[i])) * SLOT_MINUTES < SHORTEST_MINUTES]
            if not short:
                return [band[0] for band in bands]
            best = min(short, key=losses.__getitem__)
        bands[best - 1] += bands[best]
        del bands[best]
        bands.sort()
    return [0]


def _wall_s(start: Start, hours: Array) -> Array:
    return to_wall(round(start.moment.timestamp()) + HOUR_S * hours, start.moment.tzinfo or UTC)


def _tariff_days(meter: Meter, midnight: Start, count: int) -> Array:
    """By day and slot, for prices that are known in advance."""
    prices, hours = meter.prices, DAY_H * count + 2
    window = prices.since(midnight, 0, hours).adjusted(meter.factor, meter.settings.add_per_kwh or 0.0)
    wall_s = _wall_s(midnight, np.arange(hours))
    parts = window.within_hours[np.searchsorted(wall_s, wall_s[0] + HOUR_S * np.arange(DAY_H * count))]
    days = parts.repeat(SLOTS // DAY_H, axis=1).reshape(count, SLOTS, -1).mean(axis=2)
    for day in np.flatnonzero(np.isnan(days).any(axis=1)):  # the tariff may end with the run
        days[day] = days[day - 1]
    if isinstance(prices, RepeatingPrices):
        is_weekly = WEEK_H * HOUR_S % (len(prices.per_kwh) * prices.step_s) == 0
        if not is_weekly or len(np.unique(days, axis=0)) > MOST_UNDATED_TYPES:
            days[:] = days.mean(axis=0)
    return days


def _mean_market_day(meter: Meter, window: PriceWindow, start: Start) -> Array:
    """By slot, of the last weeks' prices and those that are published when the run begins."""
    if window.publication_hour is None:  # even where hourly plans may see all prices, levels are set beforehand
        window = window.adjusted(publication_hour=PUBLICATION_HOUR)
    known = window.per_kwh[: window.published(0)]
    hours = np.arange(len(known))
    if isinstance(meter.prices, DatedPrices):
        series, past_h = meter.prices.series, PAST_DAYS * DAY_H
        past = series.hourly(start.instant_s(series.zone, series.anchored) - past_h * HOUR_S, past_h)
        known = np.append(meter.factor * past + (meter.settings.add_per_kwh or 0.0), known)
        hours = np.append(np.arange(-past_h, 0), hours)
    given = np.isfinite(known)
    hour = (_wall_s(start, hours[given]) + HOUR_S // 2) // HOUR_S % DAY_H
    counts = np.bincount(hour, minlength=DAY_H)
    means = np.where(counts, np.bincount(hour, known[given], DAY_H) / counts.clip(1), known[given].mean())
    return means.repeat(SLOTS // DAY_H)


def _name(meters: Meters, first_day: date | None, days: Array, types: int) -> str:
    """The days of the year that have the same prices as these days of the run."""
    tables = [meter.prices.table for meter in meters.distinct if isinstance(meter.prices, TimeOfUsePrices)]
    if not (first_day and any(table.follows_calendar for table in tables)):
        return "daily" if types == 1 else f"days {', '.join(str(day + 1) for day in days[days < 7])} of each week"
    wall_s = (first_day + timedelta(int(days[0])) - EPOCH).days * DAY_S + 60 * np.arange(MINUTES)
    alike = np.ones((DATES, HOLIDAY + 1), dtype=bool)
    for table in tables:
        alike &= (table.prices == table.at(wall_s)).all(axis=2)[table.season_of]
    alike = alike[:, : HOLIDAY + any(table.holidays for table in tables)]
    names = []
    for weekdays in (each for each in np.unique(alike, axis=0) if each.any()):
        dates = (alike == weekdays).all(axis=1)
        season = "" if dates.all() else show_dates(dates)
        names.append(f"{season} {'daily' if weekdays.all() else show_days(weekdays)}".strip())
    return "; ".join(names)
