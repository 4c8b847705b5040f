"""The study.toml that is saved beside the results."""

from collections.abc import Callable
from datetime import date
from typing import Any

import tomlkit

from wdn_rmpc.config.load import with_files
from wdn_rmpc.config.schema import StationSettings, Study
from wdn_rmpc.model.storage import Storage
from wdn_rmpc.network.stations import Station
from wdn_rmpc.plants.controlled_network import ControlledNetwork


def resolved_toml(
    study: Study,
    controlled: ControlledNetwork | None,
    start: date | None,
    storage: Storage | None,
    controllers: list[str],
    model: str | None,
    keep: Callable[[str], str],
) -> str:
    """Every setting as it was used, so that running this file repeats the study.

    `storage` is the surrogate's, if there is one. `model` names a given one's copy. `keep` copies any other file,
    and gives the copy's name.
    """
    used = study.model_copy(update={"model": None, "controllers": controllers or study.controller_names})
    data = with_files(used.model_dump(exclude_none=True), keep)
    if model:
        data["model"] = model
    if start:
        data["start"] = start
    if controlled:
        data["stations"] = {
            station.name: study.stations.get(station.name, StationSettings()).model_dump(exclude_none=True)
            | {"pumps": [pump.name for pump in station.every_pump]}
            | control_setting(controlled, station)
            for station in controlled.baseline.stations
        }
        data["tanks"] = {
            tank.name: _own_settings(study, tank.name, storage) | tank_settings(controlled, storage, i)
            for i, tank in enumerate(controlled.network.tanks)
        }
    return tomlkit.dumps({key: value for key, value in data.items() if value not in ({}, [])})


def control_setting(controlled: ControlledNetwork, station: Station) -> dict[str, bool]:
    """None for a station that is scheduled on the hydraulics alone, as `true` would give it to the surrogate too."""
    if station.name in controlled.for_surrogate().passed_over:
        return {}
    return {"control": station in controlled.stations}


def _own_settings(study: Study, tank: str, storage: Storage | None) -> dict[str, Any]:
    found = {"state", "steer"} if storage else set()
    return study.tanks[tank].model_dump(exclude_none=True, exclude=found) if tank in study.tanks else {}


def tank_settings(controlled: ControlledNetwork, storage: Storage | None, i: int) -> dict[str, Any]:
    band = {
        "min_level_m": float(controlled.limits.min_level_m[i]),
        "max_level_m": float(controlled.limits.max_level_m[i]),
    }
    if not storage:
        return band
    state = storage.tanks[i].state
    return band | ({"steer": False} if state is None else {"state": storage.state_names[state]})
