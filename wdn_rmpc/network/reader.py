"""Open a user's file: the engine reads the text, and we ask it about the network."""

import contextlib
import hashlib
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.network.conditions import with_time
from wdn_rmpc.network.elements import HOUR_S, Demands, Network, Pump, Tank, Twin
from wdn_rmpc.network.engine import Engine, Link, Node, Option, Time
from wdn_rmpc.network.inp import Inp
from wdn_rmpc.network.libraries import is_23, libraries, package_folder
from wdn_rmpc.network.repair import repair
from wdn_rmpc.network.timers import repeat_period_s
from wdn_rmpc.network.twins import joined, twins_to_join, with_calm_step
from wdn_rmpc.network.versions import is_pressure_unit, pressure_units_of_22, solved_differently_by_23
from wdn_rmpc.text import read_text

MAX_FILE_MB = 100
SHORTEST_STEP_S = 10
SAME_FLOWS = 0.01  # as a share of their sum; a file may ask for no more accuracy than that
_LPS_PER_UNIT = (
    28.316847,
    0.0630902,
    43.812636,
    52.616782,
    14.27641,
    1.0,
    1 / 60,
    11.574074,
    1 / 3.6,
    1 / 86.4,
    1000.0,
)
_LINK_KINDS = ("cv", "pipe", "pump", "prv", "psv", "pbv", "fcv", "tcv", "gpv", "pcv")
_HYDRAULIC = ("JUNC", "RESE", "TANK", "PIPE", "PUMP", "VALV", "DEMA", "STAT", "PATT", "CURV", "CONT", "RULE", "EMIT")
_M_PER_PRESSURE_UNIT = {"PSI": 0.70344, "KPA": 0.10202, "MET": 1.0, "BAR": 10.202, "FEE": 0.3048}
_USUAL_HEAD_M = 50  # for a pump of constant power that never runs
_JUNCTION, _RESERVOIR, _TANK = range(3)
_CONSTANT_POWER, _POWER_FUNCTION = range(2)


def library_networks() -> dict[str, Path]:
    """The networks that ship with WNTR, by name."""
    folder = package_folder("wntr") / "library" / "networks"
    return {path.stem: path for path in sorted(folder.glob("*.inp"))}


def read_network(path: Path, join_tanks: bool = True, days_in: int = 0) -> Network:
    """A run begins so many days into the file's patterns."""
    return network_from(Inp.parse(str(path), read_text(path, MAX_FILE_MB)), join_tanks, days_in)


def network_from(text: Inp, join_tanks: bool = True, days_in: int = 0) -> Network:
    network, path = described(repair(text)), text.name
    if days_in:
        network = described(with_time(network.inp, "PATTERN START", network.pattern_start_s + days_in * 24 * HOUR_S))
    if not network.pumps:
        raise InputError(f"{path}: the network has no pumps, so there is nothing to schedule. Add them in [PUMPS].")
    if network.fine_step_s < SHORTEST_STEP_S:
        raise InputError(
            f"{path}: a pattern step of {network.pattern_step_s} s from {network.pattern_start_s} s meets the hours "
            f"only in steps of {network.fine_step_s} s; the least is {SHORTEST_STEP_S} s. In [TIMES], give Pattern "
            "Timestep and Pattern Start in whole minutes, as in 0:10."
        )
    fingerprint, network = _fingerprint(network), _steadied(network, join_tanks)
    if period_s := repeat_period_s(network):
        network = replace(network, options=network.options | {"Duration": period_s / HOUR_S})
    return replace(network, fingerprint=fingerprint, prediction_version=_fastest_version(network))


