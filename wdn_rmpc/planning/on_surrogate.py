"""The plan of a controller that predicts with the surrogate, and the limits that it cannot answer for."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.formulation.constraints import Block
from wdn_rmpc.control.mpc import Policy
from wdn_rmpc.errors import InputError
from wdn_rmpc.model import switching
from wdn_rmpc.model.exchange import Decision
from wdn_rmpc.model.limits import LEVEL_TOLERANCE_M, POWER_TOLERANCE, PRESSURE_TOLERANCE_M, Limits
from wdn_rmpc.model.surrogate import Model
from wdn_rmpc.model.switching import station_drives, switches_after
from wdn_rmpc.network.conditions import Conditions
from wdn_rmpc.network.elements import HOUR_S
from wdn_rmpc.planning.draft import Draft, Request
from wdn_rmpc.planning.envelope import Envelope, Range, Risk, level_risks, when
from wdn_rmpc.planning.schedule import Spell, spells_of
from wdn_rmpc.planning.state import Memory, recall
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.setup.clock import Clock
from wdn_rmpc.setup.controllers import make_controller

FLOW_TOLERANCE = 0.02  # of the station's largest flow
NOTICED_MINUTES = 10
Runs = list[tuple[float, float]]


def draft(request: Request) -> Draft:
    setup, model, clock, hour = request.setup, request.model, request.clock, request.observation.hour
    assert isinstance(model, Model)
    memory, notes = recall(request.previous, request.running, model, clock, setup.study.horizon_hours)
    switches = {i: [pump.switch(hour) for pump in pumps] for i, pumps in memory.pumps.items()}
    observation = replace(request.observation, switches=switches)
    planner = make_controller(request.kind, setup, model, memory)
    if request.trusts_levels or memory.expected_m is None or not memory.sensors:
        planner.state = memory.model_copy(update={"sensors": []})
        observation = replace(observation, levels_m=request.readings.vouched_m())
    decision = planner.decide(observation)
    if not (policy := planner.policy):
        raise InputError(
            f"{setup.study.source}: no solver found a plan, as {planner.status.value}. Check the levels, or try "
            "another --controller."
        )
    (envelope, peak_kw), observation = _envelope(policy), policy.task.observation
    risks = [
        *_drifted_apart(model, observation.levels_m),
        *level_risks(envelope, model.tanks, setup.limits, observation.levels_m, clock),
        *_delivery(policy, clock),
        *_pressure(policy, clock),
        *_power(peak_kw, model, setup.limits, clock),
    ]
    if clock.moved_minutes > NOTICED_MINUTES:
        notes.append(
            f"{request.kind.name} plans whole hours, so it takes the levels as those of {clock.start:%a %H:%M}."
        )
    if loose := [tank.name for tank in model.storage.tanks if tank.state is None]:
        notes.append(f"No controlled station can steer {', '.join(loose)}, so the plan says nothing of it.")
    spells = [*_fixed_speed_spells(policy), *_variable_speed_spells(setup.controlled, policy, envelope)]
    after = Memory.of(planner.state, switches_after(model, setup.limits, observation, decision), hour + 1)
    return Draft(envelope, risks, spells, notes, memory, after, [])


def _envelope(policy: Policy) -> tuple[Envelope, Array]:
    """With each station's peak power in each hour, where a pump that runs for a part of it counts in full."""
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
    envelope = Envelope(
        levels,
        {name: Range(*flows[:, :, i]) for i, name in enumerate(model.station_names)},
        power_kw.clip(0),
        1 if policy.duties else max(len(disturbances.E), 1),  # a timetable has no feedback but the next one
    )
    return envelope, peak_kw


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
            yield Risk(int(hours[0]), f"Station {name} may not {verb} its flow, {when(hours, clock)}.")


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
            yield Risk(int(hours[0]), f"Pressure at {node} may fall short, {depth}, {when(hours, clock)}.")


def _power(peak_kw: Array, model: Model, limits: Limits, clock: Clock) -> Iterator[Risk]:
    names = ["Total power", *(f"Power at station {name}" for name in model.station_names)]
    peaks = [peak_kw.sum(axis=1) + model.other_peak_kw, *peak_kw.T]
    for name, kw, cap in zip(names, peaks, [limits.max_total_kw, *(d.max_kw for d in limits.drives)], strict=True):
        if len(hours := np.flatnonzero(kw > cap * (1 + POWER_TOLERANCE))):
            over = f"reach {kw.max():.0f} kW, over its cap of {cap:g} kW"
            yield Risk(int(hours[0]), f"{name} is expected to {over}, {when(hours, clock)}.")


def _fixed_speed_spells(policy: Policy) -> Iterator[Spell]:
    task = policy.task
    for i, duty in policy.duties.items():
        station, observation = task.model.stations[i], task.observation
        steps = zip(observation.switches[i], duty.T.tolist(), station_drives(task.model, task.limits, i), strict=True)
        runs = [switching.runs(*step, observation.hour) for step in steps]
        assert station.steps
        if station.steps.bypass_first:  # its step lies under the pumps', but the valve shuts while they run
            runs[0] = _without(runs[0], sorted(run for step in runs[1:] for run in step))
        for step, name in enumerate(station.steps.names):
            is_bypass = station.steps.bypass_first and step == 0
            kind, speed = ("bypass", np.nan) if is_bypass else ("pump", task.limits.drives[i].fixed_speed)
            yield from (Spell(station.name, name, kind, *run, speed) for run in runs[step])


def _variable_speed_spells(controlled: ControlledNetwork | None, policy: Policy, envelope: Envelope) -> list[Spell]:
    """The policy gives flows. The pumps and speeds are those with which EPANET delivers them."""
    observation = policy.task.observation
    if not controlled or len(policy.duties) == len(controlled.stations):
        return []
    hours = len(observation.demand_lps)
    with controlled.plant(Conditions(observation.hour + hours)) as plant:
        plant.skip_to(observation.hour)
        plant.set_levels(observation.levels_m)
        for k in range(hours):
            flows_lps = np.array([flows.expected[k] for flows in envelope.flows_lps.values()])
            plant.step(Decision(flows_lps, {i: duty[k] for i, duty in policy.duties.items()}))
        log = [(second - observation.hour * HOUR_S, link, setting) for second, link, setting in plant.log]
    stations = [station for i, station in enumerate(controlled.stations) if i not in policy.duties]
    return spells_of(controlled.network, stations, log, hours)


def _without(runs: Runs, others: Runs) -> Runs:
    for on, off in others:
        runs = [(a, b) for start, end in runs for a, b in ((start, min(end, on)), (max(start, off), end)) if b > a]
    return runs
