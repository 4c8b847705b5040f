"""What the user says about a file's times, where the file leaves it open."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from typing import Literal

from wdn_rmpc.errors import InputError
from wdn_rmpc.signals.tabular.column import listed, matching

Marks = Literal["start", "end"]


@dataclass(frozen=True)
class TimeSettings:
    flag: str  # how the flags that messages name begin: --price or --demand
    zone: tzinfo | None = None  # the local clock, and that of stamps without one
    date_order: str | None = None
    marks: Marks | None = None
    columns: Sequence[str] = ()

    @property
    def advice(self) -> str:
        return f"name the columns that give the time with {self.flag}-time-columns"

    def places(self, headers: list[str], place: str) -> list[int]:
        """Of the columns that the user has named, each by its header or by its number from the left."""
        places = []
        for wanted in self.columns:
            pairs = matching([(header, header) for header in headers], wanted)
            found = [j for j, header in enumerate(headers) if (header, header) in pairs]
            if wanted.isdecimal() and 0 < int(wanted) <= len(headers):
                found = [int(wanted) - 1]
            if len(found) != 1:
                raise InputError(
                    f"{place}: {self.flag}-time-columns has '{wanted}', which fits {len(found)} columns. "
                    f"Choose from {listed(headers)}, or give a column's number from the left."
                )
            places += found
        return places
