"""Where a solved policy leaves the levels, and which limits it cannot answer for."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.formulation.constraints import Block
from wdn_rmpc.control.mpc import Policy
from wdn_rmpc.model.limits import LEVEL_TOLERANCE_M, POWER_TOLERANCE, PRESSURE_TOLERANCE_M, Limits
from wdn_rmpc.model.surrogate import Model
from wdn_rmpc.setup.clock import Clock

FLOW_TOLERANCE = 0.02  # of the station's largest flow


class Range(NamedTuple):
    """A value for each hour."""

    expected: Array
    low: Array
    high: Array


class Risk(NamedTuple):
    hour: int  # the first that it touches
    text: str


@dataclass(frozen=True)
class Envelope:
    """For `covered_h` hours it holds for all errors within their bounds. After that it is the controller's reserve."""

    levels_m: dict[str, Range]  # at each hour's end, of the tanks that are planned for
    flows_lps: dict[str, Range]
    power_kw: Array  # (hours, stations), as expected
    peak_kw: Array  # the same, but a pump that runs for part of an hour counts in full
    covered_h: int

    @classmethod
    def of(cls, policy: Policy) -> Self:
        task, solution = policy.task, policy.solution
        model, limits, observation, disturbances = task.model, task.limits, task.observation, task.disturbances
        blocks = task.constraints
        # A controller with no disturbance set meets the hour's errors all the same.
        box = model.box_m(observation.demand_bound_lps, observation.levels_m)
        margin = disturbances.margin_m if len(disturbances.E) else np.maximum(disturbances.margin_m, box)
        states, reach = blocks.pick(blocks.levels, solution.rows), blocks.pick(blocks.levels, solution.spread) + margin
        levels = {}
        for tank, upper_m in zip(model.storage.tanks, limits.max_level_m, strict=True):
            if tank.state is not None:
                x, (down, up), (below, above) = states[:, tank.state], reach[:, :, tank.state], tank.offset_m
                full_m = tank.top_m if upper_m == np.inf else np.inf  # its inlet valve shuts there
                x = np.minimum(x, full_m)
                lines = x + (below + above) / 2, x - down + below, x + up + above
                levels[tank.name] = Range(*(np.minimum(tank.level_m(line), full_m) for line in lines))

        shares, swing = np.where(solution.v < 1e-5, 0, solution.v), blocks.pick(blocks.flows, solution.spread)
        flows = np.array([shares, (shares - swing).clip(0), shares + swing]) * model.max_flow_lps
        at = np.vstack([task.problem.x0, states[:-1]]), flows[0], task.free_response.hours, observation.demand_lps
        power_kw, peak_kw = model.power_kw(*at), model.power_kw(*at)
        for i, duty in policy.duties.items():
            if steps := model.stations[i].steps:
                power_kw[:, i] = (duty * steps.power_kw(*at)).sum(axis=1)
                peak_kw[:, i] = ((duty > 1e-3) * steps.power_kw(*at)).sum(axis=1)
        return cls(
            levels,
            {name: Range(*flows[:, :, i]) for i, name in enumerate(model.station_names)},
            power_kw.clip(0),
            peak_kw,
            1 if policy.duties else max(len(disturbances.E), 1),  # a timetable has no feedback but the next one
        )


def risks(envelope: Envelope, policy: Policy, clock: Clock) -> list[Risk]:
    """Every limit that the plan may break, the soonest first."""
    model, limits, observation = policy.task.model, policy.task.limits, policy.task.observation
    found = list(_drifted_apart(model, observation.levels_m))
    for i, name in enumerate(model.tanks):
        if levels := envelope.levels_m.get(name):
            now_m = observation.levels_m[i]
            found += _level(name, "below", limits.min_level_m[i], now_m, levels.expected, levels.low, clock)
            found += _level(name, "above", limits.max_level_m[i], now_m, levels.expected, levels.high, clock)
    found += [*_delivery(policy, clock), *_pressure(policy, clock), *_power(envelope, model, limits, clock)]
    return sorted(found, key=lambda risk: risk.hour)


