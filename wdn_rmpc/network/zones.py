"""Divide a network's consumers into zones of supply."""

from collections.abc import Collection

import networkx as nx
import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.network.elements import Network


def supply_zones(network: Network) -> Array:
    """Each node's zone, numbered from 0 over the zones that have consumers. Pumps and valves part them."""
    is_pipe = [kind == "pipe" for kind in network.link_kind]
    centre = zone_centres(network, is_pipe, [tank.node for tank in network.tanks])
    supplying = np.unique(centre[network.demand_nodes])
    return np.where(np.isin(centre, supplying), np.searchsorted(supplying, centre), 0)


def zone_centres(network: Network, joins: Collection[bool], tanks: Collection[int]) -> Array:
    """For each node, the nearest of these tanks along the links that join, or else the first node that it can reach."""
    graph = nx.empty_graph(len(network.nodes), nx.MultiGraph)
    links = zip(network.link_ends.tolist(), joins, network.link_length_m.tolist(), strict=True)
    graph.add_weighted_edges_from((*ends, length_m) for ends, is_join, length_m in links if is_join)
    centre = np.zeros(len(network.nodes), dtype=int)
    for nodes in nx.connected_components(graph):
        centre[list(nodes)] = min(nodes)
    for node, path in nx.multi_source_dijkstra_path(graph, set(tanks)).items() if tanks else ():
        centre[node] = path[0]
    return centre
