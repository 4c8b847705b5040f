"""The faults that one series shows by itself. Each function takes its good rows, and marks those that are not."""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy  # which loads ndimage only if a plan needs it

from wdn_rmpc.arrays import Array
from wdn_rmpc.signals.tabular.stamps import DAY, HOUR

FLAT_S = 2 * HOUR  # the shortest flat line that is a fault
_SPIKE_ROWS = 3


def runs(marks: Array) -> Array:
    """Rows of the first index of each run of true values, and the index after its last."""
    return np.flatnonzero(np.diff(marks, prepend=False, append=False)).reshape(-1, 2)


def drop_outs(values: Array, least_step: float) -> Array:
    """Zeros that are reached or left by a step larger than the series otherwise takes."""
    is_zero, marks = values == 0, np.zeros(len(values), bool)
    if is_zero.all() or not is_zero.any():
        return is_zero
    limit = max(least_step, 2.5 * _usual_step(values[~is_zero]))
    for start, end in runs(is_zero):
        marks[start:end] = np.abs(values[max(start - 1, 0) : end + 1]).max() > limit
    return marks


def level_spikes(times_s: Array, values: Array) -> Array:
    """A level cannot leap, so a leap and its return within an hour or a few rows is the gauge's."""
    steps_s = np.diff(times_s)
    limits = max(2.5 * _usual_step(values), 0.05) * np.maximum(steps_s / np.median(steps_s), 1)
    return _excursions(values, limits, max(_SPIKE_ROWS, HOUR / np.median(steps_s)), lambda start, end: True)


def leaps(times_s: Array, values: Array) -> Array:
    """The row after a step of a level that is far larger than any usual one, and is not undone."""
    steps_s = np.diff(times_s)
    steps = np.abs(np.diff(values)) / np.maximum(steps_s / np.median(steps_s), 1)
    return np.append(False, steps > max(3 * np.quantile(steps, 0.99), 0.2))


def spikes(values: Array, is_steady: Array, off_below: float) -> Array:
    """Of a flow, power or pressure, which does leap when a pump switches.

    `is_steady` marks the steps over which no pump is seen to switch. A short run of a pump is no spike.
    """
    lasting = scipy.ndimage.median_filter(values, 2 * _SPIKE_ROWS + 1, mode="mirror")
    low, high = lasting.min(), lasting.max()
    moves = np.abs(np.diff(values))[np.minimum(values[1:], values[:-1]) > off_below]
    if not len(moves):
        return np.zeros(len(values), bool)
    limit = max(4 * np.quantile(moves, 0.8), 0.1 * np.abs(lasting).max())

    def is_spike(start: int, end: int) -> bool:
        if min(values[start - 1 : end + 1]) <= off_below:
            return False
        beyond = max(values[start:end].max() - high, low - values[start:end].min())
        return bool(is_steady[start - 1] and is_steady[end - 1]) or beyond > max(limit, (high - low) / 2)

    return _excursions(values, np.full(len(values) - 1, limit), _SPIKE_ROWS, is_spike)


def _excursions(values: Array, limits: Array, longest: float, is_spike: Callable[[int, int], bool]) -> Array:
    """Rows between a leap and the next, if that comes back."""
    changes, marks = np.diff(values), np.zeros(len(values), bool)
    leaps = np.flatnonzero(np.abs(changes) > limits / 2)
    for there, back in pairwise(leaps.tolist()):
        out, home = changes[there], changes[back]
        is_large = max(abs(out) / limits[there], abs(home) / limits[back]) > 1
        if (
            is_large
            and back - there <= longest
            and abs(out + home) < max(abs(out), abs(home)) * 0.6
            and not marks[there]
        ):
            marks[there + 1 : back + 1] = is_spike(there + 1, back + 1)
    return marks


def _usual_step(values: Array) -> float:
    steps = np.abs(np.diff(values))
    return float(np.quantile(steps[steps > 0], 0.9)) if steps.any() else 0.0


def long_holds(holds_s: Array) -> Array:
    """A gauge that is logged on change writes nothing while it is stuck. This takes the time that each row lasts."""
    return holds_s > (max(FLAT_S, 8 * np.quantile(holds_s, 0.98)) if len(holds_s) >= 50 else np.inf)


