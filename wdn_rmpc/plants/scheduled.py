"""Carry out a schedule of pumps and speeds, as far as the stations' limits allow.

A speed goes to the nearest that the drive has. A switch waits for the limits on starts, runs and rests. If a station's
protection then objects, its drive finds the nearest speed that is safe, or else a pump stops until the hour's end.
"""

from collections.abc import Mapping, Sequence

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.history import HOUR_S
from wdn_rmpc.model.limits import Drive
from wdn_rmpc.model.schedule import Schedule, speeds_by_second
from wdn_rmpc.network.engine import UNBALANCED
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.plants.meter import Span
from wdn_rmpc.plants.protection import Protection, Pumps, Reading
from wdn_rmpc.plants.switchboard import Switchboard

HALVINGS = 9  # of a drive's range, in the search for a safe speed: to about a thousandth
Solution = tuple[int, Array, Array]
Settings = dict[int, float]  # by link


class Scheduled:
    def __init__(self, board: Switchboard, controlled: ControlledNetwork) -> None:
        self._board, self._controlled, stations = board, controlled, controlled.stations
        self._drives = controlled.limits.drives
        pairs = zip(stations, self._drives, strict=True)
        protections = [Protection(board.meter, controlled.network, *pair) for pair in pairs]
        self._protections = {i: protection for i, protection in enumerate(protections) if protection.is_needed}
        self._pumps = [[pump.link for pump in station.pumps] for station in stations]
        self._by_second: dict[int, dict[str, float]] = {}
        self._stopped: set[int] = set()  # by their protection, for the rest of the hour
        self._overruns: set[int] = set()  # the stations that are past their range at this instant
        self._end_s = 0

    def begin(self, schedule: Schedule) -> None:
        start_s = self._board.now_s
        self._by_second = {start_s + s: each for s, each in speeds_by_second(schedule).items() if s < HOUR_S}
        self._stopped, self._end_s = set(), start_s + HOUR_S

    def settle(self) -> Span:
        board, now_s = self._board, self._board.now_s
        self._overruns.clear()
        while True:
            allowed = self._settings(now_s)
            board.write(allowed)
            solution, safe_s, to_stop = self._protected(allowed, board.solve())
            if to_stop is None:
                break
            self._stopped.add(to_stop)
            board.events["pump stopped at a limit"] += 1
        board.commit()
        if self._overruns:
            board.events["pump past its range"] += len(self._overruns)

        asked = self._asked(now_s)
        if any(each.on != (asked[link] > 0) and link not in self._stopped for link, each in board.history.items()):
            board.events["switch put off"] += 1
        # A step ends only where a setting changes, as it does in the replay.
        times_s = sorted({*self._by_second, *(now_s + board.held_s(link) for link in board.history)})
        changes_s = (time_s for time_s in times_s if now_s < time_s < self._end_s and self._settings(time_s) != allowed)
        seconds = min(next(changes_s, self._end_s) - now_s, safe_s)
        return Span(seconds, *solution, [False] * len(self._pumps))

    def passed(self, span: Span) -> None:
        pass

    def _named(self, time_s: int) -> Mapping[str, float]:
        return self._by_second[max(second for second in self._by_second if second <= time_s)]

    def _asked(self, time_s: int) -> Settings:
        """For each pump and valve."""
        named, asked = self._named(time_s), Settings()
        for station, drive in zip(self._controlled.stations, self._drives, strict=True):
            asked |= {pump.link: _nearest_speed(named.get(pump.name, 0.0), drive) for pump in station.pumps}
        return asked | {v.link: v.setting if named.get(v.name, 0.0) >= 0.5 else 0.0 for v in self._controlled.valves}

    def _settings(self, time_s: int) -> Settings:
        """Of every scheduled link, if nothing is switched before this time."""
        board, named, allowed = self._board, self._named(time_s), self._asked(time_s)
        for link, history in board.history.items():
            if link in self._stopped:
                allowed[link] = 0.0
            elif history.on != (allowed[link] > 0) and board.now_s + board.held_s(link) > time_s:
                allowed[link] = board.committed.get(link, 0.0)
        settings: Settings = {}
        for station, pumps in zip(self._controlled.stations, self._pumps, strict=True):
            running = [link for link in pumps if allowed[link]]
            is_open = not running and all(named.get(board.network.links[gate], 1.0) >= 0.5 for gate in station.gates)
            settings |= station.settings(running, 0.0, is_open)
        return settings | allowed

    def _protected(self, settings: Settings, solution: Solution) -> tuple[Solution, int, int | None]:
        """The solution at safe speeds, the seconds for which those stay safe, and a pump to stop if there are none."""
        safe_s = float(HOUR_S)
        for i in self._protections:
            running = [link for link in self._pumps[i] if settings[link]]
            if not running or solution[0] == UNBALANCED:
                continue
            if self._read(i, solution).faulty:  # after a switch, EPANET may first settle with a check valve shut
                solution = self._board.solve()
            if (reading := self._read(i, solution)).faulty:
                speeds = {link: settings[link] for link in running}
                can_stop = self._controlled.stations[i].can_spare(running)
                if safe := self._at_safe_speed(i, speeds, reading):
                    self._board.events["speed changed at a limit"] += 1
                    solution, reading = safe, self._read(i, safe)
                elif not (can_stop or reading.over_cap or reading.cut_out):  # its range cuts no consumer off
                    self._overruns.add(i)
                    self._board.write(speeds)
                    solution = self._board.solve()
                else:
                    return solution, 0, (can_stop or running)[-1]
            safe_s = min(safe_s, reading.cut_out_s)
        return solution, max(int(safe_s), 1), None

    def _at_safe_speed(self, station: int, speeds: Settings, fault: Reading) -> Solution | None:
        """Move the running pumps' speeds towards one end of their range, no further than is needed."""
        drive = self._drives[station]
        if drive.fixed or (fault.cut_out and not fault.tripped):
            return None
        end, near, far, safe = drive.max_speed if fault.too_low else drive.min_speed, 0.0, 1.0, None

        def tried(share: float) -> Solution:
            self._board.write({link: round(speed + share * (end - speed), 5) for link, speed in speeds.items()})
            return self._board.solve()

        for share in (1.0, *[None] * HALVINGS):
            share = share or (near + far) / 2
            reading = self._read(station, tried(share))
            if reading.faulty and reading.too_low == fault.too_low:
                near = share
            else:
                far, safe = share, safe if reading.faulty else share
            if near == far:
                break
        return None if safe is None else tried(safe)

    def _read(self, station: int, solution: Solution) -> Reading:
        board, (_, links, nodes) = self._board, solution
        reading = self._protections[station].read(Pumps(*(each.tolist() for each in board.meter.pumps(links))), nodes)
        # A falling tank raises the flow further, so a pump that stopped for that would never start again.
        is_needed = reading.too_high and self._is_short_of_water(self._controlled.stations[station].fills)
        if is_needed or (reading.too_high and self._is_starting_up(station)):
            self._overruns.add(station)
            return reading._replace(of_most=1.0)
        return reading

    def _is_starting_up(self, station: int) -> bool:
        """Whether another of its pumps is about to start. Until then, those that run carry more than their share."""
        now_s = self._board.now_s
        now, soon = self._asked(now_s), self._asked(now_s + self._drives[station].start_gap_s)
        return any(soon[link] and not now[link] for link in self._pumps[station])

    def _is_short_of_water(self, tanks: Sequence[int]) -> bool:
        return bool((self._board.meter.levels_m() <= self._controlled.limits.min_level_m)[list(tanks)].any())


def _nearest_speed(speed: float, drive: Drive) -> float:
    """Off is one of those that a drive has."""
    low, high = drive.speed_range
    return 0.0 if speed < low / 2 else min(max(speed, low), high)
