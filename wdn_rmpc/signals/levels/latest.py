"""From each tank's log, the level that holds at the time of a plan."""

from datetime import datetime
from typing import NamedTuple

import numpy as np

from wdn_rmpc.signals.levels.reader import LevelLog

SKEW_S = 300  # by which the clocks of two machines may differ
STALE_S = 3600
NOTICED_S = 600  # a level that is older is said to be


class Latest(NamedTuple):
    level_m: float  # NaN if there is no good one that is recent
    remark: str


def ages_s(log: LevelLog, now: datetime, knows_zone: bool) -> list[float]:
    """Of each row. Where the clocks go back, a time is the later of its two moments that has come."""

    def age_s(time: datetime) -> float:
        if time.tzinfo and knows_zone:
            return now.timestamp() - time.timestamp()
        first, second = (now.timestamp() - time.replace(tzinfo=now.tzinfo, fold=fold).timestamp() for fold in (0, 1))
        return second if second >= 0 else first

    return [age_s(time) for time in log.times] if log.times else [0.0]


def latest(log: LevelLog, now: datetime, knows_zone: bool) -> Latest:
    """A bad last row gives way to a good one of the minutes before it."""
    age_s = np.array(ages_s(log, now, knows_zone))
    rows = np.flatnonzero(age_s >= -SKEW_S)
    if not len(rows):
        return Latest(np.nan, f"'{log.label}' begins after {now:%Y-%m-%d %H:%M}")
    if (least_s := age_s[rows].min()) >= STALE_S:
        return Latest(np.nan, f"the last row of '{log.label}' is {least_s / 3600:.1f} hours old")
    good = rows[np.isfinite(log.levels_m[rows]) & (age_s[rows] <= max(least_s, 0) + NOTICED_S)][::-1]
    if not len(good):
        return Latest(np.nan, f"the last row of '{log.label}' has no good value")
    row = good[np.abs(age_s[good]).argmin()]
    remarks = [f"'{log.label}'", log.note, f"{age_s[row] / 60:.0f} minutes old" if age_s[row] > NOTICED_S else ""]
    return Latest(float(log.levels_m[row]), ", ".join(filter(None, remarks)))
