"""How `robust` guards against disturbances: for a few hours, with a set shaped by the data and by what it meets."""

from collections import deque

import numpy as np
from scipy.special import stdtrit

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hedging import Hedge
from wdn_rmpc.model.exchange import Observation
from wdn_rmpc.model.surrogate import Model

FEWEST_H, MEMORY_H = 2, 24  # of the disturbances that it learns from
CONFIDENCE = 0.9995  # that a mean disturbance is no accident: a false bias is paid for over the whole horizon
BIAS_WEIGHT = 1.5  # above 1, a plan gains slack as its hours draw near, and so is still feasible the next hour
NEAR_EDGE = 0.5  # of the way from the middle of the set
MOST_STATES = 4  # for guarding the whole horizon: with more, that takes seconds an hour


class Shaped:
    """Feedback against the set for `hours` hours. Later hours expect the bias, and keep room for one more error."""

    def __init__(self, model: Model, coverage: float, hours: int) -> None:
        self._model, self._coverage, self._hours = model, coverage, hours
        self._recent_m: deque[Array] = deque(maxlen=MEMORY_H)
        self._excess_m: deque[Array] = deque(maxlen=MEMORY_H)  # by which each of those left the identified set
        self._zero = np.zeros(len(model.error_m))
        self._extent_m = self._zero, self._zero  # of that set, in the last hour

    def hedge(self, seen: Observation, last_disturbance_m: Array | None) -> Hedge:
        if last_disturbance_m is not None:
            self._recent_m.append(last_disturbance_m)
            self._excess_m.append(last_disturbance_m - last_disturbance_m.clip(*self._extent_m))
        centre, E = self.identified_set(seen)
        first = np.abs(E[0]).sum(axis=1)
        self._extent_m = centre - first, centre + first

        down, up = self.widening_m()
        centre = centre + (up + down) / 2
        E[:, :, : len(up)] += np.diag(up - down) / 2

        # The bias is a part of that one more error, so the room on its side is smaller by as much.
        bias, reach = BIAS_WEIGHT * self.bias_m(), np.abs(E).sum(axis=2)
        room = np.array([reach - centre + bias.clip(max=0), reach + centre - bias.clip(0)]).clip(0)
        # One hour more until a bias could have been told, unless a timetable, which has no feedback, takes over.
        hours = self._hours + (len(self._recent_m) < FEWEST_H and not seen.switches)
        later = (np.arange(len(E)) >= hours)[:, None]
        # Errors that persist near the set's edge are the case that guarding the whole horizon is for.
        persist = (np.abs(bias) > BIAS_WEIGHT * NEAR_EDGE * reach[0]).any()
        persist &= later.any() and len(bias) <= MOST_STATES
        whole = Hedge(np.tile(centre, (len(E), 1)), E, 0 * room, 1.0) if persist else None
        return Hedge(np.where(later, bias, centre), E[:hours], later * room, 1.0, whole)

    def identified_set(self, seen: Observation) -> tuple[Array, Array]:
        """The centre, and each hour's generators: one for each state's model error, and one for the demand."""
        model, each = self._model, np.eye(len(self._zero))
        if model.errors is None:  # nothing is known of the error's shape
            return self._zero, model.box_m(seen.demand_bound_lps)[:, :, None] * each
        low, high = np.quantile(model.errors.error_m, [(1 - self._coverage) / 2, (1 + self._coverage) / 2], axis=0)
        if model.filling_errors and model.storage.filling(seen.levels_m):
            both = np.vstack([low, high, model.filling_errors.error_m])
            low, high = both.min(axis=0), both.max(axis=0)
        demand = np.outer(seen.demand_bound_lps, model.dynamics.demand)
        own = np.tile(each * (high - low) / 2, (len(demand), 1, 1))
        return (low + high) / 2, np.concatenate([own, demand[:, :, None]], axis=2)

    def widening_m(self) -> tuple[Array, Array]:
        """How far the recent disturbances went below the set, and above it."""
        excess = np.array([self._zero, *self._excess_m])
        return excess.min(axis=0), excess.max(axis=0)

    def bias_m(self) -> Array:
        """The recent mean, shrunk to nothing where chance could explain it."""
        count = len(self._recent_m)
        if count < FEWEST_H:
            return self._zero
        mean = np.mean(self._recent_m, axis=0)
        doubt = stdtrit(count - 1, CONFIDENCE) ** 2 * np.var(self._recent_m, axis=0, ddof=1) / count
        return mean * (1 - doubt / (mean**2 + 1e-18)).clip(0)
