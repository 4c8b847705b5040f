"""What is read from each of EPANET's solutions: the tanks' rise, flows, power, and the margin to every limit."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import networkx as nx
import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.limits import Limits
from wdn_rmpc.network.curves import KW_PER_LPS_M
from wdn_rmpc.network.elements import HOUR_S, Network
from wdn_rmpc.network.engine import Link, Node
from wdn_rmpc.plants.controlled_network import ControlledNetwork

# A margin counts in units that an operator would mind about equally.
PRESSURE_UNIT_M = 0.5
RANGE_UNIT = 0.03  # of the flow at the edge of a pump's range
POWER_UNIT = 0.02  # of the cap, or of a source's largest flow
MARGIN_TOLERANCE = 0.02  # units
FAR = 40.0  # units: a larger margin is no better
LARGE = 3.0  # units: a larger shortfall grows only with its logarithm
MOST_APART = 8  # so many nodes with limits of their own are each watched as a zone
STALLED = 0.01  # of a pump's duty flow
IMPOSSIBLE_POWER = 3.0  # times the most on a pump's curve


class OutputMap:
    """Turns a simulator's readings into *outputs*: rows whose parts are at the slices `rise` to `margins`.

    Levels are those of a cylinder of the tank's volume, so that a flow raises them alike at any height.
    """

    def __init__(self, controlled: ControlledNetwork) -> None:
        network, limits, stations = controlled.network, controlled.limits, controlled.stations
        self._controlled, self._tanks = controlled, network.tanks
        self.area_m2 = np.array([tank.area_m2 for tank in network.tanks])
        self.bottom_m, self.top_m = np.array([(tank.bottom_m, tank.top_m) for tank in network.tanks]).T
        pumps = [pump.link for pump in network.pumps]
        metered = [(i, link) for i, station in enumerate(stations) for link in station.meter]
        metered += [(i, valve.link) for i, valve in enumerate(controlled.valves, start=len(stations))]
        self.sources, actuators = limits.sources, len(stations) + len(controlled.valves)
        self.node_items = [(each.node, int(Node.DEMAND)) for each in network.tanks]
        self.node_items += [(each.node, int(Node.DEMAND)) for each in self.sources]
        self._trips = [trip for station in stations for trip in station.trips]
        tripping = [trip.when.at if trip.when.measure == "head" else None for trip in self._trips]
        self._gauged = sorted({node for node in tripping if node is not None})
        self.node_items += [(node, int(Node.HEAD)) for node in self._gauged]
        self.cost_per_lps_h = np.array([3.6 * source.cost_per_m3 for source in self.sources])
        self._most_drawn_lps = np.array([source.max_flow_lps for source in self.sources])
        self.link_items = [(link, int(code)) for code in (Link.POWER_KW, Link.FLOW) for link in pumps]
        self.link_items += [(link, int(Link.FLOW)) for _, link in metered]
        # A skeleton keeps each link that is read, and so the nodes at its ends.
        self.link_items += [(int(np.argwhere(network.link_ends == n)[0, 0]), int(Link.FLOW)) for n in self._gauged]
        self._meters = np.zeros((len(metered), actuators))
        for place, (i, link) in enumerate(metered):
            self._meters[place, i] = network.lps_per_unit * (stations[i].direction(link) if i < len(stations) else 1)

        self.pumps = np.array([place for station in stations for place in network.places(station.pumps)], dtype=int)
        self.pump_links = [pumps[place] for place in self.pumps]
        owners = [next((i for i, s in enumerate(stations) if link in s.links), actuators) for link in pumps]
        self._owners = np.eye(actuators + 1)[owners]
        self.rated_kw = np.array([_most_kw(pump.curve) for pump in network.pumps]) @ self._owners
        self._possible_kw = np.array([_possible_kw(pump.curve) for pump in network.pumps])

        self.least_heads_m, self.zone_tanks = _watched(network, limits, tripping)
        least_lps, self._most_lps = controlled.flow_range_lps[self.pumps].T
        # Even an ideal pump must deliver. Left on with no flow, it would rest without keeping its limits on rests.
        self.least_lps = np.where(least_lps > 0, least_lps, STALLED * controlled.ratings.duty_lps[self.pumps])
        self.caps_kw = np.array(
            [*(drive.max_kw for drive in limits.drives), *[np.inf] * len(controlled.valves), limits.max_total_kw]
        )
        names = [network.pumps[place].name for place in self.pumps]
        limited = {
            "pressure": [
                _zone_name([network.nodes[n] for n, (z, _) in self.least_heads_m.items() if z == zone])
                for zone in range(len(self.zone_tanks) - len(self._trips))
            ],
            "trip": [
                f"{network.links[trip.pump]} may trip, as it does when {trip.text(network)}" for trip in self._trips
            ],
            "least flow": [name for name, lps in zip(names, self.least_lps, strict=True) if lps > 0],
            "most flow": [name for name, lps in zip(names, self._most_lps, strict=True) if lps < np.inf],
            "power": [
                f"{name} may pass its cap of {kw:g} kW"
                for name, kw in zip(
                    [*(f"station {s.name}" for s in stations), *(v.name for v in controlled.valves), "all pumps"],
                    self.caps_kw,
                    strict=True,
                )
                if kw < np.inf
            ],
            "source": [source.name for source in self.sources if source.max_flow_lps < np.inf],
            "balance": [""],
        }
        self.limits = [(kind, name) for kind, each in limited.items() for name in each]
        asked = {
            zone for node, (zone, _) in self.least_heads_m.items() if network.nodes[node] not in limits.assumed_pressure
        }
        self.is_cap = np.array([kind in ("trip", "power", "source") for kind, _ in self.limits])
        self.is_asked = self.is_cap | np.isin(np.arange(len(self.limits)), list(asked))
        sizes = np.cumsum(
            [0, len(network.tanks), actuators, actuators + 1, len(self.pumps), len(self.sources), 1, len(self.limits)]
        )
        self.rise, self.flow, self.power, self.pump_flow, self.drawn, unmet, self.margins = map(
            slice, sizes[:-1], sizes[1:]
        )
        self.unmet = int(unmet.start)

    def outputs(self, readings: Array, speeds: Array, own_rules: bool) -> Array:
        """`speeds` are those of the controlled pumps, 0 where off. The last column of `power` is all other pumps'."""
        network = self._controlled.network
        count = len(self._owners)
        gauged = len(self._gauged)
        ends = np.cumsum([2, len(self._tanks), len(self.sources), gauged, count, count, len(self._meters)]).tolist()
        inflow, into_sources, heads, pump_kw, pump_flow, metered = (readings[:, a:b] for a, b in pairwise(ends))
        drawn_lps = (-into_sources * network.lps_per_unit).clip(0)
        sound = (readings[:, 0] == 0) & (pump_kw <= self._possible_kw).all(axis=1)
        pump_kw = np.minimum(pump_kw, self._possible_kw)
        power_kw = (pump_kw + self._controlled.ratings_under(own_rules).drive_loss_kw(pump_kw)) @ self._owners
        pump_lps = pump_flow[:, self.pumps] * network.lps_per_unit
        at_full_speed = np.where(speeds > 0, pump_lps / np.maximum(speeds, 1e-9), np.nan)
        low, high, capped = self.least_lps > 0, self._most_lps < np.inf, self.caps_kw < np.inf
        drawn_kw = np.column_stack([power_kw[:, :-1], power_kw.sum(axis=1)])
        rise_m_per_h = inflow * (3.6 * network.lps_per_unit) / self.area_m2
        margins = np.column_stack(
            [
                readings[:, ends[-1] + gauged :] * network.m_per_unit / PRESSURE_UNIT_M,
                *self._trip_margins(heads * network.m_per_unit, rise_m_per_h, pump_lps, speeds),
                (at_full_speed[:, low] / self.least_lps[low] - 1) / RANGE_UNIT,
                (1 - at_full_speed[:, high] / self._most_lps[high]) / RANGE_UNIT,
                (1 - drawn_kw[:, capped] / self.caps_kw[capped]) / POWER_UNIT,
                ((1 - drawn_lps / self._most_drawn_lps) / POWER_UNIT)[:, self._most_drawn_lps < np.inf],
                np.where(sound, FAR, -1.0),
            ]
        )
        unmet_lps, margins = readings[:, 1] * network.lps_per_unit, self._bounded(margins)
        return np.column_stack(
            [rise_m_per_h, metered @ self._meters, power_kw, pump_lps, drawn_lps, unmet_lps, margins]
        )

    def _trip_margins(self, heads_m: Array, rise_m_per_h: Array, pump_lps: Array, speeds: Array) -> Iterator[Array]:
        """A trip is no limit while its pump rests.

        EPANET gives a head only as a step begins, so room is left for its zone's tanks to move it through the step.
        """
        step_h = min(self._controlled.network.hydraulic_step_s / HOUR_S, 1)
        for trip, tanks in zip(self._trips, self.zone_tanks[len(self.zone_tanks) - len(self._trips) :], strict=True):
            pump = self.pump_links.index(trip.pump)
            if trip.when.measure == "head":
                head_m, area_m2 = heads_m[:, self._gauged.index(trip.when.at)], self.area_m2 * tanks
                later_m = head_m + step_h * rise_m_per_h @ area_m2 / (area_m2.sum() or 1)
                margin = np.minimum(trip.spare(head_m), trip.spare(later_m)) / PRESSURE_UNIT_M
            else:
                margin = trip.spare(pump_lps[:, pump]) / (RANGE_UNIT * trip.when.value)
            yield np.where(speeds[:, pump] > 0, margin, FAR)

    def _bounded(self, margins: Array) -> Array:
        """A consumer without a supply has any pressure at all, so a large shortfall grows slowly. But it does grow:
        where no plan can keep a limit, to miss it by more must not be free.
        """
        margins = np.fmin(margins, FAR)
        slowed = -LARGE * (1 + np.log((-margins / LARGE).clip(1)))
        return np.maximum(margins, np.where(self.is_cap, -100 * FAR, slowed))

    def volume_equivalent(self, levels_m: Array) -> Array:
        """The cylinders' levels, for the tanks' own along the last axis."""
        straight_m = np.array(levels_m, dtype=float)
        for i, tank in enumerate(self._tanks):
            if len(tank.shape) > 2:
                own_m = straight_m[..., i]
                inside_m = own_m.clip(tank.bottom_m, tank.top_m)
                own_m += (
                    tank.bottom_m + (tank.volume_m3(inside_m) - tank.volume_m3(tank.bottom_m)) / tank.area_m2 - inside_m
                )
        return straight_m

    def levels_m(self, equivalent_m: Array) -> Array:
        levels_m = equivalent_m.clip(self.bottom_m, self.top_m)
        for i, tank in enumerate(self._tanks):
            if len(tank.shape) > 2:
                levels_m[..., i] = tank.level_m(
                    tank.volume_m3(tank.bottom_m) + (levels_m[..., i] - tank.bottom_m) * tank.area_m2
                )
        return levels_m


