"""Set bad data aside, and say what it was. A bad row becomes NaN."""

from collections import defaultdict
from dataclasses import replace
from datetime import datetime

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.signals.history import faults
from wdn_rmpc.signals.history.assembly import COUNTERS, running_above
from wdn_rmpc.signals.history.series import Assets, History, Point, Series, SetAside
from wdn_rmpc.signals.tabular.stamps import HOUR

NO_VALUE, GAP, DATUM, RANGE = "no good value", "a gap", "another datum or unit", "values out of range"
DROP_OUT, SPIKE, FLAT = "a drop-out to zero", "a spike", "a flat line"
WHILE_OFF, NONE_WHILE_ON, OUTVOTED = (
    "a reading with its pump off",
    "none with its pump on",
    "a state that its meters deny",
)
LEAP = "a leap, as when a gauge gets another datum"
_FEWEST_ROWS = 4


def screened(history: History, assets: Assets) -> History:
    history = replace(
        history, series=dict(history.series), doubts=[*history.doubts], notes=[*history.notes], set_aside=[]
    )
    switches_s = _switches_s(history, assets)
    for point in history.series:
        _note_gaps(history, point)
        _check_range(history, point, assets)
        if point.quantity not in ("state", "speed"):
            _check_shape(history, point, assets, switches_s)
    for link in dict.fromkeys(point.element for point in history.series if point.quantity in ("flow", "power")):
        _check_against_state(history, link, assets)
    return history


def summary(history: History) -> list[str]:
    """A sentence for each point and reason. Gaps that several points share are told once."""
    stretches: dict[tuple[str, Point], list[SetAside]] = defaultdict(list)
    for each in history.set_aside:
        stretches[each.reason, each.point].append(each)
    points: dict[str, list[str]] = defaultdict(list)
    for (reason, point), own in stretches.items():
        longest, rows = max(own, key=lambda each: each.end_s - each.start_s), sum(each.rows for each in own)
        start, end = (
            f"{datetime.fromtimestamp(s, history.zone):%Y-%m-%d %H:%M}" for s in (longest.start_s, longest.end_s)
        )
        when = f"at {start}" if start == end else f"from {start} to {end}"
        if len(own) > 1:
            when = f"{len(own):,} times, {'first' if start == end else 'the longest'} {when}"
        text = f"{reason}, {when}" + (f" ({rows:,} {'row' if rows == 1 else 'rows'})" if rows else "")
        points[text].append(str(point))
    every = len(history.series)
    return [
        f"{'Every tag' if len(names) == every > 1 else ', '.join(names)}: {text}." for text, names in points.items()
    ]


def _set_aside(history: History, point: Point, marks: Array, reason: str) -> None:
    series = history.series[point]
    if (marks := marks & np.isfinite(series.values)).any():
        _record(history, point, marks, reason)
        history.series[point] = replace(series, values=np.where(marks, np.nan, series.values))


def _record(history: History, point: Point, marks: Array, reason: str) -> None:
    series = history.series[point]
    for start, end in faults.runs(marks).tolist():
        last = min(end, len(marks) - 1) if np.isinf(series.gap_s) else end - 1  # a row on change lasts to the next
        history.set_aside.append(
            SetAside(point, reason, float(series.times_s[start]), float(series.times_s[last]), end - start)
        )


def _note_gaps(history: History, point: Point) -> None:
    series = history.series[point]
    tag, is_missing = history.tags.get(series.tag), np.isnan(series.values)
    is_missing[-1:] &= np.isfinite(series.gap_s)  # that row only ends the last value
    if not (tag and tag.measure in COUNTERS):  # whose rates have none at each switch
        _record(history, point, is_missing, NO_VALUE)
    for i in np.flatnonzero(np.diff(series.times_s) > series.gap_s):
        history.set_aside.append(SetAside(point, GAP, float(series.times_s[i]), float(series.times_s[i + 1]), 0))


