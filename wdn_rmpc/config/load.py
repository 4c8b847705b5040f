"""From what the user names, a file or a bundled study, to its settings."""

import os
from collections.abc import Callable, Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from wdn_rmpc.config.parse import checked, read_toml
from wdn_rmpc.config.schema import Study
from wdn_rmpc.errors import InputError, suggest
from wdn_rmpc.network.reader import library_networks

LIBRARY = "wntr:"
FILE_KEYS = ("network", "linear", "model", "published", "prices.file", "demand.file", "demand.forecast")


def load_study(source: str | Path, **settings: Any) -> Study:
    """Load an .inp file, a study file or a bundled name. `settings` are study keys, and override the file's.

    A table is given as a dict, whose keys are merged in: `load_study("net3", days=2, demand={"error": 0})`.
    """
    return load_with_flags(source, settings, {})


def load_with_flags(source: str | Path, settings: Mapping[str, Any], flags: Mapping[str, str]) -> Study:
    path = _find(str(source))
    if path.suffix.lower() == ".toml":
        data = _anchored(read_toml(path), path.parent)
    else:
        data = {"network": str(source) if str(source).startswith(LIBRARY) else str(path.absolute())}
    study = checked(Study, _merged({"name": path.stem} | data, _anchored(settings, Path())), str(path), flags)
    study._source, study._flagged = str(path), frozenset(flags)
    return study


def bundled_folder() -> Path:
    """Holds `networks`, `experiments` and `examples`: inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / "bundled" if (package / "bundled").is_dir() else package.parent


def bundled_studies() -> dict[str, Path]:
    root = bundled_folder()
    return {path.stem: path for name in ("networks", "experiments") for path in sorted((root / name).glob("*.toml"))}


def network_path(network: str) -> Path:
    """The file behind a study's `network`."""
    if not network.startswith(LIBRARY):
        return Path(network)
    library, name = library_networks(), network.removeprefix(LIBRARY)
    if name not in library:
        raise InputError(f"{network}: WNTR's library has no such network. {suggest(name, library)}")
    return library[name]


def _find(source: str) -> Path:
    path = network_path(os.path.expanduser(source))  # noqa: PTH111 - Path.expanduser raises on "~$town.inp"
    if os.path.isfile(path):  # noqa: PTH113 - it says no where Path.is_file raises
        return path
    known = {name.lower(): file for name, file in library_networks().items()} | bundled_studies()
    if source.lower() in known:
        return known[source.lower()]
    if path.suffix or len(path.parts) > 1 or (source and os.path.lexists(path)):
        return path  # reading it will say what is wrong
    raise InputError(f"{source}: there is no such file or bundled study. {suggest(source, known)}")


def _anchored(data: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Make file names absolute, and let `seed` stand for a list of one."""
    result = with_files(data, lambda name: os.path.abspath(folder / os.path.expanduser(name)))  # noqa: PTH100, PTH111
    if "seed" in result and "seeds" not in result:
        result["seeds"] = [result.pop("seed")]
    return result


def with_files(data: Mapping[str, Any], change: Callable[[str], str], prefix: str = "") -> dict[str, Any]:
    """A study's settings, with each file's name changed. A network from the library is no file of the user's."""
    result = dict(data)
    for key, value in data.items():
        if isinstance(value, Mapping):
            result[key] = with_files(value, change, f"{prefix}{key}.")
        elif isinstance(value, list | tuple) and all(isinstance(each, Mapping) for each in value):
            result[key] = [with_files(each, change, f"{prefix}{key}.") for each in value]
        elif _names_file(f"{prefix}{key}") and isinstance(value, str | Path) and not str(value).startswith(LIBRARY):
            result[key] = change(str(value))
    return result


def _names_file(key: str) -> bool:
    return key in (*FILE_KEYS, "scenarios.plant") or fnmatchcase(key, "prices.stations.*.file")


def _merged(base: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    both = {key for key in over if isinstance(over[key], Mapping) and isinstance(base.get(key), Mapping)}
    return {**base, **over} | {key: _merged(base[key], over[key]) for key in both}
