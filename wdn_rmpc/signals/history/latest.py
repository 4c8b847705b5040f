"""Each tank's log of levels, and from it the level that holds at the time of a plan."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.signals.history.assembly import direct, matched, rivals
from wdn_rmpc.signals.history.reader import Log
from wdn_rmpc.signals.history.series import Assets, Tag
from wdn_rmpc.signals.history.tags import Matcher
from wdn_rmpc.signals.history.units import likely_units, to_si
from wdn_rmpc.signals.tabular.column import listed
from wdn_rmpc.signals.tabular.stamps import DAY

SKEW_S = 300  # by which the clocks of two machines may differ
STALE_S = 3600
NOTICED_S = 600  # a level that is older is said to be


@dataclass(frozen=True)
class LevelLog:
    """One tank's rows, oldest first. A level is NaN where the row has none, or is marked as bad."""

    label: str
    levels_m: Array
    times: list[datetime] | None  # with a zone only if the file or the study gives one
    note: str = ""


class Latest(NamedTuple):
    level_m: float  # NaN if there is no good one that is recent
    remark: str


def level_logs(logs: Sequence[Log], matcher: Matcher, near: datetime) -> dict[str, LevelLog]:
    """For the tanks that the logs have, with the rows `near` that time and the last ones."""
    assets, place = matcher.assets, logs[0].place
    sources: dict[str, list[tuple[Log, Tag]]] = defaultdict(list)
    for log, match in matched(logs, matcher):
        if match.tag and match.tag.point(assets).quantity == "level":
            sources[match.tag.element].append((log, match.tag))
    if not sources:
        raise InputError(
            f"{place}: no header or row names a tank's level, of {listed([log.label for log in logs])}. Use the names "
            f"{', '.join(list(assets.tanks)[:8])}, or give each tank its tag in the study, as "
            f'tag = "LT-101" under [tanks.{next(iter(assets.tanks))}].'
        )
    return {tank: _level_log(direct(own), assets, near) for tank, own in sources.items()}


def _level_log(sources: list[tuple[Log, Tag]], assets: Assets, near: datetime) -> LevelLog:
    """Pumps will be run by it, so a conversion that is only likely is refused."""
    first, tank = sources[0][0], sources[0][1].element
    if names := rivals(sources):
        raise InputError(
            f"{first.place}: both '{names[0]}' and '{names[1]}' could be the level of tank {tank}. "
            f'Name the right one in the study, as tag = "{names[1]}" under [tanks.{tank}].'
        )
    rows, notes = [], []
    for log, tag in sources:
        levels_m, note, doubt, is_guess = to_si(tag, log.values, assets, likely_units([(tag, log.values)], assets))
        if is_guess:
            raise InputError(f"""{log.place}: '{log.label}' {doubt} in the study, under [tags."{log.label}"].""")
        notes += [note, log.doubt]
        if log.wall_s is not None:
            rows += [(_time(log, i), levels_m[i]) for i in _wanted(log.wall_s, near)]
        elif len(levels_m) > 1:
            raise InputError(f"{log.place}: {log.doubt}. Add one, as in 2025-03-14 06:00.")
    note = "; ".join(filter(None, dict.fromkeys(notes)))
    if not rows:
        return LevelLog(first.label, levels_m, None, note)
    rows.sort(key=lambda row: row[0].replace(tzinfo=row[0].tzinfo or UTC))
    return LevelLog(first.label, np.array([level_m for _, level_m in rows]), [time for time, _ in rows], note)


def _wanted(wall_s: Array, near: datetime) -> Array:
    """In the order in which they were logged. The last row before that time tells how stale the log is."""
    since_s = near.replace(tzinfo=UTC).timestamp() - wall_s
    from_s = since_s[since_s >= 0].min(initial=np.inf)
    is_wanted = ((since_s > -2 * DAY) & (since_s < from_s + 2 * DAY)) | (wall_s > wall_s.max() - 2 * DAY)
    return np.flatnonzero(is_wanted)[:: 1 if wall_s[0] <= wall_s[-1] else -1]


def _time(log: Log, row: int) -> datetime:
    assert log.wall_s is not None
    zone = log.zone if log.offset_s is None else timezone(timedelta(seconds=int(log.offset_s[row])))
    return datetime.fromtimestamp(int(log.wall_s[row]), UTC).replace(tzinfo=zone)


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
