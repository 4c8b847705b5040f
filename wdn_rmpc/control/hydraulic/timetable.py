"""A timetable: for each actuator, which line-up at what speed, from when to when."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array

SPEED_DIGITS = 4


class Spells(NamedTuple):
    """One actuator's. Each lasts until the next begins. Times are whole seconds from the top of the present hour."""

    start_s: Array
    line_up: Array
    speed: Array

    @classmethod
    def of(
        cls, start_s: Sequence[int] | Array, line_up: Sequence[int] | Array, speed: Sequence[float] | Array
    ) -> "Spells":
        """Without spells of no length, or that only go on with the one before."""
        times, line_ups, speeds = (
            np.asarray(start_s, np.int64),
            np.asarray(line_up, np.int64),
            np.round(speed, SPEED_DIGITS),
        )
        lasts = np.append(np.diff(times) > 0, True)
        times, line_ups, speeds = times[lasts], line_ups[lasts], speeds[lasts]
        new = np.append(True, (np.diff(line_ups) != 0) | ((np.diff(speeds) != 0) & (line_ups[1:] != 0)))
        return cls(times[new], line_ups[new], speeds[new])

    def at(self, time_s: Array | int) -> tuple[Array, Array]:
        """The line-ups and speeds from these times on."""
        spell = np.maximum(np.searchsorted(self.start_s, time_s, side="right") - 1, 0)
        return self.line_up[spell], self.speed[spell]

    def between(self, start_s: int, end_s: int) -> "Spells":
        times = np.append(start_s, self.start_s[(self.start_s > start_s) & (self.start_s < end_s)])
        return Spells(times, *self.at(times))

    def later_by(self, seconds: int) -> "Spells":
        return self._replace(start_s=self.start_s + seconds)

    def followed_by(self, other: "Spells") -> "Spells":
        """Up to the other's start."""
        kept = self.start_s < other.start_s[0]
        return Spells.of(*(np.append(own[kept], more) for own, more in zip(self, other, strict=True)))


Timetable = tuple[Spells, ...]


def stretches(timetable: Timetable, edges_s: Array) -> tuple[Array, Array, Array]:
    """The times at which an hour begins or anything changes, with the end; and all line-ups and speeds in between."""
    times = np.unique(np.concatenate([edges_s, *(spells.start_s for spells in timetable)]))
    times = times[(times >= edges_s[0]) & (times <= edges_s[-1])]
    line_ups, speeds = zip(*(spells.at(times[:-1]) for spells in timetable), strict=True)
    return times, np.column_stack(line_ups), np.column_stack(speeds)
