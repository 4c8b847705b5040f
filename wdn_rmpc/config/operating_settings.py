"""The tables of a study on outages, level targets, valves and sources."""

import re
from datetime import date, datetime, time
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from wdn_rmpc.config.section import Section
from wdn_rmpc.signals.time_of_use.hours import is_plainly_time, read_time
from wdn_rmpc.signals.time_of_use.when import show_time

_YEARS = range(1971, 2200)


def read_moment(text: str) -> int | date | datetime:
    """A time of day comes as its minutes from midnight."""
    text = text.strip()
    if re.match(r"\d{4}-\d\d-\d\d", text):
        padded = re.sub(r"(?<=[ T])(?=\d:)", "0", text)
        moment = date.fromisoformat(text) if len(text) == len("2025-03-14") else datetime.fromisoformat(padded)
        if moment.year in _YEARS:
            return moment
    elif is_plainly_time(text) and (minute := read_time(text)) is not None:
        return minute
    raise ValueError(text)


def _as_text(given: Any) -> str:
    try:
        moment = read_moment(given.isoformat() if isinstance(given, date | time) else str(given))
    except ValueError:
        raise ValueError('write "06:00" for every day, or "2025-03-14 06:00" for once') from None
    return show_time(moment) if isinstance(moment, int) else str(moment)


Moment = Annotated[str, BeforeValidator(_as_text)]


class Outage(Section):
    pump: str
    since: Moment | None = Field(default=None, alias="from")
    until: Moment | None = None

    @model_validator(mode="after")
    def _one_kind_of_time(self) -> Self:
        daily = [isinstance(read_moment(text), int) for text in (self.since, self.until) if text]
        if any(daily) and daily != [True, True]:
            raise ValueError("give `from` and `until` both as clock times, which repeat daily, or both as dates")
        if any(daily) and self.since == self.until:
            raise ValueError("`from` and `until` are the same time. Leave both out for a pump that is always out")
        return self

    @model_serializer(mode="wrap")
    def _as_written(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {"from" if key == "since" else key: value for key, value in dump(self).items()}


class TargetSettings(Section):
    time: Moment
    min_level_m: float

    @model_validator(mode="after")
    def _has_a_time_of_day(self) -> Self:
        if type(read_moment(self.time)) is date:
            raise ValueError(f'add the time of day, as in "{self.time} 06:00"')
        return self


class ValveSettings(Section):
    control: bool = False
    max_openings: int = Field(default=6, ge=1, le=24)


class SourceSettings(Section):
    cost_per_m3: float | None = Field(default=None, ge=0, le=1e6)
    max_m3_per_day: float | None = Field(default=None, ge=0)
    max_flow_lps: float | None = Field(default=None, gt=0)
    max_change_lps_per_hour: float | None = Field(default=None, gt=0)
