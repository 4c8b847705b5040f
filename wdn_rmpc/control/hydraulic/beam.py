"""Choose one actuator's option in each stage, within its limits on starts, runs and rests: a beam search.

A label is one way to have come to a stage. Labels that have the same line-up, have used as many starts, and have
pumped about as much, compete, and the best of each number of starts go on.
"""

from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.jit import copy_into, inner_kernel, kernel
from wdn_rmpc.model.history import DAY_S

STRATA = 6  # numbers of starts that are told apart
VOLUMES = 20  # buckets on each side of the relaxation's volume


class Stages(NamedTuple):
    """By stage, and then by option, tank or unit. Rises and volumes are differences from the relaxation's."""

    edges_s: Array
    cost: Array
    rise_m: Array
    volume: Array  # in units of a bucket near 0
    total_kw: Array
    A: Array  # by hour, applied as it begins
    below_m: Array  # how far the levels may fall from the relaxation's at the stage's end; negative
    above_m: Array
    full_m: Array  # and how far they can rise
    weight: Array  # by tank, per m² beyond those
    spare_cost: Array  # per metre that a level stays clear of a limit which binds the relaxation
    in_service: Array


class Rules(NamedTuple):
    """By unit, unless it says otherwise. These are `SwitchingLimits` and `PumpHistory` as compiled code takes them."""

    line_up: Array  # by option
    counts: Array  # by line-up and group
    group: Array
    max_starts: Array  # 0 for any number
    min_run_s: Array
    min_rest_s: Array
    past: Array  # a row of: on, the time of its last switch, and its starts with the latest first
    start_cost: float
    last_start_cost: float
    charge_per_kw: float
    peak_kw: float


