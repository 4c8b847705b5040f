"""Pumps on one manifold start a gap apart. A timetable may start them together, and each then waits its turn."""

from collections.abc import Sequence

import numpy as np

from wdn_rmpc.control.hydraulic.actuators import Actuator
from wdn_rmpc.control.hydraulic.timetable import Spells
from wdn_rmpc.model.history import LONG_AGO_S, PumpHistory


def start_delays_s(actuator: Actuator, past: Sequence[PumpHistory], spells: Spells) -> dict[tuple[int, int], int]:
    """By spell and unit, for each start that has to wait."""
    if not (actuator.longest_delay_s and past):
        return {}
    delays_s, last_s = {}, dict.fromkeys((unit.manifold for unit in actuator.units), LONG_AGO_S)
    for unit, own in zip(actuator.units, past, strict=True):
        last_s[unit.manifold] = max(last_s[unit.manifold], own.since_s if own.on else LONG_AGO_S)
    running = sum(own.on << i for i, own in enumerate(past))
    for spell, (time_s, line_up) in enumerate(zip(spells.start_s.tolist(), spells.line_up.tolist(), strict=True)):
        starting, running = line_up & ~running & actuator.pump_bits, line_up
        for i, unit in enumerate(actuator.units if starting else ()):
            if starting >> i & 1:
                last_s[unit.manifold] = max(time_s, last_s[unit.manifold] + actuator.start_gap_s)
                if last_s[unit.manifold] > time_s:
                    delays_s[spell, i] = last_s[unit.manifold] - time_s
    return delays_s


def staggered(actuator: Actuator, past: Sequence[PumpHistory], spells: Spells) -> Spells:
    """As they are carried out."""
    if not (delays_s := start_delays_s(actuator, past, spells)):
        return spells
    waits = [(spells.start_s[spell], spells.start_s[spell] + delay_s, i) for (spell, i), delay_s in delays_s.items()]
    times_s = np.union1d(spells.start_s, [until_s for _, until_s, _ in waits])
    line_ups, speeds = spells.at(times_s)
    for from_s, until_s, i in waits:
        line_ups[(times_s >= from_s) & (times_s < until_s)] &= ~(1 << i)
    return Spells.of(times_s, line_ups, speeds)
