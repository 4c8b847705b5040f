"""Deliver an hour's volume with a variable-speed station: by speed, or by running part of the hour.

Where the limits on starts, runs and rests leave a choice, it gives more than was asked and not less, for as long as
its tanks have room. A controller sees the surplus in the levels, whereas a shortfall may already be a violation.
"""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.history import DAY_S
from wdn_rmpc.model.limits import Drive
from wdn_rmpc.network.curves import Links, flow_window, joint_curve, line_ups
from wdn_rmpc.network.elements import HOUR_S
from wdn_rmpc.network.stations import Station
from wdn_rmpc.plants.operating_point import HABIT, System, cheapest, gravity_flow, head_and_power
from wdn_rmpc.plants.protection import Reading
from wdn_rmpc.plants.switchboard import Switchboard

TOLERANCE = 0.003  # of the station's largest hourly volume
NOT_WORTH_A_START = 0.01  # likewise
RANGE_MARGIN = 1.005  # aim this far inside the pumps' range
MOST_FAULTS = 4  # of one line-up at one instant, before it is given up
AFTER_TRIP = 0.8  # of the flow that tripped the station: the next that is tried
START_PENALTY = 0.03  # the share of the energy that a start must save
FLAT_OUT = 0.9  # of the station's largest flow
SHORTEST_S = 120  # of a wait, or of running on
_SHUT, _RESTING = -2, -1  # with any bypass gate closed, or open; from 0 up, the state is a line-up


class Store(NamedTuple):
    """Of the tanks that a station fills, the least that any can take, and can give, inside its band."""

    room_l: float
    reserve_l: float
    is_empty: bool  # every one of them


