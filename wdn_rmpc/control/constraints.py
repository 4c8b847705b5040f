"""The rows K x + L u <= b of the hourly problem: levels, flows, what stations can deliver, and pressure."""

from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hedging import Hedge
from wdn_rmpc.control.horizon import Horizon, Outlook
from wdn_rmpc.model.limits import Limits
from wdn_rmpc.model.surrogate import Linear

LEVEL_PENALTY = 1e3  # per metre and hour, in units of the cost's scale
URGENCY = 100  # of the coming hour over any later one, when not every worst case can be met
DELIVERY_PENALTY = 1e5  # per share of the largest flow: no level is helped by water that does not come


class Bounds(NamedTuple):
    lower: Array
    upper: Array
    penalty: Array


class Constraints:
    """After the states and the flows come the further rows, each of which has to stay at or above a floor."""

    def __init__(self, horizon: Horizon, limits: Limits) -> None:
        model, largest = horizon.model, horizon.largest_lps
        self.band_m = model.storage.band(limits)
        rows = [model.dynamics.rows([])]
        self.stepped_rows: list[int] = []  # a timetable keeps these by itself
        for i, station in enumerate(model.stations):
            for edge, sign in ((station.capacity_lps, 1), (station.least_lps, -1)):
                if edge:
                    self.stepped_rows += [len(rows) - 1] * bool(station.steps)
                    rows.append(_room(edge, i, sign / largest[i]))
        self.delivery_rows = len(rows) - 1
        self._floor, self._error = np.zeros((2, self.delivery_rows))
        if limits.min_pressure_m and (pressures := model.pressures):
            rows.append(pressures.lowest_m)
            self._floor = np.append(self._floor, [limits.min_pressure_m[node] for node in pressures.nodes])
            self._error = np.append(self._error, pressures.error_m)
        self._rows = Linear.stack(rows)
        self.K, self.L = self._rows.state, self._rows.flow * largest

    def bounds(self, outlook: Outlook, hedge: Hedge, demand_bound_lps: Array) -> Bounds:
        N, (r, m) = len(outlook.hours), self.L.shape
        is_pressure = np.arange(r) >= self.delivery_rows
        earlier_margin = np.pad(hedge.margin_m.max(axis=0)[:-1], ((1, 0), (0, 0)))
        error = self._error + np.outer(demand_bound_lps, np.abs(self._rows.demand))
        floor = self._floor - self._rows.offset(outlook.hours, outlook.demand_lps)
        floor += is_pressure * (hedge.caution * error + earlier_margin @ np.abs(self.K.T))

        low, high = self.band_m
        below, above = np.minimum(hedge.margin_m, (high - low) / 2)
        soft = np.full((N, 1), LEVEL_PENALTY)
        soft[0] *= URGENCY if len(hedge.E) else 1
        hard, delivery = np.full((N, m), np.inf), DELIVERY_PENALTY * np.sqrt(soft / LEVEL_PENALTY)
        return Bounds(
            np.hstack([low + below, np.zeros((N, m)), floor]),
            np.hstack([high - above, np.ones((N, m)), np.full((N, r), np.inf)]),
            np.hstack([soft.repeat(len(low), axis=1), hard, np.where(is_pressure, soft, delivery)]),
        )


def _room(edge: Linear, station: int, factor: float) -> Linear:
    """factor * (edge - u[station])"""
    flow = edge.flow - np.eye(1, edge.flow.shape[1], station)
    return Linear(state=factor * edge.state, flow=factor * flow, demand=factor * edge.demand, known=factor * edge.known)
