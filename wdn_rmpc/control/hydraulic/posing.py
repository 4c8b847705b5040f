"""From what is observed and remembered to the situation and the goals of one decision."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hydraulic.actuators import Actuator
from wdn_rmpc.control.hydraulic.gauges import Gauges
from wdn_rmpc.control.hydraulic.goals import Goals
from wdn_rmpc.control.hydraulic.learning import LEAST_BOX_M, Belief, believe
from wdn_rmpc.control.hydraulic.memory import Recollection
from wdn_rmpc.control.hydraulic.prediction import Calibration, Situation
from wdn_rmpc.control.hydraulic.scarcity import Scarcity
from wdn_rmpc.control.hydraulic.sensing import widened
from wdn_rmpc.control.hydraulic.switching import Duty
from wdn_rmpc.control.readings import Checked
from wdn_rmpc.control.tuning import Tuning
from wdn_rmpc.identification.states import out_of_reach
from wdn_rmpc.model.exchange import Observation
from wdn_rmpc.network.conditions import Conditions
from wdn_rmpc.network.elements import HOUR_S
from wdn_rmpc.plants.controlled_network import ControlledNetwork

WORTH_SHARE = 0.5  # the water left at the end displaces the next day's cheapest pumping, not its mean


class Foreknowledge(NamedTuple):
    """What no operator has: the plant as it truly is, and every price of the run."""

    conditions: Conditions
    price_per_kwh: Array  # by hour, part of the hour and station


class Poser:
    """`filed_lps` is each hour's consumption in the predictors' file."""

    def __init__(
        self,
        controlled: ControlledNetwork,
        gauges: Gauges,
        tuning: Tuning,
        known: Foreknowledge | None,
        filed_lps: Array,
    ) -> None:
        self._limits, self._gauges, self._tuning, self._known, self._filed_lps = (
            controlled.limits,
            gauges,
            tuning,
            known,
            filed_lps,
        )
        week = controlled.baseline.week
        self.swing_m = np.quantile(np.abs(week.levels_m - week.before_m), 0.9, axis=0)  # the usual fastest in an hour
        self._usual_kwh_per_m3 = float(week.pump_kwh.sum() / max(3.6 * week.demand_lps.sum(), 1e-9))
        self._given_up, self._scarcity = out_of_reach(controlled), Scarcity.of(controlled)

    def pose(
        self,
        observation: Observation,
        checked: Checked,
        recalled: Recollection,
        actuators: Sequence[Actuator],
        hours: int,
    ) -> tuple[Situation, Goals]:
        gauges, limits, hour, orders = self._gauges, self._limits, observation.hour, observation.orders
        filed_lps = np.maximum(self._filed_lps[hour : hour + hours], 1e-9)
        known = np.arange(hours) - 24 * np.ceil(
            (np.arange(hours) + 1 - len(observation.demand_lps)).clip(0) / 24
        ).astype(int)
        levels_m = checked.levels_m.clip(gauges.bottom_m, gauges.top_m)
        swing_m = np.minimum(self.swing_m, gauges.top_m - gauges.bottom_m)
        belief = widened(believe(recalled.misses, swing_m, len(actuators)), checked, gauges)
        if self._known:
            price, demand, spread = self._known.price_per_kwh[hour : hour + hours], np.ones(hours), np.zeros(hours)
            belief = Belief(belief.parameters, np.full(len(levels_m), 2 * LEAST_BOX_M))
        else:
            then_lps = np.maximum(self._filed_lps[hour + known], 1e-9)
            price = (observation.price_per_kwh[:, None] + observation.price_shape)[known]
            demand = observation.demand_lps[known] / then_lps
            spread = np.minimum(observation.demand_bound_lps[known] / filed_lps, 100)
        edges_s = np.append(observation.late_s, HOUR_S * np.arange(1, hours + 1))
        calibration = Calibration.of(belief.parameters, len(actuators))
        reaches_end = bool(self._known) or edges_s[-1] in orders.ends_s
        goals = Goals(
            limits=limits,
            duties=[
                Duty(actuator, past, [orders.outages_s.get(unit.name, ()) for unit in actuator.units])
                for actuator, past in zip(actuators, recalled.past, strict=True)
            ],
            price_per_kwh=price,
            consumption_m3=float((filed_lps * demand) @ np.diff(edges_s)) / 1000,
            belief=belief,
            feedback_hours=0 if self._known else self._tuning.feedback_hours,
            worth_share=0.0 if edges_s[-1] in orders.ends_s else 1.0 if self._known else WORTH_SHARE,
            scarce_per_m3=self._scarcity.worth_per_m3(levels_m, price) * ~self._given_up * (not reaches_end),
            reaches_end=reaches_end,
            charge_per_kw=limits.charge_per_kw_day * hours / 24,
            paid_kw=observation.peak_kw,
            targets=orders.targets,
            drawn_m3=recalled.drawn_m3,
            given_up=self._given_up,
            usual_kwh_per_m3=0.0 if edges_s[-1] in orders.ends_s else self._usual_kwh_per_m3,
        )
        return Situation(hour, edges_s, levels_m, recalled.link_states, demand, spread, calibration), goals
