"""One step of a fixed-speed station as variables and rows: exactly the duties that the plant's rule follows."""

import math
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.solvers.linear import LinearProgram
from wdn_rmpc.model.exchange import Switch
from wdn_rmpc.model.history import DAY_H
from wdn_rmpc.model.limits import Drive
from wdn_rmpc.model.switching import held_until_h

LATEST_H = 59 / 60  # a later switch belongs to the next hour


class StepVariables(NamedTuple):
    """Variables, one for each hour."""

    duty: Array
    was_on: Array  # at the hour's start
    on: Array  # at its end; the only ones that have to be whole
    start: Array
    stop: Array
    wait: Array  # the time before a start
    linger: Array  # the time before a stop


def add_step(
    program: LinearProgram, switch: Switch, drive: Drive, hour: int, hours: int, no_spare_penalty: float = 0
) -> StepVariables:
    """`spare_price` is paid for each hour that leaves the pump with no start in hand."""
    held = (held_until_h(switch, drive, hour) - np.arange(hours)).clip(0, 1)
    duty = program.variables(hours, held * switch.running, 1 - held * (not switch.running))
    on, start, stop, wait, linger = program.variables((5, hours), upper=1.0)
    was_on = np.append(program.variables(1, switch.running, switch.running), on[:-1])
    step = StepVariables(duty, was_on, on, start, stop, wait, linger)

    program.require((1, was_on), (1, start), (-1, stop), (-1, on), lower=0, upper=0)
    program.require((1, on), (1, linger), (-1, wait), (-1, duty), lower=0, upper=0)
    program.require((1, was_on), (-1, stop), lower=0)
    program.require((1, was_on), (1, start), upper=1)
    program.require((LATEST_H, start), (-1, wait), lower=0)
    program.require((LATEST_H, stop), (-1, linger), lower=0)
    _shortest_spells(program, step, drive)
    if drive.max_starts:
        _most_starts(program, step, np.array(switch.starts) - hour, drive.max_starts, no_spare_penalty)
    return step


def add_order(program: LinearProgram, first: StepVariables, second: StepVariables, after_h: int) -> None:
    """The second step runs only beside the first."""
    program.require((1, first.duty[after_h:]), (-1, second.duty[after_h:]), lower=0)
    program.require((1, first.on[after_h:]), (-1, second.on[after_h:]), lower=0)


def _shortest_spells(program: LinearProgram, step: StepVariables, drive: Drive) -> None:
    """Hours k to k + span hold all of a spell that begins in k, or at least `span` hours of it."""
    hours = len(step.duty)
    for span in range(1, min(math.ceil(max(drive.min_run_h, drive.min_rest_h)) + 1, hours)):
        window, on = np.lib.stride_tricks.sliding_window_view(step.duty, span + 1), step.on[span:]
        if (run := drive.min_run_h) > span - 1:
            program.require((-run, step.start[:-span]), (1, window), (max(run - span, 0), on), lower=0)
        if (rest := drive.min_rest_h) > span - 1:
            beyond = max(rest - span, 0)
            program.require((rest, step.stop[:-span]), (1, window), (beyond, on), upper=span + 1 + beyond)


def _most_starts(
    program: LinearProgram, step: StepVariables, past_h: Array, most: int, no_spare_penalty: float
) -> None:
    ahead = np.arange(len(step.start))
    age = ahead[:, None] - ahead
    within_day = ((age > 0) & (age < DAY_H)) * 1.0, step.start
    left = most - (past_h >= ahead[:, None] + 1 - DAY_H).sum(axis=1)
    program.require((1, step.start), within_day, upper=left.clip(0))
    if no_spare_penalty and most > 1:
        program.require((1, step.start), within_day, upper=(left - 1).clip(0), penalty=no_spare_penalty)

    # A start that takes the day's last place waits for the minute at which yesterday's gives it up.
    for freed_h in past_h + DAY_H:
        k, late = int(freed_h // 1), freed_h % 1
        if 0 <= k < len(ahead) and late and left[k] > 0:
            earlier = late * within_day[0][[k]], step.start
            program.require((2 * late, step.start[[k]]), earlier, (-1, step.wait[[k]]), upper=late * left[k])
