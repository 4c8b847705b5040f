"""A week of the file's own operation, and the defaults that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.exchange import Decision
from wdn_rmpc.model.history import WEEK_H, most_in_a_day
from wdn_rmpc.network.conditions import Conditions, with_conditions
from wdn_rmpc.network.elements import CUT_OFF_M, HOUR_S, Network
from wdn_rmpc.network.engine import UNBALANCED, Engine, Link
from wdn_rmpc.network.settings import write_settings
from wdn_rmpc.network.stations import Station
from wdn_rmpc.plants.epanet import EpanetPlant, released_inp
from wdn_rmpc.plants.record import Record

HEADROOM = 0.02  # of a tank's depth: "just under the top"
GOOD_PRESSURE_M, PRESSURE_ALLOWANCE_M = 25.0, 1.0


@dataclass(frozen=True)
class Baseline:
    network: Network
    stations: Sequence[Station]
    week: Record  # its energy is EPANET's own, for the file as it is
    # A row per hydraulic step and a column per pump, with 0 where the pump rests.
    step_speed: Array
    step_lps: Array  # scaled to speed 1
    step_l: Array
    starts_per_day: Array  # each pump's most in 24 hours
    doubts: Sequence[str] = ()  # what looks like a slip in the file

    @classmethod
    def of(cls, network: Network, stations: Sequence[Station]) -> "Baseline":
        conditions = Conditions(WEEK_H)
        with EpanetPlant(network, with_conditions(network, conditions, hourly=False), stations) as plant:
            first, idle = plant.levels_m, np.zeros(len(stations))
            hours = [plant.step(Decision(idle)) for _ in range(WEEK_H)]
        before = np.array([first, *(hour.levels_m for hour in hours[:-1])])
        requests = np.zeros((WEEK_H, len(stations)))
        speed, flow_lps, seconds = (
            np.concatenate([getattr(hour, name) for hour in hours])
            for name in ("step_pump_speed", "step_pump_lps", "step_s")
        )
        started = [(k * HOUR_S + second, pump) for k, hour in enumerate(hours) for second, pump in hour.started or ()]
        starts_s = [[time_s for time_s, pump in started if pump == i] for i in range(len(network.pumps))]
        return cls(
            network=network,
            stations=stations,
            week=Record.of(hours, conditions.demand_lps(network), before, requests),
            step_speed=speed.round(5),
            step_lps=flow_lps / np.where(speed > 0, speed, np.inf),
            step_l=flow_lps * seconds[:, None],
            starts_per_day=np.array([most_in_a_day(times_s) for times_s in starts_s]),
        )

    @property
    def works(self) -> bool:
        """Whether the file has an operation of its own that a saving could be claimed against."""
        return bool(self.week.pump_kwh.any() and self.week.dry.all(axis=1).mean() < 0.1)

    @property
    def rides_full(self) -> Array:
        """The tanks that are full in most hours, with an inlet that shuts. EPANET shuts it a step late at times."""
        return (self.week.full.mean(axis=0) > 0.5) & ((self.week.phantom_m3 < 0).mean(axis=0) < 0.05)

    @cached_property
    def duty_lps(self) -> Array:
        """The flow, at speed 1, at which each pump moves its water. An idle one goes by its twin, or a trial."""
        pumps = self.network.pumps
        lifted_l = self.step_l * (self.step_lps < [pump.curve[-1, 0] for pump in pumps])  # beyond, it adds no head
        moved_l = lifted_l.sum(axis=0)
        curves = [pump.curve[:, :2] for pump in pumps]
        duty = (self.step_lps * lifted_l).sum(axis=0) / np.maximum(moved_l, 1e-9)
        for station in self.stations:
            places = self.network.places(station.every_pump)
            for i in (i for i in places if not moved_l[i]):
                twins = [j for j in places if moved_l[j] and np.array_equal(curves[i], curves[j])]
                duty[i] = duty[twins[0]] if twins else 0.0
        return duty if duty.all() else np.where(duty > 0, duty, self._tried_lps(duty == 0))

    def _tried_lps(self, wanted: Array) -> Array:
        """Each wanted pump's flow if it starts at time 0, or else the flow that its curves were made for."""
        network = self.network
        flows_lps = np.array([pump.design_lps for pump in network.pumps])
        for station in self.stations:
            if not wanted[network.places(station.pumps)].any():
                continue
            with Engine(released_inp(network, Conditions(1), [station])) as engine:
                for stage in station.stages:
                    in_series = [other.pumps[0].link for other in station.stages if other is not stage]
                    for pump, i in zip(stage.pumps, network.places(stage.pumps), strict=True):
                        write_settings(engine, network, station.settings([pump.link, *in_series], 1.0, False))
                        balanced = engine.solve() != UNBALANCED
                        flow_lps = engine.number("linkvalue", pump.link + 1, Link.FLOW) * network.lps_per_unit
                        if balanced and 0.1 * pump.design_lps < flow_lps < pump.last_lps:
                            flows_lps[i] = flow_lps
        return flows_lps

    @cached_property
    def varies_speed(self) -> Array:
        """The pumps that the file runs at several speeds, and so through a drive."""
        return ((self.step_speed > 0) & (self.step_speed < self.step_speed.max(axis=0))).any(axis=0)

    def pressure_floors_m(self) -> dict[str, float]:
        """The default limit for each consumer. Hours in which the file's own operation fails set no standard."""
        week, nodes = self.week, self.network.demand_nodes
        sound = week.balanced & ~week.dry.any(axis=1)
        pressure_m = week.pressure_m[sound if sound.any() else week.balanced][:, nodes]
        lowest_m = np.where(pressure_m > CUT_OFF_M, pressure_m, np.inf).min(axis=0, initial=np.inf)
        return {
            self.network.nodes[node]: round(min(float(m), GOOD_PRESSURE_M) - PRESSURE_ALLOWANCE_M, 2)
            for node, m in zip(nodes, lowest_m, strict=True)
            if m < np.inf
        }

    def band(self) -> tuple[Array, Array]:
        """Half full to just under the top; lower where the file's own operation goes lower without running dry."""
        tanks, week = self.network.tanks, self.week
        half = [tank.filled_to(0.5) for tank in tanks]
        own = np.where(week.dry.any(axis=0), np.inf, np.minimum(week.before_m[0], week.levels_m.min(axis=0)))
        lower = np.maximum(np.floor(np.minimum(half, own) * 1000 + 1e-6) / 1000, [t.bottom_m for t in tanks])
        upper = np.round([tank.top_m - HEADROOM * (tank.top_m - tank.bottom_m) for tank in tanks], 3)
        return lower, np.where(self.rides_full, np.inf, upper)

    def spend(self) -> Array:
        """Each station's energy over the week, weighed by the file's prices where it has them."""
        tariff = self.network.tariff_per_kwh(WEEK_H)
        by_pump = (self.week.pump_kwh * (tariff if tariff.any() else 1)).sum(axis=0)
        return np.array([by_pump[self.network.places(station.pumps)].sum() for station in self.stations])