def _limits(point: Point, values: Array, assets: Assets) -> tuple[float, float, float]:
    """The least and the most that could be true, and the elevation by which a head would differ.

    They are wide, since the network's file may be wrong too, and a small offset is for a calibration to find.
    """
    if point.quantity == "level":
        tank = assets.tanks[point.element]
        margin_m = max(1.0, tank.top_m / 5)
        return min(tank.bottom_m, 0) - margin_m, tank.top_m + margin_m, tank.elevation_m
    if point.quantity == "pressure":
        elevation_m = assets.junctions[point.element]
        return -50, assets.highest_head_m - elevation_m + 20, elevation_m
    if point.quantity in ("state", "speed"):
        return -0.05, 2, 0
    if design_lps := assets.pumps.get(point.element):
        # A pump draws under 5 kW for each L/s, up to a lift of 300 m.
        return -design_lps, (5 if point.quantity == "flow" else 10) * design_lps, 0
    most_lps = 20 * np.quantile(np.abs(values[values != 0]), 0.75) if values.any() else 0
    return -most_lps - sum(assets.pumps.values()), most_lps + sum(assets.pumps.values()), 0


def _check_range(history: History, point: Point, assets: Assets) -> None:
    series = history.series[point]
    values = series.values
    low, high, elevation_m = _limits(point, values[np.isfinite(values)], assets)
    # A code such as -9999 stands still, and a gauge with another datum moves.
    is_moving = (np.abs(np.diff(values, prepend=np.nan)) > 0) & (values != 0)
    is_outside = (values < low) | (values > high)
    is_head = is_outside & (values >= low + elevation_m) & (values <= high + elevation_m)
    many = max(0.1 * is_moving.sum(), min(_FEWEST_ROWS, is_moving.sum() - 1), 1)
    if (is_head & is_moving).sum() >= many and (is_outside & ~is_head & is_moving).sum() < many:
        # Where the two ranges overlap, a row inside both is a head like the others.
        is_head |= ~is_outside & (values >= low + elevation_m)
        history.series[point] = replace(series, values=np.where(is_head, values - elevation_m, values))
        history.notes.append(f"'{series.tag}' reads a head, so the elevation of {elevation_m:g} m is taken off.")
        is_outside &= ~is_head
    elif (is_outside & is_moving).sum() >= many * (1 if point.quantity == "level" else 5) and len(
        np.unique(values[is_outside])
    ) > 2:
        least, most = np.quantile(values[is_moving], [0.02, 0.98])
        history.doubts.append(
            f"'{series.tag}' reads from {least:.4g} to {most:.4g}, which cannot be the {point.quantity} of "
            f"{point.element} as the network's file has it, and is not used. Give its unit or offset under [tags]."
        )
        _set_aside(history, point, np.ones(len(values), bool), DATUM)
    _set_aside(history, point, is_outside, RANGE)


def _check_shape(history: History, point: Point, assets: Assets, switches_s: Array | None) -> None:
    """Each test sees the rows that the ones before it have left."""
    series = history.series[point]
    is_level, is_on_change = point.quantity == "level", np.isinf(series.gap_s)
    is_pumps = point.quantity in ("flow", "power") and point.element in assets.pumps
    off_below = running_above(point, series, assets) if is_pumps else -np.inf

    def drop_outs(times_s: Array, values: Array) -> Array:
        may_be_zero = is_pumps or (point.quantity == "flow" and (is_on_change or np.mean(values == 0) > 0.05))
        return np.zeros(len(values), bool) if may_be_zero else faults.drop_outs(values, 0.2 if is_level else 2.0)

    def spikes(times_s: Array, values: Array) -> Array:
        if is_level:
            return faults.level_spikes(times_s, values)
        marks = faults.spikes(values, _is_steady(times_s, switches_s), off_below)
        if not is_pumps and marks.mean() > 0.015:  # a habit, as of a large consumer
            marks = faults.spikes(values, _is_steady(times_s, None), off_below)
        if is_on_change:  # such a row may last for hours
            marks &= np.diff(times_s, append=np.inf) <= 3 * np.quantile(np.diff(times_s), 0.1)
        return marks

    def flat_lines(times_s: Array, values: Array) -> Array:
        may_rest = _may_rest(point, values, assets, off_below)
        if is_on_change:
            holds_s = np.diff(series.times_s, append=series.times_s[-1])[np.searchsorted(series.times_s, times_s)]
            return faults.long_holds(holds_s) & ~may_rest
        return faults.flat_lines(times_s, values, may_rest, is_level)

    tests = {DROP_OUT: drop_outs, SPIKE: spikes, FLAT: flat_lines} | ({LEAP: faults.leaps} if is_level else {})
    for reason, test in tests.items():
        marks = np.isfinite(history.series[point].values)
        if marks.sum() >= _FEWEST_ROWS:
            marks[marks] = test(series.times_s[marks], series.values[marks])
            _set_aside(history, point, marks, reason)


