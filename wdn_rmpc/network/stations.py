"""Find the pumping stations, and the tanks that each can fill, from the network's layout."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import networkx as nx

from wdn_rmpc.network.elements import Network, Pump
from wdn_rmpc.network.intent import Companion, companions, in_line
from wdn_rmpc.network.safeguards import Ban, Safeguards, Trip, safeguards_of

YARD_M = 300  # pumps and bypasses this close, along the pipes, belong to one site
_ONE_WAY = ("cv", "prv", "psv")


@dataclass(frozen=True)
class Stage:
    """Pumps side by side, and the links by which water can pass them when they are off."""

    pumps: tuple[Pump, ...]
    suction: int
    discharge: int
    bypasses: tuple[int, ...] = ()
    gates: tuple[int, ...] = ()  # the bypasses that the file opens and closes, as opposed to check valves
    backwards: tuple[int, ...] = ()  # the bypasses that the file draws from discharge to suction


@dataclass(frozen=True)
class Station:
    """Stages in series, with no storage between them. Its flow is that of the last stage, bypass included."""

    stages: tuple[Stage, ...]
    fills: tuple[int, ...] = ()  # tanks, by their place in the network's list
    feeds: tuple[int, ...] = ()  # if it fills none: the tanks that its water reaches through other pumps
    draws_on: tuple[int, ...] = ()
    essential: bool = False  # it alone supplies some consumers, who have no tank to fall back on
    fed_by: frozenset[int] = frozenset()  # the links of the pumps that give it all its water, with no consumer between
    follows: bool = False  # it has water only while another station runs, which the file starts and stops
    label: str = ""  # the user's name for it
    kept_open: bool = False  # its gates open whenever its pumps rest, like check valves
    companions: tuple[Companion, ...] = ()
    safeguards: Safeguards = field(default_factory=Safeguards)  # what is kept of its controls
    standby: tuple[Pump, ...] = ()  # the file keeps these closed; they are among `pumps` only if it has no others

    @property
    def pumps(self) -> list[Pump]:
        return [pump for stage in self.stages for pump in stage.pumps]

    def can_spare(self, running: Sequence[int]) -> list[int]:
        """Those of these pumps' links of which any one could stop, and leave its consumers supplied."""
        if not self.essential:
            return list(running)
        by_stage = [[pump.link for pump in stage.pumps if pump.link in running] for stage in self.stages]
        return [link for links in by_stage if len(links) > 1 for link in links]

    def twins_of(self, pump: Pump) -> list[Pump]:
        """The pumps side by side with it that have its curves, itself among them."""
        beside = next(stage.pumps for stage in self.stages if pump.link in [each.link for each in stage.pumps])
        return [each for each in beside if each.curve.tobytes() == pump.curve.tobytes()]

    @property
    def cut_outs_m(self) -> list[tuple[int, float]]:
        """Tanks that it draws on, and the levels at which it must stop."""
        return sorted(self.safeguards.cut_outs_m.items())

    @property
    def trips(self) -> list[Trip]:
        return [trip for trip in self.safeguards.trips if trip.pump in self.links]

    @property
    def bans(self) -> list[Ban]:
        return [ban for ban in self.safeguards.bans if ban.pump in self.links]

    @property
    def every_pump(self) -> list[Pump]:
        """With those on standby."""
        return list({pump.link: pump for pump in (*self.pumps, *self.standby)}.values())

    @property
    def name(self) -> str:
        return self.label or "+".join(pump.name for pump in self.pumps)

    @property
    def gates(self) -> list[int]:
        return [gate for stage in self.stages for gate in stage.gates]

    @property
    def shuts(self) -> bool:
        """Whether it has a bypass that it may shut to give less than gravity does."""
        return bool(self.gates) and not self.kept_open

    @property
    def links(self) -> list[int]:
        """The links that running this station means taking over."""
        return [pump.link for pump in self.pumps] + self.gates + [each.link for each in self.companions]

    @property
    def stands_by(self) -> bool:
        """Whether it cannot run without a pump that the file keeps closed."""
        return any(pump.link == spare.link for pump in self.pumps for spare in self.standby)

    @property
    def bypassed(self) -> bool:
        """Whether water can pass with every pump off."""
        return all(stage.bypasses for stage in self.stages)

    @property
    def meter(self) -> list[int]:
        return [pump.link for pump in self.stages[-1].pumps] + list(self.stages[-1].bypasses)

    def direction(self, link: int) -> int:
        return -1 if link in self.stages[-1].backwards else 1

    def settings(self, running: Collection[int], speed: float, gates_open: bool) -> dict[int, float]:
        """For each of `links`, with the pumps on the `running` links at `speed`. `write_settings` applies them."""
        settings = {pump.link: speed if pump.link in running else 0.0 for pump in self.pumps}
        settings |= dict.fromkeys(self.gates, float(gates_open))
        for each in self.companions:
            settings[each.link] = each.resting if each.pumps.isdisjoint(running) else each.running
        return settings

    def refitted(self, network: Network, standby: Collection[int]) -> "Station":
        """Under the same name, with the pumps as `network` now has them, and without those on the `standby` links."""
        now = {pump.link: pump for pump in network.pumps}
        stages = []
        for stage in self.stages:
            links = [pump.link for pump in stage.pumps]
            in_use = [link for link in links if link not in standby] or links
            stages.append(replace(stage, pumps=tuple(now[link] for link in in_use)))
        spares = tuple(now[pump.link] for pump in self.pumps if pump.link in standby)
        return replace(self, stages=tuple(stages), label=self.name, standby=spares)


