"""Make a file as users save it readable by EPANET, with the same hydraulics, or say why that cannot be."""

import math
import re
from collections.abc import Collection
from dataclasses import replace
from itertools import count, pairwise

from wdn_rmpc.errors import InputError, suggest
from wdn_rmpc.network.inp import Inp, Line, row
from wdn_rmpc.network.rules import rules_of
from wdn_rmpc.network.versions import features_of_23, is_pressure_unit, pressure_units_of_22

MAX_ID_LENGTH = 31
_FREE_TEXT = ("TITL", "LABE", "BACK", "TAGS")
_NAMING = ("JUNCTIONS", "RESERVOIRS", "TANKS", "PIPES", "PUMPS", "VALVES", "PATTERNS", "CURVES")
_SECTIONS = (
    *_NAMING,
    "TITLE",
    "CONTROLS",
    "RULES",
    "DEMANDS",
    "SOURCES",
    "EMITTERS",
    "LEAKAGE",
    "QUALITY",
    "STATUS",
    "ROUGHNESS",
    "ENERGY",
    "REACTIONS",
    "MIXING",
    "REPORT",
    "TIMES",
    "OPTIONS",
    "COORDINATES",
    "VERTICES",
    "LABELS",
    "BACKDROP",
    "TAGS",
)
# The engine reads in one pass, so nodes must come before links, and both before all that names them.
_ORDER = {"TITL": 0, "JUNC": 1, "RESE": 1, "TANK": 1, "PIPE": 2, "PUMP": 2, "VALV": 2}
_PLAIN = {0x0C: " ", 0xA0: " ", 0x202F: " ", 0x2013: "-", 0x2212: "-", 0x200B: None}


def repair(inp: Inp) -> Inp:
    if not inp.rows("JUNCTIONS"):
        raise InputError(
            f"{inp.name}: there is no [JUNCTIONS] section, so this is not an EPANET input file. "
            "In EPANET, use File > Export > Network. A study file's name ends in .toml."
        )
    odd_ids = _odd_ids(inp)
    lines = (_tidy(line, odd_ids) for line in inp.lines if line.section)
    inp = Inp(inp.name, tuple(sorted(lines, key=lambda line: _ORDER.get(line.section, 3))))
    checks = _check_sections, _check_ids, _check_numbers, _check_times
    for mend in (*checks, _from_epanet_1, _from_epanet_23, _drop_orphans, _drop_file_names, _mend_tanks):
        inp = mend(inp)
    return inp


def _odd_ids(inp: Inp) -> set[str]:
    """The IDs that hold a typographic dash or blank, unless that blank follows a whole ID."""
    names = {line.tokens[0] for line in inp.rows(*_NAMING) if len(line.tokens) > 1}
    known = names | {end for line in inp.rows("PIPES", "PUMPS", "VALVES") for end in line.tokens[1:3]} | {""}
    return {name for name in names if name.translate(_PLAIN).split(" ")[0] not in known}


def _tidy(line: Line, odd_ids: Collection[str]) -> Line:
    """Undo what word processors do to blanks and minus signs, and what would overrun the engine's line."""
    if line.section in _FREE_TEXT:
        return replace(line, text=line.text[:250])
    data, mark, comment = line.text.partition(";")
    if data != data.translate(_PLAIN):
        data = re.sub(r"[^ \t]+", lambda word: word[0] if word[0] in odd_ids else word[0].translate(_PLAIN), data)
    text = data + mark + comment[:200]
    line = line if text == line.text else replace(line, text=text)
    return replace(line, text=row(*line.tokens)) if ('"' in data or len(data) > 500) and line.tokens else line


def _check_sections(inp: Inp) -> Inp:
    for line in inp.lines:
        if line.is_header and (name := line.text.strip()[1:].partition("]")[0]).upper() not in _SECTIONS:
            raise InputError(
                f"{inp.where(line)}: EPANET has no section [{name:.40}]. Correct or remove it. "
                + suggest(name, _SECTIONS)
            )
    return inp


def _check_ids(inp: Inp) -> Inp:
    for line in inp.rows(*_NAMING):
        if len(line.tokens[0]) > MAX_ID_LENGTH:
            raise InputError(
                f"{inp.where(line)}: the ID {line.tokens[0]} is too long for EPANET. "
                f"Shorten it to {MAX_ID_LENGTH} characters."
            )
    return inp


def _check_numbers(inp: Inp) -> Inp:
    """The engine takes 'nan' and 'inf' for numbers, and silently ignores a line's words past the 40th."""
    columns = {"JUNC": (1, 3), "RESE": (1, 2), "TANK": (1, 7), "PIPE": (3, 7), "VALV": (3, 4), "DEMA": (1, 2)}
    columns |= {"PATT": (1, 40), "CURV": (1, 3), "LEAK": (1, 3)}
    for line in inp.rows(*columns):
        if len(line.tokens) > 40:
            raise InputError(f"{inp.where(line)}: EPANET reads only 40 words of a line. Split this one.")
        for token in line.tokens[slice(*columns[line.section])]:
            if token.lower().lstrip("+-") in ("nan", "inf", "infinity"):
                raise InputError(f"{inp.where(line)}: '{token}' is not a number. Put the right value there.")
    return inp


