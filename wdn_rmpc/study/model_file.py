"""model.json"""

import json
from contextlib import suppress
from pathlib import Path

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
    try:
        data = json.loads(read_text(Path(path), MAX_MB))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path}: this is not a model file ({error}). {again}") from None
    if not isinstance(data, dict) or not {"format", "dynamics"} <= data.keys():
        raise InputError(f"{path}: this is not a model file. {again}")
    if data["format"] != 1:
        raise InputError(
            f"{path}: the model has format {data['format']!r}, and this version reads 1. Upgrade wdn-rmpc."
        )
    try:
        return checked(Model, data, str(path))
    except InputError as error:
        raise InputError(f"{error}\nThe model file is damaged. {again}") from None
