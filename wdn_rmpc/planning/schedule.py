"""A plan as the tables that an operator reads."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.exchange import Observation
from wdn_rmpc.network.elements import HOUR_S, Network
from wdn_rmpc.network.stations import Station
from wdn_rmpc.network.valves import Valve
from wdn_rmpc.planning.envelope import Envelope
from wdn_rmpc.setup.clock import Clock


class Spell(NamedTuple):
    """A pump runs at one speed, or a bypass or a valve is open. Times count from the top of the plan's first hour."""

    station: str
    link: str
    kind: str
    on_h: float
    off_h: float
    speed: float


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
        "energy_kwh": envelope.energy_kwh.sum(axis=1),
        "cost": (envelope.energy_kwh * observation.price_per_kwh).sum(axis=1),
        "guaranteed": (hours < guaranteed_hours).astype(int),
    }
    for kind, unit, ranges in (("flow", "lps", envelope.flows_lps), ("level", "m", envelope.levels_m)):
        for name, lines in ranges.items():
            for end, line in zip(("", "_low", "_high"), lines, strict=True):
                columns[f"{kind}{end}_{unit}:{name}"] = line.round(6)
    return pd.DataFrame(columns)


def spells_of(
    network: Network,
    stations: Iterable[Station],
    log: Iterable[tuple[int, int, float]],
    hours: int,
    valves: Iterable[Valve] = (),
) -> list[Spell]:
    """From each (second, link, setting), in the order of time."""
    changes: dict[int, dict[float, float]] = defaultdict(dict)
    for second, link, setting in log:
        if second < hours * HOUR_S:
            changes[link][second / HOUR_S] = setting
    spells = []
    held = [(station.name, link, link in station.gates) for station in stations for link in station.links]
    for name, link, is_bypass in held + [(valve.name, valve.link, False) for valve in valves]:
        kind = "pump" if network.link_kind[link] == "pump" else "bypass" if is_bypass else "valve"
        settings = [next(same) for _, same in groupby(changes[link].items(), key=lambda change: change[1])]
        for (on_h, setting), (off_h, _) in pairwise([*settings, (hours, 0.0)]):
            if setting:
                spells.append(
                    Spell(name, network.links[link], kind, on_h, off_h, setting if kind == "pump" else np.nan)
                )
    return spells


def on_and_off(spells: Iterable[Spell], clock: Clock) -> pd.DataFrame:
    """Hours count from the plan's own start, before which nothing can be done."""
    late_h, rows = clock.late_s / HOUR_S, []
    for station, link, kind, on_h, off_h, speed in spells:
        if off_h > late_h:
            times = clock.after(on_h).isoformat(), clock.after(off_h).isoformat()
            rows.append((station, link, kind, *times, max(on_h - late_h, 0), off_h - late_h, speed))
    return pd.DataFrame(rows, columns=["station", "pump", "kind", "on", "off", "on_h", "off_h", "speed"])
