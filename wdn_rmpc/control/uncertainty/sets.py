"""The disturbance set, and how each of the paper's controllers chooses it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.state import ControllerState
from wdn_rmpc.errors import InputError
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
    flow_margin_lps: Array | float = 0.0  # (N, m), by which each station's range is tightened at both ends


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


BackOff = Callable[[Observation], tuple[Array | float, Array | float]]


@dataclass(frozen=True)
class BackOffs:
    """A controller's own margins: for the states at each hour's end in metres, and for that hour's flows in L/s."""

    model: Model
    back_off: BackOff

    def disturbances(self, observation: Observation, past: ControllerState, has_feedback: bool) -> DisturbanceSet:
        hours, (states, stations) = len(observation.demand_lps), self.model.dynamics.flow.shape
        given = self.back_off(observation)
        try:
            levels_m, flows_lps = (
                np.broadcast_to(np.asarray(each, dtype=float), (hours, width))
                for each, width in zip(given, (states, stations), strict=True)
            )
            if not ((levels_m >= 0).all() and (flows_lps >= 0).all()):
                raise ValueError
        except (TypeError, ValueError):
            raise InputError(
                f"In hour {observation.hour} the back-off cannot be used. Return two arrays of margins that are 0 or "
                f"more: {hours} by {states} for the levels, and {hours} by {stations} for the flows."
            ) from None
        return DisturbanceSet(
            expected_m=np.zeros(levels_m.shape),
            E=np.zeros((0, states, 0)),
            margin_m=np.array([levels_m, levels_m]),
            caution=1.0,
            flow_margin_lps=flows_lps,
        )
