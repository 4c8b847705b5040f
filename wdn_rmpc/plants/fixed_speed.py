"""Deliver an hour's volume with pumps that are off or at their one speed.

Given a flow alone, a station runs whole steps and part of one, and carries what is over or short into the next hours.
Under a limit on starts it runs ahead and falls behind by up to 3 / max_starts hours of a pump's flow, which spreads the
starts over the day. A request that swings more often than the starts allow is not met, and one of zero stops the pumps.
"""

from collections.abc import Sequence

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.exchange import Switch
from wdn_rmpc.model.history import DAY_H, PumpHistory
from wdn_rmpc.model.limits import Drive
from wdn_rmpc.model.switching import as_switch, step_drives, switch_time_s
from wdn_rmpc.network.curves import Links, joint_curve, steps
from wdn_rmpc.network.elements import HOUR_S
from wdn_rmpc.network.stations import Station
from wdn_rmpc.plants.operating_point import System, flow_at, gravity_flow
from wdn_rmpc.plants.switchboard import Switchboard


class FixedSpeed:
    """A station whose steps (its bypass, its first pump, its second...) each switch at most once an hour."""

    def __init__(self, board: Switchboard, station: Station, drive: Drive) -> None:
        self._board, self._station, self._steps, self._max_kw = board, station, steps(station), drive.max_kw
        gates, self._speed = station.shuts, drive.fixed_speed
        self._drives = step_drives(drive, len(self._steps), gates)
        self._cycle_h = np.array([DAY_H / each.max_starts if each.max_starts else 0 for each in self._drives])
        self._curves = [joint_curve(station, sum(self._steps[: i + 1], ())) for i in range(gates, len(self._steps))]
        # The most volume that is carried over, in hours of the station's largest flow.
        self.carry_h = max(1.0, self._cycle_h.max() / 4, drive.min_run_h, drive.min_rest_h)
        # A bypass is the step below every pump, and counts as on while they run, though its gate is then shut.
        self._bypass = PumpHistory(on=any(board.committed.get(link) for step in self._steps for link in step))
        self._ran_s = np.zeros(len(self._steps))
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

    def duty_for(self, asked_lps: float, owed_lps: float, system: System) -> Array:
        """Each step's share of an hour that owes the flow asked, and what earlier hours left over.

        A step that is asked to run a share d of the time runs ahead and falls behind by d (1 - d) / 2 of a cycle,
        which spreads its starts over the day.
        """
        (flows, allowed), histories = self._ladder(system), self._histories()
        below, gain = flows[:-1], np.maximum(np.diff(flows), 1e-9)
        share = ((asked_lps - below) / gain).clip(0, 1)
        swing_lps = gain @ (self._cycle_h * share * (1 - share)) / 2
        stays_on = (share >= 1) | ((share > 0) & [history.on for history in histories])
        duty = ((owed_lps + np.where(stays_on, swing_lps, -swing_lps) - below) / gain).clip(0, 1) * allowed
        # A pump that may not start leaves its turn to the next one.
        each, end_s = zip(histories, self._drives, strict=True), self._board.now_s + HOUR_S
        barred = [not history.on and drive.switching.next_switch_s(history) >= end_s for history, drive in each]
        if len(self._station.stages) == 1:
            duty[np.argsort(barred, kind="stable")] = duty.copy()
        return duty

    def begin(self, duty: Array) -> None:
        """Fix the hour's switching times. Steps without a duty stay off."""
        histories, hour = self._histories(), self._board.now_s // HOUR_S
        duty = np.append(duty, np.zeros(len(self._steps) - len(duty)))
        self._running, self._ran_s = [history.on for history in histories], np.zeros(len(duty))
        self._at_s = [switch_time_s(*each, hour) for each in zip(histories, duty.tolist(), self._drives, strict=True)]

    def move_to(self, second: int) -> int:
        """Make the switches that are due, and return the seconds until the next one."""
        for step, at_s in enumerate(self._at_s):
            if at_s <= second:
                self._running[step], self._at_s[step] = not self._running[step], HOUR_S
        return min(self._at_s) - second

    def shed(self) -> None:
        """Stop the last step that runs, for the rest of the hour."""
        step = max(step for step, on in enumerate(self._running) if on)
        self._running[step], self._at_s[step] = False, HOUR_S

    def passed(self, seconds: int) -> None:
        self._ran_s[self._running] += seconds
        if self._station.shuts:
            self._bypass = self._bypass.switched(self._running[0], self._board.now_s)

    def switches(self, hour: int) -> Sequence[Switch]:
        pairs = zip(self._histories(), self._ran_s.tolist(), strict=True)
        return [as_switch(history, hour, ran_s / HOUR_S) for history, ran_s in pairs]

    def settings(self) -> dict[int, float]:
        return self._station.settings(self.running, self._speed, self.resting)

    def head_m(self, flow_lps: float, measured_m: float) -> float:
        return measured_m

    def _histories(self) -> list[PumpHistory]:
        """Of each step. Pumps in series go by the one that is held longest."""
        board, gates = self._board, self._station.shuts
        return [self._bypass] * gates + [board.history[max(links, key=board.held_s)] for links in self._steps[gates:]]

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
