"""What the tables of a study file have in common."""

import datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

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

    @property
    def how_to_read(self) -> dict[str, Any]:
        return self.model_dump(include={"column", "unit", "timezone", "date_order", "times"})
