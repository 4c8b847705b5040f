"""The controller that plans on the network's own hydraulics, and gives the stations a timetable."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hydraulic import handback
from wdn_rmpc.control.hydraulic.actuators import actuators_of
from wdn_rmpc.control.hydraulic.gauges import Gauges
from wdn_rmpc.control.hydraulic.goals import Goals, Guard
from wdn_rmpc.control.hydraulic.learning import LEAST_BOX_M, Belief, believe
from wdn_rmpc.control.hydraulic.linearisation import Linearisation
from wdn_rmpc.control.hydraulic.memory import (
    Predictors,
    Recollection,
    Reported,
    extended,
    first_recollection,
    recollect,
)
from wdn_rmpc.control.hydraulic.objective import Objective
from wdn_rmpc.control.hydraulic.prediction import Calibration, Predictor, Situation, Trajectory
from wdn_rmpc.control.hydraulic.refinement import Candidate
from wdn_rmpc.control.hydraulic.search import Effort, candidate, is_small, keep_up, search
from wdn_rmpc.control.hydraulic.sensing import Readings, widened
from wdn_rmpc.control.hydraulic.switching import Duty
from wdn_rmpc.control.hydraulic.timetable import Timetable, stretches
from wdn_rmpc.control.readings import Checked
from wdn_rmpc.control.registry import Tuning
from wdn_rmpc.control.state import ControllerState, LastDecision
from wdn_rmpc.model.exchange import Decision, Observation
from wdn_rmpc.model.orders import Orders
from wdn_rmpc.model.switching import DAY_H
from wdn_rmpc.network.conditions import Conditions
from wdn_rmpc.network.elements import HOUR_S
from wdn_rmpc.network.settings import as_setting
from wdn_rmpc.network.simulator import switched_links
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.plants.epanet import released_inp

SEARCH_EVERY_H = 3  # on a large network, twice that; a plan is so much longer than the horizon as to last till then
WORTH_SHARE = 0.5  # the water left at the end displaces the next day's cheapest pumping, not its mean
LEVEL_DIGITS = 5  # so that levels which have passed through a file give the same decision
FORESIGHT_H = 168
FIRST_EFFORT = Effort(rounds=3, most_rounds=10, work=4e6)
HOURLY_EFFORT = Effort(rounds=1, most_rounds=3, work=1.5e6)


class Foreknowledge(NamedTuple):
    """What no operator has: the plant as it truly is, and every price of the run."""

    conditions: Conditions
    price_per_kwh: Array  # by hour, part of the hour and station


@dataclass(frozen=True)
class Outlook:
    """A decision with all that lies behind it."""

    predictor: Predictor
    goals: Goals
    objective: Objective
    trajectory: Trajectory
    handed_back: str

    @cached_property
    def guard(self) -> Guard:
        linear = Linearisation.of(self.predictor, self.trajectory)
        return self.goals.guarded(self.predictor, self.trajectory, linear, self.objective)

    def settings(self, hours: int) -> list[tuple[int, dict[int, float]]]:
        """From each second on, for so many hours: the setting of every link that the actuators hold."""
        predictor, trajectory = self.predictor, self.trajectory
        times_s, line_ups, speeds = stretches(trajectory.timetable, trajectory.situation.edges_s[: hours + 1])
        links = [link for actuator in predictor.actuators for link in actuator.links]
        return [
            (
                time_s,
                {link: as_setting(predictor.network, link, state) for link, state in zip(links, states, strict=True)},
            )
            for time_s, states in zip(times_s.tolist(), predictor.commands(line_ups, speeds).tolist(), strict=False)
        ]


class HydraulicController:
    """It knows the file, the forecast and the levels. `run_hours` is for how long it may be asked to decide."""

    def __init__(
        self,
        controlled: ControlledNetwork,
        tuning: Tuning,
        run_hours: int,
        state: ControllerState | None = None,
        foreknowledge: Foreknowledge | None = None,
    ) -> None:
        self.controlled, self.state = controlled, state or ControllerState()
        self.outlook: Outlook | None = None
        self._tuning, self._run_hours, self._known = tuning, run_hours, foreknowledge
        self._gauges, self.actuators = Gauges(controlled), actuators_of(controlled)
        self._predictors: Predictors | None = None
        self._consumption_lps = np.zeros(0)

    def decide(self, observation: Observation, reported: Reported | None = None) -> Decision:
        predictors, last = self._opened(observation.hour), self.state.decision
        recalled, checked = self.recall(observation)
        self.state = self.state.model_copy(update={"sensors": checked.sensors})
        if reported:
            past = [
                [
                    reported.applied(*each, observation.late_s, bool(last))
                    for each in zip(actuator.units, own, strict=True)
                ]
                for actuator, own in zip(self.actuators, recalled.past, strict=True)
            ]
            recalled = recalled._replace(past=past)
        for i, source in enumerate(self._gauges.sources):
            if recalled.drawn_m3 is not None and source.name in observation.source_lps:
                recalled.drawn_m3[-2, i] = 3.6 * observation.source_lps[source.name]
        hours, is_due = self._horizon(predictors.planned, recalled, observation.orders)
        situation, goals = self._pose(observation, checked, recalled, hours)
        predictors.restart(situation.calibration)

        kept = None
        if last and recalled.timetable and not last.handed_back:
            kept = self._keep_up(
                predictors.planned,
                goals,
                predictors.planned.run(
                    situation, self._within_speeds(extended(recalled.timetable, recalled.end_s, situation.edges_s))
                ),
                recalled,
            )
        if last and kept and not is_due and kept[1].merit.penalty <= _content(last, kept[0]):
            self.outlook = Outlook(predictors.planned, goals, kept[0], kept[1].trajectory, "")
            return self._adopt(
                self.outlook, recalled, last.searched_h + last.age_h, kept[1].merit.penalty, last.advantage
            )

        ruled = predictors.own_rules.run_own_rules(situation)
        if (
            last
            and last.handed_back
            and not is_due
            and handback.is_possible(objective := goals.objective(predictors.planned, ruled), ruled)
        ):
            self.outlook = Outlook(predictors.planned, goals, objective, ruled, last.handed_back)
            return self._adopt(self.outlook, recalled, last.searched_h + last.age_h, last.penalty, last.advantage)
        objective, best = self._search(predictors.planned, goals, kept, ruled)
        advantage = handback.advantage(objective, best.trajectory, ruled, self._usual_cost_per_m3(goals))
        if last:
            advantage = last.advantage + handback.SMOOTHING * (advantage - last.advantage)
        why = ""
        if handback.is_possible(objective, ruled):
            why = handback.reason(
                handback.Harm.of(objective, best.trajectory), handback.Harm.of(objective, ruled), advantage
            )
        self.outlook = Outlook(predictors.planned, goals, objective, ruled if why else best.trajectory, why)
        return self._adopt(self.outlook, recalled, 0, best.merit.penalty, advantage)

    def recall(self, observation: Observation) -> tuple[Recollection, Checked]:
        """What has happened since the last decision, and the levels to go by."""
        predictors, last = self._opened(observation.hour), self.state.decision
        sensors = [] if self._known else self.state.sensors
        readings = Readings(observation.levels_m.round(LEVEL_DIGITS), sensors, self._swing_m)
        if last:
            recalled = recollect(predictors, last, observation.late_s, readings)
        else:
            recalled = first_recollection(predictors, observation.hour, observation.late_s)
        return recalled, recalled.checked or readings.checked(None)

    def can_follow(self, last: LastDecision) -> bool:
        """Whether a stored decision has this controller's shapes."""
        tanks, count, hours = len(self._gauges.top_m), len(self.actuators), len(last.edges_s) - 1
        links = {link for actuator in self.actuators for link in actuator.links} | set(
            switched_links(self.controlled.network)
        )
        misses = [*last.misses, *filter(None, [last.held])]
        shapes = [each.shape for each in (last.levels_m, last.link_states, last.demand, last.spread, last.parameters)]
        return (
            shapes == [(tanks,), (len(links),), (hours,), (hours,), (2 + count + tanks,)]
            and [len(each) for each in last.past] == [len(actuator.units) for actuator in self.actuators]
            and [len({len(column) for column in each} - {0}) for each in last.timetable] == [1] * count
            and all(len(drawn) == DAY_H for drawn in last.drawn_m3.values())
            and all(miss.slopes.shape == (tanks, 2 + count) and miss.error_m.shape == (tanks,) for miss in misses)
        )

    def _opened(self, hour: int) -> Predictors:
        """The files are written at the first decision, which says where in their patterns the run begins."""
        if not self._predictors:
            network, stations = self.controlled.network, self.controlled.stations
            latest = max(hour, self.state.decision.hour if self.state.decision else 0)
            conditions = Conditions(latest + self._run_hours + 2 * self._tuning.horizon_hours + 2 * SEARCH_EVERY_H)
            conditions = self._known.conditions if self._known else conditions
            self._consumption_lps = conditions.demand_lps(network)
            rules = Predictor(network, released_inp(network, conditions, ()), self.actuators, self._gauges)
            planned = Predictor(
                network,
                released_inp(network, conditions, stations, self.controlled.valves),
                self.actuators,
                self._gauges,
                rules.simulator.links,
            )
            self._predictors = Predictors(planned, rules)
        return self._predictors

    def _horizon(self, predictor: Predictor, recalled: Recollection, orders: Orders) -> tuple[int, bool]:
        """The hours to plan for, and whether a search is due."""
        last, least = self.state.decision, self._tuning.horizon_hours
        every = SEARCH_EVERY_H * (1 if is_small(predictor) else 2) if least >= 24 else 1
        left = math.inf
        if self._known:
            every, least, left = 24, FORESIGHT_H, self._run_hours - self.state.hour
        if orders.ends_s:
            left = min(left, orders.ends_s[0] // HOUR_S)
            least = int(left) if left <= 2 * least else least  # a tank may need more than a day to come back
        planned = recalled.end_s // HOUR_S
        if last and last.searched_h + last.age_h < every and planned >= min(least, left):
            return int(min(planned, left)), False
        return int(min(least + every - 1, left)), True

    def _pose(
        self, observation: Observation, checked: Checked, recalled: Recollection, hours: int
    ) -> tuple[Situation, Goals]:
        gauges, limits, hour, orders = self._gauges, self.controlled.limits, observation.hour, observation.orders
        filed_lps = np.maximum(self._consumption_lps[hour : hour + hours], 1e-9)
        known = np.arange(hours) - 24 * np.ceil(
            (np.arange(hours) + 1 - len(observation.demand_lps)).clip(0) / 24
        ).astype(int)
        levels_m = checked.levels_m.clip(gauges.bottom_m, gauges.top_m)
        swing_m = np.minimum(self._swing_m, gauges.top_m - gauges.bottom_m)
        belief = widened(believe(recalled.misses, swing_m, len(self.actuators)), checked, gauges)
        if self._known:
            price, demand, spread = self._known.price_per_kwh[hour : hour + hours], np.ones(hours), np.zeros(hours)
            belief = Belief(belief.parameters, np.full(len(levels_m), 2 * LEAST_BOX_M))
        else:
            then_lps = np.maximum(self._consumption_lps[hour + known], 1e-9)
            price = (observation.price_per_kwh[:, None] + observation.price_shape)[known]
            demand = observation.demand_lps[known] / then_lps
            spread = np.minimum(observation.demand_bound_lps[known] / filed_lps, 100)
        edges_s = np.append(observation.late_s, HOUR_S * np.arange(1, hours + 1))
        calibration = Calibration.of(belief.parameters, len(self.actuators))
        goals = Goals(
            limits=limits,
            duties=[
                Duty(actuator, past, [orders.outages_s.get(unit.name, ()) for unit in actuator.units])
                for actuator, past in zip(self.actuators, recalled.past, strict=True)
            ],
            price_per_kwh=price,
            consumption_m3=float((filed_lps * demand) @ np.diff(edges_s)) / 1000,
            belief=belief,
            feedback_hours=0 if self._known else self._tuning.feedback_hours,
            worth_share=0.0 if edges_s[-1] in orders.ends_s else 1.0 if self._known else WORTH_SHARE,
            charge_per_kw=limits.charge_per_kw_day * hours / 24,
            paid_kw=observation.peak_kw,
            targets=orders.targets,
            drawn_m3=recalled.drawn_m3,
        )
        return Situation(hour, edges_s, levels_m, recalled.link_states, demand, spread, calibration), goals

    @cached_property
    def _swing_m(self) -> Array:
        """Each tank's usual fastest rise or fall in an hour."""
        week = self.controlled.baseline.week
        return np.quantile(np.abs(week.levels_m - week.before_m), 0.9, axis=0)

    def _usual_cost_per_m3(self, goals: Goals) -> float:
        """Of the water that the file's own operation delivers, at the coming hours' mean price."""
        week = self.controlled.baseline.week
        return float(week.pump_kwh.sum() / max(3.6 * week.demand_lps.sum(), 1e-9) * goals.price_per_kwh.mean())

    def _keep_up(
        self, predictor: Predictor, goals: Goals, along: Trajectory, recalled: Recollection
    ) -> tuple[Objective, Candidate]:
        objective = goals.objective(predictor, along)
        if self._known and np.abs(recalled.expected_m - along.situation.levels_m).max() < LEAST_BOX_M / 4:
            return objective, candidate(objective, along)
        linear = Linearisation.of(predictor, along)
        objective = goals.guarded(predictor, along, linear, objective).objective
        return objective, keep_up(predictor, objective, linear, candidate(objective, along))

    def _search(
        self, predictor: Predictor, goals: Goals, kept: tuple[Objective, Candidate] | None, ruled: Trajectory
    ) -> tuple[Objective, Candidate]:
        last, seed = self.state.decision, self.state.hour
        if last and kept:
            objective, best = search(predictor, *kept, HOURLY_EFFORT._replace(content=_content(last, kept[0])), seed)
            if best is kept[1]:
                return objective, best
        else:
            along = predictor.run(ruled.situation, self._within_speeds(ruled.timetable))
            objective = goals.objective(predictor, along)
            effort = FIRST_EFFORT._replace(most_rounds=3) if last else FIRST_EFFORT
            objective, best = search(
                predictor,
                objective,
                candidate(objective, along),
                effort,
                seed,
                lambda better: goals.objective(predictor, better),
            )
        linear = Linearisation.of(predictor, best.trajectory)
        objective = goals.guarded(predictor, best.trajectory, linear, objective).objective
        return objective, keep_up(predictor, objective, linear, candidate(objective, best.trajectory))

    def _within_speeds(self, timetable: Timetable) -> Timetable:
        pairs = zip(timetable, self.actuators, strict=True)
        return tuple(spells._replace(speed=spells.speed.clip(each.min_speed, each.max_speed)) for spells, each in pairs)

    def _adopt(
        self, outlook: Outlook, recalled: Recollection, searched_h: int, penalty: float, advantage: float
    ) -> Decision:
        trajectory, situation = outlook.trajectory, outlook.trajectory.situation
        decision = LastDecision(
            hour=situation.hour,
            edges_s=situation.edges_s.tolist(),
            levels_m=situation.levels_m,
            link_states=situation.link_states,
            demand=situation.demand,
            spread=situation.spread,
            parameters=outlook.goals.belief.parameters,
            timetable=[
                (own.start_s.tolist(), own.line_up.tolist(), own.speed.tolist()) for own in trajectory.timetable
            ],
            past=[list(each) for each in recalled.past],
            misses=list(recalled.misses),
            held=recalled.held,
            searched_h=searched_h,
            penalty=min(penalty, 1e30),
            advantage=advantage,
            handed_back=outlook.handed_back,
            drawn_m3={
                source.name: drawn.tolist()
                for source, drawn in zip(
                    self._gauges.sources, () if recalled.drawn_m3 is None else recalled.drawn_m3.T, strict=False
                )
            },
        )
        self.state = self.state.model_copy(update={"hour": self.state.hour + 1, "decision": decision})
        flow_lps = (
            trajectory.by_hour(trajectory.outputs[:, self._gauges.flow])[0] * HOUR_S / (HOUR_S - situation.edges_s[0])
        )
        doubted = sum(bool(sensor.fault) for sensor in self.state.sensors)
        return Decision(
            flow_lps[: len(self.controlled.stations)].clip(0),
            settings=outlook.settings(1),
            handed_back=outlook.handed_back,
            doubted=doubted,
        )


def _content(last: LastDecision, objective: Objective) -> float:
    """A penalty above this is a new shortfall, which calls for a new pattern."""
    return 1.2 * last.penalty + 0.05 * objective.scale
