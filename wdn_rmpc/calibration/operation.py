"""How the pumps were really worked: the levels at which they switched, and those that never did."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.estimation.record import on_the_wall_s, switch_logs
from wdn_rmpc.estimation.switches import SwitchLog
from wdn_rmpc.model.history import DAY_S
from wdn_rmpc.network.elements import Network
from wdn_rmpc.network.inp import Inp, Line, row
from wdn_rmpc.network.premises import Case, Premise, cases_of, minutes_of, number
from wdn_rmpc.signals.history.series import History, Point, Series

LEAST_SWITCHES = 4
AGREEING = 0.6  # the share of them that must lie near one level
NEAR_M = 0.08  # a trigger level that is so near the file's is left alone
SLOPE_S = 600  # the least time over which a level's slope is taken


class Trigger(NamedTuple):
    """A control or a rule that switches one link at one tank's level."""

    link: int
    turns_on: bool
    premise: Premise
    line: Line  # which holds the level
    case: Case


class Moved(NamedTuple):
    trigger: Trigger
    level_m: float


@dataclass(frozen=True)
class Operation:
    moved: list[Moved]
    statuses: dict[str, bool]  # pumps without controls that always ran, or never, against the file
    unexplained: list[str]  # links that the file's controls do not switch as the history does

    def applied_to(self, inp: Inp, network: Network) -> Inp:
        shifts_m = {each.trigger.line.number: each.level_m - each.trigger.premise.value for each in self.moved}

        def shifted(line: Line) -> Line:
            if line.number not in shifts_m:
                return line
            at, is_pressure = (7, False) if line.section == "CONT" else (5, line.word(3).startswith("PRES"))
            unit_m = network.m_per_pressure_unit if is_pressure else network.m_per_unit
            return line.with_token(at, round(number(line.word(at)) + shifts_m[line.number] / unit_m, 2))

        inp = inp.edit("CONTROLS", shifted).edit("RULES", shifted)
        if not self.statuses:
            return inp
        inp = inp.drop("STATUS", lambda line: line.tokens[0] in self.statuses)
        return inp.add("STATUS", [row(name, "Open" if on else "Closed") for name, on in self.statuses.items()])


def operation_in(network: Network, history: History, since_s: float, until_s: float = np.inf) -> Operation:
    logs, triggers = switch_logs(network, history), list(_triggers(network))
    moved, statuses, unexplained = [], {}, []
    for link, log in logs.items():
        name, is_recent = network.links[link], (log.seen_s >= since_s) & (log.seen_s < until_s)
        if name not in network.actions and not any(p.speed_pattern for p in network.pumps if p.link == link):
            is_on = log.is_on(log.sampled_s[(log.sampled_s >= since_s) & (log.sampled_s < until_s)])
            if 0.02 < is_on.mean() < 0.98:
                unexplained.append(name)
            elif len(is_on) and (is_on.mean() > 0.5) != network.link_open[link]:
                statuses[name] = not network.link_open[link]
        own = [each for each in triggers if each.link == link and _gauge(network, history, each)]
        found = _levels_found(network, history, log, is_recent & ~_is_by_clock(network, history, log, name), own)
        moved += [each for each in found.values() if each]
        if own and is_recent.sum() >= 4 * LEAST_SWITCHES and not found:
            unexplained.append(name)
    # A valve or a pump that is not logged goes on switching together with one that is.
    together = {(each.trigger.turns_on, each.trigger.case): each for each in moved}
    for trigger in triggers:
        if trigger.link not in logs and (leader := together.get((trigger.turns_on, trigger.case))):
            moved.append(leader._replace(trigger=trigger))
    return Operation(moved, statuses, unexplained)


def _triggers(network: Network) -> Iterator[Trigger]:
    for name, actions in network.actions.items():
        for action in (action for action in actions if not action.otherwise):
            for case in cases_of(network, action):
                for premise in (each for each in case if each.measure == "level" and each.relation in "<>"):
                    lines = [
                        line
                        for line in action.premises
                        if cases_of(network, action._replace(premises=(line,))) == [(premise,)]
                    ]
                    yield Trigger(network.links.index(name), action.turns_on, premise, lines[0], case)


def _gauge(network: Network, history: History, trigger: Trigger) -> Series | None:
    return history.series.get(Point("level", network.tanks[trigger.premise.at].name))


