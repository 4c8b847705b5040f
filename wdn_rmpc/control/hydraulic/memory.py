"""From one decision to the next: replay what was done, learn from the miss, and move everything on."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hydraulic.actuators import Actuator, Unit
from wdn_rmpc.control.hydraulic.learning import MEMORY_H, measure_residual
from wdn_rmpc.control.hydraulic.prediction import Calibration, Predictor, Situation, Trajectory
from wdn_rmpc.control.hydraulic.sensing import Readings
from wdn_rmpc.control.hydraulic.switching import SwitchingConstraints
from wdn_rmpc.control.hydraulic.timetable import Spells, Timetable
from wdn_rmpc.control.readings import Checked
from wdn_rmpc.control.state import LastDecision, Residual
from wdn_rmpc.model.exchange import Observation, PumpReading
from wdn_rmpc.model.history import DAY_H, WEEK_H, PumpHistory
from wdn_rmpc.model.switching import history_of
from wdn_rmpc.network.elements import HOUR_S

NOTICED_M = 0.05  # beyond what the demand's error explains


class Predictors(NamedTuple):
    planned: Predictor
    own_rules: Predictor  # on the file with all its controls

    def restart(self, calibration: Calibration) -> None:
        for predictor in self:
            predictor.restart(calibration)


class StateEstimate(NamedTuple):
    """What the past means for this decision, in its own times."""

    past: Sequence[Sequence[PumpHistory]]
    link_states: Array  # the actuators' are those that the file's rules would have now
    misses: Sequence[Residual] = ()
    timetable: Timetable | None = None
    end_s: int = 0  # of that timetable
    expected_m: Array | None = None
    drawn_m3: Array | None = None  # by each of the last 24 hours, and by source
    checked: Checked | None = None
    held: Residual | None = None


def initial_state(predictors: Predictors, hour: int, now_s: int) -> StateEstimate:
    """Every pump is off. Links with controls of their own are as a run of the file would have left them."""
    rules, first = predictors.own_rules, max(hour - WEEK_H, 0)
    states = rules.simulator.initial_states
    edges_s = np.unique(np.append(np.arange(first - hour, 1) * HOUR_S, now_s))
    if len(edges_s) > 1:
        levels_m, none = np.array([tank.initial_m for tank in rules.network.tanks]), np.zeros(len(edges_s) - 1)
        calibration = Calibration.of(np.zeros(2 + len(rules.actuators) + len(levels_m)), len(rules.actuators))
        rules.restart(calibration)
        states = rules.run_own_rules(
            Situation(hour, edges_s, levels_m, states, none + 1, none, calibration)
        ).steps.states[-1]
    return StateEstimate([[PumpHistory()] * len(actuator.units) for actuator in rules.actuators], states)


def estimate_state(predictors: Predictors, last: LastDecision, now_s: int, readings: Readings) -> StateEstimate:
    planned, shift_s = predictors.planned, last.age_h * HOUR_S
    timetable = tuple(Spells.of(*each) for each in last.timetable)
    past = last.past
    states, misses, expected_m = last.link_states, last.misses, last.levels_m
    sources = planned.output_map.sources
    drawn_m3 = np.zeros((DAY_H + last.age_h, len(sources)))
    for i, source in enumerate(sources):
        drawn_m3[:DAY_H, i] = last.drawn_m3.get(source.name, 0.0)
    checked, held = None, None
    if (until_s := min(shift_s + now_s, last.edges_s[-1])) > last.edges_s[0]:
        situation = _situation(last, until_s, len(planned.actuators))
        predictors.restart(situation.calibration)
        ruled = predictors.own_rules.run_own_rules(situation)
        done = ruled if last.handed_back else _best_replay(planned, situation, timetable, readings)
        checked = readings.checked(done)
        likeliest, expected_m = done, done.steps.levels_m[-1]
        past = [
            list(SwitchingConstraints(actuator, own, ()).after(spells, until_s).past)
            for actuator, own, spells in zip(planned.actuators, past, done.timetable, strict=True)
        ]
        drawn_m3[DAY_H - 1 :][: len(done.first) - 1] += 3.6 * done.by_hour(done.outputs[:, planned.output_map.drawn])
        if readings.before and not last.handed_back and until_s - last.edges_s[0] <= 2 * HOUR_S:
            misses, held, likeliest = _learn(planned, done, last, checked)
        elif last.handed_back and misses:  # such an hour tells nothing, but the misses before it grow old
            misses = [*misses, misses[-1].only(np.zeros(len(expected_m), dtype=bool))][-MEMORY_H:]
        # A level may have touched a link's switch at the demand that came and not at the forecast, or the reverse.
        count = sum(len(actuator.links) for actuator in planned.actuators)
        states = np.append(ruled.steps.states[-1, :count], likeliest.steps.states[-1, count:])
    return StateEstimate(
        past=[[unit.counted_from(shift_s) for unit in each] for each in past],
        link_states=states,
        misses=misses,
        timetable=tuple(spells.later_by(-shift_s) for spells in timetable) if shift_s < last.edges_s[-1] else None,
        end_s=last.edges_s[-1] - shift_s,
        expected_m=expected_m,
        drawn_m3=drawn_m3[-DAY_H:],
        checked=checked,
        held=held,
    )


def observed_history(unit: Unit, recalled: PumpHistory, observation: Observation, is_known: bool) -> PumpHistory:
    """What the plant reports outranks what was planned. A pump that is not as it was left has just changed over."""
    reading, hour = observation.pumps.get(unit.name, PumpReading()), observation.hour
    if reading.history:
        return history_of(reading.history, hour).counted_from(hour * HOUR_S)
    if reading.running is None or reading.running == recalled.on:
        return recalled
    return recalled.switched(reading.running, observation.late_s) if is_known else PumpHistory(on=True)


def states_as_found(actuators: Sequence[Actuator], recalled: StateEstimate) -> Array:
    """The links' states for rules that take the pumps over as they are. Between its triggers, a pump stays so."""
    states, first = recalled.link_states.copy(), 0
    for actuator, past in zip(actuators, recalled.past, strict=True):
        own, first = slice(first, first + len(actuator.links)), first + len(actuator.links)
        line_up = SwitchingConstraints(actuator, past, ()).line_up
        if (line_up ^ actuator.read(states[None, own])[0][0]) & actuator.pump_bits:
            states[own] = actuator.commands(np.array([line_up]), np.array([actuator.file_speed]))[0]
    return states


