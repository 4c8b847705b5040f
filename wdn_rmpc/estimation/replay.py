"""Run a file in EPANET along a record, with the pumps as they were logged.

The *outputs* are each tank's inflow in L/s, and then each gauge's reading.
"""

from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.estimation.record import Record
from wdn_rmpc.estimation.zones import Zones
from wdn_rmpc.model.history import WEEK_H
from wdn_rmpc.network.conditions import Conditions, with_conditions, with_options
from wdn_rmpc.network.elements import Network
from wdn_rmpc.network.engine import Link, Node
from wdn_rmpc.network.inp import Inp
from wdn_rmpc.network.rules import release
from wdn_rmpc.network.simulator import Simulator

STEP_S = 900
ALIKE = 0.8  # the correlation of what a late switch does to two outputs: a tank may meet its top meanwhile
ACCURACY = 1e-4  # files often ask for less than a difference of a few per cent needs


class Situations(NamedTuple):
    """EPANET's steps, each with all that is needed to solve it again."""

    interval: Array
    clock_s: Array
    length_s: Array
    levels_m: Array
    states: Array

    def only(self, chosen: Array) -> "Situations":
        return Situations(*(each[chosen] for each in self))


class Replayed(NamedTuple):
    """Arrays have a row for each interval."""

    levels_m: Array  # at its start and its end
    readings: Array  # by instant and gauge; NaN where EPANET found no solution
    means: Array  # of each output over the interval's time
    timing: Array  # the covariance of those with the tanks' inflows, from the unknown moments of switches
    steps: Situations
    instants: Array  # the step at each instant
    links: list[int]  # whose states the steps have


def prepared(network: Network, record: Record, zones: Zones | None) -> Inp:
    """The logged links are taken from the file's controls. Given zones, each class has a pattern that can be set."""
    inp = with_conditions(network, Conditions(WEEK_H + 24), hourly=True)
    inp = inp.drop("COORDINATES").drop("VERTICES").drop("LABELS").drop("TAGS").drop("QUALITY")
    if zones:
        inp = zones.with_demands(inp, zones.usual_lps, np.ones(len(zones), dtype=bool))
    inp = release(inp, [network.links[link] for link in record.links])
    return with_options(inp, {"ACCURACY": min(network.accuracy, ACCURACY), "TRIALS": 200})


