"""The sources' limits that span hours, as linear rows on each hour's volume."""

from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hydraulic.prediction import Trajectory
from wdn_rmpc.model.history import DAY_H

SPARE = 0.004  # of a limit, beside what the demand's error takes


class Allowance(NamedTuple):
    """weights @ (an output's sum over each hour) <= most_m3 - back_off_m3, with a row for each hour."""

    text: str
    output: int
    weights: Array
    most_m3: Array
    back_off_m3: float

    def over_m3(self, trajectory: Trajectory) -> Array:
        return self.weights @ trajectory.by_hour(trajectory.outputs[:, self.output]) - self.most_m3

    def spare_m3(self, trajectory: Trajectory) -> Array:
        return -self.over_m3(trajectory) - self.back_off_m3


def allowances(along: Trajectory, drawn_m3: Array | None) -> list[Allowance]:
    """`drawn_m3` has a row for each of the last 24 hours, of which the present one is the last."""
    output_map, hours, found = along.output_map, len(along.first) - 1, []
    age = np.arange(hours)[:, None] - np.arange(1 - DAY_H, hours)
    day, rise = 1.0 * ((age >= 0) & (age < DAY_H)), 1.0 * (age == 0) - (age == 1)
    if drawn_m3 is None:
        drawn_m3, rise[0] = np.zeros((DAY_H, len(output_map.sources))), 0
    for i, source in enumerate(output_map.sources):
        output, step_m3 = output_map.drawn.start + i, 3.6 * source.max_change_lps_per_hour
        error_m3 = 3.6 * np.abs(along.by_hour(along.response[:, output])).max()
        for what, rows, limit_m3 in (
            ("pass its daily volume", day, source.max_m3_per_day),
            ("rise too fast", rise, step_m3),
            ("fall too fast", -rise, step_m3),
        ):
            if limit_m3 < np.inf:
                most_m3 = limit_m3 - rows[:, :DAY_H] @ drawn_m3[:, i]
                back_off_m3 = min(1.5 * error_m3 + SPARE * limit_m3, limit_m3 / 2)
                found.append(
                    Allowance(
                        f"Source {source.name} may {what}", output, 3.6 * rows[:, DAY_H - 1 :], most_m3, back_off_m3
                    )
                )
    return found
