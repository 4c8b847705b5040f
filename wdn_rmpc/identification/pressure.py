"""Fit the lowest pressure at the nodes that come nearest to their limits."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.identification.regression import Sample, regress
from wdn_rmpc.identification.site import Site
from wdn_rmpc.identification.zones import Zones
from wdn_rmpc.model.surrogate import Linear, Pressures

MOST_NODES = 6  # in one zone
NEAR_M = 1.0
FEWEST_HOURS = 24  # near the limit, for each of two planes
WORTH_A_PLANE = 0.8  # of the error with one


def fit_pressures(site: Site, sample: Sample) -> Pressures | None:
    watched = dict(site.limits.min_pressure_m)
    if not watched:
        return None
    zones, number = Zones(site, sample.storage), {name: i for i, name in enumerate(site.network.nodes)}
    by_zone = defaultdict(list)
    for name in watched:
        by_zone[tuple(zones.around([number[name]]))].append(name)
    rows: list[tuple[str, Linear, float]] = []
    for relevant, names in by_zone.items():
        pressure = sample.record.pressure_m[:, [number[name] for name in names]]
        room = pressure - [watched[name] for name in names]
        for node in _critical(room):
            planes, error = _fit(replace(sample, relevant=np.array(relevant)), pressure[:, node], room[:, node])
            rows += [(names[node], plane, error) for plane in planes]
    nodes, linears, errors = zip(*rows, strict=True)
    return Pressures(watched=watched, nodes=list(nodes), lowest_m=Linear.stack(list(linears)), error_m=np.array(errors))


def _critical(room: Array) -> list[int]:
    """Nodes are added until, in every hour that comes near a limit, one of them is about the worst off."""
    worst = room.min(axis=1)
    open_hours = worst < max(worst.min(), 0) + NEAR_M
    chosen: list[int] = []
    while open_hours.any() and len(chosen) < MOST_NODES:
        chosen.append(int(np.bincount(room[open_hours].argmin(axis=1)).argmax()))
        open_hours &= room[:, chosen[-1]] > worst + 1e-3
    return chosen


def _fit(sample: Sample, pressure: Array, room: Array) -> tuple[list[Linear], float]:
    """One plane, or the lower of two: an hour's lowest pressure is at its end or its start, as the tanks fall or rise.

    The fit leans to the hours near the limit, and its bound is taken there: no others can break it.
    """
    near = room <= max(np.quantile(room, 0.1), NEAR_M)
    weight, columns = sample.weight * np.where(near, 1, 0.02), sample.variables()

    def fitted(*groups: Array) -> list[Linear]:
        return [sample.linear(*regress(columns, pressure, weight * (group + 1e-4))) for group in groups]

    def heights(planes: list[Linear]) -> Array:
        return Linear.stack(planes)(*sample.at)

    def misfit(planes: list[Linear]) -> float:
        return float(np.sqrt(np.average((heights(planes).min(axis=1) - pressure) ** 2, weights=weight)))

    best = fitted(np.ones(len(room)))
    least = WORTH_A_PLANE * misfit(best)
    for flow in columns[:, len(sample.storage.area_m2) :].T:
        first = flow > np.median(flow[near])
        for _ in range(10):
            planes = fitted(first, ~first)
            first = heights(planes).argmin(axis=1) == 0
        if min(first[near].sum(), (~first[near]).sum()) >= FEWEST_HOURS and misfit(planes) < least:
            best, least = planes, misfit(planes)
    return best, max(float((heights(best).min(axis=1) - pressure)[near].max()), 0.0)
