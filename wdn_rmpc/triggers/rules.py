"""Write trigger levels into a network's file as EPANET rules, in place of its plain operation."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wdn_rmpc.model.history import HOUR_S
from wdn_rmpc.network.conditions import Conditions, with_conditions
from wdn_rmpc.network.inp import Inp, Line, row
from wdn_rmpc.network.premises import Premise
from wdn_rmpc.network.rules import release
from wdn_rmpc.network.settings import setting_text
from wdn_rmpc.network.stations import Station
from wdn_rmpc.network.timers import hours_text
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.signals.time_of_use.when import MINUTES, show_time
from wdn_rmpc.triggers.table import Setting, TriggerTable

RULE_STEP_S = 60  # EPANET looks at its rules this often. A PLC acts at once
RESTART_M = 0.2  # above a cut-out, so that a pump does not start again as soon as it has stopped

Clause = tuple[object, ...]  # the words of a premise or an action
Condition = list[list[Clause]]  # an AND of ORs, as EPANET reads premises


class Rule(NamedTuple):
    comment: str
    when: Condition
    settings: dict[int, float]  # by link


class Controls:
    """The rules for one table on one network, which may be a scenario's own plant, from this hour of the run."""

    def __init__(self, controlled: ControlledNetwork, table: TriggerTable, first_hour: int = 0) -> None:
        self._network, self._table, self._first_hour = controlled.network, table, first_hour
        network, tuned = self._network, {setting.pump for setting in table.settings}
        self._stations = [station for station in controlled.stations if any(p.name in tuned for p in station.pumps)]
        self._pumps = {
            pump.name: (pump.link, station, drive.fixed_speed)
            for station, drive in zip(controlled.stations, controlled.fixed_drives, strict=True)
            for pump in station.pumps
            if pump.name in tuned
        }
        self.links = [link for link, _, _ in self._pumps.values()]
        self._followers = [each for station in self._stations for each in _followers(station, self.links)]
        self.links += [each.link for each in self._followers]
        days = list(zip(table.calendar.day_type, table.calendar.shift, strict=True))
        self._days = sorted(set(days))
        self._day_numbers = np.roll([self._days.index(day) + 1 for day in days], -first_hour)
        taken = {name.upper() for name in (*network.nodes, *network.pattern_names)}
        self._calendar = next(name for i in range(1000) if (name := f"DayType{i or ''}").upper() not in taken)

    def inp(self, conditions: Conditions) -> Inp:
        """Protection stands first, in the file's words and then in ours: of two rules, EPANET obeys the earlier."""
        network, has_calendar = self._network, len(self._days) > 1
        inp = with_conditions(network, conditions, hourly=has_calendar)
        if not self.links:
            return inp
        names = [network.links[link] for link in self.links]
        plain = {action for station in self._stations for action in station.safeguards.plain}
        kept = {action.line.number for name in names for action in network.actions.get(name, ()) if action not in plain}
        inp = release(inp, names, kept - {0})
        first = self.first_settings(self._table.settings)
        inp = inp.add("STATUS", [row(network.links[x], setting_text(network, x, value)) for x, value in first.items()])
        inp = inp.drop("TIMES", lambda line: line.starts("RULE"))
        inp = inp.add("TIMES", [f" RULE TIMESTEP {hours_text(min(network.rule_step_s, RULE_STEP_S))}"])
        inp = self._with_calendar(inp) if has_calendar else inp
        rules = [*self._interlocks(), *self._level_rules(), *self._resting_rules()]
        texts = [text for number, rule in enumerate(rules, start=1) for text in self._written(number, rule)]
        # EPANET reads a rule only after the elements that it names.
        return Inp(inp.name, (*inp.lines, *(Line("RULE", text) for text in ("[RULES]", *texts))))

    def first_settings(self, settings: Sequence[Setting]) -> dict[int, float]:
        """Of each of `links` at the start, since EPANET first looks at its rules a step later."""
        network, table, first_s = self._network, self._table, self._first_hour * HOUR_S
        day_type, shift = self._days[self._day_numbers[0] - 1]
        minute, levels_m = network.clock_start_s // 60 + shift, {tank.name: tank.initial_m for tank in network.tanks}
        out = {each.pump for each in table.daily_outages if _is_within(minute, each.since, each.until)}
        out |= {pump for pump, since_s, until_s in table.dated_outages_s if since_s <= first_s < until_s}
        found = {}
        for each in settings:
            if each.day_type == day_type and _is_within(minute, each.since, each.until):
                (link, station, speed), level_m = self._pumps[each.pump], levels_m[each.tank]
                is_free = each.pump not in out and all(network.tanks[i].initial_m > m for i, m in station.cut_outs_m)
                found[link] = speed if is_free and level_m < each.on_m else 0.0
        for link, pumps, running, resting in self._followers:
            found[link] = running if any(found[pump] for pump in pumps) else resting
        return {link: found[link] for link in self.links}

    def premise_values(self, settings: Sequence[Setting], rule_count: int) -> Iterator[tuple[int, int, float]]:
        """What turns the open file into that of other levels for the same periods: a rule, its premise and a value."""
        rules = [(each, shift, stops) for each, _, shift in self._dated(settings) for stops in (False, True)]
        first = rule_count - sum(len(each.pumps) > 1 for each in self._followers) - len(rules) + 1
        for number, (each, shift, stops) in enumerate(rules, start=first):
            yield number, 1, (each.off_m if stops else each.on_m) / self._network.m_per_unit
            if each.since != each.until or len(self._days) > 1:
                yield number, 3, 60 * _end(each.until - shift, each.no_stop_minutes if stops else each.no_start_minutes)

    def _dated(self, settings: Sequence[Setting]) -> Iterator[tuple[Setting, int, int]]:
        """Each setting, with the number and the shift of every way in which the clock stands on its type of day."""
        for each in settings:
            yield from ((each, i + 1, shift) for i, (day, shift) in enumerate(self._days) if day == each.day_type)

    def _level_rules(self) -> Iterator[Rule]:
        for each, number, shift in self._dated(self._table.settings):
            link, station, speed = self._pumps[each.pump]
            tank = [tank.name for tank in self._network.tanks].index(each.tank)
            on, off = (self._premise(Premise("level", tank, *limit)) for limit in (("<", each.on_m), (">", each.off_m)))
            starts, stops = (
                [*self._between(each.since - shift, each.until - shift, early), *self._on_days([number])]
                for early in (each.no_start_minutes, each.no_stop_minutes)
            )
            starts += [[self._premise(Premise("level", at, ">", m + RESTART_M))] for at, m in station.cut_outs_m]
            title = f"Pump {each.pump}, {self._table.day_types[each.day_type].name} from {show_time(each.since)}"
            yield Rule(f"{title}: on below {each.on_m:.2f} m", [[on], *starts], self._switched(link, speed))
            yield Rule(f"{title}: off above {each.off_m:.2f} m", [[off], *stops], self._switched(link, 0.0))

    def _interlocks(self) -> Iterator[Rule]:
        table, first_s = self._table, self._first_hour * HOUR_S
        for name, (link, station, _) in self._pumps.items():
            stop = self._switched(link, 0.0)
            for at, level_m in station.cut_outs_m:
                yield Rule(f"Pump {name}: cut-out", [[self._premise(Premise("level", at, "<", level_m))]], stop)
            for trip in (trip for trip in station.trips if trip.pump == link):
                # A pump at rest has no flow, and must still be able to start.
                runs: Condition = [[("LINK", name, "STATUS", "IS", "OPEN")]] if trip.when.measure == "flow" else []
                yield Rule(f"Pump {name}: trip", [[self._premise(trip.when)], *runs], stop)
            for _, since, until in (each for each in table.daily_outages if each.pump == name):
                for shift in sorted({shift for _, shift in self._days}):
                    days = self._on_days([number for number, day in enumerate(self._days, 1) if day[1] == shift])
                    # A step early, or the pump would be found running as the outage begins.
                    yield Rule(f"Pump {name}: outage", [*days, *self._between(since - shift - 1, until - shift)], stop)
            for pump, since_s, until_s in table.dated_outages_s:
                if pump == name and until_s > first_s:
                    since_h, until_h = (hours_text(max(s - first_s, 0)) for s in (since_s - RULE_STEP_S, until_s))
                    during: Condition = [[("SYSTEM", "TIME", ">=", since_h)], [("SYSTEM", "TIME", "<", until_h)]]
                    yield Rule(f"Pump {name}: outage", during, stop)

    def _resting_rules(self) -> Iterator[Rule]:
        network = self._network
        for link, pumps, _, resting in self._followers:
            if len(pumps) > 1:
                at_rest: Condition = [[("LINK", network.links[x], "STATUS", "IS", "CLOSED")] for x in sorted(pumps)]
                yield Rule(f"{network.links[link]} moves with its pumps", at_rest, {link: resting})

    def _switched(self, pump: int, speed: float) -> dict[int, float]:
        """With the links that move with it. Those of several pumps stay as they are when one stops."""
        settings = {pump: speed}
        for link, pumps, running, resting in self._followers:
            if pump in pumps and (speed or len(pumps) == 1):
                settings[link] = running if speed else resting
        return settings

    def _on_days(self, numbers: list[int]) -> Condition:
        return [[("NODE", self._calendar, "HEAD", "=", n) for n in numbers]] if len(numbers) < len(self._days) else []

    def _between(self, since: int, until: int, early: int = 0) -> Condition:
        """At midnight's own instant, rules still see the day before. So with a calendar, periods begin just after."""
        has_calendar, since = len(self._days) > 1, since % MINUTES
        if since == until % MINUTES and not has_calendar:
            return []
        after: Clause = ("SYSTEM", "CLOCKTIME", ">" if has_calendar else ">=", show_time(since))
        before: Clause = ("SYSTEM", "CLOCKTIME", "<", show_time(_end(until, early)))
        return [[after], [before]] if since < _end(until, 0) else [[after, before]]

    def _premise(self, premise: Premise) -> Clause:
        network, (measure, at, relation, value) = self._network, premise
        side = "ABOVE" if relation == ">" else "BELOW"
        if measure == "flow":
            return "LINK", network.links[at], "FLOW", side, value / network.lps_per_unit
        if measure == "level":
            return "TANK", network.tanks[at].name, "LEVEL", side, value / network.m_per_unit
        return "NODE", network.nodes[at], "HEAD", side, value / network.m_per_unit

    def _written(self, number: int, rule: Rule) -> list[str]:
        network, texts = self._network, [f"; {rule.comment}", f"RULE trigger{number}"]
        always: Condition = [[("SYSTEM", "TIME", ">=", 0)]]
        for i, group in enumerate(rule.when or always):
            texts += [row("OR" if j else "AND" if i else "IF", *clause) for j, clause in enumerate(group)]
        for i, (link, value) in enumerate(rule.settings.items()):
            word = setting_text(network, link, value)
            if network.link_kind[link] == "pump":
                word = {"0": "CLOSED", "1": "OPEN"}.get(word, word)
            variable = "STATUS" if word.isalpha() else "SETTING"
            texts.append(row("AND" if i else "THEN", "LINK", network.links[link], variable, "IS", word))
        return [*texts, ""]

    def _with_calendar(self, inp: Inp) -> Inp:
        """EPANET's rules know no day of the week. A reservoir on no pipe tells it by its head, for any duration."""
        network, name = self._network, self._calendar
        steps = self._day_numbers.repeat(HOUR_S // network.fine_step_s)
        steps = np.roll(steps, network.pattern_start_s // network.fine_step_s).tolist()
        inp = inp.add("PATTERNS", [row(name, *steps[i : i + 24]) for i in range(0, len(steps), 24)])
        # After the last tank, so that the other nodes keep their numbers.
        end = max(i for i, line in enumerate(inp.lines) if line.section in ("TANK", "RESE")) + 1
        days = [f"{self._table.day_types[day_type].name} ({shift:+} min)" for day_type, shift in self._days]
        key = [f"; Head {number}: {day.removesuffix(' (+0 min)')}" for number, day in enumerate(days, start=1)]
        added = (Line("RESE", text) for text in ("[RESERVOIRS]", *key, row(name, 1, name), ""))
        return replace(inp, lines=(*inp.lines[:end], *added, *inp.lines[end:]))


class _Follower(NamedTuple):
    """A bypass, or a valve that moves with the pumps."""

    link: int
    pumps: frozenset[int]
    running: float
    resting: float


def _followers(station: Station, tuned: Collection[int]) -> list[_Follower]:
    """One that also moves with a pump that keeps its own controls is left to the file."""
    found = [_Follower(*each) for each in station.companions]
    for stage in station.stages:
        found += [_Follower(gate, frozenset(pump.link for pump in stage.pumps), 0.0, 1.0) for gate in stage.gates]
    return [each for each in found if each.pumps <= set(tuned)]


def _is_within(minute: int, since: int, until: int) -> bool:
    return (minute - since) % MINUTES < ((until - since) % MINUTES or MINUTES)


def _end(until: int, early: int) -> int:
    """Midnight is 24:00."""
    return max((until % MINUTES or MINUTES) - early, 0)
