"""What a fit has found, and how sure that is."""

from dataclasses import dataclass

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.estimation.fit import FURTHEST, Fit
from wdn_rmpc.estimation.record import Record
from wdn_rmpc.estimation.unknowns import FITTED, SPREAD, Unknown, head_curves, with_changes
from wdn_rmpc.estimation.zones import Zones
from wdn_rmpc.network.elements import HOUR_S, Network
from wdn_rmpc.network.inp import Inp

SLIGHT = 0.03  # of the first guess for a zone without demand
BEST_EFFICIENCY, WORST_EFFICIENCY = 0.95, 0.25
SIZE_SPREAD = 0.15  # a zone's demand that is less sure than this share is not determined


@dataclass(frozen=True)
class Estimate:
    record: Record
    zones: Zones
    values: dict[Unknown, float]  # 0 where no difference is proven
    spreads: dict[Unknown, float]  # what the record leaves of each one's doubt, with all others unknown too
    flow_spreads: dict[str, float]  # by pump: the same of its flow as it ran, as a share
    running_h: Array  # by pump
    profiles_lps: Array  # by hour of the file's week, and by zone
    aspects: list[set[str]]  # by zone: those in which its demand is proven to differ
    is_demand_known: Array  # by zone
    errors_lps: Array  # by interval and zone: the demand's distance from its profile
    error_covariance: Array  # of that, as the record leaves it
    residuals: Array  # by interval and output, with the demand at its profile; NaN where it was not read
    residual_spreads: Array  # their standard deviations
    tanks_by_demand: Array  # by interval, tank and zone: what a further L/s of demand does to the inflow
    timing_lps: Array  # by interval and tank: the spread of the inflow that the unknown moments of switches cause
    pull: Array  # by interval and tank: a covariance with the inflows, times this, is what the levels say of that noise
    levels_m: Array  # as modelled at each interval's end, from the last reading before it
    score: float  # the logarithm of an interval's likelihood, on average, by which two files can be compared

    @property
    def fitted(self) -> dict[Unknown, float]:
        """The values that go into the file. An efficiency that no pump has stays out, as the fault lies elsewhere."""
        left_out = {Unknown("efficiency", name) for name in self.impossible_efficiencies}
        return {each: value for each, value in self.values.items() if each.kind in FITTED and each not in left_out}

    @property
    def impossible_efficiencies(self) -> dict[str, float]:
        """By pump: what its best efficiency seems to be."""
        changes = {pump.name: self.values.get(Unknown("efficiency", pump.name), 0) for pump in self.zones.network.pumps}
        best = {pump.name: pump.curve[:, 2].max() * np.exp(changes[pump.name]) for pump in self.zones.network.pumps}
        return {
            name: own for name, own in best.items() if changes[name] and not WORST_EFFICIENCY <= own <= BEST_EFFICIENCY
        }

    def applied_to(self, inp: Inp) -> Inp:
        """The file with what was fitted: the pumps, the roughness and the demand."""
        is_reshaped = np.array([bool(each - {"size"}) for each in self.aspects], dtype=bool)
        changed = with_changes(inp, self.zones.network, self.fitted)
        return self.zones.with_demands(changed, self.profiles_lps, is_reshaped)

    def is_determined(self, unknown: Unknown) -> bool:
        return self.spreads[unknown] < SPREAD[unknown.kind] / 2


