"""How the outputs of each interval change with the unknowns and the demands.

A long history passes through the same few situations, so the derivatives are found in typical ones and shared. That
costs some speed of convergence and no accuracy, as the residuals always come from a whole replay.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy

from wdn_rmpc.arrays import Array
from wdn_rmpc.estimation.record import Record
from wdn_rmpc.estimation.replay import Replayed, Replayer, Situations
from wdn_rmpc.estimation.unknowns import HYDRAULIC, SPREAD, Unknown, with_changes
from wdn_rmpc.estimation.zones import Zones
from wdn_rmpc.network.elements import Network
from wdn_rmpc.network.inp import Inp
from wdn_rmpc.signals.history.series import Point

SITUATIONS, INTERVALS_EACH = (30, 70), 8  # the fewest and the most; and between those, one for so many intervals
NEARLY_FULL_M = 0.06
STEP = 0.15  # of an unknown's spread, or of a zone's demand


@dataclass(frozen=True)
class Typical:
    situations: Situations
    time_shares: Array  # by interval and situation
    at_instants: Array  # the situation at each instant of each interval

    @classmethod
    def of(cls, network: Network, record: Record, replayed: Replayed, demands_lps: Array) -> Self:
        """Situations are alike if the same links are on, the same tanks are full or empty, and demand is similar."""
        steps, total_lps = replayed.steps, demands_lps.sum(axis=1)
        bottom_m, top_m = np.array([[tank.bottom_m, tank.top_m] for tank in network.tanks]).T
        fill = (steps.levels_m - bottom_m) / (top_m - bottom_m)
        is_high = steps.levels_m > top_m - NEARLY_FULL_M
        demand = total_lps[steps.interval] / max(total_lps.mean(), 1e-9)
        features = np.column_stack(
            [steps.states != 0, steps.states.clip(0, 2), is_high, fill > 0.999, fill < 1e-3, demand]
        )
        features = np.column_stack([features, 0.3 * fill]).astype(float)
        distinct = np.unique(features.round(1), axis=0)
        count = min(int(np.clip(len(record) // INTERVALS_EACH, *SITUATIONS)), len(distinct))
        with warnings.catch_warnings(action="ignore"):  # of clusters that end up empty
            centres, _ = scipy.cluster.vq.kmeans2(distinct, count, 5, minit="++", seed=0)
        vq = scipy.cluster.vq.vq
        chosen = np.unique(vq(centres, features)[0])
        chosen = chosen[np.lexsort(features[chosen].T[::-1])]  # so that each solve starts near its solution
        nearest, time_shares = vq(features, features[chosen])[0], np.zeros((len(record), len(chosen)))
        np.add.at(time_shares, (steps.interval, nearest), steps.length_s / record.length_s)
        return cls(steps.only(chosen), time_shares, nearest[replayed.instants])

    def by_interval(self, changes: Array, instant_shares: Array) -> Array:
        """From changes by situation, output and column. `instant_shares` weighs each gauge's instants."""
        tanks = changes.shape[1] - instant_shares.shape[2]
        gauges = np.zeros((len(instant_shares), instant_shares.shape[2], changes.shape[2]))
        for situation, shares in zip(self.at_instants.T, instant_shares.transpose(1, 0, 2), strict=True):
            gauges += shares[..., None] * changes[situation, tanks:]
        return np.concatenate([np.tensordot(self.time_shares, changes[:, :tanks], 1), gauges], axis=1)


class Derivatives(NamedTuple):
    """By situation, and by output or pump."""

    by_unknown: Array  # the hydraulic ones
    by_demand: Array  # of each zone
    by_filling: Array  # what it does that a tank which is nearly full shuts its inlet
    outputs: Array
    pump_by_unknown: Array  # of the pumps' flows, metered or not
    pump_lps: Array


def derivatives(
    inp: Inp, record: Record, zones: Zones, values: Mapping[Unknown, float], at: Situations, demands_lps: Array
) -> Derivatives:
    """`inp` has the `values` in it already."""
    network, count = zones.network, len(zones.network.pumps)
    record = replace(record, gauges=[*record.gauges, *(Point("flow", pump.name) for pump in network.pumps)])
    replayer = Replayer(network, inp, record, zones)
    outputs = replayer.solve(at, demands_lps)
    unknowns = [unknown for unknown in values if unknown.kind in HYDRAULIC]
    by_unknown, by_demand = (np.zeros((*outputs.shape, len(each))) for each in (unknowns, zones))
    for zone, step_lps in enumerate(STEP * np.maximum(demands_lps.mean(axis=0), 0.1 * zones.usual_lps.mean(axis=0))):
        more_lps = demands_lps + step_lps * (np.arange(len(zones)) == zone)
        by_demand[..., zone] = (replayer.solve(at, more_lps) - outputs) / step_lps
    for i, unknown in enumerate(unknowns):
        if (matters := _matters(network, unknown, replayer.simulator.links, at)).any():
            step = STEP * SPREAD[unknown.kind]
            changed = Replayer(network, with_changes(inp, network, {unknown: step}), record, zones)
            by_unknown[matters, :, i] = (changed.solve(at.only(matters), demands_lps) - outputs[matters]) / step
    by_filling = np.zeros((*outputs.shape, len(network.tanks)))
    for i, tank in enumerate(network.tanks):
        if (is_near := at.levels_m[:, i] > tank.top_m - NEARLY_FULL_M).any():
            near, is_own = at.only(is_near), np.arange(len(network.tanks)) == i
            full, filling = (
                replayer.solve(near._replace(levels_m=np.where(is_own, level_m, near.levels_m)), demands_lps)
                for level_m in (tank.top_m, tank.top_m - NEARLY_FULL_M)
            )
            by_filling[is_near, :, i] = full - filling
    own = (np.nan_to_num(each[:, :-count]) for each in (by_unknown, by_demand, by_filling, outputs))
    return Derivatives(*own, *(np.nan_to_num(each[:, -count:]) for each in (by_unknown, outputs)))  # type: ignore[call-arg]


def _matters(network: Network, unknown: Unknown, links: Sequence[int], at: Situations) -> Array:
    """A pump's curve does not while it is off."""
    if unknown.kind in ("head", "flow") and (link := network.links.index(unknown.name)) in links:
        return at.states[:, links.index(link)] != 0
    return np.ones(len(at.states), dtype=bool)
