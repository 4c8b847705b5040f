"""Find the numbers of a file that are in the wrong unit. EPANET runs nearly all of them without a word."""

from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.network.elements import Network, Pump
from wdn_rmpc.network.inp import Line
from wdn_rmpc.network.intent import setting_of
from wdn_rmpc.network.premises import level_premises, number

# Each pair holds the value from which a number is odd, and that from which it is impossible.
SPEED = 1.5, 5.0
TANK_WIDTH_M = 300.0, 1000.0
TANK_DEPTH_M = 150.0, np.inf  # a tank that must never fill may be given any height
WIDE_PIPES_M = 2.4, 20.0  # of half the network's length, since single dummy pipes have any size
NARROW_PIPES_M = 0.025, 0.003
NARROW_PIPE_M = 0.015
EFFICIENCY_PERCENT = 20.0, 1.0
GRAVITY = 2.0, 20.0
ROUGHNESS = {"H-W": (10.0, 5.0), "D-W": (20.0, 50.0), "C-M": (0.04, 1.0)}
USUAL_ROUGHNESS = {"H-W": "80 to 150", "D-W": "0.01 to 3", "C-M": "0.009 to 0.02"}
PERCENT = 10.0  # a factor on demand from which it may be a percentage


class Doubt(IntEnum):
    POSSIBLE = 0  # sound files have it too, so it only serves to explain an operation that fails
    ODD = 1
    IMPOSSIBLE = 2


class Slip(NamedTuple):
    doubt: Doubt
    line: Line
    text: str  # the cause, and the likely fix


def slips_of(network: Network) -> list[Slip]:
    checks = _speeds, _efficiencies, _diameters, _roughness, _tanks, _switch_levels, _factors
    return [slip for check in checks for slip in check(network)]


def beyond(value: float, limits: tuple[float, float]) -> Doubt:
    """POSSIBLE is false. The limits rise for a value that may be too high, and fall for one that may be too low."""
    odd, impossible = limits
    sign = np.sign(impossible - odd)
    if sign * value >= sign * impossible:
        return Doubt.IMPOSSIBLE
    return Doubt.ODD if sign * value > sign * odd else Doubt.POSSIBLE


def line_of(network: Network, section: str, name: str) -> Line:
    return next(line for line in network.inp.rows(section) if line.tokens[0] == name)


def rating_line(network: Network, pump: Pump) -> Line:
    """The first line of its head curve, or else its own."""
    own = line_of(network, "PUMPS", pump.name)
    curves = [own.tokens[i + 1] for i in range(3, len(own.tokens) - 1, 2) if own.word(i).startswith("HEAD")]
    curve = line_of(network, "CURVES", curves[-1]) if curves else own
    return curve if curve.number else own


def units_of(network: Network) -> tuple[str, str]:
    """Of the file's flows, and of its lengths."""
    flows = [line.word(1) for line in network.inp.rows("OPTIONS") if line.starts("UNIT")]
    return flows[-1] if flows else "GPM", "m" if network.m_per_unit == 1 else "ft"


def _speeds(network: Network) -> Iterator[Slip]:
    for pump in network.pumps:
        own = line_of(network, "PUMPS", pump.name)
        given = [(own, own.tokens[i + 1]) for i in range(3, len(own.tokens) - 1, 2) if own.word(i).startswith("SPEE")]
        given += [(line, line.word(1)) for line in network.inp.rows("STATUS") if line.tokens[0] == pump.name]
        if pump.speed_pattern:
            lines = [
                x for x in network.inp.rows("PATTERNS") if x.tokens[0] == network.pattern_names[pump.speed_pattern]
            ]
            given += [(line, word) for line in lines for word in line.tokens[1:]]
        speeds = [(line, number(word)) for line, word in given]
        speeds += [(each.line, setting_of(network, pump.link, each)) for each in network.actions.get(pump.name, ())]
        line, speed = max(speeds, key=lambda each: beyond(each[1], SPEED), default=(own, 1.0))
        if doubt := beyond(speed, SPEED):
            fix = "Check it."
            if speed > 200:
                fix = "If it is in rpm, divide it by the rpm at which the curve was measured."
            elif doubt is Doubt.IMPOSSIBLE:
                fix = f"If it is a percentage, {speed / 100:g} may be meant"
                fix += "; if it is in Hz, divide it by the mains' 50 or 60." if speed <= 70 else "."
            text = f"pump {pump.name} has a speed of {speed:g}, where 1 is the speed of its curve. {fix}"
            yield Slip(doubt, line, text)


