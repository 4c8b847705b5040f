"""Repeat the file's timed controls and rules past its duration, as its patterns repeat."""

import math
from dataclasses import replace

from wdn_rmpc.model.history import DAY_S
from wdn_rmpc.network.elements import HOUR_S, Network
from wdn_rmpc.network.inp import Inp, Line, row
from wdn_rmpc.network.premises import cases_of, minutes_of, time_s
from wdn_rmpc.network.rules import or_groups, rules_of


def repeat_period_s(network: Network) -> int:
    """The whole days that hold the file's duration and every timer in it; 0 if it has no timer."""
    times_s = [time_s(line) for line in network.inp.rows("CONTROLS", "RULES") if _is_timed(line)]
    return max(math.ceil(max(network.duration_s, *times_s) / DAY_S), 1) * DAY_S if times_s else 0


def reset_links(network: Network) -> list[str]:
    """The links that only the time moves, and that must be set back to begin each period as they began the first.

    Clock times repeat by themselves in a file of several days, which shows how one day leads into the next.
    """
    period_s = repeat_period_s(network) or DAY_S
    measures = ("time", "clock") if network.duration_s <= period_s == DAY_S else ("time",)
    patterned, found = {pump.name for pump in network.pumps if pump.speed_pattern}, []
    for link, actions in network.actions.items():
        cases = [case for action in actions for case in cases_of(network, action)]
        if link not in patterned and all(premise.measure in measures for case in cases for premise in case):
            at_end = any(_is_timed(action.line) and time_s(action.line) == period_s for action in actions)
            found += [] if at_end or minutes_of(network, cases, 1)[0] else [link]
    return found


def with_timers_repeated(inp: Inp, network: Network, hours: int) -> Inp:
    period_s = repeat_period_s(network) or DAY_S
    if period_s >= hours * HOUR_S:
        return inp
    starts_s = range(0, hours * HOUR_S, period_s)
    timers = [(link, _initial_setting(network, link), 0) for link in reset_links(network)]
    timers += [(line.tokens[1], line.tokens[2], time_s(line)) for line in inp.rows("CONTROLS") if _is_timed(line)]
    texts = [
        row("LINK", link, value, "AT", "TIME", hours_text(start_s + at_s))
        for start_s in starts_s[1:]
        for link, value, at_s in timers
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
    return [*premise.tokens[1:4], hours_text(time_s(premise) + by_s)] if _is_timed(premise) else premise.tokens[1:]


def _is_timed(line: Line) -> bool:
    if line.section == "CONT":
        return line.word(4).startswith("TIME")
    return line.word(1) == "SYSTEM" and line.word(2) == "TIME"


def _initial_setting(network: Network, name: str) -> str:
    link, inp = network.links.index(name), network.inp
    if not network.link_open[link]:
        return "CLOSED"
    if network.link_kind[link] == "pump":
        return next(f"{pump.initial_speed:g}" for pump in network.pumps if pump.link == link)
    given = [line.tokens[5] for line in inp.rows("VALVES") if line.tokens[0] == name and line.word(4) != "GPV"]
    given += [line.tokens[1] for line in inp.rows("STATUS") if line.tokens[0] == name]
    return given[-1] if given else "OPEN"