def find_stations(
    network: Network, groups: Sequence[Collection[str]] = (), named: Collection[str] = ()
) -> list[Station]:
    """The pumps of each of the user's `groups` are joined with one another only.

    Pumps on different reservoirs stay apart if the user `named` the pump as a station, or the reservoir as a source.
    """
    group = {pump: i for i, pumps in enumerate(groups) for pump in pumps}
    switched = {link for link, name in enumerate(network.links) if name in network.actions}
    graph = _pipework(network, switched)
    stages = _side_by_side(network, graph, group, named)
    stages = [_with_bypasses(network, graph, stage, switched) for stage in stages]
    bypasses = {link for stage in stages for link in stage.bypasses}
    graph = _without(graph, bypasses)
    always_open = _without(graph, switched)
    supplied, stations = _supplied(network), []
    for station in _with_companions(network, _in_series(network, graph, stages, group), switched):
        suction, discharge = station.stages[0].suction, station.stages[-1].discharge
        opened = {each.link for each in station.companions if each.running}
        open_now = _without(graph, switched - opened) if opened else always_open
        # A tank behind a valve with its own rules is that valve's business, unless there is no other tank.
        fills = _tanks_from(network, open_now, discharge) or _tanks_from(network, graph, discharge)
        draws_on = _tanks_from(network, open_now.reverse(copy=False), suction)
        draws_on = tuple(tank for tank in draws_on if tank not in fills)
        others = station.links[len(station.pumps) :]
        kept = safeguards_of(network, station.pumps, others, station.companions, fills, draws_on)
        essential = bool(supplied - _supplied(network, station))
        stations.append(replace(station, fills=fills, draws_on=draws_on, essential=essential, safeguards=kept))
    stations = [_with_feeders(network, graph, station, stations) for station in stations]
    return [station if station.fills else _with_feeds(network, graph, station, stations) for station in stations]


def describe(network: Network, station: Station) -> str:
    """What kind of station it is, in a few words."""
    counts = [len(stage.pumps) for stage in station.stages]
    parts = [" then ".join(f"{count} pumps in parallel" if count > 1 else "1 pump" for count in counts)]
    parts[0] += " in series" * (len(counts) > 1)
    if any(pump.constant_power for pump in station.pumps):
        parts.append("of constant power")
    if station.draws_on:
        parts.append("boosting from the zone of " + network.tanks[station.draws_on[0]].name)
    if bypasses := [network.links[link] for stage in station.stages for link in stage.bypasses]:
        parts.append("with bypass " + " and ".join(bypasses))
    if station.companions:
        parts.append("moving " + " and ".join(network.links[each.link] for each in station.companions) + " with it")
    if station.essential:
        parts.append("the only supply of some consumers")
    return ", ".join(parts)


def destination(network: Network, station: Station) -> str:
    """Where its water goes, in a few words."""
    names = ", ".join(network.tanks[tank].name for tank in station.fills or station.feeds)
    return f"fills {names or 'no tank'}" + " through other pumps" * bool(station.feeds)


