"""The readings that an operator types after `plan`."""

import math
from collections.abc import Iterable

from wdn_rmpc.errors import InputError

_NO_VALUE = ("", "?", "-", "none", "null", "na", "n/a", "missing")


def parse_names(texts: Iterable[str]) -> list[str]:
    """From texts such as "P1,P2" or "none"."""
    names = [name.strip() for text in texts for name in text.split(",") if name.strip()]
    return [] if names == ["none"] else names


def parse_levels(texts: Iterable[str]) -> dict[str, float]:
    """From texts such as "T1=3.2,T2=4". A level that is left blank, as by a script that got none, is NaN."""
    levels: dict[str, float] = {}
    for pair in parse_names(texts):
        name, _, number = (part.strip() for part in pair.rpartition("="))
        try:
            level = math.nan if number.lower() in _NO_VALUE else float(number)
        except ValueError:
            name = ""
        if not name:
            raise InputError(f"--levels has {pair!r}: write levels in metres with a decimal point, as in T1=3.2,T2=4.")
        if name in levels:
            raise InputError(f"--levels gives tank {name} twice. Give each once.")
        levels[name] = level
    return levels
