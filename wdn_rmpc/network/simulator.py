"""A file in EPANET that can be put into any state, and solved or stepped from there. Levels are in metres."""

import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.network import stepping
from wdn_rmpc.network.batch import write_values
from wdn_rmpc.network.elements import CUT_OFF_M, Network
from wdn_rmpc.network.engine import Engine, Link, Node
from wdn_rmpc.network.inp import Inp
from wdn_rmpc.network.skeleton import Skeleton, skeleton_of

_FRESH_FLOWS = 10  # the flag of EN_initH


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
    ) -> None:
        self._metres, kinds = network.m_per_unit, network.link_kind
        others = [link for link in switched_links(network) if link not in commanded]
        self.links = [*commanded, *others]
        used = {*self.links, *(link for link, _ in link_items)}
        skeleton = skeleton_of(inp, used) if skeletonised else Skeleton.whole(network, inp)
        engine = self._engine = Engine(skeleton.inp)
        self.close = weakref.finalize(self, engine.close)
        # The toolkit counts from 1.
        node_index, link_index = (skeleton.node + 1).astype(np.int32), (skeleton.link + 1).astype(np.int32)
        pipes = [link for link, kind in enumerate(kinds) if kind in ("pipe", "cv") and link_index[link]]
        self._pipes = _items(link_index, [(link, Link.LENGTH) for link in pipes])
        self._lengths = engine.reader("link", self._pipes.tolist())()
        inflows = [
            (node, category + 1)
            for node in node_index[np.unique(network.demands.node[network.demands.base_lps < 0])].tolist()
            for category in range(engine.integer("numdemands", node))
            if engine.number("basedemand", node, category + 1) < 0
        ]
        tanks, consumers = node_index[[tank.node for tank in network.tanks]], skeleton.stand_ins(network.demand_nodes)
        ranges, watched = (Node.ELEVATION, Node.MIN_LEVEL, Node.MAX_LEVEL), np.array(list(least_heads_m), dtype=int)
        zones, heads_m = np.array(list(least_heads_m.values())).reshape(-1, 2).T
        gauged = skeleton.stand_ins(watched)
        self._wiring = stepping.Wiring(
            project=engine.project,
            **{name: engine.address(name) for name in stepping.FUNCTIONS},  # type: ignore[arg-type]
            tanks=tanks,
            tank_ranges=np.array([[engine.number("nodevalue", t, code) for code in ranges] for t in tanks.tolist()]),
            links=link_index[self.links],
            is_pipe=np.array([kinds[link] in ("pipe", "gpv") for link in self.links], dtype=bool),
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
            pressure_driven=network.pressure_driven,
            iterations=np.zeros(1),
        )
        self.initial_states = stepping.read_states(self._wiring)

    @property
    def iterations(self) -> float:
        return float(self._wiring.iterations[0])

    def state_reader(self, engine: Engine) -> Callable[[], Array]:
        """A function that reads the states of `links` in another engine of the same network."""
        wiring = self._wiring._replace(project=engine.project)
        return lambda: stepping.read_states(wiring)

    def restart(self, friction: float = 1.0) -> None:
        """Forget every earlier solution, on which the next would depend a little, and scale the pipes' head loss."""
        write_values(self._engine.address("setlinkvalue"), self._engine.project, self._pipes, self._lengths * friction)
        self._engine.call("initH", _FRESH_FLOWS)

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
        return Steps(time_s, levels * metres, after, readings, trials)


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
