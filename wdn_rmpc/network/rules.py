"""The file's controls and rules: which links they act on, and how to take links out of their hands."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from wdn_rmpc.network.inp import Inp, Line, row


class Action(NamedTuple):
    """What a control or a rule does to one link."""

    value: str  # OPEN, CLOSED or a number
    when: tuple[str, ...]  # its condition, spelt so that equal ones compare equal
    line: Line
    premises: tuple[Line, ...]  # a control's is its own line
    otherwise: bool = False  # it is taken when the condition fails
    rule: str = ""
    priority: float = 0.0

    @property
    def turns_on(self) -> bool:
        return not (self.value.startswith("CLOSE") or re.fullmatch(r"0*\.?0*", self.value))


@dataclass
class Rule:
    name: str
    premises: list[Line] = field(default_factory=list)
    then: list[Line] = field(default_factory=list)
    otherwise: list[Line] = field(default_factory=list)
    closing: list[Line] = field(default_factory=list)  # PRIORITY, and EPANET 2.3's DISABLED
    lines: list[Line] = field(default_factory=list)


def rules_of(inp: Inp) -> list[Rule]:
    rules: list[Rule] = []
    part: list[Line] = []
    for line in inp.rows("RULES"):
        if line.starts("RULE"):
            rules.append(Rule(" ".join(line.tokens[1:2])))
            part = []
        if rules:
            rule = rules[-1]
            opens = {"IF": rule.premises, "THEN": rule.then, "ELSE": rule.otherwise}
            opens |= dict.fromkeys(("PRIORITY", "DISABLED", "ENABLED"), rule.closing)
            part = opens.get(line.word(0), part)
            part.append(line)
            rule.lines.append(line)
    return rules


def or_groups(premises: Iterable[Line]) -> list[list[Line]]:
    """EPANET reads premises as an AND of ORs."""
    groups: list[list[Line]] = []
    for premise in premises:
        if premise.word(0) != "OR" or not groups:
            groups.append([])
        groups[-1].append(premise)
    return groups


def actions_by_link(inp: Inp) -> dict[str, list[Action]]:
    """For the ID of each link that a control or a rule acts on."""
    actions = defaultdict(list)
    for line in inp.rows("CONTROLS"):
        actions[line.tokens[1]].append(Action(line.word(2), _spelt(line.tokens[4:]), line, (line,)))
    for rule in rules_of(inp):
        when = _spelt([token for premise in rule.premises for token in premise.tokens][1:])
        premises = tuple(rule.premises)
        priority = next((float(line.tokens[1]) for line in rule.closing if line.starts("PRIO")), 0.0)
        for otherwise, part in enumerate((rule.then, rule.otherwise)):
            for line in part:
                action = Action(line.word(5), when, line, premises, bool(otherwise), rule.name, priority)
                actions[line.tokens[2]].append(action)
    return dict(actions)


def release(inp: Inp, links: Collection[str], kept: Collection[int] = ()) -> Inp:
    """Remove every control, rule action, status and speed pattern on these links, bar the actions on `kept` lines."""
    if rules := rules_of(inp):
        idle = _idle_action(inp, links)
        inp = inp.drop("RULES").add("RULES", [text for rule in rules for text in _without(rule, links, kept, idle)])
    inp = inp.drop("CONTROLS", lambda line: line.tokens[1] in links and line.number not in kept)
    inp = inp.drop("STATUS", lambda line: line.tokens[0] in links)
    return inp.edit("PUMPS", lambda line: _without_speed(line) if line.tokens[0] in links else line)


def _spelt(tokens: list[str]) -> tuple[str, ...]:
    def plain(token: str) -> str:
        return f"{float(token):g}" if re.fullmatch(r"\d+\.\d*", token) else token.upper()

    return tuple(map(plain, tokens))


def _without_speed(pump: Line) -> Line:
    tokens = list(pump.tokens)
    for i in reversed(range(3, len(tokens) - 1, 2)):
        if tokens[i].upper().startswith(("PATT", "SPEE")):
            del tokens[i : i + 2]
    return replace(pump, text=row(*tokens))


def _idle_action(inp: Inp, released: Collection[str]) -> str:
    """A rule needs a THEN, and not every premise has an opposite. EPANET does nothing about the status ACTIVE."""
    switched = actions_by_link(inp)
    pipes = [line.tokens[0] for line in inp.rows("PIPES") if line.word(-1) != "CV" and line.tokens[0] not in switched]
    return row("THEN", "LINK", [*pipes, *released, ""][0], "STATUS", "IS", "ACTIVE") + " ; does nothing"


def _without(rule: Rule, links: Collection[str], kept: Collection[int], idle: str) -> list[str]:
    then, otherwise = (
        [action for action in part if action.tokens[2] not in links or action.number in kept]
        for part in (rule.then, rule.otherwise)
    )
    if not then and not otherwise:
        return []
    return [
        row("RULE", rule.name),
        *_joined("IF", rule.premises, keep_or=True),
        *(_joined("THEN", then) or [idle]),
        *_joined("ELSE", otherwise),
        *(line.text for line in rule.closing),
    ]


def _joined(first: str, clauses: list[Line], keep_or: bool = False) -> list[str]:
    return [
        row(first if i == 0 else line.word(0) if keep_or else "AND", *line.tokens[1:]) for i, line in enumerate(clauses)
    ]
