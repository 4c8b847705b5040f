"""Tables as text, for the page and the terminal alike."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from wdn_rmpc.control.registry import OWN_RULES, find_kind
from wdn_rmpc.model.limits import LEVEL_TOLERANCE_M
from wdn_rmpc.model.surrogate import Model
from wdn_rmpc.network.elements import CUT_OFF_M
from wdn_rmpc.results.read import Results

Column = tuple[str, bool, Callable[[Any], str]]  # a heading, whether to show it, and how to write a row's cell


@dataclass(frozen=True)
class Grid:
    headings: list[str]
    rows: list[list[str]]
    labels: int = 1  # how many of the first columns hold names
    note: str = ""
    controllers: Sequence[str] = ()  # of each row, where rows are runs


def figure(value: float, digits: int = 4) -> str:
    """At least `digits` significant digits, and no exponent."""
    if not math.isfinite(value):
        return "-"
    whole = math.floor(math.log10(abs(value))) + 1 if value else digits
    return f"{value:,.{min(max(digits - whole, 0), 6)}f}"


def plus_minus(spread: float) -> str:
    """Seeds that differ by rounding alone have no interval."""
    return f" ±{figure(spread, 2)}" if spread > 1e-6 else ""


def pressure(value_m: float) -> str:
    return "cut off" if value_m < CUT_OFF_M else f"{value_m:.1f}" if math.isfinite(value_m) else "-"


def count(value: float) -> str:
    """A mean of several seeds' counts need not be whole."""
    return "-" if math.isnan(value) else f"{value:,.0f}" if value == round(value) else f"{value:,.1f}"


def percent(share: float) -> str:
    return f"{share:z.1%}" if math.isfinite(share) else "-"


def by_run(results: Results, rows: pd.DataFrame, columns: Sequence[Column], note: str = "", labels: int = 0) -> Grid:
    """Each row's scenario and controller, and then those of the columns that have something to say."""
    several = results.summary.scenario.nunique() > 1
    no_baseline = "" if results.summary.baseline.any() else " (no baseline)"
    names: list[Column] = [
        ("Scenario", several, lambda row: row.scenario),
        ("Controller", True, lambda row: row.controller + no_baseline * (row.controller == OWN_RULES.name)),
    ]
    shown = {heading: cell for heading, wanted, cell in (*names, *columns) if wanted}
    cells = [[cell(row) for cell in shown.values()] for row in rows.itertuples()]
    return Grid(list(shown), cells, 1 + several + labels, note, list(rows.get("controller", [])))


def descriptions(results: Results) -> dict[str, str]:
    """What each controller is."""
    kinds = {name: find_kind(name) for name in results.controllers}
    return {name: kind.description if kind else "a controller of your own" for name, kind in kinds.items()}


def with_sides(results: Results) -> pd.DataFrame:
    """The summary, and its violation hours apart. An hour can count on both sides, for two tanks."""
    table, limits = results.timeseries, results.limits
    levels_m = table[[f"level_m:{tank}" for tank in limits.tank]].to_numpy()
    sides = table[["scenario", "controller"]].assign(
        hours_below=(limits.min_level_m.to_numpy() - levels_m > LEVEL_TOLERANCE_M).any(axis=1) | (table.dry > 0),
        hours_above=(levels_m - limits.max_level_m.to_numpy() > LEVEL_TOLERANCE_M).any(axis=1),
    )
    means = sides.groupby(["scenario", "controller"]).sum() / len(results.study.seeds)
    return results.summary.join(means, on=["scenario", "controller"])


def comparison(results: Results) -> Grid:
    summary, limits = with_sides(results), results.study.pressure
    watches_pressure = limits.min_m is not None or bool(limits.nodes) or summary.pressure_violation_hours.any()
    has_unmet = "unmet_demand_m3" in summary and summary.unmet_demand_m3.any()
    has_age = "max_water_age_h" in summary and summary.max_water_age_h.notna().any()

    def mean(name: str, write: Callable[[float], str]) -> Callable[[Any], str]:
        def cell(row: Any) -> str:
            spread = getattr(row, f"{name}_ci95")
            return write(getattr(row, name)) + plus_minus(spread)

        return cell

    columns: list[Column] = [
        ("Cost a day", True, mean("cost_per_day", figure)),
        ("Adjusted cost", True, mean("adjusted_cost_per_day", figure)),
        ("Saving", summary.saving.notna().any(), lambda row: percent(row.saving)),
        ("kWh a day", True, lambda row: figure(row.energy_kwh_per_day)),
        ("Violation hours", True, mean("violation_hours", count)),
        ("Below band", summary.violation_hours.any(), lambda row: count(row.hours_below)),
        ("Above band", summary.violation_hours.any(), lambda row: count(row.hours_above)),
        ("Worst (m)", True, lambda row: f"{row.worst_violation_m:.3f}"),
        ("Lowest pressure (m)", summary.min_pressure_m.notna().any(), lambda row: pressure(row.min_pressure_m)),
        ("Low pressure hours", watches_pressure, lambda row: count(row.pressure_violation_hours)),
        ("Unmet demand (m³)", has_unmet, lambda row: figure(row.unmet_demand_m3)),
        ("Oldest water (h)", has_age, lambda row: figure(row.max_water_age_h, 2)),
        ("Hours over cap", summary.power_violation_hours.any(), lambda row: count(row.power_violation_hours)),
        ("Solver failures", summary.solver_failures.any(), lambda row: count(row.solver_failures)),
        ("Solve (ms)", summary.solve_ms_median.notna().any(), lambda row: figure(row.solve_ms_median, 2)),
    ]
    seeds = int(summary.seeds.max())
    return by_run(results, summary, columns, f"Means of {seeds} seeds, with 95% intervals." if seeds > 1 else "")


def fit_of_states(model: Model, demand_error: float) -> Grid:
    box = model.box_m(demand_error * model.demand_lps.max())
    columns = {"Model error bound (m)": model.error_m, "With demand error (m)": box}
    note = ""
    if fit := model.fit:
        columns = {"R²": fit.r2, "RMS error (m)": fit.rmse_m} | columns
        power = ", ".join(f"{r2:.3f} at {name}" for name, r2 in zip(model.station_names, fit.power_r2, strict=True))
        note = (
            f"{fit.inside_share:.1%} of {len(fit.actual_m)} validation hours were inside the bounds. "
            f"R² of the stations' power: {power}."
        )
    rows = [
        [name, *(f"{values[i]:.3f}" for values in columns.values())] for i, name in enumerate(model.storage.state_names)
    ]
    return Grid(["Tank", *columns], rows, note=note)
