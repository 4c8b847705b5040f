"""What may differ between a plant and its file, how far it is expected to, and the file with those differences."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.estimation.record import Record
from wdn_rmpc.estimation.regression import EVIDENCE
from wdn_rmpc.estimation.zones import Zones
from wdn_rmpc.network.elements import Network
from wdn_rmpc.network.inp import Inp, Line, row

Kind = Literal[
    "head", "flow", "roughness", "efficiency", "tilt", "offset", "meter", "area", "floor", "level", "source", "setting"
]
Role = Literal["fitted", "reported", "tolerance"]
# Heights, levels and a gauge's offset are in metres. The others are logarithms of a factor.
SPREAD: dict[Kind, float] = {
    "head": 0.12,
    "flow": 0.06,
    "roughness": 0.12,  # of Hazen-Williams C, or the same change in head loss
    "efficiency": 0.12,
    "tilt": 0.4,  # of the efficiency against the flow. It is only allowed for, so that it bends no head curve
    "offset": 3.0,
    "meter": 0.08,
    "area": 0.15,
    "floor": 1.0,
    "level": 1.5,  # of a tank without a gauge, against where the model has it. It too is only allowed for
    "source": 1.5,
    "setting": 0.15,
}
# What a sound gauge or survey may be off by. More hours do not average it away, so no smaller change is ever proven.
TOLERANCE: dict[Kind, float] = {"efficiency": 0.005, "offset": 0.25, "meter": 0.007, "area": 0.01}
HYDRAULIC: tuple[Kind, ...] = ("head", "flow", "roughness", "floor", "level", "source", "setting")
FITTED: tuple[Kind, ...] = ("head", "flow", "roughness", "efficiency")  # the others are only reported
STRONG_EVIDENCE = 15.0  # to blame a survey or a meter, which a coarse model of the pipes could seem to call for
IMPELLER_SPREAD = 0.05
NETWORK_ROUGHNESS_SPREAD = 0.2
MOST_SPLIT_ZONES = 12  # with more, large and small pipes are not told apart


class Unknown(NamedTuple):
    kind: Kind
    name: str  # an element's ID, or the words for a group of pipes
    pipes: frozenset[str] = frozenset()


class Cause(NamedTuple):
    """One explanation, which is taken or left: a worn pump, a trimmed impeller, or all pipes ageing together."""

    changes: Array  # of the unknowns, for one standard deviation
    role: Role
    evidence: float = EVIDENCE  # that it needs


def unknowns_of(network: Network, record: Record, zones: Zones) -> list[Unknown]:
    """Those that act through the hydraulics come first."""
    found = [Unknown("head", pump.name) for pump in network.pumps]
    found += [Unknown("flow", pump.name) for pump in network.pumps if not pump.constant_power]
    found += _pipe_groups(network, zones)
    tanks = [tank.name for tank, is_gauged in zip(network.tanks, record.is_gauged, strict=True) if is_gauged]
    found += [Unknown("floor" if tank.name in tanks else "level", tank.name) for tank in network.tanks]
    found += [Unknown("source", network.nodes[node]) for node in network.reservoirs]
    found += [
        Unknown("setting", name)
        for name, kind in zip(network.links, network.link_kind, strict=True)
        if kind in ("prv", "psv", "fcv", "tcv") and name not in network.actions
    ]
    kinds: dict[str, Kind] = {"flow": "meter", "power": "efficiency", "pressure": "offset"}
    found += [Unknown(kinds[point.quantity], point.element) for point in record.gauges]
    found += [Unknown("tilt", point.element) for point in record.gauges if point.quantity == "power"]
    return found + [Unknown("area", name) for name in tanks]


def causes_of(network: Network, unknowns: Sequence[Unknown]) -> list[Cause]:
    kinds, each = np.array([unknown.kind for unknown in unknowns]), np.eye(len(unknowns))
    causes = [Cause(NETWORK_ROUGHNESS_SPREAD * (kinds == "roughness"), "fitted")]
    # What the file gives several pumps alike may be wrong for them all: its efficiency, or the curve of one make.
    curves = head_curves(network)
    shared = [kinds == "efficiency"]
    for curve in dict.fromkeys(curves.values()):
        shared.append(np.array([kind == "head" and curves.get(name) == curve for kind, name, _ in unknowns]))
    causes += [Cause(SPREAD[kinds[is_in][0]] * is_in, "fitted") for is_in in shared if is_in.sum() > 1]
    for own, (kind, name, _) in zip(each, unknowns, strict=True):
        evidence = EVIDENCE if kind in (*FITTED, "offset") else STRONG_EVIDENCE
        role: Role = "fitted" if kind in FITTED else "tolerance" if kind in ("tilt", "level") else "reported"
        causes.append(Cause(SPREAD[kind] * own, role, evidence))
        if kind in TOLERANCE:
            causes.append(Cause(TOLERANCE[kind] * own, "tolerance"))
        if kind == "flow":  # by the affinity laws
            causes.append(Cause(IMPELLER_SPREAD * (own + 2 * each[unknowns.index(Unknown("head", name))]), "fitted"))
    return causes


def head_curves(network: Network) -> dict[str, str]:
    """The name of each pump's, if it has one."""
    return {line.tokens[0]: line.tokens[at] for line in network.inp.rows("PUMPS") if (at := line.after("HEAD"))}