def _levels_found(
    network: Network, history: History, log: SwitchLog, is_recent: Array, triggers: list[Trigger]
) -> Mapping[Trigger, Moved | None]:
    """The triggers whose switches agree on a level, with None where that is the file's."""
    levels_m, rates, windows_s, distances_m = np.full((4, len(triggers), len(log.seen_s)), np.nan)
    for i, trigger in enumerate(triggers):
        if series := _gauge(network, history, trigger):
            sign = 1 if trigger.premise.relation == ">" else -1
            windows_s[i] = log.window_s
            levels_m[i], rates[i] = _levels_at(series, log)
            for switch, level_m, step_s in _turning_points(series, log, sign):
                levels_m[i, switch], windows_s[i, switch] = level_m, step_s
            is_approaching = sign * rates[i] > -NEAR_M / 3600
            may_be = is_recent & (log.turns_on == trigger.turns_on)
            may_be &= _is_in_force(network, history, log, trigger.case).all(axis=0)
            may_be &= levels_m[i] > network.tanks[trigger.premise.at].bottom_m + NEAR_M  # else it ran out of water
            distances_m[i] = np.where(may_be & is_approaching, np.abs(levels_m[i] - trigger.premise.value), np.nan)
    found: dict[Trigger, Moved | None] = {}
    for i, trigger in enumerate(triggers):
        # Of several triggers, such as a duty level and a low-level cut-out, a switch belongs to the nearest.
        is_own = distances_m[i] <= np.nan_to_num(distances_m, nan=np.inf).min(axis=0)
        if is_own.sum() < LEAST_SWITCHES:
            continue
        own_m, speed = levels_m[i, is_own], float(np.median(np.abs(rates[i, is_own])))
        blur_m = speed * float(np.median(windows_s[i, is_own]))
        lag_m = speed * network.rule_step_s if trigger.line.section == "RULE" else 0.0
        level_m = float(np.median(own_m))
        if np.mean(np.abs(own_m - level_m) <= NEAR_M + (blur_m + lag_m) / 2) >= AGREEING:
            is_moved = abs(level_m - trigger.premise.value) > NEAR_M + lag_m + 1.5 * blur_m / len(own_m) ** 0.5
            found[trigger] = Moved(trigger, round(20 * level_m) / 20) if is_moved else None
    return found


def _levels_at(series: Series, log: SwitchLog) -> tuple[Array, Array]:
    """The level at each switch, and its rise by the second. It is carried on from before, as it turns at the switch."""
    rows = (np.searchsorted(series.times_s, log.seen_s - log.window_s, side="right") - 1).clip(0)
    last_s = series.times_s[rows]
    span_s = np.maximum(last_s - series.times_s[(rows - 1).clip(0)], SLOPE_S)
    rates = (series.values[rows] - series.at(last_s - span_s)) / span_s
    return np.where(
        log.times_s - last_s <= 2 * span_s, series.values[rows] + rates * (log.times_s - last_s), np.nan
    ), rates


def _turning_points(series: Series, log: SwitchLog, sign: int) -> Iterator[tuple[int, float, float]]:
    """Where levels were read within a switch's window, the switch is at their peak, or at their trough if `sign` is -1.

    Gives the switch, the level at which the slopes on either side meet, and the time between those rows.
    """
    is_read = np.isfinite(series.values)
    times_s, heights_m = series.times_s[is_read], sign * series.values[is_read]
    firsts, ends = np.searchsorted(times_s, log.seen_s - log.window_s, "right"), np.searchsorted(times_s, log.seen_s)
    for switch in np.flatnonzero((ends > firsts) & (firsts >= 2) & (ends <= len(times_s) - 2)).tolist():
        peak = firsts[switch] + heights_m[firsts[switch] : ends[switch]].argmax()
        early, before, after, late = np.diff(heights_m[peak - 2 : peak + 3]) * [1, 1, -1, -1]
        if min(before, after) >= 0:
            peaks_later = before * (late - after) / (before + late) if late > after else 0
            peaks_earlier = after * (early - before) / (after + early) if early > before else 0
            level_m = sign * (heights_m[peak] + max(peaks_later, peaks_earlier))
            yield switch, level_m, times_s[peak + 1] - times_s[peak]


def _is_by_clock(network: Network, history: History, log: SwitchLog, name: str) -> Array:
    """A switch at the very beginning of some rule's hours tells nothing of any trigger level."""
    is_by_clock = np.zeros(len(log.seen_s), dtype=bool)
    for action in network.actions.get(name, ()):
        for case in cases_of(network, action):
            before, after = _is_in_force(network, history, log, case)
            is_by_clock |= after & ~before & (log.turns_on == action.turns_on)
    return is_by_clock


def _is_in_force(network: Network, history: History, log: SwitchLog, case: Case) -> Array:
    """Whether the clock allows this case just before each switch, and when it was seen."""
    minutes = minutes_of(network, [case], DAY_S // 60)
    times_s = [log.seen_s - log.window_s - network.rule_step_s - 60, log.seen_s]
    since_s = [(on_the_wall_s(history, each) - network.clock_start_s) % DAY_S for each in times_s]
    return np.array([minutes[(each // 60).astype(int)] for each in since_s])
