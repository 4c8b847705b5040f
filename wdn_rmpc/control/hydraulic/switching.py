"""The limits on starts, runs and rests, and outages, as least gaps between a timetable's switches."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hydraulic.actuators import Actuator
from wdn_rmpc.control.hydraulic.staggering import staggered, start_delays_s
from wdn_rmpc.control.hydraulic.timetable import Spells, Timetable
from wdn_rmpc.model.history import DAY_S, HOUR_S, LONG_AGO_S, PumpHistory

FIXED = -1  # in place of a switch: the gap is to a time that cannot move


class SwitchingConstraints(NamedTuple):
    """What binds one actuator's switching from now on. `past` and `outages_s` have an entry per unit."""

    actuator: Actuator
    past: Sequence[PumpHistory]
    outages_s: Sequence[Sequence[tuple[int, int]]]

    @property
    def line_up(self) -> int:
        """As it was left."""
        return sum(past.on << i for i, past in enumerate(self.past))

    def after(self, spells: Spells, end_s: int) -> "SwitchingConstraints":
        """Once the spells have been carried out up to this time."""
        past, spells = list(self.past), staggered(self.actuator, self.past, spells)
        for time_s, line_up in zip(spells.start_s.tolist(), spells.line_up.tolist(), strict=True):
            if time_s < end_s:
                past = [own.switched(bool(line_up >> i & 1), time_s) for i, own in enumerate(past)]
        return self._replace(past=past)


class Gap(NamedTuple):
    """The `later` spell may begin earlier by `spare_s`, against the `earlier` one. Either may be FIXED."""

    earlier: int
    later: int
    spare_s: int


def gaps(constraints: SwitchingConstraints, spells: Spells, end_s: int) -> Iterator[Gap]:
    """A timetable keeps every limit if no gap has a negative spare."""
    times, line_ups = spells.start_s.tolist(), spells.line_up.tolist()
    delays_s = start_delays_s(constraints.actuator, constraints.past, spells)
    for i, (unit, past, outages) in enumerate(
        zip(constraints.actuator.units, constraints.past, constraints.outages_s, strict=True)
    ):
        last, spell_at = FIXED, dict[int, int]()
        for spell, (time_s, line_up) in enumerate(zip(times, line_ups, strict=True)):
            if bool(line_up >> i & 1) == past.on:
                continue
            time_s += delays_s.get((spell, i), 0)
            if past.on:
                yield from _clear_of(outages, (last, max(past.since_s, times[0])), (spell, time_s))
            is_tripped = past.on and last == FIXED and any(begin <= time_s < end for begin, end in outages)
            for earlier_s, least_s in () if is_tripped else unit.limits.least_gaps_s(past):
                yield Gap(spell_at.get(earlier_s, FIXED), spell, time_s - earlier_s - least_s)
            past, last, spell_at[time_s] = past.switched(not past.on, time_s), spell, spell
        if past.on:
            yield from _clear_of(outages, (last, max(past.since_s, times[0])), (FIXED, end_s))


def is_allowed(constraints: SwitchingConstraints, spells: Spells, end_s: int) -> bool:
    return all(gap.spare_s >= 0 for gap in gaps(constraints, spells, end_s))


def are_allowed(switching: Sequence[SwitchingConstraints], timetable: Timetable, end_s: int) -> bool:
    return all(is_allowed(constraints, spells, end_s) for constraints, spells in zip(switching, timetable, strict=True))


def extended(constraints: SwitchingConstraints, spells: Spells, end_s: int, edges_s: Array) -> Spells:
    """Over these hours. Past `end_s` it goes on as it did a day before, from the first switch at which it may."""
    now_s, until_s = int(edges_s[0]), int(edges_s[-1])
    own, again = spells.between(now_s, until_s), spells.later_by(DAY_S).between(end_s, until_s)
    for join_s in again.start_s.tolist() if end_s < until_s else ():
        if is_allowed(constraints, joined := own.followed_by(again.between(join_s, until_s)), until_s):
            return joined
    return own


