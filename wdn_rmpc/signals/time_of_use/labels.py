"""Read what a label says about when a price holds, as in 'Winter weekdays, 07:00-19:00'."""

import re
from calendar import monthrange
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Literal, NamedTuple, Self

from wdn_rmpc.errors import InputError
from wdn_rmpc.signals.time_of_use import words
from wdn_rmpc.signals.time_of_use.hours import SPAN, UNTIL, is_plainly_time, read_span
from wdn_rmpc.signals.time_of_use.when import (
    ANY_DATE,
    ANY_DAY,
    ANY_MINUTE,
    ANY_TIME,
    DATES,
    HOLIDAY,
    NEW_YEAR,
    When,
    date_number,
    stretch,
)

Topic = Literal["days", "dates", "minutes"]
_EVERY = {"days": ANY_DAY, "dates": ANY_DATE, "minutes": ANY_MINUTE}
_EXAMPLES = {
    "days": "days. Name them, as in Mon-Fri, Sat, weekend or holidays",
    "dates": "months. Write them like Jan, Nov-Mar or 15 Jun - 14 Sep",
    "minutes": "hours. Write them like 07:00-19:00, or as 'all day' or 'other times'",
}
UNCLEAR = "does not say clearly when a price holds. Write it like 'Nov-Mar Mon-Fri 07:00-19:00', a row for each case."
_MONTH = "|".join(words.MONTHS)
_NTH = r"\d\d?(?:st|nd|rd|th|\.)?"
# Phrases that hold a word of the grammar, and say nothing about time.
_IDIOMS = re.compile(
    rf"\b(?:(?:{words.EXCEPT})\W+(?:vat|gst|tax\w*|mwst|moms|tva|iva|peak)|may (?:be|change|vary|apply|differ|not))\b"
)


class UnclearLabel(ValueError):
    """Its text completes a sentence that begins with the label."""


@dataclass(frozen=True)
class Label:
    when: When = ANY_TIME
    season: str = ""  # that it names, if its months are not known
    speaks: bool = False  # of time at all, if only to say "every day"

    @property
    def topics(self) -> set[str]:
        narrowed = {
            "days": self.when.days != ANY_DAY,
            "dates": self.when.dates != ANY_DATE or bool(self.season),
            "minutes": self.when.minutes != ANY_MINUTE or self.when.otherwise,
        }
        return {topic for topic, is_narrowed in narrowed.items() if is_narrowed}

    def __and__(self, other: Self) -> "Label":
        return Label(self.when & other.when, self.season or other.season, self.speaks or other.speaks)


class _Token(NamedTuple):
    kind: str  # a topic, or a word of the grammar
    bits: int = 0
    ends: tuple[int, int] | None = None  # the first and last of a day or a month, which may bound a range
    text: str = ""


