"""A whole study: read, identify, run what is not yet done, and publish."""

from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path

from wdn_rmpc.config.export import resolved_toml
from wdn_rmpc.config.linear_model import read_linear_system
from wdn_rmpc.config.model_file import check_model, load_model, save_model
from wdn_rmpc.config.schema import Study
from wdn_rmpc.config.validate import check_size
from wdn_rmpc.control.registry import OWN_RULES, find_kind
from wdn_rmpc.errors import InputError, RunError, one_line
from wdn_rmpc.model.surrogate import Model, Outline
from wdn_rmpc.plants.outline import outline_of
from wdn_rmpc.results import diagnostics
from wdn_rmpc.results.read import Results
from wdn_rmpc.results.runs import Task
from wdn_rmpc.results.store import Store, identity
from wdn_rmpc.results.write import publish, read_published
from wdn_rmpc.setup.opened import Setup
from wdn_rmpc.setup.progress import Observer, prepare_kernels
from wdn_rmpc.setup.surrogate import identify_study
from wdn_rmpc.simulation.entrants import Entrants
from wdn_rmpc.simulation.parallel import run_tasks
from wdn_rmpc.simulation.tasks import Bench, ControllerFactory, PlantFactory, list_tasks
from wdn_rmpc.text import write_text


def run_study(
    study: Study,
    out: str | Path | None,
    observer: Observer,
    *,
    model: Outline | None = None,
    controllers: Mapping[str, ControllerFactory] = {},
    plant: PlantFactory | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> Results:
    """Runs that failed are named in `details["failures"]`; if none ended, that is a RunError."""
    setup = Setup.of(study)
    controlled, entrants = setup.controlled, Entrants.of(setup, controllers, plant is not None)
    read_published(study)
    given = _given_model(setup, model)
    if controlled:
        # Identification settles the states. Until then, these are the fewest that there can be.
        states = len(given.error_m) if given else max(len(set(controlled.states.values()) - {""}), 1)
        check_size(study, states, len(controlled.modelled), entrants.named)
    observer.opened(setup)
    observer.warn(shortage := diagnostics.shortage(controlled))

    settings = identity(study, given.model_dump_json() if given else None, plant is not None)
    store = Store(Path(out or "results"), study, settings, entrants.asked)
    if out is None and not overwrite:
        store = Store.first_free(study, settings, entrants.asked)
    with store.claimed(overwrite):
        fitted = given or _saved_model(store, setup) or _identified(setup, entrants, observer)
        outline = outline_of(controlled) if controlled else read_linear_system(study).model
        observer.modelled(study, controlled, fitted or outline)
        observer.warn(entrants.notes)
        names = entrants.names
        if fitted:
            check_size(study, len(fitted.error_m), len(fitted.stations), names)
        save_model(fitted or outline, store.folder / "model.json")
        start, copy = setup.forecaster.tariff.start, "model.json" if given and controlled else None
        storage, built_in = fitted.storage if fitted else None, [name for name in names if find_kind(name)]
        resolved = resolved_toml(study, controlled, start, storage, built_in, copy, store.keep)
        write_text(store.folder / "study.toml", resolved)

        tasks = list_tasks(study, names)
        # The user's own code may have changed since, and nothing here could tell.
        due = [task for task in tasks if plant or task.controller in controllers or not store.load(task)]
        if len(due) < len(tasks):
            observer.say(f"{len(tasks) - len(due)} of {len(tasks)} runs are already done in {store.folder}.")
        solving = [name in entrants.on_surrogate for name in built_in if name != OWN_RULES.name]
        prepare_kernels(observer, on_surrogate=any(solving), on_hydraulics=not all(solving))
        failures = _run(Bench(setup, outline, fitted, controllers, plant), due, store, observer, jobs, scheduler)
        if due:
            (store.folder / "report.html").unlink(missing_ok=True)  # it shows earlier runs
        if not publish(store, setup, fitted or outline, tasks, failures, [*shortage, *entrants.notes]):
            raise RunError(failures, store.folder)
    return Results.load(store.folder)


def _given_model(setup: Setup, model: Outline | None) -> Model | None:
    study = setup.study
    source = "model" if model else study.model
    model = model or (load_model(study.model) if study.model else None)
    if model and setup.controlled:
        check_model(model, setup.controlled, source or "model")
    elif model and model.model_dump_json() != read_linear_system(study).model.model_dump_json():
        raise InputError(f"{study.source}: a linear study is its own model. Leave `model` out.")
    return model if isinstance(model, Model) else None


def _saved_model(store: Store, setup: Setup) -> Model | None:
    """The one from an earlier start of the same study."""
    with suppress(InputError):
        model = load_model(store.folder / "model.json")
        if setup.controlled and isinstance(model, Model):
            check_model(model, setup.controlled, "")
            return model
    return None


def _identified(setup: Setup, entrants: Entrants, observer: Observer) -> Model | None:
    """None if no controller needs it, or if it fails while others can do without."""
    if not (needy := entrants.needing_surrogate):
        return None
    try:
        return identify_study(setup.study, observer, setup.controlled)
    except Exception as error:
        if needy == entrants.names:
            raise
        entrants.leave_out(needy, f"The surrogate could not be fitted: {one_line(error)}")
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
