"""The study.toml that is saved beside the results."""

from typing import Any

import tomlkit

from wdn_rmpc.identification.site import Site
from wdn_rmpc.model.storage import Storage
from wdn_rmpc.study.settings import StationSettings
from wdn_rmpc.study.setup import Setup


def resolved_toml(setup: Setup, storage: Storage, model: str | None) -> str:
    """Every setting as it was used, so that running this file repeats the study. `model` names a given one's copy."""
    study = setup.study
    data = study.model_copy(update={"model": model, "controllers": study.controller_names}).model_dump(
        exclude_none=True
    )
    if setup.prices.start:
        data["start"] = setup.prices.start
    if site := setup.site:
        data["stations"] = {
            station.name: study.stations.get(station.name, StationSettings()).model_dump(exclude_none=True)
            | {"pumps": [pump.name for pump in station.pumps], "control": station in site.stations}
            for station in site.survey.stations
        }
        data["tanks"] = {tank.name: tank_settings(site, storage, i) for i, tank in enumerate(storage.tanks)}
    return tomlkit.dumps({key: value for key, value in data.items() if value != {}})


def tank_settings(site: Site, storage: Storage, i: int) -> dict[str, Any]:
    state = storage.tanks[i].state
    band = {
        "min_level_m": float(site.limits.min_level_m[i]),
        "max_level_m": float(site.limits.max_level_m[i]),
    }
    return band | ({"steer": False} if state is None else {"state": storage.state_names[state]})
