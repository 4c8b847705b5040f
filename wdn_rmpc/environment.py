"""The closed loop as a Gymnasium environment."""

import math
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from wdn_rmpc.arrays import Array
from wdn_rmpc.config.linear_model import LinearSystem
from wdn_rmpc.config.schema import Study
from wdn_rmpc.errors import InputError, suggest
from wdn_rmpc.model.exchange import Answer, Observation
from wdn_rmpc.model.schedule import LocalControl, Schedule
from wdn_rmpc.plants.outline import outline_of
from wdn_rmpc.results.metrics import score
from wdn_rmpc.results.runs import Episode
from wdn_rmpc.setup.opened import Setup
from wdn_rmpc.simulation.closed_loop import ClosedLoop
from wdn_rmpc.simulation.scenarios import scenarios_of

_FAR = 1e6  # as good as no bound, but Gymnasium wants finite ones


class PumpingEnv(gymnasium.Env):
    """An episode is the study's first block, and a step is an hour. The reward is minus the hour's bill.

    `actions` names what each entry of an action sets. `observation` is the `Observation` behind the last arrays.
    """

    def __init__(self, study: Study, scenario: str | None = None) -> None:
        names = [each.name for each in study.scenarios]
        if scenario is not None and scenario not in names:
            raise InputError(f"{study.source}: there is no scenario '{scenario}'. {suggest(scenario, names)}")
        chosen, setup = study.scenarios[names.index(scenario) if scenario else 0], Setup.of(study)
        self._filed, self._truth = setup.controlled, setup.true_to(chosen)
        self._episode = Episode(chosen, study.seeds[0], 0, min(24 * (study.block_days or study.days), study.hours))
        if isinstance(system := setup.system, LinearSystem):
            self._outline: Any = system.model
            tops = dict.fromkeys(system.model.station_names, 1.0)
        else:
            self._outline, links = outline_of(system), system.network.links
            tops = {links[link]: system.top_settings[links[link]] for link in system.switching_limits}
        self.actions = list(tops)
        self.action_space = spaces.Box(0.0, np.array(list(tops.values())), dtype=np.float64)
        self._open = ExitStack()
        self._loop: ClosedLoop | None = None
        self._arrays: dict[str, Array] = {}
        self._has_been_reset = False
        self._begin(self._episode.seed)
        shapes = {name: values.shape for name, values in self._observe().items()}
        self.observation_space = spaces.Dict(
            {name: spaces.Box(-_FAR, _FAR, shape, dtype=np.float64) for name, shape in shapes.items()}
        )
        self.close()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Array], dict[str, Any]]:
        """A seed gives the errors that `run` has with it. Without one, the first episode takes the study's."""
        if seed is None and not self._has_been_reset:
            seed = self._episode.seed
        super().reset(seed=seed)
        self._has_been_reset = True
        seed = int(self.np_random.integers(2**32)) if seed is None else seed
        self._begin(seed)
        return self._observe(), {"seed": seed}

    def step(self, action: Any) -> tuple[dict[str, Array], float, bool, bool, dict[str, Any]]:
        loop = self._loop
        if not loop or loop.has_ended:
            raise gymnasium.error.ResetNeeded("No episode is under way. Call reset().")
        row = loop.step(action if isinstance(action, Schedule | LocalControl) else self._answer(action))
        info: dict[str, Any] = _known(row)
        if loop.has_ended:
            info["summary"] = _known(score([loop.finish()], self._outline, self._truth.limits))
        bill = row["cost"] + row["demand_charge"] + row.get("source_cost", 0.0)
        return self._observe(), -bill, False, loop.has_ended, info

    def close(self) -> None:
        self._open.close()
        self._loop = None

    def _begin(self, seed: int) -> None:
        self.close()
        episode = replace(self._episode, seed=seed)
        plant = self._open.enter_context(scenarios_of(self._truth).plant(episode, own_rules=False))
        self._loop, self._arrays = ClosedLoop(self._truth, self._outline, self._filed, episode, plant), {}

    def _answer(self, action: Any) -> Answer:
        values = np.asarray(action, dtype=float)
        if values.shape != (len(self.actions),):
            raise InputError(f"The action is {action!r}. Give a number for each of {', '.join(self.actions)}.")
        values = np.maximum(values, 0)  # as a policy's noise may take it below
        if self._filed:
            return Schedule(dict(zip(self.actions, values.tolist(), strict=True)))
        return values * self._outline.max_flow_lps

    def _observe(self) -> dict[str, Array]:
        """A learner cannot take NaN, so the last value stands in for a reading that is missing."""
        assert self._loop
        told: Observation = self._loop.observation()
        self.observation, pumps = told, told.pumps.values()
        values = {
            "hour_of_day": [(told.hour + self._outline.clock_hour) % 24],
            "levels_m": told.levels_m,
            "price_per_kwh": told.price_per_kwh,
            "demand_lps": told.demand_lps,
            "peak_kw": [told.peak_kw],
            "running": [pump.running for pump in pumps],
            "flow_lps": [pump.flow_lps for pump in pumps],
            "power_kw": [pump.power_kw for pump in pumps],
            "starts": [len(pump.history.starts) for pump in pumps if pump.history],
            "pressures_m": list(told.pressures_m.values()),
        }
        arrays = {name: np.array(each, dtype=float) for name, each in values.items() if len(each)}  # type: ignore[arg-type]
        if not np.abs(np.concatenate([each.ravel() for each in arrays.values()])).max() <= _FAR:
            arrays = {
                name: np.where(np.isnan(each), self._arrays.get(name, 0.0), each).clip(-_FAR, _FAR)
                for name, each in arrays.items()
            }
        self._arrays = arrays
        return arrays


def _known(figures: dict[str, float]) -> dict[str, float]:
    return {name: value for name, value in figures.items() if not math.isnan(value)}