def _level(
    tank: str, side: str, limit_m: float, now_m: float, expected_m: Array, worst_m: Array, clock: Clock
) -> Iterator[Risk]:
    sign, first = 1 if side == "above" else -1, 0
    expected, worst = sign * (expected_m - limit_m), sign * (worst_m - limit_m)
    where = f"{side} its limit of {limit_m:.2f} m"
    if (outside := sign * (now_m - limit_m)) > LEVEL_TOLERANCE_M:
        back = np.flatnonzero(expected <= LEVEL_TOLERANCE_M)
        first = int(back[0]) + 1 if len(back) else len(expected)
        outlook = f"is expected back by {clock.label(first)}" if len(back) else "is not expected back within this plan"
        yield Risk(0, f"Tank {tank} is {outside:.3f} m {where} now, and {outlook}.")
    if len(hours := first + np.flatnonzero(worst[first:] > LEVEL_TOLERANCE_M)):
        verb = "is expected to go" if (expected[hours] > LEVEL_TOLERANCE_M).any() else "may go"
        yield Risk(
            int(hours[0]), f"Tank {tank} {verb} {where}, at worst by {worst[hours].max():.3f} m, {_when(hours, clock)}."
        )


def _drifted_apart(model: Model, levels_m: Array) -> Iterator[Risk]:
    """Tanks that share a state are told apart only by the offsets that identification saw."""
    storage = model.storage
    for tank, level in zip(storage.tanks, storage.straightened(levels_m), strict=True):
        if tank.state is not None:
            offset, (below, above) = level - storage.state(levels_m)[tank.state], tank.offset_m
            if (beyond := max(below - offset, offset - above)) > model.error_m[tank.state] + LEVEL_TOLERANCE_M:
                group = storage.state_names[tank.state]
                yield Risk(
                    0, f"Tank {tank.name} is {beyond:.2f} m further from the rest of {group} than the model allows."
                )


def _shortfall(policy: Policy, block: Block) -> Array:
    """How far each row's worst case is under its floor, in each hour."""
    return (block.lower - policy.task.constraints.pick(block, policy.solution.rows - policy.solution.spread)).T


def _delivery(policy: Policy, clock: Clock) -> Iterator[Risk]:
    model, block = policy.task.model, policy.task.constraints.capacity
    for name, weights, short in zip(block.labels, block.input, _shortfall(policy, block), strict=True):
        i, hours = model.station_names.index(name), np.flatnonzero(short > FLOW_TOLERANCE)
        if len(hours) and not model.stations[i].steps:
            verb = "reach" if weights[i] < 0 else "get down to"
            yield Risk(int(hours[0]), f"Station {name} may not {verb} its flow, {_when(hours, clock)}.")


def _pressure(policy: Policy, clock: Clock) -> Iterator[Risk]:
    task, block = policy.task, policy.task.constraints.pressure
    if not (pressures := task.model.pressures):
        return
    errors = pressures.error_m + np.outer(task.observation.demand_bound_lps, np.abs(pressures.lowest_m.demand))
    unguarded = max(1 - task.disturbances.caution, 0) * errors
    by_node: dict[str, Array] = {}  # a node may have several rows
    for node, short, error in zip(block.labels, _shortfall(policy, block), unguarded.T, strict=False):
        by_node[node] = np.maximum(by_node.get(node, -np.inf), short + error)
    for node, missed_m in by_node.items():
        if len(hours := np.flatnonzero(missed_m > PRESSURE_TOLERANCE_M)):
            depth = f"at worst by {missed_m.max():.2f} m"
            yield Risk(int(hours[0]), f"Pressure at {node} may fall short, {depth}, {_when(hours, clock)}.")


def _power(envelope: Envelope, model: Model, limits: Limits, clock: Clock) -> Iterator[Risk]:
    names = ["Total power", *(f"Power at station {name}" for name in model.station_names)]
    peaks = [envelope.peak_kw.sum(axis=1) + model.other_peak_kw, *envelope.peak_kw.T]
    for name, kw, cap in zip(names, peaks, [limits.max_total_kw, *(d.max_kw for d in limits.drives)], strict=True):
        if len(hours := np.flatnonzero(kw > cap * (1 + POWER_TOLERANCE))):
            over = f"reach {kw.max():.0f} kW, over its cap of {cap:g} kW"
            yield Risk(int(hours[0]), f"{name} is expected to {over}, {_when(hours, clock)}.")


def _when(hours: Array, clock: Clock) -> str:
    span = f"{clock.label(int(hours[0]))} and {clock.label(int(hours[-1]) + 1)}"
    return f"between {span}" if hours[-1] - hours[0] < len(hours) else f"in {len(hours)} hours between {span}"
