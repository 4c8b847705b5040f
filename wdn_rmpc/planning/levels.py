"""The levels that an operator types or exports, and what the plan says of those that it doubts."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Self

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.config.schema import Study
from wdn_rmpc.control.readings import OVER_TOP
from wdn_rmpc.control.state import Fault, Sensor
from wdn_rmpc.errors import InputError, suggest
from wdn_rmpc.model.exchange import Lag, Observation
from wdn_rmpc.model.history import HOUR_S
from wdn_rmpc.model.limits import Limits
from wdn_rmpc.model.storage import Storage, TankModel
from wdn_rmpc.network.elements import Network
from wdn_rmpc.planning.course import Carried, Row, carried
from wdn_rmpc.planning.risks import Risk
from wdn_rmpc.planning.state import Handover
from wdn_rmpc.setup.clock import Clock, moment_of
from wdn_rmpc.setup.history import Export, assets_of
from wdn_rmpc.signals.history.latest import NOTICED_S, SKEW_S, LevelLog, ages_s, latest
from wdn_rmpc.signals.history.series import Assets, TankSize

OLD_S = 36 * 3600  # beyond any doubt about time zones
TREND_S = 2 * HOUR_S  # a row that is further back says nothing of the level's present rate

_FAULTS: dict[Fault, str] = {
    "missing": "has no reading",
    "outside": "reads {}, which is outside the tank",
    "zero": "reads {}, as a gauge does that has dropped out",
    "frozen": "still reads {}, though its level should have moved: the gauge may be frozen",
    "impossible": "reads {}, which it cannot have reached since the last plan",
    "old": "read {} some time ago, and no plan says what the pumps have done since",
    "jump": "reads {}, which is far from the last plan's prediction",
    "at odds": "reads {}, which is at odds with the pumps' flows: its gauge may be wrong, or a main has burst",
}


@dataclass(frozen=True)
class LevelsFile:
    path: Path
    logs: Mapping[str, LevelLog]
    is_for_now: bool  # no time was given
    fault: str = ""  # why it could not be read, which only a last plan makes up for
    export: Export | None = None

    @classmethod
    def read(cls, path: Path, study: Study, plant: Network | Storage, time: datetime | str | None) -> Self:
        if isinstance(plant, Network):
            assets = assets_of(plant)
        else:
            assets = Assets({tank.name: TankSize(math.nan, tank.bottom_m, tank.top_m) for tank in plant.tanks})
        try:
            export = Export(study, assets, path, moment_of(time))
            return cls(path, export.levels, time is None, export=export)
        except InputError as error:
            return cls(path, {}, time is None, str(error))

    def old_time(self, previous_s: float | None) -> datetime | None:
        """The file's last time, if it is of another day and no recent plan could stand in for it."""
        now_s = datetime.now(UTC).timestamp()
        last = max((log.times[-1] for log in self.logs.values() if log.times), key=datetime.timestamp, default=None)
        is_recent = [abs(now_s - each) < OLD_S for each in (last.timestamp() if last else now_s, previous_s or 0)]
        return last if self.is_for_now and not any(is_recent) else None

    def check_not_ahead(self, clock: Clock) -> None:
        """Or else a server on UTC would plan from the rows of some hours ago."""
        for log in self.logs.values() if self.is_for_now else ():
            if min(ages_s(log, clock.asked, clock.anchored)) < -SKEW_S and log.times:
                raise InputError(
                    f"{self.path}: '{log.label}' goes on to {log.times[-1]:%Y-%m-%d %H:%M}, and it is now "
                    f"{clock.asked:%Y-%m-%d %H:%M}. Give the network's --timezone, or the plan's --time."
                )


