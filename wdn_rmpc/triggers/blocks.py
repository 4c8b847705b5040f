"""Group the loops that fill the same supply zones. Each group has a search of its own, and all share the trials."""

from collections.abc import Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.network.zones import supply_zones
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.triggers.loops import Loop


class Block(NamedTuple):
    """The arrays say yes or no for each zone, and last for the network as a whole."""

    loops: list[int]
    pays: Array
    answers_for: Array  # those zones, and the ones that it draws on


def blocks_of(controlled: ControlledNetwork, loops: Sequence[Loop]) -> list[Block]:
    """A zone that no loop fills concerns them all."""
    network, graph, zone = controlled.network, nx.Graph(), supply_zones(controlled.network)
    stations = [next(each for each in controlled.stations if loop.pumps[0].link in each.links) for loop in loops]
    for i, (loop, station) in enumerate(zip(loops, stations, strict=True)):
        nodes = [network.tanks[tank].node for tank in (loop.tank, *station.fills)]
        nodes += [network.link_ends[pump.link, 1] for pump in loop.pumps]
        graph.add_edges_from((-1 - i, int(zone[node])) for node in nodes)  # no zone has a number below 0
    blocks, zones = [], np.arange(zone.max() + 2)
    for joined in nx.connected_components(graph):
        own = sorted(-1 - each for each in joined if each < 0)
        pays = np.isin(zones, list(joined)) | ~np.isin(zones, list(graph))
        blocks.append(Block(own, pays, pays | np.isin(zones, zone[[stations[i].stages[0].suction for i in own]])))
    return blocks
