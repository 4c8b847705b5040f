"""The one source of a controller's observations, in a run and in a plan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Self

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.config.schema import Study
from wdn_rmpc.model.exchange import Observation, Switch
from wdn_rmpc.model.orders import Orders
from wdn_rmpc.model.surrogate import Outline
from wdn_rmpc.network.elements import HOUR_S
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.setup.clock import Clock, clock_doubt
from wdn_rmpc.setup.measured_demand import filed_mean_lps, read_measured_demand, scaled, sized_for_plan
from wdn_rmpc.setup.meters import Meters
from wdn_rmpc.setup.orders import AHEAD_H, orders_of, with_ends
from wdn_rmpc.setup.tariff import Tariff
from wdn_rmpc.setup.wording import naming_keys
from wdn_rmpc.signals.demand_window import DemandWindow
from wdn_rmpc.signals.price_window import Start


@dataclass(frozen=True)
class Forecaster:
    """It counts hours from its own start: a run's first hour, or the hour of a plan."""

    horizon_hours: int
    tariff: Tariff
    demand_error: float  # as a share of peak demand, where there is no history
    history: DemandWindow | None
    demand_note: str
    orders: Orders
    cautions: Sequence[str] = ()

    @classmethod
    def for_run(cls, study: Study, controlled: ControlledNetwork | None) -> Self:
        meters, clock_hour = Meters.of(study, controlled), controlled.network.clock_hour if controlled else 0.0
        day = study.start or meters.first_day(clock_hour, dated=True)
        any_monday = None if day else meters.first_day(clock_hour, dated=False)
        history, own = read_measured_demand(study) if controlled and study.demand.file else (None, None)
        with naming_keys(study, "demand"):
            demand_day = history and (study.demand.start or history.matching_day(day, study.hours))
        if any_monday:  # a tariff by the calendar keeps in step with the measured demand
            day = demand_day or any_monday
        start = Start.on(day, clock_hour, *meters.clock(study))
        tariff, orders = Tariff.of(study, controlled, meters, start, study.hours), Orders()
        if controlled:
            orders = orders_of(
                study,
                controlled,
                replace(start, is_dated=bool(study.start) or (start.is_dated and not any_monday)),
                study.hours,
            )
        if controlled and study.end_levels == "start":
            block_h, levels_m = (
                24 * (study.block_days or study.days),
                [tank.initial_m for tank in controlled.network.tanks],
            )
            orders = with_ends(orders, [*range(block_h, study.hours, block_h), study.hours], levels_m)
        if any_monday:
            unasked = f". No start is given, so the run begins on {day:%A} {day}; choose another day with --start"
            tariff = replace(tariff, description=tariff.description + unasked)

        error = study.demand.error
        if not (controlled and history and demand_day):
            note = f"real demand differs from the forecast by up to {error:.0%} of its peak" if error else "as forecast"
            return cls(study.horizon_hours, tariff, error, None, note, orders)
        with naming_keys(study, "demand"):
            window = history.window(demand_day, clock_hour, study.hours, study.horizon_hours, own)
        factor = 1.0 if study.demand.scale is False else filed_mean_lps(controlled) / window.mean_lps
        window = scaled(window, factor)
        size = "as measured" if study.demand.scale is False else f"times {factor:.4g} to suit the network"
        note = (
            f"{history.description}. The run follows it from {demand_day}, {size}; "
            f"{window.filled.sum()} missing hours take the forecast"
        )
        return cls(study.horizon_hours, tariff, error, window, note, orders)

    @classmethod
    def for_plan(
        cls, study: Study, controlled: ControlledNetwork | None, time: datetime | str | None, whole_hours: bool = True
    ) -> tuple[Self, Clock]:
        """From a time that is read on the network's clock, unless it has an offset from UTC."""
        meters, clock_hour = Meters.of(study, controlled), controlled.network.clock_hour if controlled else 0.0
        history, own = read_measured_demand(study) if study.demand.file else (None, None)
        zone, anchored = meters.clock(study, history.series if history else None)
        clock = Clock.of(time, clock_hour, zone, anchored, whole_hours)
        start = Start(clock.start, clock.anchored, clock_hour + clock.model_hour(clock_hour, study.start))
        tariff = Tariff.of(study, controlled, meters, start, 1)
        if not anchored and (doubt := clock_doubt(time)):
            tariff = replace(tariff, description=f"{tariff.description}. {doubt}")

        window, error, cautions = None, study.demand.error, list[str]()
        note = "the network's own pattern, " + (f"give or take {error:.0%} of its peak" if error else "with no error")
        if controlled and history:
            now = history.series.local(start.instant_s(history.series.zone, history.series.anchored))
            window = history.outlook(now.date(), now.hour + now.minute / 60, study.horizon_hours, own)
            window, size, cautions = sized_for_plan(window, filed_mean_lps(controlled), study.demand.scale)
            note = f"{history.description}. The forecast is {size}"
        orders = orders_of(study, controlled, start, 1) if controlled else Orders()
        return cls(study.horizon_hours, tariff, error, window, note, orders, cautions), clock

    def observe(
        self,
        model: Outline,
        elapsed_h: int,
        *,
        pattern_hour: int,
        levels_m: Array,
        peak_kw: float,
        switches: Mapping[int, Sequence[Switch]],
        source_lps: Mapping[str, float] = {},
    ) -> Observation:
        """What a controller knows so many hours on, when the network's patterns have reached `pattern_hour`."""
        if self.history:
            demand, bound = self.history.forecast_lps[elapsed_h].copy(), self.history.bound_lps[elapsed_h].copy()
        else:
            demand = model.forecast_lps(pattern_hour + np.arange(self.horizon_hours))
            bound = np.full(len(demand), self.demand_error * model.demand_lps.max())
        return Observation(
            hour=pattern_hour,
            levels_m=levels_m.copy(),
            price_per_kwh=self.tariff.ahead(elapsed_h, self.horizon_hours, len(model.stations)),
            demand_lps=demand,
            demand_bound_lps=bound,
            peak_kw=peak_kw,
            switches=switches,
            price_shape=self.tariff.shape_ahead(elapsed_h, self.horizon_hours, len(model.stations)),
            orders=self.orders.between(elapsed_h * HOUR_S, (elapsed_h + AHEAD_H) * HOUR_S),
            source_lps=dict(source_lps),
            tanks=model.tanks,
        )

    @property
    def price_known(self) -> Array:
        """For each hour of the first horizon: false where an earlier day's price stands in."""
        return self.tariff.is_known(0, self.horizon_hours)
