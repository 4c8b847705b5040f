"""Each station as a ladder of rungs that add flow and power, linearised along a plan."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.formulation.horizon import FreeResponse
from wdn_rmpc.control.formulation.peak import CHORDS, power_curve
from wdn_rmpc.model.surrogate import Linear, Model


class Trajectory(NamedTuple):
    """A plan, with a row for each hour."""

    x: Array  # the states at the hour's start
    u: Array  # L/s
    duty: Mapping[int, Array]  # by fixed-speed station, a column for each step


class StationLinearisation(NamedTuple):
    """flow = base_lps + rung_lps @ duty + flow_slope @ ((x, u) less the plan's); power likewise. A row an hour.

    The rungs of a fixed-speed station are its steps. Those of any other are the chords of its power curve.
    """

    base_lps: Array
    rung_lps: Array
    flow_slope: Array
    rung_kw: Array
    power_slope: Array


def linearise_station(
    model: Model, i: int, free_response: FreeResponse, trajectory: Trajectory
) -> StationLinearisation:
    station, at = model.stations[i], (trajectory.x, trajectory.u, free_response.hours, free_response.demand_lps)
    base = np.zeros(len(trajectory.x))
    if not station.steps:
        rung_kw, flat = np.diff(power_curve(model, i, *at), axis=1), 0 * np.hstack([trajectory.x, trajectory.u])
        return StationLinearisation(base, np.full(rung_kw.shape, station.max_flow_lps / CHORDS), flat, rung_kw, flat)

    steps, duty = station.steps, trajectory.duty[i]
    rung_lps, flow_slope = steps.flow_lps(*at), duty @ _slope(steps.flow_lps)
    if station.least_lps:  # what passes the check valve gives way to the first step
        base = station.least_lps(*at)[:, 0].clip(0)
        rung_lps[:, 0] -= base
        flow_slope += np.outer((1 - duty[:, 0]) * (base > 0), _slope(station.least_lps))
    return StationLinearisation(base, rung_lps, flow_slope, steps.power_kw(*at).clip(0), duty @ _slope(steps.power_kw))


def _slope(output: Linear) -> Array:
    return np.hstack([output.state, output.flow])