class LabelReader:
    def __init__(self, seasons: Mapping[str, int] = {}) -> None:
        """`seasons` gives the dates of each season that the user has named."""
        self._seasons = {folded: dates for name, dates in seasons.items() if (folded := words.folded(name))}
        own = "|".join(map(re.escape, sorted(self._seasons, key=len, reverse=True))) or "(?!)"
        whole_words = {
            "own": own,
            "otherwise": words.OTHERWISE,
            "always": words.ALWAYS,
            "group": "|".join(words.DAY_GROUPS),
            "date": rf"{_NTH} ?(?:of )?(?:{_MONTH})|(?:{_MONTH})(?:\.? {_NTH}(?![\d:]| ?[ap]\.?m))?",
            "day": "|".join(words.DAYS),
            "short": "|".join(words.SHORT_DAYS),
            "season": words.SEASONS,
            "except": words.EXCEPT,
            "and": words.AND,
        }
        patterns = [rf"(?P<{kind}>(?<![^\W_])(?:{each})(?![^\W_]))" for kind, each in whole_words.items()]
        others = rf"(?P<until>_|{UNTIL}(?!(?<=[a-z])[a-z]))|(?P<plus>[&+])|(?P<number>\d+)|(?P<word>[^\W\d_]+)"
        self._grammar = re.compile("|".join([f"(?P<span>{SPAN})", *patterns, others]))
        self.read = cache(self._read)

    def speaks(self, text: str) -> bool:
        """Whether the text says anything of time, clearly or not."""
        try:
            return self.read(text).speaks
        except UnclearLabel:
            return True

    def _read(self, text: str, topic: Topic | None = None) -> Label:
        """With a `topic`, the text has to speak of time. Without one it may be a mere name, such as 'Peak'."""
        plain = _IDIOMS.sub(" ", words.folded(text))
        if topic == "dates" and plain not in self._seasons:
            plain = _with_month_names(plain)
        tokens = list(self._tokens(plain, topic))
        if stray := _stray_word(tokens, topic):
            raise UnclearLabel(f"has '{stray}', which is no day or month. Correct its spelling, or take it out.")
        label = _understood(tokens)
        if topic and not label.speaks:
            raise UnclearLabel(f"is not understood as {_EXAMPLES[topic]}.")
        return label

    def _tokens(self, text: str, topic: Topic | None) -> Iterator[_Token]:
        matches = list(self._grammar.finditer(text))
        kinds = {match.lastgroup for match in matches}
        nothing_else = not kinds & {"word", "number"}
        for match in matches:
            kind, found = match.lastgroup or "", match[0]
            if kind == "span":
                meant = is_plainly_time(found) or topic == "minutes" or kinds & {"day", "group"}
                minutes = read_span(found) if meant else None
                yield _Token("minutes", minutes) if minutes else _Token("number")
            elif kind == "day" or (kind == "short" and (nothing_else or topic == "days" or _in_a_range(match))):
                day = words.place_in(words.DAYS if kind == "day" else words.SHORT_DAYS, found)
                yield _Token("days", 1 << day, (day, day))
            elif kind == "group":
                yield _Token("days", next(days for name, days in words.DAY_GROUPS.items() if re.fullmatch(name, found)))
            elif kind == "date":
                yield _date(found)
            elif kind == "own":
                yield _Token("season", self._seasons[found])
            else:
                yield _Token({"short": "word", "plus": "and"}.get(kind, kind), text=found)


def season_dates(seasons: Mapping[str, str]) -> dict[str, int]:
    """From each season's months as the user wrote them."""
    labels, dates = LabelReader(), {}
    for name, months in seasons.items():
        try:
            label = labels.read(months, "dates")
            if label.season or label.when != When(dates=label.when.dates):
                raise UnclearLabel(f"is not understood as {_EXAMPLES['dates']}.")
        except UnclearLabel as complaint:
            raise InputError(f"--seasons: '{months}', for {name}, {complaint}") from None
        dates[name] = label.when.dates
    return dates


def _in_a_range(match: re.Match[str]) -> bool:
    short = "|".join(words.SHORT_DAYS)
    ranges = re.finditer(rf"(?<![^\W_])(?:{short})\.? ?(?:{UNTIL}|[/_+]) ?(?:{short})(?![^\W_])", match.string)
    return any(each.start() <= match.start() < each.end() for each in ranges)


def _with_month_names(text: str) -> str:
    """Where months are due, 11-3 is November to March, and 15.06. is a date."""

    def name(number: str) -> str:
        return words.MONTHS[int(number) - 1][:3] if 1 <= int(number) <= 12 else number

    if re.search(_MONTH, text) or not re.fullmatch(rf"(?:[\d\s.,;]|{UNTIL}|{words.AND})+", text):
        return text
    text = re.sub(r"^(\d+)[.,]0+$", r"\1", text)
    if "." in text.replace("..", ""):
        return re.sub(r"(\d\d?)\.(\d\d?)\.", lambda match: f"{match[1]} {name(match[2])} ", text)
    return re.sub(r"\d+", lambda match: name(match[0]), text)


