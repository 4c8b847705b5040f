"""A whole assessment: choose the weeks, run the options, and scale each up to the year."""

import json
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import pandas as pd

from wdn_rmpc.assessment.estimate import Estimate, saving
from wdn_rmpc.assessment.options import LEVELS, PLANS, RULES, Option, options_of
from wdn_rmpc.assessment.predictors import Predictors
from wdn_rmpc.assessment.runs import run_options
from wdn_rmpc.assessment.weeks import WEEKS, effects_of, fails_consumers, scored_hours, weekly_costs
from wdn_rmpc.assessment.year import open_year
from wdn_rmpc.calibration.files import NETWORK, SUMMARY
from wdn_rmpc.config.schema import Study
from wdn_rmpc.errors import InputError
from wdn_rmpc.plants.outline import outline_of
from wdn_rmpc.results import diagnostics, trigger_files
from wdn_rmpc.results.assumed import not_given
from wdn_rmpc.results.store import Store, identity
from wdn_rmpc.setup.progress import Observer
from wdn_rmpc.simulation.entrants import Entrants
from wdn_rmpc.simulation.runner import tuned_triggers

SAMPLED_WEEKS, FEWEST_WEEKS = 6, 5  # of 52, each with a day's warm-up; three predictors need five
_UNKNOWN = Estimate(math.nan, math.nan, 1)


@dataclass(frozen=True)
class Assessment:
    """`table` is assessment.csv, with the best option of each kind first. `today` has the effects of the rules."""

    folder: Path
    name: str
    table: pd.DataFrame
    cost_per_year: float  # under the file's own rules
    today: pd.Series
    currency: str
    start: date | None
    weeks: list[int]  # that were run with plans, from 0
    options: dict[str, Option]
    is_calibrated: bool | None  # False if the calibration was not good, and None if there was none
    assumed: dict[str, str]
    notes: list[str]
    cautions: list[str]


def assess_study(
    study: Study,
    out: Path,
    observer: Observer,
    save: Callable[[Assessment], None],
    *,
    year: int | None = None,
    options: Collection[str] | None = None,
    weeks: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> Assessment:
    """`save` writes the result while the folder is still ours."""
    if weeks is not None and not FEWEST_WEEKS <= weeks <= WEEKS:
        raise InputError(f"--weeks is {weeks}: give a number from {FEWEST_WEEKS} to {WEEKS}.")
    setup = open_year(study, year)
    whole, controlled, tariff = setup.study, setup.controlled, setup.forecaster.tariff
    truth, chosen = setup.true_to(whole.scenarios[0]), options_of(setup, options)
    assert controlled and truth.controlled
    if not truth.controlled.baseline.works:
        raise InputError(
            f"{study.source}: the network has no working operation of its own to save against. Add today's controls "
            "to its file, or find them with `wdn-rmpc calibrate`."
        )
    observer.opened(setup)
    cautions = [*diagnostics.shortage(controlled), *setup.forecaster.cautions]
    cautions += diagnostics.cautions(controlled, outline_of(controlled), setup.limits, whole.demand.error)
    cautions += filter(None, [diagnostics.price_notice(setup)])
    if len(study.scenarios) > 1:
        cautions.append(f"Only the study’s first scenario, “{study.scenarios[0].name}”, is assessed.")

    store = Store(out, whole, identity(whole, None, own_plant=False) | {"command": "assess"}, [])
    with store.claimed(overwrite):
        predictors = Predictors.of(truth)
        sample, triggers = predictors.sample(weeks or SAMPLED_WEEKS), None
        if LEVELS in chosen:
            triggers = tuned_triggers(setup, store, Entrants([LEVELS.name], set(), set()), observer)
            assert triggers
            trigger_files.write_triggers(out, triggers, controlled, whole.hours)
            cautions += trigger_files.cautions(triggers)
            if triggers.why_kept:
                cautions.append(f"The file’s own trigger levels are kept: {triggers.why_kept}.")
        runs = run_options(setup, truth, [RULES, *chosen], sample, triggers, store, observer, jobs, scheduler)
        hours = {key: scored_hours(own, truth) for key, own in runs.items()}
        costs = {key: weekly_costs(own, setup.limits.charge_per_kw_day) for key, own in hours.items()}
        effects = {key: pd.Series(vars(effects_of(own, sample))) for key, own in hours.items()}
        serving = {key for key, own in hours.items() if not fails_consumers(own, hours[RULES.key])}
        found = Assessment(
            folder=out,
            name=study.name,
            table=_table(chosen, costs, effects, serving, predictors),
            cost_per_year=Estimate.of_year(costs[RULES.key], predictors).value,
            today=effects[RULES.key],
            currency=tariff.currency,
            start=tariff.start,
            weeks=sample,
            options={option.name: option for option in chosen},
            is_calibrated=_is_calibrated(study),
            assumed=not_given(setup),
            notes=[*diagnostics.assumptions(setup), *diagnostics.of_scenarios(whole)],
            cautions=cautions,
        )
        save(found)
    return found


def _table(
    options: list[Option],
    costs: dict[str, pd.Series],
    effects: dict[str, pd.Series],
    serving: set[str],
    predictors: Predictors,
) -> pd.DataFrame:
    """Water that is not delivered saves nothing, so an option that fails consumers has no figures."""
    rows = []
    for option in options:
        total = added = _UNKNOWN
        if option.key in serving:
            total = saving(costs[RULES.key], costs[option.key], predictors)
            if option.stations and PLANS.key in serving:  # or else their cost is no yardstick
                added = saving(costs[PLANS.key], costs[option.key], predictors)
        price = math.nan if option.price is None else option.price
        row = {
            "option": option.name,
            **dict(zip(("saving_per_year", "saving_low", "saving_high"), (total.value, *total.range), strict=True)),
            "payback_years": math.inf if added.value <= 0 <= price else price / (added.value or math.nan),
            **dict(zip(("added_per_year", "added_low", "added_high"), (added.value, *added.range), strict=True)),
            "new_drives": len(option.new_drives),
            "price": price,
            "fails_consumers": option.key not in serving,
        }
        rows.append(row | effects[option.key].to_dict())
    table = pd.DataFrame(rows)
    has_drives = pd.Series([bool(option.stations) for option in options])
    drives = table[has_drives].sort_values(["payback_years", "saving_per_year"], ascending=[True, False])
    return pd.concat([table[~has_drives], drives], ignore_index=True)


def _is_calibrated(study: Study) -> bool | None:
    network = Path(study.network or "")
    try:
        return (
            json.loads(network.with_name(SUMMARY).read_bytes())["is_good"] is True if network.name == NETWORK else None
        )
    except (OSError, ValueError, KeyError, TypeError):
        return None
