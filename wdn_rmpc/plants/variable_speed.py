"""Deliver an hour's volume with a variable-speed station: by speed, or by running part of the hour."""

import numpy as np

from wdn_rmpc.model.limits import Drive
from wdn_rmpc.network.curves import joint_curve, line_ups
from wdn_rmpc.network.elements import HOUR_S
from wdn_rmpc.network.stations import Station
from wdn_rmpc.plants.operating_point import System, cheapest, gravity_flow, head_and_power

TOLERANCE = 0.003  # of the station's largest hourly volume
_SHUT, _RESTING = -2, -1  # with any bypass gate closed, or open; from 0 up, the state is a line-up


class VariableSpeed:
    def __init__(self, station: Station, drive: Drive, reference_lps: float, thrifty: bool) -> None:
        self._line_ups = line_ups(station)
        self._curves = np.array([joint_curve(station, links) for links in self._line_ups])
        self._station, self._bypassed = station, station.bypassed
        self._shuts = station.shuts
        self._drive = np.array([drive.min_speed, drive.max_speed, drive.max_kw])
        self._thrifty, self._slack_l = thrifty, TOLERANCE * reference_lps * HOUR_S
        self._state, self._speed, self._part_time, self._free_lps = _RESTING, 0.0, False, 0.0

    @property
    def resting(self) -> bool:
        return self._state == _RESTING

    def settings(self) -> dict[int, float]:
        running = self._line_ups[self._state] if self._state >= 0 else ()
        return self._station.settings(running, self._speed, self.resting)

    def head_m(self, flow_lps: float, measured_m: float) -> float:
        """The pumps' own head where they run, which counts the losses in the yard as the network's."""
        if self._state < 0 or flow_lps < 1e-3:
            return measured_m
        return head_and_power(self._curves[self._state], self._speed, flow_lps)[0]

    def lasts_s(self, flow_lps: float, owed_l: float, left_s: int) -> int:
        """How long the present settings serve, at the flow that they give. 0 asks for new ones."""
        excess_l = flow_lps * left_s - owed_l
        if abs(excess_l) <= self._slack_l:
            return left_s
        if excess_l > 0 and self._part_time and flow_lps > self._free_lps:
            return max(round((owed_l - self._free_lps * left_s) / (flow_lps - self._free_lps)), 0)
        return 0

    def choose(self, system: System, owed_l: float, left_s: int) -> float:
        """Pick new settings, and return the flow that they should give."""
        free = gravity_flow(system) if self._bypassed else 0.0
        self._part_time, self._free_lps = False, 0.0
        if owed_l <= free * left_s + self._slack_l:
            self._state = _SHUT if self._shuts and owed_l <= self._slack_l else _RESTING
            self._part_time = self.resting and self._shuts
            return free * self.resting
        need = owed_l / left_s
        state, speed, flow = cheapest(self._curves, self._state, system, need, free, self._drive, self._thrifty)
        if flow < 0:  # even the lowest speed passes the power cap
            self._state = _RESTING
            return free
        self._state, self._speed, self._part_time, self._free_lps = state, round(speed, 5), flow > need, free
        return flow
