"""A study as independent runs, each of which can be done on any worker."""

import traceback
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.config.schema import Study
from wdn_rmpc.control.context import Context, ControllerFactory, made_by
from wdn_rmpc.control.hydraulic.posing import Foreknowledge
from wdn_rmpc.control.registry import OWN_RULES, ControllerKind, kind_of, lead_controller
from wdn_rmpc.errors import one_line
from wdn_rmpc.model.exchange import Plant
from wdn_rmpc.model.surrogate import Model, Outline
from wdn_rmpc.network.water_age import max_water_age_h
from wdn_rmpc.plants.epanet import EpanetPlant
from wdn_rmpc.results.runs import Episode, Outcome, Task
from wdn_rmpc.setup.controllers import factory_of
from wdn_rmpc.setup.opened import Setup
from wdn_rmpc.setup.pace import JUDGED_H, Pace, TooSlowError
from wdn_rmpc.setup.surrogate import identify_model
from wdn_rmpc.simulation.checkpoints import Checkpoints, DivergedError, Resumable, Stateful
from wdn_rmpc.simulation.closed_loop import ClosedLoop
from wdn_rmpc.simulation.same_volumes import fixed_speed_cost
from wdn_rmpc.simulation.scenarios import NetworkScenarios, scenarios_of
from wdn_rmpc.threads import one_thread
from wdn_rmpc.triggers.rules import Controls
from wdn_rmpc.triggers.table import TriggerTable

PlantFactory = Callable[[Model, Array], Plant]  # from the model and each hour's true demand


def list_tasks(study: Study, controllers: Sequence[str]) -> list[Task]:
    block_h = 24 * (study.block_days or study.days)
    return [
        Task(controller, Episode(scenario, seed, first_hour, min(block_h, study.hours - first_hour)))
        for scenario in study.scenarios
        for controller in controllers
        for seed in study.seeds
        for first_hour in range(0, study.hours, block_h)
    ]


@dataclass(frozen=True)
class Bench:
    """All that a worker needs."""

    setup: Setup
    outline: Outline
    model: Model | None  # if any controller is known to need it
    own_controllers: Mapping[str, ControllerFactory] = field(default_factory=dict)
    own_plant: PlantFactory | None = None
    optional: Collection[str] = ()  # controllers that are given up where they would take minutes
    truths: Mapping[str, Setup] = field(default_factory=dict)  # by scenario: `setup` with its true plant
    triggers: TriggerTable | None = None  # if any task needs them
    replays: bool = True  # whether a run gives its replay, and the figures that take one
    checkpoints: Checkpoints | None = None

    def attempt(self, task: Task, tick: Callable[[int], None]) -> Outcome:
        """Never raises, so that one failed run loses no other. `tick` hears how many hours are done."""
        pace = Pace(min(task.episode.hours, JUDGED_H))

        def paced(done_h: int) -> None:
            tick(done_h)
            pace.check(done_h)

        try:
            with one_thread():
                return self.perform(task, paced if task.controller in self.optional else tick)
        except DivergedError:
            assert self.checkpoints
            return replace(self, checkpoints=replace(self.checkpoints, resumes=False)).attempt(task, tick)
        except TooSlowError as error:
            return Outcome(None, expected_s=error.expected_s)
        except Exception as error:
            return Outcome(None, error=f"{one_line(error)}\n\n{traceback.format_exc()}")

    def perform(self, task: Task, tick: Callable[[int], None] = lambda hour: None) -> Outcome:
        name, episode, filed = task.controller, task.episode, self.setup
        kind = None if name in self.own_controllers else kind_of(name)
        truth = self.truths.get(episode.scenario.name, filed)
        if kind and kind.at_fixed_speed:
            filed, truth = filed.at_fixed_speed(), truth.at_fixed_speed()
        context, controller = self._context(kind, filed, truth, episode), None
        if not kind:
            controller = made_by(self.own_controllers[name], context)
        elif not kind.is_local:
            known = _foreknowledge(truth, episode) if kind.knows_future and context.controlled else None
            controller = made_by(factory_of(kind, known), context)
        # Nothing could tell whether the user's own code has changed since a checkpoint.
        if self.checkpoints and kind and not self.own_plant and isinstance(controller, Stateful):
            controller = Resumable(controller, self.checkpoints, task)
        if self.own_plant or context.uses_surrogate:
            truth = truth.for_surrogate()

        scenarios, model = scenarios_of(truth), context.outline
        opened: AbstractContextManager[Plant]
        if self.own_plant:
            opened = nullcontext(self.own_plant(context.model, scenarios.demand_lps(episode)))
        elif kind and kind.sets_levels and self.triggers and self.triggers.settings:
            opened = _plant_on_triggers(truth.at_fixed_speed(), self.triggers, episode)
        else:
            opened = scenarios.plant(episode, own_rules=controller is None)
        with opened as plant:
            loop = ClosedLoop(truth, model, context.controlled, episode, plant)
            run = loop.run(controller, bool(kind and kind.knows_future), tick)
            replay = plant.replay() if self.replays and isinstance(plant, EpanetPlant) else ""
        if isinstance(controller, Resumable):
            run.solve_ms = controller.solve_ms  # the loop has timed the repeating and the saving
        names = filed.study.controller_names
        if replay and controller and OWN_RULES.name in names and name == lead_controller(names):
            run.fixed_speed_cost = fixed_speed_cost(truth, model, run, episode)
        if replay and truth.controlled:
            run.max_water_age_h = max_water_age_h(truth.controlled.network, replay)
        return Outcome(run, replay)

    def _context(self, kind: ControllerKind | None, filed: Setup, truth: Setup, episode: Episode) -> Context:
        """Only a controller that knows the future is given the plant's own file."""
        if self.own_plant:
            assert self.model
            return Context(None, self.model, filed.for_surrogate().limits, filed.study.tuning, episode.hours, self._fit)
        known = truth if kind and kind.knows_future else filed
        return Context(known.controlled, self.outline, known.limits, filed.study.tuning, episode.hours, self._fit)

    @cached_property
    def _fit(self) -> Callable[[], Model]:
        """It holds the file and the settings of the fit, so that no controller is handed the scenarios."""
        model, controlled, settings = self.model, self.setup.controlled, self.setup.study.identification

        @cache
        def surrogate() -> Model:
            if model:
                return model
            assert controlled
            return identify_model(settings, controlled)

        return surrogate


def _plant_on_triggers(truth: Setup, table: TriggerTable, episode: Episode) -> EpanetPlant:
    """The plant's own file, with the rules that triggers.inp has."""
    scenarios = scenarios_of(truth)
    assert isinstance(scenarios, NetworkScenarios)
    controlled = scenarios.controlled
    inp = Controls(controlled, table, episode.first_hour).inp(scenarios.conditions(episode))
    return EpanetPlant(controlled.network, inp, controlled.stations, controlled.others, controlled.controlled_ratings)


def _foreknowledge(truth: Setup, episode: Episode) -> Foreknowledge:
    scenarios, tariff = scenarios_of(truth), truth.forecaster.tariff
    assert isinstance(scenarios, NetworkScenarios)
    hours, stations = range(episode.first_hour, episode.first_hour + episode.hours), len(scenarios.controlled.stations)
    prices = np.vstack([tariff.ahead(hour, 1, stations) + tariff.shape_ahead(hour, 1, stations) for hour in hours])
    return Foreknowledge(scenarios.conditions(episode), prices)
