"""The choices before a utility: its own rules, new trigger levels, hourly plans, and those with drives."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from wdn_rmpc.config.pumps import MAX_STARTS
from wdn_rmpc.control.registry import OWN_RULES, TRIGGERS, WITHOUT_DRIVES
from wdn_rmpc.report.tables import Grid, count, figure, pressure, with_sides
from wdn_rmpc.results import trigger_files
from wdn_rmpc.results.read import Results, trigger_table

LEVELS_ALONE = "With new trigger levels alone"
AS_THEY_ARE, WITH_DRIVES = "With the pumps as they are", "With variable-speed drives"
NOTABLE_PRESSURE_M = 5.0


@dataclass(frozen=True)
class Choices:
    """Rows of the summary, in the first scenario in which the lead controller ran. None is one that did not run."""

    results: Results
    lead: Any
    rules: Any
    levels_alone: Any
    as_they_are: Any
    with_drives: Any

    @classmethod
    def of(cls, results: Results) -> Self:
        summary = with_sides(results)
        scenario = summary.scenario[summary.controller == results.lead].iloc[0]
        rows = {row.controller: row for row in summary[summary.scenario == scenario].itertuples()}
        lead, rules, levels = rows[results.lead], rows.get(OWN_RULES.name), rows.get(TRIGGERS.name)
        if lead is rules or lead is levels or results.study.linear:
            return cls(results, lead, rules, levels, None, None)
        if results.lead == WITHOUT_DRIVES.name or all(station.is_fixed for station in results.outline.stations):
            return cls(results, lead, rules, levels, lead, None)
        return cls(results, lead, rules, levels, rows.get(WITHOUT_DRIVES.name), lead)

    @property
    def baseline(self) -> Any:
        """`rules`, if they work and are not all that ran."""
        return self.rules if self.rules and self.rules.baseline and self.rules is not self.lead else None

    @property
    def schedules(self) -> dict[str, Any]:
        named = {LEVELS_ALONE: self.levels_alone, AS_THEY_ARE: self.as_they_are, WITH_DRIVES: self.with_drives}
        return {name: row for name, row in named.items() if row}

    @property
    def shown(self) -> list[Any]:
        return [*([self.baseline] if self.baseline else []), *(self.schedules.values() or [self.lead])]

    @property
    def controllers(self) -> list[str]:
        return [row.controller for row in self.shown]


def side_effects(choices: Choices) -> Grid:
    """What a saving costs, with a column for each choice."""
    results, rows = choices.results, choices.shown
    block_h = 24 * min(results.study.block_days or math.inf, results.study.days)  # the age may still be rising then
    measures: dict[str, tuple[str, Callable[[float], str]]] = {
        "Adjusted cost a day": ("adjusted_cost_per_day", figure),
        "Lowest pressure (m)": ("min_pressure_m", pressure),
        "Most starts of a pump in a day": ("max_starts_per_day", count),
        "Oldest water (h)": ("max_water_age_h", lambda age_h: figure(age_h, 2) + "+" * (age_h > block_h - 1)),
        "Hours below the band": ("hours_below", count),
        "Hours above the band": ("hours_above", count),
    }
    lines = []
    for label, (column, write) in measures.items():
        values = [getattr(row, column, math.nan) for row in rows]  # earlier releases wrote fewer columns
        if not np.isnan(values).all():
            lines.append([label, *map(write, values)])
    if not results.study.linear:
        shares, tanks = zip(*(least_reserve(results, row) for row in rows), strict=True)
        lines[-2:-2] = [["Least reserve in a tank", *(f"{share:.0%}" for share in shares)]]
        if len(results.outline.tanks) > 1:
            lines[-2:-2] = [["That tank", *tanks]]
    return Grid(["What it costs", *choices.controllers], lines)


def least_reserve(results: Results, row: Any) -> tuple[float, str]:
    """The smallest share of its usable volume that any tank held at the end of an hour, and that tank."""
    table, reserves = results.timeseries, []
    run = table[(table.scenario == row.scenario) & (table.controller == row.controller)]
    for tank in results.outline.storage.tanks:
        empty, lowest, full = tank.volume_equivalent(
            np.array([tank.bottom_m, run[f"level_m:{tank.name}"].min(), tank.top_m])
        )
        reserves.append((max(float((lowest - empty) / (full - empty)), 0.0), tank.name))
    return min(reserves)


def cautions(choices: Choices) -> list[str]:
    """Where a schedule is markedly harder on the pumps or the consumers than the file's own rules."""
    base, table = choices.baseline, trigger_table(choices.results)
    notes = trigger_files.cautions(table) if table else []
    for row in choices.schedules.values():
        if row.max_starts_per_day > max(MAX_STARTS, base.max_starts_per_day if base else 0):
            against = f", against {count(base.max_starts_per_day)} under rules" if base else ""
            notes.append(
                f"Under {row.controller} a pump starts {count(row.max_starts_per_day)} times in a day{against}. "
                "Limit that with --max-starts."
            )
        if base and row.min_pressure_m < base.min_pressure_m - NOTABLE_PRESSURE_M:
            notes.append(
                f"Under {row.controller} the lowest pressure, in metres, is {pressure(row.min_pressure_m)}, against "
                f"{pressure(base.min_pressure_m)} under rules. Set your own limit as min_m under [pressure]."
            )
    return notes
