"""A file in EPANET that can be put into any state, and solved or stepped from there. Levels are in metres."""

import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.network import stepping
from wdn_rmpc.network.batch import write_values
from wdn_rmpc.network.elements import CUT_OFF_M, Network
from wdn_rmpc.network.engine import Engine, Link, Node
from wdn_rmpc.network.inp import Inp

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
    """

    def __init__(
        self,
        network: Network,
        inp: Inp,
        commanded: Sequence[int],
        node_items: Iterable[tuple[int, int]] = (),
        link_items: Iterable[tuple[int, int]] = (),
        least_heads_m: Mapping[int, tuple[int, float]] = {},
    ) -> None:
        engine = self._engine = Engine(inp)
        self.close = weakref.finalize(self, engine.close)
        self._metres, kinds = network.m_per_unit, network.link_kind
        others = [link for link in switched_links(network) if link not in commanded]
        self.links = [*commanded, *others]
        self._pipes = _items((link, Link.LENGTH) for link, kind in enumerate(kinds) if kind in ("pipe", "cv"))
        self._lengths = engine.reader("link", self._pipes.tolist())()
        inflows = [
            (node + 1, category + 1)
            for node in np.unique(network.demands.node[network.demands.base_lps < 0]).tolist()
            for category in range(engine.integer("numdemands", node + 1))
            if engine.number("basedemand", node + 1, category + 1) < 0
        ]
        ranges = (Node.ELEVATION, Node.MIN_LEVEL, Node.MAX_LEVEL)
        self._wiring = stepping.Wiring(
            project=engine.project,
            **{name: engine.address(name) for name in stepping.FUNCTIONS},  # type: ignore[arg-type]
            tanks=np.array([tank.node + 1 for tank in network.tanks], dtype=np.int32),
            tank_ranges=np.array(
                [[engine.number("nodevalue", t.node + 1, code) for code in ranges] for t in network.tanks]
            ),
            links=np.array(self.links, dtype=np.int32) + np.int32(1),
            is_pipe=np.array([kinds[link] in ("pipe", "gpv") for link in self.links], dtype=bool),
            multiplier=network.demand_multiplier,
            inflows=np.array(inflows, dtype=np.int32).reshape(-1, 2),
            inflow_bases=np.array([engine.number("basedemand", *each) for each in inflows], dtype=float),
            node_items=_items(node_items),
            link_items=_items(link_items),
            watched=_items((node, zone) for node, (zone, _) in least_heads_m.items()),
            least_heads=np.array([head for _, head in least_heads_m.values()], dtype=float) / self._metres,
            zones=len({zone for zone, _ in least_heads_m.values()}),
            consumers=(network.demand_nodes + 1).astype(np.int32),
            cut_off_heads=(network.elevation_m[network.demand_nodes] + CUT_OFF_M) / self._metres,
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


def _items(pairs: Iterable[tuple[int, int]]) -> Array:
    """With the toolkit's numbering of elements."""
    return np.array([(element + 1, code) for element, code in pairs], dtype=np.int32).reshape(-1, 2)


def _real(values: Array) -> Array:
    """One layout, so that a kernel is compiled once."""
    return np.array(values, dtype=float, order="C")


def _whole(values: Array) -> Array:
    return np.array(values, dtype=np.int64, order="C")
