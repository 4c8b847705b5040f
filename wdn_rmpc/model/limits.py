"""What an operator asks of the tanks, the pumps, the pressure and the bill."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.history import HOUR_S, SwitchingLimits

LEVEL_TOLERANCE_M = 0.001
PRESSURE_TOLERANCE_M = 0.01
POWER_TOLERANCE = 0.01  # of the cap
LEAST_M3 = 0.01  # what a shut link lets through in EPANET
SOURCE_TOLERANCE = 0.001  # of the limit


@dataclass(frozen=True)
class Drive:
    """How one station's pumps may be run."""

    fixed: bool = False
    min_speed: float = 0.5
    max_speed: float = 1.0
    max_starts: int | None = None  # of each pump in any 24 hours
    min_run_h: float = 0.25
    min_rest_h: float = 0.25
    max_kw: float = math.inf
    fixed_speed: float = 1.0
    start_gap_s: int = 0  # between the starts of pumps side by side, in the plans of `robust`

    @property
    def speed_range(self) -> tuple[float, float]:
        return (self.fixed_speed, self.fixed_speed) if self.fixed else (self.min_speed, self.max_speed)

    @property
    def switching(self) -> SwitchingLimits:
        return SwitchingLimits(self.max_starts, round(self.min_run_h * HOUR_S), round(self.min_rest_h * HOUR_S))

    @property
    def description(self) -> str:
        """All about it that a model depends on."""
        speed = f"speeds of {self.min_speed:g} to {self.max_speed:g}"
        if self.fixed:
            speed = "fixed speed" if self.fixed_speed == 1 else f"fixed speed of {self.fixed_speed:g}"
        return speed + (f", up to {self.max_kw:g} kW" if self.max_kw < math.inf else "")


@dataclass(frozen=True)
class Source:
    """A reservoir, a well or a treatment works: what its water costs, and how it may be drawn."""

    name: str
    node: int
    cost_per_m3: float = 0.0
    max_m3_per_day: float = math.inf  # in any 24 whole hours
    max_flow_lps: float = math.inf
    max_change_lps_per_hour: float = math.inf  # from one hour's mean flow to the next


@dataclass(frozen=True)
class Limits:
    min_level_m: Array  # one for each tank
    max_level_m: Array
    drives: tuple[Drive, ...]  # one for each controlled station
    min_pressure_m: Mapping[str, float] = field(default_factory=dict)  # by node
    max_total_kw: float = math.inf
    charge_per_kw_day: float = 0.0  # the demand charge, spread over its billing period
    assumed_pressure: frozenset[str] = frozenset()  # the nodes whose limit is the default one
    sources: tuple[Source, ...] = ()

    @property
    def asked_pressure_m(self) -> dict[str, float]:
        """The limits that the user set. The surrogate is fitted for these alone."""
        return {node: m for node, m in self.min_pressure_m.items() if node not in self.assumed_pressure}

    @property
    def peak_matters(self) -> bool:
        return self.charge_per_kw_day > 0 or self.max_total_kw < math.inf

    def outside_m(self, levels_m: Array) -> Array:
        """How far each level is outside its band, or 0."""
        return np.maximum(np.maximum(self.min_level_m - levels_m, levels_m - self.max_level_m), 0)
