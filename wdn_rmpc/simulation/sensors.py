"""The readings that a controller is told: the plant's, with a scenario's noise and faults."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.exchange import Observation, PumpReading
from wdn_rmpc.model.storage import Storage
from wdn_rmpc.results.runs import Episode

# Each has two random streams of its own, so that no other error changes when a gauge is added.
_LEVELS, _PRESSURES, _STATES, _SPEEDS, _FLOWS, _POWERS = range(1, 13, 2)
PRESSURE_RANGE_M = 100.0  # of a gauge


class _Gauges:
    """Of one quantity. A faulty reading is missing, zero, or anywhere in the gauge's range."""

    def __init__(self, episode: Episode, stream: int, low: Array | float, high: Array, noise: float) -> None:
        first, seed = episode.first_hour, episode.seed
        shape = first + episode.hours + 1, len(high)
        self._noise = np.random.default_rng([seed, stream]).normal(0, noise, shape)[first:]
        chance, kind, share = np.moveaxis(np.random.default_rng([seed, stream + 1]).random((*shape, 3))[first:], 2, 0)
        self._wrong = np.select([kind < 1 / 3, kind < 2 / 3], [np.nan, 0.0], low + share * (high - low))
        self._is_faulty = chance < episode.scenario.sensor_faults
        self._is_faulty[0] = False  # an operator starts from readings that have been checked

    def read(self, hour: int, values: Array, noise_scale: Array | float = 1.0) -> Array:
        return np.where(self._is_faulty[hour], self._wrong[hour], values + noise_scale * self._noise[hour])


class Sensors:
    """Every controller meets the same errors, which depend on the seed and the hour alone.

    `rated` has each pump's duty flow and power. Its meters read up to twice those.
    """

    def __init__(
        self,
        episode: Episode,
        storage: Storage,
        rated: Mapping[str, tuple[float, float]] = {},
        gauges: Sequence[str] = (),
    ) -> None:
        scenario, ones = episode.scenario, np.ones(len(rated))
        self._are_true = not (scenario.sensor_noise_m or scenario.sensor_noise_share or scenario.sensor_faults)
        if self._are_true:
            return
        bottom_m, top_m = np.array([[tank.bottom_m, tank.top_m] for tank in storage.tanks]).T
        most_lps, most_kw = 2 * np.array(list(rated.values())).reshape(-1, 2).T
        self._levels = _Gauges(episode, _LEVELS, bottom_m, top_m, scenario.sensor_noise_m)
        self._pressures = _Gauges(
            episode, _PRESSURES, 0, np.full(len(gauges), PRESSURE_RANGE_M), scenario.sensor_noise_m
        )
        self._states, self._speeds = _Gauges(episode, _STATES, 0, ones, 0), _Gauges(episode, _SPEEDS, 0, ones, 0)
        self._flows = _Gauges(episode, _FLOWS, 0, most_lps, scenario.sensor_noise_share)
        self._powers = _Gauges(episode, _POWERS, 0, most_kw, scenario.sensor_noise_share)

    def read(self, true: Observation) -> Observation:
        if self._are_true:
            return true
        hour, pressures_m = true.hour, np.array(list(true.pressures_m.values()))
        return replace(
            true,
            levels_m=self._levels.read(hour, true.levels_m),
            pressures_m=dict(zip(true.pressures_m, self._pressures.read(hour, pressures_m).tolist(), strict=True)),
            pumps=self._read_pumps(hour, true.pumps) if true.pumps else {},
        )

    def _read_pumps(self, hour: int, pumps: Mapping[str, PumpReading]) -> dict[str, PumpReading]:
        state, speed, lps, kw = np.array(
            [(p.running, p.speed, p.flow_lps, p.power_kw) for p in pumps.values()], float
        ).T
        states, speeds = self._states.read(hour, state).tolist(), self._speeds.read(hour, speed).tolist()
        flows_lps, powers_kw = self._flows.read(hour, lps, lps).tolist(), self._powers.read(hour, kw, kw).tolist()
        return {
            name: replace(
                pump,
                running=None if np.isnan(states[i]) else states[i] > 0.5,
                speed=speeds[i],
                flow_lps=flows_lps[i],
                power_kw=powers_kw[i],
            )
            for i, (name, pump) in enumerate(pumps.items())
        }
