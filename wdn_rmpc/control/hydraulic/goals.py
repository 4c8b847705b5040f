"""From the operator's limits, the prices and the error set to the objective of one decision."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hydraulic.allowances import allowances
from wdn_rmpc.control.hydraulic.feedback import (
    Feedback,
    design_feedback,
    one_hour_reach_m,
    recourse,
)
from wdn_rmpc.control.hydraulic.gauges import PRESSURE_UNIT_M
from wdn_rmpc.control.hydraulic.learning import Belief
from wdn_rmpc.control.hydraulic.linearisation import Linearisation
from wdn_rmpc.control.hydraulic.objective import Objective
from wdn_rmpc.control.hydraulic.prediction import Predictor, Trajectory
from wdn_rmpc.control.hydraulic.switching import Duty, is_stranded
from wdn_rmpc.model.limits import Limits
from wdn_rmpc.model.orders import Target
from wdn_rmpc.network.elements import HOUR_S

STEP_M = 0.1  # using so much of a tank's reserve for an hour weighs as much as an hour of all pumps
GIVEN_UP = 1e-4  # of its weight is left to a tank that no station can hold
UNMET_H = 30.0  # an hour's demand that is not delivered weighs as much as this many hours of all pumps
CARRIED = 0.75  # of the reserve, into an hour with the pumps flat out: errors seldom push one way for long
FULL_M = 0.01  # a target so near the upper limit lifts that limit
MARGIN_RESERVE = 0.15  # units, for what the levels' error does to a margin
PRESSURE_RESERVE_H = 2.0  # and for pressure, the errors of so many hours in its zone's tanks
START_H = 0.012  # a start weighs as much as this many hours of the bill
LAST_START_H = 0.1  # and one that leaves none in hand, where the demand is uncertain


class Goals(NamedTuple):
    limits: Limits
    duties: Sequence[Duty]
    price_per_kwh: Array  # (hours, equal parts of each, stations)
    consumption_m3: float  # over those hours
    belief: Belief
    feedback_hours: int
    worth_share: float  # of the water's mean cost: what the water left at the end is worth
    scarce_per_m3: Array  # by tank: what it is worth on top, where the pumps could hardly replace it
    charge_per_kw: float
    paid_kw: float
    targets: Sequence[Target]
    drawn_m3: Array | None  # from each source, as `allowances` takes it
    reaches_end: bool  # of the run
    given_up: Array  # the tanks that no station can hold
    usual_kwh_per_m3: float  # of water left at the end, by the file's own operation

    def objective(self, predictor: Predictor, along: Trajectory) -> Objective:
        """Each hour keeps room for its own disturbance."""
        gauges, hours = predictor.gauges, len(self.price_per_kwh)
        others = len(gauges.rated_kw) - self.price_per_kwh.shape[2]
        price = np.dstack([self.price_per_kwh, *[self.price_per_kwh.mean(axis=2)] * others])
        scale = max(gauges.rated_kw[:-1].sum(), 1.0) * (np.abs(price).max() or 1.0)
        energy_cost = float((along.by_hour(along.outputs[:, gauges.power]) * price.mean(axis=1)).sum())
        water_cost = along.length_h @ along.outputs[:, gauges.drawn] * gauges.cost_per_lps_h
        scale += float(water_cost.sum()) / hours
        hourly_cost = max(abs(energy_cost) / hours, 0.02 * scale)
        stored_m3 = gauges.area_m2 @ (along.levels_m[-1] - along.levels_m[0])
        cost_per_m3 = max(energy_cost + water_cost.sum(), 0) / max(
            self.consumption_m3 + stored_m3, 0.5 * self.consumption_m3, 1e-9
        )

        reach_m = one_hour_reach_m(self.belief.generators(along))
        margin_reserve = np.where([kind == "balance" for kind, _ in gauges.limits], 0, MARGIN_RESERVE)
        fall_m = (gauges.zone_tanks * reach_m[0].max(axis=0)).max(axis=1)
        margin_reserve[: len(fall_m)] += PRESSURE_RESERVE_H * fall_m / PRESSURE_UNIT_M
        low_m, high_m = gauges.straightened(self._band_m(along.situation.edges_s, gauges.top_m))
        demand_m = np.maximum(self.consumption_m3 / hours / gauges.area_m2, 0.01)
        return Objective(
            gauges=gauges,
            duties=self.duties,
            price_per_kwh=price,
            low_m=low_m,
            high_m=np.where(np.isinf(high_m), high_m, np.minimum(high_m, gauges.top_m)),
            reserve_m=self._unaided(reach_m, along),
            guarded_h=min(self.feedback_hours + 1, hours),
            margin_reserve=margin_reserve,
            scale=scale,
            level_weight=scale / (STEP_M * np.minimum(demand_m, 1)) * np.where(self.given_up, GIVEN_UP, 1),
            is_chased=~self.given_up,
            unmet_cost=UNMET_H * scale * 3.6 * hours / max(self.consumption_m3, 1e-9),
            worth_per_m=(self.worth_share * cost_per_m3 + self.scarce_per_m3) * gauges.area_m2,
            start_cost=START_H * hourly_cost,
            last_start_cost=LAST_START_H * hourly_cost * bool(along.situation.spread.any()),
            charge_per_kw=self.charge_per_kw,
            paid_kw=self.paid_kw,
            allowances=allowances(along, self.drawn_m3),
        )

    def _unaided(self, reach_m: Array, along: Trajectory) -> Array:
        """The reserve, which grows through the hours in which none of a tank's stations can answer a shortfall."""
        carried, falls = np.full(reach_m.shape[1:], np.inf), np.diff(along.levels_m[along.first], axis=0) < 0
        for i, (duty, spells) in enumerate(zip(self.duties, along.timetable, strict=True)):
            actuator = duty.actuator
            flat_out_h = along.by_hour(actuator.is_flat_out(along.line_ups[:, i], along.speeds[:, i]))
            # A drive counts only while its tank falls: else the reserve would itself hold the speed at the top.
            counts = (falls[:, actuator.fills] | (not actuator.has_drive)) & along.situation.spread.any()
            stranded = is_stranded(duty, spells, along.situation.edges_s)
            own = np.maximum(stranded[:, None], CARRIED * flat_out_h[:, None] ** 2 * counts)
            carried[:, actuator.fills] = np.minimum(carried[:, actuator.fills], own)
        reserve_m, carried = reach_m.copy(), np.nan_to_num(carried, posinf=0)
        for hour in np.flatnonzero(carried[1:].any(axis=1)) + 1:
            reserve_m[0, hour] += carried[hour] * reserve_m[0, hour - 1]
        return reserve_m

    def _band_m(self, edges_s: Array, top_m: Array) -> Array:
        """The lower and upper limits at each hour's end. A target within an hour holds at both of its ends."""
        band_m = np.array([self.limits.min_level_m, self.limits.max_level_m])[:, None].repeat(len(edges_s) - 1, axis=1)
        for time_s, tank, level_m in self.targets:
            near = (np.abs(edges_s[1:] - time_s) < HOUR_S) & (time_s > edges_s[0])
            band_m[0, near, tank] = np.maximum(band_m[0, near, tank], level_m)
            if level_m >= min(self.limits.max_level_m[tank], top_m[tank]) - FULL_M:
                band_m[1, near, tank] = np.inf
        return band_m

    def guarded(self, predictor: Predictor, along: Trajectory, linear: Linearisation, objective: Objective) -> "Guard":
        """The objective whose first hours also keep room for what the feedback leaves of earlier disturbances."""
        ends_m, changes = objective.ends_m(along), recourse(predictor, objective, along, objective.guarded_h)
        room_m = np.array([ends_m - objective.low_m, objective.high_m - ends_m])
        E = self.belief.generators(along)
        feedback = design_feedback(linear.A, changes[..., predictor.gauges.rise], E, room_m)
        reserve_m = np.maximum(feedback.tube_m, self._unaided(one_hour_reach_m(E), along))
        reserve_m[:, 0] = np.maximum(reserve_m[:, 0], predictor.first_reach_m(along) + self.belief.box_m)
        return Guard(replace(objective, reserve_m=reserve_m), feedback, changes)


class Guard(NamedTuple):
    objective: Objective
    feedback: Feedback
    recourse: Array
