"""A smaller file with the same hydraulics, since EPANET's time goes with the number of junctions.

Three steps are repeated: a dead end is cut off, two pipes in series become one, and so do two in parallel. A junction
that goes leaves its demand to its neighbours, and its head is then read off theirs. Shared out by the pipes'
resistances, that demand gives the same flows to first order. A junction stays if its demand could bend the head
between its neighbours by more than `MOST_SAG_M`.
"""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.network.conditions import takes_several_demands, with_demands
from wdn_rmpc.network.elements import Network
from wdn_rmpc.network.inp import Inp, row
from wdn_rmpc.network.reader import described

MOST_SAG_M = 0.1
FASTEST_M_PER_S = 2.0  # the flow that is taken to pass through a junction, for its sag
HIGH_FRICTION = 0.04  # Darcy's factor. It only bounds a sag, as pipes under that law are joined only if they are alike
_WITHOUT_HYDRAULICS = ("COORDINATES", "VERTICES", "LABELS", "TAGS", "QUALITY", "SOURCES", "REACTIONS", "REPORT")


class Skeleton(NamedTuple):
    """Arrays are by the whole network's nodes or links. A node's head is h[a] + share (h[b] - h[a]), less its sag."""

    inp: Inp
    node: Array  # its number in `inp`, or -1 if it is gone
    link: Array
    between: Array  # rows of a and b, which are nodes that stay
    share: Array
    sag_m: Array  # at the file's peak demand, and so about its most

    @classmethod
    def whole(cls, network: Network, inp: Inp) -> Self:
        nodes = np.arange(len(network.nodes))
        return cls(inp, nodes, np.arange(len(network.links)), np.column_stack([nodes, nodes]), 0.0 * nodes, 0.0 * nodes)

    def stand_ins(self, nodes: Array) -> Array:
        """The nodes that stay, and carry the demand of these."""
        return np.unique(self.between[nodes])


def skeleton_of(inp: Inp, kept_links: Collection[int]) -> Skeleton:
    """Whatever a control names stays too, and every link but a plain, open, tight pipe between two junctions."""
    reduction = _Reduction(described(inp), kept_links)
    reduction.reduce()
    return reduction.skeleton()


class _Pipe(NamedTuple):
    link: int  # the one whose diameter and roughness it has
    ends: tuple[int, int]
    resistance: float  # the head loss in m at 1 m³/s

    def other_end(self, node: int) -> int:
        return sum(self.ends) - node


class _Removal(NamedTuple):
    node: int
    neighbours: tuple[int, int]
    share: float  # of its demand goes to the second
    sag_m: float


