"""A study with its files read and checked, ready to identify and run."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from threadpoolctl import threadpool_limits

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.catalogue import hedging_for
from wdn_rmpc.control.hedging import Tightened
from wdn_rmpc.control.mpc import PredictiveController
from wdn_rmpc.errors import InputError
from wdn_rmpc.identification.procedure import identify_site
from wdn_rmpc.identification.site import Site
from wdn_rmpc.model.limits import Limits
from wdn_rmpc.model.surrogate import Model
from wdn_rmpc.network.conditions import Conditions
from wdn_rmpc.network.reader import read_network
from wdn_rmpc.signals import DemandWindow
from wdn_rmpc.study.feeds import PriceFeed, read_history, scaled
from wdn_rmpc.study.loading import network_path
from wdn_rmpc.study.rigs import EpanetRig, LinearRig
from wdn_rmpc.study.sanity import check_settings, check_size
from wdn_rmpc.study.settings import Study
from wdn_rmpc.study.structure import build_site


@dataclass(frozen=True)
class Setup:
    study: Study
    rig: EpanetRig | LinearRig
    prices: PriceFeed
    history: DemandWindow | None
    demand_note: str

    @classmethod
    def of(cls, study: Study) -> Self:
        site = open_site(study)
        prices = PriceFeed.of(study, site, study.start, 0, study.hours)
        error = study.demand.error
        note = f"real demand differs from the forecast by up to {error:.0%} of its peak" if error else "as forecast"
        if site is None:
            return cls(study, LinearRig.of(study), prices, None, note)
        if not study.demand.file:
            return cls(study, EpanetRig(site, error), prices, None, note)

        history, own = read_history(study)
        network = site.network
        day = study.demand.start or history.matching_day(prices.start, study.hours)
        window = history.window(day, network.clock_hour, study.hours, study.horizon_hours, own)
        mean_lps = Conditions(network.period_h).demand_lps(network).mean()
        note = (
            f"{history.description}. The run follows it from {day}, times {mean_lps / window.mean_lps:.4g} to suit "
            f"the network; {window.filled.sum()} missing hours take the forecast"
        )
        window = scaled(window, mean_lps)
        return cls(study, EpanetRig(site, error, window.actual_lps), prices, window, note)

    @property
    def site(self) -> Site | None:
        return self.rig.site if isinstance(self.rig, EpanetRig) else None

    @property
    def limits(self) -> Limits:
        return self.rig.limits

    def forecast(self, model: Model, first_hour: int, hour: int) -> tuple[Array, Array]:
        """The demand and its bound over the horizon, at an hour of the block that starts at `first_hour`."""
        if self.history:
            return self.history.forecast_lps[first_hour + hour].copy(), self.history.bound_lps[first_hour + hour].copy()
        return usual_forecast(self.study, model, hour)


def open_site(study: Study) -> Site | None:
    """None for a study of a linear model."""
    check_settings(study)
    return build_site(study, read_network(network_path(study.network))) if study.network else None


def usual_forecast(study: Study, model: Model, hour: int) -> tuple[Array, Array]:
    """From the network's own patterns."""
    demand = model.forecast_lps(hour + np.arange(study.horizon_hours))
    return demand, np.full(len(demand), study.demand.error * model.demand_lps.max())


def identify_model(study: Study, site: Site, tick: Callable[[], None] = lambda: None) -> Model:
    def controller_for(model: Model) -> PredictiveController:
        return PredictiveController(model, site.limits, Tightened(model, 1.0))

    with threadpool_limits(1):  # sums in one order, so that the model is the same on any number of cores
        return identify_site(site, controller_for, study.identification.days, study.identification.seed, tick)


def named_controller(name: str, study: Study, model: Model, limits: Limits) -> PredictiveController:
    check_size(study, len(model.error_m), len(model.stations), [name])
    hedging = hedging_for(name, model, study.robust.coverage, study.robust.hours)
    return PredictiveController(model, limits, hedging, study.horizon_hours, study.solver)


def check_model(model: Model, site: Site, source: Path | str) -> None:
    """Refuse a model that was made for something else."""
    network, limits, fault = site.network, site.limits, ""
    made = [f"{station.name} ({station.drive})" for station in model.stations]
    wanted = [f"{s.name} ({drive.description})" for s, drive in zip(site.stations, limits.drives, strict=True)]
    states = [tank.state for tank in model.storage.tanks]
    if model.fingerprint != network.fingerprint:
        fault = f"it was made for another network ({model.network}), or {Path(network.name).name} has changed since"
    elif model.tanks != [tank.name for tank in network.tanks]:
        fault = "its tanks are not those of the network"
    elif made != wanted:
        fault = f"it was made for the stations {', '.join(made)}, and the study has {', '.join(wanted)}"
    elif (model.pressures.watched if model.pressures else {}) != limits.min_pressure_m:
        fault = "it was not made for these limits on pressure"
    elif any(
        (states[i] is None) != (not a) or (a and b and (states[i] == states[j]) != (a == b))
        for i, a in site.states.items()
        for j, b in site.states.items()
    ):
        fault = "it steers or merges other tanks than the study does"
    if fault:
        raise InputError(f"{source}: this model does not fit: {fault}. Make a new one with `wdn-rmpc identify`.")
