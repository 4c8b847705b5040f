"""The plan of a controller that tells nothing of its own predictions: it is run ahead in closed loop on the file."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.answers import as_decision
from wdn_rmpc.control.readings import unchecked
from wdn_rmpc.model.exchange import Controller, Decision, Hour, Observation, Plant
from wdn_rmpc.model.history import DAY_H, HOUR_S
from wdn_rmpc.model.orders import Orders
from wdn_rmpc.model.surrogate import Model
from wdn_rmpc.model.switching import history_of, step_switches
from wdn_rmpc.planning.draft import Draft, Request
from wdn_rmpc.planning.envelope import Envelope, Shortfall, ranges
from wdn_rmpc.planning.schedule import spells_of
from wdn_rmpc.planning.state import Memory
from wdn_rmpc.planning.switched import readings_of
from wdn_rmpc.plants.controlled_plant import ControlledPlant
from wdn_rmpc.plants.linear import LinearPlant
from wdn_rmpc.plants.telemetry import with_telemetry
from wdn_rmpc.plants.violations import violations
from wdn_rmpc.setup.orders import AHEAD_H, with_ends
from wdn_rmpc.simulation.compliance import Compliance

_BROKEN = {
    "pressure_violation": ("pressure", "at a consumer"),
    "power_violation": ("power", "the pumps may pass a cap"),
    "source_violation": ("allowance", "A source may be drawn beyond its limits"),
    "outage_violation": ("outage", ""),
}


class _Course(NamedTuple):
    """One closed loop, hour by hour."""

    decisions: list[Decision]
    hours: list[Hour]
    broken: list[dict[str, float]]  # the violations, as columns of timeseries.csv
    log: list[tuple[int, int, float]]


def draft(request: Request, controller: Controller) -> Draft:
    """The envelope spans three runs: at the forecast, and with the demand at each of its bounds throughout."""
    setup, model, controlled = request.setup, request.model, request.setup.controlled
    first, hours = _first_observation(request), setup.study.horizon_hours
    courses = [_run_ahead(request, controller, first, 0)]
    # The first hour's answer is the order that goes out, whatever a second asking would give.
    courses += [_run_ahead(request, request.new_controller(), first, sign, courses[0].decisions[0]) for sign in (1, -1)]

    def lines(field: str) -> Array:
        each = np.array([[getattr(hour, field) for hour in course.hours] for course in courses])
        return np.array([each[0], each.min(axis=0), each.max(axis=0)])

    levels_m, flows_lps = lines("levels_m"), lines("flow_lps")
    if first.lag:
        levels_m += np.outer([0, -1, 1], first.lag.doubt_m)[:, None]
    if controlled:
        energy_kwh = controlled.by_station(np.array([hour.pump_kwh for hour in courses[0].hours]))
        spells = spells_of(controlled.network, controlled.stations, courses[0].log, hours, controlled.valves)
    else:
        assert isinstance(model, Model)
        before_m, ahead = np.vstack([first.levels_m, levels_m[0, :-1]]), first.hour + np.arange(hours)
        energy_kwh, spells = model.power_kw(before_m, flows_lps[0], ahead, first.demand_lps), []
    shortfalls = [
        Shortfall(*what, np.any([[row.get(key, 0) for row in course.broken] for course in courses], axis=0))
        for key, what in _BROKEN.items()
    ]
    envelope = Envelope(
        first.levels_m, ranges(model.tanks, levels_m), ranges(model.station_names, flows_lps), energy_kwh, 1, shortfalls
    )
    notes = ["The plan is this controller run ahead on the file. Its envelope allows for the demand's error alone."]
    if any(
        {"switch put off", "speed changed at a limit", "pump stopped at a limit"} & hour.warnings.keys()
        for hour in courses[0].hours
    ):
        notes.append("The pumps' limits overrule some of its requests. The plan shows what they allow.")
    after = Memory(sensors=unchecked(first.levels_m, first.lag).sensors)
    return Draft(envelope, first.orders, spells, notes, Memory(), after, [], courses[0].decisions[0].handed_back)


def _first_observation(request: Request) -> Observation:
    observation, study = request.readings.vouched(request.observation), request.setup.study
    if study.end_levels == "start":
        orders = with_ends(observation.orders, [study.horizon_hours], observation.levels_m.tolist())
        observation = replace(observation, orders=orders)
    pumps = readings_of(request.switched, observation)
    histories = {name: history_of(pump.history, observation.hour) for name, pump in pumps.items() if pump.history}
    switches = step_switches(request.model, histories, observation.hour)
    gauges = dict.fromkeys(study.pressure.gauges, np.nan)
    return replace(observation, pumps=pumps, switches=switches, pressures_m=gauges)


def _run_ahead(
    request: Request, controller: Controller, first: Observation, sign: int, given: Decision | None = None
) -> _Course:
    setup, controlled, course = request.setup, request.setup.controlled, _Course([], [], [], [])
    pumps = [pump.name for pump in controlled.network.pumps] if controlled else []
    compliance, observation = Compliance(first.orders, setup.limits.sources, pumps), first
    with _plant(request, first, sign) as plant:
        for k in range(len(first.demand_lps)):
            decision = as_decision(controller.decide(observation), observation, controlled)
            course.decisions.append(given if given and not k else decision)
            course.hours.append(done := plant.step(course.decisions[-1]))
            broken = compliance.columns(observation.orders, observation.levels_m, done)
            course.broken.append(broken | violations(done, setup.limits, controlled))
            observation = _an_hour_on(observation, done, first.orders, k + 1)
            if isinstance(plant, ControlledPlant):
                observation = with_telemetry(observation, plant, done, setup.study.pressure.gauges)
        if isinstance(plant, ControlledPlant):
            course.log.extend((second - first.hour * HOUR_S, link, setting) for second, link, setting in plant.log)
    return course


def _plant(request: Request, first: Observation, sign: int) -> AbstractContextManager[Plant]:
    if controlled := request.setup.controlled:
        return ControlledPlant.ahead_of(controlled, first, first.demand_lps + sign * first.demand_bound_lps)
    assert isinstance(request.model, Model)
    disturbances_m = -sign * request.model.box_m(first.demand_bound_lps)
    return nullcontext(LinearPlant(request.model, first.levels_m, disturbances_m, first.hour))


def _an_hour_on(observation: Observation, done: Hour, orders: Orders, elapsed_h: int) -> Observation:
    """No more is known than when the plan is made, so the day before stands in for the hour that comes into view."""
    count = len(observation.demand_lps)
    rows = [*range(1, count), max(count - DAY_H, 0)]
    return replace(
        observation,
        hour=observation.hour + 1,
        levels_m=np.array(done.levels_m),
        price_per_kwh=observation.price_per_kwh[rows],
        price_shape=np.asarray(observation.price_shape)[rows],
        demand_lps=observation.demand_lps[rows],
        demand_bound_lps=observation.demand_bound_lps[rows],
        peak_kw=max(observation.peak_kw, done.peak_kw or 0.0),
        switches=done.switches or observation.switches,
        orders=orders.between(elapsed_h * HOUR_S, AHEAD_H * HOUR_S),
        source_lps=done.source_lps,
        lag=None,
    )
