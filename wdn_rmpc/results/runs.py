"""One controller on one episode: what is asked, and what comes of it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.config.schema import Scenario


@dataclass(frozen=True)
class Episode:
    """One scenario, from one seed, over one block of the run. Every controller meets the same one."""

    scenario: Scenario
    seed: int
    first_hour: int
    hours: int

    def draws(self, width: int) -> Array:
        """Uniform on [0, 1), a row per hour. They depend on the seed and the hour alone."""
        return np.random.default_rng(self.seed).random((self.first_hour + self.hours, width))[self.first_hour :]


@dataclass
class Run:
    """One episode's outcome: the columns of timeseries.csv, and the facts that have no place there."""

    columns: dict[str, list[Any]] = field(default_factory=dict)
    pump_runs: list[tuple[str, float, float, float, float]] = field(default_factory=list)  # as in pump_runs.csv
    solve_ms: list[float] = field(default_factory=list)
    stored_m3: float = 0.0  # at the end, less at the start
    phantom_m3: float = 0.0
    spilled_m3: float = 0.0
    max_water_age_h: float | None = None  # at any consumer
    max_starts: int | None = None  # of one pump in any 24 hours
    dry_hours: dict[str, int] = field(default_factory=dict)
    warnings: dict[str, int] = field(default_factory=dict)
    handed_back: dict[str, int] = field(default_factory=dict)  # hours under the file's own rules, by reason
    fixed_speed_cost: float | None = None  # the adjusted cost of the same volumes without variable speed


@dataclass(frozen=True)
class Task:
    controller: str
    episode: Episode

    @property
    def key(self) -> str:
        episode = self.episode
        return f"{episode.scenario.name}/{self.controller}.seed{episode.seed}.day{episode.first_hour // 24 + 1}"


@dataclass(frozen=True)
class Outcome:
    run: Run | None
    replay: str = ""
    error: str = ""  # one line, and then the traceback
    expected_s: float | None = None  # if it was given up, as it would have taken so long
