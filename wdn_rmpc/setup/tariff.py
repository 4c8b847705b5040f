"""The prices that a controller is told, and that the plant is billed at."""

from dataclasses import dataclass
from datetime import date
from typing import Self

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.config.schema import Study
from wdn_rmpc.errors import InputError
from wdn_rmpc.model.exchange import Hour
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.setup.clock import Clock
from wdn_rmpc.signals import PriceWindow, paper_prices, read_prices
from wdn_rmpc.signals.prices import DatedPrices


@dataclass(frozen=True)
class Tariff:
    description: str
    currency: str
    start: date | None
    window: PriceWindow | None  # one price for every pump
    day_ahead: bool = False
    by_pump: Array | None = None  # or else the file's tariff, a row per hour
    by_station: Array | None = None

    @classmethod
    def of(
        cls, study: Study, controlled: ControlledNetwork | None, start: date | None, skip_hours: int, hours: int
    ) -> Self:
        """For `hours` hours that begin `skip_hours` after the network's clock starts on `start`."""
        settings, ahead = study.prices, study.horizon_hours
        if (
            controlled
            and not settings.file
            and (tariff := controlled.network.tariff_per_kwh(skip_hours + hours + ahead)).any()
        ):
            tariff = tariff[skip_hours:]
            description = f"the tariff in the network's [ENERGY] section; mean {tariff.mean():.4g} per kWh"
            by_station = controlled.by_station(tariff) / controlled.by_station(np.ones(tariff.shape[1]))
            return cls(description, "", start, None, by_pump=tariff, by_station=by_station)
        prices = paper_prices()
        description = f"no prices were given, so these are {prices.description}"
        if settings.file:
            prices = read_prices(settings.file, **settings.how_to_read)
            description = prices.description
        clock_hour = (controlled.network.clock_hour if controlled else 0) + skip_hours
        start = start or prices.first_day(clock_hour)
        return cls(
            description,
            prices.currency,
            start,
            prices.window(start, clock_hour, hours, ahead),
            settings.day_ahead,
        )

    def ahead(self, hour: int, horizon: int, stations: int) -> Array:
        if self.window:
            return np.tile(self.window.known(hour, horizon, self.day_ahead)[:, None], stations)
        assert self.by_station is not None
        return self.by_station[hour : hour + horizon].copy()

    def bill(self, hour: int, done: Hour) -> tuple[float, float]:
        """The hour's price, which is the pumps' mean where their tariffs differ, and the cost of its energy."""
        if self.window:
            return self.window.per_kwh[hour], self.window.per_kwh[hour] * done.energy_kwh
        assert self.by_pump is not None
        price = self.by_pump[hour].mean()
        return price, price * done.energy_kwh if done.pump_kwh is None else self.by_pump[hour] @ done.pump_kwh


def dated_prices(study: Study) -> DatedPrices | None:
    if not study.prices.file:
        return None
    how = study.prices.how_to_read
    return prices if isinstance(prices := read_prices(study.prices.file, **how), DatedPrices) else None


def dated_tariff(prices: DatedPrices, clock: Clock, study: Study) -> Tariff:
    day, series, hours = clock.start.date(), prices.series, 1 + clock.start.fold
    now_s = series.instant(day, clock.time_of_day_h)
    if np.isnan(series.hourly(now_s, hours)).any():
        raise InputError(
            f"{series.locate_gap(now_s)}, when the plan starts. The prices go from {series.span}. "
            "Download them again, or check --time."
        )
    window = prices.window(day, clock.time_of_day_h, hours, study.horizon_hours)
    return Tariff(prices.description, prices.currency, day, window, study.prices.day_ahead)