class VariableSpeed:
    def __init__(
        self,
        board: Switchboard,
        station: Station,
        drive: Drive,
        ranges_lps: Mapping[int, Array],
        reference_lps: float,
        thrifty: bool,
    ) -> None:
        self._board, self._links, self._limits = board, list(ranges_lps), drive.switching
        self.has_limits = any(self._limits)  # on starts, runs or rests
        self._station, self._drive, self._thrifty = station, drive, thrifty
        self._line_ups = line_ups(station, twins_too=self.has_limits)
        self._curves = np.array([joint_curve(station, links) for links in self._line_ups])
        self._windows_lps = np.array([flow_window(station, links, ranges_lps) for links in self._line_ups])
        self._windows_lps *= [RANGE_MARGIN, 1 / RANGE_MARGIN]
        self._caps_kw = np.full(len(self._line_ups), drive.max_kw)  # in terms of each curve's own power
        self._hour_l = reference_lps * HOUR_S
        self._slack_l = TOLERANCE * reference_lps * HOUR_S
        self._state, self._speed, self._part_time, self._free_lps = _RESTING, 0.0, False, 0.0
        self._asked_lps, self._floor_lps = 0.0, 0.0
        self._until_s: int | None = None  # the settings stand until then, whatever volume they give
        self._stopped_until_s, self._untripped_lps = 0, np.inf
        self.overruns = False  # no speed keeps the pumps below their largest flow, and the tanks cannot wait
        self._faults: Counter[int] = Counter()

    @property
    def resting(self) -> bool:
        return self._state == _RESTING

    @property
    def running(self) -> Links:
        return self._line_ups[self._state] if self._state >= 0 else ()

    def settings(self) -> dict[int, float]:
        return self._station.settings(self.running, self._speed, self.resting)

    def nudge(self) -> None:
        """Change the speed by its last digit."""
        self._speed = round(self._speed + (1e-5 if self._speed < self._drive.max_speed else -1e-5), 5)

    def head_m(self, flow_lps: float, measured_m: float) -> float:
        """The pumps' own head where they run, which counts the losses in the yard as the network's."""
        if self._state < 0 or flow_lps < 1e-3:
            return measured_m
        return head_and_power(self._curves[self._state], self._speed, flow_lps)[0]

    def begin(self, asked_lps: float, surplus_l: float, store: Store) -> float:
        """Returns the surplus that counts towards the hour: only while the pumps cycle, with water in reserve."""
        self._asked_lps = asked_lps
        cycles = self.has_limits and 0 < asked_lps < self._floor_lps and store.reserve_l > self._hour_l
        return max(surplus_l, 0.0) if cycles else 0.0

    def forget_faults(self) -> None:
        """At each new instant."""
        self._faults.clear()
        self._untripped_lps = np.inf

    def next_release_s(self) -> float:
        """Until a pump that is held is free again."""
        return min(filter(None, map(self._board.held_s, self._links)), default=np.inf)

    def lasts_s(self, flow_lps: float, owed_l: float, left_s: int) -> int:
        """How long the present settings serve, at the flow that they give. 0 asks for new ones."""
        if self._until_s is not None:
            return max(self._until_s - self._board.now_s, 0)
        excess_l = flow_lps * left_s - owed_l
        if abs(excess_l) <= self._slack_l:
            return left_s
        if excess_l > 0 and self._part_time and flow_lps > self._free_lps:
            return max(round((owed_l - self._free_lps * left_s) / (flow_lps - self._free_lps)), 0)
        return 0

    def choose(self, system: System, owed_l: float, left_s: int, store: Store) -> float:
        """Pick new settings, and return the flow that they should give."""
        board, free = self._board, gravity_flow(system) if self._station.bypassed else 0.0
        self._part_time, self._free_lps, self._until_s, self.overruns = False, 0.0, None, False
        to_pump_l = owed_l - free * left_s
        # With no tank behind them, the consumers set the flow: to slow down or stop would only cut them off.
        if store.is_empty and self._asked_lps * HOUR_S >= FLAT_OUT * self._hour_l:
            self.overruns = True
            state, speed, flow = self._cheapest(system, np.inf, free, in_range=False)
            if flow >= 0:
                self._state, self._speed, self._until_s = state, round(speed, 5), board.now_s + left_s
                return flow
        if to_pump_l <= self._slack_l:
            if (
                self.has_limits
                and self._switched_on()
                and (flow := self._run_on(system, free, -to_pump_l, left_s, store))
            ):
                return flow
            shuts = self._station.shuts
            self._state = _SHUT if shuts and owed_l <= self._slack_l else _RESTING
            self._part_time = self.resting and shuts
            return free * self.resting
        need = owed_l / left_s
        state, speed, flow = self._cheapest(system, need, free)
        if flow < 0:  # the network's curve may be out of date, and only a trial can tell
            self.overruns = store.reserve_l <= 0
            state, speed, flow = self._cheapest(system, np.inf if self.overruns else need, free, in_range=False)
        if flow < 0:
            self._state = _RESTING
            return free
        if flow > need:
            self._floor_lps = flow
            if (
                self.has_limits
                and not self._switched_on()
                and (wait_s := self._wait_s(to_pump_l, flow - free, left_s, store))
            ):
                self._state, self._until_s = _RESTING, board.now_s + wait_s
                return free
        self._state, self._speed, self._part_time, self._free_lps = state, round(speed, 5), flow > need, free
        return flow

    def correct(self, reading: Reading, flow_lps: float, last_chance: bool) -> None:
        """Set the limits of the running line-up by what was measured, for the next choice."""
        state, scaled_lps = self._state, flow_lps / self._speed
        if self._drive.max_kw < np.inf and reading.power_kw > 0:
            own_kw = head_and_power(self._curves[state], self._speed, flow_lps)[1]
            self._caps_kw[state] = self._drive.max_kw * np.clip(own_kw / reading.power_kw, 0.5, 2)
        if reading.too_low and reading.of_least > 0.5:  # a pump that hardly moves water tells nothing of its share
            self._windows_lps[state, 0] = scaled_lps / reading.of_least * RANGE_MARGIN
        if reading.too_high:
            self._windows_lps[state, 1] = scaled_lps / reading.of_most / RANGE_MARGIN
        self._faults[state] += bool(reading.faulty)
        if reading.tripped:
            self._untripped_lps = AFTER_TRIP * flow_lps
        elif reading.cut_out:
            self._stopped_until_s = (self._board.now_s // HOUR_S + 1) * HOUR_S
        if reading.faulty and last_chance:
            self._state, self._until_s = _RESTING, None

    def _cheapest(
        self, system: System, need_lps: float, free_lps: float, may_start: bool = True, in_range: bool = True
    ) -> tuple[int, float, float]:
        """A flow below 0 means that no line-up may run."""
        penalties = np.array([1 + HABIT * (state != self._state) for state in range(len(self._line_ups))])
        if self.has_limits:
            penalties += [self._switching_penalty(links, may_start) for links in self._line_ups]
        for state, faults in self._faults.items():
            penalties[state] += np.inf if faults >= MOST_FAULTS else 0
        if self._board.now_s < self._stopped_until_s:
            penalties[:] = np.inf
        speeds = self._drive.min_speed, self._drive.max_speed
        windows_lps = self._windows_lps if in_range else np.tile([0, np.inf], (len(penalties), 1))
        each = self._curves, penalties, windows_lps, self._caps_kw
        thrifty = self._thrifty and self._untripped_lps == np.inf
        return cheapest(*each, speeds, system, min(need_lps, self._untripped_lps), free_lps, thrifty)

    def _switching_penalty(self, links: Links, may_start: bool) -> float:
        penalty = 0.0
        for link in set(links) ^ set(self._switched_on()):
            if self._board.held_s(link) or (link in links and not may_start):
                return np.inf
            penalty += START_PENALTY * ((link in links) + bool(self._cycle_s(link)))
        return penalty

    def _switched_on(self) -> list[int]:
        return [link for link in self._links if self._board.history[link].on]

    def _cycle_s(self, link: int) -> float:
        """The time between starts that makes those in hand last. It is 0 until two thirds are spent."""
        most, now_s = self._limits.max_starts, self._board.now_s
        recent_s = self._board.history[link].recent_starts_s(now_s)
        if not most or 3 * len(recent_s) < 2 * most:
            return 0.0
        in_hand = most - len(recent_s)
        return max((start_s + DAY_S - now_s) / max(in_hand + i + 1, 1) for i, start_s in enumerate(recent_s))

    def _wait_s(self, to_pump_l: float, gain_lps: float, left_s: int, store: Store) -> int:
        """Idle pumps run last in the hour, so that their run joins the next hour's."""
        shortest_l = gain_lps * self._limits.min_run_s
        if to_pump_l < NOT_WORTH_A_START * self._hour_l or max(to_pump_l, store.room_l) < shortest_l:
            return left_s
        wait_s = left_s - round(max(to_pump_l, shortest_l) / gain_lps)
        return wait_s if wait_s >= SHORTEST_S else 0

    def _run_on(self, system: System, free_lps: float, surplus_l: float, left_s: int, store: Store) -> float:
        """With the volume delivered, keep the least flow if a stop is not allowed or would cost too much. Else 0."""
        board = self._board
        state, speed, flow = self._cheapest(system, 0.0, free_lps, may_start=False)
        if flow < 0:
            state, speed, flow = self._cheapest(system, np.inf, free_lps, may_start=False, in_range=False)
        if flow <= free_lps:
            return 0.0
        gain_lps, links = flow - free_lps, self._line_ups[state]
        # Pumps that are asked for a share d of their flow get d (1 - d) of a cycle ahead before they stop.
        share = min(max((self._asked_lps - free_lps) / gain_lps, 0), 1)
        wanted_s = min(map(self._cycle_s, links)) * share * (1 - share) - surplus_l / gain_lps
        if share and not any(self._limits.has_start_left(board.history[link], board.now_s) for link in self._links):
            wanted_s = left_s
        elif share and left_s - max(wanted_s, 0) < max(self._limits.min_rest_s, SHORTEST_S):
            wanted_s = left_s  # a rest would hold up the next hour
        on_s = min(wanted_s, store.room_l / gain_lps, left_s)
        on_s = max(on_s if on_s >= min(SHORTEST_S, left_s) else 0, *map(board.held_s, self._switched_on()))
        if not on_s:
            return 0.0
        self._state, self._speed, self._floor_lps = state, round(speed, 5), flow
        self._until_s = board.now_s + min(round(on_s), left_s)
        return flow
