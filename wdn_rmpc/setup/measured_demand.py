"""A study's measured demand: read, and sized to suit its network."""

from dataclasses import replace
from typing import Any

import numpy as np

from wdn_rmpc.config.schema import Study
from wdn_rmpc.network.conditions import Conditions
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.setup.wording import naming_keys
from wdn_rmpc.signals.demand import DemandHistory, read_demand
from wdn_rmpc.signals.demand_window import DemandWindow

# Ratios of a history's mean to the file's, either way round.
NOTICED_RATIO = 1.25
FOREIGN_RATIO = 2.0  # more than growth or leakage explains: it is another district's, or in another unit


def read_measured_demand(study: Study) -> tuple[DemandHistory, DemandHistory | None]:
    """The measured demand, and the user's own forecast of it if there is one."""
    settings, how = study.demand, study.demand.how_to_read
    assert settings.file
    own: dict[str, Any] = how | {"column": settings.forecast_column, "column_flag": "[demand] forecast_column"}
    with naming_keys(study, "demand"):
        return read_demand(settings.file, **how), read_demand(settings.forecast, **own) if settings.forecast else None


def filed_mean_lps(controlled: ControlledNetwork) -> float:
    return float(Conditions(controlled.network.period_h).demand_lps(controlled.network).mean())


def sized_for_plan(window: DemandWindow, filed_lps: float, scale: bool | None) -> tuple[DemandWindow, str, list[str]]:
    """Meters know today's demand better than the file does. With words for what was done, and any caution."""
    factor = filed_lps / window.mean_lps
    ratio, cautions = max(factor, 1 / factor) if factor else np.inf, []
    is_scaled = ratio > FOREIGN_RATIO if scale is None else scale
    if scale is None and ratio > NOTICED_RATIO:
        done = "taken for another district's, and scaled to the file" if is_scaled else "used as measured"
        cautions.append(
            f"The measured demand averages {window.mean_lps:.4g} L/s, and the network's file {filed_lps:.4g}. It is "
            f"{done}. Check its column and unit, and then set scale = true or false under [demand]."
        )
    if is_scaled:
        return scaled(window, factor), f"times {factor:.4g} to suit the network", cautions
    return window, f"as measured, where the network's file has a mean of {filed_lps:.4g} L/s", cautions


def scaled(window: DemandWindow, factor: float) -> DemandWindow:
    return replace(
        window,
        actual_lps=window.actual_lps * factor,
        forecast_lps=window.forecast_lps * factor,
        bound_lps=window.bound_lps * factor,
    )
