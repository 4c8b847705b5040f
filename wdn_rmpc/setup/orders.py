"""Lay a study's outages and targets, and the file's own outages, on the calendar of a run or a plan."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta

from wdn_rmpc.config.operating_settings import Outage, read_moment
from wdn_rmpc.config.schema import Study
from wdn_rmpc.errors import InputError, suggest
from wdn_rmpc.model.orders import FOREVER_S, Orders, Target
from wdn_rmpc.network.elements import HOUR_S
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.signals.price_window import Start

AHEAD_H = 360  # no controller looks further


def orders_of(study: Study, controlled: ControlledNetwork, start: Start, hours: int) -> Orders:
    """From the start, for so many hours and for as far beyond them as a controller looks."""
    outages_s: dict[str, list[tuple[int, int]]] = defaultdict(list)
    for number, outage in enumerate(study.outages, start=1):
        place = f"{study.source}: outages.{number}"
        check_scheduled([outage.pump], controlled, place)
        outages_s[outage.pump] += _Calendar(start, hours + AHEAD_H, place).spans_s(outage)
    for ban in (ban for station in controlled.stations for ban in station.bans):
        calendar = _Calendar(start, hours + AHEAD_H, controlled.network.name)
        outages_s[controlled.network.links[ban.pump]] += calendar.daily_s(ban.since, ban.until)
    targets = []
    for i, tank in enumerate(controlled.network.tanks):
        wishes = study.tanks[tank.name].targets if tank.name in study.tanks else None
        for number, wish in enumerate(wishes or (), start=1):
            place = f"{study.source}: tanks.{tank.name}.targets.{number}"
            most_m = min(controlled.limits.max_level_m[i], tank.top_m)
            if not tank.bottom_m <= wish.min_level_m <= most_m + 1e-9:
                raise InputError(
                    f"{place}: min_level_m is {wish.min_level_m:g}: it should be from "
                    f"{tank.bottom_m:.3f} to {most_m:.3f}, "
                    "the tank's bottom and upper limit in metres. Change it, or raise the tank's max_level_m."
                )
            times_s = _Calendar(start, hours + AHEAD_H, place).times_s(wish.time)
            targets += [Target(time_s, i, wish.min_level_m) for time_s in times_s]
    return Orders(dict(outages_s), targets)


def with_ends(orders: Orders, ends_h: Iterable[int], levels_m: Sequence[float]) -> Orders:
    """With every tank back at its level as each of these hours begins, in place of any earlier such ends."""
    ends_s = [hour * HOUR_S for hour in ends_h]
    targets = [Target(end_s, i, float(level_m)) for end_s in ends_s for i, level_m in enumerate(levels_m)]
    own = orders.targets[: len(orders.targets) - len(orders.ends_s) * len(levels_m)]
    return Orders(orders.outages_s, [*own, *targets], ends_s)


def check_scheduled(pumps: Iterable[str], controlled: ControlledNetwork, place: str) -> None:
    """Only a pump that the schedule works, or that nothing runs, can be kept off."""
    known = [pump.name for pump in controlled.network.pumps]
    for name in pumps:
        if name not in known:
            raise InputError(f"{place}: the network has no pump '{name}'. {suggest(name, known)}")
        for station in controlled.others:
            if name in (pump.name for pump in station.pumps if pump not in station.standby):
                raise InputError(
                    f"{place}: pump {name} keeps the file's own rules, so no schedule can stop it. Set control = true "
                    f'under [stations."{station.name}"].'
                )


@dataclass(frozen=True)
class _Calendar:
    start: Start
    hours: int
    place: str  # for messages

    def times_s(self, text: str) -> list[int]:
        moment = read_moment(text)
        return [self._on(day, moment) for day in self._days()] if isinstance(moment, int) else [self._once(moment)]

    def spans_s(self, outage: Outage) -> list[tuple[int, int]]:
        since, until = (read_moment(text) if text else None for text in (outage.since, outage.until))
        if isinstance(since, int) or isinstance(until, int):
            assert isinstance(since, int) and isinstance(until, int)
            return self.daily_s(since, until)
        if type(until) is date:
            until += timedelta(1)  # to the end of that day
        span_s = self._once(since) if since else -FOREVER_S, self._once(until) if until else FOREVER_S
        if span_s[0] >= span_s[1]:
            raise InputError(f"{self.place}: it ends before it begins. Put `until` after `from`.")
        return [span_s]

    def daily_s(self, since: int, until: int) -> list[tuple[int, int]]:
        return [(self._on(day, since), self._on(day + timedelta(until < since), until)) for day in self._days()]

    def _days(self) -> list[date]:
        return [self.start.moment.date() + timedelta(days) for days in range(-1, self.hours // 24 + 2)]

    def _on(self, day: date, minute: int) -> int:
        return self._since_start(datetime.combine(day, time()) + timedelta(minutes=minute))

    def _once(self, moment: date) -> int:
        if not self.start.is_dated:
            raise InputError(f"{self.place}: this has a date, and the run has none. Give its first day with --start.")
        if isinstance(moment, datetime) and moment.tzinfo and not self.start.anchored:
            raise InputError(
                f"{self.place}: this has an offset from UTC, and the network's clock has no zone. "
                "Remove the offset, or give --timezone."
            )
        return self._since_start(moment) if isinstance(moment, datetime) else self._on(moment, 0)

    def _since_start(self, moment: datetime) -> int:
        first = self.start.moment
        return round(moment.replace(tzinfo=moment.tzinfo or first.tzinfo).timestamp() - first.timestamp())
