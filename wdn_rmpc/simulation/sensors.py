"""The levels that a controller is told: the plant's, with a scenario's noise and faults."""

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.storage import Storage
from wdn_rmpc.results.runs import Episode

_NOISE, _FAULTS = 1, 2  # streams of their own, so that the demand's errors stay as they are


class Sensors:
    """Every controller meets the same errors, which depend on the seed and the hour alone."""

    def __init__(self, episode: Episode, storage: Storage) -> None:
        scenario, first = episode.scenario, episode.first_hour
        shape = first + episode.hours, len(storage.tanks)
        self._noise_m = np.random.default_rng([episode.seed, _NOISE]).normal(0, scenario.sensor_noise_m, shape)[first:]
        chance, kind, share = np.random.default_rng([episode.seed, _FAULTS]).random((*shape, 3))[first:].T
        bottom_m, top_m = np.array([[tank.bottom_m, tank.top_m] for tank in storage.tanks]).T[..., None]
        self._wrong_m = np.select([kind < 1 / 3, kind < 2 / 3], [np.nan, 0.0], bottom_m + share * (top_m - bottom_m)).T
        self._is_faulty = (chance < scenario.sensor_faults).T
        self._is_faulty[0] = False  # an operator starts from levels that have been checked

    def read_m(self, hour: int, levels_m: Array) -> Array:
        """NaN where a reading is missing."""
        return np.where(self._is_faulty[hour], self._wrong_m[hour], levels_m + self._noise_m[hour])
