"""The demand of one run, with the forecast and the bounds that a controller has at each hour."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.model.history import WEEK_H
from wdn_rmpc.signals.error_bounds import error_bounds
from wdn_rmpc.signals.forecast import rolling_forecasts
from wdn_rmpc.signals.tabular.series import Series
from wdn_rmpc.signals.tabular.stamps import DAY, EPOCH, HOUR
from wdn_rmpc.signals.tabular.zones import to_wall

_LOOK_BACK_H = 52 * WEEK_H  # the forecast and its bounds have forgotten anything older


@dataclass(frozen=True)
class DemandWindow:
    """Row k is issued at the start of hour k, from data before it, for hours k, k + 1, ..."""

    actual_lps: Array  # (hours,)
    filled: Array  # (hours,) true where nothing was measured, so that the built-in forecast stands in
    forecast_lps: Array  # (hours, horizon)
    bound_lps: Array  # (hours, horizon), on the absolute error of each forecast
    mean_lps: float  # of the history before the start


def measured_hours(series: Series, origin_s: int, hours: int) -> Array:
    """Hourly means. Half an hour of readings is enough to count."""
    return series.hourly(origin_s, hours, min_cover=0.5)


def build_window(
    history: Series, origin_s: int, hours: int, horizon: int, own: Series | None, coverage: float
) -> DemandWindow:
    """The window of a run from `origin_s`. `own` is the user's forecast, to use wherever it has values."""
    # A reading that straddles the start of an hour holds a piece of the future. So work on hours that
    # start with a reading, and then blend each with the next.
    late_s = int((origin_s - history.first_s) % (history.end_s - history.start_s).max())
    past = (origin_s - late_s - history.first_s) // HOUR
    mean_lps = float(np.nanmean(measured_hours(history, origin_s - late_s - past * HOUR, past)))
    past = min(past, _LOOK_BACK_H)
    starts_s = origin_s - late_s + HOUR * np.arange(-past, hours + 1 + horizon)
    week_hour = (to_wall(starts_s, history.zone) + EPOCH.weekday() * DAY) // HOUR % WEEK_H

    demand = measured_hours(history, starts_s[0], past + hours + 1)
    forecasts = rolling_forecasts(demand, week_hour, horizon + 1)
    bounds = error_bounds(demand, forecasts, week_hour % 24, past, coverage)
    missing = np.isnan(demand[past:])
    actual = np.where(missing, forecasts[past:, 0], demand[past:])
    if own is not None:
        shift_s = _clock_shift(history, own, origin_s)
        given = measured_hours(own, starts_s[0] + shift_s, len(starts_s))
        given = sliding_window_view(given, horizon + 1)
        own_bounds = error_bounds(demand, given, week_hour % 24, past, coverage)
        # A forecast without a record errs by no more than ours does, plus the distance between the two.
        own_bounds = np.where(np.isnan(own_bounds), bounds + np.abs(given - forecasts)[past:], own_bounds)
        _check_own(own, origin_s + shift_s, given[past:], forecasts[past:], hours)
        bounds = np.where(np.isnan(given[past:]), bounds, own_bounds)
        forecasts = np.where(np.isnan(given), forecasts, given)
    if np.isnan(bounds).any():
        raise InputError(
            f"{history.place}: the history before {history.show(origin_s)} has too many gaps to bound the "
            "forecast at every hour of the day. Give a fuller history, or choose a later --demand-start."
        )

    def blend(values: Array) -> Array:
        return values[..., :-1] + late_s / HOUR * np.diff(values)

    filled = blend(missing.astype(float)) > 0
    return DemandWindow(blend(actual), filled, blend(forecasts[past:-1]), blend(bounds[:-1]), mean_lps)


def _clock_shift(history: Series, own: Series, origin_s: int) -> int:
    """Unless both files say how their clocks relate to UTC, take them to show the same local time."""
    if history.anchored and own.anchored:
        return 0
    local = history.local(origin_s)
    return own.instant(local.date(), local.hour + local.minute / 60) - origin_s


def _check_own(own: Series, origin_s: int, given: Array, built_in: Array, hours: int) -> None:
    if (missing := np.isnan(given[:hours, 0])).any():
        raise InputError(
            f"{own.locate_gap(origin_s + HOUR * int(missing.argmax()))}, which the forecast must cover. "
            f"It goes from {own.span}. Give it for the same dates as the measured demand that is used."
        )
    both = np.isfinite(given[0] + built_in[0])
    theirs, ours = given[0, both].sum(), built_in[0, both].sum()
    if both.any() and (theirs > 3 * ours or ours > 3 * theirs):
        raise InputError(
            f"{own.place}: the forecast from {own.show(origin_s)} averages {theirs / both.sum():.4g} L/s, "
            f"where the measured demand suggests {ours / both.sum():.4g} L/s. Check that the column is "
            "right, and state the unit in the header of each file, as in 'flow (m3/h)'."
        )
