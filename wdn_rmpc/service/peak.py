"""The billing period's peak so far, which under a demand charge a plan may reach again for nothing."""

import math
import sqlite3
from collections import deque
from contextlib import suppress
from datetime import date, datetime, time, timedelta

from wdn_rmpc.service.archive import Archive
from wdn_rmpc.service.site import Site

HELD_S = 900  # a meter bills a quarter of an hour's demand, and not a start's surge or one wild reading
MONTH_DAYS = range(28, 32)


class Peak:
    """It errs low, which only makes a plan more careful. The archive keeps it over a restart."""

    def __init__(self, archive: Archive) -> None:
        self.power_kw = 0.0
        self._archive, self._period_s = archive, math.nan
        self._recent: deque[tuple[int, float]] = deque()  # back to the last scan that is `HELD_S` old

    def note(self, site: Site, now_s: int, power_kw: float) -> None:
        if (period_s := period_start(site, now_s).timestamp()) != self._period_s:
            self.power_kw = 0.0
            with suppress(sqlite3.Error):  # the archive's fault is among the cautions
                query = "SELECT max(power_kw) FROM peaks WHERE time_s BETWEEN ? AND ?"
                self.power_kw = self._archive.query(query, period_s, now_s)[0][0] or 0.0
            self._period_s = period_s
            self._recent.clear()
        recent = self._recent
        if recent and now_s < recent[-1][0]:  # the clock was put back
            recent.clear()
        recent.append((now_s, power_kw))
        while len(recent) > 1 and recent[1][0] <= now_s - HELD_S:
            recent.popleft()
        held_kw = min(kw for _, kw in recent)
        if recent[0][0] <= now_s - HELD_S and held_kw > self.power_kw:
            self.power_kw = held_kw
            self._archive.add("peaks", now_s, held_kw)


def period_start(site: Site, now_s: int) -> datetime:
    """A period of about a month is the calendar's. Any other counts from the study's start, or else from New Year."""
    study, today = site.study, site.local(now_s).date()
    days = study.prices.billing_days or study.days
    if days in MONTH_DAYS:
        first = today.replace(day=1)
    else:
        origin = study.start or date(today.year, 1, 1)
        first = today - timedelta((today - origin).days % days)
    return datetime.combine(first, time(), site.zone)
