"""What a timetable is judged by: its bill, and penalties for coming near a limit or passing it.

Every penalty is finite, and is measured against `scale`: an hour of all controlled pumps at the highest price.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hydraulic.allowances import Allowance
from wdn_rmpc.control.hydraulic.gauges import Gauges
from wdn_rmpc.control.hydraulic.prediction import Trajectory
from wdn_rmpc.control.hydraulic.switching import Duty, starts_s
from wdn_rmpc.model.history import DAY_S
from wdn_rmpc.network.elements import HOUR_S

BAND_WEIGHT = 4.0  # for leaving the band, on top of the 1 for using the reserve
DRY_WEIGHT = 20.0  # and for running dry, on top of both
DRY_SHARE = 0.02  # of a tank's depth: the level that counts as running dry
CLEAR_M = 0.01  # of a tank's top and bottom, where EPANET shuts it off
FADING_M = 0.3  # a level this far out weighs half as much per metre, so that no tank is chased at the cost of the rest
NEVER_M = 1e6  # in its place, for a weight that does not fade
SLIGHT_M, SLIGHT_SHARE = 0.01, 0.25  # so little of a later hour's reserve is made good before that hour comes
SLIGHT_WEIGHT = 0.03
LEAST_RESERVE_M = 0.005  # a narrower one is weighed as if it were this wide
MARGIN_WEIGHT, LIMIT_WEIGHT = 2.0, 8.0  # per unit and hour: for a margin's reserve, and on top for the limit itself
CAP_WEIGHT = 400.0  # for a cap on power or on a source's flow, which is not passed even to keep a tank wet


class Tier(NamedTuple):
    """A pair of lines that the levels should stay between, and the penalty per metre beyond them."""

    low_m: Array  # (hours, tanks)
    high_m: Array
    weight: Array
    fading_m: Array | float = FADING_M

    def beyond_m(self, levels_m: Array) -> Array:
        return np.asarray(np.maximum(self.low_m - levels_m, levels_m - self.high_m).clip(0))

    def penalty(self, levels_m: Array) -> Array:
        return np.asarray(self.weight * self.fading_m * np.log1p(self.beyond_m(levels_m) / self.fading_m))

    def slope(self, beyond_m: Array) -> Array:
        return self.weight / (1 + beyond_m / self.fading_m)


def reserve_weights(reserves: Array) -> Array:
    """Per unit and hour. A wide reserve weighs no more in all than one of a unit: it may not be there to be had."""
    return MARGIN_WEIGHT / np.maximum(reserves, 1)


class Merit(NamedTuple):
    cost: float  # the bill, less the worth of the water that is left
    penalty: float

    @property
    def total(self) -> float:
        return self.cost + self.penalty


@dataclass(frozen=True)
class Objective:
    gauges: Gauges
    duties: Sequence[Duty]
    price_per_kwh: Array  # (hours, equal parts of each, actuators + 1), like an output's `power`
    low_m: Array  # (hours, tanks), straightened
    high_m: Array  # inf for a tank that may ride full
    reserve_m: Array  # (2, hours, tanks): kept clear of `low_m`, and of `high_m`
    guarded_h: int
    margin_reserve: Array  # for each limit, beside what the demand's error takes
    scale: float
    level_weight: Array  # by tank, per metre
    is_chased: Array  # false for a tank that no station can hold
    unmet_cost: float  # per L/s and hour
    worth_per_m: Array  # by tank: of the water at the end
    start_cost: float
    last_start_cost: float  # for a start that leaves none in hand
    charge_per_kw: float
    paid_kw: float
    allowances: Sequence[Allowance] = ()

    @cached_property
    def limit_weights(self) -> Array:
        return np.where(self.gauges.is_cap, CAP_WEIGHT, LIMIT_WEIGHT)

    @cached_property
    def overdraft_weight(self) -> float:
        """Per m³: a source's limit comes before the band, but not before hours of a dry tank."""
        return float(10 * BAND_WEIGHT * np.median(self.level_weight / self.gauges.area_m2))

    @cached_property
    def tiers(self) -> list[Tier]:
        """From the innermost out."""
        low, high, gauges = self.low_m, self.high_m, self.gauges
        below, above = np.minimum(self.reserve_m, 0.48 * (np.minimum(high, gauges.top_m) - low).clip(0))
        weight = np.broadcast_to(self.level_weight, low.shape)
        is_guarded = (np.arange(len(low)) < self.guarded_h)[:, None]
        dry_m = np.minimum(gauges.bottom_m + DRY_SHARE * (gauges.top_m - gauges.bottom_m), low + below / 2)
        low_m, high_m = (each - np.minimum(SLIGHT_M, SLIGHT_SHARE * each) for each in (below, above))
        # In the guarded hours, a narrow reserve weighs as much as a wide one: either is all that keeps the limit.
        width_m = np.maximum(np.maximum(below, above), LEAST_RESERVE_M)
        urgency = (self.scale * self.is_chased / width_m - weight).clip(0)
        return [
            Tier(low + below, high - above, np.where(is_guarded, 1, SLIGHT_WEIGHT) * weight),
            Tier(
                np.maximum(low + low_m, dry_m),
                high - high_m,
                np.where(is_guarded, urgency, (1 - SLIGHT_WEIGHT) * weight),
                np.where(is_guarded, 2 * width_m, FADING_M),
            ),
            Tier(np.maximum(low, dry_m), high, BAND_WEIGHT * weight),
            Tier(dry_m, high + np.inf, DRY_WEIGHT * weight, NEVER_M),
        ]

    def first(self, hours: int) -> "Objective":
        """Of the first hours alone."""
        return replace(
            self,
            price_per_kwh=self.price_per_kwh[:hours],
            low_m=self.low_m[:hours],
            high_m=self.high_m[:hours],
            reserve_m=self.reserve_m[:, :hours],
            allowances=[
                each._replace(weights=each.weights[:hours, :hours], most_m3=each.most_m3[:hours])
                for each in self.allowances
            ],
        )

    def levels_m(self, trajectory: Trajectory) -> Array:
        """At each step's end. A tank that may ride full is simply full."""
        continued_m = trajectory.continued_m
        return np.where(
            np.isinf(self.high_m)[trajectory.hour], np.minimum(continued_m, trajectory.levels_m[1:]), continued_m
        )

    def ends_m(self, trajectory: Trajectory) -> Array:
        return self.levels_m(trajectory)[trajectory.first[1:] - 1]

    def prices(self, from_s: Array, until_s: Array) -> Array:
        """The mean between each pair of times, which lie in one hour."""
        hours, parts = np.minimum(from_s // HOUR_S, len(self.price_per_kwh) - 1), self.price_per_kwh.shape[1]
        if parts == 1:
            return self.price_per_kwh[hours, 0]
        edges_s = HOUR_S * (hours[:, None] + np.linspace(0, 1, parts + 1))
        spent_s = np.diff(edges_s.clip(from_s[:, None], np.maximum(until_s, from_s + 1)[:, None])) + 1e-9
        return np.einsum("tp,tpa->ta", spent_s / spent_s.sum(axis=1, keepdims=True), self.price_per_kwh[hours])

    def cost_rates(self, outputs: Array, prices: Array) -> Array:
        water = (
            outputs[..., self.gauges.drawn] @ self.gauges.cost_per_lps_h
            + self.unmet_cost * outputs[..., self.gauges.unmet]
        )
        return (outputs[..., self.gauges.power] * prices).sum(axis=-1) + water

    def reserves(self, trajectory: Trajectory) -> Array:
        """What each margin should keep, at each step."""
        return self.margin_reserve + np.abs(trajectory.response[:, self.gauges.margins])

    def margin_penalties(self, outputs: Array, reserves: Array) -> Array:
        """Per hour."""
        margins = outputs[..., self.gauges.margins]
        in_reserve = reserve_weights(reserves) * (reserves - margins).clip(0)
        return self.scale * (in_reserve + self.limit_weights * (-margins).clip(0)).sum(axis=-1)

    def margin_penalty_by_hour(self, trajectory: Trajectory) -> Array:
        return trajectory.by_hour(self.margin_penalties(trajectory.outputs, self.reserves(trajectory)))

    def inner_band_m(self, trajectory: Trajectory) -> tuple[Array, Array]:
        """For each step: the band, but no narrower than the levels at the two ends of its hour."""
        gauges, at_edges = self.gauges, [trajectory.levels_m[trajectory.first[:-1]], self.ends_m(trajectory)]
        below_m, above_m = self.reserve_m + CLEAR_M  # a level that turns within an hour needs its reserve too
        low = np.min([np.maximum(self.tiers[1].low_m, gauges.bottom_m + below_m), *at_edges], axis=0)
        high = np.where(np.isinf(self.high_m), np.inf, np.minimum(self.tiers[1].high_m, gauges.top_m - above_m))
        high = np.max([high, *at_edges], axis=0)
        return low[trajectory.hour], high[trajectory.hour]

    def peak_kw(self, trajectory: Trajectory) -> float:
        return max(self.paid_kw, float(trajectory.outputs[:, self.gauges.power].sum(axis=1).max()))

    def bill(self, trajectory: Trajectory) -> float:
        prices = self.prices(trajectory.time_s[:-1], trajectory.time_s[1:])
        energy = self.cost_rates(trajectory.outputs, prices) @ trajectory.length_h
        return float(energy) + self.charge_per_kw * (self.peak_kw(trajectory) - self.paid_kw)

    def merit(self, trajectory: Trajectory) -> Merit:
        stored_m = trajectory.levels_m[-1] - trajectory.levels_m[0]
        cost = self.bill(trajectory) - self.worth_per_m @ stored_m + self._starts_cost(trajectory)
        margins = self.margin_penalty_by_hour(trajectory).sum()
        over_m3 = sum((each.over_m3(trajectory) + each.reserve_m3).clip(0).sum() for each in self.allowances)
        return Merit(float(cost), float(margins + self._level_penalty(trajectory) + self.overdraft_weight * over_m3))

    def early_level_penalties(self, trajectory: Trajectory) -> Array:
        """By tank: for using more than the slight part of its reserve in the guarded hours."""
        tier, ends_m = self.tiers[1], self.ends_m(trajectory)
        return np.asarray(
            (tier.penalty(ends_m) + self.level_weight * tier.beyond_m(ends_m))[: self.guarded_h].sum(axis=0)
        )

    def early_penalty(self, trajectory: Trajectory, shares: Array | float = 1.0) -> float:
        """Roughly, that of the guarded hours alone. Each tank's counts by its share."""
        margins = self.margin_penalty_by_hour(trajectory)[: self.guarded_h].sum()
        return float(margins + (shares * self.early_level_penalties(trajectory)).sum())

    def _level_penalty(self, trajectory: Trajectory) -> float:
        ends_m = self.ends_m(trajectory)
        total = sum(tier.penalty(ends_m).sum() for tier in self.tiers)
        (low_m, high_m), levels_m = self.inner_band_m(trajectory), self.levels_m(trajectory)
        within_m = np.maximum.reduceat(np.maximum(low_m - levels_m, levels_m - high_m), trajectory.first[:-1]).clip(0)
        return float(total + (within_m @ self.level_weight).sum())

    def _starts_cost(self, trajectory: Trajectory) -> float:
        total = 0.0
        for duty, spells in zip(self.duties, trajectory.timetable, strict=True):
            for unit, past, planned in zip(duty.actuator.units, duty.past, starts_s(duty, spells), strict=True):
                total += self.start_cost * len(planned)
                if (spare := (unit.limits.max_starts or 0) - 1) > 0:
                    every = [*past.starts_s, *planned]
                    later = range(max(len(past.starts_s), spare), len(every))
                    total += self.last_start_cost * sum(every[i] - every[i - spare] < DAY_S for i in later)
        return total
