"""Check what a controller answers, and put it in the one form that plants take."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real

import numpy as np

from wdn_rmpc.errors import InputError, suggest
from wdn_rmpc.model.exchange import Answer, Decision, Observation
from wdn_rmpc.model.schedule import LocalControl, Schedule
from wdn_rmpc.plants.controlled_network import ControlledNetwork

WILD_SPEED = 2.0  # times the top speed: beyond this it is a percentage, hertz or rpm, and no request for more


def as_decision(answer: Answer, observation: Observation, controlled: ControlledNetwork | None) -> Decision:
    """`controlled` is the controller's file, or None where EPANET is not the plant."""
    asked, stations = f"In hour {observation.hour} the controller asked for", observation.price_per_kwh.shape[1]
    if isinstance(answer, Schedule):
        decision = Decision(np.full(stations, np.nan), schedule=answer)
    elif isinstance(answer, LocalControl):
        decision = Decision(np.full(stations, np.nan), handed_back=str(answer.reason) or LocalControl.reason)
    else:
        decision = _checked_flows(answer if isinstance(answer, Decision) else Decision(answer), observation, asked)  # type: ignore[arg-type]

    if not (decision.schedule or decision.settings or decision.handed_back):
        if controlled and controlled.valves:
            raise InputError(
                f"{asked} flows, which cannot work the valve {controlled.valves[0].name}. Return a Schedule, or remove "
                "control = true from its [valves] table."
            )
        return decision
    if not controlled:
        raise InputError(f"{asked} a schedule or local control, and only EPANET has pumps for that. Return flows.")
    if decision.handed_back:
        return decision
    schedule = decision.schedule or schedule_of(decision.settings, controlled, asked)
    return replace(decision, schedule=checked_schedule(schedule, controlled, asked))


def schedule_of(
    settings: Sequence[tuple[int, Mapping[int, float]]], controlled: ControlledNetwork, asked: str = ""
) -> Schedule:
    """From settings by the second and the link's number. Links that move with a pump are left to do so."""
    network, changes = controlled.network, dict[float, dict[str, float]]()
    companions = {each.link for station in controlled.stations for each in station.companions}
    for second, by_link in settings:
        if unknown := by_link.keys() - set(controlled.scheduled_links):
            raise InputError(f"{asked} a setting of link {unknown.pop()!r}, which is not scheduled. Return a Schedule.")
        changes.setdefault(second / 60, {}).update(
            (network.links[link], value if network.link_kind[link] == "pump" else float(value > 0))
            for link, value in by_link.items()
            if link not in companions
        )
    return Schedule(changes.pop(min(changes)) if 0 in changes else {}, changes)


def checked_schedule(schedule: Schedule, controlled: ControlledNetwork, asked: str) -> Schedule:
    top_speeds = controlled.top_settings
    if not isinstance(schedule, Schedule) or not isinstance(schedule.changes, Mapping):
        raise InputError(
            f"{asked} {schedule!r}. Give a Schedule, whose changes are by minute, as in {{30: {{'P1': 0}}}}."
        )
    for minute, speeds in [(0, schedule.speeds), *schedule.changes.items()]:
        if not (isinstance(minute, Real) and 0 <= float(minute) < math.inf):
            raise InputError(f"{asked} a change at {minute!r}. Give the minutes since the start of the hour.")
        if not isinstance(speeds, Mapping):
            raise InputError(f"{asked} the speeds {speeds!r}. Give them by the pump's name, as in {{'P1': 0.9}}.")
        for name, speed in speeds.items():
            if name not in top_speeds:
                raise InputError(f"{asked} {name!r}, {_why_not_scheduled(name, controlled)}")
            if not (isinstance(speed, float | Real | np.bool_) and 0 <= float(speed) <= WILD_SPEED * top_speeds[name]):
                raise InputError(
                    f"{asked} {name} at {speed!r}. Give a relative speed, from 0 for off to {top_speeds[name]:g}."
                )
    return schedule


def _why_not_scheduled(name: object, controlled: ControlledNetwork) -> str:
    for station in (*controlled.others, *controlled.stations):
        if name in [pump.name for pump in station.standby]:
            return "which the file keeps closed. Set use_standby = true under [pumps]."
        if name in [pump.name for pump in station.pumps]:
            return f'which keeps the file\'s own rules. Set control = true under [stations."{station.name}"].'
    return f"which is no scheduled pump, bypass or valve. {suggest(str(name), controlled.top_settings)}"


def _checked_flows(decision: Decision, observation: Observation, asked: str) -> Decision:
    stations = observation.price_per_kwh.shape[1]
    try:
        flows = np.atleast_1d(np.array(decision.flow_lps, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"{asked} {decision.flow_lps!r}. Return a Schedule, or {stations} flows in L/s.") from None
    if flows.shape != (stations,) or not np.isfinite(flows).all() or (flows < -1e-6).any():
        raise InputError(f"{asked} {flows}. Return {stations} flows of 0 L/s or more.")
    duty = {i: np.atleast_1d(np.array(shares, dtype=float)) for i, shares in decision.duty.items()}
    for i, shares in duty.items():
        steps = len(observation.switches.get(i, ()))
        if not steps:
            raise InputError(f"{asked} a duty at station {i}. Give duties only for the keys of `switches`.")
        if shares.ndim > 1 or len(shares) > steps or not np.isfinite(shares).all():
            raise InputError(f"{asked} the duty {shares} at station {i}. Give up to {steps} shares from 0 to 1.")
    return replace(decision, flow_lps=flows.clip(0), duty=duty)
