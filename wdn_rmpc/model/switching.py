"""When a fixed-speed pump starts or stops, given its share of an hour. Plants and plans share this rule.

A step switches at most once in an hour. One that is on runs for its share and stops; one that is off starts late and
ends the hour on. So runs join across the hours.
"""

import math
from collections.abc import Mapping, Sequence

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.exchange import Decision, Observation, Switch
from wdn_rmpc.model.history import HOUR_S, LONG_AGO_S, PumpHistory
from wdn_rmpc.model.limits import Drive, Limits
from wdn_rmpc.model.surrogate import Model, Outline

_GATE = Drive(fixed=True, min_run_h=0, min_rest_h=0)


def as_switch(history: PumpHistory, hour: int, duty: float = 0.0) -> Switch:
    """A history that counts from hour 0, as controllers are shown it at the start of this hour."""
    held_h = _hours_ago(history.since_s, hour) if history.since_s > LONG_AGO_S else math.inf
    starts = tuple(start_s // HOUR_S + start_s % HOUR_S / HOUR_S for start_s in history.recent_starts_s(hour * HOUR_S))
    return Switch(history.on, held_h, starts, duty)


def _hours_ago(time_s: int, hour: int) -> float:
    """The whole hours go first, so that the answer is the same to the last digit on any day of a run."""
    return hour - time_s // HOUR_S - time_s % HOUR_S / HOUR_S


def history_of(switch: Switch, hour: int) -> PumpHistory:
    """The inverse of `as_switch`."""
    since_s = round(max((hour - switch.held_h) * HOUR_S, LONG_AGO_S))
    return PumpHistory(switch.running, since_s, tuple(sorted(round(start * HOUR_S) for start in switch.starts)))


def step_drives(drive: Drive, count: int, bypass_first: bool) -> list[Drive]:
    """What binds each step of a station. A bypass may open and shut at will."""
    return [_GATE if bypass_first and step == 0 else drive for step in range(count)]


def held_until_h(switch: Switch, drive: Drive, hour: int) -> float:
    """For how long from the start of this hour the pump has to stay as it is."""
    gaps_s = drive.switching.least_gaps_s(history_of(switch, hour))
    return max(0.0, *(gap_s / HOUR_S - _hours_ago(earlier_s, hour) for earlier_s, gap_s in gaps_s))


def switch_time_s(history: PumpHistory, duty: float, drive: Drive, hour: int) -> int:
    """The second of the hour at which the pump changes over, or the hour's length if it does not."""
    wanted_s = round(HOUR_S * (duty if history.on else 1 - duty))
    return min(max(wanted_s, drive.switching.next_switch_s(history) - hour * HOUR_S, 0), HOUR_S)


def next_switch(switch: Switch, duty: float, drive: Drive, hour: int) -> Switch:
    """The pump's record at the end of an hour in which it was asked for this duty."""
    history = history_of(switch, hour)
    time_s = switch_time_s(history, duty, drive, hour)
    if time_s < HOUR_S:
        history = history.switched(not history.on, hour * HOUR_S + time_s)
    return as_switch(history, hour + 1, (time_s if switch.running else HOUR_S - time_s) / HOUR_S)


def runs(switch: Switch, duties: Sequence[float], drive: Drive, hour: int) -> list[tuple[float, float]]:
    """When these duties have the pump go on and off, in hours from the start of `hour`."""
    times = [0.0] * switch.running
    for ahead, duty in enumerate(duties):
        before, switch = switch, next_switch(switch, duty, drive, hour + ahead)
        if switch.running != before.running:
            times.append(ahead + (switch.duty if before.running else 1 - switch.duty))
    times += [float(len(duties))] * switch.running
    return [(on, off) for on, off in zip(times[::2], times[1::2], strict=True) if off > on]


def stepped_flows(
    model: Model, duty: Mapping[int, Array], x: Array, u: Array, hours: Array, demand_lps: Array
) -> Array:
    """`u` with the flows that these duties give at the fixed-speed stations. Each array has a row per hour."""
    u = u.copy()
    for _ in range(4 if duty else 0):  # each station's flow leans a little on the others'
        for i, shares in duty.items():
            station = model.stations[i]
            assert station.steps
            u[:, i] = (shares * station.steps.flow_lps(x, u, hours, demand_lps)).sum(axis=1)
            if station.least_lps:
                u[:, i] += (1 - shares[:, 0]) * station.least_lps(x, u, hours, demand_lps)[:, 0].clip(0)
    return u.clip(0)


def idle_switches(model: Outline) -> dict[int, list[Switch]]:
    """Every step of every fixed-speed station, off and free to start."""
    return {i: [Switch()] * len(station.steps.names) for i, station in enumerate(model.stations) if station.steps}


def step_switches(model: Outline, histories: Mapping[str, PumpHistory], hour: int) -> dict[int, list[Switch]]:
    """The steps' records from those of their pumps. A bypass is the step below every pump."""
    found = {}
    for i, station in enumerate(model.stations):
        if steps := station.steps:
            pumps = [histories.get(name) or histories[name.split("+")[0]] for name in steps.names[steps.bypass_first :]]
            bypass = [PumpHistory(on=any(pump.on for pump in pumps))] * steps.bypass_first
            found[i] = [as_switch(history, hour) for history in (*bypass, *pumps)]
    return found


def station_drives(model: Outline, limits: Limits, station: int) -> list[Drive]:
    """What binds each step of a fixed-speed station."""
    steps = model.stations[station].steps
    assert steps
    return step_drives(limits.drives[station], len(steps.names), steps.bypass_first)


def switches_after(
    model: Outline, limits: Limits, observation: Observation, decision: Decision
) -> dict[int, list[Switch]]:
    """The steps' records once an hour's duties are carried out. A station that is given none stays as it is."""
    hour, after = observation.hour, {}
    for i, switches in observation.switches.items():
        duties = [*decision.duty.get(i, [switch.running for switch in switches]), *[0.0] * len(switches)]
        after[i] = [
            next_switch(switch, float(duty), drive, hour)
            for switch, duty, drive in zip(switches, duties, station_drives(model, limits, i), strict=False)
        ]
    return after
