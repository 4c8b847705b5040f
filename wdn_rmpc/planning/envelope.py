"""Where a plan leaves the levels and flows, and how a limit that is at risk is put into words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.limits import LEVEL_TOLERANCE_M, Limits
from wdn_rmpc.model.storage import TankModel
from wdn_rmpc.setup.clock import Clock


class Range(NamedTuple):
    """A value for each hour."""

    expected: Array
    low: Array
    high: Array


class Risk(NamedTuple):
    hour: int  # the first that it touches
    text: str


@dataclass(frozen=True)
class Envelope:
    """For `covered_h` hours it holds for all errors within their bounds. After that it is the controller's reserve."""

    levels_m: dict[str, Range]  # at each hour's end, of the tanks that are planned for
    flows_lps: dict[str, Range]
    energy_kwh: Array  # (hours, stations), as expected
    covered_h: int


def level_risks(envelope: Envelope, tanks: Sequence[str], limits: Limits, now_m: Array, clock: Clock) -> Iterator[Risk]:
    for i, name in enumerate(tanks):
        if levels := envelope.levels_m.get(name):
            yield from _level(name, "below", limits.min_level_m[i], now_m[i], levels.expected, levels.low, clock)
            yield from _level(name, "above", limits.max_level_m[i], now_m[i], levels.expected, levels.high, clock)


def within_tanks(envelope: Envelope, tanks: Sequence[TankModel]) -> Envelope:
    walls_m = {tank.name: (tank.bottom_m, tank.top_m) for tank in tanks}
    levels_m = {name: Range(*np.clip(lines, *walls_m[name])) for name, lines in envelope.levels_m.items()}
    return replace(envelope, levels_m=levels_m)


def empty_risks(envelope: Envelope, tanks: Sequence[TankModel], limits: Limits, clock: Clock) -> Iterator[Risk]:
    """Said apart from the band, which may reach down to the floor."""
    for tank, limit_m in zip(tanks, limits.min_level_m, strict=True):
        floor_m, levels = tank.bottom_m + LEVEL_TOLERANCE_M, envelope.levels_m.get(tank.name)
        if levels and limit_m > -np.inf and len(hours := np.flatnonzero(levels.low <= floor_m)):
            yield Risk(int(hours[0]), f"Tank {tank.name} may run empty, {when(hours, clock)}.")


def _level(
    tank: str, side: str, limit_m: float, now_m: float, expected_m: Array, worst_m: Array, clock: Clock
) -> Iterator[Risk]:
    sign, first = 1 if side == "above" else -1, 0
    expected, worst = sign * (expected_m - limit_m), sign * (worst_m - limit_m)
    where = f"{side} its limit of {limit_m:.2f} m"
    if (outside := sign * (now_m - limit_m)) > LEVEL_TOLERANCE_M:
        back = np.flatnonzero(expected <= LEVEL_TOLERANCE_M)
        first = int(back[0]) + 1 if len(back) else len(expected)
        outlook = f"is expected back by {clock.label(first)}" if len(back) else "is not expected back within this plan"
        yield Risk(0, f"Tank {tank} is {outside:.3f} m {where} now, and {outlook}.")
    if len(hours := first + np.flatnonzero(worst[first:] > LEVEL_TOLERANCE_M)):
        verb = "is expected to go" if (expected[hours] > LEVEL_TOLERANCE_M).any() else "may go"
        yield Risk(
            int(hours[0]), f"Tank {tank} {verb} {where}, at worst by {worst[hours].max():.3f} m, {when(hours, clock)}."
        )


def when(hours: Array, clock: Clock) -> str:
    span = f"{clock.label(int(hours[0]))} and {clock.label(int(hours[-1]) + 1)}"
    return f"between {span}" if hours[-1] - hours[0] < len(hours) else f"in {len(hours)} hours between {span}"