def estimate_of(fit: Fit) -> Estimate:
    """From a fit that has run."""
    is_taken, doubt = fit.is_taken, fit.doubt
    count, zones, is_seen = len(fit.causes), len(fit.zones), fit.comparison.is_seen
    is_real = np.array([cause.role != "tolerance" for cause in fit.causes])
    changes = fit.changes * is_real
    values = (changes @ fit.terms[:count]).clip(-FURTHEST * fit.spreads, FURTHEST * fit.spreads)
    # A cause that acts on many unknowns says nothing of those on which no gauge depends.
    felt = np.einsum("kiu,kiu->u", fit.slopes, fit.weights @ fit.slopes) * fit.spreads**2
    values[felt < 1] = 0
    by_unknown, running_h = dict(zip(fit.unknowns, values.tolist(), strict=True)), _running_h(fit)
    for pump, twins in idle_twins(fit.network, running_h).items():
        for kind in ("head", "flow", "efficiency"):
            if theirs := [by_unknown[each] for twin in twins if (each := Unknown(kind, twin)) in by_unknown]:
                by_unknown[Unknown(kind, pump)] = float(np.mean(theirs))
    spreads = np.sqrt(np.einsum("uc,cd,ud->u", changes, doubt[:count, :count], changes))
    aspects: list[set[str]] = [set() for _ in range(zones)]
    for aspect, terms in zip(fit.aspects, fit.groups, strict=True):
        for zone, columns in aspect.columns.items():
            if is_taken[terms].all() and columns.any():
                aspects[zone].add(aspect.name)
    # A trickle where the file has no consumer, as between two pumps in series, would change how they can be run.
    is_slight = fit.profiles_lps.mean(axis=0) < SLIGHT * fit.zones.usual_lps.mean(axis=0)
    is_empty = fit.zones.is_seeded & (is_slight | ["size" not in each for each in aspects])
    aspects = [set() if empty else each for empty, each in zip(is_empty, aspects, strict=True)]
    size_spreads = np.zeros(zones)
    for zone, (columns, places) in enumerate(zip(fit.weekly, fit.places, strict=True)):
        means_lps = columns.mean(axis=0)
        spread_lps = np.sqrt(means_lps @ doubt[np.ix_(places, places)] @ means_lps)
        size_spreads[zone] = spread_lps / max(fit.profiles_lps[:, zone].mean(), 1e-9)

    prior = fit.noise.disturbed[:zones] * fit.sizes_lps**2
    gain = fit.linear.by_demand * prior[:, None]
    covariance = prior[:, None] * np.eye(zones) - gain.transpose(0, 2, 1) @ fit.weights @ gain
    weighed, tanks = np.einsum("kij,kj->ki", fit.weights, fit.residuals), len(fit.network.tanks)
    timing, variances = (
        np.einsum("kii->ki", fit.replayed.timing[:, :tanks]),
        fit.noise.own + fit.disturbances**2 @ fit.noise.disturbed,
    )
    variances[:, :tanks] += timing
    determinants = np.linalg.slogdet(fit.weights + np.eye(is_seen.shape[1]) * ~is_seen[:, None])[1]
    score = (determinants - (weighed * fit.residuals).sum(axis=1)).mean() / 2
    return Estimate(
        record=fit.record,
        zones=fit.zones,
        values=by_unknown,
        spreads=dict(zip(fit.unknowns, spreads.tolist(), strict=True)),
        flow_spreads=_flow_spreads(fit, changes @ doubt[:count, :count] @ changes.T),
        running_h=running_h,
        profiles_lps=fit.profiles_lps * ~is_empty,
        aspects=aspects,
        is_demand_known=fit.zones.is_balanced & (is_empty | (size_spreads <= SIZE_SPREAD)),
        errors_lps=fit.errors_lps,
        error_covariance=covariance,
        residuals=np.where(is_seen, fit.residuals, np.nan),
        residual_spreads=np.sqrt(variances),
        tanks_by_demand=fit.typical.by_interval(fit.derivatives.by_demand, fit.comparison.instant_shares)[:, :tanks],
        timing_lps=np.sqrt(timing),
        pull=weighed[:, :tanks],
        levels_m=fit.replayed.levels_m[:, 1],
        score=float(score),
    )


def idle_twins(network: Network, running_h: Array) -> dict[str, list[str]]:
    """Each pump that never ran, with those that did and that have its curve in the file.

    It goes on sharing their curve. Left as filed, it would look better than they do, and plans would rest on it.
    """
    curves = head_curves(network)
    ran = [pump.name for pump, hours in zip(network.pumps, running_h, strict=True) if hours]
    twins = {name: [each for each in ran if curves.get(each) == curve] for name, curve in curves.items()}
    return {name: own for name, own in twins.items() if own and name not in ran}


def _running_h(fit: Fit) -> Array:
    steps, links = fit.replayed.steps, fit.replayed.links
    is_on = np.tile(fit.network.link_open, (len(steps.states), 1))
    is_on[:, links] = steps.states != 0
    return steps.length_s @ is_on[:, [pump.link for pump in fit.network.pumps]] / HOUR_S


def _flow_spreads(fit: Fit, doubt: Array) -> dict[str, float]:
    """Its curve may be in doubt where the pipes' roughness is, and its flow still be known."""
    doubt, flows_lps = doubt[np.ix_(fit.is_hydraulic, fit.is_hydraulic)], fit.derivatives.pump_lps
    slopes = fit.derivatives.pump_by_unknown
    spreads_lps = np.sqrt(np.einsum("spu,uv,spv->sp", slopes, doubt, slopes))
    times = fit.typical.time_shares.sum(axis=0)
    shares = (times @ spreads_lps) / np.maximum(times @ flows_lps, 1e-9)
    return {pump.name: float(share) for pump, share in zip(fit.network.pumps, shares, strict=True)}
