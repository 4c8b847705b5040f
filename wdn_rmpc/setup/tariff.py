"""The prices that a controller is told, and that the plant is billed at."""

import math
from dataclasses import dataclass
from datetime import date
from typing import Self

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.config.schema import Study
from wdn_rmpc.model.exchange import Hour
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.setup.meters import Meters
from wdn_rmpc.setup.wording import naming_keys
from wdn_rmpc.signals.price_window import PriceWindow, Start
from wdn_rmpc.signals.time_of_use.when import show_time

MOST_PARTS = 12  # of an hour, for which a controller is told prices


@dataclass(frozen=True)
class Tariff:
    description: str
    currency: str
    start: date | None
    windows: list[PriceWindow]  # one for each meter
    meter_of_pump: Array
    meters_of_station: list[Array]  # of each controlled station's pumps
    bills_steps: bool  # or else each hour at its mean price
    is_sample: bool  # no prices were given
    changes_with_date: bool = False

    @classmethod
    def of(cls, study: Study, controlled: ControlledNetwork | None, meters: Meters, start: Start, hours: int) -> Self:
        windows = []
        for meter in (distinct := meters.distinct):
            with naming_keys(study, "prices", meter.station):
                window = meter.prices.since(start, hours, study.horizon_hours)
            settings = meter.settings
            windows.append(window.adjusted(meter.factor, settings.add_per_kwh or 0.0, settings.publication_hour))
        of_pump = np.array([distinct.index(meter) for meter in meters.of_pump])
        return cls(
            description=meters.description,
            currency="".join(meters.currencies),
            start=start.moment.date() if start.is_dated else None,
            windows=windows,
            meter_of_pump=of_pump,
            meters_of_station=[of_pump[controlled.network.places(s.pumps)] for s in controlled.stations]
            if controlled
            else [],
            bills_steps=not study.pumps.ideal,
            is_sample=meters.is_sample,
            changes_with_date=meters.change_with_date,
        )

    @property
    def local_time(self) -> list[str] | None:
        """Each hour's start; None if the run has no date."""
        return self.windows[0].local_time

    @property
    def is_flat(self) -> bool:
        return all(np.ptp(window.per_kwh) < 1e-12 for window in self.windows)

    @property
    def published_at(self) -> str:
        """When controllers learn tomorrow's prices; empty if they know them all along."""
        hours = {w.publication_hour for w in self.windows if w.publication_hour is not None}
        return " or ".join(show_time(round(60 * hour)) for hour in sorted(hours))

    def ahead(self, hour: int, horizon: int, stations: int) -> Array:
        """Hourly means as a controller knows them, with a column for each station."""
        return self._by_station([window.known(hour, horizon) for window in self.windows], stations)

    def shape_ahead(self, hour: int, horizon: int, stations: int) -> Array:
        """What the bill adds to those means in equal parts of each hour: by hour, part and station."""
        parts = (
            min(math.lcm(*(window.within_hours.shape[1] for window in self.windows)), MOST_PARTS)
            if self.bills_steps
            else 1
        )
        if parts == 1:
            return np.zeros((horizon, 1, stations))
        return self._by_station([window.known_shape(hour, horizon, parts) for window in self.windows], stations)

    def _by_station(self, by_meter: list[Array], stations: int) -> Array:
        if len(by_meter) == 1:
            return by_meter[0][..., None].repeat(stations, axis=-1)
        stacked = np.stack(by_meter, axis=-1)
        return np.stack([stacked[..., meters].mean(axis=-1) for meters in self.meters_of_station], axis=-1)

    def is_known(self, hour: int, horizon: int) -> Array:
        """For each of those hours: false where an earlier day's price stands in."""
        hours = hour + np.arange(horizon)
        return np.all([(hours < window.published(hour)) & ~window.filled[hours] for window in self.windows], axis=0)

    def bill(self, hour: int, done: Hour) -> tuple[float, float]:
        """The hour's mean price, which is the pumps' mean where their tariffs differ, and the cost of its energy."""
        means = np.array([window.per_kwh[hour] for window in self.windows])
        by_pump = means[self.meter_of_pump]
        price = means[0] if len(means) == 1 else by_pump.mean()
        cost = price * done.energy_kwh if len(means) == 1 or done.pump_kwh is None else by_pump @ done.pump_kwh
        if self.bills_steps and done.step_s is not None and done.step_pump_kwh is not None:
            for meter, window in enumerate(self.windows):
                if np.ptp(window.within_hours[hour]):
                    own_kwh = (
                        done.step_pump_kwh[:, self.meter_of_pump == meter] if len(means) > 1 else done.step_pump_kwh
                    )
                    cost += (window.by_step(hour, done.step_s) - means[meter]) @ own_kwh.sum(axis=1)
        return price, cost
