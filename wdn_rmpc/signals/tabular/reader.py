"""The one reader behind dated prices and demand: from a file to a series of numbers."""

from dataclasses import dataclass

import numpy as np

from wdn_rmpc.errors import InputError
from wdn_rmpc.signals.tabular.choice import choose
from wdn_rmpc.signals.tabular.numerals import read_numbers
from wdn_rmpc.signals.tabular.series import Series, build_series
from wdn_rmpc.signals.tabular.settings import TimeSettings
from wdn_rmpc.signals.tabular.sheets import Sheet
from wdn_rmpc.signals.tabular.table import Table, find_table, shows_dates
from wdn_rmpc.signals.tabular.timeline import read_timeline


@dataclass(frozen=True)
class Reading:
    """One series of a file, still in the file's unit."""

    series: Series
    name: str
    unit_hints: list[str]  # texts that may state the unit, nearest first
    labels: list[list[str]]  # the different texts in its rows, by column
    notes: list[str]  # on how the times were understood


def find_tables(sheets: list[Sheet], given: TimeSettings) -> tuple[list[Table], list[Sheet]]:
    """The dated tables, and the sheets without dates. If dates make no table, the longest sheet's fault is told."""
    tables, undated, faults = [], [], []
    for sheet in sheets:
        try:
            table = find_table(sheet, given)
        except InputError as fault:
            if shows_dates(sheet):
                faults.append((len(sheet.rows), fault))
            else:
                undated.append(sheet)
        else:
            if table.dates:
                tables.append(table)
            else:
                undated.append(sheet)
    if faults and not tables:
        length, longest = max(faults, key=lambda pair: pair[0])
        if all(len(sheet.rows) <= length for sheet in undated):
            raise longest
    return tables, undated


def read_signal(tables: list[Table], column: str | None, given: TimeSettings, column_flag: str) -> Reading:
    """Read the series that `column` picks. Messages name `column_flag` as the way to settle that."""
    choice = choose(tables, column, column_flag)
    table, cells = choice.table, choice.values.take(choice.rows)
    values = read_numbers(cells, table.sheet.separator)
    if np.isnan(values).all():
        raise cells.fault(0, f"is not a number, nor is any other cell. Choose another {column_flag}.")
    first = int(np.isfinite(values).argmax())
    beside = " ".join(text.cells[choice.rows[first]] for text in table.texts)
    hints = [cells.name, cells.cells[first], beside, *reversed(table.titles)]
    labels = [list(dict.fromkeys(text.take(choice.rows).cells)) for text in table.texts]
    timeline = read_timeline(table, choice.rows, cells.name, given)
    return Reading(build_series(timeline, values, given.advice), choice.name, hints, labels, timeline.notes)
