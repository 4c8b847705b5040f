"""A history cut into intervals of about an hour, each with what the pumps did and what the gauges read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from wdn_rmpc.arrays import Array
from wdn_rmpc.estimation.switches import SwitchLog
from wdn_rmpc.model.history import DAY_S, WEEK_H
from wdn_rmpc.network.elements import HOUR_S, Network, Tank
from wdn_rmpc.network.premises import number
from wdn_rmpc.network.stepping import CLOSED, OPEN
from wdn_rmpc.signals.history.series import History, Point, Series

WEEK_S = 7 * DAY_S
FIRST_MONDAY_S = 4 * DAY_S  # after the start of 1970
MOST_INSTANTS = 4  # of an interval, at which the gauges are compared
SETTLING_S = 90  # after a switch, until the gauges show the new steady state
AT_TOP_M = 0.02  # a gauge that reads so near the top shows a full tank


class Stretches(NamedTuple):
    """An interval in pieces, within each of which the logged links keep their states."""

    edges_s: Array  # from the interval's start
    commands: Array  # by stretch and link, as `stepping` has states
    window_s: Array  # by stretch: the time within which the switch at its start may have come


@dataclass(frozen=True)
class Record:
    """Arrays have a row for each interval in which the logged links' states are known. What is not known is NaN."""

    links: list[int]  # those whose states are logged; the others follow the file's controls
    gauges: list[Point]  # flows, power and pressures
    length_s: int
    start_s: Array  # since 1970
    wall_s: Array  # the same on the plant's clock
    clock_s: Array  # in the file's own time, within its week
    levels_m: Array  # at the start and at the end, by tank
    level_noise_m: Array  # by tank; 0 where the rows are too far apart to show it
    readings: Array  # by instant and gauge
    stretches: Sequence[Stretches]

    def __len__(self) -> int:
        return len(self.start_s)

    @property
    def instants_s(self) -> Array:
        count = self.readings.shape[1]
        return np.arange(count) * self.length_s // count

    @property
    def day(self) -> Array:
        return (self.wall_s // DAY_S).astype(int)

    @property
    def is_gauged(self) -> Array:
        """By tank."""
        return np.asarray(np.isfinite(self.levels_m).any(axis=(0, 1)))

    @cached_property
    def means(self) -> Array:
        """The matrix that takes values by hour of the file's week to their mean in each interval."""
        since_h = (np.arange(WEEK_H) - self.clock_s[:, None] / HOUR_S + 1) % WEEK_H - 1
        length_h = self.length_s / HOUR_S
        return (np.minimum(since_h + 1, length_h) - since_h.clip(0)).clip(0) / length_h

    def only(self, chosen: Array) -> Self:
        names = ("start_s", "wall_s", "clock_s", "levels_m", "readings")
        stretches = [self.stretches[i] for i in np.arange(len(self))[chosen]]
        return replace(self, stretches=stretches, **{name: getattr(self, name)[chosen] for name in names})


def record_of(
    network: Network,
    history: History,
    most_s: float,
    until_s: float = np.inf,
    first_day: date | None = None,
    parts: int = 1,
) -> Record:
    """The last `most_s` before `until_s`. The file's patterns begin on the weekday of `first_day`, or on Monday.

    With `parts`, each hour is cut into so many intervals, if the rows are that close together.
    """
    levels = [Point("level", tank.name) for tank in network.tanks]
    gauges = [point for point in history.series if point.quantity in ("flow", "power", "pressure")]
    timed = [history.series[p] for p in levels if p in history.series] or list(history.series.values())
    start_s, length_s, instants = _intervals(network, history, timed, most_s, until_s, parts)
    instants_s = start_s[:, None] + np.arange(instants) * length_s // instants

    logs = switch_logs(network, history)
    known = {link: log.is_known(instants_s.ravel()).reshape(instants_s.shape) for link, log in logs.items()}
    logs = {link: log for link, log in logs.items() if known[link].sum() > known[link].size / 2}
    is_known = np.ones(len(start_s), dtype=bool)
    for link, log in logs.items():
        is_known &= known[link].all(axis=1) & log.is_known(start_s + length_s)
    start_s, instants_s = start_s[is_known], instants_s[is_known]
    wall_s = on_the_wall_s(history, start_s)
    first_s = FIRST_MONDAY_S + DAY_S * (first_day.weekday() if first_day else 0)
    clock_s = (wall_s - first_s - network.clock_start_s).astype(int) % WEEK_S

    ends_s = (start_s[:, None] + [0, length_s]).ravel()
    levels_m = np.column_stack([_levels_m(network, history, tank, ends_s) for tank in network.tanks])
    top_m = np.array([tank.top_m for tank in network.tanks])
    levels_m = np.where(levels_m > top_m - AT_TOP_M, top_m, levels_m).clip([tank.bottom_m for tank in network.tanks])
    readings = np.empty((*instants_s.shape, len(gauges)))
    for i, point in enumerate(gauges):
        values = _steady(history.series[point], instants_s.ravel(), list(logs.values()))
        if point.quantity != "pressure" and (own := logs.get(network.links.index(point.element))):
            values[~own.is_on(instants_s.ravel())] = np.nan
        readings[..., i] = values.reshape(instants_s.shape)
    return Record(
        links=list(logs),
        gauges=gauges,
        length_s=length_s,
        start_s=start_s,
        wall_s=wall_s,
        clock_s=clock_s,
        levels_m=levels_m.reshape(len(start_s), 2, len(levels)),
        level_noise_m=np.array([_noise(history.series.get(point)) for point in levels]),
        readings=readings,
        stretches=_stretches(network, history, logs, instants_s, length_s, clock_s),
    )


def switch_logs(network: Network, history: History) -> dict[int, SwitchLog]:
    """A valve that no control acts on opens and shuts with the flow, so its state is no command."""
    logs = {
        link: SwitchLog.of(history.series[Point("state", name)])
        for link, (name, kind) in enumerate(zip(network.links, network.link_kind, strict=True))
        if Point("state", name) in history.series and (kind in ("pump", "pipe") or name in network.actions)
    }
    logs = {link: log for link, log in logs.items() if len(log.sampled_s)}
    # A valve or a bypass that the file switches on the same conditions as a logged pump moves with it.
    switching = {name: {action.when: action.turns_on for action in own} for name, own in network.actions.items()}
    for link, log in list(logs.items()):
        leader = switching.get(network.links[link], {})
        for name, own in switching.items():
            is_opposed = (
                {own[when] != turns_on for when, turns_on in leader.items()} if own.keys() == leader.keys() else set()
            )
            if len(is_opposed) == 1:
                logs.setdefault(network.links.index(name), replace(log, was_on=log.was_on != is_opposed.pop()))
    return logs


def on_the_wall_s(history: History, times_s: Array) -> Array:
    local = pd.to_datetime(np.round(times_s), unit="s", utc=True).tz_convert(history.zone).tz_localize(None)
    return local.to_numpy().astype("datetime64[s]").astype(float)


def _levels_m(network: Network, history: History, tank: Tank, times_s: Array) -> Array:
    """Of tanks that are one store, the mean of those that were read."""
    twins = [twin for twin in network.twins if twin.store == tank.name]
    levels_m = [
        history.at(Point("level", each.name), times_s) + (each.elevation_m - tank.elevation_m) for each in twins
    ]
    levels_m.append(history.at(Point("level", tank.name), times_s))
    areas_m2 = [twin.area_m2 for twin in twins]
    weights = np.isfinite(levels_m) * np.array([*areas_m2, tank.area_m2 - sum(areas_m2)])[:, None]
    return np.nansum(weights * levels_m, axis=0) / np.where(weights.any(axis=0), weights.sum(axis=0), np.nan)


def _noise(series: Series | None) -> float:
    """From the second differences, less the fifth of them that switches may have caused."""
    if series is None or series.is_held:
        return 0.0
    bends = np.abs(np.diff(series.values, 2))[series.times_s[2:] - series.times_s[:-2] <= HOUR_S / 2]
    bends = np.sort(bends[np.isfinite(bends)])
    return float(bends[: int(0.8 * len(bends))].mean() / 0.56 / np.sqrt(6)) if len(bends) > 10 else 0.0


def _intervals(
    network: Network, history: History, timed: Sequence[Series], most_s: float, until_s: float, parts: int
) -> tuple[Array, int, int]:
    """Their starts, their length, and the number of instants in each. They end on rows, so few are interpolated."""
    rows_s = [each.times_s[each.times_s <= until_s] for each in timed]
    if not (rows_s := [each for each in rows_s if len(each) > 1]):
        return np.zeros(0), HOUR_S, 1
    densest_s = min(rows_s, key=lambda each: np.median(np.diff(each)))
    step_s = max(float(np.median(np.diff(densest_s))), 1.0)
    length_s = HOUR_S * int(np.clip(round(step_s / HOUR_S), 1, 24))
    if step_s < 1.1 * length_s / parts:
        length_s //= parts
    first_s, last_s = min(each[0] for each in rows_s), max(each[-1] for each in rows_s)
    if np.isinf(until_s):  # begin near the file's own hours, in which its patterns change
        past_s = (on_the_wall_s(history, densest_s[-1000:]) - network.clock_start_s + HOUR_S / 2) % HOUR_S - HOUR_S / 2
        nearest = np.abs(past_s) <= np.abs(past_s).min() + 1
        last_s = densest_s[-1000:][nearest][-1]
    else:  # a level's gauge may have stopped, and its tank is then followed by the other rows
        last_s = max(each.times_s[each.times_s <= until_s].max(initial=last_s) for each in history.series.values())
        last_s = own_s if last_s - (own_s := densest_s[-1]) < step_s else last_s
    count = int(min(last_s - first_s, most_s) // length_s)
    instants = max(each for each in range(1, MOST_INSTANTS + 1) if each == 1 or length_s / each > 0.9 * step_s)
    return np.round(last_s) - length_s * np.arange(count, 0, -1), length_s, instants


def _steady(series: Series, times_s: Array, logs: Sequence[SwitchLog]) -> Array:
    """A gauge's values, less those that belong to neither side of a switch."""
    values = series.at(times_s)
    if not len(series.times_s):
        return values
    first_s = last_s = times_s
    if not series.is_held:
        first_s = series.times_s[(np.searchsorted(series.times_s, times_s, side="right") - 1).clip(0)]
        last_s = series.times_s[np.searchsorted(series.times_s, times_s).clip(max=len(series.times_s) - 1)]
    for log in logs:
        settled_s = log.seen_s + np.where(log.window_s > SETTLING_S, 0, SETTLING_S)
        begun = np.searchsorted(log.seen_s - log.window_s, last_s)
        values[begun > np.searchsorted(settled_s, first_s, side="right")] = np.nan
    return values


def _stretches(
    network: Network, history: History, logs: dict[int, SwitchLog], instants_s: Array, length_s: int, clock_s: Array
) -> list[Stretches]:
    start_s = instants_s[:, 0]
    times_s = np.unique(np.concatenate([instants_s.ravel(), *(log.times_s for log in logs.values())]))
    interval = np.searchsorted(start_s, times_s, side="right") - 1
    times_s, interval = times_s[interval >= 0], interval[interval >= 0]
    since_s = (times_s - start_s[interval]).astype(int)
    commands, window_s = np.zeros((len(times_s), len(logs))), np.zeros(len(times_s))
    for i, (link, log) in enumerate(logs.items()):
        setting = _setting(network, history, link, times_s, clock_s[interval] + since_s)
        commands[:, i] = np.where(log.is_on(times_s), setting, CLOSED)
        _, places, switches = np.intersect1d(times_s, log.times_s, return_indices=True)
        window_s[places] = np.maximum(window_s[places], log.window_s[switches])
    firsts, lasts = np.searchsorted(times_s, start_s), np.searchsorted(times_s, start_s + length_s)
    return [
        Stretches(np.append(since_s[first:last], length_s), commands[first:last], window_s[first:last])
        for first, last in zip(firsts, lasts, strict=True)
    ]


def _setting(network: Network, history: History, link: int, times_s: Array, clock_s: Array) -> Array | float:
    """A link's state while it is on: its logged speed, or else what the file would give it."""
    name = network.links[link]
    if (speeds := history.series.get(Point("speed", name))) and (turns := speeds.values > 0.1).any():
        rows_s, values = speeds.times_s[turns], speeds.values[turns]
        if speeds.is_held:
            return values[(np.searchsorted(rows_s, times_s, side="right") - 1).clip(0)]
        return values[np.abs(np.interp(times_s, rows_s, np.arange(len(rows_s)))).round().astype(int)]
    given = [value for action in network.actions.get(name, ()) if (value := number(action.value)) > 0]
    pump = next((pump for pump in network.pumps if pump.link == link), None)
    if not pump:
        return given[0] if given and network.link_kind[link] != "pipe" else OPEN
    if pump.speed_pattern and (pattern := network.patterns[pump.speed_pattern]).any():
        filed = pattern[(clock_s + network.pattern_start_s) // network.pattern_step_s % len(pattern)]
        return np.where(filed > 0, filed, np.median(pattern[pattern > 0]))
    return given[0] if given else 1.0 if name in network.actions else pump.initial_speed or 1.0