def _zone_name(nodes: Sequence[str]) -> str:
    return f"at {nodes[0]}" if len(nodes) == 1 else f"in the zone of {nodes[0]}"


def _most_kw(curve: Array) -> float:
    flow_lps, head_m, efficiency = curve.T
    return float((KW_PER_LPS_M * flow_lps * head_m).max() / efficiency.max())


def _possible_kw(curve: Array) -> float:
    """Far from its duty, a pump may be so inefficient that it draws many times its rating while still on its curve."""
    flow_lps, head_m, efficiency = curve.T
    return max(IMPOSSIBLE_POWER * _most_kw(curve), float((KW_PER_LPS_M * flow_lps * head_m / efficiency).max()))


def _watched(
    network: Network, limits: Limits, tripping: Sequence[int | None]
) -> tuple[dict[int, tuple[int, float]], Array]:
    """Each limited node's pressure zone and lowest head, and which tanks stand in each zone, and then by each trip."""
    graph = nx.Graph()
    graph.add_nodes_from(range(len(network.nodes)))
    graph.add_edges_from(
        ends for ends, kind in zip(network.link_ends.tolist(), network.link_kind, strict=True) if kind == "pipe"
    )
    least_m, asked = limits.min_pressure_m, limits.asked_pressure_m
    apart = asked if len(asked) <= MOST_APART else {}
    heads: dict[int, tuple[int, float]] = {}
    tanks: list[list[bool]] = []
    for zone in nx.connected_components(graph):
        limited = [node for node in sorted(zone) if network.nodes[node] in least_m]
        alone = [[node] for node in limited if network.nodes[node] in apart]
        for group in filter(None, [*alone, [node for node in limited if network.nodes[node] not in apart]]):
            heads |= {node: (len(tanks), network.elevation_m[node] + least_m[network.nodes[node]]) for node in group}
            tanks.append([tank.node in zone for tank in network.tanks])
    for node in tripping:
        zone = set() if node is None else nx.node_connected_component(graph, node)
        tanks.append([tank.node in zone for tank in network.tanks])
    return heads, np.array(tanks, dtype=bool).reshape(-1, len(network.tanks))
