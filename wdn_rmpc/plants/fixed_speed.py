"""Deliver an hour's volume with pumps that are off or at full speed."""

import math
from collections.abc import Sequence

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.exchange import Switch
from wdn_rmpc.model.limits import Drive
from wdn_rmpc.model.switching import next_switch, switch_time_h
from wdn_rmpc.network.curves import joint_curve, steps
from wdn_rmpc.network.elements import HOUR_S
from wdn_rmpc.network.stations import Station
from wdn_rmpc.plants.operating_point import System, flow_at, gravity_flow


class FixedSpeed:
    """Each step switches at most once an hour: a running one runs first and an idle one last, so runs join."""

    def __init__(self, station: Station, drive: Drive) -> None:
        self._station, self._steps = station, steps(station)
        gates = bool(station.gates)
        self._drives = [Drive(min_run_h=0, min_rest_h=0)] * gates + [drive] * (len(self._steps) - gates)
        self._curves = [joint_curve(station, sum(self._steps[: i + 1], ())) for i in range(gates, len(self._steps))]
        self.switches: Sequence[Switch] = [Switch()] * len(self._steps)
        self._at_s = [HOUR_S] * len(self._steps)
        self._running = [False] * len(self._steps)

    @property
    def resting(self) -> bool:
        gates = bool(self._station.gates)
        return not any(self._running[gates:]) and (self._running[0] or not gates)

    def duty_for(self, flow_lps: float, system: System) -> Array:
        """Each step's share of the hour: whole steps, and then part of one."""
        station = self._station
        free = [0.0] * bool(station.gates) + [gravity_flow(system) * station.bypassed]
        flows = np.maximum.accumulate(free + [flow_at(curve, system, 1.0) for curve in self._curves])
        duty = ((flow_lps - flows[:-1]) / np.maximum(np.diff(flows), 1e-9)).clip(0, 1)
        if self._drives[-1].max_kw < math.inf:
            power = [np.interp(f, c[0], c[2]) for f, c in zip(flows[len(free) :], self._curves, strict=True)]
            duty[len(free) - 1 :] *= np.array(power) <= self._drives[-1].max_kw
        return duty

    def begin(self, hour: int, duty: Array) -> None:
        """Fix the hour's switching times."""
        self._running = [switch.running for switch in self.switches]
        times = [switch_time_h(*each, hour) for each in zip(self.switches, duty, self._drives, strict=True)]
        self._at_s = [round(time * HOUR_S) for time in times]
        self.switches = [next_switch(s, time, hour) for s, time in zip(self.switches, times, strict=True)]

    def move_to(self, second: int) -> int:
        """Make the switches that are due, and return the seconds until the next one."""
        for step, at_s in enumerate(self._at_s):
            if at_s <= second:
                self._running[step] = self.switches[step].running
        return min((at_s for at_s in self._at_s if at_s > second), default=HOUR_S) - second

    def settings(self) -> dict[int, float]:
        on = {link: float(run) for links, run in zip(self._steps, self._running, strict=True) for link in links}
        return on | dict.fromkeys(self._station.gates, float(self.resting))

    def head_m(self, flow_lps: float, measured_m: float) -> float:
        return measured_m
