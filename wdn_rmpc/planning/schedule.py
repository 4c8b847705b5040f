"""A solved policy as the tables that an operator reads."""

import numpy as np
import pandas as pd

from wdn_rmpc.control.timetable import Timetable
from wdn_rmpc.model.surrogate import Model
from wdn_rmpc.planning.clock import Clock
from wdn_rmpc.planning.envelope import Envelope
from wdn_rmpc.planning.forecasts import Forecasts

Runs = list[tuple[float, float]]


def by_hour(envelope: Envelope, ahead: Forecasts, guaranteed_hours: int) -> pd.DataFrame:
    hours = np.arange(len(ahead.demand_lps))
    columns = {
        "hour": hours,
        "time": [ahead.clock.after(hour).isoformat(timespec="minutes") for hour in hours.tolist()],
        "price": ahead.price_per_kwh.mean(axis=1),
        "price_known": ahead.price_known.astype(int),
        "demand_lps": ahead.demand_lps,
        "demand_bound_lps": ahead.demand_bound_lps,
        "energy_kwh": envelope.power_kw.sum(axis=1),
        "cost": (envelope.power_kw * ahead.price_per_kwh).sum(axis=1),
        "guaranteed": (hours < guaranteed_hours).astype(int),
    }
    for kind, unit, ranges in (("flow", "lps", envelope.flows_lps), ("level", "m", envelope.levels_m)):
        for name, lines in ranges.items():
            for end, line in zip(("", "_low", "_high"), lines, strict=True):
                columns[f"{kind}{end}_{unit}:{name}"] = line.round(6)
    return pd.DataFrame(columns)


def on_and_off(timetable: Timetable | None, model: Model, clock: Clock) -> pd.DataFrame:
    """A row for each run of a fixed-speed pump, and for each spell in which a bypass is open."""
    rows = []
    for i, runs in timetable.runs.items() if timetable else ():
        station, runs = model.stations[i], list(runs)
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
