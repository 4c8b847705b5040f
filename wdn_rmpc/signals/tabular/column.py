"""One column of a user's table, able to point at its own cells in a message, and finding one by its name."""

import re
import unicodedata
from dataclasses import dataclass, replace
from typing import Self

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError


@dataclass(frozen=True, eq=False)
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


def spaced(header: str) -> str:
    """With the words of HourUTC, PRICEEUR or hourutc set apart."""
    return re.sub(r"[a-z](?=[A-Z])|(?i:price(?=[a-z]{3}\b)|[a-z](?=utc\b))", r"\g<0> ", header)


def mentions(header: str, words: str) -> bool:
    """Whether one of the `words` (a regular expression) stands in a header such as HourUTC or valid_to."""
    return re.search(rf"(?<![^\W\d_])(?:{words})(?![^\W\d_])", spaced(header), re.IGNORECASE) is not None


def listed(names: list[str]) -> str:
    return ", ".join(f"'{name}'" for name in names[:24]) + (", ..." if len(names) > 24 else "")


def matching(names: list[tuple[str, str]], wanted: str) -> list[tuple[str, str]]:
    """Of pairs of a full name and a header. Whole words go before parts, so that 'DMA 1' is not also DMA 10."""
    text = " ".join(unicodedata.normalize("NFKC", wanted).casefold().split())
    whole = re.compile(rf"(?<!\w){re.escape(text)}(?!\w)")
    words = [re.compile(re.escape(word) + r"(?!\d)" * word[-1].isdigit()) for word in re.findall(r"[^\s,]+", text)]
    tests = (
        lambda name, header: text in (name, header),
        lambda name, header: whole.search(name),
        lambda name, header: not text[-1:].isdigit() and text in name,
        lambda name, header: all(word.search(name) for word in words),
    )
    for test in tests:
        if found := [pair for pair in names if test(pair[0].casefold(), pair[1].casefold())]:
            return found
    return []
