"""The closed loop: one controller on one plant, hour by hour."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.model.exchange import Controller, Decision, Hour, Observation, Plant, Switch
from wdn_rmpc.model.limits import LEVEL_TOLERANCE_M
from wdn_rmpc.model.surrogate import Model
from wdn_rmpc.study.rigs import Episode
from wdn_rmpc.study.setup import Setup

PRESSURE_TOLERANCE_M = 0.01
POWER_TOLERANCE = 0.01  # of the cap


@dataclass
class Run:
    """One episode's outcome: the columns of timeseries.csv, and the facts that have no place there."""

    columns: dict[str, list[Any]] = field(default_factory=dict)
    solve_ms: list[float] = field(default_factory=list)
    stored_m3: float = 0.0  # at the end, less at the start
    phantom_m3: float = 0.0
    spilled_m3: float = 0.0
    max_starts: int | None = None  # of one pump in any 24 hours
    dry_hours: dict[str, int] = field(default_factory=dict)
    warnings: dict[str, int] = field(default_factory=dict)
    fixed_speed_cost: float | None = None  # the adjusted cost of the same volumes without variable speed


def close_loop(
    setup: Setup, model: Model, episode: Episode, plant: Plant, controller: Controller | None,
    foresight: bool = False, tick: Callable[[int], None] = lambda hour: None,
) -> Run:  # fmt: skip
    """Without a controller, the plant is left to its own rules."""
    study, stations = setup.study, len(model.stations)
    demand_lps = setup.rig.demand_lps(episode)
    scribe = _Scribe(setup, model, episode, np.array(plant.levels_m, dtype=float))
    switches: Any = {i: [Switch()] * len(s.steps.names) for i, s in enumerate(model.stations) if s.steps}
    for hour in range(episode.hours):
        forecast, bound = setup.forecast(model, episode.first_hour, hour)
        price = setup.prices.ahead(episode.first_hour + hour, study.horizon_hours, stations)
        seen = Observation(hour, scribe.levels_m.copy(), price, forecast, bound, scribe.paid_kw(hour), switches)
        decision = Decision(np.full(stations, np.nan))
        if controller:
            truth = demand_lps[hour : hour + len(forecast)]
            told = replace(seen, demand_lps=np.append(truth, forecast[len(truth) :])) if foresight else seen
            started = time.perf_counter()
            answer = controller.decide(told)
            scribe.run.solve_ms.append(round(1000 * (time.perf_counter() - started), 3))
            decision = _checked(answer, stations, hour)
        done = plant.step(decision)
        switches = done.switches
        scribe.note(seen, decision, done, demand_lps[hour])
        tick(hour + 1)
    return scribe.finish()


def _checked(answer: Any, stations: int, hour: int) -> Decision:
    decision = answer if isinstance(answer, Decision) else Decision(answer)
    flows = np.atleast_1d(np.array(decision.flow_lps, dtype=float))
    if flows.shape != (stations,) or not np.isfinite(flows).all() or (flows < -1e-6).any():
        raise InputError(f"In hour {hour} the controller asked for {flows}. Return {stations} flows of 0 L/s or more.")
    return replace(decision, flow_lps=flows.clip(0))


