"""Run the controlled stations of a live simulation so that each gives the volume asked of it."""

import math
from collections.abc import Mapping, Sequence
from itertools import count

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.exchange import Decision, Switch
from wdn_rmpc.model.limits import LEVEL_TOLERANCE_M, Drive
from wdn_rmpc.network.elements import HOUR_S
from wdn_rmpc.network.engine import UNBALANCED
from wdn_rmpc.network.stations import Station
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.plants.fixed_speed import FixedSpeed
from wdn_rmpc.plants.meter import Span
from wdn_rmpc.plants.protection import Protection, Pumps
from wdn_rmpc.plants.switchboard import Switchboard
from wdn_rmpc.plants.system import SystemCurves
from wdn_rmpc.plants.variable_speed import Store, VariableSpeed

MAX_SOLVES = 12  # at one instant


class Pumping:
    """`thrifty` lets variable-speed pumps run for part of the hour where that takes less energy.

    A request of zero cancels what a station still owes, unless it `settles_debts`.
    """

    def __init__(self, board: Switchboard, controlled: ControlledNetwork, thrifty: bool, settles_debts: bool) -> None:
        meter, network, stations, limits = board.meter, controlled.network, controlled.stations, controlled.limits
        self._board, self._meter, drives = board, meter, limits.drives
        self._settles_debts = settles_debts
        self._system = self._try_each(stations, drives)
        self.reference_lps = self._system.reference_lps
        self._drives: list[FixedSpeed | VariableSpeed] = []
        self._protections: dict[int, Protection] = {}
        for i, (station, drive) in enumerate(zip(stations, drives, strict=True)):
            protection = Protection(meter, network, station, drive)
            if protection.is_needed:
                self._protections[i] = protection
            if drive.fixed:
                self._drives.append(FixedSpeed(board, station, drive))
            else:
                ranges_lps = dict(zip((pump.link for pump in station.pumps), protection.ranges_lps, strict=True))
                self._drives.append(VariableSpeed(board, station, drive, ranges_lps, self.reference_lps[i], thrifty))
        self._tanks = [
            (low_m, high_m, tank.bottom_m + LEVEL_TOLERANCE_M, 1000 * tank.area_m2)
            for tank, low_m, high_m in zip(
                network.tanks, limits.min_level_m.tolist(), limits.max_level_m.tolist(), strict=True
            )
        ]
        self._fills = [list(station.fills) for station in stations]
        self._fixed = {i: drive for i, drive in enumerate(self._drives) if isinstance(drive, FixedSpeed)}
        self._variable = {i: drive for i, drive in enumerate(self._drives) if isinstance(drive, VariableSpeed)}
        self._minds_tanks = bool(self._protections) or any(drive.has_limits for drive in self._variable.values())
        self._due_s = 0  # when the present settings run out
        self._owed_l = np.zeros(len(stations))
        self._carries = np.zeros(len(stations), dtype=bool)
        self._flow_lps = np.zeros(len(stations))

    def switches(self, hour: int) -> Mapping[int, Sequence[Switch]]:
        """As this hour begins."""
        return {i: drive.switches(hour) for i, drive in self._fixed.items()}

    def begin(self, decision: Decision) -> None:
        """Take the hour's volumes. What switching left over, up to a limit, is carried into it."""
        most_l = self.reference_lps * HOUR_S
        most_l[list(self._fixed)] *= [drive.carry_h for drive in self._fixed.values()]
        carried_l, levels_m = self._owed_l.clip(-most_l, most_l) * self._carries, self._meter.levels_m().tolist()
        if not self._settles_debts:
            carried_l[(decision.flow_lps <= 0) & (carried_l > 0)] = 0
        for i, variable in self._variable.items():
            carried_l[i] = -variable.begin(decision.flow_lps[i], -self._owed_l[i], self._store(i, levels_m))
        self._owed_l = decision.flow_lps * HOUR_S + carried_l
        self._flow_lps = self._owed_l / HOUR_S
        for i, drive in self._fixed.items():
            # A controller that gives the duties sees any shortfall in the levels, and makes it up itself.
            self._carries[i] = i not in decision.duty
            if self._carries[i]:
                system = self._system.of(i, self._flow_lps)
                drive.begin(drive.duty_for(decision.flow_lps[i], self._flow_lps[i], system))
            else:
                drive.begin(decision.duty[i])

    def settle(self) -> Span:
        """Adjust and solve until the settings serve. The span says for how long they do."""
        board, now_s = self._board, self._board.now_s
        second = now_s % HOUR_S
        left_s, owed = HOUR_S - second, self._owed_l.tolist()
        fixed_s = min((drive.move_to(second) for drive in self._fixed.values()), default=left_s)
        for drive in self._variable.values():
            drive.forget_faults()
        lasts = self._lasts(owed, left_s) if second else dict.fromkeys(self._variable, 0)
        levels_m = self._meter.levels_m().tolist()
        faulty: list[int] = []
        for attempt in count():
            due = [i for i in self._variable if not lasts[i]]
            for i in due if attempt < MAX_SOLVES else ():
                system, store = self._system.of(i, self._flow_lps), self._store(i, levels_m)
                self._flow_lps[i] = self._variable[i].choose(system, owed[i], left_s, store)
            if not board.write(*(self._drives[i].settings() for i in (*self._fixed, *due))) and attempt and not faulty:
                break
            warning, links, nodes = board.solve()
            safe_s = left_s
            if warning == UNBALANCED:
                break
            self._flow_lps = self._meter.flows_lps(links)
            seen = zip(self._drives, self._flow_lps.tolist(), self._meter.lifts_m(nodes).tolist(), strict=True)
            self._system.observe(self._flow_lps, np.array([d.head_m(q, h) for d, q, h in seen]), attempt > 0)
            last_chance = attempt >= MAX_SOLVES - 1
            faulty, safe_s = self._protect(links, nodes, levels_m, last_chance)
            lasts = self._lasts(owed, left_s) | {i: 0 for i in faulty if i in self._variable}
            if not faulty and (all(lasts.values()) or last_chance):
                break
        timed = [drive for drive in self._variable.values() if drive.has_limits and drive.running]
        if timed and second and now_s == self._due_s and not board.is_changed:
            # EPANET skips a control that changes nothing, so the replay would not take this step.
            timed[0].nudge()
            board.write(timed[0].settings())
            warning, links, nodes = board.solve()
        board.commit()
        for i, drive in self._variable.items():
            if drive.has_limits and not lasts[i]:  # it may do better once a pump is free
                safe_s = int(min(safe_s, drive.next_release_s()))
        seconds = min(fixed_s, safe_s, *(s for s in lasts.values() if s), left_s)
        self._due_s = now_s + seconds
        return Span(seconds, warning, links, nodes, [drive.resting for drive in self._drives])

    def passed(self, span: Span) -> None:
        if span.warning != UNBALANCED:
            self._flow_lps = self._meter.flows_lps(span.links)
        self._owed_l -= self._flow_lps * span.seconds
        for drive in self._fixed.values():
            drive.passed(span.seconds)

    def _protect(self, links: Array, nodes: Array, levels_m: list[float], last_chance: bool) -> tuple[list[int], int]:
        """Returns the stations that may not go on as they are, and the seconds for which the others may."""
        faulty, safe_s, pumps = [], float(HOUR_S), Pumps(*(each.tolist() for each in self._meter.pumps(links)))
        for i, protection in self._protections.items():
            drive = self._drives[i]
            if not drive.running:
                continue
            reading = protection.read(pumps, nodes)
            # A falling tank raises the flow further, so a pump that stopped for that would never start again.
            if reading.too_high and (
                drive.overruns if isinstance(drive, VariableSpeed) else self._store(i, levels_m).reserve_l <= 0
            ):
                reading = reading._replace(of_most=1.0)
                self._board.events["pump past its range"] += 1
            is_faulty = reading.faulty
            if isinstance(drive, VariableSpeed) and (is_faulty or reading.power_kw):
                drive.correct(reading, self._flow_lps[i], last_chance)
            elif isinstance(drive, FixedSpeed) and is_faulty:
                drive.shed()
            if is_faulty:
                faulty.append(i)
                if (reading.cut_out and not reading.tripped) or i in self._fixed:
                    self._board.events["pump stopped at a limit"] += 1
            else:
                safe_s = min(safe_s, reading.cut_out_s)
        return faulty, int(safe_s)

    def _store(self, station: int, levels_m: list[float]) -> Store:
        if not self._minds_tanks:
            return Store(math.inf, math.inf, is_empty=False)
        room_l, reserve_l, is_empty = math.inf, math.inf, bool(self._fills[station])
        for tank in self._fills[station]:
            (low_m, high_m, empty_m, litres_per_m), level_m = self._tanks[tank], levels_m[tank]
            room_l = min(room_l, (high_m - level_m) * litres_per_m)
            reserve_l = min(reserve_l, (level_m - low_m) * litres_per_m)
            is_empty &= level_m <= empty_m
        return Store(room_l, reserve_l, is_empty)

    def _lasts(self, owed_l: list[float], left_s: int) -> dict[int, int]:
        flows = self._flow_lps.tolist()
        return {i: drive.lasts_s(flows[i], owed_l[i], left_s) for i, drive in self._variable.items()}

    def _try_each(self, stations: Sequence[Station], drives: Sequence[Drive]) -> SystemCurves:
        """Run each station flat out for an instant, to size it and to learn the network's first response."""
        off = {link: value for station in stations for link, value in station.settings((), 0.0, False).items()}
        trials = [off]
        for station, drive in zip(stations, drives, strict=True):
            speed = drive.fixed_speed if drive.fixed else drive.max_speed
            trials += [off | station.settings([pump.link for pump in station.pumps], speed, False), off]
        flows, lifts = [], []
        for settings in trials:
            self._board.write(settings)
            _, links, nodes = self._board.solve()
            flows.append(self._meter.flows_lps(links))
            lifts.append(self._meter.lifts_m(nodes))
        rated = [min(sum(pump.rated_lps for pump in stage.pumps) for stage in s.stages) for s in stations]
        system = SystemCurves(np.maximum(np.diag(flows[1::2]), 0.2 * np.array(rated)))
        for attempt, (flow, lift) in enumerate(zip(flows, lifts, strict=True)):
            system.observe(flow, lift, attempt > 0)
        return system
