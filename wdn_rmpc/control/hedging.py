"""How each of the paper's controllers guards against disturbances."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.exchange import Observation
from wdn_rmpc.model.surrogate import Model


@dataclass(frozen=True)
class Hedge:
    """The disturbance in hour k is expected[k] + E[k] g with |g| <= 1, for as many hours as E has."""

    expected_m: Array  # (N, n)
    E: Array  # (R, n, l)
    margin_m: Array  # (2, N, n), by which the band is tightened outright, from below and from above
    caution: float  # how many of its error bounds a pressure keeps from its limit
    stricter: "Hedge | None" = None  # to plan with, if no plan keeps the band under this one


class Hedging(Protocol):
    def hedge(self, seen: Observation, last_disturbance_m: Array | None) -> Hedge: ...


@dataclass(frozen=True)
class Tightened:
    """The paper's CTMPC: the band shrinks by `factor` times one hour's largest disturbance. 0 is its NoMPC."""

    model: Model
    factor: float

    def hedge(self, seen: Observation, last_disturbance_m: Array | None) -> Hedge:
        box = self.model.box_m(seen.demand_bound_lps, seen.levels_m)
        return Hedge(0 * box, np.zeros((0, box.shape[1], 0)), self.factor * np.array([box, box]), self.factor)


@dataclass(frozen=True)
class Box:
    """The paper's DFMPC: feedback against a diagonal E in every hour of the horizon."""

    model: Model

    def hedge(self, seen: Observation, last_disturbance_m: Array | None) -> Hedge:
        box = self.model.box_m(seen.demand_bound_lps, seen.levels_m)
        return Hedge(0 * box, box[:, :, None] * np.eye(box.shape[1]), np.zeros((2, *box.shape)), 1.0)
