"""Check each tank's reading against the level that the last decision should have led to."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.state import Fault, Sensor
from wdn_rmpc.model.exchange import Lag

GATE = 1.5  # times the prediction's bound: a reading further off has to be confirmed
RESOLUTION_M = 0.1  # no gauge is doubted for less, so that levels may be rounded or noisy
OVER_TOP = 0.1  # of the depth: a gauge may read a little over the top
FLICKER_M = 0.011  # the last digit of a gauge that is stuck may still change
ZERO_M = 0.005  # what a gauge without power or signal gives
HALF_LIFE_H = 24  # of the largest miss that was believed


class Prediction(NamedTuple):
    """Of one tank, from the level that the last decision went by."""

    level_m: float
    bound_m: float  # on the error of that
    fastest_m: float  # the most that the level could differ in that time, by a burst or a pump that trips
    bottom_m: float
    top_m: float
    hours: float
    least_m: float = -math.inf  # of its band

    def holds(self, reading_m: float) -> bool:
        return min(self.bottom_m, 0) - RESOLUTION_M <= reading_m <= self.top_m + OVER_TOP * (self.top_m - self.bottom_m)

    def inside(self, level_m: float) -> float:
        return min(max(level_m, self.bottom_m), self.top_m)


class Checked(NamedTuple):
    """What a controller goes by, and what it may learn from. Arrays are by tank."""

    sensors: list[Sensor]
    learnable: Array  # both ends of the hour were truly measured
    confirmed_m: Array  # a jump of an earlier hour that is now believed; it is no part of this hour's miss

    @property
    def levels_m(self) -> Array:
        return np.array([sensor.level_m for sensor in self.sensors])

    @property
    def doubted(self) -> Array:
        return np.array([bool(sensor.fault) for sensor in self.sensors])

    @property
    def jumps_m(self) -> Array:
        """From each estimate to a new reading that is possible, and has yet to be confirmed."""
        return np.array([sensor.jump_m * (sensor.fault == "jump") for sensor in self.sensors])

    @property
    def doubt_m(self) -> Array:
        """(2, tanks): how far each true level may be below the one gone by, and above it, under either story.

        A single 0 is no story: gauges drop out far more often than tanks empty at once.
        """
        jumps_m = [each.jump_m if each.is_possible and each.fault != "zero" else 0.0 for each in self.sensors]
        return np.maximum([each.doubt_m for each in self.sensors], np.outer([-1, 1], jumps_m))

    @property
    def lasting_m(self) -> Array:
        """The part of that which comes from earlier hours. A gauge that has been out for long may well stay out."""
        return np.array([sensor.lasting_m for sensor in self.sensors])


def unchecked(levels_m: Array, lag: Lag | None = None) -> Checked:
    """With nothing to compare them with, readings are believed."""
    sensors = [Sensor(level_m=level_m, reading_m=level_m) for level_m in _as_read(levels_m, lag)]
    return _brought_up(Checked(sensors, np.zeros(len(sensors), dtype=bool), np.zeros(len(sensors))), lag)


def check(
    readings_m: Array, predictions: Sequence[Prediction], before: Sequence[Sensor], lag: Lag | None = None
) -> Checked:
    """A missing reading is NaN. An old one is compared with the prediction for its own time."""
    if lag:
        pairs = zip(predictions, lag.moved_m.tolist(), strict=True)
        predictions = [each._replace(level_m=each.level_m - moved_m) for each, moved_m in pairs]
    tanks = zip(_as_read(readings_m, lag), predictions, before, strict=True)
    sensors, learnable, confirmed_m = zip(*(_Comparison(*each).verdict() for each in tanks), strict=True)
    return _brought_up(Checked(list(sensors), np.array(learnable), np.array(confirmed_m)), lag)


def _as_read(levels_m: Array, lag: Lag | None) -> list[float]:
    """Rounded, so that a gauge which has not moved gives the same number again."""
    return (np.where(lag.moved_m, (levels_m - lag.moved_m).round(4), levels_m) if lag else levels_m).tolist()


def _brought_up(checked: Checked, lag: Lag | None) -> Checked:
    if not lag:
        return checked
    sensors = []
    for sensor, moved_m, doubt_m, fault in zip(checked.sensors, lag.moved_m, lag.doubt_m, lag.faults, strict=True):
        own = {} if sensor.fault else {"doubt_m": doubt_m, "fault": fault}
        sensors.append(Sensor(**dict(sensor) | own | {"level_m": sensor.level_m + moved_m}))
    return checked._replace(sensors=sensors, learnable=checked.learnable & [not fault for fault in lag.faults])


class _Verdict(NamedTuple):
    sensor: Sensor
    learnable: bool = False
    confirmed_m: float = 0.0


class _Comparison:
    def __init__(self, reading_m: float, predicted: Prediction, last: Sensor) -> None:
        self.reading_m, self.predicted, self.last = reading_m, predicted, last
        self.expected_m = predicted.inside(predicted.level_m + last.unseen_m)
        self.miss_m = predicted.inside(reading_m) - self.expected_m
        self.bound_m = max(predicted.bound_m, last.usual_m * max(predicted.hours, 1))
        self.usual_m = last.usual_m * 0.5 ** (predicted.hours / HALF_LIFE_H)

    def verdict(self) -> _Verdict:
        reading_m, miss_m, last = self.reading_m, self.miss_m, self.last
        if not self.predicted.holds(reading_m):
            return self._estimated("missing" if math.isnan(reading_m) else "outside", last.jump_m, last.is_possible)
        is_zero = reading_m < ZERO_M
        should_move = abs(miss_m) > self.bound_m or bool(last.unseen_m) or last.fault == "frozen"
        if abs(reading_m - last.reading_m) <= FLICKER_M * should_move or (is_zero and last.reading_m < ZERO_M):
            return self._unchanged()

        gate_m = GATE * (self.bound_m + last.doubt_m) + RESOLUTION_M
        reach_m, since_m = gate_m + self.predicted.fastest_m, miss_m - last.jump_m
        if abs(since_m) < min(abs(miss_m), reach_m) and (last.is_possible or not is_zero):
            misses_m = since_m, last.jump_m * last.is_possible  # a gauge that was set right is no error of the model
            return _Verdict(self._believed(*misses_m), learnable=True, confirmed_m=last.jump_m)
        is_possible = abs(miss_m) <= reach_m
        if is_zero and abs(miss_m) > self.bound_m + RESOLUTION_M:
            return self._estimated("zero", miss_m * is_possible, is_possible)
        if miss_m < -gate_m and is_possible and reading_m < self.predicted.least_m + gate_m:
            sensor = self._estimated("jump", -miss_m, True).sensor  # of the two stories, the reading's is the less safe
            return _Verdict(sensor.model_copy(update={"level_m": reading_m}))
        if abs(miss_m) > gate_m:
            return self._estimated("jump" if is_possible else "impossible", miss_m, is_possible)
        if last.fault or last.unseen_m:
            return _Verdict(self._believed())
        return _Verdict(self._believed(miss_m), learnable=True)

    def _unchanged(self) -> _Verdict:
        """Believed until the level should have moved by more than the gate, and then not again until it changes."""
        predicted, last = self.predicted, self.last
        if not last.fault and self.reading_m < predicted.bottom_m + ZERO_M:
            return _Verdict(self._believed())  # it was seen to run empty, and may stay so whatever is pumped
        is_full = self.reading_m > predicted.top_m - ZERO_M
        if abs(self.miss_m) <= GATE * self.bound_m + RESOLUTION_M and (is_full or last.fault in ("", "missing", "old")):
            return _Verdict(self._believed(unseen_m=-self.miss_m), learnable=not self.miss_m)
        return self._estimated("frozen", self.miss_m * last.is_possible, last.is_possible)

    def _believed(self, *misses_m: float, unseen_m: float = 0.0) -> Sensor:
        usual_m = max([self.usual_m, *(abs(miss_m) / max(self.predicted.hours, 1) for miss_m in misses_m)])
        return Sensor(level_m=self.reading_m, reading_m=self.reading_m, usual_m=usual_m, unseen_m=unseen_m)

    def _estimated(self, fault: Fault, jump_m: float, is_possible: bool) -> _Verdict:
        predicted, last = self.predicted, self.last
        sensor = Sensor(
            level_m=self.expected_m,
            reading_m=self.reading_m if math.isfinite(self.reading_m) else last.reading_m,
            usual_m=self.usual_m,
            fault=fault,
            doubt_m=min(last.doubt_m + self.bound_m, (predicted.top_m - predicted.bottom_m) / 2),
            lasting_m=last.doubt_m,
            jump_m=jump_m,
            is_possible=is_possible,
        )
        return _Verdict(sensor)
