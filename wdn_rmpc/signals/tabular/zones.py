"""Time zones: named by the user, named in a header, or recognised from a file's clock changes."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import chain
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError, suggest
from wdn_rmpc.signals.tabular.column import spaced
from wdn_rmpc.signals.tabular.stamps import HOUR, OFFSET_HOURS, offset_seconds

# One zone for each common rule of clock changes.
_USUAL = ("CET", "Europe/London", "EET", "America/New_York", "Australia/Sydney", "Pacific/Auckland")
# An abbreviation may also stand for the clock with summer time. In Europe it mostly does.
_EUROPEAN = {"CES?T|MES?Z": "CET", "EES?T": "EET", "WES?T|BST": "Europe/London"}
_CHANGING = _EUROPEAN | {"E[SDP]?T": "America/New_York", "C[SDP]?T": "America/Chicago", "M[SDP]?T": "America/Denver"}
_CHANGING |= {"P[SDP]?T": "America/Los_Angeles", "AE[SD]?T": "Australia/Sydney", "NZ[SD]?T": "Pacific/Auckland"}
_AMBIGUOUS = {"CST", "IST", "AST"}
_KNOWN = re.compile("|".join([*OFFSET_HOURS.keys() - {"Z"}, *_CHANGING, *_AMBIGUOUS]))
_ALSO_WORDS = re.compile("[ECMP]T|WES?T|[CE]AT|HST")
# Australia's market keeps UTC+10 in every state, under its own name for the time. PST is also a sales tax.
_REWORDED = {"(?i)UK time": "BST", "(?i:NEM time)|^SETTLEMENTDATE$": "AEST", r"(?i)\b(?:in|ex)cl\w*.{1,10}PST": ""}
_SPELLED_OUT = re.compile(
    r"(?i)(?:Australian )?(?:Eastern|Central|Western|Mountain|Pacific)(?: European)?"
    r"(?: Standard| Daylight| Summer| Prevailing)? Time\b|(?:New Zealand|Japan|Korea|China|India) Standard Time"
)
_AFTER_TIME = r"(?i:\b(?:times?|hours?|time.?zone)(?:\W+(?:are|is|in|shown|given))*\W+)"
_OFFSET = re.compile(
    r"(?:UTC|GMT|\((?=[-+]\d\d:?\d\d\))) ?(\+ ?|-|- (?=[\d:]+(?:\)|$)))(1[0-4]|0?\d)(?:[:.]?([0-5]\d)|([.,]5))?(?!\d)"
)


def named_zone(name: str) -> tzinfo:
    """The zone of --timezone."""
    if match := re.fullmatch(r"(?:UTC|GMT)([-+](?:0?\d|1[0-4])(?::?[0-5]\d)?)?", name.strip().upper()):
        return _fixed(offset_seconds(match[1] or "+0"))
    known = {key.casefold(): key for key in sorted(available_timezones())}
    if key := known.get(name.strip().casefold()):
        return ZoneInfo(key)
    cities = [key for folded, key in known.items() if folded.endswith("/" + name.casefold())]
    hint = suggest(cities[0] if cities else name, known.values())
    hint = hint if hint.startswith("Did") else "Give a name such as Europe/Copenhagen."
    raise InputError(f"--timezone '{name}' is not a known time zone. {hint}")


def zones_in(header: str, titles: list[str], local: tzinfo | None, place: str) -> list[tzinfo]:
    """What the header of the times states, or else a title. A zone that cannot be told is refused."""
    # The zone that follows a lone time is that of the export, and need not be that of the data.
    spanless = (re.sub(r"(?<![-+\d])\d\d?:\d\d[^\d(]{1,8}\d\d?:\d\d(?![\d:])", " ", line) for line in titles)
    prose = " ".join(re.sub(r"(?i)^.*(?<![-+\d])\d\d?:\d\d.*?(?=\btimes\b|time ?zone|$)", "", s) for s in spanless)
    for text, is_prose in ((header, False), (prose, True)):
        if found := stated_zones(text, local, is_prose):
            return found
        if names := _abbreviations(text, is_prose):
            raise InputError(
                f"{place}: it is not certain which time zone is meant by '{' and '.join(names)}'. Write its offset "
                "in the header of the times, as in 'time (UTC+8)'."
                + (" Or give --timezone, if it is the network's own." if len(names) == 1 and not local else "")
            )
    return []


def stated_zones(text: str, local: tzinfo | None = None, is_prose: bool = False) -> list[tzinfo]:
    """What a text could mean by the zone that it names, likeliest first. `local` is the network's zone."""
    for name in re.findall(r"\b[A-Z][A-Za-z]+/[A-Z](?:MT[-+]\d+|[\w/]+)", text):
        if name in available_timezones():
            return [ZoneInfo(name)]
    names = _abbreviations(text, is_prose)
    changing = [ZoneInfo(zone) for words, zone in _CHANGING.items() if any(re.fullmatch(words, n) for n in names)]
    fixed = [_fixed(round(OFFSET_HOURS[name] * HOUR)) for name in names if name in OFFSET_HOURS]
    if match := _OFFSET.search(text.upper().replace("−", "-")):
        fixed = [_fixed(offset_seconds(f"{match[1][0]}{match[2]}:{match[3] or ('30' if match[4] else '00')}"))]
    covers_both = len(set(names) - {"UTC", "GMT"}) > 1 or set(names) - OFFSET_HOURS.keys()  # as EST/EDT and ET do
    if len(changing) == 1 and (covers_both or changing[0].key in _EUROPEAN.values()):
        return [*changing, *fixed[:1]]
    if match:
        return fixed
    for day in (datetime(2024, month, 1, tzinfo=local) for month in (1, 7)):
        if local and names == [day.tzname()] != ["GMT"]:  # as the network's own zone uses the abbreviation
            return [_fixed(round((day.utcoffset() or timedelta()).total_seconds())), local]
    return [] if _AMBIGUOUS & set(names) or len(set(fixed)) > 1 or len(changing) > 1 else [*fixed[:1], *changing]


