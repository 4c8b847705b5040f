"""Tanks so closely joined that they empty into each other at every one of EPANET's steps.

Where the pipe between them loses under 2% of their depth at a brisk flow, they become one store. Where it loses more,
and such tanks hold a third of the storage, the hydraulic step is shortened.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import networkx as nx
import numpy as np

from wdn_rmpc.network.conditions import with_hydraulic_step
from wdn_rmpc.network.elements import HOUR_S, Network, Tank, Twin
from wdn_rmpc.network.inp import Inp, Line, row
from wdn_rmpc.network.rules import rules_of

FILL_S = 4 * HOUR_S  # a brisk flow fills a tank in this time
# As shares of the shallower tank's depth:
ONE_LEVEL = 0.02  # the head loss between two tanks, at that flow, up to which they are one store
WILD, CALM = 0.25, 0.02  # the swing that calls for a shorter step, and the swing that the step is chosen for
GOOD_PART = 1 / 3
STEPS_S = (1800, 900, 600, 300, 180, 120, 60)
_NODE_WORDS = ("NODE", "JUNC", "RESER", "TANK")  # in a rule, any of them will do for any node
_FRICTION = 0.02  # Darcy's factor for a usual main; only the order of magnitude matters here


class Pair(NamedTuple):
    first: Tank
    second: Tank
    resistance: float  # head loss (m) over the square of the flow (m3/s)

    @property
    def depth_m(self) -> float:
        return min(tank.top_m - tank.bottom_m for tank in (self.first, self.second))

    def swing(self, step_s: int) -> float:
        """The difference in level that the flow of one step turns into its opposite, as a share of the depth."""
        per_m3 = 1 / self.first.area_m2 + 1 / self.second.area_m2
        return (step_s * per_m3 / 2) ** 2 / self.resistance / self.depth_m

    @property
    def is_one_store(self) -> bool:
        flow_m3s = min(self.first.area_m2, self.second.area_m2) * self.depth_m / FILL_S
        return self.resistance * flow_m3s**2 < ONE_LEVEL * self.depth_m


def twins_to_join(network: Network) -> Pair | None:
    return next((pair for pair in _wild_pairs(network) if pair.is_one_store), None)


def with_calm_step(network: Network) -> Inp | None:
    """The file with a hydraulic step that its tanks can bear, if its own is too long for a good part of its storage.

    Every run is slower by as much as the step is shorter, which a few small tanks in a large network do not repay.
    """
    pairs = list(_wild_pairs(network))
    wild = {tank.name for pair in pairs for tank in (pair.first, pair.second)}
    volumes_m3 = {tank.name: tank.area_m2 * (tank.top_m - tank.bottom_m) for tank in network.tanks}
    if sum(volumes_m3[name] for name in wild) < GOOD_PART * sum(volumes_m3.values()):
        return None
    step_s = next((s for s in STEPS_S if all(pair.swing(s) < CALM for pair in pairs)), STEPS_S[-1])
    if step_s >= network.hydraulic_step_s:
        return None
    return with_hydraulic_step(network.inp, step_s)


def joined(network: Network, pair: Pair) -> tuple[Inp, Twin]:
    """The lower tank takes the volume of both, so that its gauge reads the store's level.

    The other becomes a junction, whose pressure is its level.
    """
    tanks = kept, gone = sorted((pair.first, pair.second), key=lambda tank: tank.elevation_m)
    metres = network.m_per_unit
    edges_m = [tank.elevation_m + np.clip(tank.shape[:, 0], tank.bottom_m, tank.top_m) for tank in tanks]
    heads_m = np.unique(np.concatenate(edges_m).round(6))
    volumes_m3 = sum(t.volume_m3(np.clip(heads_m - t.elevation_m, t.bottom_m, t.top_m)) for t in tanks)
    initial_m = np.interp(sum(tank.volume_m3(tank.initial_m) for tank in tanks), volumes_m3, heads_m)
    floor_m = min(kept.elevation_m, heads_m[0])
    taken = {line.tokens[0].lower() for line in network.inp.rows("CURVES")}
    curve = next(name for i in count(1) if (name := f"store{i}") not in taken)
    sizes = [(head_m - floor_m) / metres for head_m in (initial_m, heads_m[0], heads_m[-1])]
    diameter = np.sqrt(4 / np.pi * (kept.area_m2 + gone.area_m2)) / metres

    def store(line: Line) -> Line:
        text = row(kept.name, floor_m / metres, *sizes, diameter, 0, curve, *line.tokens[8:])
        return replace(line, text=text) if line.tokens[0] == kept.name else line

    inp = network.inp.drop("TANKS", lambda line: line.tokens[0] == gone.name).edit("TANKS", store)
    inp = inp.add("JUNCTIONS", [row(gone.name, gone.elevation_m / metres)])
    points = zip((heads_m - floor_m) / metres, np.asarray(volumes_m3) / metres**3, strict=True)
    inp = inp.add("CURVES", [row(curve, *point) for point in points])
    inp = inp.drop("MIXING", lambda line: line.tokens[0] == gone.name)
    inp = inp.drop("REACTIONS", lambda line: line.starts("TANK") and line.tokens[1] == gone.name)
    for section in ("DEMANDS", "EMITTERS"):  # EPANET ignores a tank's, but not a junction's
        inp = inp.drop(section, lambda line: line.tokens[0] == gone.name)
    inp = _with_leaks_kept(inp, gone.name, kept.name)
    for tank in tanks:
        raised_m, share = tank.elevation_m - floor_m, tank.area_m2 / (kept.area_m2 + gone.area_m2)
        units_m = {"LEVEL": metres, "PRES": network.m_per_pressure_unit}
        inp = _watching(inp, tank.name, kept.name, {word: raised_m / m for word, m in units_m.items()}, share)
    return inp, Twin(gone.name, kept.name, gone.elevation_m, gone.bottom_m, gone.top_m, gone.area_m2)


def _watching(inp: Inp, old: str, new: str, raised_by: dict[str, float], share: float) -> Inp:
    """Make the controls and rules that watch one tank watch the store, of whose inflow it has this share."""

    def control(line: Line) -> Line:
        if line.word(4).startswith(("TIME", "CLOCKTIME")) or line.tokens[5] != old:
            return line
        return line.with_token(5, new).with_token(7, float(line.tokens[7]) + raised_by["LEVEL"])

    def premise(line: Line) -> Line:
        if id(line) not in premises or not line.word(1).startswith(_NODE_WORDS) or line.tokens[2] != old:
            return line
        last, measure = len(line.tokens) - 1, line.word(3)
        value = float(line.tokens[last]) + sum(by for word, by in raised_by.items() if measure.startswith(word))
        return line.with_token(2, new).with_token(last, value / share if measure.startswith("DEMA") else value)

    premises = {id(line) for rule in rules_of(inp) for line in rule.premises}
    return inp.edit("CONTROLS", control).edit("RULES", premise)


def _with_leaks_kept(inp: Inp, old: str, new: str) -> Inp:
    """A pipe to a tank leaks only at its other end. So its leak moves to a closed copy that still ends at a tank."""
    leaks = {line.tokens[0]: line.tokens[1:] for line in inp.rows("LEAKAGE")}
    taken = {line.tokens[0] for line in inp.rows("PIPES", "PUMPS", "VALVES")}
    names = (name for i in count(1) if (name := f"leak{i}") not in taken)
    pipes = {line.tokens[0]: line.tokens for line in inp.rows("PIPES") if old in line.tokens[1:3]}
    inp = inp.drop("LEAKAGE", lambda line: line.tokens[0] in pipes)
    for pipe, start, end, *sizes in pipes.values():
        if pipe in leaks and new not in (start, end):
            copy = row(name := next(names), end if start == old else start, new, *sizes[:3], 0, "CLOSED")
            inp = inp.add("PIPES", [copy]).add("LEAKAGE", [row(name, *leaks[pipe])])
    return inp


def _wild_pairs(network: Network) -> Iterator[Pair]:
    """Tanks that share a range of heads, by the easiest path of pipes that are always open."""
    graph, step_s = nx.Graph(), min(network.hydraulic_step_s, HOUR_S)
    for link, ends in enumerate(network.link_ends.tolist()):
        always_open = network.link_open[link] and network.links[link] not in network.actions
        if network.link_kind[link] == "pipe" and always_open and set(ends).isdisjoint(network.reservoirs):
            resistance = 0.0826 * _FRICTION * network.link_length_m[link] / network.link_diameter_m[link] ** 5
            beside = graph.get_edge_data(*ends, default={"weight": np.inf})["weight"]
            graph.add_edge(*ends, weight=(resistance**-0.5 + beside**-0.5) ** -2)
    for i, first in enumerate(network.tanks):
        reach = nx.single_source_dijkstra_path_length(graph, first.node) if first.node in graph else {}
        for second in network.tanks[i + 1 :]:
            lowest_m = max(tank.elevation_m + tank.bottom_m for tank in (first, second))
            overlap = lowest_m < min(tank.elevation_m + tank.top_m for tank in (first, second))
            if overlap and second.node in reach:
                pair = Pair(first, second, reach[second.node])
                if pair.swing(step_s) > WILD:
                    yield pair