class _Scribe:
    """Scores each hour as it comes, so that memory holds nothing but results."""

    def __init__(self, setup: Setup, model: Model, episode: Episode, levels_m: Array) -> None:
        self._setup, self._model, self._first_hour = setup, model, episode.first_hour
        self.run, self.levels_m, self._initial_m = Run(), levels_m, levels_m
        self._billing_h = 24 * (setup.study.prices.billing_days or setup.study.days)
        self._block_h, self._peak_kw = episode.hours, 0.0
        self._dry = np.zeros(len(levels_m), dtype=int)
        self._starts: list[Array] = []
        self._warnings: Counter[str] = Counter()
        nodes, least = setup.site.network.nodes if setup.site else [], setup.limits.min_pressure_m
        self._least_m = np.array([least.get(node, -np.inf) for node in nodes])
        self._consumers = setup.site.network.demand_nodes if setup.site else np.zeros(0, dtype=int)
        self._caps_kw = np.array([drive.max_kw for drive in setup.limits.drives])

    def paid_kw(self, hour: int) -> float:
        """The peak that the billing period of this hour has reached before it."""
        return self._peak_kw if hour % self._billing_h else 0.0

    def note(self, seen: Observation, decision: Decision, done: Hour, demand_lps: float) -> None:
        model, limits, hour = self._model, self._setup.limits, seen.hour
        levels = np.array(done.levels_m, dtype=float)
        price, cost = self._setup.prices.bill(self._first_hour + hour, done)
        peak_kw = done.energy_kwh if done.peak_kw is None else done.peak_kw
        self._peak_kw = max(peak_kw, seen.peak_kw)
        period_days = min(self._billing_h, self._block_h - hour // self._billing_h * self._billing_h) / 24

        dry = np.zeros(len(levels), dtype=bool) if done.dry is None else done.dry
        if done.phantom_m3 is not None:
            dry = dry | (done.phantom_m3 > 0)
            self.run.phantom_m3 += float(done.phantom_m3.clip(0).sum())
            self.run.spilled_m3 += float((-done.phantom_m3).clip(0).sum())
        least_m, short = np.nan, False
        if done.pressure_m is not None and done.unbalanced_s < 3600:
            least_m = done.pressure_m[self._consumers].min(initial=np.inf)
            short = (done.pressure_m < self._least_m - PRESSURE_TOLERANCE_M).any()
        over = peak_kw > limits.max_total_kw * (1 + POWER_TOLERANCE)
        if done.station_peak_kw is not None:
            over |= (done.station_peak_kw > self._caps_kw * (1 + POWER_TOLERANCE)).any()

        row = {"hour": self._first_hour + hour, "price": price, "demand_lps": demand_lps}
        row |= {"energy_kwh": done.energy_kwh, "cost": cost}
        row |= {f"level_m:{name}": level for name, level in zip(model.tanks, levels, strict=True)}
        for kind, flows in (("request_lps", decision.flow_lps), ("flow_lps", done.flow_lps)):
            row |= {f"{kind}:{name}": flow for name, flow in zip(model.station_names, flows, strict=True)}
        row |= {
            "forecast_lps": seen.demand_lps[0],
            "min_pressure_m": least_m,
            "peak_kw": peak_kw,
            "demand_charge": (self._peak_kw - seen.peak_kw) * limits.charge_per_kw_day * period_days,
            "starts": np.nan if done.pump_starts is None else done.pump_starts.sum(),
            "violation": int(dry.any() or limits.outside_m(levels).max() > LEVEL_TOLERANCE_M),
            "dry": int(dry.any()),
            "pressure_violation": int(short),
            "power_violation": int(over),
            "inside_bounds": self._inside(seen, decision, levels),
            "solver_failure": int(decision.solver_failed),
            "unbalanced_s": done.unbalanced_s,
        }
        for name, value in row.items():
            self.run.columns.setdefault(name, []).append(value if isinstance(value, int) else float(value))
        self.levels_m = levels
        self._dry += dry
        self._warnings.update(done.warnings)
        if done.pump_starts is not None:
            self._starts = [*self._starts[-23:], done.pump_starts]
            self.run.max_starts = max(self.run.max_starts or 0, int(self._own_starts().max()))

    def finish(self) -> Run:
        storage = self._model.storage
        self.run.stored_m3 = float(storage.volume_m3(self.levels_m) - storage.volume_m3(self._initial_m))
        self.run.dry_hours = {name: int(h) for name, h in zip(storage.names, self._dry, strict=True) if h}
        self.run.warnings = dict(self._warnings)
        return self.run

    def _own_starts(self) -> Array:
        """Of each controlled pump, in the last 24 hours."""
        site, starts = self._setup.site, np.sum(self._starts, axis=0)
        return starts[site.network.places(p for s in site.stations for p in s.pumps)] if site else starts

    def _inside(self, seen: Observation, decision: Decision, levels_m: Array) -> float:
        """Whether the hour's disturbance was within the paper's E."""
        if np.isnan(decision.flow_lps).any():
            return np.nan
        model, x = self._model, self._model.storage.state(seen.levels_m)
        predicted = model.dynamics(x, decision.flow_lps, np.array([seen.hour]), seen.demand_lps[:1])
        box = model.box_m(seen.demand_bound_lps[0], seen.levels_m)
        return float((np.abs(model.storage.state(levels_m) - predicted) <= box + 1e-9).all())
