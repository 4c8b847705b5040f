"""What is to be scheduled: a network, the stations to control, and the limits to work within."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.limits import Drive, Limits
from wdn_rmpc.network.conditions import Conditions
from wdn_rmpc.network.elements import Network
from wdn_rmpc.network.inp import Inp
from wdn_rmpc.network.stations import Station
from wdn_rmpc.network.valves import Valve
from wdn_rmpc.plants.baseline import Baseline
from wdn_rmpc.plants.epanet import EpanetPlant, released_inp
from wdn_rmpc.plants.pump_ratings import PumpRatings


@dataclass(frozen=True)
class ControlledNetwork:
    baseline: Baseline
    stations: Sequence[Station]
    others: Sequence[Station]  # these keep their own rules
    limits: Limits
    ratings: PumpRatings  # as if every pump had a drive
    fixed_drives: tuple[Drive, ...]  # what `limits.drives` would be with no variable speed
    ideal: bool
    modelled: tuple[int, ...]  # the places in `stations` of those that the surrogate's controllers schedule too
    states: Mapping[int, str] = field(default_factory=dict)  # the user's word on a tank; "" is no state
    passed_over: tuple[str, ...] = ()  # those of `others` that other controllers of the study schedule
    valves: Sequence[Valve] = ()  # that the schedule opens and shuts

    @property
    def scheduled_links(self) -> list[int]:
        """Those that a timetable sets."""
        return [link for station in self.stations for link in station.links] + [valve.link for valve in self.valves]

    @property
    def network(self) -> Network:
        return self.baseline.network

    @property
    def flow_range_lps(self) -> Array:
        """The least and the most for each pump of the network, at speed 1."""
        return self.ratings.flow_range_lps

    def drive_loss_kw(self, power_kw: Array) -> Array:
        """Under a controller, for EPANET's power with the network's pumps along the last axis."""
        return self.controlled_ratings.drive_loss_kw(power_kw)

    def ratings_under(self, own_rules: bool) -> PumpRatings:
        """Under the file's rules, a pump has a drive only if they vary its speed."""
        return self._with_drives(self.baseline.varies_speed) if own_rules else self.controlled_ratings

    def for_surrogate(self) -> Self:
        """With the `modelled` stations alone. The rest keep their own rules."""
        if len(self.modelled) == len(self.stations):
            return self
        stations = [self.stations[i] for i in self.modelled]
        return replace(
            self,
            stations=stations,
            others=[station for station in self.baseline.stations if station.name not in {s.name for s in stations}],
            limits=replace(self.limits, drives=tuple(self.limits.drives[i] for i in self.modelled)),
            fixed_drives=tuple(self.fixed_drives[i] for i in self.modelled),
            modelled=tuple(range(len(stations))),
            passed_over=tuple(s.name for i, s in enumerate(self.stations) if i not in self.modelled),
        )

    def at_fixed_speed(self) -> Self:
        return replace(self, limits=replace(self.limits, drives=self.fixed_drives))

    def released_inp(self, conditions: Conditions) -> Inp:
        """The text that the plant simulates under a controller."""
        return released_inp(self.network, conditions, self.stations)

    def plant(self, conditions: Conditions, own_rules: bool = False, free_to_start: bool = False) -> EpanetPlant:
        """`free_to_start` lifts what may keep a station from giving an hour's volume exactly."""
        limits, drives = self.limits, self.limits.drives
        # Running harder for part of the hour saves energy, but it raises the peak, dents the pressure and takes starts.
        counts_starts = any(drive.max_starts for drive in drives if not drive.fixed)
        thrifty = not (limits.peak_matters or limits.asked_pressure_m or counts_starts)
        if free_to_start:
            drives = tuple(replace(drive, max_starts=None) for drive in drives)
            drives = tuple(drive if drive.fixed else replace(drive, min_run_h=0, min_rest_h=0) for drive in drives)
        return EpanetPlant(
            self.network,
            conditions,
            self.stations,
            drives=None if own_rules else drives,
            others=self.others,
            thrifty=thrifty,
            ratings=self.ratings_under(own_rules),
            band_m=np.array([limits.min_level_m, limits.max_level_m]),
        )

    @cached_property
    def controlled_ratings(self) -> PumpRatings:
        driven = self.baseline.varies_speed.copy()
        for station, drive in zip(self.stations, self.limits.drives, strict=True):
            driven[self.network.places(station.pumps)] = not drive.fixed
        return self._with_drives(driven)

    def _with_drives(self, driven: Array) -> PumpRatings:
        return replace(self.ratings, drive_efficiency=np.where(driven, self.ratings.drive_efficiency, 1.0))

    def by_station(self, by_pump: Array) -> Array:
        """Sums over each controlled station's pumps, which lie along the last axis."""
        return np.stack([by_pump[..., self.network.places(s.pumps)].sum(axis=-1) for s in self.stations], axis=-1)
