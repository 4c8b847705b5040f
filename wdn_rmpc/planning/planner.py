"""Make a plan: the decision that the controller would take in closed loop, with all that lies behind it."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path

import pandas as pd

from wdn_rmpc.config.linear_model import LinearSystem
from wdn_rmpc.config.model_file import check_model, load_model
from wdn_rmpc.config.schema import Study
from wdn_rmpc.config.validate import check_size
from wdn_rmpc.control.context import Context, ControllerFactory, made_by
from wdn_rmpc.control.hydraulic.controller import HydraulicController
from wdn_rmpc.control.mpc import PredictiveController
from wdn_rmpc.control.registry import KINDS, RECOMMENDED, ControllerKind, find_kind, kind_of, lead_controller
from wdn_rmpc.errors import InputError, suggest
from wdn_rmpc.model.exchange import Controller, Observation
from wdn_rmpc.model.limits import Limits
from wdn_rmpc.model.orders import Orders
from wdn_rmpc.model.surrogate import Model, Outline
from wdn_rmpc.planning import by_simulation, on_hydraulics, on_surrogate, schedule
from wdn_rmpc.planning.assurance import Assurance
from wdn_rmpc.planning.course import fastest_m_per_h
from wdn_rmpc.planning.draft import Draft, Request
from wdn_rmpc.planning.evidence import keeps_missing
from wdn_rmpc.planning.inputs import needs_twins_apart, saved_model
from wdn_rmpc.planning.levels import LevelsFile, Readings
from wdn_rmpc.planning.plan import Plan
from wdn_rmpc.planning.reported import Reported
from wdn_rmpc.planning.risks import risks_of
from wdn_rmpc.planning.state import Handover, found_at, why_unfit
from wdn_rmpc.planning.switched import checked_running, running_now, switched_so_far
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.plants.outline import outline_of
from wdn_rmpc.results.safeguards import kept_limits, of_the_file
from wdn_rmpc.setup.clock import Clock
from wdn_rmpc.setup.controllers import factory_of
from wdn_rmpc.setup.forecaster import Forecaster
from wdn_rmpc.setup.opened import Setup, network_of, open_system
from wdn_rmpc.setup.orders import check_scheduled
from wdn_rmpc.setup.progress import Observer, prepare_kernels
from wdn_rmpc.threads import one_thread

NOTICED_MINUTES = 10


def make_plan(
    study: Study,
    levels_m: Mapping[str, float | None],
    time: datetime | str | None,
    observer: Observer,
    *,
    levels_file: str | Path | None = None,
    trust_levels: bool = False,
    model: Outline | None = None,
    controller: str | ControllerFactory | None = None,
    running: Collection[str] | None = None,
    previous: Plan | str | Path | None = None,
    peak_kw: float = 0.0,
    unavailable: Collection[str] = (),
) -> Plan:
    kind = _planning_kind(study, controller)
    if not 0 <= peak_kw < math.inf:
        raise InputError(f"--peak is {peak_kw}: give the billing period's peak so far in kW, which is 0 or more.")
    handover, cautions = _handover(previous)
    system = open_system(study)
    if isinstance(system, ControlledNetwork) and needs_twins_apart(study, system.network, model):
        system = open_system(study := study.model_copy(update={"join_tanks": False}))
    context, notes = _context(study, kind, system, model)
    made = made_by(factory_of(kind), context)
    is_hydraulic, on_policy = isinstance(made, HydraulicController), isinstance(made, PredictiveController)
    has_valves = isinstance(system, ControlledNetwork) and bool(system.valves)
    system, model = context.controlled or system, context.outline
    if on_policy and isinstance(model, Model):
        check_size(study, len(model.error_m), len(model.stations), [kind.name])
    plant = system.network if isinstance(system, ControlledNetwork) else model.storage
    file = LevelsFile.read(Path(levels_file), study, plant, time) if levels_file else None
    if file and (old := file.old_time(handover.start_s if handover else None)):
        time, file = old, replace(file, is_for_now=False)
        cautions.append(f"{file.path} ends at {old:%Y-%m-%d %H:%M}, so this plan is for then, and NOT FOR NOW.")
    forecaster, clock = Forecaster.for_plan(study, network_of(system), time, whole_hours=not is_hydraulic)
    if handover and (why := why_unfit(handover, model, clock)):
        handover, cautions = None, [*cautions, f"The previous plan is set aside: {why}."]
    with one_thread():
        reported = Reported.of(study, network_of(system), file, handover, clock, estimates=is_hydraulic)
    expecting = model  # the demand
    if reported.corrected and reported.corrected is not system:
        system, expecting = reported.corrected, outline_of(reported.corrected)
        context = Context(system, model, system.limits, study.tuning, 1, lambda: context.model)
        made = made_by(factory_of(kind), context)
    setup, hour = Setup(study, system, forecaster), clock.model_hour(model.clock_hour, study.start)
    for twin in setup.controlled.network.twins if setup.controlled else ():
        if twin.name in levels_m:
            levels_m = {name: level_m for name, level_m in levels_m.items() if name != twin.name}
            notes.append(f"Tank {twin.name} is one store with {twin.store}, whose level the plan goes by.")
    readings = Readings.of(levels_m, file, clock, model.storage, has_walls=setup.controlled is not None)

    observation = forecaster.observe(
        expecting, 0, pattern_hour=hour, levels_m=readings.levels_m, peak_kw=peak_kw, switches={}
    )
    observation = replace(observation, orders=_orders(setup, observation, [*unavailable, *reported.left_out]))
    has_orders = observation.orders or study.end_levels == "start" or has_valves or setup.limits.sources
    if on_policy and setup.controlled and has_orders:
        raise InputError(
            f"{study.source}: {kind.name} cannot plan for outages, targets, valves or sources. "
            f"Use --controller {RECOMMENDED.name}."
        )
    switched, was_followed = {}, True
    if setup.controlled:
        running = running if on_policy else checked_running(running, setup.controlled)
        cautions += of_the_file(setup.controlled, unplanned_by=kind.name if on_policy else None)
        switched = switched_so_far(setup.controlled, handover, running, clock, reported.switched)
        was_followed = switched == switched_so_far(setup.controlled, handover, None, clock)
        if running is None and reported.switched:
            running = running_now(switched, model if on_policy else None)
    readings = readings.brought_up(handover, fastest_m_per_h(setup.controlled, model), was_followed)
    observation = readings.observed(observation)
    new_controller = partial(made_by, factory_of(kind), context)
    request = Request(
        kind.name,
        new_controller,
        setup,
        model,
        clock,
        observation,
        handover,
        running,
        switched,
        readings,
        trust_levels,
        reported,
    )
    prepare_kernels(observer, on_surrogate=on_policy, on_hydraulics=is_hydraulic)
    with one_thread():
        return _finished(request, _draft(request, made), notes, cautions)


def _draft(request: Request, controller: Controller) -> Draft:
    """A built-in controller tells its own predictions, with the envelope that its feedback holds."""
    if isinstance(controller, HydraulicController):
        return on_hydraulics.draft(request, controller)
    if isinstance(controller, PredictiveController):
        return on_surrogate.draft(request, controller)
    return by_simulation.draft(request, controller)


def _finished(request: Request, draft: Draft, notes: list[str], cautions: list[str]) -> Plan:
    setup, model, clock, readings = request.setup, request.model, request.clock, request.readings
    study, limits, forecaster, observation = setup.study, setup.limits, setup.forecaster, request.observation
    envelope, sensors = draft.envelope, draft.after.sensors
    storage, has_walls = model.storage, setup.controlled is not None
    at_risk = [*readings.risks(sensors, limits), *risks_of(envelope, storage, limits, draft.orders, clock, has_walls)]
    envelope = envelope.within(storage.tanks) if has_walls else envelope
    at_risk.sort(key=lambda risk: risk.hour)
    assurance, reported = Assurance.of(request, draft, at_risk), request.reported
    cautions = [*cautions, *forecaster.cautions, *draft.cautions, *readings.cautions(sensors), *reported.cautions]
    cautions += keeps_missing(assurance.checks)
    tanks = pd.DataFrame(
        {
            "tank": model.tanks,
            "level_m": [sensor.level_m for sensor in sensors],
            "min_level_m": limits.min_level_m,
            "max_level_m": limits.max_level_m,
            "reading_m": readings.levels_m,
            "fault": [sensor.fault for sensor in sensors],
        }
    )
    return Plan(
        study=study.name,
        controller=request.name,
        start=clock.after(0),
        guaranteed=assurance.guaranteed,
        guaranteed_hours=assurance.hours,
        verdict=assurance.verdict,
        risks=[risk.text for risk in at_risk],
        notes=[
            *cautions,
            *notes,
            *readings.notes,
            *reported.differences,
            *_forecast_notes(study, forecaster, model, clock),
            *_draft_notes(request, draft),
            *(kept_limits(setup.controlled) if setup.controlled else ()),
            *_left_out(model, limits, observation.peak_kw),
        ],
        cautions=cautions,
        currency=forecaster.tariff.currency,
        hours=schedule.by_hour(envelope, observation, forecaster.price_known, clock, assurance.hours),
        pumps=schedule.on_and_off(draft.spells, clock),
        tanks=tanks[tanks.tank.isin(list(envelope.levels_m))].reset_index(drop=True),
        handover=draft.handover(request, assurance.checks),
        unproven=assurance.unproven,
        differences=reported.differences,
        plant=reported.plant(clock, observation.hour),
    )


def _handover(previous: Plan | str | Path | None) -> tuple[Handover | None, list[str]]:
    if isinstance(previous, Plan):
        return previous.handover, []
    return found_at(Path(previous)) if previous else (None, [])


def _orders(setup: Setup, observation: Observation, unavailable: Collection[str]) -> Orders:
    if setup.controlled:
        check_scheduled(unavailable, setup.controlled, "--unavailable")
    elif unavailable:
        raise InputError("--unavailable: a linear model has no pumps. Leave it out.")
    return observation.orders.without(unavailable)


def _planning_kind(study: Study, name: str | ControllerFactory | None) -> ControllerKind:
    if callable(name):
        return ControllerKind(getattr(name, "__name__", "own"), "the user's own", factory=partial(made_by, name))
    if not isinstance(name, str | None):
        raise InputError(f"The controller is {name!r}. Give a built-in one's name, or your own class or factory.")
    if name is None:
        able = [name for name in study.controller_names if not kind_of(name).why_no_plan]
        return kind_of(lead_controller(able)) if able else RECOMMENDED
    able = [kind.name for kind in KINDS.values() if not kind.why_no_plan]
    if not (kind := find_kind(name)):
        raise InputError(f"--controller: there is no controller {name!r}. {suggest(name, able)}")
    if kind.why_no_plan:
        raise InputError(f"--controller {name} {kind.why_no_plan}, so it has no plan. Choose from: {', '.join(able)}.")
    return kind


def _context(
    study: Study, kind: ControllerKind, system: ControlledNetwork | LinearSystem, given: Outline | None
) -> tuple[Context, list[str]]:
    """With notes, which say where a surrogate was found once one has been asked for."""
    notes: list[str] = []
    if isinstance(system, LinearSystem):
        model = given if isinstance(given, Model) else system.model
        return Context(None, model, system.limits, study.tuning, 1, lambda: model), notes

    def surrogate() -> Model:
        if isinstance(given, Model):
            check_model(given, system, "model")
            return given
        found, path = saved_model(study, system)
        notes.append(f"Model: {path}.")
        return found

    outline = outline_of(system)
    if kind.on_hydraulics:  # there, a surrogate serves only to read the plans that were made on it
        try:
            outline = found if len((found := surrogate()).stations) == len(system.stations) else outline
        except InputError:
            if isinstance(given, Model) or (study.model and isinstance(load_model(study.model), Model)):
                raise
        if not isinstance(outline, Model):
            notes.clear()
    filed = system.at_fixed_speed() if kind.at_fixed_speed else system
    return Context(filed, outline, filed.limits, study.tuning, 1, surrogate), notes


def _draft_notes(request: Request, draft: Draft) -> list[str]:
    notes, clock = list(draft.notes), request.clock
    if why := draft.handed_back:
        notes.append(f"The stations are best left to the file's own rules, as {why}. This is what they will do.")
    if abs(clock.moved_minutes - clock.late_s / 60) > NOTICED_MINUTES:
        notes.append(f"{request.name} plans whole hours, so it takes the levels as those of {clock.start:%a %H:%M}.")
    return notes


def _forecast_notes(study: Study, forecaster: Forecaster, model: Outline, clock: Clock) -> list[str]:
    notes, known = (
        [f"Prices: {forecaster.tariff.description}.", f"Demand: {forecaster.demand_note}."],
        forecaster.price_known,
    )
    if not known.all():
        notes.append(
            f"{(~known).sum()} hours have no price yet, the first at {clock.label(int(known.argmin()))}. "
            "The day before stands in for them."
        )
    if (days := len(model.demand_lps) // 24) > 1 and not study.start and study.patterns_begin == "start":
        notes.append(
            f"The network's patterns last {days} days, and are taken to begin on Monday. If they do not, set "
            "the study's start to a day on which they begin."
        )
    return notes


def _left_out(model: Outline, limits: Limits, peak_kw: float) -> list[str]:
    notes = {
        "The cost leaves out the pumps that keep their own rules.": model.other_peak_kw,
        "The cost leaves out the demand charge.": limits.charge_per_kw_day,
        "The plan counts any peak as a new one. Give the billing period's as --peak.": limits.charge_per_kw_day
        and not peak_kw,
    }
    return [note for note, applies in notes.items() if applies]
