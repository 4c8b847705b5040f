"""A plant's history as plain data: a series for each point that was measured."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from typing import Literal, NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array

Quantity = Literal["level", "state", "speed", "flow", "power", "pressure"]
Measure = Literal[Quantity, "head", "energy", "volume"]  # these become a level or a pressure, a power and a flow


class Point(NamedTuple):
    """A level is a tank's, a pressure a junction's, a state or a flow any link's, and the others a pump's."""

    quantity: Quantity
    element: str  # its ID in the network

    def __str__(self) -> str:
        return f"{self.element} {self.quantity}"


class TankSize(NamedTuple):
    elevation_m: float  # of its floor; NaN in a linear model
    bottom_m: float
    top_m: float


@dataclass(frozen=True)
class Assets:
    """What a tag can name, by ID, and the sizes that tell a plausible value."""

    tanks: dict[str, TankSize]
    junctions: dict[str, float] = field(default_factory=dict)  # with their elevations in m
    links: dict[str, tuple[str, str]] = field(default_factory=dict)  # pumps too, with the nodes at their ends
    pumps: dict[str, float] = field(default_factory=dict)  # with their design flows in L/s
    highest_head_m: float = np.inf
    lps_per_unit: float = 1.0  # these are the units of the network's file
    m_per_unit: float = 1.0
    m_per_pressure_unit: float = 1.0

    def having(self, measure: Measure) -> Collection[str]:
        """The IDs at which this can be measured."""
        if measure == "head":
            return self.tanks.keys() | self.junctions.keys()
        if measure in ("speed", "power", "energy"):
            return self.pumps
        return self.tanks if measure == "level" else self.junctions if measure == "pressure" else self.links


@dataclass(frozen=True)
class Tag:
    """What a tag measures, and how its readings become SI. The fields are the keys of [tags] in a study."""

    measure: Measure
    element: str
    unit: str | None = None
    factor: float = 1.0
    offset: float = 0.0
    span: Sequence[float] | None = None  # the values at 0 and at 100%
    rated: float | None = None  # the reading at a relative speed of 1
    on: Sequence[float] | None = None  # the codes of a state that mean running or open
    on_change: bool | None = None

    def point(self, assets: Assets) -> Point:
        if self.measure == "head":
            return Point("level" if self.element in assets.tanks else "pressure", self.element)
        if self.measure == "energy":
            return Point("power", self.element)
        return Point("flow" if self.measure == "volume" else self.measure, self.element)


@dataclass(frozen=True)
class Series:
    """In m above the tank's floor, 0 or 1, relative speed, L/s, kW, or m of pressure."""

    tag: str  # as the export spells it
    times_s: Array  # since 1970 in UTC, rising
    values: Array  # NaN where a row is bad
    gap_s: float  # rows that are further apart say nothing of the time between them
    is_held: bool = False  # a value holds until the next row, and is not interpolated

    def at(self, times_s: Array) -> Array:
        """NaN where the series does not tell."""
        if not len(self.times_s):
            return np.full(len(times_s), np.nan)
        before = (np.searchsorted(self.times_s, times_s, side="right") - 1).clip(0)
        after = np.minimum(before + 1, len(self.times_s) - 1)
        since_s, span_s = times_s - self.times_s[before], self.times_s[after] - self.times_s[before]
        values = self.values[before]
        if self.is_held:
            return np.where((since_s >= 0) & (since_s <= self.gap_s), values, np.nan)
        between = values + (self.values[after] - values) * since_s / np.maximum(span_s, 1e-9)
        is_between = (since_s > 0) & (span_s > 0) & (span_s <= self.gap_s)
        return np.where(since_s == 0, values, np.where(is_between, between, np.nan))


class SetAside(NamedTuple):
    """A stretch of bad data."""

    point: Point
    reason: str  # such as "a flat line"
    start_s: float
    end_s: float
    rows: int


@dataclass(frozen=True)
class History:
    series: dict[Point, Series]
    zone: tzinfo = UTC  # of the plant's clock, which its demand and its controls follow
    unmatched: list[str] = field(default_factory=list)  # tags that name nothing in the network
    doubts: list[str] = field(default_factory=list)  # sentences: what was guessed, and how to settle it
    notes: list[str] = field(default_factory=list)  # sentences: what was converted or derived
    set_aside: list[SetAside] = field(default_factory=list)
    tags: dict[str, Tag] = field(default_factory=dict)  # those that were matched, by name

    def doubts_on(self, tag: str) -> list[str]:
        """Without the names of the other tags that share them."""
        own = [doubt for doubt in self.doubts if f"'{tag}'" in doubt]
        return [re.sub(r"^Each of .*?' (?=[a-z])", "It ", doubt) for doubt in own]

    def at(self, point: Point, times_s: Array) -> Array:
        return self.series[point].at(times_s) if point in self.series else np.full(len(times_s), np.nan)
