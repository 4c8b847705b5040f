"""The plant of the paper's experiments: the surrogate itself, with given disturbances."""

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.exchange import Decision, Hour
from wdn_rmpc.model.surrogate import Model


class LinearPlant:
    def __init__(self, model: Model, levels_m: Array, disturbances_m: Array, first_hour: int = 0) -> None:
        self._model, self._disturbances_m, self._hour = model, disturbances_m, 0
        self._first_hour = first_hour
        self.levels_m = levels_m

    def step(self, decision: Decision) -> Hour:
        model, hours = self._model, np.array([self._first_hour + self._hour])
        flows = decision.flow_lps.clip(0, model.max_flow_lps)
        at = self.levels_m[None], flows[None], hours, model.forecast_lps(hours)
        self.levels_m = model.dynamics(*at)[0] + self._disturbances_m[self._hour]
        self._hour += 1
        return Hour(self.levels_m, flows, float(model.power_kw(*at).sum()))
