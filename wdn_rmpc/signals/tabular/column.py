"""One column of a user's table, able to point at its own cells in a message."""

import re
from dataclasses import dataclass, replace
from typing import Self

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError


@dataclass(frozen=True)
class Column:
    place: str
    name: str
    cells: list[str]
    row_numbers: Array

    def fault(self, index: int, complaint: str) -> InputError:
        """An error that reads: file, row 7, column 'price': 'the cell' and then the complaint."""
        where = f"{self.place}, row {self.row_numbers[index]}, column '{self.name}'"
        return InputError(f"{where}: '{self.cells[index][:60]}' {complaint}")

    def take(self, indices: Array) -> Self:
        return replace(self, cells=[self.cells[i] for i in indices], row_numbers=self.row_numbers[indices])


def mentions(header: str, words: str) -> bool:
    """Whether one of the `words` (a regular expression) stands in a header such as HourUTC or valid_to."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header)
    spaced = re.sub(r"(?i)price(?=[a-z]{3}\b)|[a-z](?=utc\b)", r"\g<0> ", spaced)  # as in PRICEEUR or hourutc
    return re.search(rf"(?<![^\W\d_])(?:{words})(?![^\W\d_])", spaced, re.IGNORECASE) is not None
