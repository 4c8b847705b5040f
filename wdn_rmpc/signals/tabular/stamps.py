"""Read dates and times of day as they are written. Of an interval, the start is read."""

import re
from dataclasses import dataclass
from datetime import date

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.signals.tabular.column import Column, mentions
from wdn_rmpc.signals.time_of_use.words import month_number

HOUR, DAY = 3600, 86400
EPOCH = date(1970, 1, 1)
_SPREADSHEET_DAY_OF_EPOCH = 25569

# Hours from UTC, by a zone's abbreviation.
_OFFSETS = (
    "Z+0 UTC+0 GMT+0 WET+0 BST+1 WEST+1 CET+1 MEZ+1 CEST+2 MESZ+2 EET+2 EEST+3 MSK+3 WAT+1 CAT+2 SAST+2 EAT+3 "
    "EST-5 EDT-4 CST-6 CDT-5 MST-7 MDT-6 PST-8 PDT-7 AKST-9 AKDT-8 HST-10 ADT-3 BRT-3 PKT+5 WIB+7 HKT+8 SGT+8 PHT+8 "
    "ICT+7 MYT+8 JST+9 KST+9 AWST+8 ACST+9.5 ACDT+10.5 AEST+10 AEDT+11 NZST+12 NZDT+13"
)
OFFSET_HOURS = {name: float(hours) for name, hours in re.findall(r"(\w+)(\S+)", _OFFSETS)}

_NAME = r"[^\W\d_]{3,10}"
_DATE = (
    rf"(?:{_NAME}\.?,? (?=\d{{1,4}}[-/.]|\d\d? {_NAME}|{_NAME} ))?"  # a weekday
    r"(?P<date>\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)|(?:19|20)\d\d[01]\d[0-3]\d"
    rf"|\d\d?(?:\.|st|nd|rd|th)?[- /]?{_NAME}\.?[- /]?(?:\d{{4}}|\d\d)|{_NAME}\.? \d\d?,? \d{{4}})"
)
_TIME = (
    r"(?P<hour>\d\d?)(?:[:.h]?(?P<minute>[0-5]\d)(?:[:.]?(?P<second>[0-5]\d)(?:[.,](?P<fraction>\d+))?)?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?(?: ?(?:h|uhr))?"
)
_ZONE = rf" ?\(?(?P<zone>{'|'.join(OFFSET_HOURS)})?(?P<offset>[-+]\d\d?(?::?\d\d)?)?\)?"
_UNTIL = r"(?P<until>(?: ?[–—/] ?| - | to | bis )\d.*|-\d{1,4}[-/.]\d.*)?"
_STAMP = re.compile(rf"{_DATE}(?:(?:[T_ ]|, | kl\.? | - (?=\d\d?:)){_TIME}{_ZONE})?{_UNTIL}", re.IGNORECASE)
_CLOCK = re.compile(rf"{_TIME}(?P<until> ?(?:[-–—]|to) ?\d\d?(?:[:.]\d\d){{0,2}}(?: ?[ap]m)?)?", re.IGNORECASE)
WHOLE_HOUR = re.compile(r"H?(\d{1,6})(?:[.,]0+)?")
_SERIAL = re.compile(r"[3-6]\d{4}(?:[.,]\d+)?|[12]\d{9}(?:\d{3})?(?:\.\d+)?")


@dataclass(frozen=True)
class Stamps:
    """Times as the file spells them."""

    wall_s: Array  # seconds since 1970 on the file's own clock
    offset_s: Array  # from UTC; NaN where the cell gives none
    notes: list[str]  # on anything that had to be inferred


def looks_dated(cell: str) -> bool:
    return _STAMP.fullmatch(cell) is not None


def match_stamp(cell: str) -> re.Match[str] | None:
    """With the groups date, hour, minute, second, fraction and half, which is the a or p of a.m. and p.m."""
    return _STAMP.fullmatch(cell)


def has_time(cell: str) -> bool:
    match = _STAMP.fullmatch(cell)
    return match is None or match["hour"] is not None


def is_midnight(cell: str) -> bool:
    """Whether a date has no time of day, or only the 00:00 that a spreadsheet gives it."""
    match = _STAMP.fullmatch(cell)
    return not re.search("[1-9]", f"{match['hour']}{match['minute']}" if match else cell[5:])


def is_interval(cell: str) -> bool:
    """Whether an end follows the start, as in 14:00 - 15:00."""
    match = _STAMP.fullmatch(cell) or _CLOCK.fullmatch(cell)
    return bool(match and match["until"])


def looks_serial(cell: str) -> bool:
    """Whether this could be a spreadsheet's day number, or Unix time in seconds or milliseconds."""
    return _SERIAL.fullmatch(cell) is not None


def looks_like_clock(cell: str) -> bool:
    """Whether this is a time of day or a span of hours, and cannot be a number."""
    match = _CLOCK.fullmatch(cell)
    return match is not None and bool(":" in cell or match["half"] or match["until"])


def looks_like_hour(cell: str) -> bool:
    return bool(WHOLE_HOUR.fullmatch(cell) or _CLOCK.fullmatch(cell))


def read_stamps(column: Column, date_order: str | None) -> Stamps:
    """A column of dates, with or without times and UTC offsets."""
    if all(map(looks_serial, column.cells)):
        return _read_serials(column)
    matches = []
    for i, cell in enumerate(column.cells):
        if not (match := _STAMP.fullmatch(cell)):
            raise column.fault(i, "is not a date and time. Write it like 2024-03-31 14:00.")
        matches.append(match)
    days, notes = _read_days(column, [match["date"] for match in matches], date_order)
    seconds = np.array([_seconds(column, i, match) for i, match in enumerate(matches)])
    offsets = np.array([_offset(match) for match in matches])
    # In 00:00-01:00 the end looks like an offset; a true one does not follow the time of day.
    if len(set(offsets[offsets < 0])) > 4:
        offsets[:] = np.nan
    return Stamps(days * DAY + seconds, offsets, notes)


