"""A study as independent runs, each of which can be done on any worker."""

import traceback
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace

import numpy as np
from threadpoolctl import threadpool_limits

from wdn_rmpc.arrays import Array
from wdn_rmpc.config.schema import Study
from wdn_rmpc.control.registry import OWN_RULES, kind_of, lead_controller
from wdn_rmpc.errors import InputError
from wdn_rmpc.model.exchange import Controller, Observation, Plant
from wdn_rmpc.model.limits import Drive, Limits
from wdn_rmpc.model.surrogate import Model
from wdn_rmpc.network.water_age import max_water_age_h
from wdn_rmpc.plants.epanet import EpanetPlant
from wdn_rmpc.results.metrics import storage_factor
from wdn_rmpc.results.runs import Episode, Outcome, Run, Task
from wdn_rmpc.setup.controllers import make_controller
from wdn_rmpc.setup.opened import Setup
from wdn_rmpc.simulation.closed_loop import close_loop
from wdn_rmpc.simulation.scenarios import scenarios_of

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
    model: Model
    own_controllers: Mapping[str, ControllerFactory] = field(default_factory=dict)
    own_plant: PlantFactory | None = None

    def attempt(self, task: Task, tick: Callable[[int], None]) -> Outcome:
        """Never raises, so that one failed run loses no other. `tick` hears how many hours are done."""
        try:
            with threadpool_limits(1):  # the results must not depend on the number of cores
                return self.perform(task, tick)
        except Exception as error:
            reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            return Outcome(None, error=f"{' '.join(reason.split())}\n\n{traceback.format_exc()}")

    def perform(self, task: Task, tick: Callable[[int], None] = lambda hour: None) -> Outcome:
        setup, model, name, episode = self.setup, self.model, task.controller, task.episode
        controller: Controller | None = None
        knows_future = False
        if name in self.own_controllers:
            controller = self.own_controllers[name](model, setup.limits)
        elif not (kind := kind_of(name)).is_own_rules:
            controller, knows_future = make_controller(kind, setup, model), kind.knows_future
        scenarios = scenarios_of(setup)
        own = self.own_plant(model, scenarios.demand_lps(episode)) if self.own_plant else None
        with nullcontext(own) if own else scenarios.plant(episode, own_rules=controller is None) as plant:
            run = close_loop(setup, model, episode, plant, controller, knows_future=knows_future, tick=tick)
            replay = plant.replay() if isinstance(plant, EpanetPlant) else ""
        names = setup.study.controller_names
        if replay and controller and OWN_RULES.name in names and name == lead_controller(names):
            run.fixed_speed_cost = self._at_fixed_speed(run, episode)
        if replay and setup.controlled:
            run.max_water_age_h = max_water_age_h(setup.controlled.network, replay)
        return Outcome(run, replay)

    def _at_fixed_speed(self, run: Run, episode: Episode) -> float | None:
        """The adjusted cost of pumping the same hourly volumes at full speed, with any number of starts."""
        setup, limits = self.setup, self.setup.limits
        assert setup.controlled
        if all(drive.fixed for drive in limits.drives):
            return None
        drives = (Drive(fixed=True, min_run_h=0, min_rest_h=0),) * len(limits.drives)
        setup = replace(setup, system=replace(setup.controlled, limits=replace(limits, drives=drives)))
        flows = np.array([run.columns[f"flow_lps:{name}"] for name in self.model.station_names]).T
        with scenarios_of(setup).plant(episode, own_rules=False) as plant:
            again = close_loop(setup, self.model, episode, plant, _Repeat(flows.clip(0)))
        factor = storage_factor(again.columns["demand_lps"], again.stored_m3)
        return sum(again.columns["cost"]) * factor + sum(again.columns["demand_charge"])


@dataclass(frozen=True)
class _Repeat:
    flows_lps: Array

    def decide(self, observation: Observation) -> Array:
        return self.flows_lps[observation.hour]
