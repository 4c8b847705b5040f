"""The disturbances of `robust` on a linear model: a set shaped by identification, and by the errors that it meets.

Each tank's error ranges from the lowest to the highest that identification saw; a linear model has no such record, so
its set is the box. The set grows to hold every error of the last day. Later hours expect 1.5 times that day's mean
error, if a t-test at 99.9% says that it is no accident. The feedback answers the first hours' errors alone, unless the
bias is over half the set and no plan can answer it: then every hour is guarded, for up to four states.
"""

from dataclasses import dataclass, replace

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.state import ControllerState
from wdn_rmpc.control.uncertainty.sets import DisturbanceSet
from wdn_rmpc.model.exchange import Observation
from wdn_rmpc.model.surrogate import Model

FEWEST_H = 2  # of disturbances, to tell a bias from
CONFIDENCE = 0.9995  # that a mean disturbance is no accident: a false bias is paid for over the whole horizon
BIAS_WEIGHT = 1.5  # above 1, a plan gains slack as its hours draw near, and so is still feasible the next hour
NEAR_EDGE = 0.5  # of the way from the middle of the set
MOST_STATES = 4  # for guarding the whole horizon: with more, that takes seconds an hour


@dataclass(frozen=True)
class LearnedUncertainty:
    """Feedback against the set for `hours` hours. Later hours expect the bias, and keep room for one more error."""

    model: Model
    coverage: float
    hours: int

    def disturbances(self, observation: Observation, past: ControllerState, has_feedback: bool) -> DisturbanceSet:
        filling = bool(self.model.storage.filling(observation.levels_m))
        centre, E = self.identified_set(observation.demand_bound_lps, filling)
        centre, E = _widened(centre, E, *self.widening_m(past))
        bias = BIAS_WEIGHT * self.bias_m(past)
        guarded_h = self._guarded_hours(past, has_feedback)
        guarded = _guarded_for(guarded_h, centre, E, bias)
        if guarded_h < len(E) and _persists_near_edge(bias, E):
            return replace(guarded, stricter=_guarded_for(len(E), centre, E, bias))
        return guarded

    def identified_set(self, demand_bound_lps: Array, filling: bool) -> tuple[Array, Array]:
        """The centre, and each hour's generators: one for each state's model error, and one for the demand."""
        model, each = self.model, np.eye(len(self.model.error_m))
        if model.errors is None:  # nothing is known of the error's shape
            return np.zeros(len(each)), model.box_m(demand_bound_lps)[:, :, None] * each
        low, high = np.quantile(model.errors.error_m, [(1 - self.coverage) / 2, (1 + self.coverage) / 2], axis=0)
        if model.filling_errors and filling:
            both = np.vstack([low, high, model.filling_errors.error_m])
            low, high = both.min(axis=0), both.max(axis=0)
        demand = np.outer(demand_bound_lps, model.dynamics.demand)
        own = np.tile(each * (high - low) / 2, (len(demand), 1, 1))
        return (low + high) / 2, np.concatenate([own, demand[:, :, None]], axis=2)

    def widening_m(self, past: ControllerState) -> tuple[Array, Array]:
        """How far the recent disturbances went below the identified set of their hour, and above it."""
        errors, bounds = np.reshape(past.errors_m, (-1, len(self.model.error_m))), np.array(past.bounds_lps)
        filling = np.pad(np.array(past.filling, dtype=bool), (len(errors) - len(past.filling), 0))
        excess = np.zeros(errors.shape)
        for case in set(filling.tolist()):
            hours = filling == case
            centre, E = self.identified_set(bounds[hours], case)
            reach = np.abs(E).sum(axis=2)
            excess[hours] = errors[hours] - errors[hours].clip(centre - reach, centre + reach)
        return excess.min(axis=0, initial=0), excess.max(axis=0, initial=0)

    def bias_m(self, past: ControllerState) -> Array:
        """The recent mean, shrunk to nothing where chance could explain it."""
        from scipy.special import stdtrit  # slow to import, and every command loads this module

        count = len(past.errors_m)
        if count < FEWEST_H:
            return np.zeros(len(self.model.error_m))
        mean = np.mean(past.errors_m, axis=0)
        doubt = stdtrit(count - 1, CONFIDENCE) ** 2 * np.var(past.errors_m, axis=0, ddof=1) / count
        return mean * (1 - doubt / (mean**2 + 1e-18)).clip(0)

    def _guarded_hours(self, past: ControllerState, has_feedback: bool) -> int:
        """One more until a bias could have been told."""
        if has_feedback and len(past.errors_m) < FEWEST_H:
            return self.hours + 1
        return self.hours


def _widened(centre: Array, E: Array, down_m: Array, up_m: Array) -> tuple[Array, Array]:
    wider = E.copy()
    wider[:, :, : len(up_m)] += np.diag(up_m - down_m) / 2
    return centre + (up_m + down_m) / 2, wider


def _guarded_for(hours: int, centre: Array, E: Array, bias_m: Array) -> DisturbanceSet:
    """The bias is a part of the one more error that later hours allow for, so the room on its side is smaller."""
    reach, later = np.abs(E).sum(axis=2), (np.arange(len(E)) >= hours)[:, None]
    room = np.array([reach - centre + bias_m.clip(max=0), reach + centre - bias_m.clip(0)]).clip(0)
    return DisturbanceSet(
        expected_m=np.where(later, bias_m, centre), E=E[:hours], margin_m=np.where(later, room, 0), caution=1.0
    )


def _persists_near_edge(bias_m: Array, E: Array) -> bool:
    """The case that guarding the whole horizon is for."""
    near = np.abs(bias_m) > BIAS_WEIGHT * NEAR_EDGE * np.abs(E[0]).sum(axis=1)
    return len(bias_m) <= MOST_STATES and bool(near.any())
