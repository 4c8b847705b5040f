"""The plant as it was last read, in SI."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from wdn_rmpc.service.site import Site
from wdn_rmpc.signals.history.assembly import COUNTERS, matched
from wdn_rmpc.signals.history.latest import STALE_S
from wdn_rmpc.signals.history.reader import Log
from wdn_rmpc.signals.history.series import Point, Quantity
from wdn_rmpc.signals.history.units import to_si

BLIND_S = 3 * 3600  # for so long, the plans may go by a predicted level


class Reading(NamedTuple):
    tag: str
    value: float  # NaN if it is bad
    good_s: float  # when it was last good, or else first looked for


class Picture:
    def __init__(self, site: Site, now_s: float) -> None:
        self._site, self._begun_s = site, now_s
        self.readings: dict[Point, Reading] = {}
        self.unavailable: set[str] = set()
        self._availability: dict[str, float] = {}  # as it was read

    def under(self, site: Site) -> "Picture":
        """For a changed study. While its tags are the same, a gauge that has long been bad stays so."""
        picture = Picture(site, max([self._begun_s, *(reading.good_s for reading in self.readings.values())]))
        if site.matcher.given == self._site.matcher.given:
            picture.readings, picture.unavailable = self.readings, self.unavailable
        return picture

    def update(self, logs: Sequence[Log]) -> None:
        site, assets = self._site, self._site.matcher.assets
        for log, match in matched(logs, site.matcher):
            assert log.wall_s is not None
            if match.tag and match.tag.measure not in COUNTERS:
                point, converted = match.tag.point(assets), to_si(match.tag, log.values[-1:], assets)
                if converted.is_guess:  # a single row does not tell, say, what a drive's full speed is
                    self.readings.pop(point, None)
                    continue
                value, last = float(converted.values[0]), self.readings.get(point)
                good_s = log.wall_s[-1] if math.isfinite(value) else last.good_s if last else self._begun_s
                self.readings[point] = Reading(log.label, value, good_s)
            name = site.matcher.given_name(log.label, log.key)
            for pump in (pump for pump, tags in site.live.pumps.items() if name and tags.available == name):
                self._availability[pump] = value = float(log.values[-1])
                if value > 0:
                    self.unavailable.discard(pump)
                elif value <= 0:  # a bad value changes nothing
                    self.unavailable.add(pump)

    @property
    def state_tags(self) -> set[str]:
        return {reading.tag for point, reading in self.readings.items() if point.quantity == "state"}

    def value(self, point: Point) -> float:
        return self.readings[point].value if point in self.readings else math.nan

    def is_on(self, name: str) -> bool | None:
        state = self.value(Point("state", name))
        return None if math.isnan(state) else state >= 0.5

    def levels_m(self, now_s: int, within_s: int = STALE_S) -> dict[str, float]:
        return self._recent("level", now_s, within_s)

    def power_kw(self, now_s: int) -> float:
        """Of all the pumps that have a reading of it."""
        return sum(self._recent("power", now_s, STALE_S).values())

    def _recent(self, quantity: Quantity, now_s: int, within_s: int) -> dict[str, float]:
        """The good readings, by element."""
        return {
            point.element: reading.value
            for point, reading in self.readings.items()
            if point.quantity == quantity and math.isfinite(reading.value) and now_s - reading.good_s < within_s
        }

    def blind(self, now_s: int) -> list[str]:
        """The tanks, and the pumps, of which nothing has been known for too long to control them."""
        points = [Point("level", name) for name in self._site.tanks] + [
            Point("state", name) for name in self._site.pumps
        ]
        bad = [point for point in points if point in self.readings and math.isnan(self.value(point))]
        return [point.element for point in bad if now_s - self.readings[point].good_s >= BLIND_S]

    def cautions(self) -> Iterator[str]:
        for point, reading in self.readings.items():
            if math.isnan(reading.value):
                since = self._site.label(reading.good_s)
                yield f"The tag '{reading.tag}', for {point}, has had no good value since {since}."
        for pump in (pump for pump, value in self._availability.items() if math.isnan(value)):
            yield f"The tag '{self._site.live.pumps[pump].available}', for whether {pump} is available, is bad."
        for pump in sorted(self.unavailable):
            yield f"{self._site.titled(pump)} is out of service, and the plan does without it."
