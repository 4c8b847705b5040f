"""Tune a study's trigger levels, and keep the file's own rules unless the levels beat them."""

from collections.abc import Callable
from contextlib import closing

import numpy as np

from wdn_rmpc.config.operating_settings import read_moment
from wdn_rmpc.model.history import HOUR_S, WEEK_H
from wdn_rmpc.model.orders import Orders
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.setup.opened import Setup
from wdn_rmpc.setup.orders import orders_of, with_ends
from wdn_rmpc.triggers.blocks import blocks_of
from wdn_rmpc.triggers.days import PAST_DAYS, Days
from wdn_rmpc.triggers.demands import ORDINARY_WEEKS, Demands
from wdn_rmpc.triggers.layout import Layout
from wdn_rmpc.triggers.loops import loops_of
from wdn_rmpc.triggers.search import Search
from wdn_rmpc.triggers.shapes import Shapes
from wdn_rmpc.triggers.table import DayType, Outage, TriggerTable
from wdn_rmpc.triggers.trials import Score, Week
from wdn_rmpc.triggers.verdict import Yardstick, missed, why_keep_rules

LAST_S = 2**31 - 1  # that EPANET can count to on any system


def tune(setup: Setup, tick: Callable[[float], None] = lambda done: None) -> TriggerTable:
    """It reads the study's own file, and nothing of its scenarios or seeds. `tick` hears what share is done."""
    study, forecaster, controlled = setup.study, setup.forecaster, setup.at_fixed_speed().controlled
    assert controlled
    network, days = controlled.network, Days.of(study, controlled, forecaster.tariff)
    kept = _without_levels(setup, controlled, days)
    if not (loops := loops_of(controlled)):
        why = "each pump is some consumers’ only supply, or has no room for two levels in its tank’s band"
        return kept.model_copy(update={"why_kept": why})
    begins = [days.periods(day_type, controlled.ratings.rated_kw) for day_type in range(len(days.names))]
    layout = Layout(loops, [tank.name for tank in network.tanks], begins)
    prices = days.price_per_kwh[..., network.places(loop.pumps[0] for loop in loops)]
    shares, demands = (
        np.full((2, len(loops), len(layout.periods)), 0.5),
        Demands.of(network, forecaster, len(begins) > 1),
    )
    table, blocks = kept.model_copy(update={"settings": layout.settings(shares)}), blocks_of(controlled, loops)

    checks, weeks, effort = demands.checks(), _weeks_to_tune(days), min(study.hours / WEEK_H, 1)
    results: list[tuple[Yardstick, list[Score]]] = []

    def progress(done: float) -> None:
        tick((len(results) + done) / len(weeks))

    for first_hour, day_types in weeks.items():
        orders = _orders_in_week(forecaster.orders, first_hour, controlled)
        with closing(Week(controlled, kept, first_hour, days.price_per_kwh, orders)) as week:
            yardstick = Yardstick(checks, [week.score([], each) for each in checks], 0.01 * week.flat_out_cost)
        with closing(Week(controlled, table, first_hour, days.price_per_kwh, orders)) as week:
            shapes = Shapes(layout, prices, np.array([day_type in day_types for day_type, _, _ in layout.periods]))
            shares, scores = Search(layout, blocks, week, demands, yardstick, effort, progress).run(shapes, shares)
        results.append((yardstick, scores))
    if why := why_keep_rules(results):
        return kept.model_copy(update={"why_kept": why})
    at_bounds, ordinary = (
        dict(missed([score for _, scores in results for score in scores[part]]))
        for part in (slice(-ORDINARY_WEEKS), slice(-ORDINARY_WEEKS, None))
    )
    return table.model_copy(
        update={"settings": layout.settings(shares), "missed_at_bounds": at_bounds, "missed_otherwise": ordinary}
    )


def _without_levels(setup: Setup, controlled: ControlledNetwork, days: Days) -> TriggerTable:
    network, study = controlled.network, setup.study
    scheduled = network.places(pump for station in controlled.stations for pump in station.pumps)
    daily = [Outage(network.links[x.pump], x.since, x.until) for station in controlled.stations for x in station.bans]
    dated = []
    for outage in study.outages:
        since, until = (read_moment(text) if text else None for text in (outage.since, outage.until))
        if isinstance(since, int) and isinstance(until, int):
            daily.append(Outage(outage.pump, since, until))
        else:
            alone = study.model_copy(update={"outages": [outage]})
            since_s, until_s = orders_of(alone, controlled, days.start, study.hours).outages_s[outage.pump][0]
            dated.append((outage.pump, since_s, min(until_s, LAST_S)))
    return TriggerTable(
        settings=[],
        day_types=[
            DayType(name=name, price_per_kwh=prices[:, scheduled].mean(axis=1).tolist())
            for name, prices in zip(days.names, days.price_per_kwh, strict=True)
        ],
        calendar=days.calendar,
        pumps=[pump.name for pump in network.pumps],
        daily_outages=daily,
        dated_outages_s=dated,
        market_days=PAST_DAYS if days.is_market else 0,
    )


def _weeks_to_tune(days: Days) -> dict[int, set[int]]:
    """The first hour of each week that brings new types of day, with those."""
    weeks: dict[int, set[int]] = {}
    for first_hour in range(0, len(days.calendar.day_type), WEEK_H):
        if new := set(days.calendar.day_type[first_hour : first_hour + WEEK_H]).difference(*weeks.values()):
            weeks[first_hour] = new
    return weeks


def _orders_in_week(orders: Orders, first_hour: int, controlled: ControlledNetwork) -> Orders:
    """Where a longer run must end on its first levels, so must the week."""
    own = orders.between(first_hour * HOUR_S, (first_hour + WEEK_H) * HOUR_S)
    if orders.ends_s and not own.ends_s:
        return with_ends(own, [WEEK_H], [tank.initial_m for tank in controlled.network.tanks])
    return own
