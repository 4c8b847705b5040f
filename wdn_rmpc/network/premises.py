"""The conditions under which the file's controls and rules act, in one form for both."""

import math
from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.history import DAY_S
from wdn_rmpc.network.elements import HOUR_S, Network
from wdn_rmpc.network.inp import Line
from wdn_rmpc.network.rules import Action, or_groups

MOST_CASES = 1000  # of one rule; beyond that, its premises are taken as one case
_UNITS_H = {"SEC": 1 / HOUR_S, "MIN": 1 / 60, "DAY": 24}
_RELATIONS = {"BELOW": "<", "<=": "<", "ABOVE": ">", ">=": ">", "IS": "=", "NOT": "<>"}
_OPPOSITES = {"<": ">", ">": "<", "=": "<>", "<>": "="}


class Premise(NamedTuple):
    """`measure` says what `at` and `value` are:

    "level" of a tank (its place in the network's list) and "head" at another node, in m; "flow" in a link, in L/s;
    "status" of a link, 1 for open; "time" and "clock", in s; "filling" for a tank's time to fill or drain; "other".
    """

    measure: str
    at: int
    relation: str  # <, >, = or <>
    value: float

    @property
    def is_timed(self) -> bool:
        return self.measure in ("time", "clock")


Case = tuple[Premise, ...]  # all of these hold


def cases_of(network: Network, action: Action) -> list[Case]:
    """The action is taken in any of these cases."""
    groups = [[_premise(network, line) for line in group] for group in or_groups(action.premises)]
    if action.otherwise:
        return [tuple(each._replace(relation=_OPPOSITES[each.relation]) for each in group) for group in groups]
    if math.prod(map(len, groups)) > MOST_CASES:
        return [tuple(each for group in groups for each in group)]
    return list(product(*groups))


def level_premises(network: Network, action: Action) -> list[Premise]:
    """Those of its premises that are on a tank's level, each once."""
    return list(dict.fromkeys(each for case in cases_of(network, action) for each in case if each.measure == "level"))


def minutes_of(network: Network, cases: Iterable[Case], count: int) -> Array:
    """For each of a run's first minutes, whether the time allows any of these cases."""
    middle_s, allowed = 60 * np.arange(count) + 30, np.zeros(count, dtype=bool)
    for case in cases:
        holds = np.ones(count, dtype=bool)
        for measure, _, relation, value_s in (each for each in case if each.is_timed):
            past_s = ((middle_s + network.clock_start_s) % DAY_S if measure == "clock" else middle_s) - value_s
            is_then = (past_s > -30) & (past_s <= 30)
            holds &= {"<": past_s < 0, ">": past_s >= 0, "=": is_then, "<>": ~is_then}[relation]
        allowed |= holds
    return allowed


def time_s(line: Line) -> int:
    """Of a timed control or premise."""
    at = 5 if line.section == "CONT" else 4
    hours = sum(float(part or 0) / 60**i for i, part in enumerate(line.tokens[at].split(":")))
    unit = line.word(at + 1)[:3]
    if unit in ("AM", "PM"):
        hours = hours % 12 + 12 * (unit == "PM")
    return round(hours * _UNITS_H.get(unit, 1) * HOUR_S)


def _premise(network: Network, line: Line) -> Premise:
    if line.section == "CONT":
        if line.word(4).startswith("TIME"):
            return Premise("time", 0, "=", time_s(line))
        if line.word(4).startswith("CLOC"):
            return Premise("clock", 0, "=", time_s(line) % DAY_S)
        # A control goes by a junction's pressure or a tank's level. One on a reservoir acts whatever the head.
        name, relation = line.tokens[5], _RELATIONS[line.word(6)[:5]]
        variable = "PRES" if name in network.junctions else "LEVE"
        if network.nodes.index(name) in network.reservoirs:
            return Premise("other", 0, relation, math.nan)
        return _on_node(network, name, variable, relation, number(line.word(7)))

    if line.word(1).startswith("SYSTEM"):
        measure = {"TIME": "time", "CLOC": "clock"}.get(line.word(2)[:4], "other")
        return Premise(measure, 0, _relation(line.word(3)), math.nan if measure == "other" else time_s(line))
    name, variable, relation, word = line.tokens[2], line.word(3)[:4], _relation(line.word(4)), line.word(5)
    if variable == "FLOW":
        return Premise("flow", network.links.index(name), relation, number(word) * network.lps_per_unit)
    if variable == "STAT":
        return Premise("status", network.links.index(name), relation, float(not word.startswith("CLOSED")))
    if variable in ("PRES", "LEVE", "HEAD", "GRAD"):
        return _on_node(network, name, variable, relation, number(word))
    return Premise("filling" if variable in ("FILL", "DRAI") else "other", 0, relation, math.nan)


def _on_node(network: Network, name: str, variable: str, relation: str, value: float) -> Premise:
    node = network.nodes.index(name)
    above_m = value * (network.m_per_pressure_unit if variable == "PRES" else network.m_per_unit)
    if variable in ("HEAD", "GRAD"):
        above_m -= network.elevation_m[node]
    for i, tank in enumerate(network.tanks):
        if tank.node == node:
            return Premise("level", i, relation, round(float(above_m), 6))
    return Premise("head", node, relation, float(above_m + network.elevation_m[node]))


def _relation(word: str) -> str:
    """EPANET matches a word by its first letters."""
    return next((_RELATIONS.get(each, each) for each in (*_RELATIONS, "<>", "<", ">") if word.startswith(each)), "=")


def number(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        return math.nan