def _check_times(inp: Inp) -> Inp:
    """A time of more than three parts overruns EPANET 2.2's buffer, which ends the process."""
    for line in inp.rows("TIMES", "CONTROLS", "RULES"):
        for token in line.tokens:
            if re.fullmatch(r"[\d.]*(:[\d.]*){3,}", token):
                raise InputError(f"{inp.where(line)}: '{token}' is not a time. Write it as hours:minutes:seconds.")
    return inp


def _from_epanet_1(inp: Inp) -> Inp:
    """The engine still reads a pump's curve from its own line, and a multiplier among the demands."""
    taken = {line.tokens[0] for line in inp.rows("CURVES")}
    names = (name for i in count(1) if (name := f"pump{i}") not in taken)
    curves: list[str] = []

    def with_curve(pump: Line) -> Line:
        values = [_number(token) for token in pump.tokens[3:]]
        if not values or any(map(math.isnan, values)) or len(values) in (3, 4):
            return pump
        if len(values) == 1:
            return replace(pump, text=row(*pump.tokens[:3], "POWER", *values))
        name = next(names)
        heads_and_flows = values if len(values) == 2 else [values[0], 0, *values[1:5]]
        curves.extend(row(name, q, h) for h, q in zip(heads_and_flows[::2], heads_and_flows[1::2], strict=True))
        return replace(pump, text=row(*pump.tokens[:3], "HEAD", name))

    inp = inp.edit("PUMPS", with_curve)
    inp = inp.add("CURVES", curves) if curves else inp
    if not any(line.starts("MULT") for line in inp.rows("DEMANDS")):
        return inp
    rows = inp.rows("DEMANDS", "OPTIONS")
    factors = [
        line for line in rows if (line.starts("MULT") if line.section == "DEMA" else line.starts("DEMA", "MULT"))
    ]
    inp = inp.drop("DEMANDS", factors.__contains__).drop("OPTIONS", factors.__contains__)
    return inp.add("OPTIONS", [row("DEMAND", "MULTIPLIER", factors[-1].tokens[-1])])


def _from_epanet_23(inp: Inp) -> Inp:
    """Take out what 2.3 saves but has no effect, so that only a file that needs 2.3 is left with any of its words."""
    saved_by_23 = any(line.section == "LEAK" or (line.section == "OPTI" and line.starts("BACK")) for line in inp.lines)
    disabled = [
        line for rule in rules_of(inp) if any(c.starts("DISABLED") for c in rule.closing) for line in rule.lines
    ]
    inp = inp.drop("RULES", lambda line: line in disabled or line.starts("ENABLED"))
    inp = inp.drop("CONTROLS", lambda line: line.word(-1) == "DISABLED")
    has_emitters = bool(inp.rows("EMITTERS"))
    inp = inp.drop("OPTIONS", lambda line: line.starts("BACK") and not (has_emitters and line.word(-1) == "NO"))
    inp = inp.drop("LEAKAGE", lambda line: all(_number(token) == 0 for token in line.tokens[1:3]))
    if not inp.rows("LEAKAGE"):
        inp = Inp(inp.name, tuple(line for line in inp.lines if line.section != "LEAK"))
    # 2.2 ignores a pressure unit of the other system, and 2.3 would obey it.
    ignored = tuple({"PSI", "METER", "KPA"} - set(pressure_units_of_22(inp)))
    as_in_22 = inp.drop("OPTIONS", lambda line: is_pressure_unit(line) and line.word(1).startswith(ignored))
    return inp if saved_by_23 or any(features_of_23(as_in_22)) else as_in_22


def _drop_orphans(inp: Inp) -> Inp:
    nodes = {line.tokens[0] for line in inp.rows("JUNCTIONS", "RESERVOIRS", "TANKS")}
    links = {line.tokens[0] for line in inp.rows("PIPES", "PUMPS", "VALVES")}
    inp = inp.drop("COORDINATES", lambda line: line.tokens[0] not in nodes)
    return inp.drop("VERTICES", lambda line: line.tokens[0] not in links)


def _drop_file_names(inp: Inp) -> Inp:
    """Opening a network must not read or write other files."""
    inp = inp.drop("OPTIONS", lambda line: line.starts("HYDR") or line.starts("MAP"))
    return inp.drop("REPORT", lambda line: line.starts("FILE"))


def _mend_tanks(inp: Inp) -> Inp:
    def mend(tank: Line) -> Line:
        if tank.word(7) in ("", "*"):
            return tank
        curve = [line for line in inp.rows("CURVES") if line.tokens[0] == tank.tokens[7]]
        for before, after in pairwise(curve):
            if _number(after.word(2)) <= _number(before.word(2)):
                raise InputError(
                    f"{inp.where(after)}: curve {tank.tokens[7]}, the volume curve of tank {tank.tokens[0]}, does "
                    "not rise with the level. Give the tank a curve of level against volume."
                )
        # EPANET 2.2 would take a tank of no diameter for a reservoir; with a curve, any diameter will do.
        return tank.with_token(5, 1) if _number(tank.word(5)) == 0 else tank

    return inp.edit("TANKS", mend)


def _number(token: str) -> float:
    """NaN where the token is no number: the engine will then name the line."""
    try:
        return float(token)
    except ValueError:
        return math.nan
