"""What an operator brings to a plan: the saved model, and the measured levels."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.config.model_file import check_model, load_model
from wdn_rmpc.config.schema import Study
from wdn_rmpc.errors import InputError, suggest
from wdn_rmpc.model.storage import Storage, TankModel
from wdn_rmpc.model.surrogate import Model
from wdn_rmpc.plants.controlled_network import ControlledNetwork


def saved_model(study: Study, controlled: ControlledNetwork) -> tuple[Model, Path]:
    """The study's own; or else the first that fits, of those where `identify` and `run` leave one by default."""
    usual = [Path(study.source).parent / "model.json", Path("model.json"), Path("results", "model.json")]
    faults = []
    for path in [Path(study.model)] if study.model else [path for path in usual if path.is_file()]:
        try:
            model = load_model(path)
            if not isinstance(model, Model):
                raise InputError(f"{path} is from a run that fitted no surrogate. Make one with `wdn-rmpc identify`.")
            check_model(model, controlled, path)
            return model, path
        except InputError as fault:
            faults.append(fault)
    if faults:
        raise faults[0]
    raise InputError(
        f"{study.source}: a plan needs a saved model. Make one with `wdn-rmpc identify`, and give it as --model."
    )


def checked_levels(given: Mapping[str, float], storage: Storage, has_walls: bool) -> Array:
    """A level for each tank. One that no station can steer may be left out, as it has no part in the plan."""
    for name in given:
        if name not in storage.names:
            raise InputError(f"--levels: there is no tank {name!r}. {suggest(str(name), storage.names)}")
    if missing := [tank.name for tank in storage.tanks if tank.state is not None and tank.name not in given]:
        raise InputError(f"--levels has no level for {', '.join(missing)}. Add it in metres, as in {missing[0]}=3.2.")
    return np.array([_plausible(tank, given.get(tank.name, tank.top_m), has_walls) for tank in storage.tanks])


def _plausible(tank: TankModel, level_m: float, has_walls: bool) -> float:
    """A gauge may read a little over the top. Far more is a head, a percentage or feet."""
    depth = tank.top_m - tank.bottom_m
    least, most = max(tank.bottom_m - depth, min(tank.bottom_m, 0)), tank.top_m + depth * (0.1 if has_walls else 1)
    try:
        number = float(level_m)
    except (TypeError, ValueError):
        number = math.nan
    if not least <= number <= most:
        raise InputError(
            f"--levels: tank {tank.name} cannot stand at {level_m}, as it goes from {tank.bottom_m:.2f} to "
            f"{tank.top_m:.2f} m. Give its level in metres, whatever the units of the network's file."
        )
    return number
