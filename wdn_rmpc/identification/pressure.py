"""Fit the lowest pressure at the nodes that come nearest to their limits."""

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.identification.regression import Sample, regress
from wdn_rmpc.identification.site import Site
from wdn_rmpc.model.surrogate import Linear, Pressures

MOST_NODES = 8
NEAR_M = 1.0


def fit_pressures(site: Site, sample: Sample) -> Pressures | None:
    watched = dict(site.limits.min_pressure_m)
    if not watched:
        return None
    number = {name: i for i, name in enumerate(site.network.nodes)}
    pressure = sample.record.pressure_m[:, [number[name] for name in watched]]
    room = pressure - list(watched.values())
    critical = _critical(room)
    fits = [_fit(sample, pressure[:, node], room[:, node]) for node in critical]
    return Pressures(
        watched=watched,
        nodes=[list(watched)[node] for node in critical],
        lowest_m=Linear.stack([linear for linear, _ in fits]),
        error_m=np.array([error for _, error in fits]),
    )


def _critical(room: Array) -> list[int]:
    """Nodes are added until, in every hour that comes near a limit, one of them is about the worst off."""
    worst = room.min(axis=1)
    open_hours = worst < max(worst.min(), 0) + NEAR_M
    chosen: list[int] = []
    while open_hours.any() and len(chosen) < MOST_NODES:
        chosen.append(int(np.bincount(room[open_hours].argmin(axis=1)).argmax()))
        open_hours &= room[:, chosen[-1]] > worst + 1e-3
    return chosen


def _fit(sample: Sample, pressure: Array, room: Array) -> tuple[Linear, float]:
    """The fit leans to the hours near the limit, and its bound is taken there: no others can break it."""
    near = max(np.quantile(room, 0.1), NEAR_M)
    weight = sample.weight * np.where(room <= near, 1, 0.02)
    slopes, intercept = regress(sample.variables(), pressure, weight)
    linear = sample.linear(slopes, intercept)
    return linear, max(float((linear(*sample.at)[:, 0] - pressure)[room <= near].max()), 0.0)
