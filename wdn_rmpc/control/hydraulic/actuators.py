"""What the schedule can set: each station's pumps, their speed and its bypass, and valves."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, product

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.history import SwitchingLimits
from wdn_rmpc.model.limits import Drive
from wdn_rmpc.network.curves import line_ups
from wdn_rmpc.network.elements import Network
from wdn_rmpc.network.settings import as_state
from wdn_rmpc.network.stations import Station
from wdn_rmpc.network.stepping import CLOSED
from wdn_rmpc.network.valves import Valve
from wdn_rmpc.plants.controlled_network import ControlledNetwork

REST = 0  # the line-up with every pump off, and any bypass open
SHORTEST_S = 60  # of any run or rest: no timetable is kept to the second
SPARE_SPEED = 0.02  # a drive with less than this left to add is flat out
MOST_LINE_UPS = 24  # of stations that are run as one


@dataclass(frozen=True)
class Unit:
    """Something that is on or off: a pump, the shutting of a bypass, or the opening of a valve."""

    name: str
    kind: str  # pump, bypass or valve
    link: int
    group: int  # those of one group are alike, and take turns
    limits: SwitchingLimits = SwitchingLimits(None, SHORTEST_S, SHORTEST_S)  # noqa: RUF009 - it is a tuple
    manifold: int = -1  # pumps side by side share one; the link of the first of them


@dataclass(frozen=True)
class Actuator:
    """A *line-up* is a set of its units, as a number with a bit for each."""

    name: str
    units: Sequence[Unit]
    line_ups: Sequence[int]  # one of each sort, REST first
    min_speed: float
    max_speed: float
    file_speed: float
    links: Sequence[int]
    link_states: Callable[[int, float], Mapping[int, float]]  # from a line-up and a speed
    columns: list[int]  # of its stations, or its valve, among the outputs' flows and powers. The last gives its flow
    fills: list[int] = field(default_factory=list)  # tanks
    start_gap_s: int = 0  # between the starts of pumps on one manifold
    _templates: dict[int, Array] = field(default_factory=dict)

    @property
    def has_drive(self) -> bool:
        return self.min_speed < self.max_speed

    @cached_property
    def longest_delay_s(self) -> int:
        """Of the last pump, when all on one manifold are told to start at once."""
        sizes = Counter(unit.manifold for unit in self.units if unit.kind == "pump")
        return self.start_gap_s * (max(sizes.values(), default=1) - 1)

    @cached_property
    def pump_bits(self) -> int:
        return sum(1 << i for i, unit in enumerate(self.units) if unit.kind == "pump")

    def on(self, line_ups: Array | int) -> Array:
        """Whether each unit is on, along a new last axis."""
        return (np.asarray(line_ups)[..., None] >> np.arange(len(self.units))) & 1 > 0

    def is_flat_out(self, line_ups: Array, speeds: Array) -> Array:
        """Whether it has no further pump to start, and next to no speed to add."""
        most = self.on(np.array(self.line_ups) & self.pump_bits).sum(axis=-1).max()
        running = self.on(line_ups & self.pump_bits).sum(axis=-1)
        return np.asarray((running >= most) & (speeds >= self.max_speed - SPARE_SPEED))

    def counts(self, line_ups: Array | int) -> Array:
        """How many of each group are on, along a new last axis."""
        return self.on(line_ups) @ self._groups

    @cached_property
    def _groups(self) -> Array:
        groups = [unit.group for unit in self.units]
        return np.eye(max(groups) + 1, dtype=np.int64)[groups]

    def commands(self, line_ups: Array, speeds: Array) -> Array:
        """The states of `links`, a row for each line-up and speed."""
        for line_up in set(line_ups.tolist()) - self._templates.keys():
            by_link = self.link_states(line_up, math.nan)
            self._templates[line_up] = np.array([by_link[link] for link in self.links])
        states = np.array([self._templates[line_up] for line_up in line_ups.tolist()]).reshape(-1, len(self.links))
        return np.where(np.isnan(states), speeds[:, None], states)

    def read(self, states: Array) -> tuple[Array, Array]:
        """The line-ups and speeds that rows of the links' states amount to."""
        own = states[:, [self.links.index(unit.link) for unit in self.units]]
        kinds = np.array([unit.kind for unit in self.units])
        speeds = (own * (kinds == "pump")).max(axis=1)
        on = np.where(kinds == "bypass", (own == CLOSED) & (speeds[:, None] <= 0), own != CLOSED)
        return on @ (1 << np.arange(len(kinds))), np.where(speeds > 0, speeds, self.file_speed)


def actuators_of(controlled: ControlledNetwork) -> list[Actuator]:
    network, stations, drives = controlled.network, controlled.stations, controlled.limits.drives
    found = {i: _of_station(network, stations[i], drives[i], i) for i in range(len(stations))}
    for i in range(len(stations)):
        feeders = _own_feeders(controlled, stations[i])
        if feeders and found.keys() >= {i, *feeders} and (works := _in_series([found[j] for j in feeders], found[i])):
            found = {j: each for j, each in found.items() if j not in feeders} | {i: works}
    valves = [_of_valve(network, valve, i) for i, valve in enumerate(controlled.valves, len(stations))]
    return [*found.values(), *valves]


