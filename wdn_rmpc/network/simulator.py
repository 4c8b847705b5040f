"""A file in EPANET that can be put into any state, and solved or stepped from there. Levels are in metres."""

import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.network import stepping
from wdn_rmpc.network.batch import write_values
from wdn_rmpc.network.elements import CUT_OFF_M, Network
from wdn_rmpc.network.engine import Engine, Link, Node, Time
from wdn_rmpc.network.inp import Inp
from wdn_rmpc.network.libraries import is_23
from wdn_rmpc.network.settings import with_readable_settings
from wdn_rmpc.network.skeleton import Skeleton, skeleton_of

_FRESH_FLOWS = 10  # the flag of EN_initH
_AT_WALL_M = 0.0005 * 0.3048  # as in EPANET 2.2
_NEVER_S = 2**30


class Steps(NamedTuple):
    """The first three have a row for each step's start, and one for the end."""

    time_s: Array
    levels_m: Array
    states: Array
    readings: Array
    trials: Array  # a reading for each further factor and stretch


class Simulator:
    """`links` are the `commanded` ones, and then the others that the file's controls act on.

    A reading is laid out as `stepping` says. `least_heads_m` gives each watched node its zone and its lowest head.
    With `skeletonised`, the file's skeleton is solved in its place. Nodes and links keep the network's numbers.
    `version` is EPANET's, if it is not to be the plant's. `step_s` is the file's hydraulic step.
    """

    def __init__(
        self,
        network: Network,
        inp: Inp,
        commanded: Sequence[int],
        node_items: Sequence[tuple[int, int]] = (),
        link_items: Sequence[tuple[int, int]] = (),
        least_heads_m: Mapping[int, tuple[int, float]] = {},
        skeletonised: bool = False,
        version: str = "",
        exact_s: int = stepping.EXACT_S,
    ) -> None:
        self._metres, kinds = network.m_per_unit, network.link_kind
        others = [link for link in switched_links(network) if link not in commanded]
        self.links = [*commanded, *others]
        used = {*self.links, *(link for link, _ in link_items)}
        skeleton = skeleton_of(inp, used) if skeletonised else Skeleton.whole(network, inp)
        throttles = {network.links[link] for link in self.links if kinds[link] in ("tcv", "pbv", "pcv")}
        solved = with_readable_settings(skeleton.inp)
        all_active = solved.drop("STATUS", lambda line: len(line.tokens) == 2 and line.tokens[0] in throttles)
        engine = self._engine = Engine(all_active, version)
        self.close = weakref.finalize(self, engine.close)
        self.step_s, report_step_s, rule_step_s = (
            engine.integer("timeparam", code) for code in (Time.HYDRAULIC_STEP, Time.REPORT_STEP, Time.RULE_STEP)
        )
        # EPANET loses count of its reports when the clock is set, so `stepping` ends the steps there itself.
        engine.set_time(Time.REPORT_STEP, _NEVER_S)
        engine.call("initH", 0)
        # The toolkit counts from 1.
        node_index, link_index = (skeleton.node + 1).astype(np.int32), (skeleton.link + 1).astype(np.int32)
        pipes = [link for link, kind in enumerate(kinds) if kind in ("pipe", "cv") and link_index[link]]
        self._pipes = _Values(engine, _items(link_index, [(link, Link.LENGTH) for link in pipes]))
        names = {line.tokens[0] for line in inp.rows("LEAKAGE")}
        leaking = [link for link in pipes if network.links[link] in names]
        self._leaks = _Values(engine, _items(link_index, list(product(leaking, (Link.LEAK_AREA, Link.LEAK_EXPANSION)))))
        inflows = [
            (node, category + 1)
            for node in node_index[np.unique(network.demands.node[network.demands.base_lps < 0])].tolist()
            for category in range(engine.integer("numdemands", node))
            if engine.number("basedemand", node, category + 1) < 0
        ]
        tanks, consumers = node_index[[tank.node for tank in network.tanks]], skeleton.stand_ins(network.demand_nodes)
        floors = [engine.number("nodevalue", tank, Node.ELEVATION) for tank in tanks.tolist()]
        # Only the file's own numbers put a tank exactly at its bottom or top.
        walls = {line.tokens[0]: line.tokens[3:5] for line in inp.rows("TANKS", "RESERVOIRS")}
        watched = np.array(list(least_heads_m), dtype=int)
        zones, heads_m = np.array(list(least_heads_m.values())).reshape(-1, 2).T
        gauged = skeleton.stand_ins(watched)
        self._wiring = stepping.Wiring(
            **_addresses(engine),
            tanks=tanks,
            tank_ranges=np.column_stack([floors, [list(map(float, walls[tank.name])) for tank in network.tanks]]),
            at_wall=_AT_WALL_M / self._metres,
            holds_walls=is_23(engine.version) and not is_23(network.plant_version),
            report_step_s=report_step_s,
            exact_s=exact_s,
            shortest_step_s=min(self.step_s, rule_step_s) if inp.rows("RULES") else self.step_s,
            links=link_index[self.links],
            is_pipe=np.array([kinds[link] in ("pipe", "gpv") for link in self.links], dtype=bool),
            is_pump=np.array([kinds[link] == "pump" for link in self.links], dtype=bool),
            is_throttle=np.array([network.links[link] in throttles for link in self.links], dtype=bool),
            multiplier=network.demand_multiplier,
            inflows=np.array(inflows, dtype=np.int32).reshape(-1, 2),
            inflow_bases=np.array([engine.number("basedemand", *each) for each in inflows], dtype=float),
            node_items=_items(node_index, node_items),
            link_items=_items(link_index, link_items),
            gauged=node_index[gauged],
            watched=_whole(np.column_stack([np.searchsorted(gauged, skeleton.between[watched]), zones])),
            shares=skeleton.share[watched],
            least_heads=(heads_m + skeleton.sag_m[watched]) / self._metres,
            zones=len(set(zones)),
            consumers=node_index[consumers],
            cut_off_heads=(network.elevation_m[consumers] + CUT_OFF_M) / self._metres,
            asked_demand=np.int32(engine.asked_demand),
            pressure_driven=network.pressure_driven,
            iterations=np.zeros(1),
            seconds=np.zeros(1, np.int64),
            number=np.zeros(1),
            heads=np.zeros(len(gauged)),
        )
        with nullcontext(engine) if all_active == solved else Engine(solved, version) as untouched:
            self.initial_states = self.state_reader(untouched)()

    @property
    def iterations(self) -> float:
        return float(self._wiring.iterations[0])

    def state_reader(self, engine: Engine) -> Callable[[], Array]:
        """A function that reads the states of `links` in another engine of the same network."""
        wiring = self._wiring._replace(**_addresses(engine))
        return lambda: stepping.read_states(wiring)

    def restart(self, friction: float = 1.0) -> None:
        """Forget every earlier solution, on which the next would depend a little, and scale the pipes' head loss."""
        self._pipes.scale(friction)
        self._leaks.scale(1 / friction)  # they are given by length
        self._engine.call("initH", _FRESH_FLOWS)

    def pattern_writer(self, name: str, values: Array) -> Callable[[float], None]:
        return self._engine.pattern_writer(name, _real(values))

    def snapshots(self, time_s: Array, levels_m: Array, states: Array, factors: Array) -> tuple[Array, Array]:
        return stepping.snapshots(
            self._wiring, _whole(time_s), _real(levels_m / self._metres), _real(states), _real(factors)
        )

    def simulate(
        self,
        levels_m: Array,
        states: Array,
        edges_s: Array,
        commands: Array,
        factors: Array,
        drift_m_per_s: Array,
        steps_s: Array,
    ) -> Steps:
        metres = self._metres
        time_s, levels, after, readings, trials = stepping.simulate(
            self._wiring,
            _real(levels_m / metres),
            _real(states),
            _whole(edges_s),
            _real(commands),
            _real(factors),
            _real(drift_m_per_s / metres),
            _whole(steps_s),
        )
        # These are the first rows of arrays with room for a step in every second, which should not be kept alive.
        return Steps(time_s.copy(), levels * metres, after.copy(), readings.copy(), trials)


class _Values:
    """Some values of links, which can be written back as a multiple of the file's."""

    def __init__(self, engine: Engine, items: Array) -> None:
        self._engine, self._items, self._own = engine, items, engine.reader("link", items.tolist())()

    def scale(self, factor: float) -> None:
        write_values(self._engine.address("setlinkvalue"), self._engine.project, self._items, self._own * factor)


def _addresses(engine: Engine) -> dict[str, Any]:
    return {"project": engine.project} | {name: engine.address(name) for name in stepping.FUNCTIONS}


def switched_links(network: Network) -> list[int]:
    """Those that the file's controls act on."""
    return [link for link, name in enumerate(network.links) if name in network.actions]


def _items(index: Array, pairs: Sequence[tuple[int, int]]) -> Array:
    """With the toolkit's numbering of elements."""
    return np.array([(index[element], code) for element, code in pairs], dtype=np.int32).reshape(-1, 2)


def _real(values: Array) -> Array:
    """One layout, so that a kernel is compiled once."""
    return np.array(values, dtype=float, order="C")


def _whole(values: Array) -> Array:
    return np.array(values, dtype=np.int64, order="C")