def _date(text: str) -> _Token:
    month = 1 + words.place_in(words.MONTHS, re.sub(rf"{_NTH}|\bof\b|\W", "", text))
    length = monthrange(NEW_YEAR.year, month)[1]
    first, last = [int(day[0])] * 2 if (day := re.search(r"\d+", text)) else (1, length)
    if not 1 <= first <= length:
        raise UnclearLabel("names a date that does not exist. Correct it.")
    if (month, last) == (2, 28):  # meant as the month's end, in a leap year too
        last = 29
    ends = date_number(month, first), date_number(month, last)
    return _Token("dates", stretch(ends[0], ends[1] + 1, DATES), ends)


def _stray_word(tokens: list[_Token], topic: Topic | None) -> str:
    """One that seems meant as a day or a month. Taken for a name, it would leave 'Mon-Fry' to mean Monday."""
    kinds = {token.kind for token in tokens}
    for token in tokens:
        if token.kind == "word" and any(words.is_misspelt(token.text, kind) for kind in kinds & {"days", "dates"}):
            return token.text
    for first, between, last in zip(tokens, tokens[1:], tokens[2:], strict=False):
        if between.kind == "until" and between.text != "_" and {first.kind, last.kind} == {topic, "word"}:
            is_range = sum(token.kind == topic for token in tokens) == 1 and (first.ends or last.ends)
            if is_range:
                return first.text or last.text
    return ""


def _with_ranges(tokens: list[_Token]) -> list[_Token]:
    joined: list[_Token] = []
    for token in tokens:
        before = joined[-2] if len(joined) > 1 and joined[-1].kind == "until" else _Token("")
        if token.ends and before.kind == token.kind:
            if not before.ends:  # as in Mon-Wed-Fri
                raise UnclearLabel(UNCLEAR)
            size = HOLIDAY if token.kind == "days" else DATES
            joined[-2:] = [_Token(token.kind, stretch(before.ends[0], token.ends[1] + 1, size))]
        else:
            joined.append(token)
    return [token for token in joined if token.kind != "until"]


def _understood(tokens: list[_Token]) -> Label:
    """Mentions of one topic add up, and different topics narrow each other."""
    tokens = _with_ranges(tokens)
    kinds = [token.kind for token in tokens]
    if not {*_EVERY, "season", "always", "otherwise"} & set(kinds):
        return Label()
    _check_clear(kinds)
    named, excepted, season, excepting = dict.fromkeys(_EVERY, 0), dict.fromkeys(_EVERY, 0), "", False
    for token in tokens:
        excepting |= token.kind == "except"
        if token.kind in _EVERY:
            (excepted if excepting else named)[token.kind] |= token.bits
        elif token.kind == "season" and "dates" not in kinds:  # beside its months, a season is only their name
            (excepted if excepting else named)["dates"] |= token.bits
            season = season or token.text
    days, dates, minutes = ((named[topic] or every) & ~excepted[topic] for topic, every in _EVERY.items())
    if not named["days"] and excepted["days"] >> (HOLIDAY - 1) == 1:  # holidays go with Sundays
        days &= ~(1 << HOLIDAY)
    if days == ANY_DAY >> 1 and not excepted["days"]:
        days = ANY_DAY
    return Label(When(days, dates, minutes, "otherwise" in kinds), season, speaks=True)


def _check_clear(kinds: list[str]) -> None:
    """Refuse what one set of days, dates and hours cannot say: 'Mon-Fri 22:00-07:00 and all weekend'."""
    letters = {"days": "D", "dates": "M", "season": "S", "minutes": "H", "always": "A", "otherwise": "O"}
    shape = "".join((letters | {"except": "-", "and": "+", "number": "9"}).get(kind, "w") for kind in kinds)
    unclear = (
        r"9",  # a year, a lone time, or days by number
        r"([DMH])(?!\1)[^-+][^-]*\1|([DMH])\+(?!\2)[DMH][^-]*\2",  # a topic is taken up again
        r"[DMS]\+w*[HO]|[HO]\+w*[DMSA]|Hw*A\w*D|Hw*Dw*A",
        r"-w*$|-.*(?:D.*[MSH]|[MS].*[DH]|H.*[DMS])",  # it is open how far the exception goes
    )
    if any(re.search(pattern, shape) for pattern in unclear):
        raise UnclearLabel(UNCLEAR)
