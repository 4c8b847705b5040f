"""Every controller's scorecard."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from wdn_rmpc.control.registry import OWN_RULES
from wdn_rmpc.model.limits import Limits
from wdn_rmpc.model.surrogate import Outline
from wdn_rmpc.results.runs import Run

DELIVERY_TOLERANCE = 0.02  # of the station's largest flow
UNMET_TOLERANCE = 0.001  # of the demand
_WITH_INTERVAL = ("cost_per_day", "adjusted_cost_per_day", "energy_kwh_per_day", "violation_hours")
_WHERE_ASKED = {
    "outage_violation": "outage_violation_hours",
    "missed_targets": "missed_targets",
    "source_violation": "source_violation_hours",
}
_WORST_OF_SEEDS = {
    "worst_violation_m": "max",
    "min_pressure_m": "min",
    "peak_kw": "max",
    "max_starts_per_day": "max",
    "max_water_age_h": "max",
}


def storage_factor(demand_lps: Sequence[float], stored_m3: float) -> float:
    """What turns a cost into the adjusted cost: the water consumed, over the water put into the network."""
    consumed_m3 = 3.6 * float(np.sum(demand_lps))
    return consumed_m3 / (consumed_m3 + stored_m3) if consumed_m3 + stored_m3 > 0.01 * consumed_m3 else 1.0


def score(blocks: Sequence[Run], model: Outline, limits: Limits) -> dict[str, float]:
    """For one scenario, controller and seed."""
    hours = pd.concat([pd.DataFrame(block.columns, dtype=float) for block in blocks])
    days, factor = len(hours) / 24, storage_factor(hours.demand_lps, sum(block.stored_m3 for block in blocks))
    levels, asked, given = (
        hours[[f"{kind}:{name}" for name in names]].to_numpy()
        for kind, names in (
            ("level_m", model.tanks),
            ("request_lps", model.station_names),
            ("flow_lps", model.station_names),
        )
    )
    delivered = np.abs(given - asked) <= DELIVERY_TOLERANCE * model.max_flow_lps
    solve_ms = [ms for block in blocks for ms in block.solve_ms]
    fixed = [block.fixed_speed_cost for block in blocks if block.fixed_speed_cost is not None]
    charge, water = hours.demand_charge.sum(), np.sum(hours.get("source_cost", 0.0))
    asked_for = {total: hours[column].sum() for column, total in _WHERE_ASKED.items() if column in hours}
    if "source_cost" in hours:
        asked_for |= {"source_cost_per_day": water / days, "adjusted_source_cost_per_day": water * factor / days}
    return {
        "cost_per_day": (hours.cost.sum() + charge) / days,
        "adjusted_cost_per_day": ((hours.cost.sum() + water) * factor + charge) / days,
        "energy_kwh_per_day": hours.energy_kwh.sum() / days,
        "violation_hours": hours.violation.sum(),
        "worst_violation_m": limits.outside_m(levels).max(),
        "min_pressure_m": hours.min_pressure_m.min(),
        "solver_failures": hours.solver_failure.sum(),
        "solve_ms_median": float(np.median(solve_ms)) if solve_ms else np.nan,
        "adjusted_energy_kwh_per_day": hours.energy_kwh.sum() * factor / days,
        "demand_charge_per_day": charge / days,
        "fixed_speed_cost_per_day": sum(fixed) / days if len(fixed) == len(blocks) else np.nan,
        "peak_kw": hours.peak_kw.max(),
        "max_starts_per_day": pd.Series([block.max_starts for block in blocks], dtype=float).max(),
        "dry_hours": hours.dry.sum(),
        "phantom_m3": sum(block.phantom_m3 for block in blocks),
        "spilled_m3": sum(block.spilled_m3 for block in blocks),
        "pressure_violation_hours": hours.pressure_violation.sum(),
        "power_violation_hours": hours.power_violation.sum(),
        "unbalanced_hours": (hours.unbalanced_s > 0).sum(),
        "inside_bounds_share": hours.inside_bounds.mean(),
        "delivered_share": delivered[np.isfinite(asked)].mean() if np.isfinite(asked).any() else np.nan,
        "drive_loss_kwh_per_day": hours.drive_loss_kwh.sum() / days,
        "max_water_age_h": pd.Series([block.max_water_age_h for block in blocks], dtype=float).max(),
        "unmet_demand_m3": hours.unmet_demand_m3.sum(),
        "unmet_demand_share": hours.unmet_demand_m3.sum() / max(3.6 * hours.demand_lps.sum(), 1e-9),
        "impossible_hours": (hours.impossible_s > 0).sum(),
        "doubted_readings": hours.doubted_readings.sum(),
        "handed_back_hours": sum(sum(block.handed_back.values()) for block in blocks),
    } | asked_for


def summarise(scores: pd.DataFrame, baselines: Collection[str]) -> pd.DataFrame:
    """A row per scenario and controller: means over the seeds, except that the extremes are the worst seen.

    `baselines` names the scenarios whose plant has a working operation of its own.
    """
    groups = scores.drop(columns="seed").groupby(["scenario", "controller"], sort=False)
    summary = groups.agg({name: _WORST_OF_SEEDS.get(name, "mean") for name in scores.columns[3:]})
    seeds = summary["seeds"] = groups.size()
    for name in _WITH_INTERVAL:
        summary[f"{name}_ci95"] = stdtrit(seeds - 1, 0.975) * groups[name].std() / np.sqrt(seeds)
    summary = summary.reset_index()
    summary["baseline"] = (summary.controller == OWN_RULES.name) & summary.scenario.isin(baselines)
    summary["fails_consumers"] = _fails_consumers(summary)
    return summary.join(_savings(summary))


def _of_baseline(summary: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """For each row, the figures of its scenario's baseline, or NaN."""
    rows = summary.loc[summary.baseline, columns]
    return rows.set_axis(summary.scenario[summary.baseline]).reindex(summary.scenario).set_axis(summary.index)


def _fails_consumers(summary: pd.DataFrame) -> pd.Series:
    """More than the baseline does. Water that is not pumped then saves nothing."""
    base = _of_baseline(summary, ["dry_hours", "unmet_demand_share"])
    return (summary.dry_hours > base.dry_hours) | (
        summary.unmet_demand_share > base.unmet_demand_share + UNMET_TOLERANCE
    )


def _savings(summary: pd.DataFrame) -> pd.DataFrame:
    """Shares of the baseline's adjusted cost. Less energy is valued at the baseline's mean price."""
    summary = summary.assign(water=summary.get("adjusted_source_cost_per_day", 0.0))
    own = summary[["adjusted_cost_per_day", "adjusted_energy_kwh_per_day", "demand_charge_per_day", "water"]]
    cost, energy, charge, water = own.to_numpy().T
    base_cost, base_energy, base_charge, base_water = _of_baseline(summary, list(own)).to_numpy().T
    claimed = ~summary.baseline & ~summary.fails_consumers
    base_cost = np.where((base_cost > 0) & (base_energy > 0) & claimed, base_cost, np.nan)
    saving, from_peak, from_sources = np.array([base_cost - cost, base_charge - charge, base_water - water]) / base_cost
    from_energy = (1 - (base_charge + base_water) / base_cost) * (1 - energy / np.maximum(base_energy, 1e-12))
    parts = {
        "saving": saving,
        "saving_from_energy": from_energy,
        "saving_from_hours": saving - from_energy - from_peak - from_sources,
        "saving_from_peak": from_peak,
    }
    return pd.DataFrame(parts | ({"saving_from_sources": from_sources} if "source_cost_per_day" in summary else {}))
