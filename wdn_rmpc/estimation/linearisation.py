"""The residuals of a replay, as a linear function of the causes and of the aspects of demand."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.estimation.record import Record
from wdn_rmpc.estimation.regression import Normal
from wdn_rmpc.estimation.replay import Replayed
from wdn_rmpc.estimation.unknowns import Unknown
from wdn_rmpc.network.elements import Network
from wdn_rmpc.signals.history.series import Point


@dataclass(frozen=True)
class Comparison:
    """By interval and output: each tank's mean inflow, and each gauge's mean over the instants at which it was read."""

    measured: Array
    modelled: Array
    is_seen: Array
    instant_shares: Array  # by interval, instant and gauge


def compared(network: Network, record: Record, replayed: Replayed) -> Comparison:
    def inflows_lps(levels_m: Array) -> Array:
        volumes_m3 = np.stack([tank.volume_m3(levels_m[..., i]) for i, tank in enumerate(network.tanks)], axis=-1)
        return 1000 * (volumes_m3[:, 1] - volumes_m3[:, 0]) / record.length_s

    is_read = np.isfinite(record.readings + replayed.readings)
    shares = is_read / np.maximum(is_read.sum(axis=1, keepdims=True), 1)
    measured, modelled = (
        np.hstack([inflows_lps(each.levels_m), (shares * np.nan_to_num(each.readings)).sum(axis=1)])
        for each in (record, replayed)
    )
    is_seen = np.hstack([np.isfinite(measured[:, : len(network.tanks)]), is_read.any(axis=1)])
    return Comparison(np.where(is_seen, measured, 0), np.where(is_seen, modelled, 0), is_seen, shares)


def output_of(network: Network, record: Record, unknown: Unknown) -> int:
    """The one output on which an unknown acts that is not hydraulic."""
    if unknown.kind == "area":
        return [tank.name for tank in network.tanks].index(unknown.name)
    quantity = {"meter": "flow", "efficiency": "power", "tilt": "power", "offset": "pressure"}[unknown.kind]
    return len(network.tanks) + record.gauges.index(Point(quantity, unknown.name))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Linearisation:
    """observed = by_cause · causes + by_demand · (the zones' columns · aspects) + noise, in each interval."""

    observed: Array
    by_cause: Array  # by interval, output and cause
    by_demand: Array  # by interval, output and zone
    columns: Sequence[Array]  # for each zone, by interval and term
    places: Sequence[Array]  # of those terms among all, of which the causes are the first
    size: int

    def residuals(self, terms: Array) -> Array:
        left = self.observed - self.by_cause @ terms[: self.by_cause.shape[2]]
        for zone, (columns, places) in enumerate(zip(self.columns, self.places, strict=True)):
            left -= self.by_demand[..., zone] * (columns @ terms[places])[:, None]
        return left

    def evidence(self, weights: Array) -> Array:
        weighed, evidence = np.einsum("kij,kj->ki", weights, self.observed), np.zeros(self.size)
        evidence[: self.by_cause.shape[2]] = np.tensordot(weighed, self.by_cause, 2)
        for pull, columns, places in zip(
            np.einsum("kiz,ki->zk", self.by_demand, weighed), self.columns, self.places, strict=True
        ):
            evidence[places] += pull @ columns
        return evidence

    def normal(self, weights: Array) -> Normal:
        count, half = self.by_cause.shape[2], np.zeros((self.size, self.size))  # which its transpose completes
        half[:count, :count] = np.tensordot(self.by_cause, weights @ self.by_cause, ([0, 1], [0, 1])) / 2
        demands = (weights @ self.by_demand).transpose(0, 2, 1)
        crossed, paired = demands @ self.by_cause, demands @ self.by_demand
        for zone, (columns, places) in enumerate(zip(self.columns, self.places, strict=True)):
            half[places, :count] += columns.T @ crossed[:, zone]
            for other in range(zone + 1):
                block = (columns.T * paired[:, zone, other]) @ self.columns[other]
                half[np.ix_(places, self.places[other])] += block / 2 if other == zone else block
        return Normal(half + half.T, self.evidence(weights))
