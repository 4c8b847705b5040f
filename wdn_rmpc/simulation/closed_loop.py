"""The closed loop: one controller on one plant, hour by hour."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.model.exchange import Controller, Decision, Observation, Plant, Switch
from wdn_rmpc.model.surrogate import Outline
from wdn_rmpc.model.switching import idle_switches, switches_after
from wdn_rmpc.results.runs import Episode, Run
from wdn_rmpc.setup.opened import Setup
from wdn_rmpc.simulation.recorder import Recorder
from wdn_rmpc.simulation.scenarios import scenarios_of
from wdn_rmpc.simulation.sensors import Sensors


def close_loop(
    setup: Setup,
    model: Outline,
    episode: Episode,
    plant: Plant,
    controller: Controller | None,
    *,
    knows_future: bool = False,
    tick: Callable[[int], None] = lambda hour: None,
) -> Run:
    """Without a controller, the plant is left to its own rules."""
    true_demand_lps = scenarios_of(setup).demand_lps(episode)
    recorder = Recorder(setup, model, episode, np.array(plant.levels_m, dtype=float))
    sensors = Sensors(episode, model.storage)
    switches: Mapping[int, Sequence[Switch]] = idle_switches(model)
    source_lps: Mapping[str, float] = {}
    for hour in range(episode.hours):
        observation = setup.forecaster.observe(
            model,
            episode.first_hour + hour,
            pattern_hour=hour,
            levels_m=recorder.levels_m,
            peak_kw=recorder.paid_kw(hour),
            switches=switches,
        )
        observation = replace(observation, source_lps=source_lps)
        decision = Decision(np.full(len(model.stations), np.nan))
        if controller:
            if knows_future:
                told = _with_demand(observation, true_demand_lps[hour:])
            else:
                told = replace(observation, levels_m=sensors.read_m(hour, observation.levels_m))
            started = time.perf_counter()
            answer = controller.decide(told)
            recorder.run.solve_ms.append(round(1000 * (time.perf_counter() - started), 3))
            decision = _checked(answer, observation)
        done = plant.step(decision)
        source_lps = done.source_lps
        switches = done.switches or switches_after(model, setup.limits, observation, decision)
        recorder.note(observation, decision, done, true_demand_lps[hour])
        tick(hour + 1)
    return recorder.finish()


def _with_demand(observation: Observation, demand_lps: Array) -> Observation:
    """Past the run's end, the forecast stands."""
    known = demand_lps[: len(observation.demand_lps)]
    return replace(observation, demand_lps=np.append(known, observation.demand_lps[len(known) :]))


def _checked(answer: Any, observation: Observation) -> Decision:
    decision = answer if isinstance(answer, Decision) else Decision(answer)
    flows, stations = np.atleast_1d(np.array(decision.flow_lps, dtype=float)), observation.price_per_kwh.shape[1]
    asked = f"In hour {observation.hour} the controller asked for"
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
