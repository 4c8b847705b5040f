"""The limits of one hour's problem, as named blocks that the quadratic and the mixed-integer program both read.

The paper's K h + L u ≤ b (eq:ineqs) is the blocks `levels` and `flows`, each row with both of its sides. Its b
needs −h_min where the paper prints h_min. Flows are shares of each station's largest.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.formulation.horizon import FreeResponse
from wdn_rmpc.control.uncertainty.sets import DisturbanceSet
from wdn_rmpc.model.exchange import Observation
from wdn_rmpc.model.limits import Limits
from wdn_rmpc.model.surrogate import Linear, Model

LEVEL_PENALTY = 1e3  # per metre and hour, in units of the cost's scale
URGENCY = 100  # of the coming hour over any later one, when not every worst case can be met
DELIVERY_PENALTY = 1e5  # per share of the largest flow: no level is helped by water that does not come
CAP_PENALTY = 1e4  # per share of the stations' whole power
MOST_FLOW_MARGIN = 0.49  # of a station's range, at each end: the solvers need some room between hard limits


@dataclass(frozen=True, eq=False)
class Block:
    """lower ≤ state @ x + input @ u ≤ upper, or else `penalty` per unit. The last three have a row per hour."""

    labels: list[str]  # of each row: its tank, station or node
    state: Array
    input: Array
    lower: Array
    upper: Array
    penalty: Array

    @classmethod
    def at_least(cls, labels: list[str], outputs: Linear, model: Model, floor: Array, penalty: Array) -> Self:
        penalties = np.broadcast_to(penalty, floor.shape)
        return cls(
            labels, outputs.state, outputs.flow * model.max_flow_lps, floor, np.full(floor.shape, np.inf), penalties
        )


class Capacities(NamedTuple):
    """The room from each station's flow to the most and the least that it can deliver. Every hour has the same rows."""

    labels: list[str]
    room: Linear

    @classmethod
    def of(cls, model: Model) -> Self:
        labels, rooms = [], [model.dynamics.rows([])]
        for i, station in enumerate(model.stations):
            for edge, sign in ((station.capacity_lps, 1), (station.least_lps, -1)):
                if edge:
                    labels.append(station.name)
                    rooms.append(_room(edge, i, sign / station.max_flow_lps))
        return cls(labels, Linear.stack(rooms))


class PowerLimits(NamedTuple):
    """Power is not linear in the flows, so each program draws its own curves under these."""

    station_cap_kw: list[float]
    total_cap_kw: float
    reserved_kw: float  # for pumps with their own rules, and for what a drive draws above its hour's mean
    paid_kw: float  # the billing period's peak so far, which costs nothing more
    charge_per_kw: float  # the horizon's share of the demand charge
    peak_matters: bool


@dataclass(frozen=True)
class Constraints:
    levels: Block  # at the hour's end; every other block is at its start
    flows: Block
    capacity: Block
    pressure: Block
    power: PowerLimits

    @classmethod
    def of(
        cls,
        model: Model,
        limits: Limits,
        capacities: Capacities,
        observation: Observation,
        free_response: FreeResponse,
        disturbances: DisturbanceSet,
    ) -> Self:
        weight = np.ones((len(free_response.hours), 1))
        if len(disturbances.E):
            weight[0] = URGENCY
        return cls(
            levels=level_limits(model, limits, disturbances, weight),
            flows=flow_limits(model, disturbances, len(weight)),
            capacity=capacity_limits(model, capacities, free_response, weight),
            pressure=pressure_limits(model, limits, observation, free_response, disturbances, weight),
            power=power_limits(model, limits, observation),
        )

    @property
    def blocks(self) -> list[Block]:
        """In the order of a `Problem`'s rows."""
        return [block for field in fields(self) if isinstance(block := getattr(self, field.name), Block)]

    @property
    def outputs(self) -> list[Block]:
        """The blocks that are neither the states nor the inputs themselves."""
        return [block for block in self.blocks if block not in (self.levels, self.flows)]

    def pick(self, block: Block, by_row: Array) -> Array:
        """A view of one block's part of an array whose last axis has every row of the `Problem`."""
        first = sum(len(earlier.labels) for earlier in self.blocks[: self.blocks.index(block)])
        return by_row[..., first : first + len(block.labels)]


