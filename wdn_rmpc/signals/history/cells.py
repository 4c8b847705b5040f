"""What a cell of an export holds: a number, perhaps with its unit; a word for a state; or a mark of quality."""

import re
from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.signals.tabular.column import Column
from wdn_rmpc.signals.tabular.numerals import looks_numeric, read_numbers
from wdn_rmpc.signals.tabular.sheets import tidy

# A word is kept apart from 1 and 0, since "Off" in a column of levels is no level.
ON, OFF = np.inf, -np.inf
_ON = "on|run|running|started|start|true|yes|open|opened|active|ein|an|auf|offen|wahr|läuft|marche|ouvert|aan|til|drift"
_OFF = (
    "off|stop|stopped|false|no|closed|close|shut|inactive|idle|standby|tripped|not running|aus|zu|falsch|arrêt|uit|fra"
)
STATES = dict.fromkeys(_ON.split("|"), ON) | dict.fromkeys(_OFF.split("|"), OFF)
_WITH_UNIT = re.compile(r"(.*\d) ?([a-z%]{1,6}3?(?:/[a-z]{1,3})?)", re.IGNORECASE)
_OVERFLOW = re.compile(r".*\d[eE]\+?(?:0?9|[1-9]\d+)|-?\d{10,}.*")  # how some systems write "no value"
_SWAP_MARKS = str.maketrans(".,", ",.")
GOOD = re.compile(r"(?:good|ok|okay|valid|normal|online|gut|god)(?![a-z]).*|19[2-9]|2[01]\d|0xc0", re.IGNORECASE)
BAD = re.compile(r".*(?:bad|fail|invalid|uncertain|error|offline|stale|suspect|question|doubt).*", re.IGNORECASE)


def is_number(cell: str) -> bool:
    return looks_numeric(match[1] if (match := _WITH_UNIT.fullmatch(cell)) else cell)


def is_value(cell: str) -> bool:
    return cell.casefold() in STATES or is_number(cell)


def read_values(
    cells: pd.Series, place: str, name: str, separator: str, mark: str, states: Mapping[str, float]
) -> tuple[Array, Array | None]:
    """NaN for a cell with no value. Also each cell's own unit, if any has one. The index holds the rows' numbers."""
    if pd.api.types.is_numeric_dtype(cells):
        values = cells.to_numpy(float)
        return np.where(np.abs(values) < 1e13, values, np.nan), None
    which, distinct = pd.factorize(cells.to_numpy(object), use_na_sentinel=False)
    texts = [str(cell).translate(_SWAP_MARKS) if mark == "," else str(cell) for cell in distinct]
    values = np.array(pd.to_numeric(np.array(texts, object), errors="coerce"), float)
    units = np.full(len(texts), "", object)
    others = np.flatnonzero(~(np.abs(values) < 1e13))
    words, numbers = [tidy(str(cell)) for cell in distinct[others]], []
    for i, word in zip(others, words, strict=True):
        number, unit = match.groups() if (match := _WITH_UNIT.fullmatch(word)) else (word, "")
        is_numeric = looks_numeric(number) and not _OVERFLOW.fullmatch(number)
        numbers.append(number if is_numeric else "")
        units[i] = unit if is_numeric else ""
    rows = np.zeros(len(texts), int)
    rows[which[::-1]] = cells.index[::-1]
    read = _numbers(Column(place, name, numbers, rows[others]), separator, mark)
    values[others] = [states.get(word.casefold().rstrip("."), value) for word, value in zip(words, read, strict=True)]
    return values[which], units[which] if any(units) else None


def _numbers(column: Column, separator: str, mark: str) -> Array:
    """A garbled number costs its own row alone, if the file has shown its decimal mark."""
    try:
        return read_numbers(column, separator, mark)
    except InputError:
        if not mark:
            raise
        if len(column.cells) == 1:
            return np.array([np.nan])
        halves = np.array_split(np.arange(len(column.cells)), 2)
        return np.concatenate([_numbers(column.take(half), separator, mark) for half in halves])


def good_marks(counts: Counter[str]) -> set[str] | None:
    """Of a table's marks of quality. None if it cannot be told.

    Systems differ on whether 0 is good or bad. Where no mark is plainly good, that of most rows is.
    """
    if good := {mark for mark in counts if GOOD.fullmatch(mark)}:
        return good | {""}
    others = Counter({mark: rows for mark, rows in counts.items() if not BAD.fullmatch(mark)})
    if not others:
        return set()
    commonest, rows = others.most_common(1)[0]
    return {commonest, ""} if rows >= 0.75 * others.total() or commonest == "" else None
