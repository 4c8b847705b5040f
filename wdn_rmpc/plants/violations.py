"""Which limits an hour of operation broke. Runs, plans and `Context.simulate` all judge by this."""

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.exchange import Hour
from wdn_rmpc.model.history import HOUR_S
from wdn_rmpc.model.limits import LEVEL_TOLERANCE_M, POWER_TOLERANCE, PRESSURE_TOLERANCE_M, Limits
from wdn_rmpc.plants.controlled_network import ControlledNetwork


def dry_tanks(done: Hour) -> Array:
    """Those that were empty, or gave water that they did not hold."""
    dry = np.zeros(len(done.levels_m), dtype=bool) if done.dry is None else done.dry
    return dry if done.phantom_m3 is None else dry | (done.phantom_m3 > 0)


def peak_kw(done: Hour) -> float:
    return done.energy_kwh if done.peak_kw is None else done.peak_kw


def violations(done: Hour, limits: Limits, controlled: ControlledNetwork | None) -> dict[str, float]:
    """As columns of timeseries.csv."""
    least_m, is_short, is_dry = np.nan, False, dry_tanks(done).any()
    if controlled and done.pressure_m is not None and done.unbalanced_s < HOUR_S:
        least_m = done.pressure_m[controlled.network.demand_nodes].min(initial=np.inf)
        is_short = bool((done.pressure_m < controlled.least_pressure_m - PRESSURE_TOLERANCE_M).any())
    is_over = peak_kw(done) > limits.max_total_kw * (1 + POWER_TOLERANCE)
    if done.station_peak_kw is not None:
        pairs = zip(done.station_peak_kw, limits.drives, strict=True)
        is_over |= any(kw > drive.max_kw * (1 + POWER_TOLERANCE) for kw, drive in pairs)
    return {
        "min_pressure_m": least_m,
        "peak_kw": peak_kw(done),
        "violation": int(is_dry or limits.outside_m(np.asarray(done.levels_m)).max() > LEVEL_TOLERANCE_M),
        "dry": int(is_dry),
        "pressure_violation": int(is_short),
        "power_violation": int(is_over),
    }