def _efficiencies(network: Network) -> Iterator[Slip]:
    rows, names = network.inp.rows("ENERGY"), {pump.name for pump in network.pumps}
    curves = {line.tokens[1]: line.tokens[-1] for line in rows if line.starts("PUMP", "", "EFFI")}
    given = [(line, "the pumps' efficiency is", line.word(-1)) for line in rows if line.starts("GLOB", "EFFI")]
    given = given[-1:] if names - curves.keys() else []
    for curve in dict.fromkeys(curves.values()):
        points = [line for line in network.inp.rows("CURVES") if line.tokens[0] == curve]
        best = max(points, key=lambda line: number(line.word(2)))
        given.append((best, f"efficiency curve {curve} peaks at", best.word(2)))
    for line, what, word in given:
        if (percent := number(word)) > 100:
            yield Slip(Doubt.IMPOSSIBLE, line, f"{what} {percent:g}%. Give a percentage of at most 100.")
        elif doubt := beyond(percent, EFFICIENCY_PERCENT):
            fix = f"{100 * percent:g} may be meant" if 0 < percent <= 1 else "most pumps have 60 to 85"
            yield Slip(doubt, line, f"{what} {percent:g}%. EPANET takes a percentage, and {fix}.")


def _typical(network: Network, column: int) -> tuple[Line, float] | None:
    """The median pipe by length, and its value."""
    if not (pipes := [line for line in network.inp.rows("PIPES") if len(line.tokens) > 5]):
        return None
    values, lengths = np.array([[number(line.word(at)) for line in pipes] for at in (column, 3)])
    middle = median_place(values, lengths)
    return pipes[middle], float(values[middle])


def median_place(values: Array, weights: Array | Sequence[float]) -> int:
    order = np.argsort(values, kind="stable")
    total = np.cumsum(np.asarray(weights)[order])
    return int(order[np.searchsorted(total, total[-1] / 2)])


def _diameters(network: Network) -> Iterator[Slip]:
    if not (typical := _typical(network, 4)):
        return
    (line, size), is_si = typical, network.m_per_unit == 1
    unit, m_per_unit = ("mm", 0.001) if is_si else ("inches", 0.0254)
    takes = f"With the flow unit {units_of(network)[0]}, EPANET takes diameters in {unit}"

    def widened(size: float) -> str:
        other, factor = ("feet", 12) if not is_si else ("metres", 1000) if size < 3 else ("inches", 25.4)
        return f"{takes}: if this is in {other}, {size * factor:g} is meant."

    what = f"pipe {line.tokens[0]} has a diameter of {size:g} {unit}, which is typical of the file's pipes."
    if doubt := beyond(size * m_per_unit, NARROW_PIPES_M):
        yield Slip(doubt, line, f"{what} {widened(size)}")
    elif doubt := beyond(size * m_per_unit, WIDE_PIPES_M):
        yield Slip(doubt, line, f"{what} {takes}." + ("" if is_si else " If they are in mm, Units may be wrong."))
    for line in network.inp.rows("PIPES"):
        if (size := number(line.word(4))) * m_per_unit < NARROW_PIPE_M and line.word(-1) != "CLOSED":
            yield Slip(
                Doubt.POSSIBLE, line, f"pipe {line.tokens[0]} has a diameter of {size:g} {unit}. {widened(size)}"
            )


