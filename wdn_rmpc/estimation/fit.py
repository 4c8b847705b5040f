"""Estimate from a record how a plant differs from its file: its pumps, pipes and gauges, and each zone's demand.

It is a Gauss-Newton fit. Each step replays the record in EPANET, linearises the residuals, and solves the regression
in which each zone's demand in each interval is a random disturbance around its weekly profile.
"""

from dataclasses import replace
from itertools import pairwise
from typing import Self

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.estimation.linearisation import Comparison, Linearisation, compared, output_of
from wdn_rmpc.estimation.profiles import aspects_of
from wdn_rmpc.estimation.record import Record
from wdn_rmpc.estimation.regression import EVIDENCE, Noise, Normal, added, pruned
from wdn_rmpc.estimation.replay import Replayed, Replayer, prepared
from wdn_rmpc.estimation.sensitivity import Typical, derivatives
from wdn_rmpc.estimation.unknowns import HYDRAULIC, SPREAD, Unknown, causes_of, unknowns_of, with_changes
from wdn_rmpc.estimation.zones import Zones
from wdn_rmpc.model.history import DAY_H
from wdn_rmpc.network.elements import Network

MOST_STEPS = 8  # before the causes are chosen, and half as many after
TRUST = 2.0  # spreads, by which an unknown may move in one step
FURTHEST = 7.0  # spreads, in all
RENEWED = 0.7  # spreads: once an unknown has moved so far, the derivatives are found again
SETTLED = 0.15  # spreads
SHARP = 0.1  # of an output: the doubt that may come from the moments at which pumps and inlets switched
SAMPLED_DAYS = 6
LASTING_H = 6  # over which the demand's errors are compared
INDEPENDENT = 30  # a model's misfit recurs with each situation, so a gauge counts for at most so many intervals
DEMAND_SPREAD = 0.08  # of a zone's demand in one interval, until the record shows otherwise
HEAD_SPREAD = 0.005  # the same for a pump's head. It lets a flow meter, and not the curve, close the mass balance
FILLING_SPREAD = 0.5  # and for the share of an interval in which a tank at its top has its inlet shut
LEVEL_NOISE_M, PRESSURE_NOISE_M, METER_NOISE = 0.007, 0.1, 0.005  # the least that a gauge is credited with
_SIGNS = {"meter": 1, "efficiency": -1, "area": -1}  # of what each factor does to its output


