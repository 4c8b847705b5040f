"""Where a plan leaves the levels and flows, and the hours in which it comes short of any other limit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.storage import TankModel


class Range(NamedTuple):
    """A value for each hour."""

    expected: Array
    low: Array
    high: Array


class Shortfall(NamedTuple):
    """Of a limit other than the band and the targets. `risks.py` has the kinds, and puts them into words."""

    kind: str
    subject: str
    is_short: Array  # by hour
    detail: str = ""


@dataclass(frozen=True)
class Envelope:
    """For `covered_h` hours it holds for all errors within their bounds. After that it is the controller's reserve."""

    now_m: Array  # the levels that the plan starts from, of every tank
    levels_m: dict[str, Range]  # at each hour's end, of the tanks that are planned for
    flows_lps: dict[str, Range]
    energy_kwh: Array  # (hours, stations), as expected
    covered_h: int
    shortfalls: Sequence[Shortfall]
    steps: tuple[Array, Array] | None = None  # if known within the hours: seconds, and every tank's level at each

    def within(self, tanks: Sequence[TankModel]) -> "Envelope":
        walls_m = {tank.name: (tank.bottom_m, tank.top_m) for tank in tanks}
        levels_m = {name: Range(*np.clip(lines, *walls_m[name])) for name, lines in self.levels_m.items()}
        return replace(self, levels_m=levels_m)


def ranges(names: Sequence[str], lines: Array) -> dict[str, Range]:
    """From an array of (expected, low and high; hours; names)."""
    return {name: Range(*lines[..., i]) for i, name in enumerate(names)}
