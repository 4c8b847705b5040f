"""A whole study: read, identify, run what is not yet done, and publish."""

from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path

from wdn_rmpc.config.export import resolved_toml
from wdn_rmpc.config.linear_model import read_linear_system
from wdn_rmpc.config.model_file import check_model, has_twins_apart, load_model, save_model
from wdn_rmpc.config.schema import Study
from wdn_rmpc.config.validate import check_size
from wdn_rmpc.control.context import ControllerFactory
from wdn_rmpc.control.registry import TRIGGERS, find_kind, kind_of
from wdn_rmpc.errors import InputError, RunError, one_line
from wdn_rmpc.model.surrogate import Model, Outline
from wdn_rmpc.plants.outline import outline_of
from wdn_rmpc.results import diagnostics
from wdn_rmpc.results.read import Results
from wdn_rmpc.results.runs import Task
from wdn_rmpc.results.store import Store, identity
from wdn_rmpc.results.write import publish, read_published
from wdn_rmpc.setup.opened import Setup
from wdn_rmpc.setup.pace import JUDGED_H, Pace, TooSlowError
from wdn_rmpc.setup.progress import Observer, prepare_kernels
from wdn_rmpc.setup.surrogate import identify_study
from wdn_rmpc.simulation.checkpoints import Checkpoints
from wdn_rmpc.simulation.entrants import Entrants
from wdn_rmpc.simulation.parallel import run_tasks
from wdn_rmpc.simulation.tasks import Bench, PlantFactory, list_tasks
from wdn_rmpc.text import write_text
from wdn_rmpc.threads import one_thread
from wdn_rmpc.triggers.table import TriggerTable
from wdn_rmpc.triggers.tuner import tune

_TUNING, _TUNING_STEPS = "tuning the trigger levels", 100  # for its progress bar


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
    setup, source = Setup.of(study), study.model if study.model and not model else "model"
    model = model or (load_model(study.model) if study.model else None)
    if setup.controlled and has_twins_apart(model, setup.controlled.network):
        setup = Setup.of(study := study.model_copy(update={"join_tanks": False}))
    controlled, entrants = setup.controlled, Entrants.of(setup, controllers, plant is not None)
    read_published(study)
    truths = {scenario.name: setup.true_to(scenario) for scenario in study.scenarios}
    given = _given_model(setup, model, source)
    if controlled:
        # Identification settles the states. Until then, these are the fewest that there can be.
        states = len(given.error_m) if given else max(len(set(controlled.states.values()) - {""}), 1)
        check_size(
            study, states, len(controlled.modelled), [name for name in entrants.asked if name not in entrants.optional]
        )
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
        if fitted:
            _check_sizes(study, fitted, entrants)
        save_model(fitted or outline, store.folder / "model.json")
        start, copy = setup.forecaster.tariff.start, "model.json" if given and controlled else None

        def save_study() -> None:
            storage = fitted.storage if fitted else None
            resolved = resolved_toml(study, controlled, start, storage, entrants.built_in, copy, store.keep)
            write_text(store.folder / "study.toml", resolved)

        save_study()
        triggers = tuned_triggers(setup, store, entrants, observer) if TRIGGERS.name in entrants.names else None
        tasks = list_tasks(study, entrants.names)
        # The user's own code may have changed since, and nothing here could tell.
        due = [task for task in tasks if plant or task.controller in controllers or not store.load(task)]
        if len(due) < len(tasks):
            observer.say(f"{len(tasks) - len(due)} of {len(tasks)} runs are already done in {store.folder}.")
        solving = [name in entrants.on_surrogate for name in entrants.built_in if not kind_of(name).is_local]
        prepare_kernels(observer, on_surrogate=any(solving), on_hydraulics=not all(solving))
        # A cluster's workers may not see this folder.
        checkpoints = None if scheduler else _checkpoints(due, store, observer)
        bench = Bench(
            setup, outline, fitted, controllers, plant, entrants.optional, truths, triggers, checkpoints=checkpoints
        )
        failures = run_and_save(bench, due, entrants, store, observer, jobs, scheduler)
        observer.warn(entrants.notes)
        save_study()  # without those that proved too slow
        tasks = list_tasks(study, entrants.names)
        if due:
            (store.folder / "report.html").unlink(missing_ok=True)  # it shows earlier runs
        baselines = [name for name, truth in truths.items() if truth.controlled and truth.controlled.baseline.works]
        if not publish(store, setup, fitted or outline, tasks, failures, [*shortage, *entrants.notes], baselines):
            raise RunError(failures, store.folder)
    return Results.load(store.folder)


