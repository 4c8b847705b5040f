"""The study.toml that is saved beside the results."""

from collections.abc import Callable
from datetime import date
from typing import Any

import tomlkit

from wdn_rmpc.config.load import with_files
from wdn_rmpc.config.schema import StationSettings, Study, TankSettings
from wdn_rmpc.model.storage import Storage
from wdn_rmpc.plants.controlled_network import ControlledNetwork


def resolved_toml(
    study: Study,
    controlled: ControlledNetwork | None,
    start: date | None,
    storage: Storage,
    model: str | None,
    keep: Callable[[str], str],
) -> str:
    """Every setting as it was used, so that running this file repeats the study.

    `model` names a given one's copy. `keep` copies any other file, and gives the copy's name.
    """
    used = study.model_copy(update={"model": None, "controllers": study.controller_names})
    data = with_files(used.model_dump(exclude_none=True), keep)
    if model:
        data["model"] = model
    if start:
        data["start"] = start
    if controlled:
        data["stations"] = {
            station.name: study.stations.get(station.name, StationSettings()).model_dump(exclude_none=True)
            | {"pumps": [pump.name for pump in station.every_pump], "control": station in controlled.stations}
            for station in controlled.baseline.stations
        }
        data["tanks"] = {
            name: study.tanks.get(name, TankSettings()).model_dump(exclude_none=True, exclude={"steer", "state"})
            | tank_settings(controlled, storage, i)
            for i, name in enumerate(storage.names)
        }
    return tomlkit.dumps({key: value for key, value in data.items() if value not in ({}, [])})


def tank_settings(controlled: ControlledNetwork, storage: Storage, i: int) -> dict[str, Any]:
    state = storage.tanks[i].state
    band = {
        "min_level_m": float(controlled.limits.min_level_m[i]),
        "max_level_m": float(controlled.limits.max_level_m[i]),
    }
    return band | ({"steer": False} if state is None else {"state": storage.state_names[state]})
