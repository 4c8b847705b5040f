"""Time zones: named by the user, named in a header, or recognised from a file's clock changes."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from itertools import chain
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError, suggest
from wdn_rmpc.signals.tabular.column import mentions
from wdn_rmpc.signals.tabular.stamps import HOUR, offset_seconds

# One zone for each common rule of clock changes.
_USUAL = ("CET", "Europe/London", "EET", "America/New_York", "Australia/Sydney", "Pacific/Auckland")
# "CET" mostly means the clock with summer time, and sometimes the one without.
_ABBREVIATIONS = {
    "CES?T|MES?Z": ("CET", 1),
    "EES?T": ("EET", 2),
    "WET|BST|UK time": ("Europe/London", 0),
}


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


def stated_zones(text: str) -> list[tzinfo]:
    """What a header or a title could mean by the zone that it names, likeliest first."""
    for name in re.findall(r"\b[A-Z][a-z]+/[A-Z][\w/]+", text):
        if name in available_timezones():
            return [ZoneInfo(name)]
    for words, (name, standard_hours) in _ABBREVIATIONS.items():
        if mentions(text, words):
            return [ZoneInfo(name), _fixed(standard_hours * HOUR)]
    if mentions(text, "UTC|GMT"):
        match = re.search(r"(?:UTC|GMT) ?([-+](?:1[0-4]|0?\d)(?::?[0-5]\d)?)", text.upper())
        return [_fixed(offset_seconds(match[1]) if match else 0)]
    return []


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
