"""What passes between a controller and a plant each hour."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError, suggest
from wdn_rmpc.model.orders import Orders
from wdn_rmpc.model.schedule import LocalControl, Schedule


@dataclass(frozen=True)
class Switch:
    """How a pump, or a step of a fixed-speed station, has been switched."""

    running: bool = False
    held_h: float = float("inf")  # since it last started or stopped
    starts: tuple[float, ...] = ()  # of the last day, in hours like `Observation.hour`
    duty: float = 0.0  # its share of the last hour


@dataclass(frozen=True)
class PumpReading:
    """What a SCADA system shows of a pump. A reading that is missing is None or NaN."""

    running: bool | None = None
    speed: float = math.nan
    flow_lps: float = math.nan
    power_kw: float = math.nan
    history: Switch | None = None  # of a scheduled pump: the commands that took effect, which no gauge can spoil
    available: bool = True  # no outage touches the coming hour


@dataclass(frozen=True)
class Lag:
    """How a plan's levels were brought up to its time, where they were not read then. Each is by tank."""

    moved_m: Array  # since the reading
    doubt_m: Array  # how far off the level may be for it
    faults: Sequence[str]  # empty where the last plan says what the pumps did in between


@dataclass(frozen=True)
class Observation:
    """What a controller knows at the start of an hour. Forecasts begin with that hour."""

    hour: int
    levels_m: Array  # as read, one for each of the model's tanks; NaN where a reading is missing
    price_per_kwh: Array  # (horizon, stations)
    demand_lps: Array  # (horizon,), the forecast of total demand
    demand_bound_lps: Array  # (horizon,), how far off that forecast may be
    peak_kw: float = 0.0  # so far in this billing period
    switches: Mapping[int, Sequence[Switch]] = field(default_factory=dict)  # by fixed-speed station
    late_s: int = 0  # how much of this hour has passed; a plan may be made at any minute
    price_shape: Array | float = 0.0  # (horizon, parts, stations): on top of the price, in equal parts of each hour
    orders: Orders = field(default_factory=Orders)
    source_lps: Mapping[str, float] = field(default_factory=dict)  # the last hour's mean, where it was metered
    tanks: Sequence[str] = ()
    pumps: Mapping[str, PumpReading] = field(default_factory=dict)
    pressures_m: Mapping[str, float] = field(default_factory=dict)  # at the study's gauges
    lag: Lag | None = None

    def level_m(self, tank: str) -> float:
        if tank not in self.tanks:
            raise InputError(f"There is no tank {tank!r}. {suggest(tank, self.tanks)}")
        return float(self.levels_m[self.tanks.index(tank)])


@dataclass(frozen=True)
class Decision:
    """A flow for each station. Fixed-speed stations may also be told each step's share of the hour.

    With a `schedule`, or once `handed_back`, the flows are only what the controller expects.
    """

    flow_lps: Array
    duty: Mapping[int, Array] = field(default_factory=dict)
    solver_failed: bool = False
    settings: Sequence[tuple[int, Mapping[int, float]]] = ()  # a schedule by the second and the link's number
    handed_back: str = ""  # why the file's own rules run this hour, if they do
    doubted: int = 0  # readings that were replaced by an estimate
    schedule: Schedule | None = None


@dataclass(frozen=True)
class Hour:
    """What a plant did in one hour. Only the first three fields are needed."""

    levels_m: Array  # at the hour's end
    flow_lps: Array  # each controlled station's mean
    energy_kwh: float  # of every pump
    pump_kwh: Array | None = None  # by pump of the network, so that each pays its own tariff
    pump_starts: Array | None = None
    peak_kw: float | None = None
    station_peak_kw: Array | None = None
    pressure_m: Array | None = None  # the lowest at each node of the network
    dry: Array | None = None  # by tank: it was empty, or gave water that it did not hold
    full: Array | None = None
    phantom_m3: Array | None = None  # by tank: water made from nothing; negative where it spilled
    bypass_lps: Array | None = None  # by station: its flow with the pumps off, NaN if that was not seen
    other_flow_lps: Array | None = None  # of the stations that keep their own rules
    unbalanced_s: int = 0  # EPANET found no solution for this long
    warnings: Mapping[str, int] = field(default_factory=dict)
    switches: Mapping[int, Sequence[Switch]] = field(default_factory=dict)  # if left out, the duties were followed
    step_s: Array | None = None  # the length of each hydraulic step, in order
    step_pump_kwh: Array | None = None  # `pump_kwh` by step, so that each pays the price of its own minutes
    drive_loss_kwh: float = 0.0  # a part of `energy_kwh`, as it is of every energy and power here
    unmet_m3: float = 0.0  # what consumers asked for and did not get
    impossible_s: int = 0  # for this long a pump did what none can, and was not billed
    step_pump_speed: Array | None = None  # 0 where a pump moved no water, and in a step that cannot be trusted
    step_pump_lps: Array | None = None
    started: Sequence[tuple[int, int]] | None = None  # the second of the hour and the pump, for each of `pump_starts`
    source_lps: Mapping[str, float] = field(default_factory=dict)  # the mean out of each reservoir and inflow
    source_peak_lps: Mapping[str, float] = field(default_factory=dict)


Answer = Schedule | LocalControl | Decision | Array | Sequence[float]


class Controller(Protocol):
    def decide(self, observation: Observation) -> Answer:
        """The coming hour's pumps and speeds, a return to local control, or each station's flow in L/s."""


class Plant(Protocol):
    @property
    def levels_m(self) -> Array:
        """The level of each tank now."""

    def step(self, decision: Decision) -> Hour:
        """Run for one hour."""