class Fit:
    """The regression's terms are the causes, and then the terms of each zone's aspects.

    Intervals that are not fitted get their residuals and their demands, and have no say in anything else.
    """

    def __init__(self, zones: Zones, record: Record, is_fitted: Array | None = None) -> None:
        self.network, self.zones, self.record = zones.network, zones, record
        self.is_fitted = np.ones(len(record), dtype=bool) if is_fitted is None else is_fitted
        self.unknowns = unknowns_of(self.network, record, zones)
        self.causes = causes_of(self.network, self.unknowns)
        self.changes = np.array([cause.changes for cause in self.causes]).T
        self.spreads = np.array([SPREAD[unknown.kind] for unknown in self.unknowns])
        self.is_hydraulic = np.array([unknown.kind in HYDRAULIC for unknown in self.unknowns])
        self.inp, self.noise = prepared(self.network, record, zones), _first_noise(self.network, record, len(zones))
        self.is_taken: Array
        self._start_from(np.zeros(len(self.unknowns)), zones.usual_lps)

    def run(self) -> Self:
        """First with all that the file can hold, then with what can only be reported too, and last with the proven."""
        self._approach()
        self.noise.is_pooled = False
        self._converge(2)
        # A misfit passes for noise until its cause is taken, so a suspect is tried first and judged afterwards.
        reported = [i for i, cause in enumerate(self.causes) if cause.role == "reported"]
        if ((more := added(self._sharp_normal(), self.is_taken, reported)) != self.is_taken).any():
            self.is_taken = more
            self._converge(MOST_STEPS // 2)
            suspects = [(np.array([i]), self.causes[i].evidence) for i in reported]
            self.is_taken = pruned(self._sharp_normal().tempered(self.persistence()), self.is_taken, suspects)
        tempered = self.normal.tempered(self.persistence())
        self.doubt = tempered.posterior(self.is_taken)[1]  # before anything that the file can hold is ruled out
        causes = [np.array([i]) for i, cause in enumerate(self.causes) if cause.role == "fitted"]
        is_flow = np.array([unknown.kind == "flow" for unknown in self.unknowns])
        slopes = [terms for terms in causes if self.changes[is_flow, terms[0]].any()]
        # A misfit that recurs at the same hour is as good as a demand, so the day's shape needs no caution.
        plain = self.linear.normal(self.weights * self.is_fitted[:, None, None]).tempered(self.persistence())
        (local_days, days), (local, others) = self._aspect_terms(is_daily=True), self._aspect_terms(is_daily=False)
        # A pump's curve keeps its shape if a loss of head will do, and a zone follows the town if that will.
        stages = (plain, local_days), (tempered, [*slopes, *local]), (plain, days), (tempered, [*causes, *others])
        for normal, groups in stages:
            self.is_taken = pruned(normal, self.is_taken, [(terms, EVIDENCE) for terms in groups])
        # What has proven its change is then fitted to the meters as they read.
        is_meter = np.array([unknown.kind in ("meter", "efficiency") for unknown in self.unknowns])
        for i, cause in enumerate(self.causes):
            self.is_taken[i] &= not (cause.role == "tolerance" and cause.changes[is_meter].any())
        self._converge(MOST_STEPS // 2)
        return self

    @property
    def hydraulic_values(self) -> dict[Unknown, float]:
        return {u: value for u, value in zip(self.unknowns, self.values.tolist(), strict=True) if u.kind in HYDRAULIC}

    def sample(self) -> Record:
        """Some of the fitted days, spread over the record."""
        days = np.unique(self.record.day[self.is_fitted])
        return self.record.only(np.isin(self.record.day, days[:: max(len(days) // SAMPLED_DAYS, 1)]) & self.is_fitted)

    def _aspect_terms(self, is_daily: bool) -> tuple[list[Array], list[Array]]:
        """Of the day's shape, or of the other aspects: those of single zones, and all."""
        own = [pair for pair in zip(self.aspects, self.groups, strict=True) if (pair[0].name == "day") == is_daily]
        return [terms for aspect, terms in own if len(aspect.columns) == 1], [terms for _, terms in own]

    def _approach(self) -> None:
        """A few days are enough to come near the fit."""
        if len(sample := self.sample()) > self.is_fitted.sum() / 2 + DAY_H:
            self._converge(MOST_STEPS)
            return
        rough = Fit(self.zones, sample)
        rough._converge(MOST_STEPS)
        self._start_from(rough.values, rough.profiles_lps)
        self.noise.own, self.noise.disturbed = rough.noise.own, rough.noise.disturbed

    def _start_from(self, values: Array, profiles_lps: Array) -> None:
        self.values, self.profiles_lps, self.demands_lps = values, profiles_lps, self.record.means @ profiles_lps
        self.derived_at = np.full(len(values), np.inf)
        self._aspects()
        aspects = np.ones(sum(map(len, self.groups)), dtype=bool)
        self.is_taken = np.append([cause.role != "reported" for cause in self.causes], aspects)

    def _converge(self, most_steps: int) -> None:
        for _ in range(most_steps):
            before, before_lps = self.values, self.profiles_lps
            self._replay()
            self._linearise()
            self._solve()
            moved_lps = np.abs(self.profiles_lps - before_lps).sum()
            if np.abs((self.values - before) / self.spreads).max() < SETTLED and moved_lps <= 0.01 * before_lps.sum():
                break

    def _aspects(self) -> None:
        mean_lps = np.maximum(self.profiles_lps.mean(axis=0), 0.05 * self.zones.usual_lps.mean(axis=0))
        self.aspects = aspects_of(self.zones, self.record, mean_lps)
        ends = len(self.causes) + np.cumsum([0, *(aspect.terms for aspect in self.aspects)])
        self.groups = [np.arange(first, last) for first, last in pairwise(ends)]
        self.weekly, self.places = [], []
        for zone in range(len(self.zones)):
            own = [i for i, aspect in enumerate(self.aspects) if zone in aspect.columns]
            self.weekly.append(np.hstack([self.aspects[i].columns[zone] for i in own]))
            self.places.append(np.concatenate([self.groups[i] for i in own]))
        self.sizes_lps = (
            self.record.means @ self.profiles_lps + mean_lps
        ) / 2  # to which a random error is in proportion

    def _replay(self) -> None:
        """Run the record at the present values, and find the derivatives again if those have moved far."""
        network, record, zones = self.network, self.record, self.zones
        values = self.hydraulic_values
        inp = with_changes(self.inp, network, values)
        self.replayed = replayed = Replayer(network, inp, record, zones).run(self.demands_lps)
        self.comparison = compared(network, record, replayed)
        moved = np.abs((self.values - self.derived_at) / self.spreads)[self.is_hydraulic].max()
        if moved > RENEWED:
            self.typical, self.derived_at = Typical.of(network, record, replayed, self.demands_lps), self.values
            self.derivatives = derivatives(inp, record, zones, values, self.typical.situations, self.demands_lps)

    def _linearise(self) -> None:
        network, record, zones = self.network, self.record, self.zones
        hydraulic, by_demand, by_filling = (
            self.typical.by_interval(each, self.comparison.instant_shares) for each in self.derivatives[:3]
        )
        self.comparison = comparison = self._informative(self.comparison, by_filling)

        # The gauges' errors are applied to the model. Undone in the readings, they could shrink the noise with them.
        gauged = [
            (i, output_of(network, record, self.unknowns[i])) for i in np.flatnonzero(~self.is_hydraulic).tolist()
        ]
        self.scales = np.ones(comparison.modelled.shape[1])
        for i, output in gauged:
            self.scales[output] *= np.exp(_SIGNS.get(self.unknowns[i].kind, 0) * self.values[i])
        seen = (self.scales * comparison.is_seen)[..., None]
        modelled, by_demand, by_filling = self.scales * comparison.modelled, seen * by_demand, seen * by_filling
        # Their slopes are taken at the demand's profile, as the interval's own noise would bias them.
        expected = modelled + np.einsum("kiz,kz->ki", by_demand, record.means @ self.profiles_lps - self.demands_lps)
        slopes = np.zeros((*expected.shape, len(self.unknowns)))
        slopes[..., self.is_hydraulic] = seen * self._power_ratios(expected)[..., None] * hydraulic
        self.timing = _timing(self.replayed, comparison) * np.outer(self.scales, self.scales)
        guessed = np.einsum("kii->ki", self.timing) + ((FILLING_SPREAD * by_filling) ** 2).sum(axis=2)
        self.is_sharp = comparison.is_seen & (guessed <= self.noise.least_own + (SHARP * expected) ** 2)
        for i, output in gauged:
            if (kind := self.unknowns[i].kind) in _SIGNS:
                slopes[:, output, i] = _SIGNS[kind] * expected[:, output]
                continue
            slope = 1 if kind == "offset" else -expected[:, output] * self._flow_excess(i, output)
            slopes[:, output, i] = slope * comparison.is_seen[:, output]
            modelled[:, output] += self.values[i] * slopes[:, output, i]
        self.noise.suspect(comparison.measured - modelled, comparison.is_seen)
        observed = comparison.measured - modelled + slopes @ self.values
        observed += np.einsum("kiz,kz->ki", by_demand, self.demands_lps - record.means @ zones.filed_lps)

        self._aspects()
        self.slopes, columns = slopes, [self.record.means @ each for each in self.weekly]
        self.linear = Linearisation(
            observed * comparison.is_seen, slopes @ self.changes, by_demand, columns, self.places, len(self.is_taken)
        )
        heads, levels = (slopes[..., [each.kind == kind for each in self.unknowns]] for kind in ("head", "level"))
        # That an inlet was shut just as the gauges were read says little of how long it was shut.
        is_tank = (np.arange(len(self.scales)) < len(network.tanks))[:, None]
        fillings = by_filling * is_tank, by_filling * ~is_tank
        self.disturbances = np.concatenate([by_demand * self.sizes_lps[:, None], heads, *fillings, levels], axis=2)

    def _power_ratios(self, expected: Array) -> Array:
        """Of each power to the one at which its derivatives were found; 1 for other outputs.

        Power is in proportion to a pump's head as it is to its efficiency. Slopes that were taken at different powers
        would seem to tell the two apart.
        """
        typical = self.typical.by_interval(self.derivatives.outputs[..., None], self.comparison.instant_shares)[..., 0]
        is_power = [False] * len(self.network.tanks) + [point.quantity == "power" for point in self.record.gauges]
        return np.where(is_power & (typical > 0), expected / np.maximum(self.scales * typical, 1e-9), 1).clip(0.2, 5)

    def _informative(self, comparison: Comparison, by_filling: Array) -> Comparison:
        """Without what a tank at its top or its bottom hides.

        A full one with a second outlet opens and shuts its inlet at moments that no replay can match. One that has run
        empty does not show how much more was wanted.
        """
        network, sizes = self.network, np.abs(comparison.modelled)
        stores = {twin.store for twin in network.twins}
        chatters = [(network.link_ends == tank.node).sum() > 1 or tank.name in stores for tank in network.tanks]
        sizes[:, : len(chatters)] = self.demands_lps.sum(axis=1, keepdims=True)
        is_steady = np.abs(by_filling[..., chatters]).sum(axis=2) <= SHARP * sizes
        # Noise may lift an empty tank's reading.
        empty_m = [tank.bottom_m + 4 * LEVEL_NOISE_M for tank in network.tanks]
        is_steady[:, : len(chatters)] &= ~(self.record.levels_m[:, 1] < empty_m)
        return replace(comparison, is_seen=comparison.is_seen & is_steady)

    def _flow_excess(self, unknown: int, output: int) -> Array:
        """By interval: the share by which a pump's flow was over its mean, while its power was read."""
        pump = [each.name for each in self.network.pumps].index(self.unknowns[unknown].name)
        shares = self.comparison.instant_shares[..., output - len(self.network.tanks)]
        flows_lps = (shares * self.derivatives.pump_lps[self.typical.at_instants, pump]).sum(axis=1)
        return flows_lps / flows_lps[flows_lps > 0].mean() - 1 if (flows_lps > 0).any() else flows_lps

    def _cautious_weights(self, is_used: Array) -> Array:
        """For the errors that recur, which more days do not average away. A rare situation loses less by that."""
        situation = self.typical.at_instants[:, 0]
        rarity = np.bincount(situation)[situation, None] ** -0.5
        inflation = np.maximum((rarity * is_used)[self.is_fitted].sum(axis=0) / INDEPENDENT / rarity, 1)
        days = len(np.unique(self.record.day[self.is_fitted]))  # a pump may switch at the same moment on every one
        recurring = self.disturbances.copy()  # and where no profile is fitted, the demand's error is the same on each
        recurring[..., : len(self.zones)] *= np.where(self.zones.is_balanced, 1, np.sqrt(days))
        return self.noise.weights(recurring, days * self.timing, is_used, inflation) * self.is_fitted[:, None, None]

    def _sharp_normal(self) -> Normal:
        """Where the model has to guess when a pump or an inlet switched, any factor that shrinks it would seem right.

        So a meter or a survey is blamed only on the evidence of the other outputs.
        """
        return self.linear.normal(self._cautious_weights(self.is_sharp))

    def _solve(self) -> None:
        linear, noise, zones = self.linear, self.noise, len(self.zones)
        known, is_seen = self.timing, self.comparison.is_seen
        for updates in (2, 0):
            self.cautious = self._cautious_weights(is_seen)
            self.normal: Normal = linear.normal(self.cautious)
            self.terms, covariance = self.normal.posterior(self.is_taken)
            self.residuals = linear.residuals(self.terms)
            used, spent = self.is_taken - covariance.diagonal(), np.zeros(len(noise.disturbed))
            spent[:zones] = [min(used[places].sum() / self.is_fitted.sum(), 0.9) for places in self.places]
            for _ in range(updates):
                weights = noise.weights(self.disturbances, known, is_seen)
                noise.update(self.residuals, weights, self.disturbances, self.is_fitted, spent)
        self.weights = noise.weights(self.disturbances, known, is_seen)

        step = self.changes @ self.terms[: len(self.causes)] - self.values
        step = np.where(self.is_hydraulic, step.clip(-TRUST * self.spreads, TRUST * self.spreads), step)
        self.values = (self.values + step).clip(-FURTHEST * self.spreads, FURTHEST * self.spreads)
        added_lps = [each @ self.terms[places] for each, places in zip(self.weekly, self.places, strict=True)]
        self.profiles_lps = (self.zones.filed_lps + np.reshape(added_lps, self.zones.filed_lps.shape[::-1]).T).clip(0)
        weighed = np.einsum("kij,kj->ki", self.weights, self.residuals)
        pull = np.einsum("kiz,ki->kz", self.disturbances[..., :zones], weighed)
        self.errors_lps = noise.disturbed[:zones] * pull * self.sizes_lps
        self.demands_lps = (self.record.means @ self.profiles_lps + self.errors_lps).clip(0)

    def persistence(self) -> float:
        """The number of intervals that count as one, since an error of the demand lasts for hours."""
        errors_lps = self.errors_lps[self.is_fitted].sum(axis=1)
        correlations = sum(errors_lps[lag:] @ errors_lps[:-lag] for lag in range(1, LASTING_H + 1))
        return float(np.clip(1 + 2 * correlations / max(errors_lps @ errors_lps, 1e-12), 2, 10))


def _first_noise(network: Network, record: Record, zones: int) -> Noise:
    """The outputs start with wide errors, as the file may be far off."""
    counts = np.isfinite(record.readings).sum(axis=(0, 1))
    gauges = np.maximum(METER_NOISE * np.nansum(np.abs(record.readings), axis=(0, 1)) / np.maximum(counts, 1), 1e-3)
    gauges[[point.quantity == "pressure" for point in record.gauges]] = PRESSURE_NOISE_M
    rises_m = np.maximum(np.sqrt(2) * record.level_noise_m, LEVEL_NOISE_M)
    least = np.append(1000 * rises_m * [tank.area_m2 for tank in network.tanks] / record.length_s, gauges)
    disturbed = np.repeat(
        [DEMAND_SPREAD, HEAD_SPREAD, FILLING_SPREAD], [zones, len(network.pumps), 2 * len(network.tanks)]
    )
    disturbed = np.append(disturbed, np.full((~record.is_gauged).sum(), SPREAD["level"]))
    return Noise((10 * least) ** 2, least**2, disturbed**2)


def _timing(replayed: Replayed, comparison: Comparison) -> Array:
    gauges, tanks = comparison.instant_shares.shape[2], replayed.timing.shape[2]
    return np.pad(replayed.timing[:, :tanks], ((0, 0), (0, gauges), (0, gauges)))