def read_clock(column: Column) -> tuple[Array, bool]:
    """Seconds after midnight, and whether the column counts whole hours (0 to 23, or 1 to 24)."""
    counts = [int(match[1]) for cell in column.cells if (match := WHOLE_HOUR.fullmatch(cell))]
    military = max(counts, default=0) >= 2300 and all(n % 100 < 60 and n <= 2400 for n in counts)
    if len(counts) == len(column.cells) and not military:
        return np.array(counts) * HOUR, True
    seconds = []
    for i, cell in enumerate(column.cells):
        if not (match := _CLOCK.fullmatch(cell.zfill(4) if military else cell)):
            raise column.fault(i, "is not a time of day. Write it like 14:00.")
        seconds.append(_seconds(column, i, match))
    return np.array(seconds), False


def _read_serials(column: Column) -> Stamps:
    numbers = np.array([float(cell.replace(",", ".")) for cell in column.cells])
    unix = numbers > 1e6
    seconds = np.where(numbers > 1e11, numbers / 1000, numbers)
    seconds = np.where(unix, seconds, (numbers - _SPREADSHEET_DAY_OF_EPOCH) * DAY)
    return Stamps(np.round(seconds / 60).astype(np.int64) * 60, np.where(unix, 0, np.nan), [])


def _seconds(column: Column, index: int, match: re.Match[str]) -> int:
    hour = int(match["hour"] or 0)
    if hour > (12 if match["half"] else 24):
        raise column.fault(index, "has no such hour. Write times from 00:00 to 24:00.")
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    # To the nearest minute, since spreadsheets drift to 00:59:59.
    return hour * HOUR + (int(match["minute"] or 0) + (int(match["second"] or 0) >= 30)) * 60


def _offset(match: re.Match[str]) -> float:
    if match["offset"]:
        return offset_seconds(match["offset"])
    return OFFSET_HOURS[match["zone"].upper()] * HOUR if match["zone"] else np.nan


def offset_seconds(text: str) -> int:
    """+1, +01, +0100 or +01:00 as seconds."""
    digits = text[1:].replace(":", "")
    hours, minutes = (digits, "0") if len(digits) <= 2 else (digits[:-2], digits[-2:])
    return (-1 if text[0] == "-" else 1) * (int(hours) * HOUR + int(minutes) * 60)


def _read_days(column: Column, dates: list[str], order: str | None) -> tuple[Array, list[str]]:
    """Days since 1970, in the one order of day and month that makes sense of the whole column."""
    distinct = list(dict.fromkeys(dates))
    if order is None and mentions(column.name, "dd.mm.y+|mm.dd.y+"):
        order = "dmy" if mentions(column.name, "dd.mm.y+") else "mdy"
    elif order is None and all("." in text for text in distinct):
        order = "dmy"  # nobody writes the month first with dots
    readings = {name: [_day(text, name) for text in distinct] for name in ([order] if order else ["dmy", "mdy"])}
    best = min(readings, key=lambda name: readings[name].count(None))
    if None in readings[best]:
        spelling = {"dmy": "day first", "mdy": "month first"}[best]
        raise column.fault(
            dates.index(distinct[readings[best].index(None)]),
            f"is not a date from 1970 to 2099 (read {spelling}). Correct it, or check --date-order.",
        )
    valid = {name: np.array(days) for name, days in readings.items() if None not in days}
    notes = []
    if len(valid) == 2 and (valid["dmy"] != valid["mdy"]).any():
        unbroken = [name for name, days in valid.items() if len(days) > 1 and np.ptp(days) < 2 * len(days)]
        if len(unbroken) != 1:
            raise column.fault(
                dates.index(distinct[np.argmax(valid["dmy"] != valid["mdy"])]),
                "could have the day or the month first. Choose with --date-order dmy or --date-order mdy.",
            )
        best = unbroken[0]
        notes.append(f"dates read as {best}, which makes the days follow each other")
    _check_half_converted(column, dates, distinct, valid[best])
    day_of = dict(zip(distinct, valid[best], strict=True))
    return np.array([day_of[text] for text in dates], dtype=np.int64), notes


def _check_half_converted(column: Column, dates: list[str], distinct: list[str], days: Array) -> None:
    """A spreadsheet in the wrong locale swaps day and month where it can, and leaves the rest as text."""
    steps = np.sign(np.diff(days))
    if len({text[:4].isdigit() for text in distinct}) > 1 and {-1, 1} <= set(steps):
        raise column.fault(
            dates.index(distinct[np.argmax(np.abs(np.diff(days)) > 1) + 1]),
            "is out of sequence, and the dates are spelled in two ways: a spreadsheet has probably "
            "swapped days and months. Use the file as it was downloaded.",
        )


def _day(text: str, order: str) -> int | None:
    numbers = re.findall(r"\d+", text)
    if len(numbers) == 1:
        year, month, day = int(text[:4]), int(text[4:6]), int(text[6:])
    elif len(numbers) == 2:
        month = month_number(re.findall(_NAME, text)[-1])
        day, year = map(int, numbers)
    elif len(numbers[0]) == 4:
        year, month, day = map(int, numbers)
    elif order == "dmy":
        day, month, year = map(int, numbers)
    else:
        month, day, year = map(int, numbers)
    year += 2000 if year < 100 else 0
    try:
        return (date(year, month, day) - EPOCH).days if 1970 <= year < 2100 else None
    except ValueError:
        return None
