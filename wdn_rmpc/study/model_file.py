"""model.json"""

import json
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from wdn_rmpc.errors import InputError
from wdn_rmpc.model.surrogate import Model
from wdn_rmpc.study.checking import checked
from wdn_rmpc.text import read_text, write_text

MAX_MB = 100


def save_model(model: Model, path: str | Path) -> None:
    write_text(Path(path), model.model_dump_json() + "\n")


def check_replaceable(path: Path, fingerprint: str) -> None:
    """A new model may replace an older one of the same network, and nothing else."""
    with suppress(InputError):
        if not path.exists() or load_model(path).fingerprint == fingerprint:
            return
    raise InputError(f"{path} exists, and is no model of this network. Choose another --out, or add --overwrite.")


def load_model(path: str | Path) -> Model:
    again = "Make a new one with `wdn-rmpc identify`."
    text = read_text(Path(path), MAX_MB)
    try:
        data = json.loads(text, parse_constant=_no_number)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not a model file ({error}). {again}") from None
    if not isinstance(data, dict) or not {"format", "dynamics"} <= data.keys():
        raise InputError(f"{path}: this is not a model file. {again}")
    if data["format"] != 1:
        raise InputError(
            f"{path}: the model has format {data['format']!r}, and this version reads 1. Upgrade wdn-rmpc."
        )
    try:
        model = checked(Model, data, str(path))
    except InputError as error:
        raise InputError(f"{error}\nThe model file is damaged. {again}") from None
    if part := _damaged_part(model):
        raise InputError(f"{path}: the model file is damaged, in '{part}'. {again}")
    return model


def _no_number(word: str) -> NoReturn:
    raise ValueError(f"it holds {word}")


def _damaged_part(model: Model) -> str | None:
    """Identification never makes these, so they are looked for only in files."""
    tanks, fit, n = model.storage.tanks, model.fit, len(model.error_m)
    sound = {
        "storage": {tank.state for tank in tanks} - {None} == set(range(n))
        and all(tank.area_m2 > 0 and tank.top_m > tank.bottom_m for tank in tanks),
        "stations": (model.max_flow_lps >= 0).all(),
        "demand_lps": len(model.demand_lps) > 0,
        "errors": all(e.error_m.shape == (e.hour.size, n) for e in (model.errors, model.filling_errors) if e),
        "fit": not fit
        or (
            fit.predicted_m.shape == fit.actual_m.shape
            and fit.actual_m.shape[1:] == (n,)
            and fit.power_r2.shape == (len(model.stations),)
        ),
    }
    return next((part for part, holds in sound.items() if not holds), None)
