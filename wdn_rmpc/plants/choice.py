"""Which stations are scheduled, where the study does not say. Each is a place in `Baseline.stations`.

The surrogate takes a station that fills a tank, is not the only supply of some consumers, and does not depend on
low-lift pumps that the file switches. The hydraulic controllers also take one whose water reaches a tank through a
works or a booster.
"""

from collections.abc import Sequence

from wdn_rmpc.network.curves import line_ups
from wdn_rmpc.plants.baseline import Baseline

MOST_STATIONS = 12
MOST_WORK = 30_000  # links times line-ups: a search solves the whole network for each line-up in every hour
LEAST_SHARE = 0.005  # of the spending; a smaller station does not repay the time that it adds to each hour
SURROGATE_STATIONS, SURROGATE_TANKS = 6, 10  # the paper's problem grows with the cube of these


def for_surrogate(baseline: Baseline, free: Sequence[int], taken: Sequence[int]) -> list[int]:
    """Add to `taken` those of `free` that spend the most, fill a tank, and can run or rest at any time."""
    stations, picked = baseline.stations, list(taken)
    for i in _dearest_first(baseline, free):
        if stations[i].fills and not (stations[i].essential or stations[i].follows):
            tanks = {tank for j in (*picked, i) for tank in stations[j].fills if not baseline.rides_full[tank]}
            if not picked or (len(picked) < SURROGATE_STATIONS and len(tanks) <= SURROGATE_TANKS):
                picked.append(i)
    return sorted(picked)


def for_hydraulics(baseline: Baseline, free: Sequence[int], taken: Sequence[int]) -> list[int]:
    """Add to `taken` those of `free` that spend the most, and whose water reaches a tank in any way."""
    stations, picked, spend = baseline.stations, list(taken), baseline.spend()
    for i in _dearest_first(baseline, [i for i in free if i not in taken]):
        matters = spend[i] >= LEAST_SHARE * spend.sum() and len(picked) < MOST_STATIONS
        work = len(baseline.network.links) * sum(len(line_ups(stations[j])) for j in (*picked, i))
        if (stations[i].fills or stations[i].feeds) and ((matters and work <= MOST_WORK) or not picked):
            picked.append(i)
    return sorted(picked)


def _dearest_first(baseline: Baseline, places: Sequence[int]) -> list[int]:
    spend = baseline.spend()
    return sorted(places, key=lambda i: -spend[i])
