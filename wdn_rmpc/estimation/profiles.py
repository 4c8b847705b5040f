"""The ways in which a zone's demand may differ from the file over the week, and how far it is expected to."""

from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.estimation.record import Record
from wdn_rmpc.estimation.zones import Zones
from wdn_rmpc.model.history import WEEK_H


class Aspect(NamedTuple):
    """One of those ways, which is taken or left as a whole."""

    name: str
    columns: dict[int, Array]  # for each of its zones, by hour of the week: each term's standard deviation in L/s

    @property
    def terms(self) -> int:
        return next(iter(self.columns.values())).shape[1]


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
    usual = zones.usual_lps.T[..., None]
    filed_shape = usual / usual.mean(axis=1, keepdims=True) - 1  # a term of the shape too, so that it can be forgotten
    # The file's day may also be right but for its clock, as when its patterns were made in winter time.
    shifted = [0.4 * (np.roll(filed_shape, hours, axis=1) - filed_shape) for hours in (-2, -1, 1, 2)]
    # A new shape has its own mean too. Held to the file's, it would make up the rest in hours that no level shows.
    harmonics = np.broadcast_to(0.25 * day, (len(zones), *day.shape))
    daily = np.concatenate([0.7 * filed_shape, *shifted, harmonics], axis=2)
    by_zone = {
        "size": usual * np.where(zones.is_seeded, 3.0, 0.25)[:, None, None],
        "day": mean_lps[:, None, None] * daily,
    }
    by_zone |= {name: mean_lps[:, None, None] * columns for name, columns in weekly.items()}
    aspects = [
        Aspect(name, {zone: each[zone]})
        for name, each in by_zone.items()
        for zone in np.flatnonzero(zones.is_balanced).tolist()
    ]
    if (
        len(zones) > 1 or not aspects
    ):  # a town grows and changes its habits as a whole, which zones too small to prove it do too
        by_zone["size"] = 0.25 * usual * ~zones.is_seeded[:, None, None]
        aspects += [
            Aspect(name, dict(enumerate(each * zones.is_balanced[:, None, None]))) for name, each in by_zone.items()
        ]
    return aspects
