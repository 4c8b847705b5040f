"""A plant to try the service on: EPANET, with instruments and a PLC that falls back on the file's own controls."""

import math
from collections.abc import Mapping
from datetime import UTC, date, datetime, time, timedelta
from typing import Any

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.config.history_settings import TagSettings
from wdn_rmpc.config.live_settings import LiveSettings, PumpTags
from wdn_rmpc.config.schema import DemandSettings, Scenario, Study
from wdn_rmpc.model.history import HOUR_S
from wdn_rmpc.network.engine import Link, Node
from wdn_rmpc.network.settings import as_state
from wdn_rmpc.network.simulator import Simulator
from wdn_rmpc.plants.epanet import released_inp
from wdn_rmpc.results.runs import Episode
from wdn_rmpc.service.site import driven_pumps, network_to_serve
from wdn_rmpc.setup.forecaster import Forecaster
from wdn_rmpc.setup.meters import Meters
from wdn_rmpc.setup.opened import Setup
from wdn_rmpc.simulation.scenarios import NetworkScenarios, scenarios_of

HEARTBEAT = "PLC.Heartbeat"
SCAN_S = 60
MISSED_BEATS = 2
# Unless the study has scenarios of its own.
UNLIKE_ITS_FILE = Scenario(name="demo", demand="zonal", pump_wear=0.03, pipe_ageing=0.05)
_UNITS = {"level": "m", "state": None, "speed": "%", "flow": "L/s", "power": "kW", "pressure": "m"}


def tag(element: str, what: str) -> str:
    return f"{element}.{what.capitalize()}"


