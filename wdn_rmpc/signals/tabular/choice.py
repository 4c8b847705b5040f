"""Choose one series among a file's sheets, columns and stacked areas."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.signals.tabular.column import Column, mentions
from wdn_rmpc.signals.tabular.table import Table

_AREA_WORDS = "area|(?<!time.)zone|bzn|region|country|node|location|district|dma|meter|sensor|site|gebiet"
_OTHER_WORDS = "^(?:year|month|day|week|weekday|minute|id|no|nr|row|index|unnamed.*|column \\d+)$|volume|temperature"
_MAX_AREAS = 200


@dataclass(frozen=True)
class Choice:
    """A column of numbers, and the rows of it that belong together."""

    table: Table
    values: Column
    label: str  # of the sheet and the area, where there are any
    rows: Array

    @property
    def name(self) -> str:
        return f"{self.label} {self.values.name}".strip()


def choose(tables: list[Table], wanted: str | None, flag: str) -> Choice:
    """The only series there is, or the only one whose name fits `wanted`."""
    path = tables[0].sheet.path
    choices = [choice for table in tables for choice in _choices(table, name_sheet=len(tables) > 1)]
    if not choices:
        raise InputError(f"{path}: found times but no column of values. Check the export.")
    if wanted:
        found = _matching(choices, wanted)
    else:
        found = [choice for choice in choices if not mentions(choice.values.name, _OTHER_WORDS)] or choices
    if len(found) == 1:
        return found[0]
    if not found:
        raise InputError(f"{path}: no column of numbers fits {flag} '{wanted}'. Choose from {_listed(choices)}.")
    if len({choice.name for choice in found}) == 1:
        raise InputError(f"{path}: {len(found)} columns are named '{found[0].name}'. Rename all but one.")
    raise InputError(
        f"{path}: {len(found)} series could be meant: {_listed(found)}. "
        f"Choose with {flag}; any part of the name that is unique will do."
    )


def _listed(choices: list[Choice]) -> str:
    return ", ".join(f"'{choice.name}'" for choice in choices[:24]) + (", ..." if len(choices) > 24 else "")


def _matching(choices: list[Choice], wanted: str) -> list[Choice]:
    """Whole words go before parts of words, so that 'DMA 1' is not also DMA 10."""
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
        if found := [c for c in choices if test(c.name.casefold(), c.values.name.casefold())]:
            return found
    return []


def _choices(table: Table, name_sheet: bool) -> list[Choice]:
    areas = _area_columns(table)
    groups: dict[str, list[int]] = {}
    for i in range(len(table.numbers[0].cells)):
        groups.setdefault(" ".join(column.cells[i] for column in areas).strip(), []).append(i)
    if len(groups) > 1 and "" in groups and not any(_has_values(c, groups[""]) for c in table.numbers):
        del groups[""]
    sheet = table.sheet.name if name_sheet else ""
    return [
        Choice(table, column, f"{sheet} {label}".strip(), np.array(rows))
        for label, rows in groups.items()
        for column in table.numbers
        if all(column is not area for area in areas) and _has_values(column, rows)
    ]


def _has_values(column: Column, rows: list[int]) -> bool:
    return any(re.search(r"\d", column.cells[i]) for i in rows)


def _area_columns(table: Table) -> list[Column]:
    """Columns that are named as areas, or whose labels tell apart rows of the same time."""
    times = list(zip(*(column.cells for column in (*table.dates, *table.clocks)), strict=True))
    distinct = len(set(times))

    def stacks(column: Column) -> bool:
        labels = set(column.cells)
        return 1 < len(labels) <= _MAX_AREAS and len(set(zip(times, column.cells, strict=True))) > 1.2 * distinct

    def numbers_areas(column: Column) -> bool:
        return mentions(column.name, f"^(?:{_AREA_WORDS})(?:.?(?:id|no))?$") and stacks(column)

    named = [c for c in table.texts if mentions(c.name, _AREA_WORDS) and len(set(c.cells)) <= _MAX_AREAS]
    others = [c for c in table.texts if table.dates and not mentions(c.name, _AREA_WORDS) and stacks(c)]
    return [*named, *others, *filter(numbers_areas, table.numbers)]