def level_limits(model: Model, limits: Limits, disturbances: DisturbanceSet, weight: Array) -> Block:
    """h_min ≤ h ≤ h_max (eq:ineqs), less the margins. The last hour's rows are the terminal K_h h ≤ b_h."""
    low, high = model.storage.band(limits)
    below, above = np.minimum(disturbances.margin_m, (high - low) / 2)
    return Block(
        labels=model.storage.state_names,
        state=np.eye(len(low)),
        input=np.zeros((len(low), len(model.stations))),
        lower=low + below,
        upper=high - above,
        penalty=np.broadcast_to(LEVEL_PENALTY * weight, below.shape),
    )


def flow_limits(model: Model, disturbances: DisturbanceSet, hours: int) -> Block:
    """0 ≤ u ≤ u_max (eq:ineqs), less the margins. It is hard."""
    shape = hours, len(model.stations)
    margin = np.minimum(disturbances.flow_margin_lps / model.max_flow_lps, MOST_FLOW_MARGIN)
    return Block(
        labels=model.station_names,
        state=np.zeros((len(model.stations), len(model.error_m))),
        input=np.eye(len(model.stations)),
        lower=np.zeros(shape) + margin,
        upper=np.ones(shape) - margin,
        penalty=np.full(shape, np.inf),
    )


def capacity_limits(model: Model, capacities: Capacities, free_response: FreeResponse, weight: Array) -> Block:
    """least(h, u, d) ≤ u ≤ capacity(h, u, d), where what a station can deliver moves with the network."""
    floor = -capacities.room.offset(free_response.hours, free_response.demand_lps)
    return Block.at_least(capacities.labels, capacities.room, model, floor, DELIVERY_PENALTY * np.sqrt(weight))


def pressure_limits(
    model: Model,
    limits: Limits,
    observation: Observation,
    free_response: FreeResponse,
    disturbances: DisturbanceSet,
    weight: Array,
) -> Block:
    """p(h, u, d) ≥ p_min at the critical nodes, with room for the errors of the fit, the demand and the levels."""
    if not (limits.min_pressure_m and (pressures := model.pressures)):
        return Block.at_least([], model.dynamics.rows([]), model, np.zeros((len(weight), 0)), weight)
    lowest = pressures.lowest_m
    error = pressures.error_m + np.outer(observation.demand_bound_lps, np.abs(lowest.demand))
    level_margin = np.pad(disturbances.margin_m.max(axis=0)[:-1], ((1, 0), (0, 0)))
    floor = np.array([limits.min_pressure_m[node] for node in pressures.nodes])
    floor = floor - lowest.offset(free_response.hours, free_response.demand_lps)
    floor += disturbances.caution * error + level_margin @ np.abs(lowest.state.T)
    return Block.at_least(pressures.nodes, lowest, model, floor, LEVEL_PENALTY * weight)


def power_limits(model: Model, limits: Limits, observation: Observation) -> PowerLimits:
    """Each station's power ≤ its cap, and their sum ≤ the peak ≤ the cap on the total."""
    return PowerLimits(
        station_cap_kw=[drive.max_kw for drive in limits.drives],
        total_cap_kw=limits.max_total_kw,
        reserved_kw=model.other_peak_kw + sum(station.peak_margin_kw for station in model.stations),
        paid_kw=observation.peak_kw,
        charge_per_kw=limits.charge_per_kw_day * len(observation.demand_lps) / 24,
        peak_matters=limits.peak_matters,
    )


def _room(edge: Linear, station: int, factor: float) -> Linear:
    """factor * (edge - u[station])"""
    flow = edge.flow - np.eye(1, edge.flow.shape[1], station)
    return Linear(state=factor * edge.state, flow=factor * flow, demand=factor * edge.demand, known=factor * edge.known)
