"""The demands that levels are tuned and checked on, as factors on each hour of the file's week."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.history import DAY_H, WEEK_H
from wdn_rmpc.network.conditions import Conditions
from wdn_rmpc.network.elements import Network
from wdn_rmpc.setup.forecaster import Forecaster

STREAM = 27  # a seed's errors come from a generator of one number, so those of a pair are never a run's
ORDINARY_WEEKS = 4
SHORT_DAYS = 4  # of training, where all days are alike
JITTER = 0.3  # of the bound
LEAST_FACTOR = 0.01


@dataclass(frozen=True)
class Demands:
    forecast: Array
    bound: Array  # on an hour's error
    lasting: Array  # the share of that bound which an error may keep for a week, as in the scenario "high"
    training_days: int
    random: np.random.Generator

    @classmethod
    def of(cls, network: Network, forecaster: Forecaster, has_day_types: bool) -> Self:
        """Of measured demand, only the forecast that is issued as the run begins."""
        usual_lps = Conditions(WEEK_H).demand_lps(network).clip(1e-9)
        if history := forecaster.history:
            forecast_lps, bound_lps = (
                np.resize(each[0, :DAY_H], WEEK_H) for each in (history.forecast_lps, history.bound_lps)
            )
        else:
            peak_lps = Conditions(network.period_h).demand_lps(network).max()
            forecast_lps, bound_lps = usual_lps, np.full(WEEK_H, forecaster.demand_error * peak_lps)
        lasting = forecast_lps / forecast_lps.max()
        are_alike = network.period_h == DAY_H and not (has_day_types or forecaster.orders)
        days = SHORT_DAYS if are_alike else 7
        return cls(
            forecast_lps / usual_lps, bound_lps / usual_lps, lasting, days, np.random.default_rng([STREAM, STREAM])
        )

    def checks(self) -> list[Array]:
        """A week that is high throughout, one that is low, and then some ordinary ones."""
        errors = [self.lasting, -self.lasting, *self.random.uniform(-1, 1, (ORDINARY_WEEKS, WEEK_H))]
        return [self._factors(each) for each in errors]

    def training(self) -> Array:
        """Ordinary days, but for some at the bounds."""
        errors, days = (
            self.random.uniform(-1, 1, (self.training_days, DAY_H)),
            self.random.permutation(self.training_days),
        )
        errors[days[: len(days) // 3]], errors[days[-1]] = 1, -1
        return self._factors(errors.ravel())

    def near(self, factors: Array) -> Array:
        """Alike, but not so alike that the pumps switch at the same moments."""
        return (factors + JITTER * self.bound * self.random.uniform(-1, 1, WEEK_H)).clip(LEAST_FACTOR)

    def _factors(self, errors: Array) -> Array:
        return (self.forecast[: len(errors)] + errors * self.bound[: len(errors)]).clip(LEAST_FACTOR)
