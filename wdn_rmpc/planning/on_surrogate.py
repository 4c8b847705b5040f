"""The plan of a controller that predicts with the surrogate, with the envelope that its policy holds."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.formulation.constraints import Block
from wdn_rmpc.control.mpc import Policy, PredictiveController
from wdn_rmpc.errors import InputError
from wdn_rmpc.model import switching
from wdn_rmpc.model.exchange import Decision
from wdn_rmpc.model.limits import LEVEL_TOLERANCE_M, POWER_TOLERANCE, PRESSURE_TOLERANCE_M, Limits
from wdn_rmpc.model.surrogate import Model
from wdn_rmpc.model.switching import as_switch, station_drives, switches_after
from wdn_rmpc.network.elements import HOUR_S
from wdn_rmpc.planning.draft import Draft, Request
from wdn_rmpc.planning.envelope import Envelope, Range, Shortfall, ranges
from wdn_rmpc.planning.schedule import Spell, spells_of
from wdn_rmpc.planning.state import Memory, recall
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.plants.controlled_plant import ControlledPlant

FLOW_TOLERANCE = 0.02  # of the station's largest flow
Runs = list[tuple[float, float]]


def draft(request: Request, planner: PredictiveController) -> Draft:
    setup, model, clock, hour = request.setup, request.model, request.clock, request.observation.hour
    assert isinstance(model, Model)
    memory, notes = recall(request.previous, request.running, model, clock, setup.study.horizon_hours)
    switches = {
        i: [as_switch(pump.counted_from(-hour * HOUR_S), hour) for pump in pumps] for i, pumps in memory.pumps.items()
    }
    observation = replace(request.observation, switches=switches)
    planner.state = memory
    if request.trusts_levels or memory.expected_m is None or not memory.sensors:
        planner.state = memory.model_copy(update={"sensors": []})
        observation = request.readings.vouched(observation)
    decision = planner.decide(observation)
    if not (policy := planner.policy):
        raise InputError(
            f"{setup.study.source}: no solver found a plan, as {planner.status.value}. Check the levels, or try "
            "another --controller."
        )
    envelope, observation = _envelope(policy), policy.task.observation
    if loose := [tank.name for tank in model.storage.tanks if tank.state is None]:
        notes.append(f"No controlled station can steer {', '.join(loose)}, so the plan says nothing of it.")
    spells = [*_fixed_speed_spells(policy), *_variable_speed_spells(setup.controlled, policy, envelope)]
    after = Memory.of(planner.state, switches_after(model, setup.limits, observation, decision), hour + 1)
    return Draft(envelope, observation.orders, spells, notes, memory, after, [])


def _envelope(policy: Policy) -> Envelope:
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
            peak_kw[:, i] = ((duty > 1e-3) * steps.power_kw(*at)).sum(axis=1)  # in full, however briefly it runs
    return Envelope(
        observation.levels_m,
        levels,
        ranges(model.station_names, flows),
        power_kw.clip(0),
        1 if policy.duties else max(len(disturbances.E), 1),  # a timetable has no feedback but the next one
        [
            *_drifted_apart(model, observation.levels_m),
            *_delivery(policy),
            *_pressure(policy),
            *_power(peak_kw, model, limits),
        ],
    )


def _drifted_apart(model: Model, levels_m: Array) -> Iterator[Shortfall]:
    """Tanks that share a state are told apart only by the offsets that identification saw."""
    storage = model.storage
    for tank, level in zip(storage.tanks, storage.volume_equivalent(levels_m), strict=True):
        if tank.state is not None:
            offset, (below, above) = level - storage.state(levels_m)[tank.state], tank.offset_m
            if (beyond := max(below - offset, offset - above)) > model.error_m[tank.state] + LEVEL_TOLERANCE_M:
                group = storage.state_names[tank.state]
                yield Shortfall("offset", f"{tank.name} is {beyond:.2f} m further from the rest of {group}", np.ones(1))


def _shortfall(policy: Policy, block: Block) -> Array:
    """How far each row's worst case is under its floor, in each hour."""
    return (block.lower - policy.task.constraints.pick(block, policy.solution.rows - policy.solution.spread)).T


def _delivery(policy: Policy) -> Iterator[Shortfall]:
    model, block = policy.task.model, policy.task.constraints.capacity
    for name, weights, short in zip(block.labels, block.input, _shortfall(policy, block), strict=True):
        if not model.stations[i := model.station_names.index(name)].steps:
            yield Shortfall("capacity" if weights[i] < 0 else "gravity", name, short > FLOW_TOLERANCE)


def _pressure(policy: Policy) -> Iterator[Shortfall]:
    task, block = policy.task, policy.task.constraints.pressure
    if not (pressures := task.model.pressures):
        return
    errors = pressures.error_m + np.outer(task.observation.demand_bound_lps, np.abs(pressures.lowest_m.demand))
    unguarded = max(1 - task.disturbances.caution, 0) * errors
    by_node: dict[str, Array] = {}  # a node may have several rows
    for node, short, error in zip(block.labels, _shortfall(policy, block), unguarded.T, strict=False):
        by_node[node] = np.maximum(by_node.get(node, -np.inf), short + error)
    for node, missed_m in by_node.items():
        yield Shortfall(
            "pressure", f"at {node}", missed_m > PRESSURE_TOLERANCE_M, f"at worst by {missed_m.max():.2f} m"
        )


def _power(peak_kw: Array, model: Model, limits: Limits) -> Iterator[Shortfall]:
    names = ["all pumps", *(f"station {name}" for name in model.station_names)]
    peaks = [peak_kw.sum(axis=1) + model.other_peak_kw, *peak_kw.T]
    for name, kw, cap in zip(names, peaks, [limits.max_total_kw, *(d.max_kw for d in limits.drives)], strict=True):
        is_over = kw > cap * (1 + POWER_TOLERANCE)
        yield Shortfall("power", f"{name} may pass its cap of {cap:g} kW", is_over, f"reaching {kw.max():.0f} kW")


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
    with ControlledPlant.ahead_of(controlled, observation, observation.demand_lps) as plant:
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
