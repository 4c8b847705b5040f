"""Let a reader's message name a setting as the user gave it: by its flag, or by its key in the study."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from operator import attrgetter

from wdn_rmpc.config.schema import Study
from wdn_rmpc.errors import InputError

_SHARED = {"--timezone": "timezone", "--date-order": "date_order"}
_KEYS = {
    "prices": _SHARED
    | {f"--price-{key}": key for key in ("column", "unit", "times")}
    | {"--seasons": "seasons", "--holidays": "holidays", "--price-time-columns": "time_columns"},
    "demand": _SHARED
    | {f"--demand-{key}": key for key in ("column", "start", "times")}
    | {"--demand-time-columns": "time_columns"},
}
_FLAG = re.compile(
    r"(?P<flag>--[a-z][a-z-]+)"
    r"(?: (?:(?P<word>MWh|kWh|cent|dmy|mdy|start|end)\b|(?P<dates>none\b|\d{4}-[-\d,]+)|'(?P<season>[^']+)=[^']*'))?"
)


@contextmanager
def naming_keys(study: Study, table: str, station: str | None = None) -> Iterator[None]:
    """The readers word their errors for the command line. `table` is 'prices' or 'demand'."""
    try:
        yield
    except InputError as error:
        keys = _keys_in_study(study, table, station)
        message = _FLAG.sub(lambda match: _as_key(match, keys), str(error))
        if message != str(error) and not message.startswith(study.source):
            message = f"{study.source}: {message}"
        raise InputError(message) from None


def _keys_in_study(study: Study, table: str, station: str | None) -> dict[str, str]:
    """A setting that is still to be given belongs where its file was named."""
    file_in_study = study.source.lower().endswith(".toml") and f"{table}.file" not in study.flagged
    keys = {flag: f"{table}.{key}" for flag, key in _KEYS[table].items()} | {"--start": "start", "--days": "days"}
    found = {}
    for flag, key in keys.items():
        owner, _, name = key.rpartition(".")
        if station and owner and (name not in ("timezone", "seasons", "holidays") or _own(study, station, name)):
            found[flag] = f"prices.stations.{station}.{name}"
        elif key not in study.flagged and (file_in_study or (owner and attrgetter(key)(study) is not None)):
            found[flag] = key
    return found


def _own(study: Study, station: str, key: str) -> bool:
    return getattr((study.prices.stations or {})[station], key) is not None


def _as_key(match: re.Match[str], keys: Mapping[str, str]) -> str:
    if not (key := keys.get(match["flag"])):
        return match[0]
    if match["dates"]:
        return f"{key} = [{match['dates'].replace('none', '').replace(',', ', ')}]"
    if match["season"]:
        return f'{key} = {{ "{match["season"]}" = "Jun-Sep", ... }}'
    return f'{key} = "{match["word"]}"' if match["word"] else key
