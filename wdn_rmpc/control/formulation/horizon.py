"""The surrogate over a horizon, as a function of the plan z: each hour's flows, as shares of the largest."""

from dataclasses import dataclass

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.surrogate import Linear, Model


class Horizon:
    """The part of the nominal levels (eq:nominalConst) that is the same every hour: their response to the plan.

    ĥ[j+1] = A_d ĥ[j] + B_d1 v[j] + B_d2 d̄[j]
    """

    def __init__(self, model: Model, hours: int) -> None:
        self.model, self.hours, self.largest_lps = model, hours, model.max_flow_lps
        self.A, self.B = model.dynamics.state, model.dynamics.flow * self.largest_lps
        n, m = self.B.shape
        self.flows = np.eye(hours * m).reshape(hours, m, -1) * self.largest_lps[:, None]
        self.states = np.zeros((hours + 1, n, hours * m))
        for k in range(hours):
            self.states[k + 1] = self.A @ self.states[k] + model.dynamics.flow @ self.flows[k]

    def slope(self, output: Linear) -> Array:
        """d output[hour, row] / dz."""
        return output.state @ self.states[:-1] + output.flow @ self.flows


@dataclass(frozen=True)
class FreeResponse:
    """The part of ĥ that is new each hour: the levels with v = 0, from ĥ[i] = h (eq:nominalinitial)."""

    hours: Array
    demand_lps: Array
    price_per_kwh: Array
    drift_m: Array
    states_m: Array  # (N + 1, n)

    @classmethod
    def of(
        cls, model: Model, x0: Array, hour: int, demand_lps: Array, price: Array, expected_m: Array
    ) -> "FreeResponse":
        hours = hour + np.arange(len(demand_lps))
        drift = model.dynamics.offset(hours, demand_lps) + expected_m
        states = [x0]
        for step in drift:
            states.append(model.dynamics.state @ states[-1] + step)
        return cls(hours, demand_lps, price, drift, np.array(states))

    def idle(self, output: Linear) -> Array:
        return self.states_m[:-1] @ output.state.T + output.offset(self.hours, self.demand_lps)

    def at(self, horizon: Horizon, z: Array) -> tuple[Array, Array, Array, Array]:
        """The arguments of a `Linear` along a plan."""
        x = self.states_m[:-1] + horizon.states[:-1] @ z
        return x, horizon.flows @ z, self.hours, self.demand_lps

    def bill(self, horizon: Horizon, shares: Array) -> float:
        """What the controlled stations' energy costs along a plan."""
        return float((horizon.model.power_kw(*self.at(horizon, shares.ravel())) * self.price_per_kwh).sum())
