"""Make a plan: the decision that the controller would take in closed loop, with all that lies behind it."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from wdn_rmpc.control.catalogue import NAMES, hedging_for, is_known
from wdn_rmpc.control.mpc import Policy, PredictiveController
from wdn_rmpc.errors import InputError, suggest
from wdn_rmpc.model.exchange import Decision, Observation
from wdn_rmpc.model.limits import Limits
from wdn_rmpc.model.surrogate import Model
from wdn_rmpc.model.switching import next_switch, step_drives, switch_time_h
from wdn_rmpc.planning import schedule
from wdn_rmpc.planning.clock import Clock
from wdn_rmpc.planning.envelope import Envelope, risks
from wdn_rmpc.planning.forecasts import Forecasts
from wdn_rmpc.planning.memory import Handover, Memory, Pump, read_handover, recall, signature
from wdn_rmpc.planning.plan import Plan
from wdn_rmpc.planning.readings import checked_levels, saved_model
from wdn_rmpc.study.rigs import LinearRig
from wdn_rmpc.study.running import Observer, prepare_kernels
from wdn_rmpc.study.sanity import check_size
from wdn_rmpc.study.settings import Study
from wdn_rmpc.study.setup import check_model, open_site
from wdn_rmpc.study.tasks import lead_controller

KEPT_HOURS = 168  # of the model's errors
_CANNOT_PLAN = {"rules": "leaves the pumps to the file's controls", "foresight": "needs to know the future"}


def make_plan(
    study: Study, levels_m: Mapping[str, float], time: datetime | str | None, observer: Observer, *,
    model: Model | None = None, controller: str | None = None, running: Collection[str] | None = None,
    previous: Plan | str | Path | None = None, peak_kw: float = 0.0,
) -> Plan:  # fmt: skip
    name = _controller_name(study, controller)
    if not 0 <= peak_kw < math.inf:
        raise InputError(f"--peak is {peak_kw}: give the billing period's peak so far in kW, which is 0 or more.")
    handover = previous.handover if isinstance(previous, Plan) else read_handover(Path(previous)) if previous else None
    site, notes = open_site(study), []
    if site is None:
        rig = LinearRig.of(study)
        model, limits = model or rig.model, rig.limits
    elif model:
        check_model(model, site, "model")
        limits = site.limits
    else:
        (model, path), limits = saved_model(study, site), site.limits
        notes.append(f"Model: {path}.")
    check_size(study, len(model.error_m), len(model.stations), [name])

    levels = checked_levels(levels_m, model.storage, has_walls=site is not None)
    ahead = Forecasts.at(time, study, site, model)
    memory, assumed = recall(handover, running, model, ahead.clock)
    switches = {i: [pump.switch(ahead.hour) for pump in pumps] for i, pumps in memory.pumps.items()}
    seen = Observation(
        ahead.hour, levels, ahead.price_per_kwh, ahead.demand_lps, ahead.demand_bound_lps, peak_kw, switches
    )
    prepare_kernels(observer)
    decision, policy = _decide(name, study, model, limits, seen, memory)

    envelope = Envelope.of(policy, model, limits, seen)
    at_risk = risks(envelope, policy, model, limits, seen, ahead.clock)
    guaranteed_hours = min([envelope.covered_h, *(risk.hour for risk in at_risk)])
    tanks = pd.DataFrame(
        {"tank": model.tanks, "level_m": levels, "min_level_m": limits.min_level_m, "max_level_m": limits.max_level_m}
    )
    return Plan(
        study=study.name,
        controller=name,
        start=ahead.clock.after(0),
        guaranteed=not at_risk,
        guaranteed_hours=guaranteed_hours,
        verdict=_verdict(bool(at_risk), guaranteed_hours, study.horizon_hours, ahead.clock),
        risks=[risk.text for risk in at_risk],
        notes=[*notes, *ahead.notes, *assumed, *_left_out(model, limits, peak_kw)],
        currency=ahead.currency,
        hours=schedule.by_hour(envelope, ahead, guaranteed_hours),
        pumps=schedule.on_and_off(policy.timetable, model, ahead.clock),
        tanks=tanks[tanks.tank.isin(list(envelope.levels_m))].reset_index(drop=True),
        handover=Handover(
            model=signature(model),
            start_s=ahead.clock.start.timestamp(),
            now=memory,
            next=_an_hour_on(memory, model, limits, seen, decision),
        ),
    )


def _controller_name(study: Study, name: str | None) -> str:
    able = [name for name in NAMES if name not in _CANNOT_PLAN]
    if name is None:
        return lead_controller([name for name in study.controller_names if name not in _CANNOT_PLAN] or ["robust"])
    if name in _CANNOT_PLAN:
        raise InputError(
            f"--controller {name} {_CANNOT_PLAN[name]}, so it has no plan. Choose from: {', '.join(able)}."
        )
    if not is_known(name):
        raise InputError(f"--controller: there is no controller {name!r}. {suggest(name, able)}")
    return name


def _decide(
    name: str, study: Study, model: Model, limits: Limits, seen: Observation, memory: Memory
) -> tuple[Decision, Policy]:
    hedging = hedging_for(name, model, study.robust.coverage, study.robust.hours)
    # It hears of each past hour what it would have heard in closed loop: the bound first, and then the error.
    errors = memory.errors_with(model.storage.state(seen.levels_m))
    for hour, (bound, error) in enumerate(zip(memory.bounds_lps, errors, strict=True), seen.hour - len(errors)):
        then = replace(seen, hour=hour, demand_bound_lps=np.full(study.horizon_hours, bound))
        hedging.hedge(then, None)
        hedging.hedge(then, np.array(error))
    controller = PredictiveController(model, limits, hedging, study.horizon_hours, study.solver)
    with threadpool_limits(1):
        decision = controller.decide(seen)
    if not controller.policy:
        raise InputError(f"{study.source}: no solver found a plan. Check the levels, or try another --controller.")
    return decision, controller.policy


def _an_hour_on(memory: Memory, model: Model, limits: Limits, seen: Observation, decision: Decision) -> Memory:
    """If the plan's first hour is carried out."""
    x, hour, pumps = model.storage.state(seen.levels_m), seen.hour, {}
    for i, switches in seen.switches.items():
        steps = model.stations[i].steps
        assert steps
        drives = step_drives(limits.drives[i], len(switches), steps.bypass_first)
        pumps[i] = [
            Pump.of(next_switch(switch, switch_time_h(switch, float(duty), drive, hour), hour), hour + 1)
            for switch, duty, drive in zip(switches, decision.duty[i], drives, strict=True)
        ]
    expected = model.dynamics(x, decision.flow_lps, np.array([hour]), seen.demand_lps[:1])[0]
    errors, bounds = memory.errors_with(x)[-KEPT_HOURS:], [*memory.bounds_lps[-KEPT_HOURS:], seen.demand_bound_lps[0]]
    return Memory(expected_m=expected.tolist(), errors_m=errors, bounds_lps=bounds, pumps=pumps)


def _verdict(at_risk: bool, hours: int, horizon: int, clock: Clock) -> str:
    if at_risk:
        return f"LIMITS NOT GUARANTEED{f' after {clock.label(hours)}' * (hours > 0)}."
    span = f"the next {hours} hours" if hours > 1 else "the next hour"
    terms = "errors stay within their bounds" + " and flows are corrected each hour" * (hours > 1)
    later = " Later hours keep a reserve, and rely on a new plan each hour." * (hours < horizon)
    return f"Limits are guaranteed for {span}, to {clock.label(hours)}, if {terms}.{later}"


def _left_out(model: Model, limits: Limits, peak_kw: float) -> list[str]:
    loose = [tank.name for tank in model.storage.tanks if tank.state is None]
    notes = {
        f"No controlled station can steer {', '.join(loose)}, so the plan says nothing of it.": loose,
        "The cost leaves out the pumps that keep their own rules.": model.other_peak_kw,
        "The cost leaves out the demand charge.": limits.charge_per_kw_day,
        "The plan counts any peak as a new one. Give the billing period's as --peak.": limits.charge_per_kw_day
        and not peak_kw,
    }
    return [note for note, applies in notes.items() if applies]
