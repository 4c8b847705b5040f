"""Forecast demand from its own past: a weekly profile, corrected for how the latest hours have differed from it.

A surprise moves the whole profile a little, and the same time of day on other days more. How much of a departure
carries into the next day differs from one district to another, so that is fitted to the history itself, each week.
All is done on the square root of demand, on which a busy hour's errors are more like a quiet one's.
"""

from itertools import pairwise

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.history import DAY_H, WEEK_H

# The constants were chosen on the Battle of Water Demand Forecasting's data from before its first evaluation week.
_HOUR, _WEEKEND = np.arange(WEEK_H) % DAY_H, np.arange(WEEK_H) >= 5 * DAY_H
_HOURS_APART = np.abs((np.subtract.outer(_HOUR, _HOUR) + 12) % DAY_H - 12)
_SAME_HOUR = _HOURS_APART == 0
_SAME_KIND_OF_DAY = np.equal.outer(_WEEKEND, _WEEKEND)
_DAILY_GAIN = 0.07
_GAINS = (  # how much of a surprise each other hour of the week learns
    0.023
    + np.where(
        _SAME_HOUR, _DAILY_GAIN + 0.05 * _SAME_KIND_OF_DAY, (0.04 + 0.035 * _SAME_KIND_OF_DAY) * 0.6**_HOURS_APART
    )
    + 0.06 * np.eye(WEEK_H)
)
_MOST_SURPRISE = 3.0  # times the usual one, so that a burst or a meter fault teaches little
_LEADS = np.arange(DAY_H)  # that are corrected
_FIRST_CARRY = 0.3 * 0.7**_LEADS  # of the last hour's departure, until the history shows otherwise
_PRIOR_H = 100  # the hours of evidence that this first guess is worth
_WEEKLY_MEMORY = 0.85


def rolling_forecasts(demand: Array, week_hour: Array, horizon: int) -> Array:
    """Row k forecasts hours k, k + 1, ... from `demand[:k]`; NaN for an hour of day not yet measured.

    `demand` has NaN in its gaps. `week_hour` counts local hours from Monday 00:00, and runs on to the end
    of the last horizon.
    """
    roots, issued = np.sqrt(demand), np.arange(len(demand))[:, None]
    (profiles, most), leads = _profiles(roots, week_hour), _LEADS[:horizon]
    forecasts = profiles[issued, week_hour[issued + np.arange(horizon)]]

    def departure(hours: Array) -> Array:
        """Of these earlier hours from each row's profile; 0 where nothing was measured."""
        known = hours.clip(0)
        return np.nan_to_num(roots[known] - profiles[issued, week_hour[known]]) * (hours >= 0)

    latest, due = departure(issued - 1 - np.arange(6)), issued + leads
    beside = departure(due - DAY_H - 1) + departure(np.minimum(due - DAY_H + 1, issued - 1))
    recent = latest[:, :1], latest[:, 1:2], latest.mean(axis=1, keepdims=True)
    earlier = np.clip([departure(due - DAY_H), beside / 2, departure(due - WEEK_H)], -most[issued], most[issued])
    corrections = _corrections(forecasts[:, leads], np.dstack(np.broadcast_arrays(*recent, *earlier)), roots, week_hour)
    # In a gap, the forecast that followed the last measurement stands.
    informed = np.maximum.accumulate(np.where(np.isnan(roots[issued - 1]), 0, issued))
    since = due - informed
    forecasts[:, leads] += corrections[informed, since.clip(max=leads[-1])] * (since <= leads[-1])
    return np.maximum(forecasts, 0.0) ** 2


def _profiles(roots: Array, week_hour: Array) -> tuple[Array, Array]:
    """As they stand before each hour is measured: the week's profile, and the largest surprise that is learned from."""
    profiles, limits = np.empty((len(roots), WEEK_H)), np.empty(len(roots))
    profile, days_seen = np.full(WEEK_H, np.nan), np.zeros(DAY_H)
    usual_surprise, surprises = 0.0, 0
    for k, (measured, slot) in enumerate(zip(roots, week_hour, strict=False)):
        profiles[k], limits[k] = profile, _MOST_SURPRISE * usual_surprise
        if np.isnan(measured):
            continue
        days_seen[slot % DAY_H] += 1
        if np.isnan(profile[slot]):
            profile[_SAME_HOUR[slot]] = measured
            continue
        surprise = measured - profile[slot]
        surprises += 1
        usual_surprise += max(0.01, 1 / surprises) * (abs(surprise) - usual_surprise)
        most = _MOST_SURPRISE * usual_surprise
        # In the first days the profile is close to a plain mean, which learns faster.
        head_start = max(0.0, 1 / days_seen[slot % DAY_H] - _DAILY_GAIN)
        profile += min(max(surprise, -most), most) * (_GAINS[slot] + head_start * _SAME_HOUR[slot])
    return profiles, limits


def _corrections(plain: Array, departures: Array, roots: Array, week_hour: Array) -> Array:
    """A ridge regression for each lead. Each week goes by the weights that the weeks before it gave."""
    _, count, kinds = departures.shape
    leads, prior = _LEADS[:count], np.outer(_FIRST_CARRY[:count], np.eye(kinds)[0])
    gram, moments = np.zeros((count, kinds, kinds)), np.zeros((count, kinds))
    corrections = np.empty_like(plain)
    for first, end in pairwise([0, *np.flatnonzero(week_hour[: len(roots)] == 0), len(roots)]):
        weights = np.linalg.solve(gram + _PRIOR_H * np.eye(kinds), (moments + _PRIOR_H * prior)[..., None])[..., 0]
        corrections[first:end] = (departures[first:end] * weights).sum(axis=2)

        hours = np.arange(max(first, DAY_H), end)[:, None]
        rows = hours - leads, leads  # the forecasts of this week's hours
        misses = roots[hours] - plain[rows]
        errors = np.abs(misses - corrections[rows])
        if (errors > 0).any():
            usual = np.nanmean(errors) + 1e-6 * np.nanmean(roots[hours])
            # Weighting by the inverse error fits the absolute error, which outliers sway less than the squared.
            weighted = departures[rows] * np.nan_to_num(1 / (np.maximum(errors, usual / 2) * usual))[..., None]
            gram = _WEEKLY_MEMORY * gram + np.einsum("tli,tlj->lij", weighted, departures[rows])
            moments = _WEEKLY_MEMORY * moments + np.einsum("tli,tl->li", weighted, np.nan_to_num(misses))
    return corrections
