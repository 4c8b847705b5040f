"""The bill over the horizon (eq:cost), and convex stand-ins for it around a plan.

J(h, v, e) = Σ_j e[j] v[j]ᵀ (C ĥ[j] + D v[j] − p_in)
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.formulation.horizon import FreeResponse, Horizon
from wdn_rmpc.model.limits import Limits
from wdn_rmpc.model.surrogate import Linear


class ConvexCost(NamedTuple):
    """z'Hz / 2 + q'z + penalty' max(0, G z - upper)"""

    H: Array
    q: Array
    G: Array
    upper: Array
    penalty: Array


class Cost:
    """Price times power, in units of `scale`: about what a station costs in an hour at its largest flow."""

    def __init__(self, horizon: Horizon, limits: Limits) -> None:
        model, self._largest = horizon.model, horizon.largest_lps
        self._head = Linear.stack([station.kw_per_lps for station in model.stations])
        self._head_slope = horizon.slope(self._head).reshape(-1, horizon.flows.shape[2])
        kinks = [(i, kink) for i, station in enumerate(model.stations) for kink in station.kinks]
        self._owner = np.array([i for i, _ in kinks], dtype=int)
        self._knees = Linear.stack([kink.knee_lps for _, kink in kinks]) if kinks else self._head.rows([])
        self._kink_kw = np.array([kink.kw_per_lps for _, kink in kinks]) * self._largest[self._owner]
        past = (horizon.flows[:, self._owner] - horizon.slope(self._knees)) / self._largest[self._owner, None]
        self._G = past.reshape(-1, self._head_slope.shape[1])
        middle = np.mean(model.storage.band(limits), axis=0)[None]
        flat_out = model.power_kw(middle, model.max_flow_lps[None], np.zeros(1, int), model.demand_lps[:1])
        self._flat_out_kw = max(float(np.abs(flat_out).mean()), 1e-6)

    def update(self, free_response: FreeResponse) -> None:
        """Take this hour's prices and levels."""
        self.scale = max(float(np.abs(free_response.price_per_kwh).mean()), 1e-9) * self._flat_out_kw
        price = free_response.price_per_kwh / self.scale
        per_share = (price * self._largest).ravel()
        half = per_share[:, None] * self._head_slope
        self._H, self._q = half + half.T, per_share * free_response.idle(self._head).ravel()
        self._upper = (free_response.idle(self._knees) / self._largest[self._owner]).ravel()
        self._penalty = (price[:, self._owner] * self._kink_kw).ravel()
        self._concave = np.zeros(self._H.shape)
        if lapack.dpotrf(self._H + 1e-9 * np.eye(len(self._H)))[1]:
            curvature, axes = np.linalg.eigh(self._H)
            self._concave = (axes * np.minimum(curvature, 0)) @ axes.T

    def around(self, z: Array) -> ConvexCost:
        """The concave parts give way to their tangents at z, which lie above them: a step can only save."""
        falling = np.minimum(self._penalty, 0) * (self._G @ z > self._upper)
        q = self._q + self._concave @ z + falling @ self._G
        return ConvexCost(self._H - self._concave, q, self._G, self._upper, self._penalty.clip(0))

    def overstated(self, z: Array, around: Array) -> float:
        """How far the stand-in made around one plan lies above the true cost of another."""
        past, step = self._G @ z - self._upper, z - around
        kinks = np.minimum(self._penalty, 0) @ (past * (self._G @ around > self._upper) - past.clip(0))
        return float(kinks - step @ self._concave @ step / 2)
