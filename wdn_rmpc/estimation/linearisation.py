"""The residuals of a replay, as a linear function of the causes and of the aspects of demand."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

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

    @cached_property
    def spans(self) -> list[slice]:
        """Where each zone's terms stand, after the causes."""
        ends = self.by_cause.shape[2] + np.cumsum([0, *(each.shape[1] for each in self.columns)])
        return [slice(first, last) for first, last in pairwise(ends)]

    def demands_lps(self, terms: Array) -> Array:
        """What these terms add to the file's demand, by interval and zone."""
        added = [columns @ terms[span] for columns, span in zip(self.columns, self.spans, strict=True)]
        return np.array(added).reshape(len(added), len(self.observed)).T

    def residuals(self, terms: Array) -> Array:
        explained = self.by_cause @ terms[: self.by_cause.shape[2]]
        return self.observed - explained - np.einsum("kiz,kz->ki", self.by_demand, self.demands_lps(terms))

    def evidence(self, weights: Array) -> Array:
        weighed = np.einsum("kij,kj->ki", weights, self.observed)
        by_zone = np.einsum("kiz,ki->zk", self.by_demand, weighed)
        aspects = [pull @ columns for pull, columns in zip(by_zone, self.columns, strict=True)]
        return np.concatenate([np.tensordot(weighed, self.by_cause, 2), *aspects])

    def normal(self, weights: Array) -> Normal:
        count, evidence = self.by_cause.shape[2], self.evidence(weights)
        information = np.zeros((len(evidence), len(evidence)))
        causes, demands = weights @ self.by_cause, weights @ self.by_demand
        information[:count, :count] = np.tensordot(self.by_cause, causes, ([0, 1], [0, 1]))
        crossed, paired = demands.transpose(0, 2, 1) @ self.by_cause, demands.transpose(0, 2, 1) @ self.by_demand
        for zone, (columns, span) in enumerate(zip(self.columns, self.spans, strict=True)):
            information[span, :count] = columns.T @ crossed[:, zone]
            for other in range(zone + 1):
                information[span, self.spans[other]] = (columns.T * paired[:, zone, other]) @ self.columns[other]
        return Normal(np.tril(information) + np.tril(information, -1).T, evidence)
