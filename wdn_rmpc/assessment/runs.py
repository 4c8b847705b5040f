"""Run every option's weeks in one pool of workers, and keep each run as it ends."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from wdn_rmpc.assessment.options import Option
from wdn_rmpc.assessment.weeks import episode_of, whole_year
from wdn_rmpc.errors import RunError
from wdn_rmpc.plants.outline import outline_of
from wdn_rmpc.results.runs import Outcome, Run, Task
from wdn_rmpc.results.store import Store
from wdn_rmpc.setup.opened import Setup
from wdn_rmpc.setup.progress import Observer, prepare_kernels
from wdn_rmpc.simulation.entrants import Entrants
from wdn_rmpc.simulation.runner import run_and_save
from wdn_rmpc.simulation.tasks import Bench
from wdn_rmpc.triggers.table import TriggerTable


@dataclass(frozen=True)
class _OptionBench(Bench):
    """A task names an option's key in place of a controller."""

    options: Mapping[str, Option] = field(default_factory=dict)

    def perform(self, task: Task, tick: Callable[[int], None] = lambda hour: None) -> Outcome:
        option = self.options[task.controller]
        setup, truths = option.applied_to(self.setup), {k: option.applied_to(v) for k, v in self.truths.items()}
        assert setup.controlled
        bench = Bench(setup, outline_of(setup.controlled), None, truths=truths, triggers=self.triggers, replays=False)
        return bench.perform(replace(task, controller=option.controller), tick)


class _Named(Observer):
    """Passes progress on under the options' names."""

    def __init__(self, observer: Observer, options: Mapping[str, Option]) -> None:
        self._observer, self._options = observer, options

    def progress(self, label: str, done: int, total: int) -> None:
        self._observer.progress(self._options[label].name, done, total)


def run_options(
    setup: Setup,
    truth: Setup,
    options: Sequence[Option],
    weeks: Sequence[int],
    triggers: TriggerTable | None,
    store: Store,
    observer: Observer,
    jobs: int | None,
    scheduler: str | None,
) -> dict[str, list[Run]]:
    """By key. An option that plans runs the `weeks`, and any other the whole year."""
    assert setup.controlled
    # Reversed, so that the quick runs come last and fill the gaps in the pool.
    study, by_key = setup.study, {option.key: option for option in reversed(options)}
    sample = [episode_of(study, week) for week in weeks]
    tasks = [Task(key, each) for key, o in by_key.items() for each in (whole_year(study) if o.is_local else sample)]
    due = [task for task in tasks if not store.load(task)]
    if len(due) < len(tasks):
        observer.say(f"{len(tasks) - len(due)} of {len(tasks)} runs are already done in {store.folder}.")
    is_planned = any(not by_key[task.controller].is_local for task in due)
    prepare_kernels(observer, on_surrogate=False, on_hydraulics=is_planned)
    truths = {study.scenarios[0].name: truth}
    bench = _OptionBench(setup, outline_of(setup.controlled), None, truths=truths, triggers=triggers, options=by_key)
    entrants = Entrants(list(by_key), set(), set())
    if failures := run_and_save(bench, due, entrants, store, _Named(observer, by_key), jobs, scheduler):
        raise RunError(failures, store.folder)
    return {key: [run for task in tasks if task.controller == key and (run := store.load(task))] for key in by_key}
