"""Fit the lowest pressure at the nodes that come nearest to their limits.

Each zone has at most six. An hour's lowest pressure is the lowest of up to three linear functions of levels, flows and
demand. Where it jumps as a pump starts, the error bound is about that jump, and the schedule is cautious.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.identification.regression import Sample, regress
from wdn_rmpc.identification.zones import Zones
from wdn_rmpc.model.surrogate import Linear, Pressures
from wdn_rmpc.network.elements import Network
from wdn_rmpc.plants.controlled_network import ControlledNetwork

MOST_NODES = 6  # in one zone
NEAR_M = 1.0
MOST_PLANES = 3  # for one node
MOST_PATTERNS = 4
FEWEST_HOURS = 24  # near the limit, for each plane
WORTH_A_PLANE = 0.9  # of the misfit without it


class _Planes(NamedTuple):
    misfit: float
    fits: list[tuple[Array, Array]]
    group: Array  # each hour's lowest plane
    error: Array


def fit_pressures(controlled: ControlledNetwork, sample: Sample) -> Pressures | None:
    watched = controlled.limits.asked_pressure_m
    if not watched:
        return None
    zones, number = Zones(controlled, sample.storage), {name: i for i, name in enumerate(controlled.network.nodes)}
    patterns = _uneven_demand(controlled.network)
    by_zone = defaultdict(list)
    for name in watched:
        by_zone[tuple(zones.around([number[name]]))].append(name)
    rows: list[tuple[str, Linear, float]] = []
    for relevant, names in by_zone.items():
        pressure = sample.record.pressure_m[:, [number[name] for name in names]]
        room = pressure - [watched[name] for name in names]
        for node in _critical(room):
            planes = _fit(sample.around(np.array(relevant)), patterns, pressure[:, node], room[:, node])
            rows += [(names[node], plane, error) for plane, error in planes]
    nodes, linears, errors = zip(*rows, strict=True)
    return Pressures(watched=watched, nodes=list(nodes), lowest_m=Linear.stack(list(linears)), error_m=np.array(errors))


def _uneven_demand(network: Network) -> Array:
    """For each hour of the period, the main ways in which the consumers differ from a share of the total demand."""
    by_pattern = network.consumption_by_pattern_lps(network.period_h)
    total = np.column_stack([by_pattern.sum(axis=1), np.ones(len(by_pattern))])
    ways, size, _ = np.linalg.svd(by_pattern - total @ np.linalg.pinv(total) @ by_pattern, full_matrices=False)
    return ways[:, size > 1e-6 * np.linalg.norm(total)][:, :MOST_PATTERNS]


def _critical(room: Array) -> list[int]:
    """Nodes are added until, in every hour that comes near a limit, one of them is about the worst off."""
    worst = room.min(axis=1)
    open_hours = worst < max(worst.min(), 0) + NEAR_M
    chosen: list[int] = []
    while open_hours.any() and len(chosen) < MOST_NODES:
        chosen.append(int(np.bincount(room[open_hours].argmin(axis=1)).argmax()))
        open_hours &= room[:, chosen[-1]] > worst + 1e-3
    return chosen


def _fit(sample: Sample, patterns: Array, pressure: Array, room: Array) -> list[tuple[Linear, float]]:
    """Planes, with their bounds, whose lowest is the pressure: it is least at an hour's start, its end or a switch.

    The fit leans to the hours near the limit, and the bounds are taken there: no others can break it.
    """
    near = room <= max(np.quantile(room, 0.1), NEAR_M)
    weight, given = sample.weight * np.where(near, 1, 0.02), sample.variables()
    columns, own = np.hstack([given, patterns[sample.record.hour % len(patterns)]]), given.shape[1]

    def settled(group: Array) -> _Planes:
        """Fit each group of hours, give each hour to its lowest plane, and repeat."""
        count = group.max() + 1
        for _ in range(10):
            fits = [regress(columns, pressure, weight * ((group == j) + 1e-4)) for j in range(count)]
            heights = np.array([columns @ slopes + intercept for slopes, intercept in fits])
            group, error = heights.argmin(axis=0), heights.min(axis=0) - pressure
        fewest = np.bincount(group[near], minlength=count).min()
        misfit = np.sqrt(np.average(error**2, weights=weight)) if count == 1 or fewest >= FEWEST_HOURS else np.inf
        return _Planes(misfit, fits, group, error)

    best = settled(np.zeros(len(room), dtype=int))
    while (count := len(best.fits)) < MOST_PLANES:
        splits = [
            np.where((best.group == j) & (flow > np.median(flow[near & (best.group == j)])), count, best.group)
            for j in range(count)
            for flow in given[:, len(sample.storage.area_m2) :].T
        ]
        finer = min(map(settled, splits), key=lambda planes: planes.misfit)
        if len(finer.fits) == count or finer.misfit > WORTH_A_PLANE * best.misfit:
            break
        best = finer
    planes = [sample.linear(slopes[:own], patterns @ slopes[own:] + intercept) for slopes, intercept in best.fits]
    return [(plane, float(best.error[near & (best.group == j)].max(initial=0))) for j, plane in enumerate(planes)]
