"""What the tables of a study file have in common."""

import datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

Date = Annotated[datetime.date, Field(strict=False, ge=datetime.date(1971, 1, 1), le=datetime.date(2199, 12, 31))]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)


class TableSettings(Section):
    """How to read a dated table. Each is needed only where the file leaves it open."""

    file: str | None = None
    column: str | None = None
    unit: str | None = None
    timezone: str | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    times: Literal["start", "end"] | None = None  # which end of its step a time marks
    time_columns: list[Annotated[str, Field(min_length=1)]] | None = Field(default=None, min_length=1, max_length=5)

    @property
    def how_to_read(self) -> dict[str, Any]:
        return self.model_dump(include=set(TableSettings.model_fields) - {"file"})

    @field_validator("time_columns", mode="before")
    @classmethod
    def _as_names(cls, given: Any) -> Any:
        """The key may be written as the flag is, and a column's number without quotes."""
        names = given.split(",") if isinstance(given, str) else given
        return [str(name).strip() for name in names] if isinstance(names, list) else given
