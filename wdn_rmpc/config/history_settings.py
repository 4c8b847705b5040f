"""How to read a plant's history: its clock, and what each tag measures."""

from typing import Literal, Self, get_args

from pydantic import Field, model_validator

from wdn_rmpc.config.section import Section
from wdn_rmpc.signals.history.series import Measure, Tag
from wdn_rmpc.signals.history.units import UNITS, unit_named


class HistorySettings(Section):
    timezone: str | None = None  # of the times that state none
    date_order: Literal["dmy", "mdy"] | None = None
    on_words: list[str] | None = None  # for a state, besides the usual ones
    off_words: list[str] | None = None


class TagSettings(Section):
    level: str | None = None
    head: str | None = None
    pressure: str | None = None
    state: str | None = None
    speed: str | None = None
    flow: str | None = None
    volume: str | None = None
    power: str | None = None
    energy: str | None = None
    ignore: bool | None = None
    unit: str | None = None
    factor: float | None = None
    offset: float | None = None
    span: list[float] | None = Field(default=None, min_length=2, max_length=2)
    rated: float | None = Field(default=None, gt=0)
    on: list[float] | None = Field(default=None, min_length=1)
    on_change: bool | None = None

    @property
    def tag(self) -> Tag | None:
        """None if it is to be ignored."""
        if self.ignore:
            return None
        given = self.model_dump(exclude_none=True, exclude={"ignore"})
        measure = next(key for key in get_args(Measure) if key in given)
        return Tag(measure, given.pop(measure), **given)

    @model_validator(mode="after")
    def _one_measure(self) -> Self:
        measures = [key for key in get_args(Measure) if getattr(self, key) is not None]
        if self.ignore:
            return self
        if len(measures) != 1:
            raise ValueError(f'give it one of {", ".join(get_args(Measure))}, as in flow = "PU1"; or ignore = true')
        if self.unit is not None and not unit_named(self.unit, measures[0]):
            choices = ", ".join(UNITS[measures[0]]) or "none"
            raise ValueError(f"'{self.unit}' is no unit of {measures[0]}. Choose from: {choices}")
        for key, measure in (("rated", "speed"), ("on", "state")):
            if getattr(self, key) and measures != [measure]:
                raise ValueError(f"'{key}' applies to a {measure} alone. Remove it")
        if self.span and self.unit not in (None, "%"):
            raise ValueError("'span' applies to a percentage. Remove it, or the unit")
        return self
