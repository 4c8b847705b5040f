"""The steps of a study, for Python."""

from collections.abc import Collection, Mapping, Sequence
from datetime import date, datetime
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from wdn_rmpc.assessment.procedure import Assessment, assess_study
from wdn_rmpc.calibration.files import check_free
from wdn_rmpc.calibration.procedure import Calibration, calibrate_study
from wdn_rmpc.config.load import load_study
from wdn_rmpc.config.model_file import load_model, save_model
from wdn_rmpc.config.schema import Study
from wdn_rmpc.control.context import Context, ControllerFactory
from wdn_rmpc.errors import InputError, RunError, missing_extra
from wdn_rmpc.model.exchange import Controller, Decision, Hour, Observation, Plant, Switch
from wdn_rmpc.model.limits import Drive, Limits
from wdn_rmpc.model.schedule import LocalControl, Schedule
from wdn_rmpc.model.surrogate import Model, Outline
from wdn_rmpc.planning.plan import Plan
from wdn_rmpc.planning.planner import make_plan
from wdn_rmpc.report import verification
from wdn_rmpc.report.assessment_page import save_assessment
from wdn_rmpc.report.calibration_page import save_calibration
from wdn_rmpc.report.page import write_page
from wdn_rmpc.report.plan_files import issue_plan
from wdn_rmpc.results.read import Results
from wdn_rmpc.setup.progress import Observer
from wdn_rmpc.setup.surrogate import identify_study
from wdn_rmpc.simulation.runner import run_study
from wdn_rmpc.simulation.tasks import PlantFactory
from wdn_rmpc.verification.procedure import Verification, verify_study

if TYPE_CHECKING:
    import gymnasium

__all__ = [
    "Assessment",
    "Calibration",
    "Context",
    "Controller",
    "Decision",
    "Drive",
    "Hour",
    "InputError",
    "Limits",
    "LocalControl",
    "Model",
    "Observation",
    "Outline",
    "Plan",
    "Plant",
    "Results",
    "RunError",
    "Schedule",
    "Study",
    "Switch",
    "Verification",
    "assess",
    "calibrate",
    "identify",
    "load_model",
    "load_study",
    "make_env",
    "plan",
    "run",
    "save_model",
    "verify",
    "write_report",
]

StudyLike = Study | str | Path


def identify(study: StudyLike) -> Model:
    """Fit and validate the surrogate of a study's network."""
    return identify_study(_loaded(study), Observer())


def calibrate(
    study: StudyLike,
    history: str | Path | Sequence[str | Path],
    out: str | Path | None = None,
    *,
    overwrite: bool = False,
) -> Calibration:
    """Fit a study's network to one or several SCADA exports. Files are written only if a folder `out` is given."""
    loaded, paths = _loaded(study), _paths(history)
    if out is not None:
        check_free(Path(out), loaded, paths, overwrite)
    found = calibrate_study(loaded, paths, Observer())
    if out is not None:
        save_calibration(found, Path(out))
    return found


def verify(
    study: StudyLike,
    history: str | Path | Sequence[str | Path],
    since: date | str,
    out: str | Path | None = None,
    *,
    overwrite: bool = False,
) -> Verification:
    """Measure what the operation since that date has saved. Files are written only if a folder `out` is given."""
    loaded, paths = _loaded(study), _paths(history)
    if out is not None:
        check_free(Path(out), loaded, paths, overwrite, verification.FILES)
    found = verify_study(loaded, paths, since)
    if out is not None:
        verification.save_verification(found, Path(out))
    return found


def run(
    study: StudyLike,
    out: str | Path | None = None,
    *,
    model: Outline | None = None,
    controllers: Mapping[str, ControllerFactory] | None = None,
    plant: PlantFactory | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> Results:
    """Close the loop for each scenario and controller, and save the results in the folder `out`.

    `controllers` adds your own, each made by `factory(context)` or `factory(model, limits)`. `plant` stands in for
    EPANET, and is made by `factory(model, demand_lps)`.
    If a run fails, the others are saved and a `RunError` is raised.
    """
    results = run_study(
        _loaded(study),
        out,
        Observer(),
        model=model,
        controllers=controllers or {},
        plant=plant,
        jobs=jobs,
        scheduler=scheduler,
        overwrite=overwrite,
    )
    if failures := results.details["failures"]:
        raise RunError(failures, results.folder)
    return results


def assess(
    study: StudyLike,
    out: str | Path = "assessment",
    *,
    year: int | None = None,
    options: Collection[str] | None = None,
    weeks: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> Assessment:
    """Estimate what each of the `options`, by default all, would save in a year, and save that in the folder `out`.

    Without a `year`, it takes 365 days from where a run would start. Plans are run for so many `weeks` of it.
    """
    return assess_study(
        _loaded(study),
        Path(out),
        Observer(),
        save_assessment,
        year=year,
        options=[options] if isinstance(options, str) else options,
        weeks=weeks,
        jobs=jobs,
        scheduler=scheduler,
        overwrite=overwrite,
    )


def write_report(results: Results | str | Path) -> Path:
    """Draw report.html in the results' folder, and return its path."""
    return write_page(results if isinstance(results, Results) else Results.load(results))


def plan(
    study: StudyLike,
    levels_m: Mapping[str, float | None] = {},
    time: datetime | str | None = None,
    *,
    levels_file: str | Path | None = None,
    trust_levels: bool = False,
    model: Outline | None = None,
    controller: str | ControllerFactory | None = None,
    running: Collection[str] | None = None,
    previous: Plan | str | Path | None = None,
    peak_kw: float = 0.0,
    unavailable: Collection[str] = (),
    out: str | Path | None = None,
    overwrite: bool = False,
) -> Plan:
    """Schedule the coming hours from each tank's level at a local `time`, by default now. Nothing is identified.

    `levels_file` is a table with the levels that `levels_m` leaves out. Unless `trust_levels` is set, each is checked
    against the previous plan, which also stands in for one that is missing.

    `controller` is a built-in one's name, or the factory of your own.
    `running` names the pumps that are on. `previous` is last hour's plan, or its folder. `peak_kw`
    is the billing period's peak so far. `unavailable` names the pumps that are out for the whole plan.
    Files are written only if a folder `out` is given. A plan there for a later hour is kept, unless `overwrite`.
    """
    make = partial(
        make_plan,
        _loaded(study),
        levels_m,
        time,
        Observer(),
        levels_file=levels_file,
        trust_levels=trust_levels,
        model=model,
        controller=controller,
        running=[running] if isinstance(running, str) else running,
        previous=previous,
        peak_kw=peak_kw,
        unavailable=[unavailable] if isinstance(unavailable, str) else unavailable,
    )
    return make() if out is None else issue_plan(make, Path(out), previous, overwrite)


def make_env(study: StudyLike, scenario: str | None = None) -> "gymnasium.Env":
    """A Gymnasium environment over the loop that `run` closes, in this scenario or else the study's first."""
    if not find_spec("gymnasium"):
        raise missing_extra("The environment needs Gymnasium", "gym")
    from wdn_rmpc.environment import PumpingEnv

    return PumpingEnv(_loaded(study), scenario)


def _paths(given: str | Path | Sequence[str | Path]) -> list[Path]:
    return [Path(given)] if isinstance(given, str | Path) else list(map(Path, given))


def _loaded(study: StudyLike) -> Study:
    return study if isinstance(study, Study) else load_study(study)
