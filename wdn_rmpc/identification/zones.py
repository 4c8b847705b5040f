"""Which variables can act on each other. Once its flow is given, a controlled station cuts the network in two."""

from collections.abc import Iterable

import networkx as nx
import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.storage import Storage
from wdn_rmpc.plants.controlled_network import ControlledNetwork


class Zones:
    """Each method marks the columns of x, u and d that belong in a fit.

    Left in, the others get small false coefficients, and a controller will spend much to use them.
    """

    def __init__(self, controlled: ControlledNetwork, storage: Storage) -> None:
        network = controlled.network
        stages = [stage for station in controlled.stations for stage in station.stages]
        cut = {link for stage in stages for link in (*stage.bypasses, *(pump.link for pump in stage.pumps))}
        graph = nx.empty_graph(len(network.nodes))
        graph.add_edges_from(
            ends
            for link, ends in enumerate(network.link_ends.tolist())
            if link not in cut and set(ends).isdisjoint(network.reservoirs)
        )
        self._zone = {node: i for i, nodes in enumerate(nx.connected_components(graph)) for node in nodes}
        self._states = [
            [tank.node for tank, vessel in zip(network.tanks, storage.tanks, strict=True) if vessel.state == i]
            for i in range(len(storage.area_m2))
        ]
        self._stations = [
            [n for stage in s.stages for n in (stage.suction, stage.discharge)] for s in controlled.stations
        ]

    def of_state(self, i: int) -> Array:
        return self.around(self._states[i])

    def of_station(self, i: int) -> Array:
        return self.around(self._stations[i])

    def around(self, nodes: Iterable[int]) -> Array:
        zones = {self._zone[node] for node in nodes}
        return np.array([*(any(self._zone[n] in zones for n in own) for own in self._states + self._stations), True])
