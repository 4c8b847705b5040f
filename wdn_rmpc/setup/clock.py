"""The time of a plan: on the wall, and in the hours that the model counts."""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from typing import Self

from wdn_rmpc.errors import InputError

_MONDAY = date(2001, 1, 1)
_YEARS = range(1971, 2100)


@dataclass(frozen=True)
class Clock:
    """Unless it is `anchored`, nothing says how the local clock relates to UTC, and times have no offset."""

    start: datetime  # of the plan's first hour, in the local zone
    anchored: bool
    asked: datetime  # the time as it was given

    @classmethod
    def of(
        cls,
        given: datetime | str | None,
        clock_hour: float,
        zone: tzinfo | None,
        anchored: bool,
        whole_hours: bool = True,
    ) -> Self:
        """At the network's nearest whole hour, or else at the hour that holds the time.

        `zone` is the network's if known, and a time of None is now.
        """
        now = datetime.now(zone if anchored else None)
        asked = now if given is None else _parsed(given, now.date())
        if asked.tzinfo and zone is None:  # the only word on the local clock
            zone, anchored = asked.tzinfo, True
        if asked.tzinfo and anchored:
            asked = asked.astimezone(UTC).astimezone(zone)
        else:
            asked = asked.replace(tzinfo=zone or UTC)
            if _later(asked, 0).hour != asked.hour:
                raise InputError(f"--time {given}: the clocks skip that hour in {zone}. Give a time that exists.")
        past_h = (asked.minute / 60 + asked.second / 3600 - clock_hour) % 1
        return cls(
            _later(asked.replace(microsecond=0), (round(past_h) if whole_hours else 0) - past_h), anchored, asked
        )

    @property
    def time_of_day_h(self) -> float:
        return self.start.hour + self.start.minute / 60 + self.start.second / 3600

    @property
    def moved_minutes(self) -> float:
        return abs(self.start.timestamp() - self.asked.timestamp()) / 60

    @property
    def late_s(self) -> int:
        """The whole minutes of the first hour that have passed."""
        return max(int(self.asked.timestamp() - self.start.timestamp()) // 60 * 60, 0)

    def after(self, hours: float) -> datetime:
        """So many elapsed hours after the top of the first hour, but not before the plan is made."""
        later = _later(self.start, max(hours, self.late_s / 3600))
        return later if self.anchored else later.replace(tzinfo=None)

    def label(self, hours: float) -> str:
        return f"{self.after(hours):%a %H:%M}"

    def model_hour(self, clock_hour: float, first_day: date | None) -> int:
        """The network's patterns begin on `first_day`, or else on every Monday."""
        days, hour = divmod(round(self.time_of_day_h - clock_hour), 24)
        days += (self.start.date() - (first_day or _MONDAY)).days
        return 24 * (days if first_day and days >= 0 else days % 7) + hour


def clock_doubt(given: datetime | str | None) -> str:
    """What was taken for the network's clock, where nothing states its zone. A time without an offset is on it."""
    moment = datetime.now().astimezone() if given is None else _parsed(given, date.today())
    if not moment.tzinfo:
        return ""
    whose = "this machine's" if given is None else "that of --time"
    return f"The network's clock is taken to be {whose}, {moment.tzname()}; give --timezone if it differs"


def moment_of(given: datetime | str | None) -> datetime:
    """As it is written, or else now on this machine's clock."""
    return datetime.now() if given is None else _parsed(given, date.today())


def _later(moment: datetime, hours: float) -> datetime:
    return (moment.astimezone(UTC) + timedelta(seconds=round(3600 * hours))).astimezone(moment.tzinfo)


def _parsed(given: datetime | str, today: date) -> datetime:
    try:
        if isinstance(given, datetime):
            moment = given
        elif re.fullmatch(r"\d\d?:\d\d", text := given.strip()):
            moment = datetime.combine(today, time.fromisoformat(text.zfill(5)))
        else:
            moment = datetime.fromisoformat(re.sub(r"(?<=[ T])(?=\d:)", "0", text))
    except (ValueError, AttributeError):
        raise InputError(f"--time is {given!r}: write it as '2025-03-14 06:00', or as 06:00 for today.") from None
    if moment.year not in _YEARS:
        raise InputError(f"--time {given}: give a year from {_YEARS[0]} to {_YEARS[-1]}.")
    return moment
