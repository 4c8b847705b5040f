"""A network's parts as plain data, in SI units. Node and link numbers are the engine's, less one."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.history import HOUR_S
from wdn_rmpc.network.inp import Inp
from wdn_rmpc.network.rules import Action, actions_by_link

CUT_OFF_M = -100  # EPANET draws a cut-off consumer's water through closed links, at a pressure far below this


@dataclass(frozen=True)
class Tank:
    name: str
    node: int
    elevation_m: float
    initial_m: float
    bottom_m: float
    top_m: float
    shape: Array  # rows of level (m) and volume (m3)

    def volume_m3(self, level_m: Array | float) -> Array:
        return np.asarray(np.interp(level_m, self.shape[:, 0], self.shape[:, 1]))

    def level_m(self, volume_m3: Array | float) -> Array:
        return np.asarray(np.interp(volume_m3, self.shape[:, 1], self.shape[:, 0]))

    def filled_to(self, share: float) -> float:
        """The level at which the tank holds this share of its usable volume."""
        empty, full = self.volume_m3(self.bottom_m), self.volume_m3(self.top_m)
        return round(float(self.level_m(empty + share * (full - empty))), 9)

    @property
    def area_m2(self) -> float:
        """The mean over the usable depth."""
        return float(self.volume_m3(self.top_m) - self.volume_m3(self.bottom_m)) / (self.top_m - self.bottom_m)


@dataclass(frozen=True)
class Twin:
    """A tank of the file whose volume is simulated as a part of the tank `store`."""

    name: str
    store: str
    elevation_m: float
    bottom_m: float
    top_m: float
    area_m2: float

    def level_m(self, head_m: float) -> float:
        return min(max(head_m - self.elevation_m, self.bottom_m), self.top_m)


@dataclass(frozen=True)
class Pump:
    name: str
    link: int
    curve: Array  # rows of flow (L/s), head (m) and efficiency (0 to 1) at full speed, finely spaced
    price_per_kwh: float
    tariff: int  # a pattern
    constant_power: bool
    has_efficiency_curve: bool  # in the user's file
    design_lps: float  # the flow that its curves suggest it was chosen for
    last_lps: float  # at the last point of its head curve
    initial_speed: float
    speed_pattern: int

    @property
    def rated_lps(self) -> float:
        """A flow in the middle of the curve."""
        return float(self.curve[len(self.curve) // 3, 0])


@dataclass(frozen=True)
class Demands:
    """One entry per demand category of each junction."""

    node: Array
    base_lps: Array
    pattern: Array


@dataclass(frozen=True)
class Network:
    inp: Inp
    nodes: list[str]
    elevation_m: Array
    xy: Array  # NaN for a node that is not on the map
    reservoirs: list[int]
    links: list[str]
    link_kind: list[str]  # pipe, cv, pump, prv, psv, pbv, fcv, tcv, gpv or pcv
    link_ends: Array
    link_length_m: Array
    link_diameter_m: Array
    link_open: Array  # at the start
    tanks: list[Tank]
    pumps: list[Pump]
    demands: Demands
    demand_multiplier: float
    patterns: list[Array]  # number 0 is the constant 1
    pattern_names: list[str]
    pattern_step_s: int
    pattern_start_s: int
    hydraulic_step_s: int
    report_step_s: int
    rule_step_s: int
    clock_start_s: int
    accuracy: float
    headloss: str  # H-W, D-W or C-M
    demand_charge_per_kw: float
    lps_per_unit: float
    m_per_unit: float
    m_per_pressure_unit: float
    duration_s: int
    pressure_driven: bool
    fingerprint: str  # changes with the file's hydraulics and operation, but not with comments, layout or encoding
    options: dict[str, float]  # those that bear on the hydraulics, and that the fingerprint leaves out
    plant_version: str  # of EPANET
    prediction_version: str
    twins: tuple[Twin, ...] = ()
    step_was_shortened: bool = False

    @property
    def name(self) -> str:
        return self.inp.name

    @property
    def clock_hour(self) -> float:
        return self.clock_start_s / HOUR_S

    @property
    def junctions(self) -> list[str]:
        return self.nodes[: min([*self.reservoirs, *(tank.node for tank in self.tanks)])]

    @property
    def sources(self) -> list[int]:
        """The reservoirs, and the junctions at which water enters."""
        return [*self.reservoirs, *np.unique(self.demands.node[self.demands.base_lps < 0]).tolist()]

    def places(self, pumps: Iterable[Pump]) -> list[int]:
        """Where these pumps stand in `self.pumps`."""
        links = [pump.link for pump in self.pumps]
        return [links.index(pump.link) for pump in pumps]

    @cached_property
    def actions(self) -> dict[str, list[Action]]:
        """What the controls and rules do, by the ID of the link."""
        return actions_by_link(self.inp)

    @cached_property
    def demand_nodes(self) -> Array:
        return np.unique(self.demands.node[self.demands.base_lps > 0])

    @property
    def fine_step_s(self) -> int:
        """The longest step that meets every hour and every change of a pattern."""
        return int(np.gcd.reduce([HOUR_S, self.pattern_step_s, self.pattern_start_s]))

    def pattern_values(self, pattern: int, hours: int) -> Array:
        """A pattern over a run: a row per hour, a column per fine step."""
        seconds = np.arange(0, hours * HOUR_S, self.fine_step_s) + self.pattern_start_s
        values = self.patterns[pattern]
        return values[seconds // self.pattern_step_s % len(values)].reshape(hours, -1)

    @cached_property
    def _base_lps(self) -> Array:
        """Base consumption by node and pattern. Negative demands are inflows, and do not count."""
        demands, base = self.demands, np.zeros((len(self.nodes), len(self.patterns)))
        np.add.at(base, (demands.node, demands.pattern), demands.base_lps.clip(0) * self.demand_multiplier)
        return base

    @property
    def node_consumption_lps(self) -> Array:
        return self._base_lps @ [pattern.mean() for pattern in self.patterns]

    def consumption_by_pattern_lps(self, hours: int) -> Array:
        """A row per hour, and a column per pattern that some consumer follows."""
        base = self._base_lps.sum(axis=0)
        return self._hourly_factors(hours)[:, base > 0] * base[base > 0]

    def consumption_lps(self, hours: int, part: Array | None = None, by_node: Array | float = 1.0) -> Array:
        """A row per hour, and a column per part, where `part` gives each node's. `by_node` scales."""
        members = np.ones((len(self.nodes), 1)) if part is None else np.eye(part.max() + 1)[part]
        return self._hourly_factors(hours) @ (self._base_lps.T * by_node @ members)

    def _hourly_factors(self, hours: int) -> Array:
        return np.column_stack([self.pattern_values(i, hours).mean(axis=1) for i in range(len(self.patterns))])

    @cached_property
    def period_h(self) -> int:
        """The whole days after which consumption repeats, or a week if that would take over eight."""
        used = np.flatnonzero(self._base_lps.any(axis=0))
        lengths_s = [len(self.patterns[i]) * self.pattern_step_s for i in used if np.ptp(self.patterns[i])]
        hours = math.lcm(24 * HOUR_S, *lengths_s) // HOUR_S
        return hours if hours <= 8 * 168 else 168

    def tariff_per_kwh(self, hours: int) -> Array:
        """The file's hourly price for each pump."""
        prices = [p.price_per_kwh * self.pattern_values(p.tariff, hours).mean(axis=1) for p in self.pumps]
        return np.column_stack(prices)
