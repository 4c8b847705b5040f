"""The prices and the demand that are expected from the time of a plan."""

from dataclasses import dataclass
from datetime import datetime
from typing import Self

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.identification.site import Site
from wdn_rmpc.model.surrogate import Model
from wdn_rmpc.planning.clock import Clock
from wdn_rmpc.signals import DemandHistory, read_prices
from wdn_rmpc.signals.prices import DatedPrices
from wdn_rmpc.study.feeds import PriceFeed, read_history, scaled
from wdn_rmpc.study.settings import Study
from wdn_rmpc.study.setup import usual_forecast

NOTICED_MINUTES = 10


@dataclass(frozen=True)
class Forecasts:
    clock: Clock
    hour: int  # the model's
    price_per_kwh: Array  # (horizon, stations)
    price_known: Array  # false where an earlier day's price stands in
    currency: str
    demand_lps: Array
    demand_bound_lps: Array
    notes: list[str]

    @classmethod
    def at(cls, time: datetime | str | None, study: Study, site: Site | None, model: Model) -> Self:
        dated = _dated_prices(study)
        history, own = read_history(study) if study.demand.file else (None, None)
        series = max((each.series for each in (dated, history) if each), key=lambda s: s.anchored, default=None)
        zone, anchored = (series.zone, series.anchored) if series else (None, False)
        clock = Clock.of(time, model.clock_hour, zone, anchored)
        hour, N = clock.model_hour(model.clock_hour, study.start), study.horizon_hours

        # A dated window starts at the first pass of an hour that the clocks repeat.
        skip = clock.start.fold if dated else 0
        feed = _feed(dated, clock, study) if dated else PriceFeed.of(study, site, None, hour, 1)
        known = np.ones(N, dtype=bool)
        if window := feed.window:
            published = skip + np.arange(N) < (window.published[skip] if feed.day_ahead else np.inf)
            known = published & ~window.filled[skip : skip + N]
        demand, bound, demand_note = _demand(history, own, clock, hour, study, model)

        notes = [f"Prices: {feed.description}.", f"Demand: {demand_note}."]
        if not known.all():
            notes.append(
                f"{(~known).sum()} hours have no price yet, the first at {clock.label(int(known.argmin()))}. "
                "The day before stands in for them."
            )
        if clock.moved_minutes > NOTICED_MINUTES:
            notes.append(f"Plans start on the network's hour, so the levels are taken as those of {clock.label(0)}.")
        if (days := len(model.demand_lps) // 24) > 1 and not study.start:
            notes.append(
                f"The network's patterns last {days} days, and are taken to begin on Monday. If they do not, set "
                "the study's start to a day on which they begin."
            )
        return cls(clock, hour, feed.ahead(skip, N, len(model.stations)), known, feed.currency, demand, bound, notes)


def _dated_prices(study: Study) -> DatedPrices | None:
    if not study.prices.file:
        return None
    how = study.prices.model_dump(include={"column", "unit", "timezone", "date_order"})
    return prices if isinstance(prices := read_prices(study.prices.file, **how), DatedPrices) else None


def _feed(prices: DatedPrices, clock: Clock, study: Study) -> PriceFeed:
    day, series, hours = clock.start.date(), prices.series, 1 + clock.start.fold
    now_s = series.instant(day, clock.time_of_day_h)
    if np.isnan(series.hourly(now_s, hours)).any():
        raise InputError(
            f"{series.locate_gap(now_s)}, when the plan starts. The prices go from {series.span}. "
            "Download them again, or check --time."
        )
    window = prices.window(day, clock.time_of_day_h, hours, study.horizon_hours)
    return PriceFeed(prices.description, prices.currency, day, window, study.prices.day_ahead)


def _demand(
    history: DemandHistory | None, own: DemandHistory | None, clock: Clock, hour: int, study: Study, model: Model
) -> tuple[Array, Array, str]:
    if not history:
        error = f"give or take {study.demand.error:.0%} of its peak" if study.demand.error else "with no error"
        return *usual_forecast(study, model, hour), f"the network's own pattern, {error}"
    window = history.outlook(clock.start.date(), clock.time_of_day_h, study.horizon_hours, own)
    mean_lps = float(model.demand_lps.mean())
    note = f"{history.description}. The forecast is times {mean_lps / window.mean_lps:.4g} to suit the network"
    window = scaled(window, mean_lps)
    return window.forecast_lps[0], window.bound_lps[0], note
