"""The search's variables, and the table that they stand for."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.signals.time_of_use.when import MINUTES
from wdn_rmpc.triggers.loops import Loop
from wdn_rmpc.triggers.table import STEP_M, Setting

STAGGER_M = 0.1  # a lag pump starts at least this far below its lead


class Layout:
    """A variable is a share of the room that a level has. Arrays of them are by on or off, loop and period."""

    def __init__(self, loops: Sequence[Loop], tanks: Sequence[str], begins: Sequence[Sequence[int]]) -> None:
        """`begins` has the first minute of each period, by type of day."""
        self.loops, self._tanks = loops, tanks
        self.periods = [
            (day_type, since, until)
            for day_type, own in enumerate(begins)
            for since, until in zip(own, [*own[1:], own[0]], strict=True)
        ]
        # Where days differ, any of them may follow midnight.
        self._follows = np.array(
            [
                [since == end and (day == own or not end) for day, since, _ in self.periods]
                for own, _, end in self.periods
            ]
        )
        self.lowest_m, self.highest_m, self.gap_m = (
            np.array([[getattr(loop, name)] for loop in loops]) for name in ("lowest_m", "highest_m", "gap_m")
        )
        banks = defaultdict(list)
        for i, loop in enumerate(loops):
            banks[loop.bank].append(i)
        self._banks = [bank for bank in banks.values() if len(bank) > 1]
        self.lags = np.array([[banks[loop.bank][0] != i] for i, loop in enumerate(loops)])

    def _levels_m(self, shares: Array) -> Array:
        return self.lowest_m + shares * (self.highest_m - self.lowest_m - self.gap_m) + [[[0]], [[1]]] * self.gap_m

    def shares(self, levels_m: Array) -> Array:
        room_m = (self.highest_m - self.lowest_m - self.gap_m).clip(STEP_M)
        return (levels_m - self.lowest_m - [[[0]], [[1]]] * self.gap_m) / room_m

    def _tidy_m(self, shares: Array) -> Array:
        """Inside the band, in round steps, a gap apart, and with no lag pump ahead of its lead."""
        on_m, off_m = STEP_M * np.round(self._levels_m(shares.clip(0, 1)) / STEP_M)
        for lead, lag in (pair for bank in self._banks for pair in pairwise(bank)):
            on_m[lag] = np.minimum(on_m[lag], np.maximum(on_m[lead] - STAGGER_M, self.lowest_m[lag]))
            off_m[lag] = np.minimum(off_m[lag], off_m[lead])
        return np.array([np.minimum(on_m, off_m - self.gap_m), off_m]).round(2)

    def settings(self, shares: Array) -> list[Setting]:
        on_m, off_m = self._tidy_m(shares)
        least_m = self.gap_m[..., None] - STEP_M / 2
        cuts_run = (self._follows & (off_m[:, None, :] - on_m[:, :, None] < least_m)).any(axis=2)
        cuts_rest = (self._follows & (off_m[:, :, None] - on_m[:, None, :] < least_m)).any(axis=2)
        found = []
        for loop, *own in zip(self.loops, *(each.tolist() for each in (on_m, off_m, cuts_run, cuts_rest)), strict=True):
            run, rest = round(60 * loop.drive.min_run_h), round(60 * loop.drive.min_rest_h)
            for pump in loop.pumps:
                for (day_type, since, until), on, off, no_start, no_stop in zip(self.periods, *own, strict=True):
                    length = (until - since) % MINUTES or MINUTES
                    holds = min(run, length) if no_start else 0, min(rest, length) if no_stop else 0
                    found.append(Setting(pump.name, self._tanks[loop.tank], day_type, since, until, on, off, *holds))
        return found
