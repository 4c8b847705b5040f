"""The steps of a study, for Python."""

from collections.abc import Mapping
from pathlib import Path

from wdn_rmpc.errors import InputError, RunError
from wdn_rmpc.model.exchange import Controller, Decision, Hour, Observation, Plant
from wdn_rmpc.model.limits import Limits
from wdn_rmpc.model.surrogate import Model
from wdn_rmpc.report.page import write_page
from wdn_rmpc.study.loading import load_study
from wdn_rmpc.study.model_file import load_model, save_model
from wdn_rmpc.study.results import Results
from wdn_rmpc.study.running import Observer, identify_study, run_study
from wdn_rmpc.study.settings import Study
from wdn_rmpc.study.tasks import ControllerFactory, PlantFactory

__all__ = [
    "Controller", "Decision", "Hour", "InputError", "Limits", "Model", "Observation", "Plant", "Results",
    "RunError", "Study", "identify", "load_model", "load_study", "run", "save_model", "write_report",
]  # fmt: skip

StudyLike = Study | str | Path


def identify(study: StudyLike) -> Model:
    """Fit and validate the surrogate of a study's network."""
    return identify_study(_loaded(study), Observer())


def run(
    study: StudyLike,
    out: str | Path | None = None,
    *,
    model: Model | None = None,
    controllers: Mapping[str, ControllerFactory] | None = None,
    plant: PlantFactory | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> Results:
    """Close the loop for each scenario and controller, and save the results in the folder `out`.

    `controllers` adds your own, each made by `factory(model, limits)`. `plant` stands in for EPANET, and is
    made by `factory(model, demand_lps)`. If a run fails, the others are saved and a `RunError` is raised.
    """
    results = run_study(
        _loaded(study), out, Observer(), model=model, controllers=controllers or {}, plant=plant,
        jobs=jobs, scheduler=scheduler, overwrite=overwrite,
    )  # fmt: skip
    if failures := results.details["failures"]:
        raise RunError(failures, results.folder)
    return results


def write_report(results: Results | str | Path) -> Path:
    """Draw report.html in the results' folder, and return its path."""
    return write_page(results if isinstance(results, Results) else Results.load(results))


def _loaded(study: StudyLike) -> Study:
    return study if isinstance(study, Study) else load_study(study)
