"""Write a run's conditions into the network's text, so that the live plant and its replay share one file."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.network.elements import HOUR_S, Network
from wdn_rmpc.network.inp import Inp, Line, row
from wdn_rmpc.network.timers import with_timers_repeated


class Miscalibration(NamedTuple):
    """Factors on the file's values."""

    roughness: Mapping[str, float]  # by link
    demand: Array  # by node
    head: Mapping[str, float]  # by pump

    @classmethod
    def drawn(cls, network: Network, share: float, seed: int) -> Self:
        random = np.random.default_rng([seed, 1])  # apart from the stream of the demand's errors
        links, nodes, pumps = (
            share * random.uniform(-1, 1, len(each)) for each in (network.links, network.nodes, network.pumps)
        )
        heads = {pump.name: 1 + draw / 5 for pump, draw in zip(network.pumps, pumps.tolist(), strict=True)}
        return cls(dict(zip(network.links, (1 + links).tolist(), strict=True)), 1 + nodes, heads)


@dataclass(frozen=True)
class Conditions:
    """How a run differs from the file."""

    hours: int
    demand_factor: Array | None = None  # (hours, parts): on the consumption of each part of the network
    part: Array | None = None  # of each node; None makes the network one part
    burst_node: int = 0
    burst_lps: Array | None = None  # (hours,)
    pipe_ageing: float = 0.0  # the share by which Hazen-Williams C falls, or an equal rise in head loss
    pump_wear: float = 0.0  # the share of their head that the pumps have lost
    miscalibration: Miscalibration | None = None

    @property
    def changes_demand(self) -> bool:
        return not (self.demand_factor is None and self.burst_lps is None and self.miscalibration is None)

    def demand_lps(self, network: Network) -> Array:
        """Total consumption in each hour."""
        by_part = network.consumption_lps(
            self.hours, self.part, self.miscalibration.demand if self.miscalibration else 1.0
        )
        total = (by_part if self.demand_factor is None else by_part * self.demand_factor).sum(axis=1)
        return total if self.burst_lps is None else total + self.burst_lps


def with_conditions(network: Network, conditions: Conditions, hourly: bool) -> Inp:
    """The file under these conditions. Its time steps stay as they are unless `hourly` or the demand says so."""
    inp = with_timers_repeated(
        _miscalibrated(_aged(network, conditions), conditions.miscalibration), network, conditions.hours
    )
    times = {"DURATION": conditions.hours * HOUR_S, "REPORT START": 0}
    if hourly or conditions.changes_demand:
        inp = _with_demand(at_fine_step(inp, network), network, conditions)
        times |= {
            "REPORT TIMESTEP": np.gcd(network.report_step_s, HOUR_S),
            "RULE TIMESTEP": network.rule_step_s,  # or it would follow a shortened hydraulic step
        }
    for name, seconds in times.items():
        inp = with_time(inp, name, seconds)
    return inp.drop("TIMES", lambda line: line.starts("STAT"))


def with_time(inp: Inp, name: str, seconds: int) -> Inp:
    inp = inp.drop("TIMES", lambda line: line.starts(*(word[:4] for word in name.split())))
    return inp.add("TIMES", [f" {name} {seconds // HOUR_S}:{seconds // 60 % 60:02}:{seconds % 60:02}"])


