"""The closed loop: one controller on one plant, hour by hour. `run` and the Gymnasium environment both step it."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.answers import as_decision
from wdn_rmpc.model.exchange import Answer, Controller, Decision, Hour, Observation, Plant, Switch
from wdn_rmpc.model.surrogate import Outline
from wdn_rmpc.model.switching import idle_switches, step_switches, switches_after
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.plants.controlled_plant import ControlledPlant
from wdn_rmpc.plants.telemetry import with_telemetry
from wdn_rmpc.results.runs import Episode, Run
from wdn_rmpc.setup.opened import Setup
from wdn_rmpc.simulation.recorder import Recorder
from wdn_rmpc.simulation.scenarios import scenarios_of
from wdn_rmpc.simulation.sensors import Sensors


class ClosedLoop:
    """`truth` has the plant's own file. `model` and `filed` are what the controller knows of it.

    `filed` is None where EPANET is not the plant.
    """

    def __init__(
        self, truth: Setup, model: Outline, filed: ControlledNetwork | None, episode: Episode, plant: Plant
    ) -> None:
        self._truth, self._model, self._filed, self._episode, self._plant = truth, model, filed, episode, plant
        self._demand_lps, self._gauges = scenarios_of(truth).demand_lps(episode), truth.study.pressure.gauges
        self._recorder = Recorder(truth, model, episode, np.array(plant.levels_m, dtype=float))
        self._sensors = Sensors(episode, model.storage, _rated(filed) if filed else {}, self._gauges if filed else ())
        self._switches: Mapping[int, Sequence[Switch]] = idle_switches(model)
        self._last: Hour | None = None
        self.hour = 0
        self._true = self._observed()

    @property
    def has_ended(self) -> bool:
        return self.hour >= self._episode.hours

    def observation(self) -> Observation:
        """As the sensors give it."""
        return self._sensors.read(self._true)

    def foreseen(self) -> Observation:
        """With true readings and the true demand. Past the run's end, the forecast stands."""
        forecast_lps = self._true.demand_lps
        known_lps: Array = self._demand_lps[self.hour :][: len(forecast_lps)]
        return replace(self._true, demand_lps=np.append(known_lps, forecast_lps[len(known_lps) :]))

    def step(self, answer: Answer) -> dict[str, float]:
        """Carry out an answer, and give the hour's row of timeseries.csv."""
        return self._carry_out(as_decision(answer, self._true, self._filed))

    def run(
        self, controller: Controller | None, knows_future: bool = False, tick: Callable[[int], None] = lambda hour: None
    ) -> Run:
        """To the end. Without a controller, the plant is left to its own rules."""
        while not self.has_ended:
            if controller:
                told = _copied(self.foreseen() if knows_future else self.observation())
                started = time.perf_counter()
                answer = controller.decide(told)
                self._recorder.run.solve_ms.append(round(1000 * (time.perf_counter() - started), 3))
                self.step(answer)
            else:
                self._carry_out(Decision(np.full(len(self._model.stations), np.nan)))
            tick(self.hour)
        return self.finish()

    def finish(self) -> Run:
        return self._recorder.finish()

    def _carry_out(self, decision: Decision) -> dict[str, float]:
        done = self._last = self._plant.step(decision)
        if isinstance(self._plant, ControlledPlant):
            self._switches = done.switches or step_switches(self._model, self._plant.histories, self.hour + 1)
        else:
            self._switches = done.switches or switches_after(self._model, self._truth.limits, self._true, decision)
        row = self._recorder.note(self._true, decision, done, self._demand_lps[self.hour])
        self.hour += 1
        self._true = self._observed()
        return row

    def _observed(self) -> Observation:
        """Once the run has ended, the last hour's forecasts stand."""
        true = self._truth.forecaster.observe(
            self._model,
            self._episode.first_hour + min(self.hour, self._episode.hours - 1),
            pattern_hour=self.hour,
            levels_m=self._recorder.levels_m,
            peak_kw=self._recorder.paid_kw(self.hour),
            switches=self._switches,
            source_lps=self._last.source_lps if self._last else {},
        )
        if isinstance(self._plant, ControlledPlant):
            return with_telemetry(true, self._plant, self._last, self._gauges)
        return true


def _copied(observation: Observation) -> Observation:
    """A controller may change the arrays that it is given, and the score must not change with them."""
    return replace(observation, levels_m=observation.levels_m.copy(), demand_lps=observation.demand_lps.copy())


def _rated(controlled: ControlledNetwork) -> dict[str, tuple[float, float]]:
    ratings = controlled.ratings
    each = zip(controlled.network.pumps, ratings.duty_lps.tolist(), ratings.rated_kw.tolist(), strict=True)
    return {pump.name: (duty_lps, rated_kw) for pump, duty_lps, rated_kw in each}
