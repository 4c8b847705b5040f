"""How each pump has been switched, by the last plan and by what the operator says. Any controller can go on from it.

A pump's record is the times at which it went on and off in turn, in seconds from the top of a plan's hour.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence

from wdn_rmpc.errors import InputError, suggest
from wdn_rmpc.model.exchange import Observation, PumpReading
from wdn_rmpc.model.history import DAY_S, HOUR_S, LONG_AGO_S, PumpHistory
from wdn_rmpc.model.surrogate import Outline
from wdn_rmpc.model.switching import as_switch
from wdn_rmpc.planning.schedule import Spell
from wdn_rmpc.planning.state import Handover, hours_since
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.setup.clock import Clock

Switched = dict[str, list[int]]


def checked_running(running: Collection[str] | None, controlled: ControlledNetwork) -> Collection[str] | None:
    """Pumps in series may be named as one."""
    if running is None:
        return None
    known = [controlled.network.links[link] for link in controlled.scheduled_links]
    names = [part for name in running for part in ([name] if name in known else name.split("+"))]
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"--running: there is no controlled pump {unknown[0]!r}. {suggest(unknown[0], known)}")
    return names


def switched_so_far(
    controlled: ControlledNetwork,
    previous: Handover | None,
    running: Collection[str] | None,
    clock: Clock,
    logged: Mapping[str, Sequence[int]] = {},
) -> Switched:
    """As `logged`, or else as the last plan said. A pump that is not as that leaves it has changed over just now."""
    shift_s, found = HOUR_S * hours_since(previous, clock) if previous else 0, {}
    for name in (controlled.network.links[link] for link in controlled.switching_limits):
        planned_s = previous.switched_s.get(name) if previous else None
        times_s = [time_s - shift_s for time_s in planned_s or () if time_s - shift_s < clock.late_s]
        if name in logged:
            planned_s = times_s = list(logged[name])
        if running is not None and len(times_s) % 2 != (name in running):
            times_s.append(LONG_AGO_S if planned_s is None else clock.late_s)
        while len(times_s) > 2 and times_s[1] < -DAY_S:
            del times_s[:2]
        found[name] = times_s
    return found


def running_now(switched: Switched, surrogate: Outline | None) -> list[str]:
    """A controller on a surrogate knows only the pumps of its fixed-speed stations."""
    running = [name for name, times_s in switched.items() if len(times_s) % 2]
    if surrogate is None:
        return running
    steps = [name for station in surrogate.stations if station.steps for name in station.steps.names]
    return [name for name in running if any(name in (step, *step.split("+")) for step in steps)]


def readings_of(switched: Mapping[str, Sequence[int]], observation: Observation) -> dict[str, PumpReading]:
    readings, hour = {}, observation.hour
    for name, times_s in switched.items():
        history = PumpHistory()
        for time_s in times_s:
            history = history.switched(not history.on, hour * HOUR_S + time_s)
        is_available = observation.orders.is_in_service(name)
        readings[name] = PumpReading(history.on, history=as_switch(history, hour), available=is_available)
    return readings


def switched_by_plan(so_far: Switched, spells: Iterable[Spell], clock: Clock) -> Switched:
    """With the plan's own switches added."""
    spells, found = sorted(spells, key=lambda spell: spell.on_h), {}
    for name, before_s in so_far.items():
        times_s = [*before_s, *[clock.late_s] * (len(before_s) % 2)]
        for spell in spells:
            if name in (spell.link, *spell.link.split("+")) and spell.off_h * HOUR_S > clock.late_s:
                on_s, off_s = max(round(spell.on_h * HOUR_S), clock.late_s), round(spell.off_h * HOUR_S)
                times_s = [*times_s[:-1], off_s] if times_s[-1:] == [on_s] else [*times_s, on_s, off_s]
        found[name] = times_s
    return found
