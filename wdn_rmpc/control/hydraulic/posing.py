"""From what is observed and remembered to the situation of one decision, and to its problem."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hydraulic.allowances import allowances
from wdn_rmpc.control.hydraulic.feedback import one_hour_reach_m
from wdn_rmpc.control.hydraulic.learning import ParameterEstimate
from wdn_rmpc.control.hydraulic.memory import StateEstimate
from wdn_rmpc.control.hydraulic.output_map import PRESSURE_UNIT_M, OutputMap
from wdn_rmpc.control.hydraulic.parameters import Parameters
from wdn_rmpc.control.hydraulic.prediction import Calibration, Situation, Trajectory
from wdn_rmpc.control.hydraulic.problem import LastPlan, Problem
from wdn_rmpc.control.hydraulic.switching import SwitchingConstraints
from wdn_rmpc.control.hydraulic.terminal_value import RefillPremium
from wdn_rmpc.control.tuning import Tuning
from wdn_rmpc.identification.states import out_of_reach
from wdn_rmpc.model.exchange import Observation
from wdn_rmpc.model.history import DAY_H, HOUR_S
from wdn_rmpc.model.orders import Target
from wdn_rmpc.network.conditions import Conditions
from wdn_rmpc.network.premises import level_premises
from wdn_rmpc.plants.controlled_network import ControlledNetwork


class Foreknowledge(NamedTuple):
    """What no operator has: the plant as it truly is, and every price of the run."""

    conditions: Conditions
    price_per_kwh: Array  # by hour, part of the hour and station


class Formulation:
    """What stays the same from one decision to the next. `filed_lps` is each hour's consumption in the file."""

    def __init__(
        self,
        controlled: ControlledNetwork,
        output_map: OutputMap,
        tuning: Tuning,
        parameters: Parameters,
        known: Foreknowledge | None,
        filed_lps: Array,
    ) -> None:
        self._limits, self._output_map, self._tuning, self._parameters = (
            controlled.limits,
            output_map,
            tuning,
            parameters,
        )
        self._known, self._filed_lps = known, np.maximum(filed_lps, 1e-9)
        self._out_of_reach, self._premium = out_of_reach(controlled), RefillPremium(controlled, parameters)
        self._has_level_switch = _has_level_switch(controlled)

    def situation(
        self, observation: Observation, levels_m: Array, recalled: StateEstimate, calibration: Calibration, hours: int
    ) -> Situation:
        hour, rows = observation.hour, _forecast_rows(observation, hours)
        demand, spread = np.ones(hours), np.zeros(hours)
        if not self._known:
            demand = observation.demand_lps[rows] / self._filed_lps[hour + rows]
            spread = np.minimum(observation.demand_bound_lps[rows] / self._filed_lps[hour : hour + hours], 100)
        edges_s = np.append(observation.late_s, HOUR_S * np.arange(1, hours + 1))
        levels_m = levels_m.clip(self._output_map.bottom_m, self._output_map.top_m)
        return Situation(hour, edges_s, levels_m, recalled.link_states, demand, spread, calibration, recalled.past)

    def problem(
        self,
        observation: Observation,
        recalled: StateEstimate,
        switching: Sequence[SwitchingConstraints],
        estimate: ParameterEstimate,
        along: Trajectory,
    ) -> Problem:
        """`along` is a likely plan, which gives the size of a bill and of an hour's disturbance."""
        output_map, p, situation, orders = self._output_map, self._parameters, along.situation, observation.orders
        hours, price = len(situation.demand), self._prices(observation, len(situation.demand))
        filed_lps = self._filed_lps[situation.hour : situation.hour + hours]
        consumed_m3 = max(float((filed_lps * situation.demand) @ np.diff(situation.edges_s)) / 1000, 1e-9)
        energy_cost = float((along.by_hour(along.outputs[:, output_map.power]) * price.mean(axis=1)).sum())
        water_cost = float(along.length_h @ along.outputs[:, output_map.drawn] @ output_map.cost_per_lps_h)
        scale = max(output_map.rated_kw[:-1].sum(), 1.0) * (np.abs(price).max() or 1.0) + water_cost / hours
        hourly_cost = max(abs(energy_cost) / hours, 0.02 * scale)

        pumped_m3 = consumed_m3 + output_map.area_m2 @ (along.levels_m[-1] - along.levels_m[0])
        terminal_per_m3 = max(energy_cost + water_cost, 0) / max(pumped_m3, consumed_m3 / 2)
        if situation.edges_s[-1] in orders.ends_s:  # targets hold the levels there
            terminal_per_m3 = 0.0
        elif not self._known:  # else the plan ends with the run, whose score values water at its mean cost
            premium_per_m3 = self._premium.per_m3(situation.levels_m, price) * ~self._out_of_reach
            terminal_per_m3 = p.terminal_share * terminal_per_m3 + premium_per_m3

        reach_m = one_hour_reach_m(estimate.generators(along))
        margin_back_off = np.where([kind == "balance" for kind, _ in output_map.limits], 0, p.margin_back_off)
        fall_m = (output_map.zone_tanks * reach_m[0].max(axis=0)).max(axis=1)
        margin_back_off[: len(fall_m)] += 2 * fall_m / PRESSURE_UNIT_M  # a pressure falls with two hours' errors
        low_m, high_m = output_map.volume_equivalent(self._band_m(orders.targets, situation.edges_s))
        hourly_fall_m = np.clip(consumed_m3 / hours / output_map.area_m2, 0.01, 1)
        guarded_h = 1 if self._known else min(self._tuning.feedback_hours + 1, hours)
        filled = (situation.levels_m - output_map.bottom_m) / (output_map.top_m - output_map.bottom_m)
        priority = np.where(self._out_of_reach, np.where(filled > p.dry_share, *p.out_of_reach), 1)
        return Problem(
            parameters=p,
            output_map=output_map,
            switching=switching,
            last_plan=LastPlan(recalled.timetable, recalled.end_s) if recalled.timetable else None,
            scale=scale,
            hourly_cost=hourly_cost,
            discount=1 / (1 + (np.arange(hours) - guarded_h).clip(0) / p.half_weight_h * situation.spread.any()),
            price_per_kwh=price,
            charge_per_kw=self._limits.charge_per_kw_day * hours / DAY_H,
            paid_kw=observation.peak_kw,
            unmet_cost=p.unmet_h * scale * 3.6 * hours / consumed_m3,
            start_cost=p.start_h * hourly_cost if self._tuning.start_cost is None else self._tuning.start_cost,
            last_start_cost=p.last_start_h * hourly_cost if situation.spread.any() else 0.0,
            terminal_per_m=terminal_per_m3 * output_map.area_m2,
            low_m=low_m,
            high_m=np.where(np.isinf(high_m), high_m, np.minimum(high_m, output_map.top_m)),
            level_weight=scale / (p.level_step_m * hourly_fall_m) * priority,
            is_chased=~self._out_of_reach,
            has_level_switch=self._has_level_switch,
            guarded_h=guarded_h,
            back_off_m=reach_m,
            margin_back_off=margin_back_off,
            allowances=allowances(along, recalled.drawn_m3),
        )

    def _prices(self, observation: Observation, hours: int) -> Array:
        """Valves, and the pumps that keep their own rules, go by the stations' mean."""
        if self._known:
            price = self._known.price_per_kwh[observation.hour : observation.hour + hours]
        else:
            price = (observation.price_per_kwh[:, None] + observation.price_shape)[_forecast_rows(observation, hours)]
        return np.dstack([price, *[price.mean(axis=2)] * (len(self._output_map.rated_kw) - price.shape[2])])

    def _band_m(self, targets: Sequence[Target], edges_s: Array) -> Array:
        """The lower and upper limits at each hour's end. A target within an hour holds at both of its ends."""
        limits, slight_m = self._limits, self._parameters.slight_m
        band_m = np.array([limits.min_level_m, limits.max_level_m])[:, None].repeat(len(edges_s) - 1, axis=1)
        for time_s, tank, level_m in targets:
            near = (np.abs(edges_s[1:] - time_s) < HOUR_S) & (time_s > edges_s[0])
            band_m[0, near, tank] = np.maximum(band_m[0, near, tank], level_m)
            if level_m >= min(limits.max_level_m[tank], self._output_map.top_m[tank]) - slight_m:
                band_m[1, near, tank] = np.inf  # a target at the upper limit lifts that limit
        return band_m


def _has_level_switch(controlled: ControlledNetwork) -> Array:
    """By tank. The switches of links that keep their own controls do not count, as a plan has those too."""
    network = controlled.network
    actions = [action for link in controlled.scheduled_links for action in network.actions.get(network.links[link], ())]
    watched = [premise.at for action in actions for premise in level_premises(network, action)]
    return np.isin(np.arange(len(network.tanks)), watched)


def _forecast_rows(observation: Observation, hours: int) -> Array:
    """Past the forecast's end, the day before stands in."""
    days_past = np.ceil((np.arange(hours) + 1 - len(observation.demand_lps)).clip(0) / DAY_H).astype(int)
    return np.arange(hours) - DAY_H * days_past
