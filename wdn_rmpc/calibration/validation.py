"""Measured against modelled on days that were not fitted, before the calibration and after."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.estimation.estimate import Estimate
from wdn_rmpc.estimation.record import Record
from wdn_rmpc.estimation.replay import Replayer, prepared
from wdn_rmpc.estimation.unknowns import Unknown, with_changes
from wdn_rmpc.network.elements import Network
from wdn_rmpc.signals.history.series import Point

# The largest mean error that is good enough to schedule on. The hourly plans learn and correct about so much.
LIMITS = {"flow": 0.05, "power": 0.06, "pressure": 2.0, "level": 0.15}  # shares; m; a share of the tank's depth
HOUR_AHEAD_LIMIT = 0.25  # a small tank wanders off within a day on the demand's errors, but hourly plans still hold it
FORGIVEN = 0.1  # of the readings, in judging a gauge: a spike, or the moment at which a full tank shuts its inlet
LEAST_READINGS = 4


class Trace(NamedTuple):
    """One gauge on the days that were held back. The arrays are NaN where it was not read."""

    point: Point
    wall_s: Array
    measured: Array
    before: Array
    after: Array
    scale: float  # that its errors are a share of

    def error(self, modelled: Array, forgiven: float = 0.0) -> float:
        """The mean, without that share of the worst."""
        errors = np.abs(modelled - self.measured)
        errors = np.sort(errors[np.isfinite(errors)])
        return float(errors[: len(errors) - int(forgiven * len(errors))].mean() / self.scale) if len(errors) else np.inf

    @property
    def bias(self) -> float:
        return float(np.nanmean(self.after - self.measured)) if np.isfinite(self.error(self.after)) else 0.0


@dataclass(frozen=True)
class Validation:
    days: int
    traces: list[Trace]
    hour_ahead: dict[Point, float]  # each level's median error after one interval, as a share of its mean change

    @property
    def failed(self) -> list[Trace]:
        return [
            trace
            for trace in self.traces
            if trace.error(trace.after, FORGIVEN) > LIMITS[trace.point.quantity]
            and self.hour_ahead.get(trace.point, np.inf) > HOUR_AHEAD_LIMIT
        ]

    def mean_errors(self, quantity: str) -> tuple[float, float] | None:
        """Before and after, over all readings of that quantity."""
        if not (traces := [trace for trace in self.traces if trace.point.quantity == quantity]):
            return None
        errors = [[trace.error(trace.before), trace.error(trace.after)] for trace in traces]
        before, after = np.average(errors, axis=0, weights=[np.isfinite(trace.measured).sum() for trace in traces])
        return float(before), float(after)


def validate(found: Estimate, is_held: Array, calibrated: Network, own_record: Record) -> Validation:
    """Gauges are compared at the demand that came, and levels at the demand that each file expects.

    `calibrated` is read from the text that is written, and `own_record` is the held days' record for it.
    """
    network, zones, record = found.zones.network, found.zones, found.record.only(is_held)
    demands_lps = (found.record.means @ found.profiles_lps + found.errors_lps)[is_held].clip(0)
    as_filed = prepared(network, record, zones)
    fitted = with_changes(as_filed, network, found.fitted)
    before, after = (Replayer(network, inp, record, zones).run(demands_lps).readings for inp in (as_filed, fitted))
    wall_s, traces = (record.wall_s[:, None] + record.instants_s).ravel(), []
    for i, point in enumerate(record.gauges):
        measured, gauged = record.readings[..., i].ravel(), after[..., i].ravel()
        if point.quantity == "pressure":
            gauged = gauged + found.values[Unknown("offset", point.element)]
        if point.quantity == "flow":
            gauged = gauged * np.exp(found.values[Unknown("meter", point.element)])
        if np.isfinite(measured).sum() >= LEAST_READINGS and np.nanmax(np.abs(measured)) > 0:
            scale = 1.0 if point.quantity == "pressure" else float(np.nanmean(np.abs(measured)))
            traces.append(Trace(point, wall_s, measured, before[..., i].ravel(), gauged, scale))

    # A zone to which the file gives no demand gets the one that was found, or there would be nothing to compare.
    filed_lps = record.means @ np.where(zones.is_seeded, found.profiles_lps, zones.filed_lps)
    before = Replayer(network, as_filed, record, zones).run(filed_lps, _day_starts(record)).levels_m[:, 1]
    written = Replayer(calibrated, prepared(calibrated, own_record, None), own_record, None)
    after, hourly = (written.run(None, restarts).levels_m[:, 1] for restarts in (_day_starts(own_record), None))
    names, hour_ahead, levels = [tank.name for tank in calibrated.tanks], {}, []
    for i, tank in enumerate(network.tanks):
        measured, point, depth_m = record.levels_m[:, 1, i], Point("level", tank.name), tank.top_m - tank.bottom_m
        is_followed = np.isfinite(record.levels_m[:, :, i]).all(axis=1)
        if tank.name in names and is_followed.sum() >= LEAST_READINGS:
            j, measured = names.index(tank.name), np.where(is_followed, measured, np.nan)
            levels.append(Trace(point, record.wall_s + record.length_s, measured, before[:, i], after[:, j], depth_m))
            change_m = max(np.nanmean(np.abs(measured - record.levels_m[:, 0, i])), 1e-3)
            hour_ahead[point] = float(np.nanmedian(np.abs(hourly[:, j] - measured)) / change_m)
    return Validation(len(np.unique(record.day)), [*levels, *traces], hour_ahead)


def _day_starts(record: Record) -> Array:
    """Each day begins at the measured levels, and so does whatever follows a gap."""
    is_read = np.isfinite(record.levels_m[:, 0])
    is_after_gap = (np.diff(record.start_s) != record.length_s) | (is_read[1:] & ~is_read[:-1]).any(axis=1)
    return np.append(True, (np.diff(record.day) != 0) | is_after_gap)
