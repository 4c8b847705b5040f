"""What is to be identified: a network, the stations to control, and the limits to work within."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.limits import Limits
from wdn_rmpc.network.conditions import Conditions
from wdn_rmpc.network.elements import Network
from wdn_rmpc.network.stations import Station
from wdn_rmpc.plants.baseline import Baseline
from wdn_rmpc.plants.epanet import EpanetPlant


@dataclass(frozen=True)
class ControlledNetwork:
    baseline: Baseline
    stations: Sequence[Station]
    others: Sequence[Station]  # these keep their own rules
    limits: Limits
    states: Mapping[int, str] = field(default_factory=dict)  # the user's word on a tank; "" is no state

    @property
    def network(self) -> Network:
        return self.baseline.network

    def plant(self, conditions: Conditions, own_rules: bool = False) -> EpanetPlant:
        drives = None if own_rules else self.limits.drives
        # Running harder for part of the hour saves energy, but it raises the peak and dents the pressure.
        thrifty = not (self.limits.peak_matters or self.limits.min_pressure_m)
        return EpanetPlant(self.network, conditions, self.stations, drives, self.others, thrifty)

    def by_station(self, by_pump: Array) -> Array:
        """Sums over each controlled station's pumps, which lie along the last axis."""
        return np.stack([by_pump[..., self.network.places(s.pumps)].sum(axis=-1) for s in self.stations], axis=-1)
