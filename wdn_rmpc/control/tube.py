"""Tube MPC: a fixed feedback holds the levels in a tube around the plan, and the limits are narrowed by that tube.

With the flows corrected by K e, the distance from the plan follows e[k+1] = (A + B K) e[k] + E[k] g[k], ‖g‖∞ ≤ 1. The
levels back off by the most that e can reach, and the flows by the most that K e can. Each plan starts from the
measured levels, so the tube starts from a point. Unlike the paper's feedback, K is chosen once and not optimised.
"""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from wdn_rmpc.arrays import Array
    from wdn_rmpc.control.context import Context
    from wdn_rmpc.model.exchange import Controller, Observation

RICCATI_STEPS = 200  # a finite horizon, as tanks that no station can steer apart have no steady solution


def tube(context: "Context") -> "Controller":
    model = context.model
    A, B = model.dynamics.state, model.dynamics.flow
    low_m, high_m = model.storage.band(context.limits)
    # Bryson's rule: to use up a tank's band weighs as much as to use up a station's flow.
    K = _regulator(A, B, np.diag((high_m - low_m) ** -2.0), np.diag(model.max_flow_lps**-2.0))

    def back_off(observation: "Observation") -> "tuple[Array, Array]":
        generators, levels_m, flows_lps = np.zeros((len(A), 0)), [], []
        for box_m in model.box_m(observation.demand_bound_lps, observation.levels_m):
            flows_lps.append(np.abs(K @ generators).sum(axis=1))
            generators = np.hstack([(A + B @ K) @ generators, np.diag(box_m)])
            levels_m.append(np.abs(generators).sum(axis=1))
        return np.array(levels_m), np.array(flows_lps)

    return context.mpc(back_off)


def _regulator(A: "Array", B: "Array", Q: "Array", R: "Array") -> "Array":
    """The gain of the linear-quadratic regulator."""
    P = Q
    for _ in range(RICCATI_STEPS):
        K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        P = Q + A.T @ P @ (A + B @ K)
    return K