def _fastest_version(network: Network) -> str:
    """The newest, unless it is known to differ, refuses the file, or finds other flows at the start."""
    versions = own, newest = network.plant_version, max(libraries())
    if own == newest or solved_differently_by_23(network):
        return own
    flows = []
    for version in versions:
        try:
            with Engine(network.inp, version) as engine:
                engine.solve()
                flows.append(engine.reader("link", ((i + 1, Link.FLOW) for i in range(len(network.links))))())
        except InputError:
            return own
    return newest if np.abs(flows[1] - flows[0]).sum() <= SAME_FLOWS * np.abs(flows[0]).sum() + 1e-3 else own


def _steadied(network: Network, join_tanks: bool) -> Network:
    """So that EPANET does not swing between neighbouring tanks."""
    twins: list[Twin] = []
    while join_tanks and (pair := twins_to_join(network)):
        inp, twin = joined(network, pair)
        twins = [replace(each, store=twin.store) if each.store == twin.name else each for each in twins] + [twin]
        network = described(inp)
    if calmer := with_calm_step(network):
        network = replace(described(calmer), step_was_shortened=True)
    return replace(network, twins=tuple(twins))


def described(inp: Inp) -> Network:
    with Engine(inp) as engine:
        return _describe(inp, engine)


def _fingerprint(network: Network) -> str:
    """Saved models hold this, so what goes into it may not change."""
    lines = [line for section in (*_HYDRAULIC, "LEAK") for line in network.inp.rows(section)]
    lines += [line for line in network.inp.rows("OPTIONS") if line.word(0)[:4] in ("UNIT", "DEMA", "PATT", "SPEC")]
    facts = [network.headloss, network.pattern_step_s, network.pattern_start_s, network.clock_start_s]
    facts += [pump.curve[:, 2].round(6).tolist() for pump in network.pumps]
    return hashlib.sha256(repr([facts, [line.tokens for line in lines]]).encode()).hexdigest()[:16]


def _options(inp: Inp, engine: Engine, headloss: str, m_per_pressure_unit: float) -> dict[str, float]:
    pressure_driven, *pressures = engine.demand_model()
    options = {"Pressure": m_per_pressure_unit}
    if pressure_driven:
        options |= dict(zip(("Minimum Pressure", "Required Pressure", "Pressure Exponent"), pressures, strict=True))
    if inp.rows("EMITTERS"):
        options["Emitter Exponent"] = engine.number("option", Option.EMITTER_EXPONENT)
    if any(line.starts("BACK") for line in inp.rows("OPTIONS")):
        options["Backflow Allowed"] = 0.0
    if headloss == "D-W":
        options["Viscosity"] = engine.number("option", Option.VISCOSITY)
    return {name: round(value, 6) for name, value in options.items()}


