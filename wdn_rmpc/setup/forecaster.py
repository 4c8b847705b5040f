"""The one source of a controller's observations, in a run and in a plan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, Self

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.config.schema import Study
from wdn_rmpc.model.exchange import Observation, Switch
from wdn_rmpc.model.surrogate import Model
from wdn_rmpc.network.conditions import Conditions
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.setup.clock import Clock
from wdn_rmpc.setup.tariff import Tariff, dated_prices, dated_tariff
from wdn_rmpc.signals.demand import DemandHistory, read_demand
from wdn_rmpc.signals.demand_window import DemandWindow


@dataclass(frozen=True)
class Forecaster:
    """It counts hours from its own start: a run's first hour, or the hour of a plan."""

    horizon_hours: int
    tariff: Tariff
    demand_error: float  # as a share of peak demand, where there is no history
    history: DemandWindow | None
    demand_note: str
    tariff_offset_h: int = 0  # by which the tariff starts earlier

    @classmethod
    def for_run(cls, study: Study, controlled: ControlledNetwork | None) -> Self:
        tariff, error = Tariff.of(study, controlled, study.start, 0, study.hours), study.demand.error
        if not (controlled and study.demand.file):
            note = f"real demand differs from the forecast by up to {error:.0%} of its peak" if error else "as forecast"
            return cls(study.horizon_hours, tariff, error, None, note)
        history, own = _read_history(study)
        day = study.demand.start or history.matching_day(tariff.start, study.hours)
        window = history.window(day, controlled.network.clock_hour, study.hours, study.horizon_hours, own)
        window, factor = _scaled(window, controlled)
        note = (
            f"{history.description}. The run follows it from {day}, times {factor:.4g} to suit the network; "
            f"{window.filled.sum()} missing hours take the forecast"
        )
        return cls(study.horizon_hours, tariff, error, window, note)

    @classmethod
    def for_plan(
        cls, study: Study, controlled: ControlledNetwork | None, time: datetime | str | None
    ) -> tuple[Self, Clock]:
        """From a local time, which is read on the clock of the study's dated files."""
        dated, clock_hour = dated_prices(study), controlled.network.clock_hour if controlled else 0.0
        history, own = _read_history(study) if study.demand.file else (None, None)
        series = max((each.series for each in (dated, history) if each), key=lambda s: s.anchored, default=None)
        zone, anchored = (series.zone, series.anchored) if series else (None, False)
        clock = Clock.of(time, clock_hour, zone, anchored)
        if dated:  # its window starts at the first pass of an hour that the clocks repeat
            tariff, offset_h = dated_tariff(dated, clock, study), clock.start.fold
        else:
            tariff, offset_h = Tariff.of(study, controlled, None, clock.model_hour(clock_hour, study.start), 1), 0

        window, error = None, study.demand.error
        note = "the network's own pattern, " + (f"give or take {error:.0%} of its peak" if error else "with no error")
        if controlled and history:
            window = history.outlook(clock.start.date(), clock.time_of_day_h, study.horizon_hours, own)
            window, factor = _scaled(window, controlled)
            note = f"{history.description}. The forecast is times {factor:.4g} to suit the network"
        return cls(study.horizon_hours, tariff, error, window, note, offset_h), clock

    def observe(
        self,
        model: Model,
        elapsed_h: int,
        *,
        pattern_hour: int,
        levels_m: Array,
        peak_kw: float,
        switches: Mapping[int, Sequence[Switch]],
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
            price_per_kwh=self.tariff.ahead(self.tariff_offset_h + elapsed_h, self.horizon_hours, len(model.stations)),
            demand_lps=demand,
            demand_bound_lps=bound,
            peak_kw=peak_kw,
            switches=switches,
        )

    @property
    def price_known(self) -> Array:
        """For each hour of the first horizon: false where an earlier day's price stands in."""
        hours, window = self.tariff_offset_h + np.arange(self.horizon_hours), self.tariff.window
        if not window:
            return np.ones(len(hours), dtype=bool)
        published = window.published[hours[0]] if self.tariff.day_ahead else np.inf
        return (hours < published) & ~window.filled[hours]


def _read_history(study: Study) -> tuple[DemandHistory, DemandHistory | None]:
    """The measured demand, and the user's own forecast of it if there is one."""
    settings, how = study.demand, study.demand.how_to_read
    assert settings.file
    own: dict[str, Any] = how | {"column": settings.forecast_column, "column_flag": "[demand] forecast_column"}
    return read_demand(settings.file, **how), read_demand(settings.forecast, **own) if settings.forecast else None


def _scaled(window: DemandWindow, controlled: ControlledNetwork) -> tuple[DemandWindow, float]:
    """The history at the size of the network, and the factor that takes it there."""
    network = controlled.network
    factor = Conditions(network.period_h).demand_lps(network).mean() / window.mean_lps
    return replace(
        window,
        actual_lps=window.actual_lps * factor,
        forecast_lps=window.forecast_lps * factor,
        bound_lps=window.bound_lps * factor,
    ), factor
