"""The controller's own copy of the network in EPANET: it runs timetables forward, and tries changes to them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hydraulic.actuators import Actuator
from wdn_rmpc.control.hydraulic.output_map import FAR, OutputMap
from wdn_rmpc.control.hydraulic.staggering import staggered
from wdn_rmpc.control.hydraulic.timetable import Spells, Timetable, stretches
from wdn_rmpc.model.history import PumpHistory
from wdn_rmpc.network.conditions import with_options
from wdn_rmpc.network.elements import HOUR_S, Network
from wdn_rmpc.network.inp import Inp
from wdn_rmpc.network.intent import own_settings
from wdn_rmpc.network.settings import as_setting, as_state
from wdn_rmpc.network.simulator import Simulator, Steps

NEAR_H = 2  # further ahead, a large network is stepped by the hour
FAR_STEP_S = 600  # and a small one by at least this
SMALL_NODES = 150  # a larger network is predicted on its skeleton
SOLVER_OPTIONS: dict[str, object] = {"ACCURACY": 1e-3, "TRIALS": 40}  # on a large network
AT_WALL_M = 1e-3  # of a tank's bottom or top


class Calibration(NamedTuple):
    """How the plant is believed to differ from its file. All are 0 where it does not."""

    demand: float
    friction: float  # these two as shares
    speeds: Array  # by actuator: the share by which its pumps act as if they ran faster
    drift_m_per_h: Array  # by tank

    @classmethod
    def of(cls, values: Array, actuators: int) -> "Calibration":
        return cls(values[0], values[1], values[2 : 2 + actuators], values[2 + actuators :])


@dataclass(frozen=True)
class Situation:
    """Where a prediction starts, and what it assumes."""

    hour: int  # of the file's patterns, at which the timetable's time is 0
    edges_s: Array  # now, and the end of each hour ahead
    levels_m: Array
    link_states: Array  # of the simulator's links
    demand: Array  # each hour's forecast, as a multiple of the file's
    spread: Array  # by how much that multiple may be off
    calibration: Calibration
    past: Sequence[Sequence[PumpHistory]] = ()  # by actuator and unit

    def first(self, hours: int) -> "Situation":
        return replace(self, edges_s=self.edges_s[: hours + 1], demand=self.demand[:hours], spread=self.spread[:hours])


@dataclass(frozen=True)
class Trajectory:
    """A timetable's outcome. Arrays have a row for each of EPANET's steps, unless they say otherwise."""

    situation: Situation
    timetable: Timetable
    output_map: OutputMap
    steps: Steps
    time_s: Array  # and the end
    levels_m: Array  # volume-equivalent, at those times
    line_ups: Array
    speeds: Array
    outputs: Array
    response: Array  # the outputs' change if demand is higher by its spread
    low_response: Array  # and if it is lower; mirrored from that, after the first hours
    stretch: Array  # the first step with the same settings in the same hour

    @cached_property
    def length_h(self) -> Array:
        return np.diff(self.time_s) / HOUR_S

    @cached_property
    def first(self) -> Array:
        """The step with which each hour begins, and then the number of steps."""
        return np.searchsorted(self.time_s, self.situation.edges_s)

    @cached_property
    def hour(self) -> Array:
        return np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))

    def step_at(self, time_s: Array) -> Array:
        return (np.searchsorted(self.time_s, time_s, side="right") - 1).clip(0, len(self.outputs) - 1)

    def by_hour(self, rates: Array) -> Array:
        """What rates per hour add up to in each hour."""
        return np.add.reduceat((rates.T * self.length_h).T, self.first[:-1])

    @cached_property
    def main_steps(self) -> Array:
        """For each hour, the first step of its longest stretch."""
        lengths = np.bincount(self.stretch, self.length_h, len(self.stretch))
        return np.lexsort((-lengths, self.hour))[self.first[:-1]]

    @cached_property
    def continued_m(self) -> Array:
        """The levels at each step's end, continued through a tank's bottom or top at the rate that reached it.

        A full or empty tank hides by how much a timetable misses, and so the correction. Each hour starts afresh.
        """
        output_map, rise, steps = self.output_map, self.outputs[:, self.output_map.rise], np.arange(len(self.outputs))
        side = 1 * (output_map.top_m - self.levels_m < AT_WALL_M) - (self.levels_m - output_map.bottom_m < AT_WALL_M)
        stopped = (side[:-1] != 0) & ((side[:-1] == side[1:]) | (self.stretch != steps)[:, None])
        if not side.any():
            return self.levels_m[1:]
        last_free = np.maximum.accumulate(np.where(stopped, 0, steps[:, None]))
        lost = (side[:-1] * (np.take_along_axis(rise * ~stopped, last_free, axis=0) - rise)).clip(0) * side[:-1]
        # Within a second of its bottom or top, EPANET lets a tank run on for a whole step and then clips its level.
        unbooked_m = rise * self.length_h[:, None] - np.diff(self.levels_m, axis=0)
        clipped_m = side[1:] * (side[1:] * unbooked_m).clip(0)
        lost_m = np.cumsum(np.vstack([0 * rise[:1], stopped * lost * self.length_h[:, None] + clipped_m]), axis=0)
        return self.levels_m[1:] + lost_m[1:] - lost_m[self.first[self.hour]]

    @cached_property
    def continued_m_per_h(self) -> Array:
        starts_m = np.roll(self.continued_m, 1, axis=0)
        starts_m[self.first[:-1]] = self.levels_m[self.first[:-1]]
        return (self.continued_m - starts_m) / np.maximum(self.length_h, 1 / HOUR_S)[:, None]


class Predictor:
    """`inp` is the file with the actuators taken out of its controls' hands, or else the file as it is.

    `links` are those of another predictor, whose states this one is to share.
    """

    def __init__(
        self,
        network: Network,
        inp: Inp,
        actuators: Sequence[Actuator],
        output_map: OutputMap,
        links: Sequence[int] = (),
    ) -> None:
        self.network, self.actuators, self.output_map = network, actuators, output_map
        commanded = [link for actuator in actuators for link in actuator.links]
        self.is_large = len(network.nodes) > SMALL_NODES
        self.simulator = Simulator(
            network,
            with_options(inp, SOLVER_OPTIONS) if self.is_large else inp,
            links or commanded,
            output_map.node_items,
            output_map.link_items,
            output_map.least_heads_m,
            skeletonised=self.is_large,
            version=network.prediction_version,
        )
        self._owner = np.repeat(np.arange(len(actuators)), [len(actuator.links) for actuator in actuators])
        self._pumps = np.array([commanded.index(link) for link in output_map.pump_links], dtype=int)
        self.rated_kw = np.array([output_map.rated_kw[actuator.columns].sum() for actuator in actuators])

    def restart(self, calibration: Calibration) -> None:
        """Before a decision, and whenever the calibration changes."""
        self.simulator.restart(1 + calibration.friction)

    def commands(self, line_ups: Array, speeds: Array) -> Array:
        return np.hstack([each.commands(line_ups[:, i], speeds[:, i]) for i, each in enumerate(self.actuators)])

    def other_states(self, states: Array) -> list[tuple[int, float]]:
        """For each link that keeps its own controls: its place, and the least and most open state that it is not in."""
        network, found = self.network, []
        for place, link in list(enumerate(self.simulator.links))[len(self._owner) :]:
            now, first = (as_setting(network, link, each[place]) for each in (states, self.simulator.initial_states))
            known = [setting for setting in (first, *own_settings(network, link)) if not math.isnan(setting)]
            others = [each for each in sorted({min(known), max(known)}) if not math.isclose(each, now, abs_tol=1e-3)]
            found += [(place, as_state(network, link, each)) for each in others]
        return found

    def carried_out(self, situation: Situation, timetable: Timetable) -> Timetable:
        if not situation.past:
            return timetable
        return tuple(map(staggered, self.actuators, situation.past, timetable))

    def run(self, situation: Situation, timetable: Timetable) -> Trajectory:
        edges_s, line_ups, speeds = stretches(self.carried_out(situation, timetable), situation.edges_s)
        commands = self.commands(line_ups, speeds)
        steps = self._simulate(situation, edges_s, self._as_felt(commands, situation))
        own = np.searchsorted(edges_s, steps.time_s[:-1], side="right") - 1
        return self._trajectory(
            situation, timetable, steps, edges_s, line_ups[own], speeds[own], commands[own], own_rules=False
        )

    def run_near(self, like: Trajectory, timetable: Timetable) -> Trajectory:
        """A slightly changed timetable. On a large network, its later hours borrow their response to the demand."""
        situation = like.situation
        if not self.is_large:
            return self.run(situation, timetable)
        found = self.run(
            replace(situation, spread=situation.spread * (np.arange(len(situation.spread)) < NEAR_H)), timetable
        )
        theirs = np.unique(like.stretch)
        unlike = (found.line_ups[:, None] != like.line_ups[theirs]).mean(axis=2) + 2 * (
            found.hour[:, None] != like.hour[theirs]
        )
        lent, is_later = theirs[unlike.argmin(axis=1)], found.hour[:, None] >= NEAR_H
        return replace(
            found,
            situation=situation,
            response=np.where(is_later, like.response[lent], found.response),
            low_response=np.where(is_later, like.low_response[lent], found.low_response),
        )

    def first_reach_m(self, along: Trajectory) -> Array:
        """How far below and above its first hour's end the levels come, when it is run at the demand's bounds.

        Unlike the response, this sees a tank that fills later, or a link whose own rule switches it sooner.
        """
        first, end_m = along.situation.first(1), along.levels_m[along.first[1]]
        if not first.spread.any():
            return np.zeros((2, len(end_m)))
        bounds = first.demand + np.array([[1], [-1]]) * first.spread / (1 + first.calibration.demand)
        certain = [replace(first, demand=demand, spread=0 * first.spread) for demand in bounds]
        ends_m = np.array([end_m, *(self.run(each, along.timetable).levels_m[-1] for each in certain)])
        return np.array([end_m - ends_m.min(axis=0), ends_m.max(axis=0) - end_m])

    def run_own_rules(self, situation: Situation) -> Trajectory:
        """With the timetable that the file's controls come to."""
        steps = self._simulate(situation, situation.edges_s, np.zeros((len(situation.demand), 0)))
        states = steps.states[:-1, : len(self._owner)]
        found = [actuator.read(states[:, self._owner == i]) for i, actuator in enumerate(self.actuators)]
        timetable = tuple(Spells.of(steps.time_s[:-1], *each) for each in found)
        line_ups, speeds = map(np.column_stack, zip(*found, strict=True))
        return self._trajectory(
            situation, timetable, steps, situation.edges_s, line_ups, speeds, states, own_rules=True
        )

    def probe(
        self, along: Trajectory, steps: Array, line_ups: Array, speeds: Array, rise_m: Array | float = 0.0
    ) -> Array:
        """The outputs at these steps with other settings, or with the levels higher by `rise_m`.

        NaN where the higher levels set off one of the file's controls.
        """
        situation, commands = along.situation, self.commands(line_ups, speeds)
        states = np.hstack([self._as_felt(commands, situation), along.steps.states[steps, len(self._owner) :]])
        factors = _factors(situation)[along.hour[steps], 0]
        time_s = along.time_s[steps] + situation.hour * HOUR_S
        levels_m, order = along.steps.levels_m[steps] + rise_m, np.lexsort((*line_ups.T, along.stretch[steps]))
        # Each solution starts from the one before, so those that are alike go together.
        found = self.simulator.snapshots(time_s[order], levels_m[order], states[order], factors[order])
        readings, after = (each[np.argsort(order)] for each in found)
        outputs = self.output_map.outputs(readings, commands[:, self._pumps], own_rules=False)
        if np.any(rise_m):
            outputs[(after != states)[:, len(self._owner) :].any(axis=1)] = np.nan
        return outputs

    def _as_felt(self, commands: Array, situation: Situation) -> Array:
        felt = commands.copy()
        felt[:, self._pumps] *= 1 + situation.calibration.speeds[self._owner[self._pumps]]
        return felt

    def _simulate(self, situation: Situation, edges_s: Array, commands: Array) -> Steps:
        step_s, origin_s = self.simulator.step_s, situation.hour * HOUR_S
        hours = np.searchsorted(situation.edges_s, edges_s[:-1], side="right") - 1
        far_step_s = HOUR_S if self.is_large else max(step_s, FAR_STEP_S)
        steps = self.simulator.simulate(
            levels_m=situation.levels_m,
            states=situation.link_states,
            edges_s=edges_s + origin_s,
            commands=commands,
            factors=_factors(situation)[hours],
            drift_m_per_s=situation.calibration.drift_m_per_h / HOUR_S,
            steps_s=np.where(hours < NEAR_H, step_s, far_step_s),
        )
        return steps._replace(time_s=steps.time_s - origin_s)

    def _trajectory(
        self,
        situation: Situation,
        timetable: Timetable,
        steps: Steps,
        edges_s: Array,
        line_ups: Array,
        speeds: Array,
        states: Array,
        own_rules: bool,
    ) -> Trajectory:
        output_map, count = self.output_map, len(steps.readings)
        firsts = np.searchsorted(steps.time_s, edges_s[:-1])
        own = np.repeat(np.arange(len(firsts)), np.diff([*firsts, count]))
        pump_speeds = states[:, self._pumps]
        every = output_map.outputs(
            np.vstack([steps.readings, *steps.trials]), np.vstack([pump_speeds, *[pump_speeds[firsts]] * 2]), own_rules
        )
        outputs, tried = every[:count], every[count:].reshape(2, len(firsts), -1)
        response, low_response = _responses(outputs[firsts], tried, edges_s[:-1] < NEAR_H * HOUR_S)
        levels_m = output_map.volume_equivalent(steps.levels_m)
        return Trajectory(
            situation,
            timetable,
            output_map,
            steps,
            steps.time_s,
            levels_m,
            line_ups,
            speeds,
            outputs,
            response[own],
            low_response[own],
            firsts[own],
        )


def _responses(expected: Array, tried: Array, has_both: Array) -> tuple[Array, Array]:
    """By stretch: the outputs' change with the demand at its highest, and at its lowest.

    An unsound solution, as where a pump stalls, says nothing. Another's change stands in, and the setting is in doubt.
    """
    sound, (high, low) = np.minimum(tried[..., -1], expected[:, -1]) >= FAR, tried - expected
    has_high, has_low, places = sound[0], sound[1] & has_both, np.arange(len(expected))
    high, known = np.where(has_high[:, None], high, -low * has_low[:, None]), has_high | has_low
    high = high[np.maximum.accumulate(np.where(known, places, known.argmax()))]
    high[:, -1] = np.where(has_high, 0, -2 * FAR)
    return high, np.where(has_low[:, None], low, -high)


def _factors(situation: Situation) -> Array:
    """Each hour's expected multiple of the file's demand, its highest and its lowest. EPANET takes no multiple of 0."""
    expected = np.maximum(situation.demand * (1 + situation.calibration.demand), 1e-3)
    return np.column_stack(
        [
            expected,
            expected + situation.spread,
            np.maximum(expected - situation.spread * (np.arange(len(expected)) < NEAR_H), 1e-3),
        ]
    )
