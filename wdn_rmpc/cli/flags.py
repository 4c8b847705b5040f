"""The flags that override a study's settings, and the key that each one sets."""

import datetime
import functools
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from wdn_rmpc.control.registry import KINDS
from wdn_rmpc.errors import InputError


class Flag(NamedTuple):
    keys: str  # in the study file
    kind: type
    metavar: str
    help: str
    parse: Callable[[Any], Any] = lambda value: value


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _seeds(text: str) -> list[int]:
    ranges = [[int(end) for end in part.split("-", 1)] for part in _names(text)]
    if any(not 0 <= ends[-1] - ends[0] <= 1000 for ends in ranges):
        raise ValueError
    return [seed for ends in ranges for seed in range(ends[0], ends[-1] + 1)]


def _dates(text: str) -> list[datetime.date]:
    return [] if text.strip().lower() == "none" else [_DATE(name) for name in _names(text)]


def _seasons(text: str) -> dict[str, str]:
    """A season's months may hold commas too: winter=Jan-Mar,Nov-Dec,summer=Apr-Oct."""
    pairs = [part.split("=") for part in re.split(r"[,;](?=[^,;]*=)", text)]
    seasons = {name.strip(): months.strip() for name, months in pairs}
    if len(seasons) < len(pairs):
        raise ValueError
    return seasons


_DATE = datetime.date.fromisoformat
PANELS = {
    "Study": {
        "network": Flag("network", str, "FILE", "The .inp file, in place of the study's."),
        "model": Flag("model", Path, "FILE", "A saved model.json, in place of a new identification."),
        "controllers": Flag("controllers", str, "A,B", f"Of {', '.join(KINDS)}, or ctmpc with any factor.", _names),
        "days": Flag("days", int, "N", "The length of a run; 7 by default."),
        "seed": Flag("seeds", int, "S", "Of the demand errors; 1 by default.", lambda seed: [seed]),
        "seeds": Flag("seeds", str, "1-5", "Several seeds, for means with intervals.", _seeds),
        "solver": Flag("solver", str, "NAME", "auto, riccati, clarabel, piqp or osqp."),
    },
    "Pumps": {
        "drive": Flag("pumps.drive", str, "variable|fixed", "Fixed-speed pumps are off or at the file's speed."),
        "drive_price": Flag("pumps.drive_price", float, "PRICE", "Of a drive for one pump, installed."),
        "max_starts": Flag("pumps.max_starts", int, "N", "Of a pump, in any 24 hours."),
        "ideal_pumps": Flag("pumps.ideal", bool, "", "EPANET's own accounting, to compare with published work."),
    },
    "Prices": {
        "prices": Flag("prices.file", Path, "FILE", "A CSV or xlsx file as downloaded, or a time-of-use tariff."),
        "price_column": Flag("prices.column", str, "NAME", "Any unique part of the column's name."),
        "price_unit": Flag("prices.unit", str, "UNIT", "kWh, MWh, cent or pence, if the file does not say."),
        "price_times": Flag("prices.times", str, "start|end", "Which end of its step a time in the file marks."),
        "price_time_columns": Flag("prices.time_columns", str, "A,B", "Those that give the time, if not found."),
        "price_add": Flag("prices.add_per_kwh", float, "PRICE", "A fixed charge per kWh, added to every price."),
        "seasons": Flag("prices.seasons", str, "summer=Jun-Sep,...", "The months of a tariff's seasons.", _seasons),
        "holidays": Flag("prices.holidays", str, "YYYY-MM-DD,...", "Days at the holiday or Sunday rate.", _dates),
        "start": Flag("start", str, "YYYY-MM-DD", "The first day of the run.", _DATE),
        "day_ahead": Flag("prices.day_ahead", bool, "", "See tomorrow's prices only once they are published."),
        "published_at": Flag("prices.published_at", str, "HH:MM", "When that is; 13:00 by default."),
        "timezone": Flag("prices.timezone demand.timezone", str, "ZONE", "Of the network, as in Europe/London."),
        "date_order": Flag("prices.date_order demand.date_order", str, "dmy|mdy", "Where a file leaves it open."),
    },
    "Demand": {
        "demand_error": Flag("demand.error", float, "F", "As a share of peak demand; 0.1 by default, 0 for none."),
        "demand": Flag("demand.file", Path, "FILE", "A history of measured total demand."),
        "demand_column": Flag("demand.column", str, "NAME", "Any unique part of the column's name."),
        "demand_times": Flag("demand.times", str, "start|end", "Which end of its step a time in the file marks."),
        "demand_time_columns": Flag("demand.time_columns", str, "A,B", "Those that give the time, if not found."),
        "demand_start": Flag("demand.start", str, "YYYY-MM-DD", "The history's day on which the run starts.", _DATE),
        "forecast": Flag("demand.forecast", Path, "FILE", "Your own forecast of that demand."),
    },
}
FLAGS = {name: flag for panel in PANELS.values() for name, flag in panel.items()}
STUDY = typer.Argument(
    metavar="STUDY", help="An .inp file, a .toml study, or a bundled name such as net3.", show_default=False
)


def takes_study(*names: str, as_loader: bool = False) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the argument STUDY and these flags. It receives the loaded study, or a function to load it."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def wrapped(study: str, **arguments: Any) -> None:
            given = {name: value for name in names if (value := arguments.pop(name)) is not None}
            load = functools.partial(_load, study, given)
            command(load if as_loader else load(), **arguments)

        first, *own = inspect.signature(command).parameters.values()
        parameters = [first.replace(annotation=Annotated[str, STUDY]), *own, *map(_parameter, names)]
        wrapped.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        wrapped.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return wrapped

    return decorate


def _spelled(name: str) -> str:
    return "--" + name.replace("_", "-")


def _parameter(name: str) -> inspect.Parameter:
    flag, panel = FLAGS[name], next(title for title, flags in PANELS.items() if name in flags)
    option = typer.Option(_spelled(name), metavar=flag.metavar, help=flag.help, rich_help_panel=panel)
    annotation: Any = Annotated[flag.kind | None, option]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _load(source: str, given: dict[str, Any]) -> Any:
    from wdn_rmpc.config.load import load_with_flags

    values: dict[str, Any] = {}
    origins: dict[str, str] = {}
    for name, text in given.items():
        flag = FLAGS[name]
        for key in flag.keys.split():
            if key in origins:
                raise InputError(f"{origins[key]} and {_spelled(name)} set the same thing. Give one of them.")
            try:
                values[key], origins[key] = flag.parse(text), _spelled(name)
            except ValueError:
                raise InputError(f"{_spelled(name)} is {text!r}: write it as {flag.metavar}.") from None
    study = load_with_flags(source, _nested(values), origins)
    # A flag that describes both dated files goes only to those that the study has. Any tariff keeps a clock.
    shared = [key for key in values if key.endswith((".timezone", ".date_order"))]
    unused = [key for key in shared if not getattr(study, key.partition(".")[0]).file and key != "prices.timezone"]
    if 0 < len(unused) < len(shared):
        study = load_with_flags(source, _nested({k: v for k, v in values.items() if k not in unused}), origins)
    return study


def _nested(values: dict[str, Any]) -> dict[str, Any]:
    tables: dict[str, Any] = {}
    for key, value in values.items():
        table, _, name = key.rpartition(".")
        (tables.setdefault(table, {}) if table else tables)[name] = value
    return tables
