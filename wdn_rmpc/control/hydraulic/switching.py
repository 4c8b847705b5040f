"""The limits on starts, runs and rests, and outages, as least gaps between a timetable's switches."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hydraulic.actuators import Actuator
from wdn_rmpc.control.hydraulic.timetable import Spells, Timetable
from wdn_rmpc.model.history import DAY_S, LONG_AGO_S, PumpHistory

FIXED = -1  # in place of a switch: the gap is to a time that cannot move


class Duty(NamedTuple):
    """What binds one actuator's switching from now on. Each has an entry per unit."""

    actuator: Actuator
    past: Sequence[PumpHistory]
    outages_s: Sequence[Sequence[tuple[int, int]]]

    @property
    def line_up(self) -> int:
        """As it was left."""
        return sum(past.on << i for i, past in enumerate(self.past))

    def after(self, spells: Spells, end_s: int) -> "Duty":
        """Once the spells have been carried out up to this time."""
        past = list(self.past)
        for time_s, line_up in zip(spells.start_s.tolist(), spells.line_up.tolist(), strict=True):
            if time_s < end_s:
                past = [own.switched(bool(line_up >> i & 1), time_s) for i, own in enumerate(past)]
        return self._replace(past=past)


class Gap(NamedTuple):
    """The `later` spell may begin earlier by `spare_s`, against the `earlier` one. Either may be FIXED."""

    earlier: int
    later: int
    spare_s: int


def gaps(duty: Duty, spells: Spells, end_s: int) -> Iterator[Gap]:
    """A timetable keeps every limit if no gap has a negative spare."""
    times, line_ups = spells.start_s.tolist(), spells.line_up.tolist()
    for i, (unit, past, outages) in enumerate(zip(duty.actuator.units, duty.past, duty.outages_s, strict=True)):
        last, spell_at = FIXED, dict[int, int]()
        for spell, (time_s, line_up) in enumerate(zip(times, line_ups, strict=True)):
            if bool(line_up >> i & 1) == past.on:
                continue
            if past.on:
                yield from _clear_of(outages, (last, max(past.since_s, times[0])), (spell, time_s))
            is_tripped = past.on and last == FIXED and any(begin <= time_s < end for begin, end in outages)
            for earlier_s, least_s in () if is_tripped else unit.limits.least_gaps_s(past):
                yield Gap(spell_at.get(earlier_s, FIXED), spell, time_s - earlier_s - least_s)
            past, last, spell_at[time_s] = past.switched(not past.on, time_s), spell, spell
        if past.on:
            yield from _clear_of(outages, (last, max(past.since_s, times[0])), (FIXED, end_s))


def is_allowed(duty: Duty, spells: Spells, end_s: int) -> bool:
    return all(gap.spare_s >= 0 for gap in gaps(duty, spells, end_s))


def are_allowed(duties: Sequence[Duty], timetable: Timetable, end_s: int) -> bool:
    return all(is_allowed(duty, spells, end_s) for duty, spells in zip(duties, timetable, strict=True))


def in_service(duty: Duty, edges_s: Array) -> Array:
    """For each span between the edges, and each unit: whether no outage touches it."""
    clear = np.ones((len(edges_s) - 1, len(duty.past)), dtype=bool)
    for i, outages in enumerate(duty.outages_s):
        for begin_s, end_s in outages:
            clear[(edges_s[1:] > begin_s) & (edges_s[:-1] < end_s), i] = False
    return clear


def could_run(duty: Duty, edges_s: Array) -> Array:
    """Like `in_service`, but false too while an idle unit's past keeps it from starting."""
    pairs = zip(duty.actuator.units, duty.past, strict=True)
    free_s = [LONG_AGO_S if past.on else unit.limits.next_switch_s(past) for unit, past in pairs]
    return in_service(duty, edges_s) & (edges_s[:-1, None] >= free_s)


def is_stranded(duty: Duty, spells: Spells, edges_s: Array) -> Array:
    """For each span between the edges: whether no pump could be run as it begins, for outages or for want of starts."""
    times_s, actuator = edges_s[:-1], duty.actuator
    able, on = in_service(duty, edges_s), actuator.on(spells.at(times_s)[0])
    for i, (unit, past, planned) in enumerate(zip(actuator.units, duty.past, starts_s(duty, spells), strict=True)):
        age_s = times_s[:, None] - np.array([*past.starts_s, *planned])
        used = ((age_s >= 0) & (age_s < DAY_S)).sum(axis=1)
        able[:, i] &= (unit.kind == "pump") & (on[:, i] | (used < (unit.limits.max_starts or np.inf)))
    return np.asarray(~able.any(axis=1))


def starts_s(duty: Duty, spells: Spells) -> list[list[int]]:
    """When the spells start each unit."""
    on = duty.actuator.on(np.append(duty.line_up, spells.line_up))
    return [spells.start_s[own].tolist() for own in (on[1:] > on[:-1]).T]


def _clear_of(outages_s: Sequence[tuple[int, int]], start: tuple[int, int], stop: tuple[int, int]) -> Iterator[Gap]:
    """A run, given by the spell and the time of each end, stays on its side of each outage."""
    for begin_s, end_s in outages_s:
        if start[1] >= end_s:
            yield Gap(FIXED, start[0], start[1] - end_s)
        else:
            yield Gap(stop[0], FIXED, max(begin_s, start[1]) - stop[1])