@dataclass(frozen=True)
class Readings:
    storage: Storage
    has_walls: bool
    given: Mapping[str, float | None]
    path: Path | None
    remarks: Mapping[str, str]  # on each level that was looked for in that file
    now_s: float
    rows: Sequence[Row]  # by tank
    file_fault: str = ""
    now: Sequence[Carried] = ()  # by tank, once they are `brought_up`
    rates_m_per_h: Sequence[Array] = ()  # each one's fastest fall and rise

    @classmethod
    def of(
        cls, typed: Mapping[str, float | None], file: LevelsFile | None, clock: Clock, storage: Storage, has_walls: bool
    ) -> Self:
        """A typed level outranks the file's."""
        for name in typed:
            if name not in storage.names:
                raise InputError(f"--levels: there is no tank {name!r}. {suggest(str(name), storage.names)}")
        now_s, rows = clock.asked.timestamp(), [Row(_number(typed.get(name))) for name in storage.names]
        if not file:
            return cls(storage, has_walls, typed, None, {}, now_s, rows)
        file.check_not_ahead(clock)
        given, remarks = dict(typed), {}
        for i, name in ((i, name) for i, name in enumerate(storage.names) if name not in typed):
            remarks[name] = (
                "it cannot be read" if file.fault else f"nothing names it; give its tag under [tanks.{name}]"
            )
            if log := file.logs.get(name):
                level_m, remarks[name] = latest(log, clock.asked, clock.anchored)
                if math.isfinite(level_m):
                    given[name] = level_m
                    rows[i] = _row(level_m, log.levels_m, np.array(ages_s(log, clock.asked, clock.anchored)))
        return cls(storage, has_walls, given, file.path, remarks, now_s, rows, file.fault)

    def brought_up(self, previous: Handover | None, rates_m_per_h: Array, was_followed: bool) -> Self:
        """To the plan's time. No level is carried out of its tank."""
        if self.file_fault and not previous:
            raise InputError(self.file_fault)
        now = []
        for tank, row, rates in zip(self.storage.tanks, self.rows, rates_m_per_h, strict=True):
            course = previous.courses.get(tank.name) if previous else None
            level_m, doubt_m, fault = carried(row, course, self.now_s, rates, was_followed)
            if self.has_walls and row.age_s:
                level_m = min(max(level_m, min(tank.bottom_m, row.level_m)), max(tank.top_m, row.level_m))
            now.append(Carried(level_m, min(doubt_m, (tank.top_m - tank.bottom_m) / 2), fault))
        return replace(self, now=now, rates_m_per_h=list(rates_m_per_h))

    def observed(self, observation: Observation) -> Observation:
        """For a controller that checks the readings, and has its own prediction of a missing one."""
        return replace(observation, levels_m=self.levels_m + self._lag.moved_m, lag=self._lag)

    @property
    def _lag(self) -> Lag:
        levels_m, doubt_m, faults = zip(*self.now, strict=True)
        return Lag(np.nan_to_num(levels_m - self.levels_m), np.array(doubt_m), faults)

    @property
    def levels_m(self) -> Array:
        """As they were read; NaN where there is none."""
        return np.array([row.level_m for row in self.rows])

    @property
    def notes(self) -> list[str]:
        found = [f"{name} from {remark}" for name, remark in self.remarks.items() if name in self.given]
        notes = [f"Levels: {self.path}: {'; '.join(found)}."] if found else []
        return notes + [
            f"By the last plan, tank {name} has gone from that reading to {now.level_m:.2f} ± {now.doubt_m:.2f} m."
            for name, row, now in zip(self.storage.names, self.rows, self.now, strict=True)
            if row.age_s and not now.fault
        ]

    def vouched(self, observation: Observation) -> Observation:
        """For one that has no prediction. A tank that no station can steer may be left out, and is then full."""
        tanks = zip(self.storage.tanks, self.now, strict=True)
        predicted = {tank.name: now.level_m for tank, now in tanks if now.fault == "missing"}
        known = predicted.keys() | self.given.keys()
        if missing := [t.name for t in self.storage.tanks if t.state is not None and t.name not in known]:
            name = missing[0]
            if self.path:
                raise InputError(
                    f"{self.path}: there is no level for tank {name}, as {self.remarks[name]}, and no recent plan to "
                    f"estimate it from. Export it again, check --time, or add --levels {name}=3.2."
                )
            raise InputError(
                f"--levels has no level for {', '.join(missing)}. Add it in metres, as in {name}=3.2, "
                "or give a --levels-file."
            )
        levels_m = [predicted[t.name] if t.name in predicted else self._plausible(t) for t in self.storage.tanks]
        return replace(observation, levels_m=levels_m + self._lag.moved_m, lag=self._lag)

    def cautions(self, sensors: Sequence[Sensor]) -> Iterator[str]:
        if self.file_fault:
            yield f"{self.file_fault} Meanwhile the levels are those that the last plan predicts."
        for name, reading_m, sensor in zip(self.storage.names, self.levels_m, sensors, strict=True):
            if not sensor.fault:
                continue
            fault = _FAULTS[sensor.fault].format(f"{reading_m:.2f} m")
            if sensor.fault == "missing" and name in self.remarks:
                fault += f" in {self.path}, as {self.remarks[name]}"
            text = f"Tank {name} {fault}. Its level is estimated at {sensor.level_m:.2f} ± {sensor.doubt_m:.2f} m."
            if sensor.level_m == sensor.reading_m and sensor.is_possible:
                text = f"Tank {name} {fault}. The plan goes by that reading, as it is the less safe."
            if sensor.is_possible and sensor.fault != "zero":
                text += f" The plan also allows for {sensor.level_m + sensor.jump_m:.2f} m."
            if sensor.fault in ("jump", "impossible"):
                text += " The reading is believed if the next confirms it."
            yield (
                text if sensor.fault in ("missing", "outside", "old") else f"{text} If it is right, add --trust-levels."
            )

    def risks(self, sensors: Sequence[Sensor], limits: Limits) -> Iterator[Risk]:
        """A reading that may yet be confirmed."""
        stories_m = np.array([sensor.level_m + sensor.jump_m * (sensor.fault != "zero") for sensor in sensors])
        for name, sensor, level_m, outside_m in zip(
            self.storage.names, sensors, stories_m, limits.outside_m(stories_m), strict=True
        ):
            if level_m != sensor.level_m and outside_m > 0:
                yield Risk(0, f"Tank {name} is {outside_m:.2f} m outside its band now, if its gauge is right.")

    def _plausible(self, tank: TankModel) -> float:
        """A gauge may read a little over the top. Far more is a head, a percentage or feet."""
        level_m, depth_m = self.given.get(tank.name, tank.top_m), tank.top_m - tank.bottom_m
        least_m = max(tank.bottom_m - depth_m, min(tank.bottom_m, 0))
        if not least_m <= _number(level_m) <= tank.top_m + depth_m * (OVER_TOP if self.has_walls else 1):
            raise InputError(
                f"{self.path if tank.name in self.remarks else '--levels'}: tank {tank.name} cannot stand at "
                f"{level_m}, as it goes from {tank.bottom_m:.2f} to {tank.top_m:.2f} m. Give its level in metres, "
                "whatever the units of the network's file."
            )
        return _number(level_m)


def _row(level_m: float, levels_m: Array, ages_s: Array) -> Row:
    """The latest reading, with its age and the trend of the good rows before it."""
    good = np.isfinite(levels_m) & (ages_s >= -SKEW_S)
    if (age_s := float(np.abs(ages_s[good]).min())) <= NOTICED_S:
        return Row(level_m)
    before_s = np.where(good & (ages_s >= age_s + NOTICED_S), ages_s - age_s, np.inf)  # nearer rows show only noise
    if before_s.min() > TREND_S:
        return Row(level_m, age_s)
    return Row(level_m, age_s, float((level_m - levels_m[before_s.argmin()]) * HOUR_S / before_s.min()))


def _number(level_m: float | None) -> float:
    try:
        return math.nan if level_m is None else float(level_m)
    except (TypeError, ValueError):
        return math.nan