def with_spell(constraints: SwitchingConstraints, spells: Spells, first: Spells, until_s: int, end_s: int) -> Spells:
    """Beginning with another setting, which lasts to this time or else as little longer as the limits allow.

    To hold it until a switch that was due anyway takes no further start. If no length will do, the later spells are
    left to break the limits.
    """
    now_s = int(first.start_s[0])
    held_s = [now_s + max(unit.limits.min_run_s, unit.limits.min_rest_s) for unit in constraints.actuator.units]
    for time_s in sorted({until_s, *held_s, *spells.start_s[:3].tolist()}):
        if max(until_s, now_s + 1) <= time_s < end_s:
            changed = first.followed_by(spells.between(time_s, end_s))
            if is_allowed(constraints, changed, end_s):
                return changed
    return first.followed_by(spells.between(max(until_s, now_s + 1), end_s))


def without_brief_spell(switching: Sequence[SwitchingConstraints], timetable: Timetable) -> Timetable | None:
    """With no run or rest of under half an hour that begins in the coming hour. Refinement cannot remove one."""
    changed, found = list(timetable), False
    for i, (constraints, spells) in enumerate(zip(switching, timetable, strict=True)):
        line_ups = np.append(constraints.line_up, spells.line_up)
        switches = np.flatnonzero(np.diff(line_ups))
        for first, end in pairwise(switches.tolist()):
            begins_s, ends_s = spells.start_s[[first, end]]
            undone = (line_ups[first] ^ line_ups[first + 1]) & (line_ups[end] ^ line_ups[end + 1])
            if undone and begins_s < HOUR_S and ends_s - begins_s < HOUR_S / 2:
                line_up, speed = spells.line_up.copy(), spells.speed.copy()
                line_up[first:end], speed[first:end] = line_up[end], speed[end]
                changed[i], found = Spells.of(spells.start_s, line_up, speed), True
                break
    return tuple(changed) if found else None


def in_service(constraints: SwitchingConstraints, edges_s: Array) -> Array:
    """For each span between the edges, and each unit: whether no outage touches it."""
    clear = np.ones((len(edges_s) - 1, len(constraints.past)), dtype=bool)
    for i, outages in enumerate(constraints.outages_s):
        for begin_s, end_s in outages:
            clear[(edges_s[1:] > begin_s) & (edges_s[:-1] < end_s), i] = False
    return clear


def could_run(constraints: SwitchingConstraints, edges_s: Array) -> Array:
    """Like `in_service`, but false too while an idle unit's past keeps it from starting."""
    pairs = zip(constraints.actuator.units, constraints.past, strict=True)
    free_s = [LONG_AGO_S if past.on else unit.limits.next_switch_s(past) for unit, past in pairs]
    return in_service(constraints, edges_s) & (edges_s[:-1, None] >= free_s)


def is_stranded(constraints: SwitchingConstraints, spells: Spells, edges_s: Array) -> Array:
    """For each span between the edges: whether no pump could be run as it begins, for outages or for want of starts."""
    times_s, actuator = edges_s[:-1], constraints.actuator
    able, on = in_service(constraints, edges_s), actuator.on(spells.at(times_s)[0])
    for i, (unit, past, planned) in enumerate(
        zip(actuator.units, constraints.past, starts_s(constraints, spells), strict=True)
    ):
        age_s = times_s[:, None] - np.array([*past.starts_s, *planned])
        used = ((age_s >= 0) & (age_s < DAY_S)).sum(axis=1)
        able[:, i] &= (unit.kind == "pump") & (on[:, i] | (used < (unit.limits.max_starts or np.inf)))
    return np.asarray(~able.any(axis=1))


def starts_s(constraints: SwitchingConstraints, spells: Spells) -> list[list[int]]:
    """When the spells start each unit."""
    on = constraints.actuator.on(np.append(constraints.line_up, spells.line_up))
    return [spells.start_s[own].tolist() for own in (on[1:] > on[:-1]).T]


def _clear_of(outages_s: Sequence[tuple[int, int]], start: tuple[int, int], stop: tuple[int, int]) -> Iterator[Gap]:
    """A run, given by the spell and the time of each end, stays on its side of each outage."""
    for begin_s, end_s in outages_s:
        if start[1] >= end_s:
            yield Gap(FIXED, start[0], start[1] - end_s)
        else:
            yield Gap(stop[0], FIXED, max(begin_s, start[1]) - stop[1])
