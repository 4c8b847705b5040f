"""The limits that a plan cannot answer for, in words. Every controller's envelope is judged here."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.history import HOUR_S
from wdn_rmpc.model.limits import LEVEL_TOLERANCE_M, Limits
from wdn_rmpc.model.orders import Orders
from wdn_rmpc.model.storage import Storage
from wdn_rmpc.planning.envelope import Envelope
from wdn_rmpc.setup.clock import Clock

_SHORTFALLS = {
    "pressure": "Pressure {} may fall short",
    "trip": "Pump {}",
    "least flow": "Pump {} may run below its least flow",
    "most flow": "Pump {} may run beyond its largest flow",
    "power": "Power at {}",
    "source": "Source {} may pass its largest flow",
    "allowance": "{}",
    "balance": "EPANET finds no sound solution{}",
    "capacity": "Station {} may not reach its flow",
    "gravity": "Station {} may not get down to its flow",
    "offset": "Tank {} than the model allows",
    "outage": "A pump runs during its outage{}",
}


class Risk(NamedTuple):
    hour: int  # the first that it touches
    text: str


def risks_of(
    envelope: Envelope, storage: Storage, limits: Limits, orders: Orders, clock: Clock, has_walls: bool
) -> Iterator[Risk]:
    for i, tank in enumerate(storage.tanks):
        if not (levels := envelope.levels_m.get(tank.name)):
            continue
        now_m = envelope.now_m[i]
        yield from _band(tank.name, "below", limits.min_level_m[i], now_m, levels.expected, levels.low, clock)
        yield from _band(tank.name, "above", limits.max_level_m[i], now_m, levels.expected, levels.high, clock)
        # This is said apart from the band, which may reach down to the floor.
        empty = np.flatnonzero(levels.low <= tank.bottom_m + LEVEL_TOLERANCE_M)
        if has_walls and limits.min_level_m[i] > -np.inf and len(empty):
            yield Risk(int(empty[0]), f"Tank {tank.name} may run empty, {_when(empty, clock)}.")
    for kind, subject, is_short, detail in envelope.shortfalls:
        if len(hours := np.flatnonzero(is_short)):
            parts = _SHORTFALLS[kind].format(subject), detail, _when(hours, clock)
            yield Risk(int(hours[0]), ", ".join(filter(None, parts)) + ".")
    yield from _targets(envelope, storage, orders, clock)


def _band(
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
            int(hours[0]), f"Tank {tank} {verb} {where}, at worst by {worst[hours].max():.3f} m, {_when(hours, clock)}."
        )


def _targets(envelope: Envelope, storage: Storage, orders: Orders, clock: Clock) -> Iterator[Risk]:
    """Those that may be missed, with the best that the plan can do."""
    edges_s = np.append(clock.late_s, HOUR_S * np.arange(1, len(envelope.energy_kwh) + 1))
    for time_s, tank, level_m in orders.targets:
        name, now_m = storage.names[tank], envelope.now_m[tank]
        expected_m, low_m, _ = (np.interp(time_s, edges_s, [now_m, *line]) for line in envelope.levels_m[name])
        if edges_s[0] < time_s <= edges_s[-1] and low_m < level_m - LEVEL_TOLERANCE_M:
            verb = "cannot reach" if expected_m < level_m - LEVEL_TOLERANCE_M else "may miss"
            target = f"its target of {level_m:.2f} m by {clock.label(time_s / HOUR_S)}"
            yield Risk(
                (time_s - 1) // HOUR_S,
                f"Tank {name} {verb} {target}: the best plan found takes it to {expected_m:.2f} m.",
            )


def _when(hours: Array, clock: Clock) -> str:
    span = f"{clock.label(int(hours[0]))} and {clock.label(int(hours[-1]) + 1)}"
    return f"between {span}" if hours[-1] - hours[0] < len(hours) else f"in {len(hours)} hours between {span}"
