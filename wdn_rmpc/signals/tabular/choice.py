"""Choose one series among a file's sheets, columns and stacked areas."""

import re
from dataclasses import dataclass

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.signals.tabular.column import Column, listed, matching, mentions
from wdn_rmpc.signals.tabular.table import INDEX_WORDS, Table

_AREA_WORDS = "area|(?<!time.)zone|bzn|region|country|node|location|district|dma|meter|sensor|site|gebiet"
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
        names = set(matching([(choice.name, choice.values.name) for choice in choices], wanted))
        found = [choice for choice in choices if (choice.name, choice.values.name) in names]
    else:
        found = [choice for choice in choices if not _is_aside(choice.values)] or choices
    if len(found) == 1:
        return found[0]
    if not found:
        raise InputError(
            f"{path}: no column of numbers fits {flag} '{wanted}'. Choose from {listed([c.name for c in choices])}."
            + ("" if (wanted or "").isascii() else " If those are garbled, save the file as UTF-8.")
        )
    if len({choice.name for choice in found}) == 1:
        raise InputError(f"{path}: {len(found)} columns are named '{found[0].name}'. Rename all but one.")
    raise InputError(
        f"{path}: {len(found)} series could be meant: {listed([c.name for c in found])}. "
        f"Choose with {flag}; any part of the name that is unique will do."
    )


def _is_aside(column: Column) -> bool:
    """A count beside the values, or another quantity. Under 'weekday', decimals are values."""
    if mentions(column.name, INDEX_WORDS):
        return not any(re.search(r"[.,]\d*[1-9]", cell) for cell in column.cells)
    return mentions(column.name, "volume|temperature")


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
    others = [c for c in table.texts if not mentions(c.name, _AREA_WORDS) and stacks(c)]
    return [*named, *others, *filter(numbers_areas, table.numbers)]
