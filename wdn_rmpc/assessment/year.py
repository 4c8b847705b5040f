"""A study, opened for a whole year and with a drive at every station."""

import calendar
from contextlib import suppress
from dataclasses import replace
from datetime import date, timedelta

import numpy as np

from wdn_rmpc.config.schema import DemandSettings, Study
from wdn_rmpc.control.registry import OWN_RULES
from wdn_rmpc.errors import InputError
from wdn_rmpc.setup.measured_demand import filed_mean_lps, read_measured_demand, scaled
from wdn_rmpc.setup.opened import Setup
from wdn_rmpc.signals.demand_window import DemandWindow

YEARS = range(1971, 2100)
BILLING_DAYS = 30
PIECE_DAYS = 28  # whole weeks, so that a piece of a history keeps its weekdays wherever it stands


def open_year(study: Study, year: int | None) -> Setup:
    """The calendar year, or else 365 days from where a run would start."""
    if study.linear:
        raise InputError(f"{study.source}: a linear model has no rules of its own to save against. Give a network.")
    if year is not None and year not in YEARS:
        raise InputError(f"--year is {year}: give one from {YEARS[0]} to {YEARS[-1]}.")
    if year and "start" in study.flagged:
        raise InputError("--year and --start set the same thing. Give one of them.")
    variable = {"drive": "variable"}
    whole = study.model_copy(
        update={
            "start": date(year, 1, 1) if year else study.start,
            "days": 366 if year and calendar.isleap(year) else 365,
            "block_days": None,
            "end_levels": "free",
            "model": None,
            "controllers": [OWN_RULES.name],
            "scenarios": study.scenarios[:1],
            "seeds": study.seeds[:1],
            "prices": study.prices.model_copy(update={"billing_days": study.prices.billing_days or BILLING_DAYS}),
            "pumps": study.pumps.model_copy(update=variable),
            "stations": {name: each.model_copy(update=variable) for name, each in study.stations.items()},
        }
    )
    try:
        return _with_demand(whole) if whole.demand.file else Setup.of(whole)
    except InputError as error:
        if "--start" not in str(error) and "--days" not in str(error):
            raise
        raise InputError(f"{error} An assessment needs all {whole.days} days; --year chooses them.") from None


def _with_demand(study: Study) -> Setup:
    """As in a run, if the history is long enough for one. Otherwise the year is pieced together from it."""
    if study.demand.start:
        return Setup.of(study)
    with suppress(InputError):  # any other fault comes up again below
        return Setup.of(study)
    setup = Setup.of(study.model_copy(update={"demand": DemandSettings(error=study.demand.error)}))
    assert setup.controlled
    (history, own), hours = read_measured_demand(study), 24 * PIECE_DAYS
    first = setup.forecaster.tariff.start or history.matching_day(None, hours)
    offsets, days = range(0, study.days, PIECE_DAYS), {}
    for offset in offsets:
        with suppress(InputError):
            days[offset] = history.matching_day(first + timedelta(offset), hours)
    if not days:
        raise InputError(
            f"{history.series.place}: the history, from {history.series.span}, is too short to stand for a year. "
            "Give at least seven weeks, or leave it out."
        )
    clock_hour = setup.controlled.network.clock_hour
    windows = {at: history.window(day, clock_hour, hours, study.horizon_hours, own) for at, day in days.items()}
    pieces = [windows[min(windows, key=lambda at: abs((at - offset + 182) % 364 - 182))] for offset in offsets]
    actual_lps, filled, forecast_lps, bound_lps = (
        np.concatenate([getattr(piece, name) for piece in pieces])[: study.hours]
        for name in ("actual_lps", "filled", "forecast_lps", "bound_lps")
    )
    window = DemandWindow(actual_lps, filled, forecast_lps, bound_lps, float(actual_lps.mean()))
    factor = 1.0 if study.demand.scale is False else filed_mean_lps(setup.controlled) / window.mean_lps
    note = f"{history.description}. The year is pieced together from it, four weeks at a time, times {factor:.4g}"
    cautions = []
    if lacking := len(offsets) - len(days):
        cautions.append(
            f"The measured demand lacks the season for {lacking} of the year’s {len(offsets)} pieces. The nearest "
            "measured weeks stand in, and the ranges do not cover the difference."
        )
    forecaster = replace(setup.forecaster, history=scaled(window, factor), demand_note=note, cautions=cautions)
    return Setup(study.model_copy(update={"start": setup.study.start}), setup.system, forecaster)
