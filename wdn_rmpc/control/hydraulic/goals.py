"""From the operator's limits, the prices and the error set to the objective of one decision."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hydraulic.feedback import Feedback, design_feedback, one_hour_reach_m, recourse
from wdn_rmpc.control.hydraulic.gauges import PRESSURE_UNIT_M
from wdn_rmpc.control.hydraulic.learning import Belief
from wdn_rmpc.control.hydraulic.linearisation import Linearisation
from wdn_rmpc.control.hydraulic.objective import Objective
from wdn_rmpc.control.hydraulic.prediction import Predictor, Trajectory
from wdn_rmpc.control.hydraulic.switching import Duty
from wdn_rmpc.model.limits import Limits

STEP_M = 0.1  # using so much of a tank's reserve for an hour weighs as much as an hour of all pumps
MARGIN_RESERVE = 0.15  # units, for what the levels' error does to a margin
START_H = 0.012  # a start weighs as much as this many hours of the bill
LAST_START_H = 0.1  # and one that leaves none in hand, where the demand is uncertain


class Goals(NamedTuple):
    limits: Limits
    duties: Sequence[Duty]
    price_per_kwh: Array  # (hours, actuators)
    consumption_m3: float  # over those hours
    belief: Belief
    feedback_hours: int
    worth_share: float  # of the water's mean cost: what the water left at the end is worth
    charge_per_kw: float
    paid_kw: float

    def objective(self, predictor: Predictor, along: Trajectory) -> Objective:
        """Each hour keeps room for its own disturbance."""
        gauges, hours = predictor.gauges, len(self.price_per_kwh)
        price = np.column_stack([self.price_per_kwh, self.price_per_kwh.mean(axis=1)])
        scale = max(gauges.rated_kw[:-1].sum(), 1.0) * (np.abs(price).max() or 1.0)
        energy_cost = float((along.by_hour(along.outputs[:, gauges.power]) * price).sum())
        hourly_cost = max(abs(energy_cost) / hours, 0.02 * scale)
        stored_m3 = gauges.area_m2 @ (along.levels_m[-1] - along.levels_m[0])
        cost_per_m3 = max(energy_cost, 0) / max(self.consumption_m3 + stored_m3, 0.5 * self.consumption_m3, 1e-9)

        reach_m = one_hour_reach_m(self.belief.generators(along))
        margin_reserve = np.where([kind == "balance" for kind, _ in gauges.limits], 0, MARGIN_RESERVE)
        margin_reserve[: len(gauges.zone_tanks)] += (gauges.zone_tanks * reach_m[0].max(axis=0)).max(
            axis=1
        ) / PRESSURE_UNIT_M
        low_m, high_m = (
            np.tile(gauges.straightened(each), (hours, 1))
            for each in (self.limits.min_level_m, self.limits.max_level_m)
        )
        demand_m = np.maximum(self.consumption_m3 / hours / gauges.area_m2, 0.01)
        return Objective(
            gauges=gauges,
            duties=self.duties,
            price_per_kwh=price,
            low_m=low_m,
            high_m=np.where(np.isinf(high_m), high_m, np.minimum(high_m, gauges.top_m)),
            reserve_m=reach_m,
            guarded_h=min(self.feedback_hours + 1, hours),
            margin_reserve=margin_reserve,
            scale=scale,
            level_weight=scale / (STEP_M * np.minimum(demand_m, 1)),
            worth_per_m=self.worth_share * cost_per_m3 * gauges.area_m2,
            start_cost=START_H * hourly_cost,
            last_start_cost=LAST_START_H * hourly_cost * bool(along.situation.spread.any()),
            charge_per_kw=self.charge_per_kw,
            paid_kw=self.paid_kw,
        )

    def guarded(self, predictor: Predictor, along: Trajectory, linear: Linearisation, objective: Objective) -> "Guard":
        """The objective whose first hours also keep room for what the feedback leaves of earlier disturbances."""
        ends_m, changes = objective.ends_m(along), recourse(predictor, objective, along, objective.guarded_h)
        room_m = np.array([ends_m - objective.low_m, objective.high_m - ends_m])
        feedback = design_feedback(linear.A, changes[..., predictor.gauges.rise], self.belief.generators(along), room_m)
        return Guard(
            replace(objective, reserve_m=feedback.tube_m), feedback, changes, (feedback.tube_m - room_m).clip(0)
        )


class Guard(NamedTuple):
    objective: Objective
    feedback: Feedback
    recourse: Array
    short_m: Array  # (2, hours, tanks): by how much the tube passes the band
