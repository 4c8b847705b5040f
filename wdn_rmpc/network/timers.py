"""Repeat the file's timed controls and rules past its duration, as its patterns repeat."""

import math
from dataclasses import replace

from wdn_rmpc.network.elements import HOUR_S, Network
from wdn_rmpc.network.inp import Inp, Line, row
from wdn_rmpc.network.rules import or_groups, rules_of

DAY_S = 24 * HOUR_S
_UNITS_H = {"SEC": 1 / HOUR_S, "MIN": 1 / 60, "DAY": 24}


def repeat_period_s(network: Network) -> int:
    """The whole days that hold the file's duration and every timer in it; 0 if it has no timer."""
    times_s = [_time_s(line) for line in network.inp.rows("CONTROLS", "RULES") if _is_timed(line)]
    return max(math.ceil(max(network.duration_s, *times_s) / DAY_S), 1) * DAY_S if times_s else 0


def with_timers_repeated(inp: Inp, network: Network, hours: int) -> Inp:
    period_s = repeat_period_s(network)
    if not 0 < period_s < hours * HOUR_S:
        return inp
    starts_s = range(0, hours * HOUR_S, period_s)
    timers = [(line.tokens[1], line.tokens[2], _time_s(line)) for line in inp.rows("CONTROLS") if _is_timed(line)]
    # A link that only timers move begins each period as it began the first.
    settled = {link for link, _, time_s in timers if time_s % period_s == 0}
    for link in dict.fromkeys(link for link, _, _ in timers):
        if link not in settled and all(action.when[:1] == ("TIME",) for action in network.actions[link]):
            timers.insert(0, (link, _initial_setting(network, link), 0))
    texts = [
        row("LINK", link, value, "AT", "TIME", hours_text(start_s + time_s))
        for start_s in starts_s[1:]
        for link, value, time_s in timers
    ]
    return _with_rules_repeated(inp.add("CONTROLS", texts) if texts else inp, starts_s)


def hours_text(second: int) -> str:
    """EPANET truncates to whole seconds, so the time is put just past its own."""
    return str(second // HOUR_S) if second % HOUR_S == 0 else f"{(second + 0.25) / HOUR_S:.5f}"


def _with_rules_repeated(inp: Inp, starts_s: range) -> Inp:
    """Premises are an AND of OR groups. A timed group stands once for each period, and holds outside it."""
    rewritten: dict[int, list[Line]] = {}
    for rule in rules_of(inp):
        if not any(map(_is_timed, rule.premises)):
            continue
        groups = []
        for group in or_groups(rule.premises):
            if not any(map(_is_timed, group)):
                groups.append([premise.tokens[1:] for premise in group])
                continue
            for start_s in starts_s:
                before = ["SYSTEM", "TIME", "<", hours_text(start_s)]
                after = ["SYSTEM", "TIME", ">=", hours_text(start_s + starts_s.step)]
                groups.append([before, after, *(_shifted(premise, start_s) for premise in group)])
        texts = [
            row("OR" if j else "AND" if i else "IF", *words)
            for i, group in enumerate(groups)
            for j, words in enumerate(group)
        ]
        rewritten |= {id(premise): [] for premise in rule.premises}
        rewritten[id(rule.premises[0])] = [replace(rule.premises[0], text=text) for text in texts]
    return Inp(inp.name, tuple(new for line in inp.lines for new in rewritten.get(id(line), [line])))


def _shifted(premise: Line, by_s: int) -> list[str]:
    return [*premise.tokens[1:4], hours_text(_time_s(premise) + by_s)] if _is_timed(premise) else premise.tokens[1:]


def _is_timed(line: Line) -> bool:
    if line.section == "CONT":
        return line.word(4).startswith("TIME")
    return line.word(1) == "SYSTEM" and line.word(2) == "TIME"


def _time_s(line: Line) -> int:
    at = 5 if line.section == "CONT" else 4
    hours = sum(float(part or 0) / 60**i for i, part in enumerate(line.tokens[at].split(":")))
    unit = line.word(at + 1)[:3]
    if unit in ("AM", "PM"):
        hours = hours % 12 + 12 * (unit == "PM")
    return round(hours * _UNITS_H.get(unit, 1) * HOUR_S)


def _initial_setting(network: Network, name: str) -> str:
    link, inp = network.links.index(name), network.inp
    if not network.link_open[link]:
        return "CLOSED"
    if network.link_kind[link] == "pump":
        return next(f"{pump.initial_speed:g}" for pump in network.pumps if pump.link == link)
    given = [line.tokens[5] for line in inp.rows("VALVES") if line.tokens[0] == name and line.word(4) != "GPV"]
    given += [line.tokens[1] for line in inp.rows("STATUS") if line.tokens[0] == name]
    return given[-1] if given else "OPEN"
