"""The plan of a controller that predicts with EPANET, with the envelope that its feedback holds."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from wdn_rmpc.control.hydraulic.controller import HydraulicController
from wdn_rmpc.control.hydraulic.decision import Outlook
from wdn_rmpc.control.hydraulic.feedback import one_hour_reach_m
from wdn_rmpc.control.hydraulic.output_map import MARGIN_TOLERANCE
from wdn_rmpc.control.hydraulic.sensing import Assessment
from wdn_rmpc.model.exchange import PumpReading
from wdn_rmpc.model.history import DAY_H
from wdn_rmpc.model.limits import LEAST_M3
from wdn_rmpc.model.switching import as_switch
from wdn_rmpc.network.elements import HOUR_S
from wdn_rmpc.planning.draft import Draft, Request
from wdn_rmpc.planning.envelope import Envelope, Shortfall, ranges
from wdn_rmpc.planning.schedule import spells_of
from wdn_rmpc.planning.state import Handover, Memory, hours_since
from wdn_rmpc.planning.switched import readings_of
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.setup.orders import with_ends


def draft(request: Request, controller: HydraulicController) -> Draft:
    setup, clock, hours = request.setup, request.clock, request.setup.study.horizon_hours
    network, stations = controller.controlled.network, controller.controlled.stations
    is_unfit = not _can_follow(request.previous, controller)
    memory, notes = _recall(request._replace(previous=None) if is_unfit else request)
    if memory.decision and request.previous and request.previous.out != request.out:  # a search is then due at once
        memory = memory.model_copy(update={"decision": memory.decision.model_copy(update={"searched_h": DAY_H})})
    controller.state, observation = memory, replace(request.observation, late_s=clock.late_s)
    controller.hands_back_as_found = request.running is not None or request.previous is not None
    estimated = request.reported.estimated
    if estimated and (sensors := estimated.sensors(request.readings, request.trusts_levels)):
        controller.assessment = Assessment(sensors, estimated.box_m)
        observation = replace(observation, levels_m=np.array([sensor.level_m for sensor in sensors]), lag=None)
    elif request.trusts_levels or not (memory.decision and memory.sensors):
        controller.state = memory.model_copy(update={"sensors": []})
        observation = request.readings.vouched(observation)
    if setup.study.end_levels == "start":
        _, checked = controller.recall(observation)
        observation = replace(observation, orders=with_ends(observation.orders, [hours], checked.levels_m.tolist()))
    controller.decide(replace(observation, pumps=_pump_readings(request, memory)))
    outlook = controller.outlook
    assert outlook
    log = [(second, *change) for second, settings in outlook.settings(hours) for change in settings.items()]
    after = Memory(hour=controller.state.hour, decision=controller.state.decision, sensors=controller.state.sensors)
    cautions = ["The previous plan is set aside: it does not fit these stations."] if is_unfit else []
    spells = spells_of(network, stations, log, hours, controller.controlled.valves)
    envelope = _envelope(outlook, controller.controlled, hours)
    return Draft(envelope, observation.orders, spells, notes, memory, after, cautions, outlook.handed_back)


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
        return Memory(), [] if request.reported.switched else notes
    age_h, last = hours_since(previous, clock), previous.next.decision
    if not last:  # it was another controller's
        pumps = previous.next.pumps_after(age_h - 1) if age_h else previous.now.pumps
        return Memory(pumps=pumps), [] if pumps or previous.switched_s else notes
    if not age_h and clock.late_s <= last.edges_s[0]:
        return previous.now, []
    stale = [f"The previous plan is {age_h} hours old, and is taken to have been followed since."] if age_h > 1 else []
    has_ended = age_h * HOUR_S > last.edges_s[-1]  # and so predicts nothing for now
    aged = {"decision": last.model_copy(update={"age_h": age_h}), "sensors": [] if has_ended else previous.next.sensors}
    return previous.next.model_copy(update=aged), stale


def _pump_readings(request: Request, memory: Memory) -> dict[str, PumpReading]:
    """The controller recalls its own last plan by replaying it, and so needs only the operator's word."""
    running, previous, hour = request.running, request.previous, request.observation.hour
    if request.reported.switched or (not memory.decision and previous and previous.switched_s):
        return readings_of(request.switched, request.observation)
    readings = {name: PumpReading(None if running is None else name in running) for name in request.switched}
    for i, pumps in memory.pumps.items():  # a stored plan of the surrogate's may have only these
        steps = request.model.stations[i].steps
        for names, pump in list(zip(steps.names, pumps, strict=True))[steps.bypass_first :] if steps else ():
            for name in {names, *names.split("+")} & readings.keys():
                own = pump if running is None else pump.switched(name in running, request.clock.late_s)
                readings[name] = PumpReading(own.on, history=as_switch(own.counted_from(-hour * HOUR_S), hour))
    return readings


def _envelope(outlook: Outlook, controlled: ControlledNetwork, hours: int) -> Envelope:
    along, output_map, tube = outlook.trajectory, outlook.trajectory.output_map, outlook.tube
    # Past the guarded hours, the envelope is the part of the reserve that the controller already holds to.
    is_later = np.arange(tube.feedback.tube_m.shape[1])[:, None] >= tube.problem.guarded_h
    ends_m, (below_m, above_m) = (
        along.levels_m[along.first[1:]],
        (tube.feedback.tube_m - tube.problem.parameters.slight_m * is_later).clip(0),
    )
    levels_m = output_map.levels_m(np.array([ends_m, ends_m - below_m, ends_m + above_m]))[:, :hours]

    length_h, volumes = (
        along.by_hour(np.ones(len(along.hour)))[:, None],
        along.by_hour(along.outputs[:, output_map.flow]),
    )
    swing = np.zeros((2, *volumes.shape))
    for (k, _), gain in tube.feedback.gains.items():
        moved = np.einsum("gsad,adf->gsf", gain, tube.changes[k][..., output_map.flow])
        swing[:, k] += one_hour_reach_m(moved[None])[:, 0]
    flows_lps = (np.array([volumes, volumes - swing[0], volumes + swing[1]]) / length_h).clip(0)[:, :hours]
    return Envelope(
        along.situation.levels_m,
        ranges([tank.name for tank in controlled.network.tanks], levels_m),
        ranges([station.name for station in controlled.stations], flows_lps),
        along.by_hour(along.outputs[:, output_map.power])[:hours, : len(controlled.stations)],
        1 if outlook.handed_back else min(tube.problem.guarded_h, hours),
        list(_shortfalls(outlook, hours)),
        (along.time_s, along.steps.levels_m),
    )


def _shortfalls(outlook: Outlook, hours: int) -> Iterator[Shortfall]:
    """With demand at either of its bounds."""
    along, output_map = outlook.trajectory, outlook.trajectory.output_map
    worst = along.outputs[:, output_map.margins] - np.abs(along.response[:, output_map.margins])
    by_hour = np.minimum.reduceat(worst, along.first[:-1])[:hours]
    for (kind, name), margins in zip(output_map.limits, by_hour.T, strict=True):
        yield Shortfall(kind, name, margins < -MARGIN_TOLERANCE)
    for each in outlook.problem.allowances:
        yield Shortfall("allowance", each.text, each.over_m3(along)[:hours] > LEAST_M3)