class _Reduction:
    def __init__(self, network: Network, kept_links: Collection[int]) -> None:
        self._network, inp, demands = network, network.inp, network.demands
        self._lines = {line.tokens[0]: line for line in inp.rows("PIPES")}
        named = {token for line in inp.rows("CONTROLS", "RULES", "STATUS", "EMITTERS") for token in line.tokens}
        leaking = {line.tokens[0] for line in inp.rows("LEAKAGE")}
        self._exponent = 1.852 if network.headloss == "H-W" else 2.0
        fixed = demands.node[(demands.base_lps < 0) | network.pressure_driven]
        self._fixed = {*fixed.tolist(), *(i for i, name in enumerate(network.nodes) if name in named)}
        heirs = {i for i in range(len(inp.rows("JUNCTIONS"))) if takes_several_demands(network.nodes[i])}
        self._pipes: dict[int, dict[int, _Pipe]] = defaultdict(dict)  # by node and link
        self._plain: set[int] = set()
        for link, (start, end) in enumerate(network.link_ends.tolist()):
            is_free = link not in kept_links and network.links[link] not in named and {start, end} <= heirs
            if is_free and self._is_plain(link) and network.links[link] not in leaking:
                self._plain.add(link)
                self._add(_Pipe(link, (start, end), self._resistance_per_m(link) * network.link_length_m[link]))
            else:
                self._fixed |= {start, end}
        self._bases_lps: dict[int, dict[int, float]] = defaultdict(lambda: defaultdict(float))  # by node and pattern
        self._inflows: list[tuple[int, float, int]] = []  # apart, since a forecast scales only the consumption
        for node, base_lps, pattern in zip(demands.node, demands.base_lps, demands.pattern, strict=True):
            if base_lps > 0:
                self._bases_lps[node][pattern] += base_lps
            else:
                self._inflows.append((node, base_lps, pattern))
        self._peaks = [network.demand_multiplier * np.abs(pattern).max() for pattern in network.patterns]
        self._carried_m = np.zeros(len(network.nodes))  # the worst sag among the nodes whose heads are read off it
        self._removals: list[_Removal] = []

    def reduce(self) -> None:
        """Dead ends go first, since to cut them off changes no flow."""
        for most_pipes in (1, 2):
            count = -1
            while count < len(self._removals):
                count = len(self._removals)
                for node in sorted(self._pipes.keys() - self._fixed):
                    if 0 < len(self._pipes[node]) <= most_pipes:
                        self._try_removing(node)

    def skeleton(self) -> Skeleton:
        network = self._network
        _, node, link, between, share, sag_m = Skeleton.whole(network, network.inp)
        weights = {i: {i: 1.0} for i in range(len(node))}  # of two nodes at most, as they are the ends of one pipe
        for gone, (a, b), part, own_m in reversed(self._removals):
            weights[gone] = _blend(weights[a], weights[b], part)
            ends = list(weights[gone])
            between[gone], share[gone] = (ends[0], ends[-1]), weights[gone][ends[-1]]
            sag_m[gone] = own_m + (1 - part) * sag_m[a] + part * sag_m[b]
        pipes = {pipe.link: pipe for own in self._pipes.values() for pipe in own.values()}
        nodes_gone, links_gone = [removal.node for removal in self._removals], self._plain - pipes.keys()
        inp = self._written(pipes.values(), {network.nodes[i] for i in nodes_gone})
        return Skeleton(inp, _renumbered(node, nodes_gone), _renumbered(link, links_gone), between, share, sag_m)

    def _try_removing(self, node: int) -> None:
        first, *others = pipes = list(self._pipes[node].values())
        a, b = first.other_end(node), pipes[-1].other_end(node)
        peak_m3_s = sum(base * self._peaks[pattern] for pattern, base in self._bases_lps[node].items()) / 1000
        share, sag_m = 0.0, first.resistance * peak_m3_s**self._exponent
        if others:
            if a == b or not self._are_alike(*pipes):
                return
            total = first.resistance + others[0].resistance
            share = first.resistance / total
            passing_m3_s = FASTEST_M_PER_S * np.pi / 4 * min(self._network.link_diameter_m[p.link] for p in pipes) ** 2
            slope = self._exponent * (passing_m3_s + peak_m3_s) ** (self._exponent - 1)
            sag_m = share * (1 - share) * total * slope * peak_m3_s
        is_island = not others and len(self._pipes[a]) == 1 and a not in self._fixed
        if (worst_m := self._carried_m[node] + sag_m) > MOST_SAG_M or is_island:
            return
        for pipe in pipes:
            self._remove(pipe)
        if others:
            self._add(_Pipe(first.link, (a, b), total))
        for pattern, base_lps in self._bases_lps.pop(node).items():
            self._bases_lps[a][pattern] += (1 - share) * base_lps
            self._bases_lps[b][pattern] += share * base_lps
        self._carried_m[[a, b]] = np.maximum(self._carried_m[[a, b]], worst_m)
        self._removals.append(_Removal(node, (a, b), share, sag_m))

    def _add(self, pipe: _Pipe) -> None:
        start, end = pipe.ends
        beside = next((each for each in self._pipes[start].values() if each.other_end(start) == end), None)
        if beside and self._network.headloss != "D-W":
            self._remove(beside)
            conductance = sum(each.resistance ** (-1 / self._exponent) for each in (pipe, beside))
            pipe = min(pipe, beside, key=lambda each: each.resistance)._replace(resistance=conductance**-self._exponent)
        self._pipes[start][pipe.link] = self._pipes[end][pipe.link] = pipe

    def _remove(self, pipe: _Pipe) -> None:
        for node in pipe.ends:
            del self._pipes[node][pipe.link]

    def _is_plain(self, link: int) -> bool:
        network = self._network
        if network.link_kind[link] != "pipe" or not network.link_open[link]:
            return False
        tokens = self._lines[network.links[link]].tokens
        return len(tokens) >= 6 and all(word.upper().startswith("OPEN") or not word.strip("0.") for word in tokens[6:8])

    def _size(self, link: int) -> tuple[float, float]:
        """Its diameter in metres, and its roughness."""
        return self._network.link_diameter_m[link], float(self._lines[self._network.links[link]].tokens[5])

    def _are_alike(self, first: _Pipe, second: _Pipe) -> bool:
        """Whether their head losses keep their ratio at any flow."""
        return self._network.headloss != "D-W" or self._size(first.link) == self._size(second.link)

    def _resistance_per_m(self, link: int) -> float:
        diameter_m, roughness = self._size(link)
        if self._network.headloss == "H-W":
            return float(10.667 / roughness**1.852 / diameter_m**4.871)
        if self._network.headloss == "C-M":
            return float(10.294 * roughness**2 / diameter_m**5.333)
        return 0.0826 * HIGH_FRICTION / diameter_m**5

    def _written(self, pipes: Collection[_Pipe], nodes_gone: Collection[str]) -> Inp:
        network, lines = self._network, dict(self._lines)
        for link in self._plain:
            del lines[network.links[link]]
        for link, ends, resistance in pipes:
            line, length = self._lines[network.links[link]], resistance / self._resistance_per_m(link)
            names = [network.nodes[node] for node in ends]
            lines[line.tokens[0]] = replace(
                line, text=row(line.tokens[0], *names, length / network.m_per_unit, *line.tokens[4:6])
            )
        inp = network.inp.edit("PIPES", lambda line: lines.get(line.tokens[0]))
        inp = inp.drop("JUNCTIONS", lambda line: line.tokens[0] in nodes_gone)
        for section in _WITHOUT_HYDRAULICS:
            inp = inp.drop(section)
        patterns, demands = ["", *network.pattern_names[1:]], defaultdict(list)
        drawn = [(node, base, i) for node, own in self._bases_lps.items() for i, base in own.items() if base]
        for node, base_lps, pattern in (*drawn, *self._inflows):
            demands[network.nodes[node]].append((base_lps / network.lps_per_unit, patterns[pattern]))
        return with_demands(inp.drop("OPTIONS", lambda line: line.starts("QUAL")), demands)


def _blend(first: dict[int, float], second: dict[int, float], share: float) -> dict[int, float]:
    return {node: (1 - share) * first.get(node, 0) + share * second.get(node, 0) for node in first | second}


def _renumbered(places: Array, gone: Collection[int]) -> Array:
    stays = ~np.isin(places, list(gone))
    return np.where(stays, np.cumsum(stays) - 1, -1)
