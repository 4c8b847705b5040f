"""What an operator asks for at set times: that a pump stays off, or that a tank reaches a level."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from wdn_rmpc.model.history import HOUR_S

FOREVER_S = 2**40


class Target(NamedTuple):
    time_s: int
    tank: int
    min_level_m: float


@dataclass(frozen=True)
class Orders:
    """Times are seconds from the top of the present hour."""

    outages_s: Mapping[str, Sequence[tuple[int, int]]] = field(default_factory=dict)  # by pump: from, and until
    targets: Sequence[Target] = ()
    ends_s: Sequence[int] = ()  # where a run ends on targets, so that nothing after it counts

    def __bool__(self) -> bool:
        return any(self.outages_s.values()) or bool(self.targets)

    def between(self, start_s: int, end_s: int) -> Self:
        """Those that touch this span, counted from its start."""
        return replace(
            self,
            outages_s={
                pump: [
                    (begin - start_s, until - start_s) for begin, until in spans if until > start_s and begin < end_s
                ]
                for pump, spans in self.outages_s.items()
            },
            targets=[t._replace(time_s=t.time_s - start_s) for t in self.targets if start_s < t.time_s <= end_s],
            ends_s=[time_s - start_s for time_s in self.ends_s if start_s < time_s <= end_s],
        )

    def is_in_service(self, pump: str) -> bool:
        """For all of the present hour."""
        return not any(begin < HOUR_S and until > 0 for begin, until in self.outages_s.get(pump, ()))

    def without(self, pumps: Iterable[str]) -> Self:
        """With these pumps out for good."""
        return replace(self, outages_s={**self.outages_s, **{pump: [(-FOREVER_S, FOREVER_S)] for pump in pumps}})
