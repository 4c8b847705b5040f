"""From a tag's rows to a series: instants in UTC, what holds between the rows, and rates from counters."""

from collections.abc import Mapping, Sequence
from datetime import tzinfo

import numpy as np
import pandas as pd
import scipy  # which loads ndimage only if a plan needs it

from wdn_rmpc.arrays import Array
from wdn_rmpc.signals.history.reader import Log
from wdn_rmpc.signals.history.series import Point, Quantity, Series
from wdn_rmpc.signals.tabular.stamps import HOUR
from wdn_rmpc.signals.tabular.zones import to_utc

_SLOT_S = 600
_LONGEST_RAMP_S = 6 * HOUR  # of a level between two rows
_RATE_STEP_S = 900  # a counter's last digit is too coarse for a shorter one


def instants_s(log: Log, zone: tzinfo) -> Array:
    """Of each row. The hour that the clocks repeat is told by the order of the rows."""
    assert log.wall_s is not None
    if log.offset_s is not None:
        return log.wall_s - log.offset_s
    order = slice(None, None, -1 if np.sign(np.diff(log.wall_s)).sum() < 0 else 1)
    wall_s = log.wall_s[order]
    steps_s = np.diff(wall_s, prepend=wall_s[0] - 1)
    is_second = np.zeros(len(wall_s), bool)
    if (steps_s <= 0).any():
        is_back = (steps_s < 0) & (steps_s > -HOUR)
        since_back_s = wall_s - wall_s[np.maximum.accumulate(np.where(is_back, np.arange(len(wall_s)), 0))]
        is_second = pd.Index(wall_s).duplicated() | (is_back.cumsum() > 0) & (since_back_s < HOUR)
    return to_utc(wall_s, log.zone or zone, is_second)[order].astype(float)


