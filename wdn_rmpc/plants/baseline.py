"""A week of the file's own operation, and the defaults that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.exchange import Decision
from wdn_rmpc.network.conditions import Conditions
from wdn_rmpc.network.elements import Network
from wdn_rmpc.network.stations import Station
from wdn_rmpc.plants.epanet import EpanetPlant
from wdn_rmpc.plants.record import Record

WEEK_H = 168
HEADROOM = 0.02  # of a tank's depth: "just under the top"
DEFAULT_STATIONS, DEFAULT_TANKS = 6, 10  # the most that are controlled unasked


@dataclass(frozen=True)
class Baseline:
    network: Network
    stations: Sequence[Station]
    week: Record

    @classmethod
    def of(cls, network: Network, stations: Sequence[Station]) -> "Baseline":
        conditions = Conditions(WEEK_H)
        with EpanetPlant(network, conditions, stations) as plant:
            first, idle = plant.levels_m, np.zeros(len(stations))
            hours = [plant.step(Decision(idle)) for _ in range(WEEK_H)]
        before = np.array([first, *(hour.levels_m for hour in hours[:-1])])
        requests = np.zeros((WEEK_H, len(stations)))
        return cls(network, stations, Record.of(hours, conditions.demand_lps(network), before, requests))

    @property
    def works(self) -> bool:
        """Whether the file has an operation of its own that a saving could be claimed against."""
        return bool(self.week.pump_kwh.any() and self.week.dry.all(axis=1).mean() < 0.1)

    @property
    def rides_full(self) -> Array:
        """The tanks that are full in most hours, with an inlet that shuts so that nothing spills."""
        return (self.week.full.mean(axis=0) > 0.5) & (self.week.phantom_m3 >= 0).all(axis=0)

    def band(self) -> tuple[Array, Array]:
        """Half full to just under the top; lower where the file's own operation goes lower without running dry."""
        tanks, week = self.network.tanks, self.week
        half = [tank.filled_to(0.5) for tank in tanks]
        own = np.where(week.dry.any(axis=0), np.inf, np.minimum(week.before_m[0], week.levels_m.min(axis=0)))
        lower = np.maximum(np.floor(np.minimum(half, own) * 1000 + 1e-6) / 1000, [t.bottom_m for t in tanks])
        upper = np.round([tank.top_m - HEADROOM * (tank.top_m - tank.bottom_m) for tank in tanks], 3)
        return lower, np.where(self.rides_full, np.inf, upper)

    def spend(self) -> Array:
        """Each station's energy over the week, weighed by the file's prices where it has them."""
        tariff = self.network.tariff_per_kwh(WEEK_H)
        by_pump = (self.week.pump_kwh * (tariff if tariff.any() else 1)).sum(axis=0)
        return np.array([by_pump[self.network.places(station.pumps)].sum() for station in self.stations])

    def pick(self, candidates: Sequence[int], taken: Sequence[int]) -> list[int]:
        """Add to `taken` the stations that spend the most, while the robust problem stays of a handy size."""
        picked, spend = list(taken), self.spend()
        for i in sorted(candidates, key=lambda i: -spend[i]):
            tanks = {tank for j in (*picked, i) for tank in self.stations[j].fills if not self.rides_full[tank]}
            if not picked or (len(picked) < DEFAULT_STATIONS and len(tanks) <= DEFAULT_TANKS):
                picked.append(i)
        return sorted(picked)
