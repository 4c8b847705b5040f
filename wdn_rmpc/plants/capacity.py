"""Whether the pumps can meet the demand at all."""

from dataclasses import replace

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.exchange import Decision
from wdn_rmpc.model.history import WEEK_H
from wdn_rmpc.model.schedule import Schedule
from wdn_rmpc.network.conditions import Conditions
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.plants.controlled_plant import ControlledPlant
from wdn_rmpc.plants.pump_ratings import PumpRatings

LOST_SHARE = 0.5  # of the first day's water, by the last day of the week


def starved_tanks(controlled: ControlledNetwork) -> list[int]:
    """Those of each zone that drains under the file's own operation, and also with every pump flat out.

    The second alone would not do, as a booster that never rests can empty a zone that is well supplied.
    """
    week = controlled.baseline.week
    zones = {station.fills for station in controlled.stations if station.fills}
    zones = {zone for zone in zones if _drains(controlled, zone, week.levels_m, week.dry)}
    if not zones:
        return []
    flat_out = Decision(np.zeros(len(controlled.stations)), schedule=Schedule(controlled.top_settings))
    drives = tuple(replace(drive, max_kw=np.inf, max_starts=None) for drive in controlled.limits.drives)
    ratings, limits = PumpRatings.ideal(len(controlled.network.pumps)), replace(controlled.limits, drives=drives)
    with ControlledPlant(replace(controlled, ratings=ratings, limits=limits), Conditions(WEEK_H)) as plant:
        hours = [plant.step(flat_out) for _ in range(WEEK_H)]
    levels_m, dry = np.array([hour.levels_m for hour in hours]), np.array([hour.dry for hour in hours])
    return sorted({tank for zone in zones if _drains(controlled, zone, levels_m, dry) for tank in zone})


def _drains(controlled: ControlledNetwork, zone: tuple[int, ...], levels_m: Array, dry: Array) -> bool:
    tanks = controlled.network.tanks
    held_m3 = np.sum([tanks[i].volume_m3(levels_m[:, i]) - tanks[i].volume_m3(tanks[i].bottom_m) for i in zone], axis=0)
    return bool(dry[24:, list(zone)].all(axis=1).any() or held_m3[-24:].max() < LOST_SHARE * held_m3[:24].min())