class Replayer:
    """`inp` is `prepared`, and may have been changed since. Without zones, the demand is the file's own."""

    def __init__(self, network: Network, inp: Inp, record: Record, zones: Zones | None) -> None:
        self._network, self._record, self._zones = network, record, zones
        nodes, links = [(tank.node, Node.DEMAND) for tank in network.tanks], []
        places, units, datums = list(range(len(nodes))), [network.lps_per_unit] * len(nodes), [0.0] * len(nodes)
        node_count = len(nodes) + sum(point.quantity == "pressure" for point in record.gauges)
        for quantity, name in record.gauges:
            if quantity == "pressure":
                nodes.append((node := network.nodes.index(name), Node.HEAD))
                places, units = [*places, len(nodes) - 1], [*units, network.m_per_unit]
                datums.append(network.elevation_m[node])
            else:
                links.append((network.links.index(name), Link.FLOW if quantity == "flow" else Link.POWER_KW))
                places.append(node_count + len(links) - 1)
                units.append(network.lps_per_unit if quantity == "flow" else 1.0)
                datums.append(0.0)
        self._places, self._units, self._datums = 2 + np.array(places), np.array(units), np.array(datums)
        self.simulator = Simulator(
            network, inp, record.links, nodes, links, version=network.prediction_version, exact_s=0
        )
        if zones:
            self._usual_lps = record.means @ zones.usual_lps
            patterns = zip(zones.pattern_names, map(zones.as_pattern, zones.shapes), strict=True)
            self._writers = [self.simulator.pattern_writer(*each) for each in patterns]

    def run(self, demands_lps: Array | None = None, restarts: Array | None = None) -> Replayed:
        """Intervals begin at the measured levels: all, or those that `restarts` marks. Else the levels go on."""
        network, record, simulator = self._network, self._record, self.simulator
        tanks, step_s = len(network.tanks), min(simulator.step_s, STEP_S) if network.step_was_shortened else STEP_S
        levels_m, states = np.array([tank.initial_m for tank in network.tanks]), simulator.initial_states
        ends_m, readings = np.empty(record.levels_m.shape), np.empty(record.readings.shape)
        timing, instants = np.zeros((len(record), len(self._places), tanks)), np.empty(readings.shape[:2], dtype=int)
        # A tank without a gauge would drift empty on the smallest error of the demand.
        least_m = np.where(record.is_gauged, -np.inf, [tank.filled_to(0.1) for tank in network.tanks])
        means = np.empty(timing.shape[:2])
        situations, count, instants_s = [], 0, record.instants_s
        for k, (edges_s, commands, window_s) in enumerate(record.stretches):
            self._set_demands(k, demands_lps)
            if restarts is None or restarts[k]:
                levels_m = np.where(np.isnan(record.levels_m[k, 0]), levels_m, record.levels_m[k, 0])
                levels_m = np.maximum(levels_m, least_m)
            ones = np.ones(len(commands))
            steps = simulator.simulate(
                levels_m, states, record.clock_s[k] + edges_s, commands, ones[:, None], np.zeros(tanks), step_s * ones
            )
            ends_m[k], levels_m, states = steps.levels_m[[0, -1]], steps.levels_m[-1], steps.states[-1]
            since_s, outputs = steps.time_s - record.clock_s[k], self._outputs(steps.readings)
            at = np.searchsorted(since_s, instants_s)
            readings[k], instants[k] = outputs[at, tanks:], count + at
            means[k] = np.diff(since_s) @ np.nan_to_num(outputs) / record.length_s
            for i in np.flatnonzero(window_s[1:]) + 1:
                after = np.searchsorted(since_s, edges_s[i])
                jumps = np.nan_to_num(outputs[after] - outputs[after - 1])
                spread = np.outer(jumps, jumps[:tanks]) * (window_s[i] / record.length_s) ** 2 / 12
                is_alone = np.count_nonzero((commands[i] == 0) != (commands[i - 1] == 0)) == 1
                timing[k] += spread * np.maximum(np.eye(*spread.shape), ALIKE if is_alone else 0)
            situations.append(
                (np.full(len(outputs), k), steps.time_s[:-1], np.diff(since_s), steps.levels_m[:-1], steps.states[:-1])
            )
            count += len(outputs)
        return Replayed(
            ends_m,
            readings,
            means,
            timing,
            Situations(*map(np.concatenate, zip(*situations, strict=True))),
            instants,
            simulator.links,
        )

    def solve(self, situations: Situations, demands_lps: Array) -> Array:
        """The outputs in each situation. After a jump to other states, EPANET's first solution may be a false one."""
        readings, before = [], None
        for k, clock_s, _, levels_m, states in zip(*situations, strict=True):
            self._set_demands(k, demands_lps)
            repeats = 1 if np.array_equal(states, before) else 2  # type: ignore[arg-type]
            own = (np.array([each] * repeats) for each in (clock_s, levels_m, states, 1.0))
            readings.append(self.simulator.snapshots(*own)[0][-1])
            before = states
        return self._outputs(np.array(readings))

    def _outputs(self, readings: Array) -> Array:
        is_unsolved = (readings[:, :1] > 0) | (not self._network.pressure_driven and readings[:, 1:2] > 0)
        return np.where(is_unsolved, np.nan, readings[:, self._places] * self._units - self._datums)

    def _set_demands(self, k: int, demands_lps: Array | None) -> None:
        if self._zones and demands_lps is not None:
            ratios = (demands_lps[k] / self._usual_lps[k])[self._zones.classes[:, 0]]
            for write, ratio in zip(self._writers, ratios.tolist(), strict=True):
                write(ratio)
