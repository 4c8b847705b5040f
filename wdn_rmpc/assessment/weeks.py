"""A year as weeks: the runs that cover them, and what each week of a run cost."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from wdn_rmpc.config.schema import Study
from wdn_rmpc.model.history import DAY_H, WEEK_H
from wdn_rmpc.model.storage import Storage
from wdn_rmpc.plants.outline import tank_model
from wdn_rmpc.results.metrics import UNMET_TOLERANCE, storage_factor
from wdn_rmpc.results.runs import Episode, Run
from wdn_rmpc.setup.opened import Setup

WEEKS = 52
WARM_UP_H = DAY_H  # before a run's first week, for the tanks to leave the file's initial levels
WEEKS_A_SEED = 4


def hours_of(week: int) -> slice:
    """Of the year."""
    return slice(WARM_UP_H + WEEK_H * week, WARM_UP_H + WEEK_H * (week + 1))


def episode_of(study: Study, week: int, weeks: int = 1) -> Episode:
    """It begins whole weeks into the year, which keeps a weekly pattern in step with the calendar."""
    seed = study.seeds[0] * WEEKS + week // WEEKS_A_SEED
    return Episode(study.scenarios[0], seed, WEEK_H * week, WARM_UP_H + WEEK_H * weeks)


def whole_year(study: Study) -> list[Episode]:
    """Each week meets the same errors here as in a run of its own."""
    return [episode_of(study, week, WEEKS_A_SEED) for week in range(0, WEEKS, WEEKS_A_SEED)]


@dataclass(frozen=True)
class Effects:
    """What an option does to the plant, over some weeks."""

    min_pressure_m: float
    starts_per_day: float  # of all pumps together, on average
    least_reserve: float  # the smallest share of its usable volume that any tank held
    outside_band_hours: int
    other_limit_hours: int  # with a limit on pressure or power missed, or an outage's or a source's
    dry_hours: int
    unmet_demand_share: float


def scored_hours(runs: Iterable[Run], truth: Setup) -> pd.DataFrame:
    """The hours after each run's warm-up, with their `week`, `stored_m3` and `reserve`."""
    assert truth.controlled
    storage = Storage(tanks=[tank_model(tank, None) for tank in truth.controlled.network.tanks])
    empty, full = storage.volume_equivalent(np.array([(tank.bottom_m, tank.top_m) for tank in storage.tanks]).T)
    frames = []
    for run in runs:
        hours = pd.DataFrame(run.columns, dtype=float)
        levels_m = hours[[f"level_m:{name}" for name in storage.names]].to_numpy()
        hours = hours.assign(
            week=(hours.hour.astype(int) - WARM_UP_H) // WEEK_H,
            stored_m3=np.diff(storage.volume_m3(levels_m), prepend=np.nan),
            reserve=((storage.volume_equivalent(levels_m) - empty) / (full - empty)).min(axis=1),
        )
        frames.append(hours[WARM_UP_H:])
    return pd.concat(frames, ignore_index=True)


def weekly_costs(hours: pd.DataFrame, charge_per_kw_day: float) -> pd.Series:
    """Adjusted for the change in storage, as in `run`. A week pays its share of a demand charge on its own peak."""
    costs = {}
    for week, own in hours.groupby("week"):
        cost = own.cost.sum() + np.sum(own.get("source_cost", 0.0))
        charge = charge_per_kw_day * WEEK_H / DAY_H * own.peak_kw.max()
        costs[week] = cost * storage_factor(own.demand_lps, own.stored_m3.sum()) + charge
    return pd.Series(costs)


def fails_consumers(hours: pd.DataFrame, ruled: pd.DataFrame) -> bool:
    """More than the rules do, in all the weeks that it ran."""
    own, today = (effects_of(each, hours.week.unique().tolist()) for each in (hours, ruled))
    return own.dry_hours > today.dry_hours or own.unmet_demand_share > today.unmet_demand_share + UNMET_TOLERANCE


def effects_of(hours: pd.DataFrame, weeks: Sequence[int]) -> Effects:
    own = hours[hours.week.isin(weeks)]
    return Effects(
        min_pressure_m=float(own.min_pressure_m.min()),
        starts_per_day=float(DAY_H * own.starts.mean()),
        least_reserve=max(float(own.reserve.min()), 0.0),
        outside_band_hours=int(own.violation.sum()),
        other_limit_hours=int(own.filter(regex=r"^\w+_violation$").any(axis=1).sum()),
        dry_hours=int(own.dry.sum()),
        unmet_demand_share=float(own.unmet_demand_m3.sum() / max(3.6 * own.demand_lps.sum(), 1e-9)),
    )
