"""Read times of day and spans of them, in minutes after midnight."""

import re

from wdn_rmpc.signals.time_of_use.when import MINUTES, stretch

UNTIL = r"(?:-+|–|—|‑|−|~|->|→|\.\.+|to|until|till?|through|thru|bis|tot|t/m|au?|al|à)"
_NAMED = {"noon": "12pm", "midday": "12pm", "midnight": "12am"}
_NAMED_TIME = rf"(?:12(?::00)? ?)?({'|'.join(_NAMED)})"
_TIME = (
    rf"(?:(?:12(?::00)? ?)?(?:{'|'.join(_NAMED)})|\d{{4}}"
    r"|\d\d?(?:[:.h]\d\d(?::\d\d)?)?(?: ?[ap]\.?m\b\.?| ?(?:h|hrs?|uhr)\b)?)"
)
SPAN = rf"(?<![\d:.]){_TIME} ?{UNTIL} ?{_TIME}(?![\d:])"
_ENDS = re.compile(rf"({_TIME}) ?{UNTIL} ?({_TIME})")
_PARTS = re.compile(
    r"(?:kl\.? ?|h)?(?P<hour>\d\d??)(?:(?P<mark>[:.,h]?)(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d))?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?| ?(?:h|hrs?|uhr))?"
)
_DECIMAL_HOURS = re.compile(r"(\d\d?)[.,]([05])")
# Without a colon, 7.50 could be half past seven and 420 a count of minutes.
_PLAIN_MINUTES = {0, 1, 15, 29, 30, 31, 45, 59}


def read_time(text: str) -> int | None:
    """From 0 to 1440; None if this is not a time of day."""
    text = re.sub(_NAMED_TIME, lambda match: _NAMED[match[1]], text.strip().lower())
    if match := _DECIMAL_HOURS.fullmatch(text):
        text = f"{match[1]}:{6 * int(match[2]):02}"
    if not (match := _PARTS.fullmatch(text)):
        return None
    hour, minute = int(match["hour"]), int(match["minute"] or 0)
    if match["mark"] not in (":", "h") and minute not in _PLAIN_MINUTES:
        return None
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (match["half"] == "p")
    total = 60 * hour + minute + (int(match["second"] or 0) >= 30)
    return total if total <= MINUTES else None


def is_plainly_time(text: str) -> bool:
    """Whether times are spelled so that they cannot be numbers."""
    return re.search(r"\d:\d|\d ?(?:[ap]\.?m|h|hrs?|uhr)\b|\dh\d|noon|midday|midnight", text.lower()) is not None


def is_spans(text: str) -> bool:
    """Whether the text is one or more spans, and nothing else."""
    return re.fullmatch(rf"{SPAN}(?:(?:\W| and )+{SPAN})*", text.lower()) is not None


def read_span(text: str) -> int | None:
    """The minutes of a span such as 22:00-06:00, as bits."""
    if not (match := _ENDS.fullmatch(text)):
        return None
    start, end = read_time(match[1]), read_time(match[2])
    if start is None or end is None:
        return None
    if re.search(r"[ap]\.?m", match[2]) and not re.search("[a-z]", match[1]) and 60 <= start < 13 * 60:
        start = max((start % 720, start % 720 + 720), key=lambda minute: (minute - end) % MINUTES)  # as in 4-9pm
    return band(start, end)


def band(start: int, end: int) -> int:
    """Bands are often typed so as not to touch: to 06:59, or from 07:01."""
    return stretch(start - (start % 15 == 1), end + (end % 15 == 14), MINUTES)