class _Flat(NamedTuple):
    start: int
    end: int
    value: float
    length_s: float
    spread: float


def flat_lines(times_s: Array, values: Array, may_rest: Array, is_level: bool) -> Array:
    """Stretches that keep within the last digit, for a time in which the series otherwise moves by far more.

    `may_rest` marks the rows that have a reason to, as of a full tank or an idle pump.
    """
    step_s, steps = float(np.median(np.diff(times_s))), np.abs(np.diff(values))
    digit = 1.01 * np.min(steps[steps > 1e-9], initial=np.inf)

    @cache
    def ranges(span_s: float) -> Array:
        """Over the rows of that time, up to each row. NaN where it may rest, or there are too few."""
        rows = max(3, round(span_s / step_s) + 1)
        filters = scipy.ndimage.maximum_filter1d, scipy.ndimage.minimum_filter1d
        highest, lowest = (each(values, rows, origin=(rows - 1) // 2) for each in filters)
        is_void = scipy.ndimage.maximum_filter1d(may_rest, rows, origin=(rows - 1) // 2, mode="constant", cval=1)
        return np.where(is_void, np.nan, highest - lowest)

    @cache
    def usual_range(span_s: float, above: float) -> float:
        moving = ranges(span_s)[ranges(span_s) > above]
        return float(np.quantile(moving, 0.25)) if len(moving) else 0.0

    if not usual_range(FLAT_S, digit):  # a pressure behind a reducing valve may never move, but a tank in use does
        is_stuck = is_level and np.ptp(values) <= min(digit, 0.011) and np.ptp(times_s) >= DAY / 2
        return is_stuck & ~may_rest
    band = max(digit, (0.015 if is_level else 0.005) * usual_range(FLAT_S, digit))
    flats = list(_flats(times_s, values, ranges(FLAT_S) <= band, band, step_s))
    marks = np.zeros(len(values), bool)
    for flat in _unexplained(flats, values, band, days=np.ptp(times_s) / DAY):
        span_s = FLAT_S * 2 ** np.floor(np.log2(np.clip(flat.length_s / FLAT_S, 1, 8)))
        marks[flat.start + 1 : flat.end] = usual_range(span_s, band) >= 3.5 * band
    return marks


def _flats(times_s: Array, values: Array, was_still: Array, band: float, step_s: float) -> Iterator[_Flat]:
    """`was_still` marks the rows that end a flat window. A slow drift into a flat line is trimmed off."""
    for first, last in runs(was_still):
        first = max(first - max(2, round(FLAT_S / step_s)), 0)
        value = float(np.quantile(values[first:last], 0.5, method="nearest"))
        start, end = first + max(runs(np.abs(values[first:last] - value) <= band), key=lambda run: run[1] - run[0])
        own, length_s = values[start:end], times_s[end - 1] - times_s[start]
        # Three rows may lie close by chance, unless two are the same.
        if len(own) > max(len(set(own[:3])), 2) and length_s >= FLAT_S - step_s / 2:
            yield _Flat(start, end, value, length_s, np.ptp(own))


def _unexplained(flats: list[_Flat], values: Array, band: float, days: float) -> Iterator[_Flat]:
    _, _, held, lengths_s, spreads = np.array(flats).reshape(-1, 5).T
    extremes = np.quantile(values, [0.001, 0.999])
    for flat in flats:
        # A value that is held again and again is a set-point, and a series that often rests so does it by nature.
        is_extreme = np.abs(extremes - flat.value).min() <= 3 * band
        is_set_point = (np.abs(held - flat.value) <= 2 * band).sum() >= (2 if is_extreme else 3)
        is_habit = ((lengths_s >= 0.7 * flat.length_s) & (spreads <= 1.1 * flat.spread)).sum() >= max(4, days / 3)
        # A gauge that comes free leaps to the truth.
        ends_gently = flat.end < len(values) and abs(values[flat.end] - flat.value) <= 3 * band
        if not (is_set_point or is_habit or (ends_gently and flat.length_s < 3 * FLAT_S)):
            yield flat
