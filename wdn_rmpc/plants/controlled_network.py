"""What is to be scheduled: a network, the stations to control, and the limits to work within."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.history import SwitchingLimits
from wdn_rmpc.model.limits import Drive, Limits
from wdn_rmpc.network.elements import Network
from wdn_rmpc.network.stations import Station
from wdn_rmpc.network.valves import Valve
from wdn_rmpc.plants.baseline import Baseline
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
    def switching_limits(self) -> dict[int, SwitchingLimits]:
        """Of each scheduled pump and valve, by its link."""
        pairs = zip(self.stations, self.limits.drives, strict=True)
        pumps = {pump.link: drive.switching for station, drive in pairs for pump in station.pumps}
        return pumps | {valve.link: valve.switching for valve in self.valves}

    @cached_property
    def top_settings(self) -> dict[str, float]:
        """The highest speed of each pump that a schedule may name, and 1 for each bypass and valve."""
        found = {valve.name: 1.0 for valve in self.valves}
        for station, drive in zip(self.stations, self.limits.drives, strict=True):
            found |= {pump.name: drive.speed_range[1] for pump in station.pumps}
            found |= {self.network.links[gate]: 1.0 for gate in station.gates}
        return found

    @cached_property
    def least_pressure_m(self) -> Array:
        """By node."""
        return np.array([self.limits.min_pressure_m.get(node, -np.inf) for node in self.network.nodes])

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
        return self._own_ratings if own_rules else self.controlled_ratings

    def for_surrogate(self) -> Self:
        """With the `modelled` stations alone. The rest keep their own rules, and so do the valves."""
        if len(self.modelled) == len(self.stations) and not self.valves:
            return self
        stations = [self.stations[i] for i in self.modelled]
        return replace(
            self,
            stations=stations,
            others=[station for station in self.baseline.stations if station.name not in {s.name for s in stations}],
            limits=replace(self.limits, drives=tuple(self.limits.drives[i] for i in self.modelled)),
            fixed_drives=tuple(self.fixed_drives[i] for i in self.modelled),
            modelled=tuple(range(len(stations))),
            valves=(),
            passed_over=tuple(s.name for i, s in enumerate(self.stations) if i not in self.modelled),
        )

    def at_fixed_speed(self) -> Self:
        return replace(self, limits=replace(self.limits, drives=self.fixed_drives))

    @cached_property
    def controlled_ratings(self) -> PumpRatings:
        driven = self.baseline.varies_speed.copy()
        for station, drive in zip(self.stations, self.limits.drives, strict=True):
            driven[self.network.places(station.pumps)] = not drive.fixed
        return self._with_drives(driven)

    @cached_property
    def _own_ratings(self) -> PumpRatings:
        return self._with_drives(self.baseline.varies_speed)

    def _with_drives(self, driven: Array) -> PumpRatings:
        return replace(self.ratings, drive_efficiency=np.where(driven, self.ratings.drive_efficiency, 1.0))

    def by_station(self, by_pump: Array) -> Array:
        """Sums over each controlled station's pumps, which lie along the last axis."""
        return np.stack([by_pump[..., self.network.places(s.pumps)].sum(axis=-1) for s in self.stations], axis=-1)
