"""Deliver an hour's volume with pumps that are off or at their one speed.

Given a flow alone, a station runs whole steps and part of one, and carries what is over or short into the next hours.
Under a limit on starts it runs ahead and falls behind by up to 3 / max_starts hours of a pump's flow, which spreads the
starts over the day. A request that swings more often than the starts allow is not met.
"""

from collections.abc import Sequence

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.exchange import Switch
from wdn_rmpc.model.limits import Drive
from wdn_rmpc.model.switching import DAY_H, held_until_h, next_switch, step_drives, switch_time_h
from wdn_rmpc.network.curves import Links, joint_curve, steps
from wdn_rmpc.network.elements import HOUR_S
from wdn_rmpc.network.stations import Station
from wdn_rmpc.plants.operating_point import System, flow_at, gravity_flow


class FixedSpeed:
    """A station whose steps (its bypass, its first pump, its second...) each switch at most once an hour."""

    def __init__(self, station: Station, drive: Drive) -> None:
        self._station, self._steps, self._max_kw = station, steps(station), drive.max_kw
        gates, self._speed = station.shuts, drive.fixed_speed
        self._drives = step_drives(drive, len(self._steps), gates)
        self._cycle_h = np.array([DAY_H / each.max_starts if each.max_starts else 0 for each in self._drives])
        self._curves = [joint_curve(station, sum(self._steps[: i + 1], ())) for i in range(gates, len(self._steps))]
        self.switches: Sequence[Switch] = [Switch()] * len(self._steps)
        # The most volume that is carried over, in hours of the station's largest flow.
        self.carry_h = max(1.0, self._cycle_h.max() / 4, drive.min_run_h, drive.min_rest_h)
        self._before: Sequence[Switch] = self.switches
        self._hour = 0
        self._at_s = [HOUR_S] * len(self._steps)
        self._running = [False] * len(self._steps)

    @property
    def resting(self) -> bool:
        gates = self._station.shuts
        return not any(self._running[gates:]) and (self._running[0] or not gates)

    @property
    def running(self) -> Links:
        gates = self._station.shuts
        return sum((links for links, on in zip(self._steps[gates:], self._running[gates:], strict=True) if on), ())

    def duty_for(self, hour: int, asked_lps: float, owed_lps: float, system: System) -> Array:
        """Each step's share of an hour that owes the flow asked, and what earlier hours left over.

        A step that is asked to run a share d of the time runs ahead and falls behind by d (1 - d) / 2 of a cycle,
        which spreads its starts over the day.
        """
        flows, allowed = self._ladder(system)
        below, gain = flows[:-1], np.maximum(np.diff(flows), 1e-9)
        share = ((asked_lps - below) / gain).clip(0, 1)
        swing_lps = gain @ (self._cycle_h * share * (1 - share)) / 2
        stays_on = (share >= 1) | ((share > 0) & [switch.running for switch in self.switches])
        duty = ((owed_lps + np.where(stays_on, swing_lps, -swing_lps) - below) / gain).clip(0, 1) * allowed
        # A pump that may not start leaves its turn to the next one.
        each = zip(self.switches, self._drives, strict=True)
        barred = [not switch.running and held_until_h(switch, drive, hour) >= 1 for switch, drive in each]
        if len(self._station.stages) == 1:
            duty[np.argsort(barred, kind="stable")] = duty.copy()
        return duty

    def begin(self, hour: int, duty: Array) -> None:
        """Fix the hour's switching times. Steps without a duty stay off."""
        self._before, self._hour = self.switches, hour
        self._running = [switch.running for switch in self.switches]
        duty = np.append(duty, np.zeros(len(self._steps) - len(duty)))
        times = [switch_time_h(*each, hour) for each in zip(self.switches, duty.tolist(), self._drives, strict=True)]
        self._at_s = [round(time * HOUR_S) for time in times]
        self.switches = [next_switch(s, time, hour) for s, time in zip(self.switches, times, strict=True)]

    def move_to(self, second: int) -> int:
        """Make the switches that are due, and return the seconds until the next one."""
        for step, at_s in enumerate(self._at_s):
            if at_s <= second:
                self._running[step] = self.switches[step].running
        return min((at_s for at_s in self._at_s if at_s > second), default=HOUR_S) - second

    def shed(self, second: int) -> None:
        """Stop the last step that runs, for the rest of the hour."""
        step = max(step for step, on in enumerate(self._running) if on)
        before, switches = self._before[step], list(self.switches)
        ran_s = second if before.running else second - self._at_s[step]
        if before.running or ran_s:
            switches[step] = Switch(False, 1 - second / HOUR_S, switches[step].starts, ran_s / HOUR_S)
        else:  # it never started
            switches[step] = next_switch(before, 1, self._hour)
        self.switches, self._running[step], self._at_s[step] = switches, False, HOUR_S

    def settings(self) -> dict[int, float]:
        return self._station.settings(self.running, self._speed, self.resting)

    def head_m(self, flow_lps: float, measured_m: float) -> float:
        return measured_m

    def _ladder(self, system: System) -> tuple[Array, Array]:
        """The flow with no step on, one, two and so on, and whether each step keeps the power cap."""
        gate = [0.0] * self._station.shuts
        pumped = [flow_at(curve, system, self._speed) for curve in self._curves]
        power = [
            self._speed**3 * _power_kw(curve, flow / self._speed)
            for flow, curve in zip(pumped, self._curves, strict=True)
        ]
        flows = np.maximum.accumulate([*gate, gravity_flow(system) * self._station.bypassed, *pumped])
        return flows, np.maximum.accumulate([*gate, *power]) <= self._max_kw


def _power_kw(curve: Array, flow_lps: float) -> float:
    """Near its ends a curve gives no power at all, so a poor guess of the flow would pass any cap."""
    return float(np.interp(np.clip(flow_lps, 0.25 * curve[0, -1], 0.75 * curve[0, -1]), curve[0], curve[2]))
