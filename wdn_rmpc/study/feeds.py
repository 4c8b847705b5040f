"""The prices and the demand forecast that reach a controller hour by hour."""

from dataclasses import dataclass, replace
from datetime import date
from typing import Any, Self

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.identification.site import Site
from wdn_rmpc.model.exchange import Hour
from wdn_rmpc.signals import DemandHistory, DemandWindow, PriceWindow, paper_prices, read_demand, read_prices
from wdn_rmpc.study.settings import Study

_HOW_TO_READ = {"column", "unit", "timezone", "date_order"}


@dataclass(frozen=True)
class PriceFeed:
    description: str
    currency: str
    start: date | None
    window: PriceWindow | None  # one price for every pump
    day_ahead: bool = False
    by_pump: Array | None = None  # or else the file's tariff, a row per hour
    by_station: Array | None = None

    @classmethod
    def of(cls, study: Study, site: Site | None, start: date | None, skip_hours: int, hours: int) -> Self:
        """For `hours` hours that begin `skip_hours` after the network's clock starts on `start`."""
        settings, ahead = study.prices, study.horizon_hours
        if site and not settings.file and (tariff := site.network.tariff_per_kwh(skip_hours + hours + ahead)).any():
            tariff = tariff[skip_hours:]
            description = f"the tariff in the network's [ENERGY] section; mean {tariff.mean():.4g} per kWh"
            by_station = site.by_station(tariff) / site.by_station(np.ones(tariff.shape[1]))
            return cls(description, "", start, None, by_pump=tariff, by_station=by_station)
        prices = paper_prices()
        description = f"no prices were given, so these are {prices.description}"
        if settings.file:
            prices = read_prices(settings.file, **settings.model_dump(include=_HOW_TO_READ))
            description = prices.description
        clock_hour = (site.network.clock_hour if site else 0) + skip_hours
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


def read_history(study: Study) -> tuple[DemandHistory, DemandHistory | None]:
    """The measured demand, and the user's own forecast of it if there is one."""
    settings = study.demand
    assert settings.file
    how = settings.model_dump(include=_HOW_TO_READ)
    own: dict[str, Any] = how | {"column": settings.forecast_column, "column_flag": "[demand] forecast_column"}
    return read_demand(settings.file, **how), read_demand(settings.forecast, **own) if settings.forecast else None


def scaled(window: DemandWindow, mean_lps: float) -> DemandWindow:
    """The history at the size of the network."""
    factor = mean_lps / window.mean_lps
    actual, forecast, bound = (
        window.actual_lps * factor,
        window.forecast_lps * factor,
        window.bound_lps * factor,
    )
    return replace(window, actual_lps=actual, forecast_lps=forecast, bound_lps=bound)
