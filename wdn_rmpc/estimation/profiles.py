"""The ways in which a zone's demand may differ from the file over the week, and how far it is expected to."""

from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.estimation.record import WEEK_H, Record
from wdn_rmpc.estimation.zones import Zones


class Aspect(NamedTuple):
    """One of those ways, which is taken or left as a whole."""

    name: str
    zone: int
    columns: Array  # L/s, by hour of the week: one standard deviation of each of its terms


def aspects_of(zones: Zones, record: Record, mean_lps: Array) -> list[Aspect]:
    """Shapes are sums of harmonics of the day, of which the fast ones are expected to be small."""
    hour = np.arange(WEEK_H) + 0.5 + zones.network.clock_hour
    weekday, angles = hour // 24 % 7, 2 * np.pi * np.outer(hour, np.arange(1, 13)) / 24
    waves = np.hstack([np.sin(angles), np.cos(angles)]) / np.tile(np.arange(1, 13), 2) ** 0.8
    day = np.column_stack([np.full(WEEK_H, 0.7), waves])
    weeks = len(np.unique(record.day)) / 7
    weekly = {}
    if weeks >= 1.4:  # a single weekend cannot be told from chance
        weekly["weekend"] = 0.15 * day * (weekday >= 5)[:, None]
    if weeks >= 2.4:
        weekly["Sunday"] = 0.08 * day * (weekday == 6)[:, None]
        weekly["weekdays"] = 0.05 * (weekday[:, None] == np.arange(5))
    aspects = []
    for zone, usual_lps in enumerate(zones.usual_lps.T):
        filed_shape = usual_lps / usual_lps.mean() - 1  # a term of the shape too, so that it can be forgotten
        aspects += [
            Aspect("size", zone, usual_lps[:, None] * (3.0 if zones.is_seeded[zone] else 0.4)),
            Aspect("day", zone, mean_lps[zone] * np.column_stack([0.7 * filed_shape, 0.25 * waves])),
            *(Aspect(name, zone, mean_lps[zone] * columns) for name, columns in weekly.items()),
        ]
    return aspects
