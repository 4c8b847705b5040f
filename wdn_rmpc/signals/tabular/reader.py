"""The one reader behind prices and demand: from a file to a series of numbers."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.signals.tabular.choice import choose
from wdn_rmpc.signals.tabular.column import Column
from wdn_rmpc.signals.tabular.numerals import read_numbers
from wdn_rmpc.signals.tabular.series import Series, build_series
from wdn_rmpc.signals.tabular.sheets import read_sheets
from wdn_rmpc.signals.tabular.stamps import DAY, HOUR, read_clock
from wdn_rmpc.signals.tabular.table import Table, find_table
from wdn_rmpc.signals.tabular.timeline import check_times_of_day, read_timeline, start_column, usual_step
from wdn_rmpc.signals.tabular.zones import named_zone


@dataclass(frozen=True)
class Reading:
    """One series of a file, still in the file's unit."""

    data: Series | Array  # a table without dates gives whole days of hourly values, from midnight
    name: str
    unit_hints: list[str]  # texts that may state the unit, nearest first
    notes: list[str]  # on how the times were understood


def read_signal(
    path: Path, column: str | None, column_flag: str, timezone: str | None, date_order: str | None
) -> Reading:
    """Read the series that `column` picks. Messages name `column_flag` as the way to pick one."""
    if date_order not in (None, "dmy", "mdy"):
        raise InputError(f"--date-order '{date_order}' is not known. Choose dmy (day first) or mdy.")
    zone = named_zone(timezone) if timezone else None
    choice = choose(_find_tables(path), column, column_flag)
    table, cells = choice.table, choice.values.take(choice.rows)
    values = read_numbers(cells, table.sheet.separator)
    if np.isnan(values).all():
        raise cells.fault(0, f"is not a number, nor is any other cell. Choose another {column_flag}.")
    first = int(np.isfinite(values).argmax())
    beside = " ".join(text.cells[choice.rows[first]] for text in table.texts)
    hints = [cells.name, cells.cells[first], beside, *reversed(table.titles)]
    if not table.dates:
        clock = start_column(table.clocks).take(choice.rows)
        return Reading(_whole_days(clock, cells, values), choice.name, hints, [])
    timeline = read_timeline(table, choice.rows, zone, date_order)
    return Reading(build_series(timeline, values), choice.name, hints, timeline.notes)


def _find_tables(path: Path) -> list[Table]:
    """A workbook may have sheets of notes. If no sheet holds a table, the longest one's fault is told."""
    tables, faults = [], []
    for sheet in read_sheets(path):
        try:
            table = find_table(sheet)
            check_times_of_day(table)
            tables.append(table)
        except InputError as fault:
            faults.append((len(sheet.rows), fault))
    if not tables:
        raise max(faults, key=lambda pair: pair[0])[1]
    return tables


def _whole_days(clock: Column, cells: Column, values: Array) -> Array:
    """Hourly means of a table whose hours run on (0, 1, ... 47) or start again each day."""
    if np.isnan(values).any():
        raise cells.fault(int(np.isnan(values).argmax()), "is not a number. Give one for every hour.")
    seconds, _ = read_clock(clock)
    step = usual_step(seconds)
    if HOUR % step:
        raise clock.fault(1, "is not a step of 60 minutes or an even part of it. Give a row for every hour.")
    order = np.argsort(seconds) if len(set(seconds)) == len(seconds) else np.arange(len(seconds))
    first = step if seconds.min() == step and seconds.max() % DAY == 0 else 0  # as in hours 1 to 24
    wrong = (seconds[order] - first - step * np.arange(len(order))) % DAY != 0
    if wrong.any():
        due = (first + step * wrong.argmax()) % DAY / HOUR
        raise clock.fault(order[wrong.argmax()], f"stands where hour {due:g} is due. Give every hour once.")
    if len(order) * step % DAY:
        raise clock.fault(
            order[-1],
            f"ends the table after {len(order) * step / HOUR:g} hours. "
            "A table without dates repeats, so give whole days: hours 0 to 23.",
        )
    return values[order].reshape(-1, HOUR // step).mean(axis=1)
