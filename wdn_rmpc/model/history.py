"""When a pump has started and stopped, and what its limits on starts, runs and rests then allow.

Plants, controllers, plans and the scorer all go by these two classes. Times are whole seconds from any one origin.
"""

from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

HOUR_S = 3600
DAY_H = 24
DAY_S = DAY_H * HOUR_S
WEEK_H = 7 * DAY_H
LONG_AGO_S = -10 * DAY_S


class PumpHistory(NamedTuple):
    """Of a pump, or of a valve or bypass that is switched like one."""

    on: bool = False
    since_s: int = LONG_AGO_S
    starts_s: tuple[int, ...] = ()  # in order; at least those of the last day

    def switched(self, on: bool, time_s: int) -> "PumpHistory":
        """Once it has been put in this state. Nothing changes if it is so already."""
        if on == self.on:
            return self
        return PumpHistory(on, time_s, (*self.starts_s, time_s) if on else self.starts_s)

    def recent_starts_s(self, now_s: int) -> tuple[int, ...]:
        """Those that count against the limit on starts at this time."""
        return tuple(start_s for start_s in self.starts_s if start_s > now_s - DAY_S)

    def counted_from(self, origin_s: int) -> "PumpHistory":
        """With this time as 0, and without the starts that no longer count."""
        starts_s = tuple(start_s - origin_s for start_s in self.recent_starts_s(origin_s))
        return PumpHistory(self.on, max(self.since_s - origin_s, LONG_AGO_S), starts_s)


class SwitchingLimits(NamedTuple):
    max_starts: int | None = None  # in any 24 hours
    min_run_s: int = 0
    min_rest_s: int = 0

    def least_gaps_s(self, history: PumpHistory) -> list[tuple[int, int]]:
        """What holds up the next switch: the time of an earlier one, and the least gap from that."""
        gaps_s = [(history.since_s, self.min_run_s if history.on else self.min_rest_s)]
        if not history.on and (first_s := self.oldest_start_s(history)) is not None:
            gaps_s.append((first_s, DAY_S))
        return gaps_s

    def next_switch_s(self, history: PumpHistory) -> int:
        """The earliest time at which the pump may change over."""
        return max(earlier_s + gap_s for earlier_s, gap_s in self.least_gaps_s(history))

    def oldest_start_s(self, history: PumpHistory) -> int | None:
        """The start that must be a day old before there may be another, if the pump has made so many."""
        if self.max_starts and len(history.starts_s) >= self.max_starts:
            return history.starts_s[-self.max_starts]
        return None

    def has_start_left(self, history: PumpHistory, now_s: int) -> bool:
        first_s = self.oldest_start_s(history)
        return first_s is None or first_s + DAY_S <= now_s


def most_in_a_day(starts_s: Sequence[int]) -> int:
    """Of these starts, which are in order, in any 24 hours."""
    return max((bisect_left(starts_s, start_s + DAY_S) - i for i, start_s in enumerate(starts_s)), default=0)
