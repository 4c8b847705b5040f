"""Find the saved model that a plan needs."""

from contextlib import suppress
from pathlib import Path

from wdn_rmpc.config.model_file import check_model, has_twins_apart, load_model
from wdn_rmpc.config.schema import Study
from wdn_rmpc.errors import InputError
from wdn_rmpc.model.surrogate import Model, Outline
from wdn_rmpc.network.elements import Network
from wdn_rmpc.plants.controlled_network import ControlledNetwork


def saved_model(study: Study, controlled: ControlledNetwork) -> tuple[Model, Path]:
    """The study's own; or else the first that fits, of those where `identify` and `run` leave one by default."""
    faults = []
    for path in _places(study):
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


def needs_twins_apart(study: Study, network: Network, given: Outline | None) -> bool:
    """Whether the plan's model has tanks on their own that this network has joined."""
    if isinstance(given, Model) or not network.twins:
        return has_twins_apart(given, network)
    for path in _places(study):
        with suppress(InputError):  # `saved_model` tells of it
            if isinstance(model := load_model(path), Model) and model.fingerprint == network.fingerprint:
                return has_twins_apart(model, network)
    return False


def _places(study: Study) -> list[Path]:
    usual = [Path(study.source).parent / "model.json", Path("model.json"), Path("results", "model.json")]
    return [Path(study.model)] if study.model else [path for path in usual if path.is_file()]
