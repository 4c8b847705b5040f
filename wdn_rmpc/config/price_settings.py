"""The [prices] table of a study."""

import datetime
from typing import Annotated, Any, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from wdn_rmpc.config.section import Date, Section, TableSettings
from wdn_rmpc.signals.price_window import PUBLICATION_HOUR
from wdn_rmpc.signals.time_of_use.hours import read_time
from wdn_rmpc.signals.time_of_use.when import MINUTES, show_time

Price = Annotated[float, Field(ge=-1e6, le=1e6)]
_SOURCES = {"file", "bands", "price_per_kwh"}
_SHARED = {"timezone", "seasons", "holidays"}  # also with a station that has prices of its own
_MARKET = {"day_ahead", "published_at"}
_OF_A_FILE = {"column", "unit", "date_order", "times", "time_columns"} | _MARKET


class PriceBand(Section):
    """What it leaves out does not narrow it."""

    price_per_kwh: Price
    hours: str | None = None
    days: str | None = None
    months: str | None = None
    name: str | None = None

    @field_validator("hours", "days", "months", mode="before")
    @classmethod
    def _as_text(cls, given: Any, info: ValidationInfo) -> Any:
        if isinstance(given, list) and (info.field_name == "months" or all(isinstance(each, str) for each in given)):
            return ", ".join(map(str, given))
        return given


class MeterSettings(TableSettings):
    """The prices at one meter: a file's, or those written here."""

    price_per_kwh: Price | None = None  # outside the bands
    bands: list[PriceBand] | None = Field(default=None, min_length=1, max_length=1000)
    seasons: dict[str, str] | None = None
    holidays: list[Date] | None = None
    add_per_kwh: Price | None = None
    day_ahead: bool | None = None
    published_at: str | None = None

    @property
    def has_prices(self) -> bool:
        return bool(self._given & _SOURCES)

    @property
    def keys_without_file(self) -> set[str]:
        return set() if self.file else self._given & _OF_A_FILE

    @property
    def publication_hour(self) -> float | None:
        """Of tomorrow's prices; None if controllers see them at any time."""
        if self.published_at:
            return (read_time(self.published_at) or 0) / 60
        return PUBLICATION_HOUR if self.day_ahead else None

    @property
    def _given(self) -> set[str]:
        return {key for key, value in self if value is not None and value is not False}

    @field_validator("published_at", mode="before")
    @classmethod
    def _time_of_day(cls, given: Any) -> Any:
        if given is None:
            return None
        minute = read_time(str(given)) if isinstance(given, str | int | datetime.time) else None
        if minute is None or minute == MINUTES:
            raise ValueError('write a time of day, as in "16:00"')
        return show_time(minute)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.file and (written := self._given & _SOURCES - {"file"}):
            raise ValueError(f"give either a file or {min(written)}, not both. To add to a file's, use add_per_kwh")
        return self


class PriceSettings(MeterSettings):
    day_ahead: bool = False
    demand_charge_per_kw: float | None = Field(default=None, ge=0)
    billing_days: int | None = Field(default=None, ge=1, le=366)
    stations: dict[str, MeterSettings] | None = None

    def of_station(self, name: str) -> MeterSettings:
        """A station with prices of its own shares only the calendar. Any other takes all that it leaves unset."""
        own = (self.stations or {})[name]
        shared = _SHARED | (_MARKET if own.file else set()) if own.has_prices else set(MeterSettings.model_fields)
        return own.model_copy(update={key: getattr(self, key) for key in shared if getattr(own, key) is None})

    @property
    def station_files(self) -> dict[str, str]:
        return {name: meter.file for name, meter in (self.stations or {}).items() if meter.file}
