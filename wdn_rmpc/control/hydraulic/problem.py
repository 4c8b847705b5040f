"""The one problem of a decision. `Problem.terms` lists its objective, by which every candidate is ranked."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hydraulic.allowances import Allowance
from wdn_rmpc.control.hydraulic.output_map import OutputMap
from wdn_rmpc.control.hydraulic.parameters import Parameters
from wdn_rmpc.control.hydraulic.prediction import Trajectory
from wdn_rmpc.control.hydraulic.switching import SwitchingConstraints, are_allowed, starts_s
from wdn_rmpc.control.hydraulic.timetable import Timetable
from wdn_rmpc.model.history import DAY_S, HOUR_S


class Terms(NamedTuple):
    """In the prices' currency."""

    bill: float
    starts: float
    departure: float
    terminal: float
    levels: float
    margins: float
    sources: float
    switching: float  # infinite if a limit on starts, runs or rests, or an outage, is broken

    @property
    def total(self) -> float:
        return sum(self)

    @property
    def penalty(self) -> float:
        return self.levels + self.margins + self.sources + self.switching


class Tier(NamedTuple):
    """A pair of lines that the levels should stay between, and the penalty per metre beyond them."""

    low_m: Array  # (hours, tanks)
    high_m: Array
    weight: Array
    fading_m: Array | float  # so far beyond, the penalty per metre has halved

    def beyond_m(self, levels_m: Array) -> Array:
        return np.asarray(np.maximum(self.low_m - levels_m, levels_m - self.high_m).clip(0))

    def penalty(self, levels_m: Array) -> Array:
        return np.asarray(self.weight * self.fading_m * np.log1p(self.beyond_m(levels_m) / self.fading_m))

    def slope(self, beyond_m: Array) -> Array:
        return self.weight / (1 + beyond_m / self.fading_m)


class LastPlan(NamedTuple):
    timetable: Timetable
    end_s: int  # it says nothing of later times


