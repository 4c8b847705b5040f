"""The limits on starts, runs and rests, and outages, as least gaps between a timetable's switches."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hydraulic.actuators import Actuator
from wdn_rmpc.control.hydraulic.timetable import Spells, Timetable

DAY_S = 86_400
LONG_AGO_S = -10 * DAY_S
FIXED = -1  # in place of a switch: the gap is to a time that cannot move


class Past(NamedTuple):
    """Of one unit. Times are those of a timetable."""

    on: bool = False
    since_s: int = LONG_AGO_S
    starts_s: tuple[int, ...] = ()  # of the last day

    def switched(self, time_s: int) -> "Past":
        return Past(not self.on, time_s, self.starts_s if self.on else (*self.starts_s, time_s))

    def later_by(self, seconds: int) -> "Past":
        starts = tuple(start + seconds for start in self.starts_s if start + seconds > -DAY_S)
        return Past(self.on, max(self.since_s + seconds, LONG_AGO_S), starts)


class Duty(NamedTuple):
    """What binds one actuator's switching from now on. Each has an entry per unit."""

    actuator: Actuator
    past: Sequence[Past]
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
                past = [own if own.on == bool(line_up >> i & 1) else own.switched(time_s) for i, own in enumerate(past)]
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
        on, last, last_s = past.on, FIXED, past.since_s
        starts = [(FIXED, start_s) for start_s in past.starts_s]
        for spell, (time_s, line_up) in enumerate(zip(times, line_ups, strict=True)):
            if bool(line_up >> i & 1) == on:
                continue
            if on:
                yield from _clear_of(outages, (last, max(last_s, times[0])), (spell, time_s))
            if not (
                on and last == FIXED and any(begin <= time_s < end for begin, end in outages)
            ):  # a trip stops it at once
                yield Gap(last, spell, time_s - last_s - (unit.min_run_s if on else unit.min_rest_s))
            if not on:
                if unit.max_starts and len(starts) >= unit.max_starts:
                    first, first_s = starts[-unit.max_starts]
                    yield Gap(first, spell, time_s - first_s - DAY_S)
                starts.append((spell, time_s))
            on, last, last_s = not on, spell, time_s
        if on:
            yield from _clear_of(outages, (last, max(last_s, times[0])), (FIXED, end_s))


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
    free_s = []
    for unit, past in zip(duty.actuator.units, duty.past, strict=True):
        spent = (
            past.starts_s[-unit.max_starts :][:1] if unit.max_starts and len(past.starts_s) >= unit.max_starts else ()
        )
        free_s.append(
            LONG_AGO_S if past.on else max([past.since_s + unit.min_rest_s, *(first_s + DAY_S for first_s in spent)])
        )
    return in_service(duty, edges_s) & (edges_s[:-1, None] >= free_s)


def is_stranded(duty: Duty, spells: Spells, edges_s: Array) -> Array:
    """For each span between the edges: whether no pump could be run as it begins, for outages or for want of starts."""
    times_s, actuator = edges_s[:-1], duty.actuator
    able, on = in_service(duty, edges_s), actuator.on(spells.at(times_s)[0])
    for i, (unit, past, planned) in enumerate(zip(actuator.units, duty.past, starts_s(duty, spells), strict=True)):
        age_s = times_s[:, None] - np.array([*past.starts_s, *planned])
        used = ((age_s >= 0) & (age_s < DAY_S)).sum(axis=1)
        able[:, i] &= (unit.kind == "pump") & (on[:, i] | (used < (unit.max_starts or np.inf)))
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
