"""Turn a list of single times into bands: each price holds until the next time, or since the last."""

import re
from dataclasses import dataclass

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.signals.tabular.column import mentions
from wdn_rmpc.signals.tabular.periods import PERIOD_WORDS, period_length_s, periods_counted
from wdn_rmpc.signals.tabular.settings import Marks
from wdn_rmpc.signals.tabular.table import HOUR_WORDS
from wdn_rmpc.signals.tabular.timeline import is_end
from wdn_rmpc.signals.time_of_use.entries import Cell
from wdn_rmpc.signals.time_of_use.hours import read_time
from wdn_rmpc.signals.time_of_use.when import MINUTES, show_time, stretch

_COUNT = re.compile(r"(?:HE? ?|hour ?)?(\d{1,6})(?:[.,]0+)?", re.IGNORECASE)


@dataclass(frozen=True)
class Times:
    """Minutes after the first midnight, in the order of the rows. Numbered hours may run on for days."""

    cells: list[Cell]
    minutes: Array
    are_ends: bool
    step: int  # between the rows of a table that has one for each hour or part of it; 0 for bands

    @property
    def starts(self) -> Array:
        return self.minutes - self.step * self.are_ends


def read_times(cells: list[Cell], marks: Marks | None) -> Times:
    column, matches = cells[0].column, [_COUNT.fullmatch(cell.text) for cell in cells]
    counts = np.array([int(match[1]) for match in matches if match])
    numbered = len(counts) == len(cells) and _usual_step(counts) == 1
    # Under a header that says nothing of time, 1 to 48 are half hours. With no header they are two days' hours.
    is_foreign = not mentions(column.name, rf"{HOUR_WORDS}|^column \d+$|^header$")
    if numbered and (mentions(column.name, PERIOD_WORDS) or (is_foreign and periods_counted(column.cells) > 25)):
        if not (length_s := period_length_s(len(set(counts)))):
            raise cells[int(counts.argmax())].fault(
                "is the last period, and a day has 24, 48, 96 or 288. Give the hours of each, in 'from' and 'to'."
            )
        return Times(cells, (counts - counts.min()) * length_s // 60, False, length_s // 60)
    minutes = 60 * counts if numbered else np.array([_minute(cell) for cell in cells])
    step = _usual_step(minutes)
    if step > 60 or 60 % max(step, 1):
        step = 0
    # Times up to 24:00 and none at 00:00, like hours 1 to 24, name the end of each step.
    ends_at_midnight = minutes.min() > 0 and minutes.max() % MINUTES == 0
    ends_at_midnight |= bool(step) and minutes[0] == step and minutes[1] > step and minutes[-1] == 0
    return Times(cells, minutes, marks == "end" if marks else is_end(column) or bool(ends_at_midnight), step)


def _minute(cell: Cell) -> int:
    if (minute := read_time(cell.text)) is None:
        raise cell.fault("is not a time of day. Write it like 14:30.")
    return minute


def _usual_step(numbers: Array) -> int:
    """The distance between most rows, or 0 if there is no such."""
    steps, counts = np.unique(np.diff(np.unique(numbers)), return_counts=True)
    return int(steps[counts.argmax()]) if len(steps) and counts.max() > 2 / 3 * counts.sum() else 0


def bands(times: Times) -> list[int]:
    """The minutes of each row, within one day."""
    if (late := times.minutes > MINUTES).any():
        raise times.cells[int(late.argmax())].fault("is not an hour of the day. Write times from 00:00 to 24:00.")
    edges = np.unique(times.minutes % MINUTES).tolist()
    if times.step:
        _check_whole_day(times)
    elif len(edges) == 1:  # nothing says that it goes round the clock
        return [stretch(0, edges[0], MINUTES) if times.are_ends else stretch(edges[0], 0, MINUTES)] * len(times.cells)
    else:
        _check_order(times)
    before, after = (dict(zip(edges, np.roll(edges, shift).tolist(), strict=True)) for shift in (1, -1))
    return [
        stretch(before[time], time, MINUTES) if times.are_ends else stretch(time, after[time], MINUTES)
        for time in (times.minutes % MINUTES).tolist()
    ]


def _check_whole_day(times: Times) -> None:
    """Among hourly rows, a missing one is a slip and not a band of two hours."""
    starts = times.starts % MINUTES
    if missing := sorted(set(range(starts.min() % times.step, MINUTES, times.step)) - set(starts.tolist())):
        later = np.flatnonzero(starts > missing[0])
        if len(later):
            raise _out_of_place(times.cells[later[starts[later].argmin()]], missing[0] + times.step * times.are_ends)
        raise _ends_early(times.cells[int(starts.argmax())], missing[0])


def _check_order(times: Times) -> None:
    """Two lists of times must not be shuffled into one."""
    turns = np.sign(np.roll(times.minutes, -1) - times.minutes)
    if min((turns > 0).sum(), (turns < 0).sum()) > 1 and len(set(times.minutes)) == len(turns):
        raise times.cells[int((turns < 0).argmax()) + 1].fault(
            "is out of order. Give the times of one tariff in order, or each band with its 'from' and 'to'."
        )


def day_after_day(times: Times) -> Array:
    """The order of the rows, where their hours run on (0, 1, ... 47) or start again each day."""
    minutes, count = times.starts, len(times.cells)
    order = np.argsort(minutes) if len(set(minutes)) == count else np.arange(count)
    due = times.step * np.arange(count)
    if (wrong := (minutes[order] - due) % MINUTES != 0).any():
        raise _out_of_place(
            times.cells[order[wrong.argmax()]], int(due[wrong.argmax()]) % MINUTES + times.step * times.are_ends
        )
    if count * times.step % MINUTES:
        raise _ends_early(times.cells[order[-1]], count * times.step)
    return order


def _out_of_place(cell: Cell, due: int) -> Exception:
    time = show_time(due) if due % 60 else f"hour {due // 60}"
    return cell.fault(f"stands where {time} is due. Give every step once, or bands with their 'from' and 'to'.")


def _ends_early(cell: Cell, minutes: int) -> Exception:
    return cell.fault(
        f"ends the table after {minutes / 60:g} hours. A table without dates repeats, so give whole days: "
        "hours 0 to 23, or bands with their 'from' and 'to'."
    )
