"""The file's controls and rules: which links they act on, and how to take links out of their hands."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

from wdn_rmpc.network.inp import Inp, Line, row

_OPPOSITE = {"=": "<>", "<>": "=", "IS": "NOT", "NOT": "IS", "<": ">=", ">=": "<", ">": "<=", "<=": ">"}
_OPPOSITE |= {"BELOW": ">=", "ABOVE": "<="}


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


def switched_links(inp: Inp) -> set[str]:
    """The IDs of the links that a control or a rule acts on."""
    actions = [action for rule in rules_of(inp) for action in rule.then + rule.otherwise]
    return {line.tokens[1] for line in inp.rows("CONTROLS")} | {action.tokens[2] for action in actions}


def release(inp: Inp, links: Collection[str]) -> Inp:
    """Remove every control, rule action, status and speed pattern on these links, and keep the others."""
    texts = [text for rule in rules_of(inp) for text in _without(rule, links)]
    inp = inp.drop("RULES").add("RULES", texts) if inp.rows("RULES") else inp
    inp = inp.drop("CONTROLS", lambda line: line.tokens[1] in links)
    inp = inp.drop("STATUS", lambda line: line.tokens[0] in links)
    return inp.edit("PUMPS", lambda line: _without_speed(line) if line.tokens[0] in links else line)


def _without_speed(pump: Line) -> Line:
    tokens = list(pump.tokens)
    for i in reversed(range(3, len(tokens) - 1, 2)):
        if tokens[i].upper().startswith(("PATT", "SPEE")):
            del tokens[i : i + 2]
    return replace(pump, text=row(*tokens))


def _without(rule: Rule, links: Collection[str]) -> list[str]:
    then, otherwise = ([a for a in part if a.tokens[2] not in links] for part in (rule.then, rule.otherwise))
    closing = [line.text for line in rule.closing]
    if then:
        premises = _joined("IF", rule.premises, keep_or=True)
        return [
            row("RULE", rule.name),
            *premises,
            *_joined("THEN", then),
            *_joined("ELSE", otherwise),
            *closing,
        ]
    # A rule needs a THEN. EPANET reads premises as an AND of ORs, so the ELSE holds when any one OR group fails.
    groups: list[list[Line]] = []
    for premise in rule.premises if otherwise else []:
        if premise.word(0) != "OR":
            groups.append([])
        at = 3 if premise.word(1) == "SYSTEM" else 4
        groups[-1].append(premise.with_token(at, _OPPOSITE[premise.word(at)]))
    return [
        text
        for i, group in enumerate(groups)
        for text in (
            row("RULE", f"{rule.name[:26]}~{i}"),
            *_joined("IF", group),
            *_joined("THEN", otherwise),
            *closing,
        )
    ]


def _joined(first: str, clauses: list[Line], keep_or: bool = False) -> list[str]:
    return [
        row(first if i == 0 else line.word(0) if keep_or else "AND", *line.tokens[1:]) for i, line in enumerate(clauses)
    ]