def merged(parts: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Times and values, with one row for each time: the last good one."""
    times_s, values = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
    if (np.diff(times_s) > 0).all():
        return times_s, values
    order = np.lexsort((np.isfinite(values), times_s))
    order = order[np.append(np.diff(times_s[order]) > 0, True)]
    return times_s[order], values[order]


def silences_s(times_s: Sequence[Array]) -> Array:
    """When each stretch begins in which no tag has a row for far longer than is usual, and when the rows end."""
    slots_s = np.unique(np.concatenate([np.unique(np.ceil(each / _SLOT_S)) for each in times_s])) * _SLOT_S
    steps_s = np.diff(slots_s)
    starts = np.flatnonzero(steps_s > max(2 * HOUR, 5 * np.quantile(np.append(steps_s, 0), 0.95)))
    return np.append(slots_s[starts], max(each[-1] for each in times_s))


def series_of(name: str, quantity: Quantity, times_s: Array, values: Array, silent_s: Array, on_change: bool) -> Series:
    """`on_change` says that a row is written only when the value has changed."""
    step_s = float(np.median(np.diff(times_s))) if len(times_s) > 1 else HOUR
    if not on_change:
        gap_s = max(1.5 * step_s, min(3.5 * step_s, HOUR))
        return Series(name, times_s, values, gap_s, is_held=quantity in ("state", "speed"))
    # The last value holds until the whole export falls silent.
    ends_s = silent_s[silent_s >= times_s[0]]
    last = values[np.searchsorted(times_s, ends_s, side="right") - 1]
    times_s, values = merged([(ends_s, last), (ends_s + 1, last * np.nan), (times_s, values)])
    if quantity != "level":
        return Series(name, times_s, values, np.inf, is_held=True)
    return Series(name, *_with_rests(times_s[:-1], values[:-1], step_s), max(_LONGEST_RAMP_S, 1.5 * step_s))


def logged_on_change(rows: Mapping[Point, tuple[Array, Array]]) -> set[Point]:
    """Of each point's times and values. If no tag ever repeats its value, one that shows it speaks for all."""
    shown = {point for point, own in rows.items() if _shows_on_change(point.quantity, *own)}
    has_repeats = any((np.diff(values) == 0).any() for _, values in rows.values())
    return set(rows) if not has_repeats and any(point.quantity != "state" for point in shown) else shown


def _shows_on_change(quantity: Quantity, times_s: Array, values: Array) -> bool:
    steps_s, changes = np.diff(times_s), np.abs(np.diff(values))
    if quantity in ("state", "speed") and (len(steps_s) < 2 or changes.all()):
        return quantity == "state" or len(steps_s) < 2 or np.ptp(steps_s) > 0
    if len(steps_s) < 2:
        return False
    step_s = np.median(steps_s)
    is_long = steps_s > 1.5 * step_s
    if (is_long | (steps_s < step_s / 2)).mean() > 0.25:
        return True
    # A flow changes at every step while its pump runs, and has a single row when it stops.
    if quantity != "pressure" and (is_zero := values[:-1] == 0).sum() > 1 and is_long[is_zero].mean() > 0.5:
        return True
    # A reading that often moves by its last digit would as often stay the same, if it were sampled.
    by_a_digit = (changes < 1.5 * np.min(changes[changes > 0], initial=np.inf)).sum()
    return bool(changes[~is_long].all() and min(by_a_digit, is_long.sum()) >= 5)


def _with_rests(times_s: Array, values: Array, step_s: float) -> tuple[Array, Array]:
    """A level moves steadily between its rows. But after a long wait for a small change, it stood still meanwhile."""
    changes, steps_s = np.abs(np.diff(values)), np.diff(times_s)
    usual = np.quantile(np.append(np.nan_to_num(changes[steps_s <= step_s]), 0), 0.95)
    rests = np.flatnonzero((steps_s > max(4 * step_s, _RATE_STEP_S)) & (changes <= 1.5 * usual))
    added_s = [np.arange(times_s[i + 1] - step_s, times_s[i], -max(step_s, 60)) for i in rests]
    added = [(each, np.full(len(each), values[i])) for i, each in zip(rests, added_s, strict=True)]
    return merged([*added, (times_s, values)])


def is_counter(values: Array) -> bool:
    """Or else each row has the amount of its own interval."""
    changes = np.diff(values[np.isfinite(values)])
    return bool((changes < 0).sum() <= 0.5 * (changes > 0).sum())


def rates(name: str, times_s: Array, amounts: Array, state: Series | None, is_pumps: bool) -> Series:
    """Mean rates by the second, at the middle of each interval. NaN across a reset, or a switch of the pump."""
    if is_counter(amounts):
        times_s, amounts = times_s[np.isfinite(amounts)], amounts[np.isfinite(amounts)]
        gains = np.diff(amounts)
        is_reset = gains < 0
        # After a drop-out, the counter's return to its old reading is no gain.
        highest = pd.Series(amounts).rolling(12, min_periods=1).max().to_numpy()[:-1]
        is_return = (amounts[:-1] < highest / 2) & (amounts[1:] >= highest) & (gains > highest / 2)
        gains = np.where(is_reset | (is_return & (gains > 5 * np.quantile(np.append(gains, 0), 0.95))), np.nan, gains)
    else:
        gains = amounts[1:]
    if len(times_s) < 2:
        return Series(name, times_s[:0], amounts[:0], HOUR)
    edges = np.unique(times_s // _RATE_STEP_S, return_index=True)[1]
    edges = np.unique(np.append(edges, len(times_s) - 1))
    starts_s, ends_s = times_s[edges[:-1]], times_s[edges[1:]]
    step_s = float(np.median(ends_s - starts_s))
    means = np.add.reduceat(gains, edges[:-1]) / (ends_s - starts_s)
    means[(ends_s - starts_s > 3.5 * step_s) & (means != 0)] = np.nan
    if state is not None and is_pumps:
        is_known = np.isfinite(state.values)
        known_s, known = state.times_s[is_known], state.values[is_known]
        switches_s = known_s[1:][(np.diff(known) != 0) | (known[1:] % 1 > 0)]
        means[np.searchsorted(switches_s, ends_s, "right") > np.searchsorted(switches_s, starts_s, "right")] = np.nan
    elif is_pumps:  # it started or stopped in the intervals beside those without a gain
        is_off = means <= 0.02 * np.quantile(np.append(means[means > 0], 0), 0.95)
        means[scipy.ndimage.binary_dilation(is_off) & ~is_off] = np.nan
    return Series(name, (starts_s + ends_s) / 2, means, 1.5 * step_s)
