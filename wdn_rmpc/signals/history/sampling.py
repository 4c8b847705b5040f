"""From a tag's rows to a series: instants in UTC, what holds between the rows, and rates from counters."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import tzinfo

import numpy as np
import pandas as pd

from wdn_rmpc.arrays import Array
from wdn_rmpc.signals.history.reader import Log
from wdn_rmpc.signals.history.series import Quantity, Series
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
    """Rows of the start and end of each stretch in which no tag has a row, for far longer than is usual.

    The last begins with the last row, and has no end.
    """
    slots_s = np.unique(np.concatenate([np.unique(np.ceil(each / _SLOT_S)) for each in times_s])) * _SLOT_S
    steps_s = np.diff(slots_s)
    starts = np.flatnonzero(steps_s > max(2 * HOUR, 5 * np.quantile(np.append(steps_s, 0), 0.95)))
    last_s = max(each[-1] for each in times_s)
    return np.array([*((slots_s[i], slots_s[i + 1] - _SLOT_S) for i in starts), (last_s, np.inf)])


def series_of(
    name: str, quantity: Quantity, times_s: Array, values: Array, silent_s: Array, on_change: bool | None
) -> Series:
    """`on_change` says whether rows are written only when the value changes, or is None to tell it from them."""
    step_s = float(np.median(np.diff(times_s))) if len(times_s) > 1 else HOUR
    if not (_is_on_change(quantity, times_s, values, step_s) if on_change is None else on_change):
        gap_s = max(1.5 * step_s, min(3.5 * step_s, HOUR))
        return Series(name, times_s, values, gap_s, is_held=quantity in ("state", "speed"))
    if quantity == "level":
        return _ramped(Series(name, times_s, values, max(_LONGEST_RAMP_S, 1.5 * step_s)), step_s, silent_s)
    # The last value holds until the whole export falls silent.
    ends_s = silent_s[silent_s[:, 0] >= times_s[0], 0]
    last = values[np.searchsorted(times_s, ends_s, side="right") - 1]
    rows = merged([(ends_s, last), (ends_s + 1, last * np.nan), (times_s, values)])
    return Series(name, *rows, np.inf, is_held=True)


def _is_on_change(quantity: Quantity, times_s: Array, values: Array, step_s: float) -> bool:
    steps_s = np.diff(times_s)
    if len(steps_s) < 2:
        return quantity in ("state", "speed")
    is_usual, is_repeat = np.abs(steps_s - step_s) <= step_s / 2, np.diff(values) == 0
    if is_usual.mean() < 0.75:
        return True
    if quantity in ("state", "speed") and not is_repeat.any():
        return True
    # A flow changes at every step while its pump runs, and has a single row when it stops.
    is_zero = values[:-1] == 0
    return quantity != "pressure" and is_zero.sum() > 1 and (steps_s[is_zero] > 1.5 * step_s).mean() > 0.5


def _ramped(series: Series, step_s: float, silent_s: Array) -> Series:
    """A level moves steadily between its rows. After a long wait for a small change, it stood still meanwhile."""
    times_s, values = series.times_s, series.values
    changes = np.abs(np.diff(values))
    is_short = np.diff(times_s) <= step_s
    usual = np.quantile(np.nan_to_num(changes[is_short]), 0.95) if is_short.any() else 0
    stood = np.flatnonzero((np.diff(times_s) > 4 * step_s) & (changes <= 1.5 * usual))
    added_s = [np.arange(times_s[i + 1] - step_s, times_s[i], -series.gap_s) for i in stood]
    added = [(each, np.full(len(each), values[i])) for i, each in zip(stood, added_s, strict=True)]
    times_s, values = merged([*added, (times_s, values)])
    for start_s, end_s in silent_s[:-1]:
        values = np.where((times_s > start_s) & (times_s < end_s), np.nan, values)
        times_s, values = merged([(np.array([start_s + 1]), np.array([np.nan])), (times_s, values)])
    return replace(series, times_s=times_s, values=values)


def is_counter(values: Array) -> bool:
    """Or else each row has the amount of its own interval."""
    changes = np.diff(values[np.isfinite(values)])
    return bool((changes < 0).sum() <= 0.25 * (changes > 0).sum())


def rates(name: str, times_s: Array, amounts: Array, state: Series | None) -> Series:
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
    if state is not None:
        is_known = np.isfinite(state.values)
        known_s, known = state.times_s[is_known], state.values[is_known]
        switches_s = known_s[1:][(np.diff(known) != 0) | (known[1:] % 1 > 0)]
        means[np.searchsorted(switches_s, ends_s, "right") > np.searchsorted(switches_s, starts_s, "right")] = np.nan
    return Series(name, (starts_s + ends_s) / 2, means, 1.5 * step_s)
