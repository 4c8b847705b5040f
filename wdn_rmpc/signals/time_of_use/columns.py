"""Tell what each column of a tariff holds: prices, times, days, months or names. None is left without a role."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from wdn_rmpc.errors import InputError
from wdn_rmpc.signals.tabular.column import Column, mentions
from wdn_rmpc.signals.tabular.numerals import looks_numeric
from wdn_rmpc.signals.tabular.periods import PERIOD_WORDS, periods_counted
from wdn_rmpc.signals.tabular.settings import TimeSettings
from wdn_rmpc.signals.tabular.table import HOUR_WORDS, INDEX_WORDS, MISSING, PRICE_WORDS
from wdn_rmpc.signals.tabular.timeline import END_WORDS, START_WORDS
from wdn_rmpc.signals.time_of_use.blocks import names_hours
from wdn_rmpc.signals.time_of_use.hours import UNTIL, is_plainly_time, is_spans, read_time
from wdn_rmpc.signals.time_of_use.labels import LabelReader, Topic

_SEASON_WORDS = "seasons?|saison|jahreszeit|sæson|säsong|seizoen|temporada|stagione"
_DATE_WORDS = f"months?|dates?|datum|dato|monate?|måned(?:er)?|månad|maand|mois|mes|mese|{_SEASON_WORDS}"
_DAY_WORDS = (
    "days?|weekdays?|daytype|dow|tage?|wochentage?|tag(?:es)?(?:typ|art)|dage?|ugedage?|dagtype|jours?|d[ií]as?|giorno"
)
_TIME_OF_DAY = r"(?:time|hour|period)s?.?of.?(?:the.?)?day"
NUMBERED_DAY = "does not say which day it is. Name the days, as in Mon or weekend, or give dates."
_WHOLE = re.compile(r"H?\d+(?:[.,]0+)?")


@dataclass
class Roles:
    prices: list[Column] = field(default_factory=list)
    labels: list[tuple[Column, Topic | None]] = field(default_factory=list)
    clock: Column | None = None  # one time a row, at which a price starts or ends
    counters: list[Column] = field(default_factory=list)  # they number the days
    times_in_header: bool = False


def find_roles(columns: list[Column], labels: LabelReader, given: TimeSettings) -> Roles:
    roles, clocks = Roles(), []
    by_hour = names_hours([column.name for column in columns])
    roles.times_in_header = by_hour or sum(_names_a_time(column.name) for column in columns) > 1
    named = [replace(column, name=column.name or f"column {j + 1}") for j, column in enumerate(columns)]
    has_months = any(mentions(c.name, _DATE_WORDS) and not mentions(c.name, _SEASON_WORDS) for c in named)
    has_clock = any(_holds_times(c) and not mentions(c.name, PERIOD_WORDS) for c in named if not labels.speaks(c.name))
    chosen = [named[j] for j in given.places([column.name for column in named], named[0].place)]
    clocks += [column for column in chosen if not _mostly(column, is_spans)]
    for column in named:
        if not any(column.cells) or column in clocks:
            continue
        name, numeric = column.name, _mostly(column, looks_numeric)
        whole = _mostly(column, _WHOLE.fullmatch, share=1)
        if roles.times_in_header and (_names_a_time(name) or (by_hour and re.search(r"\d$", name))):
            roles.prices.append(column)
        elif whole and mentions(name, _DAY_WORDS) and _numbers_week(column):
            raise column.fault(0, NUMBERED_DAY)
        elif labels.speaks(name) and any(map(looks_numeric, column.cells)) and not _mostly(column, is_spans):
            roles.prices.append(column)
        elif not chosen and _holds_times(column):
            clocks.append(column)
        elif mentions(name, PRICE_WORDS) and any(map(looks_numeric, column.cells)):
            roles.prices.append(column)
        elif mentions(name, _DATE_WORDS) and not labels.speaks(name):
            is_name = has_months and mentions(name, _SEASON_WORDS)
            roles.labels.append((column, None if is_name else "dates"))
        elif whole and mentions(name, "^(?:days?|tag|dag|jour)(?:.?(?:no|nr|number))?$"):
            roles.counters.append(column)
        elif mentions(name, "^(?:year|jahr|år|week)$") and len(set(column.cells) - {""}) > 1:
            raise column.fault(0, "and the rows below name several. A tariff repeats: keep one, or give dates.")
        elif whole and mentions(name, INDEX_WORDS) and not _is_unnamed(column):
            roles.labels.append((column, None))
        elif numeric:
            roles.prices.append(column)
        else:
            roles.labels.append((column, _topic(column, labels, has_clock)))

    if not roles.times_in_header and len(roles.prices) > 1:
        _place_counts(roles, clocks)
    if len(chosen) == len(clocks) == 2 and not mentions(clocks[1].name, "^min(?:utes?)?$"):
        roles.labels.append((_joined(clocks[0], clocks[1], _span), "minutes"))
    else:
        _place_clocks(roles, clocks, given.advice)
    _join_ranges(roles)
    roles.labels = [
        (_past_last_hours(column) if topic == "minutes" else column, topic) for column, topic in roles.labels
    ]
    return roles


def _mostly(column: Column, test: Callable[[str], object], share: float = 0.5) -> bool:
    given = [cell for cell in column.cells if not MISSING.fullmatch(cell)]
    return bool(given) and sum(bool(test(cell)) for cell in given) >= share * len(given)


def _is_unnamed(column: Column) -> bool:
    return re.fullmatch(r"column \d+", column.name) is not None


def _names_a_time(text: str) -> bool:
    return is_plainly_time(text) and read_time(text) is not None


def _numbers_week(column: Column) -> bool:
    """Nothing says whether such numbers begin on Sunday or on Monday."""
    return set(column.cells) in (set("0123456"), set("1234567"))


def _holds_times(column: Column) -> bool:
    """Single times, as against spans. Some rows may say 'all day' in their place."""
    if _mostly(column, _names_a_time, share=0.3):
        return True
    name = re.sub(_TIME_OF_DAY, "time", column.name, flags=re.IGNORECASE)
    if mentions(name, f"{PRICE_WORDS}|{_DATE_WORDS}|{_DAY_WORDS}|per") or re.search(r"/ ?h", name):
        return False
    is_named = mentions(name, f"{HOUR_WORDS}|{START_WORDS}|{END_WORDS}|minutes?")
    return is_named and _mostly(column, lambda cell: _WHOLE.fullmatch(cell) or read_time(cell) is not None)


def _topic(column: Column, labels: LabelReader, has_clock: bool) -> Topic | None:
    """Beside another column of times, 1-5 need not be hours."""
    of_days = mentions(re.sub(_TIME_OF_DAY, "", column.name, flags=re.IGNORECASE), _DAY_WORDS)
    if _mostly(
        column, lambda cell: is_spans(cell) and (is_plainly_time(cell) or not (of_days or has_clock)), share=0.3
    ):
        return "minutes"
    if of_days:
        return "days"
    if labels.speaks(column.name) and _mostly(column, bool):
        if not _mostly(column, labels.speaks):
            raise column.fault(0, "is not a price. Under a heading of days or months, give prices or their hours.")
        return "minutes"
    return "minutes" if mentions(column.name, "^(?:hours?|times?|uhrzeit)$") else None


def _place_counts(roles: Roles, clocks: list[Column]) -> None:
    """Leading numbers with no header, or that count a day's periods, are times. Beside others they number the rows."""
    first = roles.prices[0]
    count = 0 if mentions(first.name, PRICE_WORDS) else periods_counted(first.cells)
    counts_periods = count == 24 or (count > 24 and "0" not in first.cells)  # 0 to 47 could index two days' hours
    if (_is_unnamed(first) or counts_periods) and _mostly(first, _WHOLE.fullmatch, share=1):
        roles.prices.remove(first)
        if clocks or any(topic == "minutes" for _, topic in roles.labels):
            roles.labels.append((first, None))
        else:
            clocks.append(first)


