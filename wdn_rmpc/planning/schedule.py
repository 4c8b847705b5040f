"""A solved policy as the tables that an operator reads."""

import numpy as np
import pandas as pd

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.mpc import Policy
from wdn_rmpc.model import switching
from wdn_rmpc.model.exchange import Observation
from wdn_rmpc.model.switching import station_drives
from wdn_rmpc.planning.envelope import Envelope
from wdn_rmpc.setup.clock import Clock

Runs = list[tuple[float, float]]


def by_hour(
    envelope: Envelope, observation: Observation, price_known: Array, clock: Clock, guaranteed_hours: int
) -> pd.DataFrame:
    hours = np.arange(len(observation.demand_lps))
    columns = {
        "hour": hours,
        "time": [clock.after(hour).isoformat(timespec="minutes") for hour in hours.tolist()],
        "price": observation.price_per_kwh.mean(axis=1),
        "price_known": price_known.astype(int),
        "demand_lps": observation.demand_lps,
        "demand_bound_lps": observation.demand_bound_lps,
        "energy_kwh": envelope.power_kw.sum(axis=1),
        "cost": (envelope.power_kw * observation.price_per_kwh).sum(axis=1),
        "guaranteed": (hours < guaranteed_hours).astype(int),
    }
    for kind, unit, ranges in (("flow", "lps", envelope.flows_lps), ("level", "m", envelope.levels_m)):
        for name, lines in ranges.items():
            for end, line in zip(("", "_low", "_high"), lines, strict=True):
                columns[f"{kind}{end}_{unit}:{name}"] = line.round(6)
    return pd.DataFrame(columns)


def on_and_off(policy: Policy, clock: Clock) -> pd.DataFrame:
    """A row for each run of a fixed-speed pump, and for each spell in which a bypass is open."""
    rows, task = [], policy.task
    for i, duty in policy.duties.items():
        station, observation = task.model.stations[i], task.observation
        steps = zip(observation.switches[i], duty.T.tolist(), station_drives(task.model, task.limits, i), strict=True)
        runs = [switching.runs(*step, observation.hour) for step in steps]
        assert station.steps
        if station.steps.bypass_first:  # its step lies under the pumps', but the valve shuts while they run
            runs[0] = _without(runs[0], sorted(run for step in runs[1:] for run in step))
        for step, name in enumerate(station.steps.names):
            kind = "bypass" if station.steps.bypass_first and step == 0 else "pump"
            rows += [(station.name, name, kind, *(clock.after(h).isoformat() for h in run), *run) for run in runs[step]]
    return pd.DataFrame(rows, columns=["station", "pump", "kind", "on", "off", "on_h", "off_h"])


def _without(runs: Runs, others: Runs) -> Runs:
    for on, off in others:
        runs = [(a, b) for start, end in runs for a, b in ((start, min(end, on)), (max(start, off), end)) if b > a]
    return runs
