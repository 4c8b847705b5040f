"""The hours that one figure shows, and their time axis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from wdn_rmpc.arrays import Array
from wdn_rmpc.report.style import Look, looks
from wdn_rmpc.results.read import Results

LONGEST_HOURLY_H = 21 * 24  # beyond this, single hours blur
_TICK_STEPS_H = (3, 6, 12, *(24 * days for days in (1, 2, 7, 14, 28, 56, 91, 182, 364, 728, 1456)))


@dataclass(frozen=True)
class TimeWindow:
    """Some controllers' hours in one scenario, from one seed. The lead comes first."""

    results: Results
    scenario: str
    seed: int
    runs: dict[str, pd.DataFrame]

    @classmethod
    def of(cls, results: Results, scenario: str | None = None, seed: int | None = None) -> Self:
        """By default, the first scenario in which the lead ran, and the first seed."""
        table = results.timeseries
        scenario = scenario or table.scenario[table.controller == results.lead].iloc[0]
        seed = results.study.seeds[0] if seed is None else seed
        runs = table[(table.scenario == scenario) & (table.seed == seed)].groupby("controller", sort=False)
        return cls(results, scenario, seed, dict(sorted(runs, key=lambda run: run[0] != results.lead)))

    @classmethod
    def hardest(cls, results: Results) -> Self:
        """Two days that lead up to a first violation, the lead's if it has one, in the scenario with the most."""
        table = results.timeseries
        scenario = results.summary.groupby("scenario", sort=False).violation_hours.sum().idxmax()
        broken = table[(table.scenario == scenario) & (table.violation > 0)]
        if broken.empty:
            return cls.of(results).days(0, 2)
        first = broken.assign(other=broken.controller != results.lead).sort_values(["other", "hour"]).iloc[0]
        return cls.of(results, scenario, int(first.seed)).days(max(first.hour // 24 - 1, 0), 2)

    def only(self, controllers: Sequence[str]) -> Self:
        return replace(self, runs={name: run for name, run in self.runs.items() if name in controllers})

    def days(self, first: int, count: int) -> Self:
        runs = {name: run[(run.hour // 24).between(first, first + count - 1)] for name, run in self.runs.items()}
        return replace(self, runs=runs)

    @property
    def first(self) -> pd.DataFrame:
        return next(iter(self.runs.values()))

    @property
    def edges(self) -> Array:
        """Where each hour starts, and where the last one ends."""
        return self.first.hour.iloc[0] + np.arange(len(self.first) + 1)

    @property
    def is_long(self) -> bool:
        return len(self.first) > LONGEST_HOURLY_H

    @property
    def summed_over(self) -> str:
        """What stands for single hours in a long run."""
        return "day" if len(self.first) <= 120 * 24 else "week"

    @property
    def looks(self) -> dict[str, Look]:
        return looks(self.results.controllers)

    @property
    def clock_hours(self) -> Array:
        """The hour of the day in which each hour starts."""
        if "time" in self.first:
            return self.first.time.str[11:13].astype(int).to_numpy()
        return (self.edges[:-1] + int(self.results.outline.clock_hour)) % 24

    @property
    def shows_months(self) -> bool:
        return "time" in self.first and len(self.first) > 150 * 24

    @property
    def period_starts(self) -> Array:
        """The first row of each day or week of a long run."""
        return np.arange(0, len(self.first), {"day": 24, "week": 168}[self.summed_over])

    def mark_time(self, axes: Sequence[Axes], width: float) -> None:
        """Ticks at round times of the network's clock, as many as fit in this width."""
        hours, clock = self.edges[:-1], self.clock_hours
        step = next((step for step in _TICK_STEPS_H if len(hours) / step <= width / 62), _TICK_STEPS_H[-1])
        at = np.flatnonzero(clock % min(step, 24) == 0)[:: max(step // 24, 1)]
        if self.shows_months:
            at = np.flatnonzero(self.first.time.str[8:13] == "01T00")[:: math.ceil(step / 730)]
        at = at[len(hours) - at > 8 * len(hours) / width]  # a label at the very end would be cut
        minutes = round(self.results.outline.clock_hour % 1 * 60)
        labels = [f"{clock[i]:02}:{minutes:02}" if clock[i] else self._day(i) for i in at]
        for ax in axes:
            ax.set_xlim(self.edges[0], self.edges[-1])
            ax.set_xticks(hours[at], labels)

    def _day(self, i: int) -> str:
        if "time" not in self.first:
            return f"day {(self.edges[i] + int(self.results.outline.clock_hour)) // 24 + 1}"
        day = pd.Timestamp(self.first.time.iloc[i][:10])
        return f"{day:%b %y}" if len(self.first) > 400 * 24 else f"{day.day} {day:%b}"