def _with_feeders(network: Network, graph: nx.MultiDiGraph, station: Station, stations: list[Station]) -> Station:
    suction = station.stages[0].suction
    behind = nx.ancestors(graph, suction) | {suction}
    if behind & {*network.reservoirs, *(tank.node for tank in network.tanks)}:
        return station
    feeders = [other for other in stations if other.stages[-1].discharge in behind]
    pumps = [pump for other in feeders for pump in other.pumps]
    between = {node for other in feeders for node in _reach(network, graph, other.stages[-1].discharge)}
    return replace(
        station,
        fed_by=frozenset(pump.link for pump in pumps if between.isdisjoint(network.demand_nodes.tolist())),
        follows=bool(pumps) and all(pump.name in network.actions or not network.link_open[pump.link] for pump in pumps),
    )


def _with_feeds(network: Network, graph: nx.MultiDiGraph, station: Station, stations: list[Station]) -> Station:
    """Follow its water through works and boosters, as far as the first tanks."""
    todo, rest = [station], [other for other in stations if other is not station]
    feeds: set[int] = set()
    while todo:
        reach = _reach(network, graph, todo.pop().stages[-1].discharge)
        for other in [other for other in rest if other.stages[0].suction in reach]:
            rest.remove(other)
            feeds.update(other.fills)
            todo += [] if other.fills else [other]
    return replace(station, feeds=tuple(sorted(feeds)))


def _with_companions(network: Network, stations: list[Station], switched: set[int]) -> list[Station]:
    """A link that several stations would move goes to the one whose water passes it before any other pump.

    If that is so for more than one, the first holds it open for them all. If for none, it keeps its own rules.
    """
    free = switched - {link for station in stations for link in station.links}
    graph = nx.MultiGraph((*ends, link, {}) for link, ends in enumerate(network.link_ends.tolist()))
    claims: dict[int, dict[int, Companion]] = defaultdict(dict)
    for i, station in enumerate(stations if free else ()):
        for each in companions(network, station.pumps, free, graph):
            claims[each.link][i] = each

    def is_next_to(station: Station, link: int) -> bool:
        alone = _without(graph, {pump.link for pump in network.pumps} - set(station.links))
        return any(link in in_line(network, alone, pump, free) for pump in station.pumps)

    owned: dict[int, list[Companion]] = defaultdict(list)
    for link, own in sorted(claims.items()):
        if owners := [i for i in own if len(own) == 1 or is_next_to(stations[i], link)]:
            first = own[owners[0]]
            owned[owners[0]].append(first._replace(resting=first.running) if owners[1:] else first)
    return [replace(station, companions=tuple(owned[i])) for i, station in enumerate(stations)]


def _supplied(network: Network, resting: Station | None = None) -> set[int]:
    """The consumers that water can reach while a station rests."""
    graph = nx.DiGraph()
    graph.add_edges_from((-1, node) for node in (*network.reservoirs, *(tank.node for tank in network.tanks)))
    off = {pump.link for pump in resting.pumps} if resting else set()
    for link, (start, end) in enumerate(network.link_ends.tolist()):
        if link not in off:
            graph.add_edge(start, end)
            if network.link_kind[link] not in (*_ONE_WAY, "pump"):
                graph.add_edge(end, start)
    return nx.descendants(graph, -1).intersection(network.demand_nodes.tolist())


def _pipework(network: Network, switched: Collection[int]) -> nx.MultiDiGraph:
    """Where water can go without a pump."""
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(range(len(network.nodes)))
    for link, (start, end) in enumerate(network.link_ends.tolist()):
        kind = network.link_kind[link]
        if kind != "pump" and (network.link_open[link] or link in switched):
            graph.add_edge(start, end, key=link, weight=network.link_length_m[link])
            if kind not in _ONE_WAY:
                graph.add_edge(end, start, key=link, weight=network.link_length_m[link])
    return graph


def _without(graph: nx.MultiDiGraph, links: Collection[int]) -> nx.MultiDiGraph:
    graph = graph.copy()
    graph.remove_edges_from([edge for edge in graph.edges(keys=True) if edge[2] in links])
    return graph