def _pipe_groups(network: Network, zones: Zones) -> Iterator[Unknown]:
    pipes = np.flatnonzero([kind in ("pipe", "cv") for kind in network.link_kind])
    zone_of = zones.of_node[network.link_ends[pipes]].max(axis=1)
    for zone in np.unique(zone_of):
        own, place = pipes[zone_of == zone], f"in zone {zones.names[zone]}" if zone >= 0 else "outside the zones"
        diameters_mm = np.round(1000 * network.link_diameter_m[own])
        split_mm = np.quantile(diameters_mm, 0.6, weights=network.link_length_m[own], method="inverted_cdf")
        groups = {f"the pipes {place}": own}
        if len(zones) <= MOST_SPLIT_ZONES and diameters_mm.min() < split_mm:
            groups = {
                f"the pipes of {split_mm:.0f} mm or more {place}": own[diameters_mm >= split_mm],
                f"the pipes under {split_mm:.0f} mm {place}": own[diameters_mm < split_mm],
            }
        for name, links in groups.items():
            yield Unknown("roughness", name, frozenset(network.links[link] for link in links))


def with_changes(inp: Inp, network: Network, values: Mapping[Unknown, float]) -> Inp:
    """Those that the file can hold: all but the gauges' errors and the tanks' areas."""
    by_kind: dict[str, dict[str, float]] = defaultdict(dict)
    for unknown, value in values.items():
        if value:
            by_kind[unknown.kind] |= dict.fromkeys(unknown.pipes or [unknown.name], value)
    # Head loss goes with C^-1.852, with Manning's n^2, and in a rough pipe with about the fourth root of its roughness.
    power = {"H-W": 1.0, "C-M": -0.926, "D-W": -7.0}[network.headloss]
    inp = _edited(inp, "PIPES", 5, {name: (np.exp(power * v), 0) for name, v in by_kind["roughness"].items()})
    inp = _edited(inp, "VALVES", 5, {name: (np.exp(value), 0) for name, value in by_kind["setting"].items()})
    for section, kind in (("TANKS", "floor"), ("TANKS", "level"), ("RESERVOIRS", "source")):
        inp = _edited(inp, section, 1, {name: (1, v / network.m_per_unit) for name, v in by_kind[kind].items()})
    pumps = [pump.name for pump in network.pumps]
    factors = {name: np.exp([by_kind["flow"].get(name, 0), by_kind["head"].get(name, 0)]) for name in pumps}
    inp = _with_head_curves(inp, factors)
    return _with_efficiencies(inp, network, {name: np.exp(value) for name, value in by_kind["efficiency"].items()})


