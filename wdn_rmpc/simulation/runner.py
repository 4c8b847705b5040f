"""A whole study: read, identify, run what is not yet done, and publish."""

import re
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path

from wdn_rmpc.config.export import resolved_toml
from wdn_rmpc.config.linear_model import read_linear_system
from wdn_rmpc.config.model_file import check_model, load_model, save_model
from wdn_rmpc.config.schema import NAME_PATTERN, Study
from wdn_rmpc.config.validate import check_size
from wdn_rmpc.control.registry import find_kind, kind_of
from wdn_rmpc.errors import InputError, RunError
from wdn_rmpc.model.surrogate import Model
from wdn_rmpc.results.read import Results
from wdn_rmpc.results.runs import Task
from wdn_rmpc.results.store import Store, identity
from wdn_rmpc.results.write import publish, read_published
from wdn_rmpc.setup.opened import Setup
from wdn_rmpc.setup.progress import Observer, prepare_kernels
from wdn_rmpc.setup.surrogate import identify_study
from wdn_rmpc.simulation.parallel import run_tasks
from wdn_rmpc.simulation.tasks import Bench, ControllerFactory, PlantFactory, list_tasks
from wdn_rmpc.text import write_text


def run_study(
    study: Study,
    out: str | Path | None,
    observer: Observer,
    *,
    model: Model | None = None,
    controllers: Mapping[str, ControllerFactory] = {},
    plant: PlantFactory | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> Results:
    """Runs that failed are named in `details["failures"]`; if none ended, that is a RunError."""
    setup = Setup.of(study)
    names = _names(setup, controllers, plant)
    read_published(study)
    source = "model" if model else study.model
    model = model or (load_model(study.model) if study.model else None)
    if model and setup.controlled:
        check_model(model, setup.controlled, source or "model")
    elif model and model.model_dump_json() != read_linear_system(study).model.model_dump_json():
        raise InputError(f"{study.source}: a linear study is its own model. Leave `model` out.")
    if setup.controlled:
        # Identification settles the states. Until then, these are the fewest that there can be.
        states = len(model.error_m) if model else max(len(set(setup.controlled.states.values()) - {""}), 1)
        check_size(study, states, len(setup.controlled.stations), names)
    observer.opened(setup)

    settings = identity(study, model.model_dump_json() if model else None, plant is not None)
    store = Store(Path(out or "results"), study, settings, names)
    if out is None and not overwrite:
        store = Store.first_free(study, settings, names)
    with store.claimed(overwrite):
        given = model is not None and setup.controlled is not None
        model = model or _saved_model(store, setup) or identify_study(study, observer, setup.controlled)
        observer.modelled(study, setup.controlled, model)
        check_size(study, len(model.error_m), len(model.stations), names)
        save_model(model, store.folder / "model.json")
        start, copy = setup.forecaster.tariff.start, "model.json" if given else None
        resolved = resolved_toml(study, setup.controlled, start, model.storage, copy, store.keep)
        write_text(store.folder / "study.toml", resolved)

        tasks = list_tasks(study, names)
        # The user's own code may have changed since, and nothing here could tell.
        due = [task for task in tasks if plant or task.controller in controllers or not store.load(task)]
        if len(due) < len(tasks):
            observer.say(f"{len(tasks) - len(due)} of {len(tasks)} runs are already done in {store.folder}.")
        kinds = [kind for name in names if (kind := find_kind(name)) and not kind.is_own_rules]
        hydraulic = [bool(kind.on_hydraulics and setup.controlled and not plant) for kind in kinds]
        prepare_kernels(observer, on_surrogate=not all(hydraulic), on_hydraulics=any(hydraulic))
        failures = _run(Bench(setup, model, controllers, plant), due, store, observer, jobs, scheduler)
        if due:
            (store.folder / "report.html").unlink(missing_ok=True)  # it shows earlier runs
        if not publish(store, setup, model, tasks, failures):
            raise RunError(failures, store.folder)
    return Results.load(store.folder)


def _names(setup: Setup, own: Mapping[str, ControllerFactory], plant: PlantFactory | None) -> list[str]:
    for name in own:
        if find_kind(name.lower()) or not re.fullmatch(NAME_PATTERN, name):
            raise InputError(f"Controller '{name}' needs a name of its own, of letters, digits, '.', '-' and '_'.")
    study = setup.study
    kinds = [kind_of(name) for name in study.controller_names]
    if plant and study.controllers and (needy := [kind.name for kind in kinds if kind.needs_network]):
        raise InputError(f"`{needy[0]}` needs the EPANET plant. Leave it out of the controllers.")
    if not study.controllers and all(drive.fixed for drive in setup.limits.drives):
        kinds = [kind for kind in kinds if not kind.at_fixed_speed]  # it would repeat another
    return [*(kind.name for kind in kinds if not (plant and kind.needs_network)), *own]


def _saved_model(store: Store, setup: Setup) -> Model | None:
    """The one from an earlier start of the same study."""
    with suppress(InputError):
        model = load_model(store.folder / "model.json")
        if setup.controlled:
            check_model(model, setup.controlled, "")
            return model
    return None


def _run(
    bench: Bench,
    tasks: Sequence[Task],
    store: Store,
    observer: Observer,
    jobs: int | None,
    scheduler: str | None,
) -> dict[str, str]:
    totals = {task.controller: 0 for task in tasks}
    for task in tasks:
        totals[task.controller] += task.episode.hours
    by_task, by_controller, failures = {task.key: 0 for task in tasks}, dict.fromkeys(totals, 0), {}

    def report(task: Task, hours: int) -> None:
        by_controller[task.controller] += hours - by_task[task.key]
        by_task[task.key] = hours
        observer.progress(task.controller, by_controller[task.controller], totals[task.controller])

    slowest_first = sorted(tasks, key=lambda task: -_disturbed_hours(task, bench.setup.study))
    with closing(run_tasks(bench, slowest_first, jobs, scheduler, store.scratch, report)) as outcomes:
        for task, outcome in outcomes:
            store.save(task, outcome)
            report(task, task.episode.hours)
            if outcome.run is None:
                failures[task.key] = outcome.error.partition("\n")[0]
    return failures


def _disturbed_hours(task: Task, study: Study) -> int:
    kind = find_kind(task.controller)
    return kind.disturbed_hours(study.tuning) if kind else 0
