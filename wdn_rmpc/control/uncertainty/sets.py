"""The disturbance set, and how each of the paper's controllers chooses it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.state import ControllerState
from wdn_rmpc.model.exchange import Observation
from wdn_rmpc.model.surrogate import Model


@dataclass(frozen=True)
class DisturbanceSet:
    """The paper's W (eq:uncertainty), hour by hour and about a centre, for as many hours as E has:

    w[k] = expected[k] + E[k] g,   ‖g‖∞ ≤ 1
    """

    expected_m: Array  # (N, n)
    E: Array  # (R, n, l)
    margin_m: Array  # (2, N, n), by which the band is tightened outright, from below and from above
    caution: float  # how many of its error bounds a pressure keeps from its limit
    stricter: "DisturbanceSet | None" = None  # to plan with, if no plan keeps the band under this one


class Uncertainty(Protocol):
    def disturbances(self, observation: Observation, past: ControllerState, has_feedback: bool) -> DisturbanceSet:
        """`has_feedback` is false for a timetable, which answers a disturbance only by being made again."""


@dataclass(frozen=True)
class Tightening:
    """The paper's CTMPC (section IV), whose band shrinks by k times an hour's largest disturbance. k = 0 is NoMPC.

    h_min + k diag(E) ≤ ĥ[j] ≤ h_max − k diag(E)
    """

    model: Model
    factor: float

    def disturbances(self, observation: Observation, past: ControllerState, has_feedback: bool) -> DisturbanceSet:
        box = self.model.box_m(observation.demand_bound_lps, observation.levels_m)
        return DisturbanceSet(
            expected_m=np.zeros(box.shape),
            E=np.zeros((0, box.shape[1], 0)),
            margin_m=self.factor * np.array([box, box]),
            caution=self.factor,
        )


@dataclass(frozen=True)
class BoxUncertainty:
    """The paper's DFMPC: feedback against a diagonal E in every hour of the horizon."""

    model: Model

    def disturbances(self, observation: Observation, past: ControllerState, has_feedback: bool) -> DisturbanceSet:
        box = self.model.box_m(observation.demand_bound_lps, observation.levels_m)
        return DisturbanceSet(
            expected_m=np.zeros(box.shape),
            E=box[:, :, None] * np.eye(box.shape[1]),
            margin_m=np.zeros((2, *box.shape)),
            caution=1.0,
        )