def _is_steady(times_s: Array, switches_s: Array | None) -> Array:
    """The steps over which nothing switched. Tags are not all read at once, so a minute on either side counts."""
    if switches_s is None:
        return np.zeros(len(times_s) - 1, bool)
    return np.searchsorted(switches_s, times_s[:-1] - 60) == np.searchsorted(switches_s, times_s[1:] + 60)


def _may_rest(point: Point, values: Array, assets: Assets, off_below: float) -> Array:
    if point.quantity == "level":
        tank = assets.tanks[point.element]
        return np.minimum(np.abs(values - tank.top_m), np.abs(values - tank.bottom_m)) <= 0.03 + 0.01 * tank.top_m
    if point.quantity == "pressure":
        return np.zeros(len(values), bool)
    return np.abs(values) <= max(off_below, 0.01 * np.abs(values).max())


def _switches_s(history: History, assets: Assets) -> Array | None:
    """When a pump or a valve changed its state or speed. None if some pump's state is not logged."""
    if any(Point("state", pump) not in history.series for pump in assets.pumps):
        return None
    found = [np.empty(0)]
    for point, series in history.series.items():
        if point.quantity in ("state", "speed"):
            changes = ~(np.abs(np.diff(series.values)) < 0.02)
            found += [series.times_s[1:][changes], series.times_s[:-1][changes & np.isfinite(series.gap_s)]]
    return np.unique(np.concatenate(found))


def _check_against_state(history: History, link: str, assets: Assets) -> None:
    """A pump's state, flow and power each say whether it runs. Two of them outvote the third."""
    state, flow, power = Point("state", link), Point("flow", link), Point("power", link)
    before = {point: history.series[point] for point in (state, flow, power) if point in history.series}
    if link not in assets.pumps:  # an open valve may have no flow
        if state in before and flow in before:
            size = np.nan_to_num(np.abs(before[flow].values))
            is_shut = before[state].at(_middles_s(before[flow])) == 0
            _set_aside(history, flow, is_shut & (size > 0.1 * size.max() + 1), "a flow with its valve shut")
        return

    def votes(point: Point, times_s: Array) -> Array:
        """1 for running, -1 for off, and 0 where it does not tell."""
        if point not in before:
            return np.zeros(len(times_s))
        series = before[point]
        if point != state:
            is_on = series.values > running_above(point, series, assets)
            series = replace(series, values=np.where(np.isnan(series.values), np.nan, is_on))
        share = series.at(times_s)
        return (share == 1).astype(float) - (share == 0)

    for point, series in before.items():
        times_s = _middles_s(series)
        own = votes(point, times_s)
        others = sum(votes(other, times_s) for other in (state, flow, power) if other != point)
        if point == state:
            _record(history, point, is_outvoted := own * others == -2, OUTVOTED)
            values = np.where(is_outvoted, others > 0, history.series[point].values)  # as a trip must not go unseen
            history.series[point] = replace(history.series[point], values=values)
        else:
            _set_aside(history, point, (own > 0) & (others < 0), WHILE_OFF)
            _set_aside(history, point, (own < 0) & (others > 0), NONE_WHILE_ON)


def _middles_s(series: Series) -> Array:
    """When to compare each row with another tag. Rows on change come some seconds apart at a switch."""
    if np.isfinite(series.gap_s):
        return series.times_s
    return series.times_s + np.minimum(np.diff(series.times_s, append=series.times_s[-1]) / 2, HOUR)