def _side_by_side(
    network: Network, graph: nx.MultiDiGraph, group: Mapping[str, int], named: Collection[str]
) -> list[Stage]:
    """Pumps are parallel when they draw from one header, or from reservoirs at one head, and deliver to one header."""
    patterns = {line.tokens[0]: tuple(line.tokens[2:3]) for line in network.inp.rows("RESERVOIRS")}
    heads = {r: (round(network.elevation_m[r], 2), patterns.get(network.nodes[r])) for r in network.reservoirs}
    heads = {node: head for node, head in heads.items() if network.nodes[node] not in named}
    stages: list[tuple[Stage, set[int], set[int]]] = []
    for pump in network.pumps:
        suction, discharge = network.link_ends[pump.link].tolist()
        # Pumps that the user has grouped may stand any distance apart.
        reach_m = None if pump.name in group else YARD_M / 2
        upstream, downstream = (
            _near(graph.reverse(copy=False), suction, reach_m),
            _near(graph, discharge, reach_m),
        )
        if pump.name not in named:
            own = {heads[node] for node in upstream if node in heads}
            upstream |= {-1 - node for node in heads if heads[node] in own}  # no node has these numbers
        for i, (stage, its_upstream, its_downstream) in enumerate(stages):
            # Along a bypass, one pump's discharge also reaches the next pump's headers: that is series.
            series = suction in its_downstream - its_upstream or stage.suction in downstream - upstream
            allowed = group.get(pump.name) == group.get(stage.pumps[0].name)
            if allowed and upstream & its_upstream and downstream & its_downstream and not series:
                stages[i] = replace(stage, pumps=(*stage.pumps, pump)), its_upstream, its_downstream
                break
        else:
            stages.append((Stage((pump,), suction, discharge), upstream, downstream))
    return [stage for stage, _, _ in stages]


def _near(graph: nx.MultiDiGraph, node: int, reach_m: float | None) -> set[int]:
    return set(nx.single_source_dijkstra_path_length(graph, node, cutoff=reach_m))


def _with_bypasses(network: Network, graph: nx.MultiDiGraph, stage: Stage, switched: Collection[int]) -> Stage:
    bypasses: list[int] = []
    backwards: list[int] = []
    while True:
        view = nx.restricted_view(graph, [], [e for e in graph.edges(keys=True) if e[2] in bypasses])
        try:
            _, path = nx.single_source_dijkstra(view, stage.suction, stage.discharge, cutoff=YARD_M)
        except nx.NetworkXNoPath:
            break
        links = [next(iter(view[start][end])) for start, end in pairwise(path)]
        gates = [link for link in links if link in switched or network.link_kind[link] == "cv"]
        if not gates:
            break
        bypasses.append(gates[0])
        if network.link_ends[gates[0], 0] != path[links.index(gates[0])]:
            backwards.append(gates[0])
    gates = [link for link in bypasses if link in switched and network.link_kind[link] == "pipe"]
    return replace(stage, bypasses=tuple(bypasses), gates=tuple(gates), backwards=tuple(backwards))


def _in_series(
    network: Network, graph: nx.MultiDiGraph, stages: list[Stage], group: Mapping[str, int]
) -> list[Station]:
    """Join two stages when all that one pumps must go through the other, bar the demand on the way."""
    zone = {node: i for i, nodes in enumerate(nx.weakly_connected_components(graph)) for node in nodes}
    stored = {zone[node] for node in (*network.reservoirs, *(tank.node for tank in network.tanks))}
    chains = [[stage] for stage in stages]
    for between in sorted(set(zone.values()) - stored):
        into = [chain for chain in chains if zone[chain[-1].discharge] == between]
        out_of = [chain for chain in chains if zone[chain[0].suction] == between]
        groups = {group.get(chain[0].pumps[0].name) for chain in into + out_of}
        if len(into) == len(out_of) == len(groups) == 1 and into[0] is not out_of[0]:
            into[0].extend(out_of[0])
            chains = [chain for chain in chains if chain is not out_of[0]]
    return [Station(tuple(chain)) for chain in chains]


def _tanks_from(network: Network, graph: nx.MultiDiGraph, node: int) -> tuple[int, ...]:
    reach = _reach(network, graph, node)
    return tuple(i for i, tank in enumerate(network.tanks) if tank.node in reach)


def _reach(network: Network, graph: nx.MultiDiGraph, node: int) -> set[int]:
    """A reservoir's head is fixed, so nothing reaches through it."""
    if node in network.reservoirs:
        return set()
    return nx.descendants(nx.restricted_view(graph, network.reservoirs, []), node) | {node}
