"""Score each hour of a run as it comes."""

from collections import Counter, defaultdict

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.exchange import Decision, Hour, Observation
from wdn_rmpc.model.history import PumpHistory
from wdn_rmpc.model.storage import Storage
from wdn_rmpc.model.surrogate import Model, Outline
from wdn_rmpc.network.elements import HOUR_S
from wdn_rmpc.plants.outline import tank_model
from wdn_rmpc.plants.violations import dry_tanks, peak_kw, violations
from wdn_rmpc.results.pump_runs import runs_within
from wdn_rmpc.results.runs import Episode, Run
from wdn_rmpc.setup.opened import Setup
from wdn_rmpc.simulation.compliance import Compliance


class Recorder:
    """Memory holds nothing but results, however long the run."""

    def __init__(self, setup: Setup, model: Outline, episode: Episode, levels_m: Array) -> None:
        self._setup, self._model, self._first_hour = setup, model, episode.first_hour
        self.run, self.levels_m, self._initial_m = Run(), levels_m, levels_m
        self._billing_h = 24 * (setup.study.prices.billing_days or setup.study.days)
        self._block_h, self._peak_kw = episode.hours, 0.0
        self._dry = np.zeros(len(levels_m), dtype=int)
        self._histories: dict[int, PumpHistory] = defaultdict(PumpHistory)  # by pump
        self._warnings: Counter[str] = Counter()
        controlled = setup.controlled
        scheduled = (pump for station in controlled.stations for pump in station.pumps) if controlled else ()
        self._scheduled = controlled.network.places(scheduled) if controlled else None
        pumps = [pump.name for pump in setup.controlled.network.pumps] if setup.controlled else []
        self._compliance = Compliance(setup.forecaster.orders, setup.limits.sources, pumps)

    def paid_kw(self, hour: int) -> float:
        """The peak that the billing period of this hour has reached before it."""
        return self._peak_kw if hour % self._billing_h else 0.0

    def note(self, observation: Observation, decision: Decision, done: Hour, demand_lps: float) -> dict[str, float]:
        """Gives the hour's row."""
        model, limits, hour = self._model, self._setup.limits, observation.hour
        levels = np.array(done.levels_m, dtype=float)
        price, cost = self._setup.forecaster.tariff.bill(self._first_hour + hour, done)
        self._peak_kw = max(peak_kw(done), observation.peak_kw)
        period_days = min(self._billing_h, self._block_h - hour // self._billing_h * self._billing_h) / 24

        if done.phantom_m3 is not None:
            self.run.phantom_m3 += float(done.phantom_m3.clip(0).sum())
            self.run.spilled_m3 += float((-done.phantom_m3).clip(0).sum())
        broken = violations(done, limits, self._setup.controlled)

        row = {"hour": self._first_hour + hour, "price": price, "demand_lps": demand_lps}
        row |= {"energy_kwh": done.energy_kwh, "cost": cost}
        row |= {f"level_m:{name}": level for name, level in zip(model.tanks, levels, strict=True)}
        row |= {f"level_m:{name}": level for name, level in self._twin_levels_m(levels).items()}
        for kind, flows in (("request_lps", decision.flow_lps), ("flow_lps", done.flow_lps)):
            row |= {f"{kind}:{name}": flow for name, flow in zip(model.station_names, flows, strict=True)}
        row |= self._passed_over(done)
        row |= {
            "forecast_lps": observation.demand_lps[0],
            "min_pressure_m": broken["min_pressure_m"],
            "peak_kw": broken["peak_kw"],
            "demand_charge": (self._peak_kw - observation.peak_kw) * limits.charge_per_kw_day * period_days,
            "starts": np.nan if done.pump_starts is None else done.pump_starts.sum(),
            **{key: broken[key] for key in ("violation", "dry", "pressure_violation", "power_violation")},
            "inside_bounds": self._inside(observation, decision, levels),
            "solver_failure": int(decision.solver_failed),
            "unbalanced_s": done.unbalanced_s,
            "drive_loss_kwh": float(done.drive_loss_kwh),
            "unmet_demand_m3": float(done.unmet_m3),
            "impossible_s": done.impossible_s,
            "doubted_readings": decision.doubted,
            "handed_back": int(bool(decision.handed_back)),
        }
        row |= self._compliance.columns(observation.orders, self.levels_m, done)
        if why := decision.handed_back:
            self.run.handed_back[why] = self.run.handed_back.get(why, 0) + 1
        row = {name: value if isinstance(value, int) else float(value) for name, value in row.items()}
        for name, value in row.items():
            self.run.columns.setdefault(name, []).append(value)
        if controlled := self._setup.controlled:
            self.run.pump_runs += runs_within(self._first_hour + hour, done, controlled.network.pumps)
        self.levels_m = levels
        self._dry += dry_tanks(done)
        self._warnings.update(done.warnings)
        if done.pump_starts is not None:
            self._note_starts(hour, done)
        return row

    def finish(self) -> Run:
        storage = self._model.storage
        if controlled := self._setup.controlled:  # the plant's own tanks may hold more or less than the file's
            storage = Storage(tanks=[tank_model(tank, None) for tank in controlled.network.tanks])
        self.run.stored_m3 = float(storage.volume_m3(self.levels_m) - storage.volume_m3(self._initial_m))
        self.run.dry_hours = {name: int(h) for name, h in zip(storage.names, self._dry, strict=True) if h}
        self.run.warnings = dict(self._warnings)
        return self.run

    def _note_starts(self, hour: int, done: Hour) -> None:
        """A plant that gives no times is taken to start its pumps on the hour."""
        started = done.started
        if started is None:
            started = [
                (0, pump) for pump, starts in enumerate(np.asarray(done.pump_starts)) for _ in range(int(starts))
            ]
        self.run.max_starts = self.run.max_starts or 0
        for second, pump in started:
            if self._scheduled is None or pump in self._scheduled:
                now_s = hour * HOUR_S + second
                recent = PumpHistory(starts_s=self._histories[pump].recent_starts_s(now_s))
                self._histories[pump] = recent.switched(True, now_s)
                self.run.max_starts = max(self.run.max_starts, len(self._histories[pump].starts_s))

    def _passed_over(self, done: Hour) -> dict[str, float]:
        """Every run of a study has the same columns, though not all schedule the same stations."""
        if not (controlled := self._setup.controlled) or done.other_flow_lps is None:
            return {}
        flows = dict(zip((station.name for station in controlled.others), done.other_flow_lps, strict=True))
        return {f"flow_lps:{name}": flows[name] for name in controlled.passed_over}

    def _twin_levels_m(self, levels_m: Array) -> dict[str, float]:
        """Of the tanks that are simulated as a part of another."""
        if not (controlled := self._setup.controlled):
            return {}
        tanks = zip(controlled.network.tanks, levels_m, strict=True)
        heads_m = {tank.name: tank.elevation_m + level_m for tank, level_m in tanks}
        return {twin.name: twin.level_m(heads_m[twin.store]) for twin in controlled.network.twins}

    def _inside(self, observation: Observation, decision: Decision, levels_m: Array) -> float:
        """Whether the hour's disturbance was within the paper's E."""
        if not isinstance(self._model, Model) or np.isnan(decision.flow_lps).any():
            return np.nan
        model, x = self._model, self._model.storage.state(observation.levels_m)
        predicted = model.dynamics(x, decision.flow_lps, np.array([observation.hour]), observation.demand_lps[:1])
        box = model.box_m(observation.demand_bound_lps[0], observation.levels_m)
        return float((np.abs(model.storage.state(levels_m) - model.storage.reachable(predicted)) <= box + 1e-9).all())
