"""What a controller may answer in place of flows: which pumps to run, or to leave them to their own controls."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Schedule:
    """These pumps at these relative speeds, and the others off. A scheduled valve is open at 1 and shut at 0.

    `changes` switches within the hour. For each minute from the hour's start, it names what changes then.
    A station's bypass is open while its pumps rest, unless it is named with 0.
    """

    speeds: Mapping[str, float] = field(default_factory=dict)
    changes: Mapping[float, Mapping[str, float]] = field(default_factory=dict)


@dataclass(frozen=True)
class LocalControl:
    """For this hour, the pumps go back to the file's own controls."""

    reason: str = "the controller asked for it"


def speeds_by_second(schedule: Schedule) -> dict[int, dict[str, float]]:
    """All that is asked for, from each second at which something changes. The first is 0."""
    speeds = dict(schedule.speeds)
    by_second = {0: speeds}
    for minute in sorted(schedule.changes):
        speeds = by_second[round(60 * minute)] = speeds | dict(schedule.changes[minute])
    return by_second


def from_hour(schedule: Schedule, hour: int) -> Schedule:
    """What is left of a schedule after so many hours."""
    by_second, start_s = speeds_by_second(schedule), 3600 * hour
    first = by_second[max(second for second in by_second if second <= start_s)]
    return Schedule(first, {(second - start_s) / 60: each for second, each in by_second.items() if second > start_s})
