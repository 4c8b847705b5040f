"""What the file's operation says of its pumps: their speeds, and the links that move with them."""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import networkx as nx

from wdn_rmpc.network.elements import Network, Pump
from wdn_rmpc.network.rules import Action

OPEN_VALVE = math.inf  # a valve's other settings are its own numbers; 0 shuts any link
_LEAST_SETTING = 1e-6  # stands for a valve's own setting of 0


class Companion(NamedTuple):
    """A valve or pipe that has one setting while any of `pumps` runs, and another while they all rest."""

    link: int
    pumps: frozenset[int]
    running: float
    resting: float


def own_settings(network: Network, link: int) -> set[float]:
    """Those that the file's controls give it."""
    return {setting_of(network, link, action) for action in network.actions.get(network.links[link], ())}


def own_speeds(network: Network, pump: Pump) -> set[float]:
    """Every speed at which the file can run the pump. There is none if it keeps the pump closed."""
    speeds = own_settings(network, pump.link)
    if pump.speed_pattern:
        speeds |= set(network.patterns[pump.speed_pattern].tolist())
    elif network.link_open[pump.link]:
        speeds.add(pump.initial_speed)
    return {speed for speed in speeds if speed > 0}


def companions(network: Network, pumps: Sequence[Pump], links: Collection[int], graph: nx.Graph) -> list[Companion]:
    """Those of the switched `links` that move with these pumps. `graph` holds every link, by its number."""
    passing = defaultdict(set)
    for pump in pumps:
        for link in in_line(network, graph, pump, links):
            passing[link].add(pump.link)
    found = []
    for link in sorted(links):
        actions = network.actions[network.links[link]]
        settings = own_settings(network, link)
        if len(settings) != 2:
            continue
        if passing[link] and 0 in settings:  # the pump can move no water while it is shut
            found.append(Companion(link, frozenset(passing[link]), max(settings), 0.0))
        elif companion := _switched_together(network, pumps, link, actions):
            found.append(companion)
    return found


def setting_of(network: Network, link: int, action: Action) -> float:
    """NaN for an action that does nothing."""
    kind, word = network.link_kind[link], action.value
    if word.startswith("CLOSED"):
        return 0.0
    if word.startswith("OPEN"):
        return 1.0 if kind in ("pump", "pipe") else OPEN_VALVE
    try:
        number = float(word)
    except ValueError:
        return math.nan
    if kind == "pump":
        return number
    return float(number > 0) if kind == "pipe" else max(number, _LEAST_SETTING)


def _switched_together(
    network: Network, pumps: Sequence[Pump], link: int, actions: Sequence[Action]
) -> Companion | None:
    """Each time that the file moves the link, it also starts or stops a pump, or has just seen one do so."""
    leaders, settings = set(), defaultdict(set)
    for action in actions:
        states = {(pump.link, runs) for pump in pumps for runs in _states(network, pump, action)}
        if not states:
            return None
        for pump_link, runs in states:
            leaders.add(pump_link)
            settings[runs].add(setting_of(network, link, action))
    if len(settings[True]) != 1 or len(settings[False]) != 1:
        return None
    running, resting = *settings[True], *settings[False]
    return None if math.isnan(running + resting) else Companion(link, frozenset(leaders), running, resting)


def _states(network: Network, pump: Pump, action: Action) -> list[bool]:
    """Whether the pump runs when the action is taken, if the file tells."""
    match action.when:
        case (_, name, "STATUS", relation, "OPEN" | "CLOSED" as status) if name == pump.name.upper():
            return [(status == "OPEN") ^ (relation in ("NOT", "<>")) ^ action.otherwise]
    own = network.actions.get(pump.name, ())
    return [
        setting_of(network, pump.link, a) > 0 for a in own if (a.when, a.otherwise) == (action.when, action.otherwise)
    ]


def in_line(network: Network, graph: nx.Graph, pump: Pump, switched: Collection[int]) -> list[int]:
    """The switched links that all of the pump's water must pass, before it meets a consumer or any storage."""
    ends = {*network.reservoirs, *(tank.node for tank in network.tanks), *network.demand_nodes.tolist()}
    found: list[int] = []
    for side, start in enumerate(network.link_ends[pump.link].tolist() if switched else ()):
        seen, todo, doors = {start}, [start], {}
        while todo and todo[-1] not in ends:
            node = todo.pop()
            for _, beyond, link in graph.edges(node, keys=True):
                # Pumps side by side lead back; one in series leads on.
                if beyond in seen or (network.link_kind[link] == "pump" and network.link_ends[link, side] == node):
                    continue
                if link in switched:
                    doors[link] = beyond
                else:
                    seen.add(beyond)
                    todo.append(beyond)
            if not todo and len(doors) == 1:
                link, beyond = doors.popitem()
                found.append(link)
                seen.add(beyond)
                todo.append(beyond)
    return found
