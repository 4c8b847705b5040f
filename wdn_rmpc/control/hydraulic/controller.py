"""The controller that plans on the network's own hydraulics, and gives the stations a timetable."""

import numpy as np

from wdn_rmpc.control.answers import schedule_of
from wdn_rmpc.control.hydraulic.actuators import actuators_of
from wdn_rmpc.control.hydraulic.budget import Budget
from wdn_rmpc.control.hydraulic.gauges import Gauges
from wdn_rmpc.control.hydraulic.learning import LEAST_BOX_M
from wdn_rmpc.control.hydraulic.memory import (
    Predictors,
    Recollection,
    extended,
    first_recollection,
    observed_history,
    recollect,
)
from wdn_rmpc.control.hydraulic.outlook import Outlook
from wdn_rmpc.control.hydraulic.posing import Foreknowledge, Poser
from wdn_rmpc.control.hydraulic.prediction import Predictor
from wdn_rmpc.control.hydraulic.sensing import Readings
from wdn_rmpc.control.hydraulic.strategy import SEARCH_EVERY_H, Standing, Strategy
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
FORESIGHT_H = 168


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
        self._tuning, self._run_hours, self._known = tuning, run_hours, foreknowledge
        self._gauges, self.actuators = Gauges(controlled), actuators_of(controlled)
        self._predictors: Predictors | None = None
        self._poser: Poser

    def decide(self, observation: Observation) -> Decision:
        predictors, last = self._opened(observation.hour), self.state.decision
        recalled, checked = self.recall(observation)
        self.state = self.state.model_copy(update={"sensors": checked.sensors})
        past = [
            [observed_history(*each, observation, bool(last)) for each in zip(actuator.units, own, strict=True)]
            for actuator, own in zip(self.actuators, recalled.past, strict=True)
        ]
        recalled = recalled._replace(past=past)
        for i, source in enumerate(self._gauges.sources):
            if recalled.drawn_m3 is not None and source.name in observation.source_lps:
                recalled.drawn_m3[-2, i] = 3.6 * observation.source_lps[source.name]
        hours, every_h = self._horizon(recalled, observation.orders)
        situation, goals = self._poser.pose(observation, checked, recalled, self.actuators, hours)
        predictors.restart(situation.calibration)

        budget = Budget(predictors.planned, last, self._run_hours)
        strategy, timetable = Strategy(predictors, situation, goals, budget, self.state.hour), None
        if last and recalled.timetable and not last.handed_back:
            timetable = extended(recalled.timetable, recalled.end_s, situation.edges_s)
        is_as_known = self._known and last and np.abs(recalled.expected_m - situation.levels_m).max() < LEAST_BOX_M / 4
        if timetable and is_as_known and recalled.end_s == situation.edges_s[-1]:
            self.outlook, standing = strategy.follow(timetable)
        else:
            self.outlook, standing = strategy.decide(timetable, every_h)
        return self._adopt(self.outlook, recalled, standing)

    def recall(self, observation: Observation) -> tuple[Recollection, Checked]:
        """What has happened since the last decision, and the levels to go by."""
        predictors, last = self._opened(observation.hour), self.state.decision
        sensors = [] if self._known else self.state.sensors
        readings = Readings(observation.levels_m.round(LEVEL_DIGITS), sensors, self._poser.swing_m)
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
            self._poser = Poser(
                self.controlled, self._gauges, self._tuning, self._known, conditions.demand_lps(network)
            )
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

    def _horizon(self, recalled: Recollection, orders: Orders) -> tuple[int, int]:
        """The hours to plan for, and those between searches. A plan is long enough to last till the next."""
        least, left = self._tuning.horizon_hours, FOREVER_S
        every = SEARCH_EVERY_H if least >= DAY_H else 1
        if self._known:
            every, least, left = DAY_H, FORESIGHT_H, self._run_hours - self.state.hour
        if orders.ends_s:
            left = min(left, orders.ends_s[0] // HOUR_S)
            least = (
                max(least, left) if left <= 2 * self._tuning.horizon_hours else least
            )  # a tank may need days to come back
        planned = recalled.end_s // HOUR_S
        return min(planned if planned >= least else least + every - 1, left), every

    def _adopt(self, outlook: Outlook, recalled: Recollection, standing: Standing) -> Decision:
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
            searched_h=standing.searched_h,
            penalty=min(standing.penalty, 1e30),
            advantage=standing.advantage,
            credit_s=standing.credit_s,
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
            schedule=schedule_of(outlook.settings(1), self.controlled),
            handed_back=outlook.handed_back,
            doubted=doubted,
        )
