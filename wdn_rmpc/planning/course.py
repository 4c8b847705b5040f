"""Bring a level up to the time of a plan, from an old reading or from none."""

from typing import NamedTuple, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, model_validator

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.state import Fault, Stored
from wdn_rmpc.model.history import HOUR_S
from wdn_rmpc.model.surrogate import Model, Outline
from wdn_rmpc.plants.controlled_network import ControlledNetwork

PLANNED_ERROR = 0.15  # of the span from a tank's fastest fall to its fastest rise, while the pumps follow a plan


class Course(Stored):
    """The level that a plan expects of one tank. Times count as `Handover.start_s` does."""

    times_s: list[float]
    levels_m: list[float]
    doubt_m: NonNegativeFloat  # of the level that the plan began from
    is_hourly: bool  # it does not know when in each hour the pumps run
    bounds_s: list[float] = Field(default_factory=list)  # the plan's start and its first hours' ends
    bounds_m: list[tuple[float, float]] = Field(default_factory=list)  # the envelope at each: how far below and above

    @model_validator(mode="after")
    def _paired(self) -> Self:
        if not 0 < len(self.times_s) == len(self.levels_m) or len(self.bounds_s) != len(self.bounds_m):
            raise ValueError("each time needs a level")
        return self

    def at(self, time_s: float) -> float:
        return float(np.interp(time_s, self.times_s, self.levels_m))

    def range_at(self, time_s: float) -> tuple[float, float]:
        below_m, above_m = (np.interp(time_s, self.bounds_s, each) for each in zip(*self.bounds_m, strict=True))
        return self.at(time_s) - float(below_m), self.at(time_s) + float(above_m)

    def error_h(self, from_s: float, to_s: float) -> float:
        """The bound on its change between these times, in hours at the span of the tank's rates."""
        shares = (self.times_s[-1] - np.array([from_s, to_s])) / HOUR_S % 1
        unknown_s = max(self.times_s[0] - from_s, 0)
        timing_h = self.is_hourly * float(shares @ (1 - shares))
        return (PLANNED_ERROR * max(to_s - from_s, 0) + unknown_s) / HOUR_S + timing_h


class Row(NamedTuple):
    """A tank's latest reading."""

    level_m: float
    age_s: float = 0.0  # 0 if it is as good as new
    trend_m_per_h: float = 0.0


class Carried(NamedTuple):
    level_m: float  # now; NaN if nothing says
    doubt_m: float = 0.0
    fault: Fault = ""


def carried(row: Row, course: Course | None, now_s: float, rates_m_per_h: Array, was_followed: bool) -> Carried:
    """`rates_m_per_h` are the tank's fastest fall and rise. A level of NaN is taken from the course."""
    span, age_h = float(np.ptp(rates_m_per_h)), row.age_s / HOUR_S
    course = course if course and now_s <= course.times_s[-1] else None
    if course and np.isnan(row.level_m):
        first_s = course.times_s[0]
        error_h = course.error_h(first_s, now_s) if was_followed else abs(now_s - first_s) / HOUR_S
        return Carried(course.at(now_s), course.doubt_m + span * error_h, "missing")
    if not row.age_s:
        return Carried(row.level_m)
    if course and was_followed:
        then_s = now_s - row.age_s
        return Carried(row.level_m + course.at(now_s) - course.at(then_s), span * course.error_h(then_s, now_s))
    # A pump may have changed over just after the reading.
    trend = float(np.clip(row.trend_m_per_h, *rates_m_per_h))
    return Carried(row.level_m + trend * age_h, float(np.abs(rates_m_per_h - trend).max()) * age_h, "old")


def fastest_m_per_h(controlled: ControlledNetwork | None, model: Outline) -> Array:
    """(tanks, 2): each one's fastest fall and rise."""
    if controlled:
        week = controlled.baseline.week
        rises_m = week.levels_m - week.before_m
        return np.column_stack([rises_m.min(axis=0).clip(max=0), rises_m.max(axis=0).clip(0)])
    assert isinstance(model, Model)
    return np.outer(np.abs(model.dynamics.flow) @ model.max_flow_lps, [-1, 1])
