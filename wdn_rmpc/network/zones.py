"""Divide a network's consumers into zones of supply."""

import networkx as nx
import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.network.elements import Network


def supply_zones(network: Network) -> Array:
    """Each node's zone, numbered from 0 over the zones that have consumers.

    Pumps and valves part the network into pressure zones. Within one that has several tanks, a consumer belongs to the
    tank that is nearest along the pipes.
    """
    graph = nx.empty_graph(len(network.nodes), nx.MultiGraph)
    links = zip(network.link_ends.tolist(), network.link_kind, network.link_length_m.tolist(), strict=True)
    graph.add_weighted_edges_from((*ends, length_m) for ends, kind, length_m in links if kind == "pipe")
    centre = np.zeros(len(network.nodes), dtype=int)
    for nodes in nx.connected_components(graph):
        centre[list(nodes)] = min(nodes)
    for node, path in nx.multi_source_dijkstra_path(graph, {tank.node for tank in network.tanks}).items():
        centre[node] = path[0]
    supplying = np.unique(centre[network.demand_nodes])
    return np.where(np.isin(centre, supplying), np.searchsorted(supplying, centre), 0)
