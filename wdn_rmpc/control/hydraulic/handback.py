"""Whether the file's own rules are expected to do better than the plan."""

from typing import NamedTuple

import numpy as np

from wdn_rmpc.control.hydraulic.gauges import FAR, MARGIN_TOLERANCE
from wdn_rmpc.control.hydraulic.objective import Objective
from wdn_rmpc.control.hydraulic.prediction import AT_WALL_M, Trajectory
from wdn_rmpc.control.hydraulic.switching import in_service, is_allowed
from wdn_rmpc.model.limits import LEAST_M3, LEVEL_TOLERANCE_M

CHEAPER = "no plan was expected to cost less"
SAFER = "no plan was expected to keep the limits as well"
UNTRUE = "the predictions had stopped coming true"
SMOOTHING = 0.25  # the weight of the latest comparison: one day's cost says little where tanks hold several days' water


class Harm(NamedTuple):
    """Hours, the worst kind first."""

    cut_off: int
    dry: int
    past_asked: int  # the limits that the user set on power, pressure and sources
    outside: int
    past_limits: int

    @classmethod
    def of(cls, objective: Objective, trajectory: Trajectory) -> "Harm":
        gauges, first = objective.gauges, trajectory.first
        ends_m, margins = (
            trajectory.levels_m[first[1:]],
            np.minimum.reduceat(trajectory.outputs[:, gauges.margins], first[:-1]),
        )
        dry = (np.minimum.reduceat(trajectory.levels_m[1:], first[:-1]) <= gauges.bottom_m + AT_WALL_M).any(axis=1)
        outside = np.maximum(objective.low_m - ends_m, ends_m - objective.high_m).max(axis=1) > LEVEL_TOLERANCE_M
        cut_off = (margins[:, : len(gauges.zone_tanks)] <= -FAR).any(axis=1)
        passed = margins < -MARGIN_TOLERANCE
        overdrawn = [each.over_m3(trajectory) > LEAST_M3 for each in objective.allowances]
        return cls(
            int(cut_off.sum()),
            int(dry.sum()),
            int(np.any([passed[:, gauges.is_asked].any(axis=1), *overdrawn], axis=0).sum()),
            int((dry | outside).sum()),
            int(passed[:, :-1].any(axis=1).sum()),
        )


def is_possible(objective: Objective, ruled: Trajectory) -> bool:
    """The rules must keep the limits on switching, and get no hour in which a pump is out."""
    pairs, edges_s = zip(objective.duties, ruled.timetable, strict=True), ruled.situation.edges_s
    return all(
        is_allowed(duty, spells, int(edges_s[-1])) and in_service(duty, edges_s[:2]).all() for duty, spells in pairs
    )


def advantage(objective: Objective, planned: Trajectory, ruled: Trajectory, cost_per_m3: float) -> float:
    """What the plan saves, as a share of the dearer of the two, with the water that each leaves at this worth."""
    bills = np.array([objective.bill(planned), objective.bill(ruled)])
    more_m3 = objective.gauges.area_m2 @ (planned.levels_m[-1] - ruled.levels_m[-1])
    return float(np.clip((bills[1] - bills[0] + cost_per_m3 * more_m3) / max(np.abs(bills).max(), 1e-9), -1, 1))


def reason(planned: Harm, ruled: Harm, smoothed_advantage: float) -> str:
    """Empty if the plan is to be followed."""
    if ruled[:-1] < planned[:-1]:
        return SAFER
    return CHEAPER if ruled <= planned and smoothed_advantage < 0 else ""
