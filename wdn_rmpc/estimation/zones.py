"""The zones whose demand the gauges can tell apart, and how a demand of theirs is shared among the consumers."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.estimation.record import Record
from wdn_rmpc.model.history import DAY_S, WEEK_H
from wdn_rmpc.network.conditions import at_fine_step, pattern_rows
from wdn_rmpc.network.elements import Network
from wdn_rmpc.network.inp import Inp, Line
from wdn_rmpc.network.premises import number
from wdn_rmpc.network.zones import zone_centres

FLOOR = 1e-3  # of a pattern's mean, so that an hour without demand in the file can be given some
SERVED_HEAD_M = 15  # where the file has no consumers, a junction that stands higher under its tank is taken for none


@dataclass(frozen=True)
class Zones:
    """Pumps and flow meters part the zones. Between gauged tanks, a consumer belongs to the nearest.

    A *class* is the consumers of one zone that follow one pattern. A zone to which the file gives no demand is
    *seeded* with a guess, spread evenly over its junctions.
    """

    network: Network
    names: list[str]
    of_node: Array  # -1 outside every zone that has consumers
    classes: Array  # rows of zone and pattern
    base_lps: Array  # by class
    seeds_lps: Mapping[str, float]  # by junction
    is_seeded: Array
    is_balanced: Array  # it has a gauged tank, or a meter on its edge. The others keep the demand of the file

    @classmethod
    def of(cls, network: Network, record: Record) -> Self:
        metered = {point.element for point in record.gauges if point.quantity == "flow"}
        joins = [
            kind != "pump" and name not in metered and bool(is_open or name in network.actions)
            for name, kind, is_open in zip(network.links, network.link_kind, network.link_open, strict=True)
        ]
        gauged = [tank.node for tank, is_gauged in zip(network.tanks, record.is_gauged, strict=True) if is_gauged]
        centre, demands = zone_centres(network, joins, gauged), network.demands
        means = np.array([pattern.mean() for pattern in network.patterns])
        is_drawn = (demands.base_lps > 0) & (means[demands.pattern] > 0)
        nodes, patterns = demands.node[is_drawn], demands.pattern[is_drawn]
        bases_lps = demands.base_lps[is_drawn] * network.demand_multiplier
        seeds_lps = _seeds_lps(network, centre, gauged, set(centre[nodes].tolist()))
        nodes, bases_lps = np.append(nodes, list(seeds_lps)).astype(int), np.append(bases_lps, list(seeds_lps.values()))
        patterns = np.append(patterns, np.zeros(len(seeds_lps), dtype=int))

        if not len(centres := np.unique(centre[nodes])):
            raise InputError(f"{network.name} has no demands, and the history has no level to find them by. Add one.")
        of_node = np.where(np.isin(centre, centres), np.searchsorted(centres, centre), -1)
        classes, members = np.unique(np.column_stack([of_node[nodes], patterns]), axis=0, return_inverse=True)
        return cls(
            network=network,
            names=[_name(network, centre == each, gauged) for each in centres],
            of_node=of_node,
            classes=classes,
            base_lps=np.bincount(members.ravel(), bases_lps),
            seeds_lps={network.nodes[node]: seed_lps for node, seed_lps in seeds_lps.items()},
            is_seeded=np.isin(centres, centre[list(seeds_lps)]),
            is_balanced=np.isin(
                centres, centre[[*gauged, *network.link_ends[np.isin(network.links, list(metered))].ravel()]]
            ),
        )

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def shapes(self) -> Array:
        """Each class's pattern over the file's week, by hour and fine step."""
        values = [self.network.pattern_values(pattern, WEEK_H).clip(0) for pattern in self.classes[:, 1]]
        return np.array([each + FLOOR * (each.mean() or 1) for each in values]).reshape(len(values), WEEK_H, -1)

    @cached_property
    def usual_lps(self) -> Array:
        """By hour of the week and zone: the file's demand, or the seed."""
        return (self.shapes.mean(axis=2).T * self.base_lps) @ np.eye(len(self))[self.classes[:, 0]]

    @property
    def filed_lps(self) -> Array:
        return self.usual_lps * ~self.is_seeded

    @cached_property
    def pattern_names(self) -> list[str]:
        """For each class, a name that the file does not use."""
        taken = {name.lower() for name in self.network.pattern_names}
        free = (name for i in range(1, 10**6) if (name := f"measured{i}") not in taken)
        return [next(free) for _ in self.classes]

    def with_demands(self, inp: Inp, demands_lps: Array, is_reshaped: Array) -> Inp:
        """The file with each zone's demand as given, by hour of the week. One that is not reshaped is scaled."""
        network, sizes = self.network, demands_lps.mean(axis=0) / self.usual_lps.mean(axis=0)
        is_reshaped = (is_reshaped | self.is_seeded) & (sizes > 0)
        names: dict[tuple[int, int], str] = {}
        inp = at_fine_step(inp, network) if is_reshaped.any() else inp
        for (zone, pattern), shape, name in zip(self.classes.tolist(), self.shapes, self.pattern_names, strict=True):
            if is_reshaped[zone]:
                ratio = demands_lps[:, [zone]] / self.usual_lps[:, [zone]] / sizes[zone]
                inp = inp.add("PATTERNS", pattern_rows(name, _shortest(self.as_pattern(shape * ratio).round(4))))
                names[zone, pattern] = name
        zones, numbers = dict(zip(network.nodes, self.of_node.tolist(), strict=True)), _pattern_numbers(network)
        listed = {line.tokens[0] for line in inp.rows("DEMANDS")}  # these replace a junction's own

        def changed(line: Line, at: int) -> Line:
            junction, zone = line.tokens[0], zones.get(line.tokens[0], -1)
            base, pattern = number(line.word(at)), numbers.get(line.word(at + 1), 0)
            if zone < 0 or (junction in listed and line.section == "JUNC"):
                return line
            if junction in seeds_lps and not base < 0 and sizes[zone]:
                base, pattern = seeds_lps.pop(junction) / network.lps_per_unit / network.demand_multiplier, 0
            elif not base > 0 or (abs(sizes[zone] - 1) < 1e-9 and not is_reshaped[zone]):
                return line
            line = line.with_token(at, float(f"{base * sizes[zone]:.5g}"))
            return line.with_token(at + 1, names[zone, pattern]) if (zone, pattern) in names else line

        seeds_lps = dict(self.seeds_lps)
        return inp.edit("JUNCTIONS", lambda line: changed(line, 2)).edit("DEMANDS", lambda line: changed(line, 1))

    def as_pattern(self, week: Array) -> Array:
        """Values from the start of a run, in the order in which the file must list them."""
        return np.roll(week.ravel(), self.network.pattern_start_s // self.network.fine_step_s)


def _pattern_numbers(network: Network) -> dict[str, int]:
    """By name in upper case. A demand that names none follows the default pattern, if the file has that."""
    numbers = {name.upper(): i for i, name in enumerate(network.pattern_names) if i}
    default = [line.word(1) for line in network.inp.rows("OPTIONS") if line.starts("PATT")]
    return numbers | {"": numbers.get(default[-1] if default else "1", 0)}


def _shortest(week: Array) -> Array:
    days = week.reshape(7, -1)
    return days[0] if np.ptp(days, axis=0).max() < 2e-4 else week


def _seeds_lps(network: Network, centre: Array, gauged: list[int], supplied: set[int]) -> dict[int, float]:
    """Only where a mass balance can close: around a gauged tank, or where there is no other store or source."""
    tanks = {tank.node: tank for tank in network.tanks}
    may_draw = np.arange(len(network.nodes)) < len(network.junctions)
    may_draw[network.link_ends[[kind not in ("pipe", "cv") for kind in network.link_kind]].ravel()] = False
    may_draw[network.sources] = False
    is_open = set(centre[[*network.reservoirs, *tanks]].tolist()) - set(gauged)
    seeds_lps: dict[int, float] = {}
    empty = set(centre[may_draw].tolist()) - supplied - is_open
    # A file that has consumers is believed where it has neither those nor a tank, as between pumps in series.
    for each in sorted(empty & set(gauged) if supplied else empty):
        nodes, total_lps = np.flatnonzero(may_draw & (centre == each)), min(p.design_lps for p in network.pumps) / 3
        if tank := tanks.get(each):
            served = nodes[network.elevation_m[nodes] < tank.elevation_m - SERVED_HEAD_M]
            nodes = served if len(served) else nodes
            total_lps = 1000 * tank.area_m2 * (tank.top_m - tank.bottom_m) / DAY_S
        seeds_lps |= dict.fromkeys(nodes.tolist(), total_lps / len(nodes))
    return seeds_lps


def _name(network: Network, inside: Array, gauged: list[int]) -> str:
    """After its tank, or else after what feeds it."""
    if tanks := [node for node in gauged if inside[node]]:
        return network.nodes[tanks[0]]
    stores = [network.nodes[node] for node in (*(t.node for t in network.tanks), *network.reservoirs) if inside[node]]
    feeds = [name for name, ends in zip(network.links, inside[network.link_ends], strict=True) if ends[1] > ends[0]]
    return [*stores, *feeds, network.nodes[inside.argmax()]][0]
