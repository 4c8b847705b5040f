"""When a fixed-speed pump starts or stops, given its share of an hour. Plants and plans share this rule.

A step switches at most once in an hour. One that is on runs for its share and stops; one that is off starts late and
ends the hour on. So runs join across the hours.
"""

from bisect import bisect_left
from collections.abc import Mapping, Sequence

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.exchange import Decision, Observation, Switch
from wdn_rmpc.model.limits import Drive, Limits
from wdn_rmpc.model.surrogate import Model, Outline

DAY_H = 24
_SECONDS = 3600
_GATE = Drive(fixed=True, min_run_h=0, min_rest_h=0)


def most_in_a_day(times_s: Sequence[int]) -> int:
    """Of these starts, which are in order, in any 24 hours."""
    return max((bisect_left(times_s, time_s + DAY_H * _SECONDS) - i for i, time_s in enumerate(times_s)), default=0)


def step_drives(drive: Drive, count: int, bypass_first: bool) -> list[Drive]:
    """What binds each step of a station. A bypass may open and shut at will."""
    return [_GATE if bypass_first and step == 0 else drive for step in range(count)]


def held_until_h(switch: Switch, drive: Drive, hour: int) -> float:
    """For how long from the start of this hour the pump has to stay as it is."""
    if switch.running:
        return max(drive.min_run_h - switch.held_h, 0.0)
    spent = drive.max_starts and len(switch.starts) >= drive.max_starts
    freed = sorted(switch.starts)[-(drive.max_starts or 0)] + DAY_H - hour if spent else 0.0
    return max(drive.min_rest_h - switch.held_h, freed, 0.0)


def switch_time_h(switch: Switch, duty: float, drive: Drive, hour: int) -> float:
    """The time within the hour, in whole seconds, at which the pump changes over; 1 if it does not.

    A running pump runs first and an idle one last, so that runs join across the hours.
    """
    wanted = duty if switch.running else 1 - duty
    return round(min(max(wanted, held_until_h(switch, drive, hour)), 1) * _SECONDS) / _SECONDS


def next_switch(switch: Switch, time_h: float, hour: int) -> Switch:
    """The pump's record at the end of an hour in which it changed over at `time_h`."""
    starts = tuple(start for start in switch.starts if start > hour + 1 - DAY_H)
    duty = time_h if switch.running else 1 - time_h
    if time_h >= 1:
        return Switch(switch.running, switch.held_h + 1, starts, duty)
    return Switch(not switch.running, 1 - time_h, starts if switch.running else (*starts, hour + time_h), duty)


def runs(switch: Switch, duties: Sequence[float], drive: Drive, hour: int) -> list[tuple[float, float]]:
    """When these duties have the pump go on and off, in hours from the start of `hour`."""
    times = [0.0] * switch.running
    for ahead, duty in enumerate(duties):
        time_h = switch_time_h(switch, duty, drive, hour + ahead)
        times += [ahead + time_h] * (time_h < 1)
        switch = next_switch(switch, time_h, hour + ahead)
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
            next_switch(switch, switch_time_h(switch, float(duty), drive, hour), hour)
            for switch, duty, drive in zip(switches, duties, station_drives(model, limits, i), strict=False)
        ]
    return after
