"""All that a controller carries from one hour to the next, as plain data that can be saved and loaded."""

from typing import Any, Self

from pydantic import BaseModel, ConfigDict

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.frozen import Numbers

MEMORY_H = 24  # of the disturbances that are kept


class Stored(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class LastTimetable(Stored):
    """Where the next search for a timetable starts. Each array has a row per hour."""

    hour: int  # the controller's, at which it was found
    states_m: Numbers
    flow_lps: Numbers
    duty: dict[int, Numbers]
    on: Numbers
    usual_objective: float  # it follows a fall at once, and a rise slowly


class ControllerState(Stored):
    """At the start of an hour, before its levels are known. Lists have the oldest hour first."""

    hour: int = 0  # since the controller's first decision
    expected_m: list[float] | None = None  # the states that the last decision should lead to
    errors_m: list[list[float]] = []  # the disturbances w of the hours before that one
    bounds_lps: list[float] = []  # on demand, in the hour of each error and in that of `expected_m`
    filling: list[bool] = []  # in the latest of those hours: whether a tank that is usually full was filling
    shares: Numbers | None = None  # the last plan moved on an hour, around which the cost is made convex
    timetable: LastTimetable | None = None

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
