"""The prices of one run, and what a controller may know of them at each hour."""

from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from typing import Self

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.signals.tabular.stamps import EPOCH, HOUR

PUBLICATION_HOUR = 13.0


@dataclass(frozen=True)
class Start:
    """When a run or a plan begins, on the network's clock."""

    moment: datetime  # with the local zone
    anchored: bool  # false if nothing says how that zone relates to UTC
    cycle_h: float  # how far prices that repeat by no calendar have got, from their first midnight
    is_dated: bool = True  # false if any day would do

    @classmethod
    def on(cls, day: date | None, clock_hour: float, zone: tzinfo | None = None, anchored: bool = False) -> Self:
        midnight = datetime.combine(day or EPOCH, time(), zone if day and zone else UTC)
        moment = midnight + timedelta(seconds=round(clock_hour * HOUR))
        return cls(moment, anchored and bool(day), clock_hour, bool(day))

    def instant_s(self, zone: tzinfo, anchored: bool) -> int:
        """On another clock. Where either is tied to no zone, the two are taken to show the same."""
        return round((self.moment if anchored and self.anchored else self.moment.replace(tzinfo=zone)).timestamp())

    def local_times(self, hours: int) -> list[str]:
        """Each hour's start, with its offset from UTC if that is known."""
        first_s, zone = self.moment.timestamp(), self.moment.tzinfo
        times = (datetime.fromtimestamp(first_s + HOUR * hour, zone) for hour in range(hours))
        return [(each if self.anchored else each.replace(tzinfo=None)).isoformat(timespec="minutes") for each in times]


@dataclass(frozen=True)
class PriceWindow:
    """Hourly prices from the start of a run to the end of its last horizon."""

    per_kwh: Array  # each hour's mean
    within_hours: Array  # the prices in equal parts of each hour; NaN where the file has none
    local_time: list[str] | None  # None if the run has no date
    filled: Array  # true where the file had no price, so that a day earlier stands in
    day_before: Array  # the 24 prices before the run; NaN where the file has none
    edges_wall_s: Array | None = None  # the market's clock at each hour's edge; None for a tariff known in advance
    publication_hour: float | None = None  # of the next day's prices; None if they are seen at any time

    def published(self, hour: int) -> int:
        """How many of these hours are known at the start of `hour`."""
        if self.publication_hour is None or self.edges_wall_s is None:
            return len(self.per_kwh)
        day_s = 24 * HOUR
        known_until_s = ((self.edges_wall_s[hour] - round(self.publication_hour * HOUR)) // day_s + 2) * day_s
        # An hour that straddles midnight needs the later day's prices.
        return max(int(np.searchsorted(self.edges_wall_s[1:], known_until_s, side="right")), hour + 1)

    def known(self, hour: int, horizon: int) -> Array:
        """The prices of `horizon` hours from `hour` on, as a controller sees them at that hour."""
        limit = self.published(hour)
        if hour + horizon <= limit:
            return self.per_kwh[hour : hour + horizon].copy()
        last_day = np.concatenate([self.day_before, self.per_kwh[max(limit - 24, 0) : limit]])[-24:]
        last_day[np.isnan(last_day)] = np.nanmean(last_day)
        return np.concatenate([self.per_kwh[hour:limit], np.resize(last_day, hour + horizon - limit)])

    def known_shape(self, hour: int, horizon: int, parts: int) -> Array:
        """By how much each of so many parts of those hours lies above its hour's mean. 0 where that is not known."""
        own = self.within_hours[hour : hour + horizon]
        shape = (own - own.mean(axis=1, keepdims=True)).repeat(parts, axis=1).reshape(len(own), parts, -1).mean(axis=2)
        shape[self.published(hour) - hour :] = 0
        return np.nan_to_num(shape)

    def by_step(self, hour: int, step_s: Array) -> Array:
        """The mean price in each of the steps that make up an hour."""
        parts, edges_s = self.within_hours[hour], np.append(0, np.cumsum(step_s))
        running = np.append(0, np.cumsum(parts)) * HOUR / len(parts)
        return np.diff(np.interp(edges_s, np.linspace(0, HOUR, len(parts) + 1), running)) / np.maximum(step_s, 1e-9)

    def adjusted(self, factor: float = 1.0, added_per_kwh: float = 0.0, publication_hour: float | None = None) -> Self:
        return replace(
            self,
            per_kwh=factor * self.per_kwh + added_per_kwh,
            within_hours=factor * self.within_hours + added_per_kwh,
            day_before=factor * self.day_before + added_per_kwh,
            publication_hour=None if self.edges_wall_s is None else publication_hour,
        )
