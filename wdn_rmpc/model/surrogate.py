"""The linear surrogate of a network. In it x is the states (m), u the stations' flows and d total demand (L/s)."""

from collections.abc import Sequence
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.frozen import Frozen, Numbers
from wdn_rmpc.model.storage import Storage


class Linear(Frozen):
    """Outputs y = state @ x + flow @ u + demand * d + known[hour], where the rows of `known` repeat."""

    state: Numbers
    flow: Numbers
    demand: Numbers
    known: Numbers

    def offset(self, hours: Array, demand_lps: Array) -> Array:
        """The part that no decision changes, a row per hour."""
        return np.outer(demand_lps, self.demand) + self.known[hours % len(self.known)]

    def __call__(self, x: Array, u: Array, hours: Array, demand_lps: Array) -> Array:
        return x @ self.state.T + u @ self.flow.T + self.offset(hours, demand_lps)

    def rows(self, chosen: Array | list[int]) -> "Linear":
        state, flow, demand = self.state[chosen], self.flow[chosen], self.demand[chosen]
        return Linear(state=state, flow=flow, demand=demand, known=self.known[:, chosen])

    @staticmethod
    def stack(parts: "list[Linear]") -> "Linear":
        period = np.lcm.reduce([len(part.known) for part in parts])
        return Linear(
            state=np.vstack([part.state for part in parts]),
            flow=np.vstack([part.flow for part in parts]),
            demand=np.concatenate([part.demand for part in parts]),
            known=np.hstack([np.tile(part.known, (period // len(part.known), 1)) for part in parts]),
        )


class Kink(Frozen):
    """Extra power, slope * max(0, u - knee), once a station's flow passes a knee that may move."""

    knee_lps: Linear
    kw_per_lps: float


class Steps(Frozen):
    """What each further step of a fixed-speed station adds while it runs."""

    names: list[str]
    bypass_first: bool  # the first step opens a bypass, and is bound by no limit on starts
    flow_lps: Linear
    power_kw: Linear
    peak_kw: Numbers  # to the highest power seen


class StationOutline(Frozen):
    name: str
    drive: str = ""  # as `Drive.description` gives it
    max_flow_lps: float
    steps: Steps | None = None  # once they are fitted

    @property
    def is_fixed(self) -> bool:
        return self.steps is not None or self.drive.startswith("fixed")


class StationModel(StationOutline):
    kw_per_lps: Linear  # the paper's head model, C h + D u - p_in, in units of power
    kinks: tuple[Kink, ...] = ()
    capacity_lps: Linear | None = None  # where it changes with the levels or the other stations
    least_lps: Linear | None = None  # what passes a check valve that cannot be shut
    peak_margin_kw: float = 0.0  # how far its power can rise above the modelled mean of an hour


class Pressures(Frozen):
    """An hour's lowest pressure at the critical nodes, and the most by which that was overestimated."""

    watched: dict[str, float]  # the limits that the nodes were picked for
    nodes: list[str]  # of each row; a node's pressure is the lowest of its rows
    lowest_m: Linear
    error_m: Numbers


class Errors(Frozen):
    """One-hour prediction errors seen in closed loop, with the true demand known."""

    hour: Numbers
    error_m: Numbers


class Fit(Frozen):
    """How the model did on closed-loop hours that it was not fitted to."""

    fitted_hours: int
    left_out_hours: int  # at a full or empty tank, or unbalanced
    refitted: bool
    predicted_m: Numbers  # each hour's change of state
    actual_m: Numbers
    inside_share: float
    power_r2: Numbers

    @property
    def r2(self) -> Array:
        return explained(self.actual_m, self.predicted_m)

    @property
    def rmse_m(self) -> Array:
        return np.sqrt(np.mean((self.actual_m - self.predicted_m) ** 2, axis=0))


class Outline(Frozen):
    """The tanks, the stations and the demand. Only the paper's controllers need more, which takes a fit."""

    format: Literal[1, 2] = 2
    network: str
    fingerprint: str = ""  # of the network's hydraulics
    options: dict[str, float] | None = None  # the network's; format 1 has none
    ideal_pumps: bool = True
    clock_hour: float = 0.0  # at hour 0
    storage: Storage
    stations: Sequence[StationOutline]
    demand_lps: Numbers  # the forecast, hour by hour; it repeats
    other_peak_kw: float = 0.0  # of the pumps that keep their own rules

    @property
    def tanks(self) -> list[str]:
        return self.storage.names

    @property
    def station_names(self) -> list[str]:
        return [station.name for station in self.stations]

    @property
    def max_flow_lps(self) -> Array:
        return np.array([station.max_flow_lps for station in self.stations])

    def forecast_lps(self, hours: Array) -> Array:
        return self.demand_lps[hours % len(self.demand_lps)]


class Model(Outline):
    """h[i+1] = A_d h[i] + B_d1 u[i] + B_d2 d̄[i] + w[i] (eq:discrete), plus a known term that repeats.

    `dynamics` holds the three matrices. |w| ≤ `error_m` where d̄ is the true demand.
    """

    stations: Sequence[StationModel]
    dynamics: Linear
    error_m: Numbers
    pressures: Pressures | None = None
    errors: Errors | None = None
    filling_errors: Errors | None = None  # set apart: a tank that is usually full was filling
    fit: Fit | None = None

    def box_m(self, demand_bound_lps: Array | float, levels_m: Array | None = None) -> Array:
        """diag(E) = diag(E_m) + |B_d2| max|w_d|, so that B_d2 W_d + W_m ⊆ W (eq:uncertainty).

        For each bound on the demand error, at these levels or the usual ones.
        """
        error = self.error_m
        if levels_m is not None and self.filling_errors:
            wider = np.maximum(error, np.abs(self.filling_errors.error_m).max(axis=0))
            error = np.where(self.storage.filling(levels_m)[..., None], wider, error)
        return error + np.multiply.outer(demand_bound_lps, np.abs(self.dynamics.demand))

    def power_kw(self, x: Array, u: Array, hours: Array, demand_lps: Array) -> Array:
        """Each station's mean power, a row per hour."""
        power = np.zeros(u.shape)
        for i, station in enumerate(self.stations):
            power[:, i] = u[:, i] * station.kw_per_lps(x, u, hours, demand_lps)[:, 0]
            for kink in station.kinks:
                past = u[:, i] - kink.knee_lps(x, u, hours, demand_lps)[:, 0]
                power[:, i] += kink.kw_per_lps * past.clip(0)
        return power

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        n, m = len(self.storage.area_m2), len(self.stations)
        parts = [(self.dynamics, n)]
        parts += [(self.pressures.lowest_m, len(self.pressures.nodes))] if self.pressures else []
        for s in self.stations:
            parts += [(p, 1) for p in (s.kw_per_lps, s.capacity_lps, s.least_lps, *(k.knee_lps for k in s.kinks)) if p]
            parts += [(p, len(s.steps.names)) for p in (s.steps.flow_lps, s.steps.power_kw)] if s.steps else []
            if s.steps and s.steps.peak_kw.shape != (len(s.steps.names),):
                raise ValueError(f"station {s.name} needs one peak_kw for each step")
        for part, rows in parts:
            shapes = part.state.shape, part.flow.shape, part.demand.shape, part.known.shape[1:]
            if shapes != ((rows, n), (rows, m), (rows,), (rows,)):
                raise ValueError(f"a matrix does not fit {n} states and {m} stations")
        if self.error_m.shape != (n,) or (self.error_m < 0).any() or self.demand_lps.ndim != 1:
            raise ValueError(f"error_m needs {n} bounds of 0 or more, and demand_lps one flow an hour")
        return self


def explained(actual: Array, predicted: Array) -> Array:
    """R squared, for each column."""
    return 1 - np.mean((actual - predicted) ** 2, axis=0) / np.maximum(actual.var(axis=0), 1e-12)