def at_fine_step(inp: Inp, network: Network) -> Inp:
    """The same patterns, in steps that meet every hour."""
    if (repeats := network.pattern_step_s // network.fine_step_s) == 1:
        return inp
    inp = inp.drop("PATTERNS")
    for name, values in zip(network.pattern_names[1:], network.patterns[1:], strict=True):
        inp = inp.add("PATTERNS", pattern_rows(name, values.repeat(repeats)))
    return with_time(inp, "PATTERN TIMESTEP", network.fine_step_s)


def with_options(inp: Inp, options: dict[str, object]) -> Inp:
    inp = inp.drop("OPTIONS", lambda line: line.word(0)[:4] in {name[:4] for name in options})
    return inp.add("OPTIONS", [f" {name} {value}" for name, value in options.items()])


def with_hydraulic_step(inp: Inp, step_s: int) -> Inp:
    return with_time(inp, "HYDRAULIC TIMESTEP", step_s)


def halves(network: Network) -> Array:
    """Two parts of about equal consumption: the ends of the map's long axis, or of the list of nodes."""
    place = np.arange(len(network.nodes), dtype=float)
    if np.isfinite(network.xy[network.demand_nodes]).all():
        xy = np.nan_to_num(network.xy - np.nanmean(network.xy, axis=0))
        axis = np.linalg.svd(xy, full_matrices=False)[2][0]
        place = xy @ axis * np.sign(axis[np.abs(axis).argmax()])
    order, use = np.argsort(place, kind="stable"), network.node_consumption_lps
    part = np.zeros(len(place), dtype=int)
    part[order] = np.cumsum(use[order]) - use[order] / 2 > use.sum() / 2
    return part


def _with_demand(inp: Inp, network: Network, conditions: Conditions) -> Inp:
    """Give consumption patterns of its own that span the run. Inflows, as negative demands, keep theirs."""
    if not conditions.changes_demand:
        return inp

    demands, hours = network.demands, conditions.hours
    factor = np.ones((hours, 1)) if conditions.demand_factor is None else conditions.demand_factor
    prefix = next(f"d{i}_" for i in range(1000) if not any(n.startswith(f"d{i}_") for n in network.pattern_names))
    patterns: dict[str, Array] = {}
    draws: dict[str, list[tuple[float, str]]] = defaultdict(list)
    for node, base, pattern in zip(demands.node, demands.base_lps, demands.pattern, strict=True):
        part = 0 if conditions.part is None else conditions.part[node]
        name = f"{prefix}{pattern}_{part if base > 0 else 'in'}"
        if name not in patterns:
            patterns[name] = network.pattern_values(pattern, hours) * (factor[:, [part]] if base > 0 else 1)
        off = conditions.miscalibration.demand[node] if conditions.miscalibration and base > 0 else 1.0
        draws[network.nodes[node]].append((off * base / network.lps_per_unit, name))
    if conditions.burst_lps is not None:
        per_unit = conditions.burst_lps / network.lps_per_unit / network.demand_multiplier
        patterns[f"{prefix}burst"] = per_unit.repeat(HOUR_S // network.fine_step_s)
        draws[network.nodes[conditions.burst_node]].append((1.0, f"{prefix}burst"))

    shift = network.pattern_start_s // network.fine_step_s
    texts = [text for name, values in patterns.items() for text in pattern_rows(name, np.roll(values, shift))]
    return with_demands(inp.add("PATTERNS", texts), draws)


def with_demands(inp: Inp, draws: dict[str, list[tuple[float, str]]]) -> Inp:
    """Replace every demand by these bases and patterns. A junction's only demand stands on its own line."""
    only = {node: own[0] for node, own in draws.items() if len(own) == 1}
    several = [(node, *draw) for node, own in draws.items() if node not in only for draw in own]
    if misread := [node for node, *_ in several if not takes_several_demands(node)]:
        raise InputError(f"{inp.name}: EPANET takes a second demand at {misread[0]} for a multiplier. Rename it.")
    inp = inp.edit("JUNCTIONS", lambda line: replace(line, text=row(*line.tokens[:2], *only.get(line.tokens[0], ()))))
    return inp.drop("DEMANDS").add("DEMANDS", [row(*draw) for draw in several])


def takes_several_demands(junction: str) -> bool:
    return not junction.upper().startswith("MULT")


def pattern_rows(name: str, values: Array) -> list[str]:
    flat = [f"{value:.8g}" for value in values.ravel().tolist()]
    return [row(name, *flat[i : i + 12]) for i in range(0, len(flat), 12)]


def _aged(network: Network, conditions: Conditions) -> Inp:
    inp = network.inp
    if conditions.pipe_ageing:
        # Head loss goes with C^-1.852 and with Manning's n^2. Sand roughness has no such law, so length stands in.
        column, power = {"H-W": (5, 1.0), "C-M": (5, -1.852 / 2), "D-W": (3, -1.852)}[network.headloss]
        factor = (1 - conditions.pipe_ageing) ** power
        inp = inp.edit("PIPES", lambda line: _scaled(line, column, factor))
        if network.headloss == "D-W":  # leaks are given by length
            inp = inp.edit("LEAKAGE", lambda line: _scaled(_scaled(line, 1, 1 / factor), 2, 1 / factor))
    if conditions.pump_wear:
        left = 1 - conditions.pump_wear
        curves = {pump.tokens[at] for pump in inp.rows("PUMPS") if (at := pump.after("HEAD"))}
        inp = inp.edit("CURVES", lambda line: _scaled(line, 2, left) if line.tokens[0] in curves else line)
        inp = inp.edit("PUMPS", lambda pump: _scaled(pump, at, left) if (at := pump.after("POWE")) else pump)
    return inp


def _miscalibrated(inp: Inp, errors: Miscalibration | None) -> Inp:
    """Pumps may share a curve, so each gets its own."""
    if not errors:
        return inp
    points = inp.rows("CURVES")
    own_points: list[str] = []
    prefix = next(f"h{i}_" for i in range(1000) if not any(p.tokens[0].startswith(f"h{i}_") for p in points))

    def with_own_head(pump: Line) -> Line:
        factor, name = errors.head[pump.tokens[0]], f"{prefix}{len(own_points)}"
        if not (at := pump.after("HEAD")):
            return _scaled(pump, pump.after("POWE"), factor)
        own_points.extend(
            row(name, p.tokens[1], float(p.tokens[2]) * factor) for p in points if p.tokens[0] == pump.tokens[at]
        )
        return pump.with_token(at, name)

    inp = inp.edit("PIPES", lambda pipe: _scaled(pipe, 5, errors.roughness.get(pipe.tokens[0], 1.0)))
    return inp.edit("PUMPS", with_own_head).add("CURVES", own_points)


def _scaled(line: Line, position: int, factor: float) -> Line:
    return line.with_token(position, float(line.tokens[position]) * factor)
