"""A plant's history as plain data: a series for each point that was measured."""

from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from typing import Literal, NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array

Quantity = Literal["level", "state", "speed", "flow", "power", "pressure"]


class Point(NamedTuple):
    """A level is a tank's, a pressure a junction's, a state or a flow any link's, and the others a pump's."""

    quantity: Quantity
    element: str  # its ID in the network

    def __str__(self) -> str:
        return f"{self.element} {self.quantity}"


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

    def at(self, point: Point, times_s: Array) -> Array:
        return self.series[point].at(times_s) if point in self.series else np.full(len(times_s), np.nan)
