"""The prices of one run, and what a controller may know of them at each hour."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from wdn_rmpc.arrays import Array

PUBLICATION_HOUR = 13


@dataclass(frozen=True)
class PriceWindow:
    """Hourly prices from the start of a run to the end of its last horizon."""

    per_kwh: Array
    local_time: list[str] | None  # None for a repeating table
    filled: Array  # true where the file had no price, so that a day earlier stands in
    published: Array  # at the start of each hour, how many of these hours have been published
    day_before: Array  # the 24 prices before the run; NaN where the file has none

    def known(self, hour: int, horizon: int, day_ahead: bool) -> Array:
        """The prices of `horizon` hours from `hour` on, as a controller sees them at that hour."""
        limit = int(self.published[hour]) if day_ahead else len(self.per_kwh)
        if hour + horizon <= limit:
            return self.per_kwh[hour : hour + horizon].copy()
        last_day = np.concatenate([self.day_before, self.per_kwh[max(limit - 24, 0) : limit]])[-24:]
        last_day[np.isnan(last_day)] = np.nanmean(last_day)
        return np.concatenate([self.per_kwh[hour:limit], np.resize(last_day, hour + horizon - limit)])


def published_counts(clock: pd.DatetimeIndex) -> Array:
    """For `PriceWindow.published`, from the wall clock at each hour's start and at the last one's end."""
    last_known_day = (clock[:-1] + pd.Timedelta(hours=24 - PUBLICATION_HOUR)).normalize()
    # An hour that straddles midnight needs the later day's prices.
    day_needed = (clock[1:] - pd.Timedelta(seconds=1)).normalize()
    counts = day_needed.searchsorted(last_known_day, side="right")
    return np.maximum(counts, np.arange(1, len(clock)))
