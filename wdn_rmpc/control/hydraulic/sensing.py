"""Check the readings against a replay of the last decision."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hydraulic.learning import FIRST_BOX, ParameterEstimate
from wdn_rmpc.control.hydraulic.output_map import OutputMap
from wdn_rmpc.control.hydraulic.prediction import Trajectory
from wdn_rmpc.control.readings import Checked, Prediction, check, unchecked
from wdn_rmpc.control.state import Sensor
from wdn_rmpc.model.exchange import Lag


class Assessment(NamedTuple):
    """From an estimator that has seen more than the levels, and has corrected the file. Nothing is then learned."""

    sensors: list[Sensor]
    box_m: Array  # by tank: the error that it leaves in an hour, beyond the demand's


class Readings(NamedTuple):
    levels_m: Array  # NaN where one is missing
    before: Sequence[Sensor]  # none, if the readings are to be believed as they are
    swing_m: Array  # each tank's fastest rise or fall in an hour
    least_m: Array  # of each band
    lag: Lag | None = None

    def checked(self, replay: Trajectory | None) -> Checked:
        if not (replay and self.before):
            return unchecked(self.levels_m, self.lag)
        output_map, hours, ends_m = replay.output_map, float(replay.length_h.sum()), replay.steps.levels_m[-1]
        demand_m = np.abs(replay.length_h @ replay.response[:, output_map.rise])
        planned_m = replay.length_h @ np.abs(replay.outputs[:, output_map.rise])
        bound_m, fastest_m = (
            np.abs(output_map.levels_m(replay.levels_m[-1] + np.outer([-1, 1], each)) - ends_m).max(axis=0)
            for each in (demand_m + FIRST_BOX * hours * self.swing_m, planned_m + hours * self.swing_m)
        )
        tanks = np.column_stack(
            [ends_m, bound_m, fastest_m, output_map.bottom_m, output_map.top_m, [hours] * len(ends_m), self.least_m]
        )
        return check(self.levels_m, [Prediction(*tank) for tank in tanks.tolist()], self.before, self.lag)


def widened(estimate: ParameterEstimate, checked: Checked, output_map: OutputMap) -> ParameterEstimate:
    """The error set, with room for where the levels may truly be. No story leaves the tank."""
    if not (checked.doubted.any() or checked.doubt_m.any()):
        return estimate
    below_m, above_m = checked.doubt_m
    stories_m = np.array([checked.levels_m - below_m, checked.levels_m, checked.levels_m + above_m])
    doubt_m = np.diff(output_map.volume_equivalent(stories_m.clip(output_map.bottom_m, output_map.top_m)), axis=0)
    return estimate._replace(box_m=estimate.box_m + checked.lasting_m, doubt_m=(doubt_m - checked.lasting_m).clip(0))