def _describe(inp: Inp, engine: Engine) -> Network:
    units = engine.integer("flowunits")
    lps, metres = _LPS_PER_UNIT[units], 0.3048 if units < 5 else 1.0
    nodes, links, patterns = (range(1, engine.integer("count", code) + 1) for code in (0, 2, 3))
    node_names = [engine.label("node", i) for i in nodes]
    node_kinds = [engine.integer("nodetype", i) for i in nodes]
    link_kinds = [_LINK_KINDS[engine.integer("linktype", i)] for i in links]
    tanks = [_tank(engine, i, metres) for i in nodes if node_kinds[i - 1] == _TANK]
    tanks = [tank for tank in tanks if tank.top_m > tank.bottom_m]
    if not tanks:
        raise InputError(
            f"{inp.name}: the network has no storage, so pumping cannot be moved in time and there is nothing "
            "to schedule. If it has tanks, give each its levels and diameter in [TANKS]."
        )
    demands = np.array(
        [
            (i - 1, engine.number("basedemand", i, j + 1) * lps, engine.demand_pattern(i, j + 1))
            for i in nodes
            if node_kinds[i - 1] == _JUNCTION
            for j in range(engine.integer("numdemands", i))
        ]
    ).reshape(-1, 3)
    demands = demands[demands[:, 1] != 0]
    headloss = ("H-W", "D-W", "C-M")[int(engine.number("option", Option.HEADLOSS))]
    given = [line.word(1) for line in inp.rows("OPTIONS") if is_pressure_unit(line)]
    pressure_unit = (given[-1] if given else pressure_units_of_22(inp)[0])[:3]
    m_per_pressure_unit = _M_PER_PRESSURE_UNIT[pressure_unit]
    is_head = is_23(engine.version) and pressure_unit in ("MET", "FEE")  # of the liquid itself, and not of water
    return Network(
        inp=inp,
        nodes=node_names,
        elevation_m=engine.reader("node", ((i, Node.ELEVATION) for i in nodes))() * metres,
        xy=_coordinates(inp, node_names),
        reservoirs=[i - 1 for i in nodes if node_kinds[i - 1] == _RESERVOIR],
        links=[engine.label("link", i) for i in links],
        link_kind=link_kinds,
        link_ends=np.array([engine.ends(i) for i in links]) - 1,
        link_length_m=engine.reader("link", ((i, Link.LENGTH) for i in links))() * metres,
        link_diameter_m=engine.reader("link", ((i, Link.DIAMETER) for i in links))() * (0.0254 if units < 5 else 0.001),
        link_open=engine.reader("link", ((i, Link.OPEN_AT_START) for i in links))() > 0,
        tanks=tanks,
        pumps=[_pump(engine, i, lps, metres) for i in links if link_kinds[i - 1] == "pump"],
        demands=Demands(demands[:, 0].astype(int), demands[:, 1], demands[:, 2].astype(int)),
        demand_multiplier=engine.number("option", Option.DEMAND_MULTIPLIER),
        patterns=[np.ones(1), *(_pattern(engine, i) for i in patterns)],
        pattern_names=["constant", *(engine.label("pattern", i) for i in patterns)],
        pattern_step_s=engine.integer("timeparam", Time.PATTERN_STEP),
        pattern_start_s=engine.integer("timeparam", Time.PATTERN_START),
        hydraulic_step_s=engine.integer("timeparam", Time.HYDRAULIC_STEP),
        report_step_s=engine.integer("timeparam", Time.REPORT_STEP),
        rule_step_s=engine.integer("timeparam", Time.RULE_STEP),
        clock_start_s=engine.integer("timeparam", Time.CLOCK_START),
        accuracy=engine.number("option", Option.ACCURACY),
        headloss=headloss,
        demand_charge_per_kw=engine.number("option", Option.DEMAND_CHARGE),
        lps_per_unit=lps,
        m_per_unit=metres,
        m_per_pressure_unit=m_per_pressure_unit / (1.0 if is_head else engine.number("option", Option.GRAVITY)),
        duration_s=engine.integer("timeparam", Time.DURATION),
        pressure_driven=bool(engine.demand_model()[0]),
        fingerprint="",
        options=_options(inp, engine, headloss, m_per_pressure_unit),
        plant_version=engine.version,
        prediction_version=engine.version,
    )


def _pattern(engine: Engine, index: int) -> Array:
    length = engine.integer("patternlen", index)
    return np.array([engine.number("patternvalue", index, i + 1) for i in range(length)] or [1.0])


def _coordinates(inp: Inp, nodes: list[str]) -> Array:
    number = {name: i for i, name in enumerate(nodes)}
    xy = np.full((len(nodes), 2), np.nan)
    for line in inp.rows("COORDINATES"):
        with contextlib.suppress(ValueError, KeyError):
            xy[number[line.tokens[0]]] = [float(token) for token in line.tokens[1:3]]
    return xy


