"""The small changes that keep a timetable's pattern: a switch made earlier or later, a speed raised or lowered."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hydraulic.prediction import Trajectory
from wdn_rmpc.control.hydraulic.switching import SwitchingConstraints
from wdn_rmpc.control.hydraulic.timetable import Spells, Timetable


class Moves(NamedTuple):
    """Each is made from 0 to 1 times, within one hour. They come in pairs: a move, and then its opposite."""

    actuator: Array
    spell: Array
    shift_s: Array  # of the spell's start
    speed_step: Array
    step: Array  # of the trajectory: where it takes effect
    line_up: Array  # the setting that it puts there
    speed: Array
    from_s: Array  # and for what span of time
    until_s: Array

    @classmethod
    def of(
        cls,
        along: Trajectory,
        cut: Timetable,
        switching: Sequence[SwitchingConstraints],
        shift_s: int,
        speed_step: float,
    ) -> "Moves":
        found = []
        for i, (spells, constraints) in enumerate(zip(cut, switching, strict=True)):
            ends_s = np.append(spells.start_s[1:], along.time_s[-1])
            found += [_shifts(along, i, spells, ends_s, shift_s, constraints.actuator.longest_delay_s)]
            if constraints.actuator.has_drive:
                found += [_speed_steps(along, i, spells, ends_s, constraints, speed_step)]
        return cls(*(np.concatenate([column.ravel() for column in columns]) for columns in zip(*found, strict=True)))

    def applied(self, cut: Timetable, amounts: Array) -> Timetable:
        changed = []
        for i, spells in enumerate(cut):
            own, count = self.actuator == i, len(spells.speed)
            shift_s, faster = (
                np.bincount(self.spell[own], (each * amounts)[own], count) for each in (self.shift_s, self.speed_step)
            )
            # Rounding every time the same way keeps the gaps between them, which are whole seconds.
            start_s = np.maximum.accumulate(spells.start_s + np.floor(shift_s + 0.499))
            changed.append(Spells.of(start_s, spells.line_up, spells.speed + faster))
        return tuple(changed)


def cut_by_hour(along: Trajectory, switching: Sequence[SwitchingConstraints]) -> Timetable:
    """With a new spell at each hour. First comes one of no length for what was left running, which may grow."""
    edges_s, cut = along.situation.edges_s, []
    for spells, constraints in zip(along.timetable, switching, strict=True):
        times = np.append(edges_s[0], np.union1d(spells.between(edges_s[0], edges_s[-1]).start_s, edges_s[:-1]))
        line_ups, speeds = spells.at(times)
        line_ups[0] = constraints.line_up
        cut.append(Spells(times, line_ups, speeds.clip(constraints.actuator.min_speed, constraints.actuator.max_speed)))
    return tuple(cut)


def _shifts(
    along: Trajectory, actuator: int, spells: Spells, ends_s: Array, longest_s: int, delay_s: int
) -> Sequence[Array]:
    """A later switch is tried where all of its pumps have started, `delay_s` after it."""
    after = np.flatnonzero(np.diff(spells.line_up))[:, None] + 1
    at_s, extended = spells.start_s[after], after + np.array([-1, 0])
    shift_s = np.hstack([ends_s[after] - at_s, spells.start_s[after - 1] - at_s]).clip(-longest_s, longest_s)
    return np.broadcast_arrays(
        actuator,
        after,
        shift_s,
        0.0,
        along.step_at(np.hstack([np.maximum(np.minimum(at_s + delay_s, ends_s[after] - 1), at_s), at_s - 1])),
        spells.line_up[extended],
        spells.speed[extended],
        at_s + shift_s.clip(max=0),
        at_s + shift_s.clip(0),
    )


def _speed_steps(
    along: Trajectory, actuator: int, spells: Spells, ends_s: Array, constraints: SwitchingConstraints, step: float
) -> Sequence[Array]:
    running = np.flatnonzero((spells.line_up & constraints.actuator.pump_bits > 0) & (ends_s > spells.start_s))[:, None]
    speeds = (spells.speed[running] + np.array([step, -step])).clip(
        constraints.actuator.min_speed, constraints.actuator.max_speed
    )
    from_s, until_s = spells.start_s[running], ends_s[running]
    return np.broadcast_arrays(
        actuator,
        running,
        0,
        speeds - spells.speed[running],
        along.step_at((from_s + until_s) // 2),
        spells.line_up[running],
        speeds,
        from_s,
        until_s,
    )
