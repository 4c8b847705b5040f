"""The controller that plans on the network's own hydraulics, and gives the stations a timetable."""

from functools import partial

import numpy as np

from wdn_rmpc.control.answers import schedule_of
from wdn_rmpc.control.hydraulic.actuators import actuators_of
from wdn_rmpc.control.hydraulic.decision import Cadence, Decider, Outlook
from wdn_rmpc.control.hydraulic.learning import LEAST_BOX_M, ParameterEstimate, estimate_parameters
from wdn_rmpc.control.hydraulic.memory import (
    Predictors,
    StateEstimate,
    estimate_state,
    initial_state,
    observed_history,
    states_as_found,
)
from wdn_rmpc.control.hydraulic.options import size_of
from wdn_rmpc.control.hydraulic.output_map import OutputMap
from wdn_rmpc.control.hydraulic.parameters import Parameters
from wdn_rmpc.control.hydraulic.posing import Foreknowledge, Formulation
from wdn_rmpc.control.hydraulic.prediction import Calibration, Predictor
from wdn_rmpc.control.hydraulic.sensing import Assessment, Readings, widened
from wdn_rmpc.control.hydraulic.switching import SwitchingConstraints, extended
from wdn_rmpc.control.readings import Checked
from wdn_rmpc.control.state import ControllerState, LastDecision
from wdn_rmpc.control.tuning import Tuning
from wdn_rmpc.model.exchange import Decision, Observation
from wdn_rmpc.model.history import DAY_H
from wdn_rmpc.model.orders import FOREVER_S, Orders
from wdn_rmpc.network.conditions import Conditions
from wdn_rmpc.network.elements import HOUR_S
from wdn_rmpc.network.simulator import switched_links
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.plants.epanet import released_inp

LEVEL_DIGITS = 5  # so that levels which have passed through a file give the same decision