def _place_clocks(roles: Roles, clocks: list[Column], advice: str) -> None:
    minutes = [column for column in clocks if mentions(column.name, "^min(?:utes?)?$")]
    clocks = [column for column in clocks if column not in minutes]
    if minutes and len(clocks) == 1 and _mostly(clocks[0], str.isdigit, share=1):
        clocks = [_joined(clocks[0], minutes[0], lambda hour, minute: f"{hour}:{minute.zfill(2)}")]
    elif minutes:
        raise minutes[0].fault(0, "is not a time of day. Write it like 14:30.")

    # A count beside times that are spelled out only numbers them.
    spelled = [c for c in clocks if _mostly(c, is_plainly_time) or mentions(c.name, f"{START_WORDS}|{END_WORDS}")]
    has_spans = any(topic == "minutes" for _, topic in roles.labels)
    times = spelled if spelled or has_spans else clocks
    roles.labels += [(column, None) for column in clocks if column not in times]
    if len(times) == 1:
        roles.clock = times[0]
    elif len(times) == 2 and (pair := _as_range(times)):
        roles.labels.append((_joined(*pair, _span), "minutes"))
    elif times:
        raise InputError(
            f"{times[0].place}: {' and '.join(repr(column.name) for column in times)} all hold times. "
            f"Keep one column of start times, or two named 'from' and 'to'; or {advice}."
        )


