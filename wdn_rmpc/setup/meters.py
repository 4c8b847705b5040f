"""Whose prices each pump pays: its station's, the study's, or those of the network's file."""

from dataclasses import dataclass, replace
from datetime import date, tzinfo
from typing import Self

import numpy as np

from wdn_rmpc.config.price_settings import MeterSettings
from wdn_rmpc.config.schema import Study
from wdn_rmpc.errors import InputError, suggest
from wdn_rmpc.network.elements import Network, Pump
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.setup.wording import naming_keys
from wdn_rmpc.signals import Prices, paper_prices, read_prices
from wdn_rmpc.signals.prices import DatedPrices, RepeatingPrices, TimeOfUsePrices
from wdn_rmpc.signals.tabular.series import Series
from wdn_rmpc.signals.tabular.zones import named_zone
from wdn_rmpc.signals.time_of_use.labels import LabelReader, season_dates
from wdn_rmpc.signals.time_of_use.rates import Rate, RateTable
from wdn_rmpc.signals.time_of_use.when import When
from wdn_rmpc.signals.time_of_use.written import written_rate

_MEAN_OVER_H = 168


@dataclass(frozen=True, eq=False)
class Meter:
    prices: Prices
    settings: MeterSettings
    station: str | None  # if it has a table of its own
    factor: float = 1.0  # the network's file gives each pump a price, and a pattern to multiply it by

    @property
    def description(self) -> str:
        added = self.settings.add_per_kwh
        return self.prices.description + (f"; {added:g} per kWh is added to every price" if added else "")


@dataclass(frozen=True)
class Meters:
    of_pump: list[Meter]  # a linear model has one for all
    is_sample: bool  # no prices were given

    @classmethod
    def of(cls, study: Study, controlled: ControlledNetwork | None) -> Self:
        network = controlled.network if controlled else None
        stations = {station.name: station for station in controlled.baseline.stations} if controlled else {}
        usual = _meters(study, study.prices, None, network)
        meters = list(usual)
        for name in study.prices.stations or {}:
            if not network or name not in stations:
                raise InputError(
                    f"{study.source}: prices.stations: there is no station '{name}'. "
                    + (suggest(name, stations) if network else "A linear model has one price for all.")
                )
            own = _meters(study, study.prices.of_station(name), name, network)
            for place in network.places(stations[name].every_pump):
                meters[place] = own[place]
        unpriced = [not meter.settings.has_prices and not _has_tariff(network) for meter in meters]
        if network and any(unpriced) and not all(unpriced):
            raise InputError(
                f"{study.source}: prices.stations leaves pump {network.pumps[unpriced.index(True)].name} without "
                "prices. Give [prices] a file, bands or a price_per_kwh for the other stations."
            )
        found = cls(meters, all(unpriced))
        if len(found.currencies) > 1:
            raise InputError(
                f"{study.source}: the stations' prices are in {' and '.join(found.currencies)}. Give all in one."
            )
        return found

    @property
    def distinct(self) -> list[Meter]:
        """Those of [prices] come first."""
        return sorted(dict.fromkeys(self.of_pump), key=lambda meter: meter.station is not None)

    @property
    def currencies(self) -> list[str]:
        return sorted({meter.prices.currency for meter in self.of_pump} - {""})

    @property
    def description(self) -> str:
        parts = {meter.station: meter.description for meter in self.distinct}
        return ". ".join(f"Station {name}: {text}" if name else text for name, text in parts.items())

    @property
    def change_with_date(self) -> bool:
        """Whether one week's prices say little of another's, as on a market or with seasons."""
        return any(
            isinstance(prices, DatedPrices) or (isinstance(prices, TimeOfUsePrices) and np.ptp(prices.table.season_of))
            for prices in (meter.prices for meter in self.distinct)
        )

    def first_day(self, clock_hour: float, dated: bool) -> date | None:
        """By the prices that have dates, or by those that have none."""
        prices = [meter.prices for meter in self.distinct if isinstance(meter.prices, DatedPrices) == dated]
        return max(filter(None, (each.first_day(clock_hour) for each in prices)), default=None)

    def clock(self, study: Study, demand: Series | None = None) -> tuple[tzinfo | None, bool]:
        """The network's zone, and whether it is known to be the true one."""
        if study.prices.timezone:
            with naming_keys(study, "prices"):
                return named_zone(study.prices.timezone), True
        clocks = [meter.prices.clock for meter in self.distinct if isinstance(meter.prices, DatedPrices)]
        if study.demand.timezone:
            with naming_keys(study, "demand"):
                clocks.append((named_zone(study.demand.timezone), True))
        clocks += [(demand.zone, demand.anchored)] if demand else []
        clocks += [meter.prices.clock for meter in self.distinct]
        return max(clocks, key=lambda clock: clock[1])


def _has_tariff(network: Network | None) -> bool:
    return network is not None and any(p.price_per_kwh and network.patterns[p.tariff].any() for p in network.pumps)


def _meters(study: Study, settings: MeterSettings, station: str | None, network: Network | None) -> list[Meter]:
    """For each pump of the network, under these settings."""
    table = f"{study.source}: prices" + f".stations.{station}" * bool(station)
    if station and (keys := settings.keys_without_file):
        raise InputError(f"{table}.{min(keys)} describes a file, and none is given. Add one, or remove it.")
    if network and not settings.has_prices and _has_tariff(network):
        mean = network.tariff_per_kwh(_MEAN_OVER_H).mean()
        description = f"the tariff in the network's [ENERGY] section; mean {mean:.4g} per kWh"
        meters = {
            (pump.tariff, pump.price_per_kwh): Meter(
                _pattern(network, pump, description), settings, station, pump.price_per_kwh
            )
            for pump in network.pumps
        }
        return [meters[pump.tariff, pump.price_per_kwh] for pump in network.pumps]
    with naming_keys(study, "prices", station):
        prices = _prices(settings, table)
    return [Meter(prices, settings, station)] * (len(network.pumps) if network else 1)


def _pattern(network: Network, pump: Pump, description: str) -> Prices:
    shift_s = network.pattern_start_s - network.clock_start_s
    return RepeatingPrices(description, "", np.asarray(network.patterns[pump.tariff]), network.pattern_step_s, shift_s)


def _prices(settings: MeterSettings, table: str) -> Prices:
    if settings.file:
        return read_prices(settings.file, **settings.how_to_read, seasons=settings.seasons, holidays=settings.holidays)
    if not settings.has_prices:
        prices = paper_prices()
        return replace(prices, description=f"no prices were given, so these are {prices.description}")
    labels, rates = LabelReader(season_dates(settings.seasons or {})), []
    for number, band in enumerate(settings.bands or (), start=1):
        texts = band.model_dump(include={"hours", "days", "months"}, exclude_none=True)
        rates.append(written_rate(texts, band.price_per_kwh, labels, f"{table}.bands", number))
    if settings.price_per_kwh is not None:
        rates.append(Rate(When(otherwise=True), settings.price_per_kwh, "price_per_kwh"))
    found = RateTable.of(
        rates, f"{table}.bands", settings.holidays, gap_fix="Add a band, or a price_per_kwh for the rest"
    )
    parts = ["as written in the study", *found.notes, found.describe(), f"mean {found.mean:.4g} per kWh"]
    return TimeOfUsePrices("; ".join(parts), "", found)