class HydraulicController:
    """It knows the file, the forecast and the levels. `run_hours` is for how long it may be asked to decide."""

    def __init__(
        self,
        controlled: ControlledNetwork,
        tuning: Tuning,
        run_hours: int,
        foreknowledge: Foreknowledge | None = None,
    ) -> None:
        self.controlled, self.state = controlled, ControllerState()
        self.outlook: Outlook | None = None
        self.hands_back_as_found = False  # or else the rules have gone on watching the tanks, as in a run
        self.assessment: Assessment | None = None
        self._tuning, self._run_hours, self._known = tuning, run_hours, foreknowledge
        self._output_map, self.actuators = OutputMap(controlled), actuators_of(controlled)
        self._predictors: Predictors | None = None
        self._formulation: Formulation
        week = controlled.baseline.week
        self._swing_m = np.quantile(np.abs(week.levels_m - week.before_m), 0.9, axis=0)  # the usual fastest in an hour
        self._parameters = Parameters()

    def decide(self, observation: Observation) -> Decision:
        predictors, last = self._opened(observation.hour), self.state.decision
        recalled, checked = self.recall(observation)
        self.state = self.state.model_copy(update={"sensors": checked.sensors})
        past = [
            [observed_history(*each, observation, bool(last)) for each in zip(actuator.units, own, strict=True)]
            for actuator, own in zip(self.actuators, recalled.past, strict=True)
        ]
        recalled = recalled._replace(past=past)
        if self.hands_back_as_found:
            recalled = recalled._replace(link_states=states_as_found(self.actuators, recalled))
        for i, source in enumerate(self._output_map.sources):
            if recalled.drawn_m3 is not None and source.name in observation.source_lps:
                recalled.drawn_m3[-2, i] = 3.6 * observation.source_lps[source.name]
        estimate = self._estimate(recalled, checked)
        calibration = Calibration.of(estimate.parameters, len(self.actuators))
        hours = self._horizon_h(recalled, observation.orders)
        situation = self._formulation.situation(observation, checked.levels_m, recalled, calibration, hours)
        predictors.restart(calibration)
        switching = [
            SwitchingConstraints(each, own, [observation.orders.outages_s.get(unit.name, ()) for unit in each.units])
            for each, own in zip(self.actuators, past, strict=True)
        ]
        pose = partial(self._formulation.problem, observation, recalled, switching, estimate)
        decider, timetable = Decider(predictors, situation, estimate, pose, self._cadence(predictors), last), None
        if last and recalled.timetable and not last.handed_back:
            pairs = zip(switching, recalled.timetable, strict=True)
            timetable = tuple(extended(*pair, recalled.end_s, situation.edges_s) for pair in pairs)
        came_true = self._known and last and np.abs(recalled.expected_m - situation.levels_m).max() < LEAST_BOX_M / 4
        if timetable and came_true and recalled.end_s == situation.edges_s[-1]:
            self.outlook = decider.followed(timetable)
        else:
            self.outlook = decider.decided(timetable)
        return self._adopt(self.outlook, recalled)

    def _estimate(self, recalled: StateEstimate, checked: Checked) -> ParameterEstimate:
        output_map = self._output_map
        estimate = estimate_parameters(
            recalled.misses, np.minimum(self._swing_m, output_map.top_m - output_map.bottom_m), len(self.actuators)
        )
        if self._known:
            return ParameterEstimate(estimate.parameters, np.full(len(output_map.top_m), 2 * LEAST_BOX_M))
        if self.assessment:
            estimate = estimate._replace(box_m=np.maximum(estimate.box_m, self.assessment.box_m))
        return widened(estimate, checked, output_map)

    def recall(self, observation: Observation) -> tuple[StateEstimate, Checked]:
        """What has happened since the last decision, and the levels to go by."""
        predictors, last = self._opened(observation.hour), self.state.decision
        sensors, least_m = (
            [] if self._known or self.assessment else self.state.sensors,
            self.controlled.limits.min_level_m,
        )
        readings = Readings(observation.levels_m.round(LEVEL_DIGITS), sensors, self._swing_m, least_m, observation.lag)
        if last:
            recalled = estimate_state(predictors, last, observation.late_s, readings)
        else:
            recalled = initial_state(predictors, observation.hour, observation.late_s)
        checked = recalled.checked or readings.checked(None)
        if self.assessment:
            return recalled._replace(misses=(), held=None), checked._replace(sensors=self.assessment.sensors)
        return recalled, checked

    def can_follow(self, last: LastDecision) -> bool:
        """Whether a stored decision has this controller's shapes."""
        tanks, count, hours = len(self._output_map.top_m), len(self.actuators), len(last.edges_s) - 1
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
            and all(
                residual.slopes.shape == (tanks, 2 + count) and residual.error_m.shape == (tanks,)
                for residual in misses
            )
        )

    def _opened(self, hour: int) -> Predictors:
        """The files are written at the first decision, which says where in their patterns the run begins."""
        if not self._predictors:
            network, stations = self.controlled.network, self.controlled.stations
            latest = max(hour, self.state.decision.hour if self.state.decision else 0)
            conditions = Conditions(
                latest + self._run_hours + 2 * self._tuning.horizon_hours + self._parameters.interval_h
            )
            conditions = self._known.conditions if self._known else conditions
            filed_lps = conditions.demand_lps(network)
            self._formulation = Formulation(
                self.controlled, self._output_map, self._tuning, self._parameters, self._known, filed_lps
            )
            rules = Predictor(network, released_inp(network, conditions, ()), self.actuators, self._output_map)
            planned = Predictor(
                network,
                released_inp(network, conditions, stations, self.controlled.valves),
                self.actuators,
                self._output_map,
                rules.simulator.links,
            )
            self._predictors = Predictors(planned, rules)
        return self._predictors

    def _cadence(self, predictors: Predictors) -> Cadence:
        """A large network is searched less often. A short horizon has no day before to go on with."""
        p, tuning = self._parameters, self._tuning
        interval_h = min(round(p.interval_h * max(size_of(predictors.planned) / p.small_size, 1) ** 0.5), DAY_H)
        extra_rounds = round(p.extra_rounds * p.interval_h / interval_h)
        if self._known:
            return Cadence(DAY_H, tuning.first_rounds or p.foresight_rounds, tuning.rounds, extra_rounds)
        interval_h = interval_h if tuning.horizon_hours >= DAY_H else 1
        return Cadence(interval_h, tuning.first_rounds or p.first_rounds, tuning.rounds, extra_rounds)

    def _horizon_h(self, recalled: StateEstimate, orders: Orders) -> int:
        """It grows by a few hours at a time."""
        least, left = self._tuning.horizon_hours, FOREVER_S
        every = self._parameters.interval_h // 2 if least >= DAY_H else 1
        if self._known:
            every, least, left = DAY_H, 7 * DAY_H, self._run_hours - self.state.hour
        if orders.ends_s:
            left = min(left, orders.ends_s[0] // HOUR_S)
            if left <= 2 * self._tuning.horizon_hours:  # a tank may need days to come back
                least = max(least, left)
        planned = recalled.end_s // HOUR_S
        return min(planned if least <= planned < least + every else least + every - 1, left)

    def _adopt(self, outlook: Outlook, recalled: StateEstimate) -> Decision:
        trajectory, situation = outlook.trajectory, outlook.trajectory.situation
        searches = self.state.decision.searches if self.state.decision else 1
        decision = LastDecision(
            hour=situation.hour,
            edges_s=situation.edges_s.tolist(),
            levels_m=situation.levels_m,
            link_states=situation.link_states,
            demand=situation.demand,
            spread=situation.spread,
            parameters=outlook.estimate.parameters,
            timetable=[
                (own.start_s.tolist(), own.line_up.tolist(), own.speed.tolist()) for own in trajectory.timetable
            ],
            past=[list(each) for each in recalled.past],
            misses=list(recalled.misses),
            held=recalled.held,
            searched_h=outlook.searched_h,
            searches=searches + (outlook.searched_h == 0),
            penalty=min(outlook.penalty, 1e30),
            handed_back=outlook.handed_back,
            drawn_m3={
                source.name: drawn.tolist()
                for source, drawn in zip(
                    self._output_map.sources, () if recalled.drawn_m3 is None else recalled.drawn_m3.T, strict=False
                )
            },
        )
        self.state = self.state.model_copy(update={"hour": self.state.hour + 1, "decision": decision})
        flow_lps = (
            trajectory.by_hour(trajectory.outputs[:, self._output_map.flow])[0]
            * HOUR_S
            / (HOUR_S - situation.edges_s[0])
        )
        doubted = sum(bool(sensor.fault) for sensor in self.state.sensors)
        return Decision(
            flow_lps[: len(self.controlled.stations)].clip(0),
            schedule=schedule_of(outlook.settings(1), self.controlled),
            handed_back=outlook.handed_back,
            doubted=doubted,
        )
