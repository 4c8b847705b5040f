"""All that a controller carries from one hour to the next, as plain data that can be saved and loaded."""

from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, NonNegativeFloat

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.frozen import Numbers
from wdn_rmpc.model.history import PumpHistory

MEMORY_H = 24  # of the disturbances that are kept
Fault = Literal["", "missing", "outside", "zero", "frozen", "impossible", "jump", "old", "at odds"]


class Stored(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Sensor(Stored):
    """What was made of one tank's reading."""

    level_m: float  # that the decision went by: the reading, or under a fault an estimate
    reading_m: float  # the last that had a value
    fault: Fault = ""
    doubt_m: NonNegativeFloat = 0.0  # how far off the estimate may be
    lasting_m: NonNegativeFloat = 0.0  # and how far it could be an hour before
    jump_m: float = 0.0  # from the estimate to a reading that the next one may confirm
    is_possible: bool = False  # the level could have jumped so far
    unseen_m: float = 0.0  # how far the level should have moved since the reading last did
    usual_m: NonNegativeFloat = 0.0  # the largest recent miss that was believed


class LastTimetable(Stored):
    """Where the next search for a timetable starts. Each array has a row per hour."""

    hour: int  # the controller's, at which it was found
    states_m: Numbers
    flow_lps: Numbers
    duty: dict[int, Numbers]
    on: Numbers
    usual_objective: float  # it follows a fall at once, and a rise slowly


class Residual(Stored):
    """How far the levels were from what the file alone predicts, and what could explain it. Each is by tank."""

    error_m: Numbers
    slopes: Numbers  # against each parameter of the calibration, bar the drifts
    demand_m: Numbers  # the effect of the demand at its bound
    hours: Numbers  # that it covers; 0 for a tank that told nothing

    def only(self, tanks: Array) -> "Residual":
        return Residual(**{name: (values.T * tanks).T for name, values in self})


class LastDecision(Stored):
    """Of a controller that plans on the hydraulics. Times are seconds from the top of its hour."""

    hour: int  # of the file's patterns
    age_h: int = 1  # by the time of the next decision
    edges_s: list[int]
    levels_m: Numbers
    link_states: Numbers
    demand: Numbers
    spread: Numbers
    parameters: Numbers
    timetable: list[tuple[list[int], list[int], list[float]]]
    past: list[list[PumpHistory]]  # by actuator and unit
    misses: list[Residual]
    held: Residual | None = None  # of the readings that jumped: it is learned if the next ones confirm them
    searched_h: int  # since a new pattern was last searched for
    searches: int = 0  # so far
    penalty: float
    handed_back: str
    drawn_m3: dict[str, list[float]] = {}  # by source: in each of the last 24 hours, which end with its own


class ControllerState(Stored):
    """At the start of an hour, before its levels are known. Lists have the oldest hour first."""

    hour: int = 0  # since the controller's first decision
    expected_m: list[float] | None = None  # the states that the last decision should lead to
    errors_m: list[list[float]] = []  # the disturbances w of the hours before that one
    bounds_lps: list[float] = []  # on demand, in the hour of each error and in that of `expected_m`
    filling: list[bool] = []  # in the latest of those hours: whether a tank that is usually full was filling
    shares: Numbers | None = None  # the last plan moved on an hour, around which the cost is made convex
    timetable: LastTimetable | None = None
    decision: LastDecision | None = None
    sensors: list[Sensor] = []  # by tank, at the last decision

    def observed(self, states_m: Array) -> Self:
        """With the disturbance that these states reveal."""
        if self.expected_m is None:
            return self
        errors = [*self.errors_m, (states_m - self.expected_m).tolist()]
        recent: dict[str, list[Any]] = {"errors_m": errors, "bounds_lps": self.bounds_lps, "filling": self.filling}
        return self.model_copy(update={"expected_m": None} | {key: each[-MEMORY_H:] for key, each in recent.items()})

    def decided(self, expected_m: Array, bound_lps: float, filling: bool) -> Self:
        hour = {"hour": self.hour + 1, "expected_m": expected_m.tolist()}
        return self.model_copy(
            update=hour | {"bounds_lps": [*self.bounds_lps, float(bound_lps)], "filling": [*self.filling, filling]}
        )