@kernel
def search(stages: Stages, rules: Rules, width: int) -> tuple[Array, Array]:
    """Each stage's option, and its line-up in units."""
    count, tanks, sorts = len(stages.cost), len(stages.weight), len(rules.counts)
    per_hour, per_stratum, most = count // len(stages.A), sorts * 2 * (2 * VOLUMES + 1), STRATA * width
    trail = np.zeros((count, most, 3), np.int64)  # the label before, the option, the line-up
    # A label's numbers are its cost, its volume, its peak, and its levels.
    numbers, pasts, alive = np.zeros((most, 3 + tanks)), np.zeros((most, *rules.past.shape), np.int64), 1
    next_numbers, next_pasts, work = numbers.copy(), pasts.copy(), rules.past.copy()
    numbers[0, 2] = rules.peak_kw
    copy_into(pasts[0], rules.past)
    best, origin = np.empty(STRATA * per_stratum), np.zeros((STRATA * per_stratum, 2), np.int64)
    for j in range(count):
        now_s, fewest = stages.edges_s[j], 1 << 30
        for label in range(alive):
            fewest = min(fewest, _starts_used(rules, pasts[label], now_s))
            if j % per_hour == 0:
                _carry(stages.A[j // per_hour], numbers[label, 3:])
        best[:] = np.inf
        for label in range(alive):
            sort, extra, key = -1, 0.0, 0
            for option in range(len(rules.line_up)):
                if rules.line_up[option] != sort:
                    sort = rules.line_up[option]
                    extra = _switch(rules, pasts[label], work, sort, now_s, stages.in_service[j])
                    stratum = min(_starts_used(rules, work, now_s) - fewest, STRATA - 1)
                    key = (stratum * sorts + sort) * 2 + _is_held(rules, work, stages.edges_s[j + 1])
                if extra < np.inf:
                    cost = extra + _advance(stages, rules, j, option, numbers[label], next_numbers[0])
                    volume = next_numbers[0, 1]
                    bucket = min(int(4.3 * np.log1p(abs(volume)) + 0.5), VOLUMES)
                    place = key * (2 * VOLUMES + 1) + VOLUMES + (bucket if volume > 0 else -bucket)
                    if cost < best[place]:
                        best[place], origin[place, 0], origin[place, 1] = cost, label, option
        alive = 0
        for first in range(0, len(best), per_stratum):
            limit = _cut_off(best[first : first + per_stratum], width)
            taken = 0
            for place in range(first, first + per_stratum):
                if best[place] <= limit and taken < width:
                    label, option = origin[place]
                    _switch(rules, pasts[label], next_pasts[alive], rules.line_up[option], now_s, stages.in_service[j])
                    _advance(stages, rules, j, option, numbers[label], next_numbers[alive])
                    next_numbers[alive, 0] = best[place]
                    trail[j, alive, 0], trail[j, alive, 1] = label, option
                    for unit in range(len(work)):
                        trail[j, alive, 2] += next_pasts[alive, unit, 0] << unit
                    alive, taken = alive + 1, taken + 1
        numbers, next_numbers, pasts, next_pasts = next_numbers, numbers, next_pasts, pasts
    options, line_ups, label = np.zeros(count, np.int64), np.zeros(count, np.int64), 0
    for other in range(alive):
        label = other if numbers[other, 0] < numbers[label, 0] else label
    for j in range(count - 1, -1, -1):
        label, options[j], line_ups[j] = trail[j, label]
    return options, line_ups


@inner_kernel
def _advance(stages: Stages, rules: Rules, j: int, option: int, before: Array, after: Array) -> float:
    """A label's numbers after this option. Gives the cost so far."""
    after[1], after[2] = before[1] + stages.volume[j, option], max(before[2], stages.total_kw[j, option])
    cost = before[0] + stages.cost[j, option] + rules.charge_per_kw * (after[2] - before[2])
    for tank in range(len(stages.weight)):
        level = after[3 + tank] = min(before[3 + tank] + stages.rise_m[j, option, tank], stages.full_m[j, tank])
        cost += stages.weight[tank] * max(stages.below_m[j, tank] - level, level - stages.above_m[j, tank], 0.0) ** 2
        cost += max(stages.spare_cost[j, tank] * level, 0.0)
    return float(cost)


@inner_kernel
def _switch(rules: Rules, before: Array, past: Array, sort: int, now_s: int, in_service: Array) -> float:
    """Write into `past` the change to a line-up of this sort. Gives its cost, or inf if it cannot be made.

    Of units that are alike, the one that has run longest stops, and the one with the most starts in hand starts.
    """
    for unit in range(len(past)):
        for column in range(past.shape[1]):
            past[unit, column] = before[unit, column]
        if past[unit, 0] and not in_service[unit]:
            if past[unit, 1] != rules.past[unit, 1] and now_s - past[unit, 1] < rules.min_run_s[unit]:
                return np.inf  # it should not have been started
            past[unit, 0], past[unit, 1] = 0, now_s
    cost = 0.0
    for group in range(rules.counts.shape[1]):
        missing = rules.counts[sort, group]
        for unit in range(len(past)):
            missing -= past[unit, 0] if rules.group[unit] == group else 0
        for _ in range(abs(missing)):
            chosen, rank = -1, np.inf
            for unit in range(len(past)):
                if rules.group[unit] == group and past[unit, 0] == (missing < 0):
                    used = _recent(past, unit, now_s) if missing > 0 else 0
                    free = now_s - past[unit, 1] >= (rules.min_rest_s[unit] if missing > 0 else rules.min_run_s[unit])
                    able = missing < 0 or (in_service[unit] and not 0 < rules.max_starts[unit] <= used)
                    if free and able and used * 1e9 + past[unit, 1] < rank:
                        chosen, rank = unit, used * 1e9 + past[unit, 1]
            if chosen < 0:
                return np.inf
            past[chosen, 0], past[chosen, 1] = missing > 0, now_s
            if missing > 0:
                for column in range(past.shape[1] - 1, 1, -1):
                    past[chosen, column] = past[chosen, column - 1]
                is_last = 1 < rules.max_starts[chosen] <= _recent(past, chosen, now_s)
                cost += rules.start_cost + (rules.last_start_cost if is_last else 0.0)
    return cost


@inner_kernel
def _recent(past: Array, unit: int, now_s: int) -> int:
    starts = 0
    while 2 + starts < past.shape[1] and past[unit, 2 + starts] > now_s - DAY_S:
        starts += 1
    return starts


@inner_kernel
def _starts_used(rules: Rules, past: Array, now_s: int) -> int:
    used = 0
    for unit in range(len(past)):
        used += _recent(past, unit, now_s) if rules.max_starts[unit] else 0
    return used


@inner_kernel
def _is_held(rules: Rules, past: Array, at_s: int) -> int:
    for unit in range(len(past)):
        if at_s - past[unit, 1] < (rules.min_run_s[unit] if past[unit, 0] else rules.min_rest_s[unit]):
            return 1
    return 0


@kernel
def _carry(A: Array, levels: Array) -> None:
    before = levels.copy()
    for i in range(len(levels)):
        levels[i] = 0.0
        for j in range(len(levels)):
            levels[i] += A[i, j] * before[j]


@kernel
def _cut_off(costs: Array, width: int) -> float:
    """The highest of the `width` lowest finite costs."""
    lowest, held = np.empty(width), 0
    for cost in costs:
        if cost < np.inf and (held < width or cost < lowest[-1]):
            held = min(held + 1, width)
            i = held - 1
            while i and lowest[i - 1] > cost:
                lowest[i], i = lowest[i - 1], i - 1
            lowest[i] = cost
    return float(lowest[held - 1]) if held else -np.inf


def compile_kernels() -> None:
    """By a search over one stage."""
    real, whole = (lambda axes: np.zeros((1,) * axes)), (lambda axes: np.zeros((1,) * axes, np.int64))
    stages = Stages._make([np.arange(2), *map(real, (2, 3, 2, 2, 3, 2, 2, 2, 1, 2)), np.ones((1, 1), dtype=bool)])
    search(stages, Rules._make([*map(whole, (1, 2, 1, 1, 1, 1)), np.zeros((1, 2), np.int64), *[0.0] * 4]), 1)