def _own_feeders(controlled: ControlledNetwork, station: Station) -> list[int]:
    """The stations that give this one all its water, if they have no other use for theirs and nothing is bypassed."""
    stations, fed_by = controlled.stations, station.fed_by
    feeders = {i: each for i, each in enumerate(stations) if fed_by & {pump.link for pump in each.pumps}}
    spares = [each for each in controlled.others if each.stands_by]  # the file keeps them closed, so they give nothing
    are_all = fed_by <= {pump.link for each in (*feeders.values(), *spares) for pump in each.every_pump}
    are_shared = any(fed_by & each.fed_by for each in (*stations, *controlled.others) if each is not station)
    fill_tanks = any(each.fills for each in feeders.values())
    has_bypass = any(stage.bypasses for each in (station, *feeders.values()) for stage in each.stages)
    return list(feeders) if are_all and not (are_shared or fill_tanks or has_bypass) else []


def _in_series(feeders: Sequence[Actuator], last: Actuator) -> Actuator | None:
    """One for them all, as none can start, stop or slow down alone. Their drives share a speed.

    None if those have no range in common, or if there would be too many line-ups.
    """
    members = [*feeders, last]
    first_bits = list(accumulate((len(each.units) for each in feeders), initial=0))
    chosen = [each for each in product(*(each.line_ups for each in members)) if each[-1] and any(each[:-1])]
    driven = [each for each in members if each.has_drive]
    low = max((each.min_speed for each in driven), default=last.min_speed)
    high = min((each.max_speed for each in driven), default=last.max_speed)
    if len(chosen) > MOST_LINE_UPS or (driven and low >= high):
        return None
    first_groups = accumulate((1 + max(unit.group for unit in each.units) for each in feeders), initial=0)

    def link_states(line_up: int, speed: float) -> dict[int, float]:
        states: dict[int, float] = {}
        for each, first in zip(members, first_bits, strict=True):
            own = line_up >> first & (1 << len(each.units)) - 1
            states |= each.link_states(own, speed if each.has_drive else each.max_speed)
        return states

    return Actuator(
        name="+".join(each.name for each in members),
        units=[
            replace(unit, group=first + unit.group)
            for each, first in zip(members, first_groups, strict=True)
            for unit in each.units
        ],
        line_ups=[REST, *(sum(own << first for own, first in zip(each, first_bits, strict=True)) for each in chosen)],
        min_speed=low,
        max_speed=high,
        file_speed=last.file_speed,
        links=[link for each in members for link in each.links],
        link_states=link_states,
        columns=[column for each in members for column in each.columns],
        fills=last.fills,
        start_gap_s=max(each.start_gap_s for each in members),
    )


def _of_valve(network: Network, valve: Valve, column: int) -> Actuator:
    def link_states(line_up: int, _: float) -> dict[int, float]:
        return {valve.link: as_state(network, valve.link, valve.setting if line_up else 0.0)}

    unit = Unit(valve.name, "valve", valve.link, 0, valve.switching)
    return Actuator(valve.name, [unit], [REST, 1], 1.0, 1.0, 1.0, [valve.link], link_states, [column])


def _of_station(network: Network, station: Station, drive: Drive, column: int) -> Actuator:
    sorts: dict[tuple[int, bytes], int] = {}
    max_starts, run_s, rest_s = drive.switching
    limits = SwitchingLimits(max_starts, max(run_s, SHORTEST_S), max(rest_s, SHORTEST_S))
    units = [
        Unit(
            pump.name,
            "pump",
            pump.link,
            sorts.setdefault((i, pump.curve.tobytes()), len(sorts)),
            limits,
            stage.pumps[0].link,
        )
        for i, stage in enumerate(station.stages)
        for pump in stage.pumps
    ]
    bits = {unit.link: 1 << i for i, unit in enumerate(units)}
    choices = [REST, *(sum(bits[link] for link in links) for links in line_ups(station))]
    if station.shuts:
        choices.append(1 << len(units))
        units.append(
            Unit("+".join(network.links[gate] for gate in station.gates), "bypass", station.gates[0], len(sorts))
        )

    def link_states(line_up: int, speed: float) -> dict[int, float]:
        settings = station.settings([link for link, bit in bits.items() if line_up & bit], speed, line_up == REST)
        return {link: as_state(network, link, value) for link, value in settings.items()}

    low, high = drive.speed_range
    return Actuator(
        station.name,
        units,
        choices,
        low,
        high,
        drive.fixed_speed,
        station.links,
        link_states,
        [column],
        list(station.fills),
        drive.start_gap_s,
    )
