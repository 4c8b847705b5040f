"""Sort the controls that scheduling takes over: plain operation goes, and protection is kept or pointed out.

Plain operation goes by tanks' levels, by the time, or by a pressure switch that stands in for a level.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.history import DAY_S
from wdn_rmpc.network.elements import Network, Pump
from wdn_rmpc.network.intent import Companion, own_speeds, setting_of
from wdn_rmpc.network.premises import Case, Premise, cases_of, minutes_of
from wdn_rmpc.network.rules import Action
from wdn_rmpc.network.timers import repeat_period_s

DAY_MINUTES = DAY_S // 60


class Trip(NamedTuple):
    """The pump on this link may not run while the premise holds: on the head at a node, or on its own flow."""

    pump: int
    when: Premise
    action: Action

    def spare(self, measured: Array | float) -> Array | float:
        """How far a head in m, or a flow in L/s, is from tripping it."""
        return self.when.value - measured if self.when.relation == ">" else measured - self.when.value

    def text(self, network: Network) -> str:
        measure, at, relation, value = self.when
        side = "above" if relation == ">" else "below"
        if measure == "flow":
            return f"its flow is {side} {value:.4g} L/s"
        if at in network.reservoirs:
            return f"the head at {network.nodes[at]} is {side} {value:.5g} m"
        return f"the pressure at {network.nodes[at]} is {side} {round(value - network.elevation_m[at], 2):g} m"


class Ban(NamedTuple):
    """The pump on this link may not run between two clock times, in minutes from midnight."""

    pump: int
    since: int
    until: int
    action: Action


@dataclass
class Safeguards:
    cut_outs_m: dict[int, float] = field(default_factory=dict)  # by tank that a station draws on
    trips: list[Trip] = field(default_factory=list)
    bans: list[Ban] = field(default_factory=list)
    switched_at: set[int] = field(default_factory=set)  # the nodes whose pressure stands in for a level
    plain: set[Action] = field(default_factory=set)  # plain operation, wholly or in part
    unread: list[Action] = field(default_factory=list)  # neither plain nor kept
    unsure_bans: list[Action] = field(default_factory=list)


class _Command(NamedTuple):
    """One case in which an action starts or stops a pump."""

    action: Action
    starts: bool
    case: Case

    @property
    def sensed(self) -> list[Premise]:
        return [each for each in self.case if not each.is_timed]

    @property
    def is_plain(self) -> bool:
        return all(each.measure in ("level", "filling") for each in self.sensed)

    def goes_by(self, relation: str) -> Premise | None:
        """The head that it waits for, if it waits for nothing else but the time."""
        match self.sensed:
            case [premise] if (premise.measure, premise.relation) == ("head", relation):
                return premise
        return None


def safeguards_of(
    network: Network,
    pumps: Sequence[Pump],
    others: Collection[int],
    companions: Sequence[Companion],
    fills: Collection[int],
    draws_on: Collection[int],
) -> Safeguards:
    """Of a station, whose `others` are its gates and companions. To shut a valve in line with a pump is to stop it."""
    found, links, seen = Safeguards(), [pump.link for pump in pumps], set()
    for pump in links:
        commands = _commands(network, pump, [pump])
        for link in (each.link for each in companions if pump in each.pumps and each.running and not each.resting):
            commands += _commands(network, link, links)
        found.plain |= {command.action for command in commands if not command.case}
        _sort(network, pump, [command for command in commands if command.case], fills, draws_on, found)
        seen |= {command.action for command in commands}
    moments = {(action.when, action.otherwise) for action in seen}
    for command in (c for link in others for c in _commands(network, link, links) if c.action not in seen):
        if command.is_plain or (command.action.when, command.action.otherwise) in moments:
            found.plain.add(command.action)
        else:
            found.unread.append(command.action)
    found.plain -= set(found.unread)

    # A standby pump has no controls, but it has the mains and the power supply of those that it stands in for.
    spares = [pump.link for pump in pumps if not own_speeds(network, pump)]
    found.trips += [trip._replace(pump=x) for x in spares for trip in found.trips if trip.when.measure == "head"]
    found.bans += [ban._replace(pump=x) for x in spares for ban in found.bans]
    # A pump and its valve may be told the same thing.
    found.trips = list({trip[:2]: trip for trip in found.trips}.values())
    found.bans = list({ban[:3]: ban for ban in found.bans}.values())
    return found


def _sort(
    network: Network,
    pump: int,
    commands: list[_Command],
    fills: Collection[int],
    draws_on: Collection[int],
    found: Safeguards,
) -> None:
    """Put each of a pump's commands in its place in `found`."""
    switches = _pressure_switches(network, commands, fills)
    trips = [Trip(pump, c.case[0], c.action) for c in commands if c not in switches and _is_trip(c, pump)]
    bans, unsure = _bans(network, pump, commands)
    found.trips += trips
    found.bans += bans
    found.unsure_bans += unsure
    found.switched_at |= {command.sensed[0].at for command in switches if not command.starts}
    for command in commands:
        action, starts, case = command
        low = [p for p in case if (p.measure, p.relation) == ("level", "<") and p.at not in fills and not starts]
        if low and len(case) == 1:
            _, tank, _, level_m = low[0]
            if network.tanks[tank].bottom_m < level_m < network.tanks[tank].top_m:
                found.cut_outs_m[tank] = max(level_m, found.cut_outs_m.get(tank, -np.inf))
            else:
                found.plain.add(action)
        elif any(each.at in draws_on for each in low):  # a cut-out that holds only at times
            found.unread.append(action)
        elif command in switches or command.is_plain or _resets(command, trips):
            if command.sensed or action not in [*unsure, *(ban.action for ban in bans)]:
                found.plain.add(action)
        elif not _is_trip(command, pump):
            found.unread.append(action)


