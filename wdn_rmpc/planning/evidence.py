"""Whether the last plans have earned a guarantee: it holds for errors within their bounds, so they must have been."""

from collections.abc import Mapping, Sequence

from wdn_rmpc.model.history import DAY_S, HOUR_S
from wdn_rmpc.planning.course import Course

Check = tuple[float, str]  # when the levels were read, and a tank that had left its envelope by then, if any did
NEEDED_H, RECENT_H = 3, 6  # so many hours must have borne the plans out, and none of the last so many have failed
GAUGE_M = 0.03  # what a reading may be off by
LONGEST_S = 2 * HOUR_S  # an envelope says nothing of a plan that was left to run for longer
MISSES = 4  # in a day, of a model that keeps missing


def with_check(
    checks: Sequence[Check], courses: Mapping[str, Course], readings: Mapping[str, tuple[float, float]], now_s: float
) -> list[Check]:
    """The last day's checks, and one of these readings, each a time and a level, against the last plan."""
    kept = [check for check in checks if now_s - DAY_S < check[0] < now_s]
    ranges_m = {
        name: (level_m, courses[name].range_at(time_s))
        for name, (time_s, level_m) in readings.items()
        if name in courses and courses[name].bounds_s and 0 < time_s - courses[name].bounds_s[0] <= LONGEST_S
    }
    outside = [name for name, (m, (low, high)) in ranges_m.items() if not low - GAUGE_M <= m <= high + GAUGE_M]
    return [*kept, (now_s, "".join(outside[:1]))] if ranges_m else kept


def why_unproven(checks: Sequence[Check], now_s: float) -> str:
    """Empty if the guarantee is earned."""
    recent = [(round((now_s - time_s) / HOUR_S), tank) for time_s, tank in checks if now_s - time_s < RECENT_H * HOUR_S]
    if failed := [(ago_h, tank) for ago_h, tank in recent if tank]:
        ago_h, tank = min(failed)
        when = f"{ago_h} hour{'s' if ago_h > 1 else ''} ago" if ago_h else "in the last hour"
        return f"tank {tank} was further from its prediction than the error bounds allow, {when}"
    if (hours := len({ago_h for ago_h, _ in recent})) < NEEDED_H:
        return f"the error bounds have been checked on the plant for only {hours} of the {NEEDED_H} hours needed"
    return ""


def keeps_missing(checks: Sequence[Check]) -> list[str]:
    """A caution, if it does."""
    if (count := len({time_s // HOUR_S for time_s, tank in checks if tank})) < MISSES:
        return []
    tanks = ", ".join(dict.fromkeys(tank for _, tank in checks if tank))
    return [
        f"The model keeps missing: in {count} of the last 24 hours, the level of {tanks} left its envelope. Fit the "
        "model to the plant's history with `wdn-rmpc calibrate`."
    ]