def _roughness(network: Network) -> Iterator[Slip]:
    formula, typical = network.headloss, _typical(network, 5)
    if typical and (doubt := beyond(typical[1], ROUGHNESS[formula])):
        line, value = typical
        likely = "H-W" if value >= 20 else "C-M or D-W" if value < 0.04 else "D-W"
        yield Slip(
            doubt,
            line,
            f"pipe {line.tokens[0]} has a roughness of {value:g}, which is typical of the file's pipes, but the "
            f"head-loss formula is {formula}, for which {USUAL_ROUGHNESS[formula]} is usual. "
            f"Correct the roughness, or set Headloss to {likely} in [OPTIONS].",
        )


def _tanks(network: Network) -> Iterator[Slip]:
    unit = units_of(network)[1]
    widths_m = [np.sqrt(4 / np.pi * tank.area_m2) for tank in network.tanks]
    for tank, width_m in zip(network.tanks, widths_m, strict=True):
        line = next(each for each in network.inp.rows("TANKS", "RESERVOIRS") if each.tokens[0] == tank.name)
        depth_m = tank.top_m - tank.bottom_m
        width, depth = width_m / network.m_per_unit, depth_m / network.m_per_unit
        if doubt := beyond(depth_m, TANK_DEPTH_M):
            yield Slip(doubt, line, f"tank {tank.name} is {depth:g} {unit} deep. Give its levels in {unit}.")
        if doubt := beyond(width_m, TANK_WIDTH_M):
            smaller = f"mm, {width / 1000:g}" if unit == "m" else f"inches, {width / 12:g}"
            fix = f"EPANET takes a tank's diameter in {unit}: if this is in {smaller} is meant."
            if line.word(7) not in ("", "*"):
                fix = f"Give its volume curve in {unit}³."
            # Among real tanks, a lake may be drawn as a vast one.
            is_lake = not beyond(min(widths_m), TANK_WIDTH_M) and tank.name not in _watched_tanks(network)
            text = f"tank {tank.name} is {width:g} {unit} across. {fix} A fixed head belongs in [RESERVOIRS]."
            yield Slip(Doubt.ODD if is_lake else doubt, line, text)


def _watched_tanks(network: Network) -> set[str]:
    return {word for own in network.actions.values() for each in own for line in each.premises for word in line.tokens}


def _switch_levels(network: Network) -> Iterator[Slip]:
    """A level just over the top is a way to say never. One of twice the top is in another unit."""
    unit = units_of(network)[1]
    for action in (action for pump in network.pumps for action in network.actions.get(pump.name, ())):
        for _, at, _, level_m in level_premises(network, action):
            if level_m > 2 * (tank := network.tanks[at]).top_m:
                yield Slip(
                    Doubt.ODD,
                    action.premises[0],
                    f"a pump is switched at a level of {level_m / network.m_per_unit:g} {unit} in tank {tank.name}, "
                    f"whose top is at {tank.top_m / network.m_per_unit:g}. Give the level above the tank's floor, "
                    "and not a head or a percentage.",
                )


def _factors(network: Network) -> Iterator[Slip]:
    """Some files give each node's share as its demand, and the total as a factor."""
    for line in network.inp.rows("OPTIONS"):
        value = number(line.word(-1))
        if line.starts("SPEC") and (doubt := beyond(value, GRAVITY)):
            yield Slip(doubt, line, f"the specific gravity is {value:g}. It is not a density: water has 1.")
        if line.starts("DEMA", "MULT") and value >= PERCENT:
            text = f"the demand multiplier is {value:g}. If it is a percentage, {value / 100:g} may be meant."
            yield Slip(Doubt.POSSIBLE, line, text)
    demands = network.demands
    for pattern in np.unique(demands.pattern[demands.base_lps > 1]):
        if (mean := network.patterns[pattern].mean()) >= PERCENT:
            name = network.pattern_names[pattern]
            text = f"demand pattern {name} averages {mean:.3g}. If it is in percent, divide it by 100."
            yield Slip(Doubt.POSSIBLE, line_of(network, "PATTERNS", name), text)
