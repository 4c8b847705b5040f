"""Forecast demand from its own past: a weekly profile that learns from each hour's surprise.

A surprise moves the whole profile a little, and the same hour on other days more. It also carries into the next few
hours, and fades. The profile learns from at most 2.5 times the usual surprise, so a burst teaches it little.
"""

import numpy as np

from wdn_rmpc.arrays import Array

WEEK_H = 168

# How much of a surprise each other hour of the week learns. These and the three constants below were fitted
# to the Battle of Water Demand Forecasting's data from before its first evaluation week.
_HOUR, _WEEKEND = np.arange(WEEK_H) % 24, np.arange(WEEK_H) >= 5 * 24
_SAME_HOUR = np.equal.outer(_HOUR, _HOUR)
_SAME_KIND_OF_DAY = np.equal.outer(_WEEKEND, _WEEKEND)
_DAILY_GAIN = 0.09
_GAINS = 0.026 + _SAME_HOUR * (_DAILY_GAIN + 0.1 * _SAME_KIND_OF_DAY) + 0.055 * np.eye(WEEK_H)
_CARRY_GAIN, _CARRY_DECAY = 0.75, 0.54  # of the part of a surprise that fades within hours
_MOST_SURPRISE = 2.5  # times the usual one, so that a burst or a meter fault teaches little


def rolling_forecasts(demand: Array, week_hour: Array, horizon: int) -> Array:
    """Row k forecasts hours k, k + 1, ... from `demand[:k]`; NaN for an hour of day not yet measured.

    `demand` has NaN in its gaps. `week_hour` counts local hours from Monday 00:00, and runs on to the end
    of the last horizon.
    """
    forecasts = np.empty((len(demand), horizon))
    fading = _CARRY_DECAY ** np.arange(horizon)
    profile, days_seen = np.full(WEEK_H, np.nan), np.zeros(24)
    carry, usual_surprise, surprises = 0.0, 0.0, 0
    for k, (measured, slot) in enumerate(zip(demand, week_hour, strict=False)):
        forecasts[k] = profile[week_hour[k : k + horizon]] + carry * fading
        if not np.isnan(measured):
            days_seen[slot % 24] += 1
            if np.isnan(profile[slot]):
                profile[_SAME_HOUR[slot]] = measured
            else:
                surprise = measured - profile[slot]
                carry += _CARRY_GAIN * (surprise - carry)
                surprises += 1
                usual_surprise += max(0.01, 1 / surprises) * (abs(surprise) - usual_surprise)
                most = _MOST_SURPRISE * usual_surprise
                # In the first days the profile is close to a plain mean, which learns faster.
                head_start = max(0.0, 1 / days_seen[slot % 24] - _DAILY_GAIN)
                profile += min(max(surprise, -most), most) * (_GAINS[slot] + head_start * _SAME_HOUR[slot])
        carry *= _CARRY_DECAY
    return np.maximum(forecasts, 0.0)
