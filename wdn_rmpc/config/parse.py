"""Read TOML, and word what is wrong with its settings."""

import tomllib
import types
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from wdn_rmpc.errors import InputError, suggest
from wdn_rmpc.text import read_text

Schema = TypeVar("Schema", bound=BaseModel)
MAX_TOML_MB = 5
_RANGE = {"ge": "at least", "gt": "above", "le": "at most", "lt": "below"}
_TOML_SLIPS = {
    "\\": "Put a Windows path in 'single quotes'.",
    "“": 'Use "straight quotes".',
    "\xa0": "Replace its no-break spaces by plain ones.",
}
_ADVICE = {
    "string_pattern_mismatch": "use up to 60 letters, digits, '.', '-' and '_', with no spaces",
    "int_type": "it should be a whole number, without quotes",
    "float_type": "it should be a number, without quotes",
    "bool_type": "it should be true or false, without quotes",
    "string_type": 'it should be text, in "quotes"',
    "list_type": "it should be a list, in [brackets]",
    "too_short": "give at least {min_length}",
    "too_long": "give at most {max_length}",
    "dict_type": "write it as a table, with a name for each entry",
}


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_TOML_MB)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        usual = 'Write settings as key = 1.5 or key = "text".'
        hint = next((hint for sign, hint in _TOML_SLIPS.items() if sign in text), usual)
        raise InputError(f"{path}: this is not valid TOML: {error}. {hint}") from None


def checked(schema: type[Schema], data: Any, source: str, flags: Mapping[str, str] = {}) -> Schema:
    """`flags` names the command-line flag that set a key, so that the message points there."""
    try:
        return schema.model_validate(data)
    except ValidationError as error:
        faults = [_fault(schema, fault, source, flags) for fault in error.errors()]
        raise InputError("\n".join(list(dict.fromkeys(faults))[:5])) from None


def _fault(schema: type[BaseModel], fault: Any, source: str, flags: Mapping[str, str]) -> str:
    path, value, kind = fault["loc"], fault["input"], fault["type"]
    key = ".".join(str(part + 1) if isinstance(part, int) else part for part in path)
    flag = next((flag for name, flag in flags.items() if f"{key}.".startswith(f"{name}.")), None)
    place = flag or (f"{source}: {key}" if key else source)
    if kind == "extra_forbidden":
        return f"{source}: there is no setting '{key}'. {_nearest(schema, path)}"
    if kind == "missing":
        return f"{place} is missing. Add it."
    advice = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if kind.startswith(("greater_than", "less_than")):
        limits = _limits(_walk(schema, path)) or fault["ctx"]
        advice = "it should be " + " and ".join(f"{_RANGE[name]} {limit}" for name, limit in limits.items())
    elif kind.startswith("date"):
        advice = "write a date, as in 2024-03-25"
    elif kind == "model_type":
        advice = f"it should be a table, with keys of: {', '.join(_keys(_bare(_walk(schema, path))))}"
    elif kind == "list_type" and isinstance(value, dict):
        advice = f"write each as [[{key}]], in double brackets"
    elif kind in _ADVICE:
        advice = _ADVICE[kind].format_map(fault.get("ctx", {}))
    shown = "" if isinstance(value, dict | list) else f" is {value!r:.60}"
    return f"{place}{shown}: {advice}{'' if advice.endswith(('.', '?')) else '.'}"


def _nearest(schema: type[BaseModel], path: tuple[Any, ...]) -> str:
    """The right spelling, or the table in which a key belongs."""
    key, owner = str(path[-1]), _bare(_walk(schema, path[:-1]))
    if key == "seed" and owner is schema and "seeds" in schema.model_fields:
        return "Give either 'seed' or 'seeds'."
    if key in schema.model_fields:
        return f"Put '{key}' at the top of the file, before any [table]."
    homes = [
        name for name, field in schema.model_fields.items() if key in getattr(field.annotation, "model_fields", ())
    ]
    if homes:
        return f"Put '{key}' under [{homes[0]}]."
    if "_" in key and key.split("_", 1)[0] in schema.model_fields and owner is schema:
        table, rest = key.split("_", 1)
        if rest in getattr(schema.model_fields[table].annotation, "model_fields", ()):
            return f"Put '{rest}' under [{table}]."
    quotes = ' Put a name with a dot in "quotes".' * (len(path) > 2 and isinstance(path[1], str) and key.isdigit())
    return suggest(key, _keys(owner)) + quotes


def _keys(table: Any) -> list[str]:
    return [field.alias or name for name, field in getattr(table, "model_fields", {}).items()]


def _walk(annotation: Any, path: tuple[Any, ...]) -> Any:
    """The annotation of the setting at `path`."""
    for part in path:
        annotation = _bare(annotation)
        if field := getattr(annotation, "model_fields", {}).get(part):
            annotation = typing.Annotated[field.annotation, field]
        else:
            annotation = (typing.get_args(annotation) or (None,))[-1]
    return annotation


def _bare(annotation: Any) -> Any:
    while typing.get_origin(annotation) in (typing.Annotated, typing.Union, types.UnionType):
        annotation = typing.get_args(annotation)[0]
    return annotation


def _limits(annotation: Any) -> dict[str, float]:
    found: dict[str, float] = {}
    for part in typing.get_args(annotation):
        rules = getattr(part, "metadata", ())
        found |= _limits(part) | {name: getattr(rule, name) for rule in rules for name in _RANGE if hasattr(rule, name)}
    return found
