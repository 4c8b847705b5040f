"""When a fixed-speed pump starts or stops, given its share of an hour. Plants and plans share this rule."""

import math
from collections.abc import Mapping

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.exchange import Switch
from wdn_rmpc.model.limits import Drive
from wdn_rmpc.model.surrogate import Model


def switch_time_h(switch: Switch, duty: float, drive: Drive, hour: int) -> float:
    """The time within the hour, in whole minutes, at which the pump changes over; 1 if it does not."""
    if not switch.running and starts_left(switch, drive, hour) <= 0:
        return 1.0
    wanted = duty if switch.running else 1 - duty
    earliest = (drive.min_run_h if switch.running else drive.min_rest_h) - switch.held_h
    return min(max(round(wanted * 60), math.ceil(max(earliest, 0) * 60 - 1e-6)), 60) / 60


def next_switch(switch: Switch, time_h: float, hour: int) -> Switch:
    """The pump's record at the end of an hour in which it changed over at `time_h`."""
    starts = tuple(start for start in switch.starts if start > hour - 24)
    duty = time_h if switch.running else 1 - time_h
    if time_h >= 1:
        return Switch(switch.running, switch.held_h + 1, starts, duty)
    return Switch(not switch.running, 1 - time_h, starts if switch.running else (*starts, hour), duty)


def starts_left(switch: Switch, drive: Drive, hour: int) -> float:
    """How many starts the 24 hours that end with this one still allow."""
    if drive.max_starts is None:
        return math.inf
    return drive.max_starts - sum(start > hour - 24 for start in switch.starts)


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
    return u
