"""Chance-constrained MPC: each hour's levels keep their band with a stated probability.

The disturbance is taken to be even over its box and new each hour. Its covariance grows along the plan, with no credit
for later corrections, and Boole's inequality shares the risk between the limits:

    Σ[k+1] = A Σ[k] Aᵀ + diag(E[k])² / 3,     back-off[k] = Φ⁻¹(1 − risk / 2n) √diag Σ[k+1]
"""

from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from wdn_rmpc.arrays import Array
    from wdn_rmpc.control.context import Context
    from wdn_rmpc.model.exchange import Controller, Observation

RISK = 0.05  # that any tank is outside its band at the end of a given hour of the plan


def chance_constrained(context: "Context") -> "Controller":
    model = context.model
    A = model.dynamics.state
    deviations = NormalDist().inv_cdf(1 - RISK / (2 * len(A)))

    def back_off(observation: "Observation") -> "tuple[Array, float]":
        covariance, levels_m = np.zeros(A.shape), []
        for box_m in model.box_m(observation.demand_bound_lps, observation.levels_m):
            covariance = A @ covariance @ A.T + np.diag(box_m**2 / 3)
            levels_m.append(deviations * np.sqrt(np.diag(covariance)))
        return np.array(levels_m), 0.0

    return context.mpc(back_off)