def _edited(inp: Inp, section: str, at: int, changes: Mapping[str, tuple[float, float]]) -> Inp:
    """Each named line's number is multiplied by the first value, and the second is added."""
    if not changes:
        return inp
    return inp.edit(section, lambda line: _changed(line, at, *changes.get(line.tokens[0], (1, 0))))


def _changed(line: Line, at: int, factor: float, added: float = 0.0) -> Line:
    if factor == 1 and not added:
        return line
    return line.with_token(at, float(f"{float(line.tokens[at]) * factor + added:.6g}"))


def _with_head_curves(inp: Inp, factors: Mapping[str, Array]) -> Inp:
    for name, (flow, head) in factors.items():
        if flow == head == 1:
            continue
        pump = next(line for line in inp.rows("PUMPS") if line.tokens[0] == name)
        if at := pump.after("HEAD"):
            inp, curve = _with_scaled_curve(inp, pump.tokens[at], name, flow, head)
            changed = pump.with_token(at, curve)
        else:
            changed = _changed(pump, pump.after("POWE"), head)
        inp = _replaced(inp, pump, changed)
    return inp


def _with_efficiencies(inp: Inp, network: Network, factors: Mapping[str, float]) -> Inp:
    for pump in network.pumps:
        if not (factor := factors.get(pump.name)):
            continue
        uses = [line for line in inp.rows("ENERGY") if line.starts("PUMP") and line.word(2).startswith("EFFI")]
        if own := [line for line in uses if line.tokens[1] == pump.name]:
            inp, curve = _with_scaled_curve(inp, own[-1].tokens[3], f"{pump.name}_eff", 1, factor)
            inp = _replaced(inp, own[-1], own[-1].with_token(3, curve))
        else:
            curve = _free_name(inp, f"{pump.name}_eff")
            point = round(pump.design_lps / network.lps_per_unit, 2), round(100 * pump.curve[0, 2] * factor, 2)
            inp = inp.add("CURVES", [f";EFFICIENCY: {pump.name}", row(curve, *point)])
            inp = inp.add("ENERGY", [row("Pump", pump.name, "Efficiency", curve)])
    return inp


def _with_scaled_curve(inp: Inp, curve: str, new_name: str, x: float, y: float) -> tuple[Inp, str]:
    """A curve that others use too is copied. Gives the name of the scaled one."""
    users = [line for line in inp.rows("PUMPS") if line.tokens[line.after("HEAD")] == curve and line.after("HEAD")]
    users += [line for line in inp.rows("ENERGY") if line.word(2).startswith("EFFI") and line.tokens[-1] == curve]
    points = [line for line in inp.rows("CURVES") if line.tokens[0] == curve]
    scaled = {line: _changed(_changed(line, 1, x), 2, y) for line in points}
    if len(users) == 1:
        return inp.edit("CURVES", lambda line: scaled.get(line, line)), curve
    name, kind = _free_name(inp, new_name), "PUMP" if users[0].section == "PUMP" else "EFFICIENCY"
    texts = [scaled[line].with_token(0, name).text for line in points]
    return inp.add("CURVES", [f";{kind}: calibrated from curve {curve}", *texts]), name


def _replaced(inp: Inp, old: Line, new: Line) -> Inp:
    return inp.edit(old.section, lambda line: new if line is old else line)


def _free_name(inp: Inp, wanted: str) -> str:
    taken = {line.tokens[0].lower() for line in inp.rows("CURVES")}
    stem = "".join(letter if letter.isascii() and letter != " " else "_" for letter in wanted)[:26]
    return next(name for name in (stem, *(f"{stem}_{i}" for i in range(2, 9999))) if name.lower() not in taken)