def _as_range(pair: list[Column]) -> tuple[Column, Column] | None:
    start, end = sorted(pair, key=lambda column: mentions(column.name, END_WORDS))
    if mentions(end.name, END_WORDS):
        return None if mentions(start.name, END_WORDS) else (start, end)
    # Under unknown names, bands show by beginning where others end.
    begins, ends = ({(read_time(cell) or 0) % 1440 for cell in column.cells} for column in pair)
    is_plain = _mostly(start, is_plainly_time) and not any(mentions(c.name, "utc|gmt|local") for c in pair)
    return (start, end) if is_plain and start.cells != end.cells and begins & ends and start.name != end.name else None


def _span(start: str, end: str) -> str:
    """Words such as 'all day' may stand in either column, or in both."""
    start, end = (cell if re.search(r"\w", cell) else "" for cell in (start, end))
    if start and end and (start != end or read_time(start) is not None):
        return f"{start} - {end}"
    return start or end


def _join_ranges(roles: Roles) -> None:
    """As in 'from month' and 'to month'."""
    for end, topic in list(roles.labels):
        if mentions(end.name, END_WORDS) and not mentions(end.name, START_WORDS):
            starts = [c for c, t in roles.labels if t == topic and c is not end and mentions(c.name, START_WORDS)]
            if starts:
                roles.labels = [pair for pair in roles.labels if pair[0] is not end and pair[0] is not starts[0]]
                roles.labels.append((_joined(starts[0], end, _span), topic))


def _past_last_hours(column: Column) -> Column:
    """Bands such as 0-6, 7-18 and 19-23 name their last hour, and not their end."""
    matches = [re.fullmatch(rf"(\d\d?) ?{UNTIL} ?(\d\d?)", cell) for cell in column.cells]
    hours = [(int(match[1]), int(match[2]) + 1) for match in matches if match]
    starts, ends = {start for start, _ in hours}, {end for _, end in hours}
    if len(hours) < len(matches) or 0 not in starts or ends != starts - {0} | {24}:
        return column
    return replace(column, cells=[f"{start}-{end}" for start, end in hours])


def _joined(one: Column, other: Column, join: Callable[[str, str], str]) -> Column:
    return replace(one, name=f"{one.name}, {other.name}", cells=list(map(join, one.cells, other.cells)))
