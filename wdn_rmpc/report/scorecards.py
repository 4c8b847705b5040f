"""The tables that only the page has room for."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.limits import LEVEL_TOLERANCE_M
from wdn_rmpc.report.tables import Column, Grid, by_run, count, figure, percent, pressure
from wdn_rmpc.results.read import Results


def violations(results: Results) -> Grid:
    """A row for each tank that left its band or ran dry in a run: the lead's first, and the deepest first."""
    rows = pd.DataFrame(_violations(results))
    if rows.empty:
        return Grid([], [])
    run = rows.groupby(["scenario", "controller"], sort=False).ngroup()
    rows = rows.assign(other=rows.controller != results.lead, run=run)
    columns: list[Column] = [
        ("Tank", True, lambda row: row.tank),
        ("Hours below", True, lambda row: count(row.below)),
        ("Hours above", rows.above.any(), lambda row: count(row.above)),
        ("Hours dry", rows.dry.any(), lambda row: count(row.dry)),
        ("Deepest (m)", True, lambda row: f"{row.deepest_m:.3f}"),
        ("Longest spell (h)", True, lambda row: count(row.longest_h)),
    ]
    note = "Hours are means of the seeds; depths and spells are the worst of any." * (len(results.study.seeds) > 1)
    rows = rows.sort_values(["other", "run", "deepest_m"], ascending=[True, True, False])
    return by_run(results, rows, columns, note, labels=1)


def duties(results: Results) -> Grid:
    """What each controller asks of the pumps, the supply and the customers."""
    starts = results.timeseries.groupby(["scenario", "controller"]).starts.mean() * 24
    rows = results.summary.join(starts, on=["scenario", "controller"])
    fitted = rows.inside_bounds_share.notna().any() and not results.study.linear
    columns: list[Column] = [
        ("Starts a day", rows.starts.notna().any(), lambda row: figure(row.starts, 2)),
        ("Most of one pump", rows.starts.notna().any(), lambda row: count(row.max_starts_per_day)),
        ("Peak power (kW)", True, lambda row: figure(row.peak_kw, 3)),
        ("Demand charge a day", rows.demand_charge_per_day.any(), lambda row: figure(row.demand_charge_per_day)),
        ("Hours over cap", rows.power_violation_hours.any(), lambda row: count(row.power_violation_hours)),
        ("Lowest pressure (m)", rows.min_pressure_m.notna().any(), lambda row: pressure(row.min_pressure_m)),
        ("Low pressure hours", rows.pressure_violation_hours.any(), lambda row: count(row.pressure_violation_hours)),
        ("Flows delivered as asked", not results.study.linear, lambda row: percent(row.delivered_share)),
        ("Hours inside the bounds", fitted, lambda row: percent(row.inside_bounds_share)),
    ]
    return by_run(results, rows, columns)


def engine_warnings(results: Results) -> Grid:
    found = [run | {"kind": kind, "steps": n} for run in results.details["runs"] for kind, n in run["warnings"].items()]
    columns: list[Column] = [("Warning", True, lambda row: row.kind), ("Steps", True, lambda row: count(row.steps))]
    return by_run(results, pd.DataFrame(found), columns, labels=1)


def handed_back(results: Results) -> Grid:
    seeds, runs = len(results.study.seeds), results.details["runs"]
    found = [run | {"why": why, "hours": hours / seeds} for run in runs for why, hours in run["handed_back"].items()]
    columns: list[Column] = [("Because", True, lambda row: row.why), ("Hours", True, lambda row: count(row.hours))]
    return by_run(results, pd.DataFrame(found), columns, labels=1)


def with_published(results: Results) -> pd.DataFrame:
    """The rows of the summary that have published figures. `apart` is our cost's excess, as a share of theirs."""
    theirs = pd.DataFrame(results.details["published"])
    if theirs.empty:
        return theirs
    rows = results.summary.merge(theirs, on=["scenario", "controller"], suffixes=("", "_theirs"))
    return rows.assign(apart=rows.cost_per_day / rows.cost_per_day_theirs.replace(0, np.nan) - 1)


def beside_published(results: Results) -> Grid:
    """Costs are a day's already. Our violation hours are scaled to the length of the published runs."""
    rows, days = with_published(results), results.study.days
    if rows.empty:
        return Grid([], [])
    lengths = " or ".join(f"{length:g}" for length in sorted(set(rows.days)))
    note = f"Both ran for {days} days."
    if (rows.days != days).any():
        factor = f"multiplied by {rows.days[0] / days:.3g}" if rows.days.nunique() == 1 else "scaled"
        note = (
            f"The published runs last {lengths} days and ours {days}, so our violation hours are {factor} here, "
            "to count over the same length."
        )
    if days < (block := results.study.block_days or 0):
        note += f" A run shorter than one block of {block} days owes more to its initial levels, so expect a gap."
    columns: list[Column] = [
        ("Our cost a day", True, lambda row: figure(row.cost_per_day)),
        ("Published cost", True, lambda row: figure(row.cost_per_day_theirs)),
        ("Difference", True, lambda row: f"{row.apart:+z.1%}" if math.isfinite(row.apart) else "-"),
        (
            "Our violation hours" + ", scaled" * bool((rows.days != days).any()),
            True,
            lambda row: count(round(row.violation_hours * row.days / days, 1)),
        ),
        ("Published violation hours", True, lambda row: count(row.violation_hours_theirs)),
    ]
    return by_run(results, rows, columns, note)


def bands(results: Results) -> Grid:
    rows = [
        [tank.name, *(f"{m:.2f}" if math.isfinite(m) else "none" for m in (tank.bottom_m, low, high, tank.top_m))]
        for tank, (_, low, high) in zip(results.outline.storage.tanks, results.limits.to_numpy(), strict=True)
    ]
    return Grid(["Tank", "Bottom (m)", "Lower limit (m)", "Upper limit (m)", "Top (m)"], rows)


def _violations(results: Results) -> Iterator[dict[str, Any]]:
    study, seeds = results.study, len(results.study.seeds)
    dry = {(run["scenario"], run["controller"]): run["dry_hours"] for run in results.details["runs"]}
    for (scenario, controller), run in results.timeseries.groupby(["scenario", "controller"], sort=False):
        afresh = (run.hour % (24 * (study.block_days or study.days)) == 0).to_numpy()
        for tank, low, high in results.limits.to_numpy():
            level = run[f"level_m:{tank}"].to_numpy()
            below, above = low - level > LEVEL_TOLERANCE_M, level - high > LEVEL_TOLERANCE_M
            dry_hours = dry[scenario, controller].get(tank, 0)
            if below.any() or above.any() or dry_hours:
                yield {
                    "scenario": scenario,
                    "controller": controller,
                    "tank": tank,
                    "below": below.sum() / seeds,
                    "above": above.sum() / seeds,
                    "dry": dry_hours / seeds,
                    "deepest_m": max(low - level.min(), level.max() - high, 0),
                    "longest_h": _longest(below | above, afresh),
                }


def _longest(outside: Array, afresh: Array) -> int:
    """The most hours in a row. A spell ends where another block or seed begins."""
    return int(np.bincount(np.cumsum(~outside | afresh), outside).max())
