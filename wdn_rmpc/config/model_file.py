"""model.json"""

import json
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from wdn_rmpc.config.parse import checked
from wdn_rmpc.errors import InputError
from wdn_rmpc.model.surrogate import Model, Outline
from wdn_rmpc.network.elements import Network
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.text import read_text, write_text

MAX_MB = 100


def save_model(model: Outline, path: str | Path) -> None:
    write_text(Path(path), model.model_dump_json() + "\n")


def check_replaceable(path: Path, fingerprint: str) -> None:
    """A new model may replace an older one of the same network, and nothing else."""
    with suppress(InputError):
        if not path.exists() or load_model(path).fingerprint == fingerprint:
            return
    raise InputError(f"{path} exists, and is no model of this network. Choose another --out, or add --overwrite.")


def load_model(path: str | Path) -> Model | Outline:
    """An outline, if the file is from a run that needed no surrogate."""
    again = "Make a new one with `wdn-rmpc identify`."
    text = read_text(Path(path), MAX_MB)
    try:
        data = json.loads(text, parse_constant=_no_number)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not a model file ({error}). {again}") from None
    if not isinstance(data, dict) or not {"format", "storage"} <= data.keys():
        raise InputError(f"{path}: this is not a model file. {again}")
    if data["format"] not in (1, 2):
        raise InputError(
            f"{path}: the model has format {data['format']!r}, and this version reads 1 and 2. Upgrade wdn-rmpc."
        )
    try:
        model = checked(Model if data.keys() - Outline.model_fields.keys() else Outline, data, str(path))
    except InputError as error:
        raise InputError(f"{error}\nThe model file is damaged. {again}") from None
    if part := _damaged_part(model):
        raise InputError(f"{path}: the model file is damaged, in '{part}'. {again}")
    return model


def _no_number(word: str) -> NoReturn:
    raise ValueError(f"it holds {word}")


def _damaged_part(model: Outline) -> str | None:
    """Identification never makes these, so they are looked for only in files."""
    tanks, n = model.storage.tanks, len(model.storage.area_m2)
    fit, errors = (model.fit, [model.errors, model.filling_errors]) if isinstance(model, Model) else (None, [])
    sound = {
        "storage": {tank.state for tank in tanks} - {None} == set(range(n))
        and all(tank.area_m2 > 0 and tank.top_m > tank.bottom_m for tank in tanks),
        "stations": (model.max_flow_lps >= 0).all(),
        "demand_lps": len(model.demand_lps) > 0,
        "errors": all(e.error_m.shape == (e.hour.size, n) for e in errors if e),
        "fit": not fit
        or (
            fit.predicted_m.shape == fit.actual_m.shape
            and fit.actual_m.shape[1:] == (n,)
            and fit.power_r2.shape == (len(model.stations),)
        ),
    }
    return next((part for part, holds in sound.items() if not holds), None)


def has_twins_apart(model: Outline | None, network: Network) -> bool:
    """Whether it is a surrogate of this network with each of its joined tanks on its own, as all of format 1 are."""
    is_its_own = isinstance(model, Model) and model.fingerprint == network.fingerprint
    return bool(model and is_its_own and any(twin.name in model.tanks for twin in network.twins))


def check_model(model: Outline, controlled: ControlledNetwork, source: Path | str) -> None:
    """Refuse a model that was made for something else. An outline holds nothing that could be out of date."""
    if not isinstance(model, Model):
        return
    controlled = controlled.for_surrogate()
    network, limits, fault = controlled.network, controlled.limits, ""
    made = [f"{station.name} ({station.drive})" for station in model.stations]
    wanted = [f"{s.name} ({drive.description})" for s, drive in zip(controlled.stations, limits.drives, strict=True)]
    states = [tank.state for tank in model.storage.tanks]
    if model.fingerprint != network.fingerprint:
        fault = f"it was made for another network ({model.network}), or {Path(network.name).name} has changed since"
    elif changed := _changed_options(model, network.options):
        fault = f"{' and '.join(changed)} in {Path(network.name).name} has changed since it was made"
    elif model.tanks != [tank.name for tank in network.tanks]:
        fault = "its tanks are not those of the network"
    elif made != wanted:
        fault = f"it was made for the stations {', '.join(made)}, and the study has {', '.join(wanted)}"
    elif spares := _standby_steps(model, controlled):
        fault = f"it runs {', '.join(spares)}, which the file keeps closed; use_standby = true in [pumps] allows that"
    elif (model.pressures.watched if model.pressures else {}) != limits.asked_pressure_m:
        fault = "it was not made for these limits on pressure"
    elif any(
        (states[i] is None) != (not a) or (a and b and (states[i] == states[j]) != (a == b))
        for i, a in controlled.states.items()
        for j, b in controlled.states.items()
    ):
        fault = "it steers or merges other tanks than the study does"
    if fault:
        raise InputError(f"{source}: this model does not fit: {fault}. Make a new one with `wdn-rmpc identify`.")


def _changed_options(model: Model, now: dict[str, float]) -> list[str]:
    then = now if model.options is None else model.options
    return [name for name in then | now if then.get(name) != now.get(name)]


def _standby_steps(model: Model, controlled: ControlledNetwork) -> list[str]:
    stations = zip(model.stations, controlled.stations, strict=True)
    return [pump.name for made, own in stations for pump in own.standby if made.steps and pump.name in made.steps.names]