def _tank(engine: Engine, index: int, metres: float) -> Tank:
    codes = (Node.ELEVATION, Node.LEVEL, Node.MIN_LEVEL, Node.MAX_LEVEL, Node.DIAMETER)
    elevation, initial, bottom, top, diameter = (
        round(engine.number("nodevalue", index, code) * metres, 9) for code in codes
    )
    shape = engine.curve(int(engine.number("nodevalue", index, Node.VOLUME_CURVE))) * [metres, metres**3]
    if not len(shape):
        shape = np.outer([min(bottom, 0.0), top], [1.0, np.pi * diameter**2 / 4])
    return Tank(engine.label("node", index), index - 1, elevation, initial, bottom, top, shape)


def _pump(engine: Engine, index: int, lps: float, metres: float) -> Pump:
    kind = engine.integer("pumptype", index)
    if kind == _CONSTANT_POWER:
        # At full speed, flow x head is fixed. Ratings are in horsepower with US units.
        lps_m = engine.number("linkvalue", index, Link.RATING) * (0.7457 if metres != 1 else 1.0) / 0.009802
        head = np.geomspace(2000, 0.5, 300)
        flow = lps_m / head
        design_lps, last_lps = lps_m / _USUAL_HEAD_M, math.inf
    else:
        points = engine.curve(int(engine.number("linkvalue", index, Link.HEAD_CURVE))) * [lps, metres]
        flow, head = _power_function(points) if kind == _POWER_FUNCTION else _straight_pieces(points)
        design_lps = points[len(points) // 2, 0] if kind == _POWER_FUNCTION else flow[(flow * head).argmax()]
        last_lps = points[-1, 0] * (2 if len(points) == 1 else 1)
    efficiency = engine.curve(int(engine.number("linkvalue", index, Link.EFFICIENCY_CURVE))) * [lps, 1]
    has_efficiency_curve = len(efficiency) > 1  # a single point gives no shape
    if has_efficiency_curve and np.ptp(efficiency[:, 1]):
        design_lps = efficiency[efficiency[:, 1].argmax(), 0] or design_lps
    if not len(efficiency):
        efficiency = np.array([[0.0, engine.number("option", Option.EFFICIENCY)]])
    return Pump(
        name=engine.label("link", index),
        link=index - 1,
        curve=np.column_stack([flow, head, np.interp(flow, *efficiency.T).clip(1, 100) / 100]),
        price_per_kwh=engine.number("linkvalue", index, Link.PRICE) or engine.number("option", Option.PRICE),
        tariff=int(engine.number("linkvalue", index, Link.TARIFF) or engine.number("option", Option.TARIFF)),
        constant_power=kind == _CONSTANT_POWER,
        has_efficiency_curve=has_efficiency_curve,
        design_lps=float(design_lps),
        last_lps=float(last_lps),
        initial_speed=engine.number("linkvalue", index, Link.SETTING_AT_START),
        speed_pattern=int(engine.number("linkvalue", index, Link.SPEED_PATTERN)),
    )


def _power_function(points: Array) -> tuple[Array, Array]:
    """EPANET's h = h0 - b q^c through three points, or through the three that it makes of one."""
    if len(points) == 1:
        points = points * [[0, 4 / 3], [1, 1], [2, 0]]
    (_, h0), (q1, h1), (q2, h2) = points
    c = np.log((h0 - h2) / (h0 - h1)) / np.log(q2 / q1)
    flow = np.linspace(0, q1 * (h0 / (h0 - h1)) ** (1 / c), 200)
    return flow, h0 - (h0 - h1) * (flow / q1) ** c


def _straight_pieces(points: Array) -> tuple[Array, Array]:
    """EPANET extends the end pieces. A nearly flat last piece is followed only to three times its flow."""
    q, h = points.T
    first, last = (h[1] - h[0]) / (q[1] - q[0]), (h[-1] - h[-2]) / (q[-1] - q[-2])
    end = min(q[-1] - h[-1] / last, 3 * q[-1]) if last < 0 else q[-1]
    flow = np.union1d(np.linspace(0, end, 200), q)
    return flow, np.interp(flow, q, h) + first * np.minimum(flow - q[0], 0) + last * np.maximum(flow - q[-1], 0)