@dataclass(frozen=True)
class Problem:
    parameters: Parameters
    output_map: OutputMap
    switching: Sequence[SwitchingConstraints]
    last_plan: LastPlan | None
    scale: float
    hourly_cost: float  # the mean of a likely plan
    discount: Array  # by hour, on its penalties
    price_per_kwh: Array  # (hours, equal parts of each, actuators + 1), like an output's `power`
    charge_per_kw: float
    paid_kw: float
    unmet_cost: float  # per L/s and hour
    start_cost: float
    last_start_cost: float  # for a start that leaves none in hand
    terminal_per_m: Array  # by tank: the worth of the water at the end
    low_m: Array  # (hours, tanks), volume-equivalent
    high_m: Array  # inf for a tank that may ride full
    level_weight: Array  # by tank, per metre
    is_chased: Array  # false for a tank that no station can hold
    has_level_switch: Array  # by tank: the file's rules for the scheduled pumps and valves go by its level
    guarded_h: int
    back_off_m: Array  # (2, hours, tanks): kept clear of `low_m`, and of `high_m`
    margin_back_off: Array  # for each limit, beside what the demand's error takes
    allowances: Sequence[Allowance]

    def terms(self, trajectory: Trajectory) -> Terms:
        is_allowed = are_allowed(self.switching, trajectory.timetable, int(trajectory.time_s[-1]))
        return Terms(
            bill=self._bill(trajectory),
            starts=self._starts(trajectory),
            departure=self._departure(trajectory),
            terminal=-float(self.terminal_per_m @ (trajectory.levels_m[-1] - trajectory.levels_m[0])),
            levels=float(self.level_penalties(trajectory).sum()),
            margins=float(self.margin_penalties(trajectory).sum()),
            sources=self._overdraft(trajectory),
            switching=0.0 if is_allowed else np.inf,
        )

    # The bill: energy, water, demand that is not met, and the demand charge.

    def _bill(self, trajectory: Trajectory) -> float:
        prices = self.prices(trajectory.time_s[:-1], trajectory.time_s[1:])
        energy = self.cost_rates(trajectory.outputs, prices) @ trajectory.length_h
        return float(energy) + self.charge_per_kw * (self.peak_kw(trajectory) - self.paid_kw)

    def prices(self, from_s: Array, until_s: Array) -> Array:
        """The mean between each pair of times, which lie in one hour."""
        hours, parts = np.minimum(from_s // HOUR_S, len(self.price_per_kwh) - 1), self.price_per_kwh.shape[1]
        if parts == 1:
            return self.price_per_kwh[hours, 0]
        edges_s = HOUR_S * (hours[:, None] + np.linspace(0, 1, parts + 1))
        spent_s = np.diff(edges_s.clip(from_s[:, None], np.maximum(until_s, from_s + 1)[:, None])) + 1e-9
        return np.einsum("tp,tpa->ta", spent_s / spent_s.sum(axis=1, keepdims=True), self.price_per_kwh[hours])

    def cost_rates(self, outputs: Array, prices: Array) -> Array:
        output_map = self.output_map
        water = (
            outputs[..., output_map.drawn] @ output_map.cost_per_lps_h
            + self.unmet_cost * outputs[..., output_map.unmet]
        )
        return (outputs[..., output_map.power] * prices).sum(axis=-1) + water

    def peak_kw(self, trajectory: Trajectory) -> float:
        return max(self.paid_kw, float(trajectory.outputs[:, self.output_map.power].sum(axis=1).max()))

    # Switching.

    def _starts(self, trajectory: Trajectory) -> float:
        total = 0.0
        for constraints, spells in zip(self.switching, trajectory.timetable, strict=True):
            for unit, past, planned in zip(
                constraints.actuator.units, constraints.past, starts_s(constraints, spells), strict=True
            ):
                total += self.start_cost * len(planned)
                if (spare := (unit.limits.max_starts or 0) - 1) > 0:
                    every = [*past.starts_s, *planned]
                    later = range(max(len(past.starts_s), spare), len(every))
                    total += self.last_start_cost * sum(every[i] - every[i - spare] < DAY_S for i in later)
        return total

    def _departure(self, trajectory: Trajectory) -> float:
        total, now_s, end_s = 0.0, trajectory.time_s[0], trajectory.time_s[-1]
        for i, last in enumerate(self.last_plan.timetable if self.last_plan else ()):
            edges_s = np.sort(
                np.append(trajectory.time_s, last.start_s[(last.start_s > now_s) & (last.start_s < end_s)])
            )
            line_ups = trajectory.timetable[i].at(edges_s[:-1])[0]
            total += float(self.departure_rates(i, line_ups, edges_s[:-1]) @ np.diff(edges_s)) / HOUR_S
        return total

    def departure_rates(self, i: int, line_ups: Array, times_s: Array) -> Array:
        """Per hour, for actuator i with these line-ups at these times. Pumps that are alike may swap for nothing."""
        if not self.last_plan:
            return np.zeros(np.broadcast(line_ups, times_s).shape)
        actuator, planned = self.switching[i].actuator, self.last_plan.timetable[i].at(times_s)[0]
        changed = np.abs(actuator.counts(line_ups) - actuator.counts(planned)).sum(axis=-1)
        pump_kw = self.output_map.rated_kw[actuator.columns].sum() / len(actuator.units)
        prices = np.abs(self.price_per_kwh[times_s // HOUR_S, 0, actuator.columns[-1]])
        return np.asarray(self.parameters.departure * pump_kw * prices * changed * (times_s < self.last_plan.end_s))

    # The levels.

    def level_penalties(self, trajectory: Trajectory) -> Array:
        """By hour and tank: at the hour's end, and for going further where the level turns within the hour."""
        levels_m, first = self.levels_m(trajectory), trajectory.first
        edges_m = np.array([trajectory.levels_m[first[:-1]], levels_m[first[1:] - 1]])
        below_m = np.minimum(self.inner_band_m[0], edges_m.min(axis=0)) - np.minimum.reduceat(levels_m, first[:-1])
        above_m = np.maximum.reduceat(levels_m, first[:-1]) - np.maximum(self.inner_band_m[1], edges_m.max(axis=0))
        within = np.maximum(below_m, above_m).clip(0) * self.level_weights
        return np.asarray(within + sum(tier.penalty(edges_m[1]) for tier in self.tiers))

    @cached_property
    def level_weights(self) -> Array:
        """By hour and tank."""
        return np.outer(self.discount, self.level_weight)

    @cached_property
    def tiers(self) -> list[Tier]:
        """From the innermost out: the slight part of the back-off, the rest of it, the band, and running dry."""
        low, high, output_map, p = self.low_m, self.high_m, self.output_map, self.parameters
        weight, is_guarded = self.level_weights, (np.arange(len(low)) < self.guarded_h)[:, None]
        # No decision comes in time to make good the first hour's back-off, so its slight part lies on top of it.
        wanted_m = self.back_off_m.copy()
        wanted_m[:, 0] += np.minimum(p.slight_m, wanted_m[:, 0] / 3)
        below, above = np.minimum(wanted_m, 0.48 * (np.minimum(high, output_map.top_m) - low).clip(0))
        low_m, high_m = (each - np.minimum(p.slight_m, each / 4) for each in (below, above))
        dry_m = np.minimum(
            output_map.bottom_m + p.dry_share * (output_map.top_m - output_map.bottom_m) + below, low + below / 2
        )
        # In the guarded hours, a narrow back-off weighs as much as a wide one: either is all that keeps the limit.
        width_m = np.maximum(np.maximum(below, above), p.slight_m / 2)
        urgent = p.urgency * np.maximum(self.scale * self.is_chased / width_m, weight) - weight
        return [
            Tier(low + below, high - above, np.where(is_guarded, 1, p.slight_weight) * weight, p.fading_m),
            Tier(
                np.maximum(low + low_m, dry_m),
                high - high_m,
                np.where(is_guarded, urgent, (1 - p.slight_weight) * weight),
                np.where(is_guarded, 2 * width_m, p.fading_m),
            ),
            Tier(np.maximum(low, dry_m), high, p.band_weight * weight, p.fading_m),
            Tier(dry_m, high + np.inf, p.dry_weight * weight, 1e6),
        ]

    def levels_m(self, trajectory: Trajectory) -> Array:
        """At each step's end. A tank that may ride full is simply full."""
        continued_m, rides_full = trajectory.continued_m, np.isinf(self.high_m)[trajectory.hour]
        return np.where(rides_full, np.minimum(continued_m, trajectory.levels_m[1:]), continued_m)

    def ends_m(self, trajectory: Trajectory) -> Array:
        return self.levels_m(trajectory)[trajectory.first[1:] - 1]

    @cached_property
    def inner_band_m(self) -> Array:
        """By side, hour and tank: for a level that turns within the hour, clear of where EPANET shuts a tank."""
        output_map, tier, (below_m, above_m) = (
            self.output_map,
            self.tiers[1],
            self.back_off_m + self.parameters.slight_m,
        )
        high_m = np.where(np.isinf(self.high_m), np.inf, np.minimum(tier.high_m, output_map.top_m - above_m))
        return np.array([np.maximum(tier.low_m, output_map.bottom_m + below_m), high_m])

    # The margins to the limits on pressure, flow and power.

    def margin_penalties(self, trajectory: Trajectory) -> Array:
        """By hour."""
        return self.margin_urgency * trajectory.by_hour(
            self.margin_rates(trajectory.outputs, self.margin_back_offs(trajectory))
        )

    @cached_property
    def margin_urgency(self) -> Array:
        """By hour."""
        return self.discount * np.where(np.arange(len(self.discount)) < self.guarded_h, self.parameters.urgency, 1)

    def margin_back_offs(self, trajectory: Trajectory) -> Array:
        """What each margin should keep at each step. Beyond this, `margin_back_off` more is slightly preferred."""
        return self.margin_back_off * (trajectory.hour < self.guarded_h)[:, None] + np.abs(
            trajectory.response[:, self.output_map.margins]
        )

    def margin_rates(self, outputs: Array, back_offs: Array) -> Array:
        """Per hour, before the hour's urgency."""
        margins = outputs[..., self.output_map.margins]
        slight = self.parameters.slight_weight * (back_offs + self.margin_back_off - margins).clip(0)
        in_back_off = self.back_off_weights(back_offs) * ((back_offs - margins).clip(0) + slight)
        return (in_back_off + self.limit_weights * (-margins).clip(0)).sum(axis=-1)

    def back_off_weights(self, back_offs: Array) -> Array:
        """A wide back-off weighs no more in all than one of a unit: it may not be there to be had."""
        return self.scale * self.parameters.margin_weight / np.maximum(back_offs, 1)

    @cached_property
    def limit_weights(self) -> Array:
        return self.scale * np.where(self.output_map.is_cap, self.parameters.cap_weight, self.parameters.limit_weight)

    # The sources' limits that span hours.

    def _overdraft(self, trajectory: Trajectory) -> float:
        over_m3 = sum((-each.spare_m3(trajectory)).clip(0).sum() for each in self.allowances)
        return float(self.overdraft_weight * over_m3)

    @cached_property
    def overdraft_weight(self) -> float:
        """Per m³: a source's limit comes before the band, but not before hours of a dry tank."""
        return float(10 * self.parameters.band_weight * np.median(self.level_weight / self.output_map.area_m2))


class Candidate(NamedTuple):
    trajectory: Trajectory
    terms: Terms

    @classmethod
    def of(cls, problem: Problem, trajectory: Trajectory) -> "Candidate":
        return cls(trajectory, problem.terms(trajectory))

    @property
    def total(self) -> float:
        return self.terms.total
