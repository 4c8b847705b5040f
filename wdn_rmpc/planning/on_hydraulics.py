"""The plan of a controller that predicts with EPANET, and the limits that it cannot answer for."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from wdn_rmpc.control.hydraulic.controller import HydraulicController
from wdn_rmpc.control.hydraulic.feedback import one_hour_reach_m
from wdn_rmpc.control.hydraulic.gauges import MARGIN_TOLERANCE
from wdn_rmpc.control.hydraulic.memory import Reported
from wdn_rmpc.control.hydraulic.objective import SLIGHT_M
from wdn_rmpc.control.hydraulic.outlook import Outlook
from wdn_rmpc.control.hydraulic.switching import Past
from wdn_rmpc.errors import InputError, suggest
from wdn_rmpc.model.limits import LEAST_M3, LEVEL_TOLERANCE_M
from wdn_rmpc.model.surrogate import Outline
from wdn_rmpc.network.elements import HOUR_S
from wdn_rmpc.planning.draft import Draft, Request
from wdn_rmpc.planning.envelope import Envelope, Range, Risk, level_risks, when
from wdn_rmpc.planning.schedule import spells_of
from wdn_rmpc.planning.state import Handover, Memory, hours_since
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.setup.clock import Clock
from wdn_rmpc.setup.controllers import make_hydraulic_controller
from wdn_rmpc.setup.orders import with_ends

_AT_RISK = {
    "pressure": "Pressure {} may fall short",
    "trip": "Pump {}",
    "least flow": "Pump {} may run below its least flow",
    "most flow": "Pump {} may run beyond its largest flow",
    "power": "Power at {}",
    "source": "Source {} may pass its largest flow",
    "balance": "EPANET finds no sound solution{}",
}


def draft(request: Request) -> Draft:
    setup, clock, hours = request.setup, request.clock, request.setup.study.horizon_hours
    controller = make_hydraulic_controller(request.kind, setup, 1)
    network, stations = controller.controlled.network, controller.controlled.stations
    is_unfit = not _can_follow(request.previous, controller)
    memory, notes = _recall(request._replace(previous=None) if is_unfit else request)
    controller.state, observation = memory, replace(request.observation, late_s=clock.late_s)
    if request.trusts_levels or not (memory.decision and memory.sensors):
        controller.state = memory.model_copy(update={"sensors": []})
        observation = replace(observation, levels_m=request.readings.vouched_m())
    if setup.study.end_levels == "start":
        _, checked = controller.recall(observation)
        observation = replace(observation, orders=with_ends(observation.orders, [hours], checked.levels_m.tolist()))
        request = request._replace(observation=observation)
    controller.decide(
        observation,
        Reported(_checked_running(request.running, controller), _past_by_name(memory, request.model)),
    )
    outlook = controller.outlook
    assert outlook
    envelope, tanks = _envelope(outlook, controller.controlled, hours), [tank.name for tank in network.tanks]
    risks = [
        *level_risks(envelope, tanks, setup.limits, outlook.trajectory.situation.levels_m, clock),
        *_margin_risks(outlook, hours, clock),
        *_order_risks(outlook, envelope, request),
    ]
    if outlook.handed_back:
        notes.append(
            f"The stations are best left to the file's own rules, as {outlook.handed_back}. This is what they will do."
        )
    log = [(second, *change) for second, settings in outlook.settings(hours) for change in settings.items()]
    after = Memory(hour=controller.state.hour, decision=controller.state.decision, sensors=controller.state.sensors)
    cautions = ["The previous plan is set aside: it does not fit these stations."] if is_unfit else []
    spells = spells_of(network, stations, log, hours, controller.controlled.valves)
    return Draft(envelope, risks, spells, notes, memory, after, cautions)


def _can_follow(previous: Handover | None, controller: HydraulicController) -> bool:
    decisions = (previous.now.decision, previous.next.decision) if previous else ()
    return all(controller.can_follow(decision) for decision in decisions if decision)


def _recall(request: Request) -> tuple[Memory, list[str]]:
    """The last plan is taken to have been followed until now."""
    previous, clock = request.previous, request.clock
    notes = ["Without a --previous plan, no pump is taken to have started in the last day."]
    if request.running is None:
        notes.insert(0, "Every pump is taken to be off. Name those that run with --running.")
    if previous is None:
        return Memory(), notes
    age_h, last = hours_since(previous, clock), previous.next.decision
    if not last:  # of a controller on the surrogate, which knows the starts of fixed-speed pumps
        memory = previous.next if age_h else previous.now
        pumps = {i: [pump.aged(max(age_h - 1, 0)) for pump in each] for i, each in memory.pumps.items()}
        return Memory(pumps=pumps), [] if pumps else notes
    if not age_h and clock.late_s <= last.edges_s[0]:
        return previous.now, []
    stale = [f"The previous plan is {age_h} hours old, and is taken to have been followed since."] if age_h > 1 else []
    has_ended = age_h * HOUR_S > last.edges_s[-1]  # and so predicts nothing for now
    aged = {"decision": last.model_copy(update={"age_h": age_h}), "sensors": [] if has_ended else previous.next.sensors}
    return previous.next.model_copy(update=aged), stale


def _checked_running(running: Collection[str] | None, controller: HydraulicController) -> Collection[str] | None:
    """Pumps in series may be named as one."""
    if running is None:
        return None
    links = controller.controlled.network.links
    known = [links[link] for actuator in controller.actuators for link in actuator.links]
    names = [part for name in running for part in ([name] if name in known else name.split("+"))]
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"--running: there is no controlled pump {unknown[0]!r}. {suggest(unknown[0], known)}")
    return names


def _past_by_name(memory: Memory, model: Outline) -> dict[str, Past]:
    found: dict[str, Past] = {}
    for i, pumps in memory.pumps.items():
        steps = model.stations[i].steps
        for name, pump in list(zip(steps.names, pumps, strict=True))[steps.bypass_first :] if steps else ():
            starts_s = tuple(sorted(-round(HOUR_S * ago) for ago in pump.started_h_ago))
            found |= dict.fromkeys([name, *name.split("+")], Past(pump.running, -round(HOUR_S * pump.held_h), starts_s))
    return found


def _envelope(outlook: Outlook, controlled: ControlledNetwork, hours: int) -> Envelope:
    along, gauges, guard = outlook.trajectory, outlook.trajectory.gauges, outlook.guard
    # Past the guarded hours, the envelope is the part of the reserve that the controller already holds to.
    is_later = np.arange(guard.feedback.tube_m.shape[1])[:, None] >= guard.objective.guarded_h
    ends_m, (below_m, above_m) = along.levels_m[along.first[1:]], (guard.feedback.tube_m - SLIGHT_M * is_later).clip(0)
    levels_m = gauges.levels_m(np.array([ends_m, ends_m - below_m, ends_m + above_m]))[:, :hours]

    length_h, volumes = along.by_hour(np.ones(len(along.hour)))[:, None], along.by_hour(along.outputs[:, gauges.flow])
    swing = np.zeros((2, *volumes.shape))
    for (k, _), gain in guard.feedback.gains.items():
        moved = np.einsum("gsad,adf->gsf", gain, guard.recourse[k][..., gauges.flow])
        swing[:, k] += one_hour_reach_m(moved[None])[:, 0]
    flows_lps = (np.array([volumes, volumes - swing[0], volumes + swing[1]]) / length_h).clip(0)[:, :hours]
    return Envelope(
        {tank.name: Range(*levels_m[..., i]) for i, tank in enumerate(controlled.network.tanks)},
        {station.name: Range(*flows_lps[..., i]) for i, station in enumerate(controlled.stations)},
        along.by_hour(along.outputs[:, gauges.power])[:hours, : len(controlled.stations)],
        1 if outlook.handed_back else min(guard.objective.guarded_h, hours),
    )


def _margin_risks(outlook: Outlook, hours: int, clock: Clock) -> Iterator[Risk]:
    """With demand at either of its bounds."""
    along, gauges = outlook.trajectory, outlook.trajectory.gauges
    worst = along.outputs[:, gauges.margins] - np.abs(along.response[:, gauges.margins])
    for (kind, name), margins in zip(
        gauges.limits, np.minimum.reduceat(worst, along.first[:-1])[:hours].T, strict=True
    ):
        if len(short := np.flatnonzero(margins < -MARGIN_TOLERANCE)):
            yield Risk(int(short[0]), f"{_AT_RISK[kind].format(name)}, {when(short, clock)}.")


def _order_risks(outlook: Outlook, envelope: Envelope, request: Request) -> Iterator[Risk]:
    """The targets that may be missed, with the best that the plan can do, and the sources that may be overdrawn."""
    along, clock, hours = outlook.trajectory, request.clock, request.setup.study.horizon_hours
    edges_s = along.situation.edges_s[: hours + 1]
    for time_s, tank, level_m in request.observation.orders.targets:
        name, now_m = request.model.tanks[tank], along.situation.levels_m[tank]
        expected_m, low_m, _ = (np.interp(time_s, edges_s, [now_m, *line]) for line in envelope.levels_m[name])
        if edges_s[0] < time_s <= edges_s[-1] and low_m < level_m - LEVEL_TOLERANCE_M:
            verb = "cannot reach" if expected_m < level_m - LEVEL_TOLERANCE_M else "may miss"
            target = f"its target of {level_m:.2f} m by {clock.label(time_s / HOUR_S)}"
            yield Risk(
                (time_s - 1) // HOUR_S,
                f"Tank {name} {verb} {target}: the best plan found takes it to {expected_m:.2f} m.",
            )
    for each in outlook.objective.allowances:
        if len(over := np.flatnonzero(each.over_m3(along)[:hours] > LEAST_M3)):
            yield Risk(int(over[0]), f"{each.text}, {when(over, clock)}.")
