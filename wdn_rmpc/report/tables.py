"""Tables as text, for the page and the terminal alike."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from wdn_rmpc.model.surrogate import Model
from wdn_rmpc.study.results import Results

CUT_OFF_M = -100  # EPANET gives a node that no water can reach a pressure far below this


@dataclass(frozen=True)
class Grid:
    headings: list[str]
    rows: list[list[str]]
    labels: int = 1  # how many of the first columns hold names
    note: str = ""


def figure(value: float, digits: int = 4) -> str:
    """At least `digits` significant digits, and no exponent."""
    if not math.isfinite(value):
        return "-"
    whole = math.floor(math.log10(abs(value))) + 1 if value else digits
    return f"{value:,.{min(max(digits - whole, 0), 6)}f}"


def pressure(value_m: float) -> str:
    return "cut off" if value_m < CUT_OFF_M else f"{value_m:.1f}" if math.isfinite(value_m) else "-"


def comparison(results: Results) -> Grid:
    """A row per scenario and controller. A column with nothing to say is left out."""
    summary, limits = results.summary, results.study

    def mean(name: str, write: Callable[[float], str]) -> Callable[[Any], str]:
        def cell(row: Any) -> str:
            spread = getattr(row, f"{name}_ci95")
            return write(getattr(row, name)) + (f" ±{figure(spread, 2)}" if spread > 0 else "")

        return cell

    def count(value: float) -> str:
        return f"{value:,.0f}" if value == round(value) else f"{value:,.1f}"

    no_baseline = "" if summary.baseline.any() else " (no baseline)"
    columns: list[tuple[str, bool, Callable[[Any], str]]] = [
        ("Scenario", summary.scenario.nunique() > 1, lambda row: row.scenario),
        ("Controller", True, lambda row: row.controller + no_baseline * (row.controller == "rules")),
        ("Cost a day", True, mean("cost_per_day", figure)),
        ("Adjusted cost", True, mean("adjusted_cost_per_day", figure)),
        ("Saving", summary.saving.notna().any(), lambda row: f"{row.saving:.1%}".replace("nan%", "-")),
        ("kWh a day", True, lambda row: figure(row.energy_kwh_per_day)),
        ("Violation hours", True, mean("violation_hours", count)),
        ("Worst (m)", True, lambda row: f"{row.worst_violation_m:.2f}"),
        (
            "Lowest pressure (m)",
            summary.min_pressure_m.notna().any(),
            lambda row: pressure(row.min_pressure_m),
        ),
        (
            "Low pressure hours",
            bool(limits.pressure.min_m is not None or limits.pressure.nodes),
            lambda row: count(row.pressure_violation_hours),
        ),
        ("Hours over cap", summary.power_violation_hours.any(), lambda row: count(row.power_violation_hours)),
        ("Solver failures", summary.solver_failures.any(), lambda row: count(row.solver_failures)),
        ("Solve (ms)", summary.solve_ms_median.notna().any(), lambda row: figure(row.solve_ms_median, 2)),
    ]
    shown = [(heading, cell) for heading, wanted, cell in columns if wanted]
    seeds = int(summary.seeds.max())
    return Grid(
        [heading for heading, _ in shown],
        [[cell(row) for _, cell in shown] for row in summary.itertuples()],
        labels=1 + columns[0][1],
        note=f"Means of {seeds} seeds, with 95% intervals." if seeds > 1 else "",
    )


def fit_of_states(model: Model, demand_error: float) -> Grid:
    box = model.box_m(demand_error * model.demand_lps.max())
    columns = {"Model error bound (m)": model.error_m, "With demand error (m)": box}
    note = ""
    if fit := model.fit:
        columns = {"R²": fit.r2, "RMS error (m)": fit.rmse_m} | columns
        power = ", ".join(f"{r2:.3f}" for r2 in fit.power_r2)
        note = (
            f"{fit.inside_share:.1%} of {len(fit.actual_m)} validation hours were inside the bounds. "
            f"R² of the stations' power: {power}."
        )
    rows = [
        [name, *(f"{values[i]:.3f}" for values in columns.values())] for i, name in enumerate(model.storage.state_names)
    ]
    return Grid(["Tank", *columns], rows, note=note)