class DemoPlant:
    """It begins as the study's first scenario does in `run`, and repeats that scenario's demand when it ends."""

    def __init__(self, study: Study) -> None:
        study = _without_measured_demand(study)
        filed = network_to_serve(study)
        zone, is_known = Meters.of(study, filed).clock(study)
        self._timezone = study.prices.timezone if is_known else "UTC"
        self._first_day = study.start or Forecaster.for_run(study, filed).tariff.start or date.today()
        setup = Setup.of(self._dated(study))
        first = datetime.combine(self._first_day, time(), zone if is_known else UTC)
        self.start_s = self.now_s = int((first + timedelta(hours=filed.network.clock_hour)).timestamp())

        scenario = study.scenarios[0] if "scenarios" in study.model_fields_set else UNLIKE_ITS_FILE
        scenarios = scenarios_of(setup.true_to(scenario))
        assert isinstance(scenarios, NetworkScenarios)
        self._controlled = controlled = scenarios.controlled
        network, links = controlled.network, controlled.scheduled_links
        self._hours = math.ceil(study.hours / network.period_h) * network.period_h
        conditions = scenarios.conditions(Episode(scenario, study.seeds[0], 0, self._hours))
        self._gauges = {name: network.nodes.index(name) for name in study.pressure.gauges}
        heads = [(node, int(Node.HEAD)) for node in self._gauges.values()]
        meters = [(pump.link, int(code)) for code in (Link.FLOW, Link.POWER_KW) for pump in network.pumps]
        remote_inp = released_inp(network, conditions, controlled.stations, controlled.valves)
        self._remote = Simulator(network, remote_inp, links, heads, meters)
        self._local = Simulator(network, released_inp(network, conditions, ()), links, heads, meters)
        self._states, self._driven = self._local.initial_states.copy(), driven_pumps(filed)
        self._scan_s = (
            study.live.scan_seconds if study.live and "scan_seconds" in study.live.model_fields_set else SCAN_S
        )
        self._beat, self._remote_until_s = 0, 0

        self.tanks = [tank.name for tank in network.tanks]
        self.is_remote = False
        self.levels_m = np.array([tank.initial_m for tank in network.tanks])
        self.energy_kwh = 0.0
        self.stuck: dict[str, float] = {}  # settings that pumps keep, whatever they are told

    def study_for(self, study: Study, url: str) -> Study:
        """With this plant's address and tags in place of any real one's."""
        tags = {
            tag(name, what): TagSettings.model_validate({what: name, "unit": _UNITS[what]})
            for name, what in self._measured()
        }
        pumps = {
            name: PumpTags(
                command=tag(name, "command"),
                speed=tag(name, "setpoint") if name in self._driven else None,
                full_speed=100,
                available=tag(name, "available"),
            )
            for name in self._controlled.top_settings
        }
        live = LiveSettings(url=url, scan_seconds=self._scan_s, heartbeat=HEARTBEAT, pumps=pumps)
        tanks = {name: each.model_copy(update={"tag": None}) for name, each in study.tanks.items()}
        return self._dated(study).model_copy(update={"tags": tags, "tanks": tanks, "live": live})

    def inputs(self) -> dict[str, Any]:
        """The tags that the PLC reads, with their first values."""
        names = self._controlled.top_settings
        found: dict[str, Any] = {HEARTBEAT: 0} | {tag(name, "setpoint"): 100.0 for name in self._driven}
        return (
            found | {tag(name, "command"): False for name in names} | {tag(name, "available"): True for name in names}
        )

    def outputs(self) -> dict[str, Any]:
        """What the instruments show now."""
        return {tag(name, what): value for (name, what), value in self._measured().items()}

    def advance(self, until_s: int, inputs: Mapping[str, Any]) -> None:
        if inputs[HEARTBEAT] != self._beat:
            self._beat, self._remote_until_s = inputs[HEARTBEAT], self.now_s + MISSED_BEATS * self._scan_s
        was_remote, self.is_remote = self.is_remote, self.now_s < self._remote_until_s
        if self.is_remote or was_remote:
            self._set(self._commanded(inputs))
        while self.now_s < until_s:
            self._step(min(until_s - self.now_s, HOUR_S - self._clock_s % HOUR_S))

    def _commanded(self, inputs: Mapping[str, Any]) -> dict[int, float]:
        """By link. Once the heartbeat is lost, the pumps that run go back to their usual speed."""
        controlled, names = self._controlled, self._controlled.network.links
        settings: dict[int, float] = {}
        for station, drive in zip(controlled.stations, controlled.limits.drives, strict=True):
            speeds = {}
            for pump in station.pumps:
                speed = drive.fixed_speed
                if self.is_remote and pump.name in self._driven:
                    speed = inputs[tag(pump.name, "setpoint")] / 100
                is_on = inputs[tag(pump.name, "command")] and inputs[tag(pump.name, "available")] is not False
                speeds[pump.link] = self.stuck.get(pump.name, speed if is_on else 0.0)
            settings |= station.settings([link for link, speed in speeds.items() if speed], 0.0, False) | speeds
            settings |= {gate: float(inputs[tag(names[gate], "command")]) for gate in station.gates}
        return settings | {
            each.link: each.setting if inputs[tag(each.name, "command")] else 0.0 for each in controlled.valves
        }

    def _set(self, settings: Mapping[int, float]) -> None:
        for link, setting in settings.items():
            self._states[self._remote.links.index(link)] = as_state(self._controlled.network, link, setting)

    def _step(self, seconds: int) -> None:
        steps = self._simulator.simulate(
            levels_m=self.levels_m,
            states=self._states,
            edges_s=self._clock_s + np.array([0, seconds]),
            commands=np.zeros((1, 0)),
            factors=np.ones((1, 1)),
            drift_m_per_s=np.zeros(len(self.levels_m)),
            steps_s=np.array([self._scan_s]),
        )
        self.energy_kwh += float(np.diff(steps.time_s) @ self._power_kw(steps.readings).sum(axis=-1)) / HOUR_S
        self.now_s, self.levels_m, self._states = self.now_s + seconds, steps.levels_m[-1], steps.states[-1]

    def _measured(self) -> dict[tuple[str, str], float | bool]:
        network, pumps = self._controlled.network, self._controlled.network.pumps
        readings, after = self._simulator.snapshots(
            np.array([self._clock_s]), self.levels_m[None], self._states[None], np.ones(1)
        )
        states = dict(zip(self._remote.links, after[0].tolist(), strict=True))
        flows_lps = readings[0, -2 * len(pumps) : -len(pumps)] * network.lps_per_unit
        found: dict[tuple[str, str], float | bool] = {}
        for tank, level_m in zip(network.tanks, self.levels_m.tolist(), strict=True):
            found[tank.name, "level"] = round(level_m, 3)
        for name in self._controlled.top_settings:
            found[name, "state"] = states[network.links.index(name)] != 0
        for pump, flow_lps, power_kw in zip(
            pumps, flows_lps.tolist(), self._power_kw(readings[0]).tolist(), strict=True
        ):
            found[pump.name, "flow"], found[pump.name, "power"] = round(flow_lps, 2), round(power_kw, 2)
            if pump.name in self._driven:
                found[pump.name, "speed"] = round(100 * states[pump.link], 2)
        for (name, node), head in zip(self._gauges.items(), readings[0, 2:].tolist(), strict=False):
            found[name, "pressure"] = round(head * network.m_per_unit - float(network.elevation_m[node]), 2)
        return found

    def _power_kw(self, readings: Array) -> Array:
        power_kw = readings[..., -len(self._controlled.network.pumps) :]
        return power_kw + self._controlled.ratings_under(own_rules=not self.is_remote).drive_loss_kw(power_kw)

    def _dated(self, study: Study) -> Study:
        prices = study.prices.model_copy(update={"timezone": self._timezone})
        return _without_measured_demand(study).model_copy(update={"start": self._first_day, "prices": prices})

    @property
    def _simulator(self) -> Simulator:
        return self._remote if self.is_remote else self._local

    @property
    def _clock_s(self) -> int:
        return (self.now_s - self.start_s) % (self._hours * HOUR_S)


def _without_measured_demand(study: Study) -> Study:
    """A plan needs it up to its own time, and a file of the real plant's does not follow the demo's clock."""
    return study.model_copy(update={"demand": DemandSettings(error=study.demand.error)})