def _abbreviations(text: str, is_prose: bool) -> list[str]:
    """Those that are also words count only in capitals, and in prose only after a word such as 'times'."""
    for words, name in _REWORDED.items():
        text = re.sub(words, name, text)
    text = spaced(_SPELLED_OUT.sub(lambda match: "time " + "".join(w[0] for w in match[0].upper().split()), text))
    names = []
    for word in re.findall(r"[^\W\d_]+", text):
        is_placed = not is_prose or re.search(rf"{_AFTER_TIME}{word}\b", text)
        if _ALSO_WORDS.fullmatch(word.upper()):
            is_meant = word.isupper() and is_placed
        else:
            is_meant = word.isupper() or is_placed or word.upper() in ("UTC", "GMT")
        is_unknown = not is_prose and f"({word})" in text and re.fullmatch("(?!VAT|GST|DST|UNIT)[A-Z]{2,3}T", word)
        if (is_meant and _KNOWN.fullmatch(word.upper())) or is_unknown:
            names.append(word.upper())
    return list(dict.fromkeys(names))


def usual_zones() -> list[tzinfo]:
    return [UTC, *map(ZoneInfo, _USUAL)]


def zone_with_offsets(utc_s: Array, offset_s: Array) -> tzinfo | None:
    """A zone that has these offsets at these times."""
    if np.abs(offset_s).max() > 14 * HOUR:
        return None
    if np.ptp(offset_s) == 0:
        return _fixed(int(offset_s[0]))
    changes = np.flatnonzero(np.diff(offset_s))[:20]
    telling = np.concatenate([changes, changes + 1])
    for name in chain(_USUAL, sorted(available_timezones())):
        zone = ZoneInfo(name)
        if all((to_wall(utc_s[at], zone) == (utc_s + offset_s)[at]).all() for at in (telling, slice(None))):
            return zone
    return None


def to_wall(utc_s: Array, zone: tzinfo) -> Array:
    """What the zone's clocks show, as seconds since 1970."""
    times = pd.DatetimeIndex(utc_s.astype("datetime64[s]"), tz=UTC)
    return times.tz_convert(zone).tz_localize(None).as_unit("s").asi8


def to_utc(wall_s: Array, zone: tzinfo, second_pass: Array | None = None) -> Array:
    """The inverse of `to_wall`. A repeated time is its first pass unless marked; a skipped one moves on."""
    day = 24 * HOUR
    before, after = (wall_s - (to_wall(wall_s + shift, zone) - wall_s - shift) for shift in (-day, day))
    fits_before, fits_after = to_wall(before, zone) == wall_s, to_wall(after, zone) == wall_s
    later = ~fits_before if second_pass is None else ~fits_before | second_pass
    return np.where(fits_after & later, after, before)


def _fixed(seconds: int) -> tzinfo:
    return timezone(timedelta(seconds=seconds)) if seconds else UTC
