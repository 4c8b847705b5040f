"""Whether the file's own rules are expected to do better than the plan."""

from typing import NamedTuple

import numpy as np

from wdn_rmpc.control.hydraulic.gauges import MARGIN_TOLERANCE
from wdn_rmpc.control.hydraulic.objective import Objective
from wdn_rmpc.control.hydraulic.prediction import AT_WALL_M, Trajectory
from wdn_rmpc.control.hydraulic.switching import are_allowed, in_service
from wdn_rmpc.model.limits import LEAST_M3, LEVEL_TOLERANCE_M

CHEAPER = "no plan was expected to cost less"
SAFER = "no plan was expected to keep the limits as well"
UNTRUE = "the predictions had stopped coming true"
WORTH_LEAVING = 0.02  # the least advantage for which the rules are left: a change-over has its own losses
MENDED_H = 2  # so many hours outside the band are left for later decisions to mend, if they are far off or slight
FAR_H = 12
NO_BETTER = 0.99  # of the rules' unmet demand
MUCH_BETTER = 0.5  # of their dry hours
SMOOTHING = 0.25  # the weight of the latest comparison: one day's cost says little where tanks hold several days' water


class Harm(NamedTuple):
    """The worst kind first. Most count hours."""

    past_asked: int  # the limits that the user set on power, pressure and sources
    unmet_m3: float
    dry: float  # with a little more for each further tank
    dry_in_reach: int  # of the tanks that a station can hold
    outside: int
    short_of_targets_m: float  # both may miss a target, but the operator wants it as nearly as it can be had
    past_limits: int

    @property
    def to_supply(self) -> tuple[float, ...]:
        return self.past_asked, self.unmet_m3, self.dry

    @property
    def to_storage(self) -> tuple[float, ...]:
        """With all that is worse."""
        return *self.to_supply, self.outside

    @classmethod
    def of(cls, objective: Objective, trajectory: Trajectory) -> "Harm":
        gauges, first = objective.gauges, trajectory.first
        ends_m = trajectory.levels_m[first[1:]]
        margins = np.minimum.reduceat(trajectory.outputs[:, gauges.margins], first[:-1])
        dry = np.minimum.reduceat(trajectory.levels_m[1:], first[:-1]) <= gauges.bottom_m + AT_WALL_M
        beyond_m = np.array([objective.low_m - ends_m, ends_m - objective.high_m])
        passed = margins < -MARGIN_TOLERANCE
        overdrawn = [each.over_m3(trajectory) > LEAST_M3 for each in objective.allowances]
        hours = (dry | (beyond_m > LEVEL_TOLERANCE_M).any(axis=0)).any(axis=1)
        ahead, is_slight = np.arange(len(hours)), ~(dry | (beyond_m > objective.reserve_m).any(axis=0)).any(axis=1)
        mendable = hours & (ahead >= np.where(is_slight, objective.guarded_h, FAR_H))
        is_target = objective.low_m > objective.low_m.min(axis=0)
        return cls(
            past_asked=int(np.any([passed[:, gauges.is_asked].any(axis=1), *overdrawn], axis=0).sum()),
            unmet_m3=round(3.6 * float(trajectory.length_h @ trajectory.outputs[:, gauges.unmet]), 1),
            dry=float(dry.any(axis=1).sum() + dry.mean()),
            dry_in_reach=int(dry[:, objective.is_chased].any(axis=1).sum()),
            outside=int(hours.sum() - min(mendable.sum(), MENDED_H)),
            short_of_targets_m=round(float(((objective.low_m - ends_m).clip(0) * is_target).sum()), 2),
            past_limits=int(passed[:, :-1].any(axis=1).sum()),
        )


def is_possible(objective: Objective, ruled: Trajectory) -> bool:
    """The rules must keep every cap and the limits on switching, and get no hour in which a pump is out."""
    gauges, edges_s = objective.gauges, ruled.situation.edges_s
    if (ruled.outputs[:, gauges.margins][:, gauges.is_cap] < -MARGIN_TOLERANCE).any():
        return False
    return (
        all(each.over_m3(ruled).max() <= LEAST_M3 for each in objective.allowances)
        and are_allowed(objective.duties, ruled.timetable, int(edges_s[-1]))
        and all(in_service(duty, edges_s[:2]).all() for duty in objective.duties)
    )


def advantage(objective: Objective, planned: Trajectory, ruled: Trajectory, kwh_per_m3: float) -> float:
    """What the plan saves, as a share of the dearer of the two, allowing for the water that each leaves.

    The rules would make up a lack of water at any hour, and a plan in the cheaper ones.
    """
    bills = np.array([objective.bill(planned), objective.bill(ruled)])
    more_m3 = objective.gauges.area_m2 @ (planned.levels_m[-1] - ruled.levels_m[-1])
    prices = np.sort(objective.price_per_kwh.mean(axis=(1, 2)))
    worth = more_m3 * kwh_per_m3 * (prices if more_m3 > 0 else prices[: len(prices) // 2 + 1]).mean()
    return float(np.clip((bills[1] - bills[0] + worth) / max(np.abs(bills).max(), 1e-9), -1, 1))


def reason(planned: Harm, ruled: Harm, *, smoothed_advantage: float, has_failed: bool, is_planning: bool) -> str:
    """Empty if the plan is to be followed."""
    # Where tanks are dry and consumers go without, a lower bill may only mean that they are served worse.
    is_failing = planned.dry > 0 and planned.unmet_m3 > NO_BETTER * ruled.unmet_m3
    # The rules start a pump the moment that its tank is low. A timetable that misjudges that moment cuts consumers off.
    is_failing |= not ruled.unmet_m3 and planned.dry_in_reach > MUCH_BETTER * ruled.dry_in_reach
    if ruled.to_storage < planned.to_storage or (is_failing and ruled.past_asked <= planned.past_asked):
        return SAFER
    if has_failed and ruled.to_supply <= planned.to_supply:
        return UNTRUE
    return CHEAPER if ruled <= planned and smoothed_advantage < (0 if is_planning else WORTH_LEAVING) else ""