def _checkpoints(tasks: list[Task], store: Store, observer: Observer) -> Checkpoints:
    checkpoints = Checkpoints.of(store)
    for task in tasks:
        if saved := checkpoints.load(task):
            observer.say(f"{task.key} goes on from its checkpoint, after {len(saved.decisions)} hours.")
        elif store.checkpoint_path(task).exists():
            observer.say(f"{task.key} starts again, as its checkpoint is damaged, or from other inputs or code.")
    return checkpoints


def _given_model(setup: Setup, model: Outline | None, source: str) -> Model | None:
    study = setup.study
    if model and setup.controlled:
        check_model(model, setup.controlled, source)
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
    needy = entrants.needing_surrogate
    if not needy and setup.study.format > 1:  # the scripts around a study of format 1 expect a whole model.json
        return None
    try:
        return identify_study(setup.study, observer, setup.controlled, patient=not set(needy) <= entrants.optional)
    except TooSlowError as error:
        entrants.leave_out_slow(needy, "Fitting their surrogate", error.expected_s)
    except Exception as error:
        if needy == entrants.names:
            raise
        entrants.leave_out(needy, f"The surrogate could not be fitted: {one_line(error)}")
    observer.given_up("identifying")
    return None


def tuned_triggers(setup: Setup, store: Store, entrants: Entrants, observer: Observer) -> TriggerTable | None:
    """Tuned once for the whole study. None if that fails while other controllers can run."""
    if table := store.load_triggers():
        return table
    pace = Pace(_TUNING_STEPS)

    def tick(share: float) -> None:
        observer.progress(_TUNING, done := int(_TUNING_STEPS * share), _TUNING_STEPS)
        if done and TRIGGERS.name in entrants.optional:
            pace.check(done)

    try:
        with one_thread():
            table = tune(setup, tick)
    except TooSlowError as error:
        entrants.leave_out_slow([TRIGGERS.name], "Tuning its levels", error.expected_s)
    except Exception as error:
        if entrants.names == [TRIGGERS.name]:
            raise
        entrants.leave_out([TRIGGERS.name], f"Its levels could not be tuned: {one_line(error)}")
    else:
        store.save_triggers(table)
        tick(1.0)
        return table
    observer.given_up(_TUNING)
    return None


def _check_sizes(study: Study, model: Model, entrants: Entrants) -> None:
    for name in entrants.names:
        try:
            check_size(study, len(model.error_m), len(model.stations), [name])
        except InputError as error:
            if name not in entrants.optional:
                raise
            entrants.leave_out([name], str(error))


def run_and_save(
    bench: Bench,
    tasks: Sequence[Task],
    entrants: Entrants,
    store: Store,
    observer: Observer,
    jobs: int | None,
    scheduler: str | None,
) -> dict[str, str]:
    """Gives the reason for each run that failed, by its key."""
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
            if outcome.expected_s is not None:
                entrants.leave_out_slow(
                    [task.controller], f"Its first {min(task.episode.hours, JUDGED_H)} hours", outcome.expected_s
                )
                observer.given_up(task.controller)
                continue
            store.save(task, outcome)
            report(task, task.episode.hours)
            if outcome.run is None:
                failures[task.key] = outcome.error.partition("\n")[0]
    return failures


def _disturbed_hours(task: Task, study: Study) -> int:
    kind = find_kind(task.controller)
    return kind.disturbed_hours(study.tuning) if kind else 0
