"""Bound a forecast's error by the errors that it has already made.

A bound is the recent mean error at that hour of day and lead, times the 99% quantile of how far errors exceeded such
means in the last 26 weeks.
"""

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.history import WEEK_H

_SIZE_GAIN = 0.05  # a memory of about twenty days
_CALIBRATION_H = 26 * WEEK_H
_FEWEST_RATIOS = 72


def error_bounds(demand: Array, forecasts: Array, hour_of_day: Array, first: int, coverage: float) -> Array:
    """Bounds for `forecasts[first:]`, each row from errors before its own hour; NaN where those are too few.

    One error a day is too few for a far quantile at each hour of day. So a bound is the recent mean error at
    that hour of day and lead, times a quantile of the ratios of errors to such means, pooled over the day.
    """
    count, horizon = forecasts.shape
    leads = np.arange(horizon)
    bounds = np.empty((count - first, horizon))
    ratios = np.full((count, horizon), np.nan)
    sizes, seen = np.zeros((24, horizon)), np.zeros((24, horizon))
    # Without a floor, a spell of exact forecasts would make the next ratio infinite.
    floor = 1e-3 * np.nanmean(demand[:first]) + 1e-9
    factor = np.full(horizon, np.nan)
    idle = 0  # hours since the last measurement, which add to every lead
    for k in range(count):
        if k >= first:
            if (k - first) % WEEK_H == 0:
                factor = _quantiles(ratios[max(k - _CALIBRATION_H, 0) : k], coverage)
            reach = np.minimum(leads + idle, horizon - 1)
            at = hour_of_day[k : k + horizon], reach
            bounds[k - first] = np.where(seen[at] > 0, factor[reach] * (sizes[at] + floor), np.nan)
        idle = idle + 1 if np.isnan(demand[k]) else 0
        errors = np.where(leads <= k, np.abs(demand[k] - forecasts[np.maximum(k - leads, 0), leads]), np.nan)
        known, size, days = np.isfinite(errors), sizes[hour_of_day[k]], seen[hour_of_day[k]]
        ratios[k] = np.where(days >= 2, errors / (size + floor), np.nan)
        days += known
        size[known] += np.maximum(_SIZE_GAIN, 1 / days[known]) * (errors - size)[known]
    return bounds


def _quantiles(samples: Array, coverage: float) -> Array:
    """Of each column without its NaNs, rounded up to the rank at which a new sample is covered that often."""
    counts = np.isfinite(samples).sum(axis=0)
    ranks = np.minimum(np.ceil((counts + 1) * coverage).astype(int), counts) - 1
    quantiles = np.sort(samples, axis=0)[ranks, np.arange(samples.shape[1])]
    return np.where(counts >= _FEWEST_RATIOS, quantiles, np.nan)
