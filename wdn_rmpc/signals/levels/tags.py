"""What a SCADA tag or header says: whose level it is, in which unit, and whether the value is good."""

import re
from collections.abc import Iterable, Mapping

from wdn_rmpc.signals.tabular.column import mentions

LEVEL_WORDS = r"levels?|lvl|lev|li?t|li|depth|niveau|nivel|livello|nivå|pegel|peil|\w+stand"
QUALITY_WORDS = "quality|qual|status|flag|validity|qualität|kvalitet"
_OTHER_QUANTITY = (
    "(?:in|out)?flow|pressure|volume|vol|temp|temperature|chlorine|speed|power|rate|change|head|elevation|m?aod|masl"
    f"|set.?point|sp|target|alarm|limit|hh|ll|high|low|min|max|minimum|maximum|forecast|{QUALITY_WORDS}"
)
_FILLER = "tank|reservoir|tower|water|value|pv"
_METRES = {
    r"m|met(?:er|re)s?|mwc": 1.0,
    r"cm|centimet(?:er|re)s?": 0.01,
    r"mm|millimet(?:er|re)s?": 0.001,
    r"ft|feet|foot": 0.3048,
    r"inch(?:es)?": 0.0254,
}
_NO_LENGTH = r"percent|percentage|pct|bar|kpa|psi|m?aod|masl|ml|litres?|liters?|gal|gallons?"
_GOOD = re.compile(r"(?:good|ok|okay|valid|normal|true|online|gut|god)\b.*|19[2-9]|2[01]\d|", re.IGNORECASE)


def owners(label: str, tanks: Mapping[str, str | None]) -> list[str]:
    """The tanks that a label names. `tanks` gives each one's own tag, if the study has it."""
    plain = re.sub(r" ?[\[(][^\[(]*[\])]$", "", label)
    for fold in (str, str.casefold):
        if exact := [name for name, tag in tanks.items() if fold(tag or name) in (fold(label), fold(plain))]:
            return exact
    found = [name for name, tag in tanks.items() if not tag and _rest(label, name) is not None]
    return [name for name in found if not any(other != name and _rest(other, name) for other in found)]


def is_level(label: str, tank: str, tag: str | None) -> bool:
    """Of a label that names this tank: it says so, or says nothing else."""
    if tag:
        return True
    rest = re.sub(r"[\[(].*[\])]", lambda unit: "" if len(unit[0]) < 9 else unit[0], _rest(label, tank) or "")
    if mentions(rest, _OTHER_QUANTITY):
        return False
    known = "|".join([_FILLER, *_METRES, _NO_LENGTH])
    return mentions(rest, LEVEL_WORDS) or all(mentions(word, known) for word in re.findall(r"[^\W_]+", rest))


def without_name(label: str, tank: str) -> str:
    """So that a tank named M1 or FT2 states no unit."""
    rest = _rest(label, tank)
    return " ".join(re.findall(r"[\[(].*[\])]", label)) if rest is None else rest


def metres_per_unit(hints: Iterable[str]) -> float | None:
    """From the first text that states a unit, and 1 if none does. None for one that is no length."""
    for hint in hints:
        if re.search(r"%|\bm ?3\b|\w/[sh]\b", hint) or mentions(hint, _NO_LENGTH):
            return None
        hint = re.sub(r"(?i)^in$|[\[(]in[\])]", " inch ", hint.strip())
        hint = re.sub(r"(?i)\b[ap]\.m\b|[dy]+\Wmm\W[dy]+|mm\Wdd|hh?:mm", "", hint)
        for words, metres in _METRES.items():
            if mentions(hint, words):
                return metres
    return 1.0


def good_ones(qualities: list[str]) -> list[bool] | None:
    """None for a column of 0 and 1 alone: systems differ on which of them is good."""
    if set(qualities) <= {"0", "1", ""}:
        return None
    return [_GOOD.fullmatch(quality) is not None for quality in qualities]


def _rest(label: str, tank: str) -> str | None:
    """The label without the tank's name, which may be spelled T1, t_1 or T-01. None if it is not there."""
    parts = [rf"0*{int(part)}" if part.isdecimal() else part for part in re.findall(r"\d+|[^\W\d_]+", tank)]
    name = r"[\W_]?".join(parts) or re.escape(tank)
    match = re.search(rf"(?:(?<![^\W_])|(?<=tank)|(?<=level)){name}(?:(?![^\W_])|(?=level))", label, re.IGNORECASE)
    return f"{label[: match.start()]} {label[match.end() :]}" if match else None
