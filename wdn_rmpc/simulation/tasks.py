"""A study as independent runs, each of which can be done on any worker."""

import traceback
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field

import numpy as np
from threadpoolctl import threadpool_limits

from wdn_rmpc.arrays import Array
from wdn_rmpc.config.schema import Study
from wdn_rmpc.control.hydraulic.controller import HydraulicController
from wdn_rmpc.control.hydraulic.posing import Foreknowledge
from wdn_rmpc.control.registry import OWN_RULES, kind_of, lead_controller
from wdn_rmpc.errors import one_line
from wdn_rmpc.model.exchange import Controller, Plant
from wdn_rmpc.model.limits import Limits
from wdn_rmpc.model.surrogate import Model, Outline
from wdn_rmpc.network.water_age import max_water_age_h
from wdn_rmpc.plants.epanet import EpanetPlant
from wdn_rmpc.plants.timetabled import TimetabledPlant
from wdn_rmpc.results.runs import Episode, Outcome, Task
from wdn_rmpc.setup.controllers import make_controller, make_hydraulic_controller
from wdn_rmpc.setup.opened import Setup
from wdn_rmpc.setup.pace import JUDGED_H, Pace, TooSlowError
from wdn_rmpc.simulation.closed_loop import close_loop
from wdn_rmpc.simulation.entrants import needs_surrogate
from wdn_rmpc.simulation.same_volumes import fixed_speed_cost
from wdn_rmpc.simulation.scenarios import NetworkScenarios, scenarios_of

ControllerFactory = Callable[[Model, Limits], Controller]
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
    model: Model | None  # if any controller needs it
    own_controllers: Mapping[str, ControllerFactory] = field(default_factory=dict)
    own_plant: PlantFactory | None = None
    optional: Collection[str] = ()  # controllers that are given up where they would take minutes

    def attempt(self, task: Task, tick: Callable[[int], None]) -> Outcome:
        """Never raises, so that one failed run loses no other. `tick` hears how many hours are done."""
        pace = Pace(min(task.episode.hours, JUDGED_H))

        def paced(done_h: int) -> None:
            tick(done_h)
            pace.check(done_h)

        try:
            with threadpool_limits(1):  # the results must not depend on the number of cores
                return self.perform(task, paced if task.controller in self.optional else tick)
        except TooSlowError as error:
            return Outcome(None, expected_s=error.expected_s)
        except Exception as error:
            return Outcome(None, error=f"{one_line(error)}\n\n{traceback.format_exc()}")

    def perform(self, task: Task, tick: Callable[[int], None] = lambda hour: None) -> Outcome:
        setup, name, episode = self.setup, task.controller, task.episode
        model = self.model if needs_surrogate(setup, name, bool(self.own_plant)) else None
        setup = setup.for_surrogate() if model else setup
        kind = None if name in self.own_controllers else kind_of(name)
        scenarios, controller = scenarios_of(setup), self._controller(task, setup, model)
        own = self.own_plant(model, scenarios.demand_lps(episode)) if self.own_plant and model else None
        opened: AbstractContextManager[Plant]
        if own:
            opened = nullcontext(own)
        elif isinstance(controller, HydraulicController) and isinstance(scenarios, NetworkScenarios):
            opened = TimetabledPlant(controller.controlled, scenarios.conditions(episode))
        else:
            opened = scenarios.plant(episode, own_rules=controller is None)
        with opened as plant:
            run = close_loop(
                setup,
                model or self.outline,
                episode,
                plant,
                controller,
                knows_future=bool(kind and kind.knows_future),
                tick=tick,
            )
            replay = plant.replay() if isinstance(plant, EpanetPlant) else ""
        names = setup.study.controller_names
        if replay and controller and OWN_RULES.name in names and name == lead_controller(names):
            run.fixed_speed_cost = fixed_speed_cost(setup, model or self.outline, run, episode)
        if replay and setup.controlled:
            run.max_water_age_h = max_water_age_h(setup.controlled.network, replay)
        return Outcome(run, replay)

    def _controller(self, task: Task, setup: Setup, model: Model | None) -> Controller | None:
        episode, scenarios = task.episode, scenarios_of(setup)
        if model and task.controller in self.own_controllers:
            return self.own_controllers[task.controller](model, setup.limits)
        if (kind := kind_of(task.controller)).is_own_rules:
            return None
        if model:
            return make_controller(kind, setup, model)
        assert isinstance(scenarios, NetworkScenarios)
        known = None
        if kind.knows_future:
            hours, stations = episode.first_hour + np.arange(episode.hours), len(scenarios.controlled.stations)
            tariff = setup.forecaster.tariff
            prices = np.vstack(
                [tariff.ahead(h, 1, stations) + tariff.shape_ahead(h, 1, stations) for h in hours.tolist()]
            )
            known = Foreknowledge(scenarios.conditions(episode), prices)
        return make_hydraulic_controller(kind, setup, episode.hours, foreknowledge=known)