def _situation(last: LastDecision, until_s: int, actuators: int) -> Situation:
    edges_s = np.array([*(edge_s for edge_s in last.edges_s if edge_s < until_s), until_s])
    hours, calibration = len(edges_s) - 1, Calibration.of(last.parameters, actuators)
    return Situation(
        last.hour,
        edges_s,
        last.levels_m,
        last.link_states,
        last.demand[:hours],
        last.spread[:hours],
        calibration,
        last.past,
    )


def _learn(
    predictor: Predictor, done: Trajectory, last: LastDecision, checked: Checked
) -> tuple[list[Residual], Residual | None, Trajectory]:
    """The misses so far, that of the readings which have yet to be confirmed, and the replay that fits best."""
    jumps_m = checked.jumps_m
    levels_m = checked.levels_m + jumps_m - checked.confirmed_m
    residual, likeliest = measure_residual(
        predictor, done, levels_m, last.parameters, checked.learnable | (jumps_m != 0)
    )
    confirmed = [last.held.only(checked.confirmed_m != 0)] if last.held and checked.confirmed_m.any() else []
    misses = [*last.misses, *confirmed, residual.only(checked.learnable)]
    return misses[-MEMORY_H:], residual.only(jumps_m != 0) if jumps_m.any() else None, likeliest


def _best_replay(predictor: Predictor, situation: Situation, timetable: Timetable, readings: Readings) -> Trajectory:
    """A link with controls of its own is not observed. If the levels show that it stood the other way, it did."""
    best = predictor.run(situation, timetable)
    checked = readings.checked(best)
    trusted = np.array([sensor.fault in ("", "jump") for sensor in checked.sensors])
    levels_m = np.where(trusted, readings.levels_m, 0).clip(predictor.output_map.bottom_m, predictor.output_map.top_m)

    def miss_m(replay: Trajectory) -> float:
        demand_m = np.abs(replay.length_h @ replay.response[:, predictor.output_map.rise])
        return float(((np.abs(replay.steps.levels_m[-1] - levels_m) - demand_m).clip(0) * trusted).sum())

    for place, other in predictor.other_states(situation.link_states):
        if miss_m(best) < NOTICED_M:
            break
        states = best.situation.link_states.copy()
        states[place] = other
        if miss_m(replay := predictor.run(replace(situation, link_states=states), timetable)) < miss_m(best) / 2:
            best = replay
    return best