def unread_actions(network: Network, valve: int) -> list[Action]:
    """Those on a scheduled valve that go by anything but levels and the time."""
    return [command.action for command in _commands(network, valve, [valve]) if not command.is_plain]


def _commands(network: Network, link: int, own: Collection[int]) -> list[_Command]:
    """A premise on the status of the `own` links adds nothing: only a pump that runs can be stopped."""
    commands = []
    for action in network.actions.get(network.links[link], ()):
        if not np.isnan(setting := setting_of(network, link, action)):
            for case in cases_of(network, action):
                rest = tuple(each for each in case if not (each.measure == "status" and each.at in own))
                commands.append(_Command(action, setting > 0, rest))
    return commands


def _is_trip(command: _Command, pump: int) -> bool:
    match command:
        case (_, False, [Premise(measure, at, "<" | ">", value)]) if np.isfinite(value):
            return measure == "head" or ((measure, at) == ("flow", pump) and value > 0)
    return False


def _resets(command: _Command, trips: Iterable[Trip]) -> bool:
    """Whether it is a start that waits for nothing but levels, the time, and trips to clear."""
    cleared = {(trip.when.measure, trip.when.at, "<" if trip.when.relation == ">" else ">") for trip in trips}
    return command.starts and command._replace(case=tuple(p for p in command.case if p[:3] not in cleared)).is_plain


def _pressure_switches(network: Network, commands: list[_Command], fills: Collection[int]) -> list[_Command]:
    """The starts on a low pressure and the stops on a high one that stand in for the level of a tank.

    A trip with a reset is written the same way. It differs in that levels or timers do the daily work, or in that it
    would restart the pump even with the tank full.
    """
    top_m = max((network.tanks[i].elevation_m + network.tanks[i].top_m for i in fills), default=-np.inf)
    plain_stops = [c for c in commands if c.is_plain and not c.starts]
    has_plain_start = any(c.is_plain and c.starts for c in commands)
    if has_plain_start and plain_stops:
        return []
    stops_by_level = any(p.measure == "level" and p.at in fills for c in plain_stops for p in c.case)
    starts = [(c, p) for c in commands if c.starts and (p := c.goes_by("<")) and p.value < top_m]
    stops = [(c, p) for c in commands if not c.starts and (p := c.goes_by(">"))]
    return [c for c, _ in starts] + [
        stop
        for stop, high in stops
        if any(low.at == high.at for _, low in starts)
        and not (stops_by_level and high.value > top_m)
        # Of two stops at one node, the higher guards against the failure of the lower.
        and not (len(stop.case) == 1 and any(p.at == high.at and p.value < high.value for _, p in stops))
    ]


def _bans(network: Network, pump: int, commands: list[_Command]) -> tuple[list[Ban], list[Action]]:
    """The rules that hold the pump off by the time alone, though a level would start it; and those that might."""
    count = (repeat_period_s(network) or DAY_S) // 60
    starts = [c for c in commands if c.starts]
    if not any(start.sensed for start in starts):
        return [], []
    held = [c for c in commands if not (c.starts or c.sensed or any(each.relation == "=" for each in c.case))]
    bans, unsure = [], []
    for action in dict.fromkeys(c.action for c in held):
        off = minutes_of(network, [c.case for c in held if c.action == action], count)
        rivals = [c for c in starts if (minutes_of(network, [c.case], count) & off).any()]
        winners = [c for c in rivals if not _outranks(action, c.action)]
        # A rule that is meant to start the pump in those hours shows that it can run then.
        if not off.any() or any(c.action.priority > action.priority or c.sensed != list(c.case) for c in winners):
            continue
        overrides = any(c.sensed for c in rivals)
        is_timer = any(c.action.premises == action.premises for c in starts)  # it also starts the pump
        days = off.reshape(-1, DAY_MINUTES)
        if overrides and not (winners or is_timer) and (days == days[0]).all():
            bans += [Ban(pump, *span, action) for span in _spans(np.roll(days[0], network.clock_start_s // 60))]
        elif overrides or not is_timer:
            unsure.append(action)
    return bans, unsure


def _outranks(rule: Action, other: Action) -> bool:
    """EPANET applies controls after rules, and of two rules with one priority it takes the first."""
    return bool(other.rule) and (rule.priority, other.line.number) > (other.priority, rule.line.number)


def _spans(off: Array) -> list[tuple[int, int]]:
    """From and until which minute of the day. A span may pass midnight."""
    if off.all():
        return [(0, DAY_MINUTES)]
    change = off.astype(int) - np.roll(off, 1)
    since, until = np.flatnonzero(change > 0), np.flatnonzero(change < 0)
    return list(zip(since.tolist(), np.roll(until, -int(until[0] < since[0])).tolist(), strict=True))
