"""What a controller is given when it is made: all that an operator knows, and nothing of the true plant."""

from collections.abc import Callable
from inspect import signature
from typing import NamedTuple

import numpy as np
import pandas as pd

from wdn_rmpc.control.answers import checked_schedule
from wdn_rmpc.control.fixed_speed.search import TimetableOptimiser
from wdn_rmpc.control.mpc import PredictiveController
from wdn_rmpc.control.tuning import Tuning
from wdn_rmpc.control.uncertainty.sets import BackOff, BackOffs, Uncertainty
from wdn_rmpc.control.variable_speed import FlowOptimiser
from wdn_rmpc.errors import InputError
from wdn_rmpc.model.exchange import Controller, Decision, Observation
from wdn_rmpc.model.limits import Limits
from wdn_rmpc.model.schedule import Schedule, from_hour
from wdn_rmpc.model.surrogate import Model, Outline
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.plants.controlled_plant import ControlledPlant
from wdn_rmpc.plants.violations import violations


class TankLimits(NamedTuple):
    min_level_m: float
    max_level_m: float
    bottom_m: float
    top_m: float
    area_m2: float


class PumpLimits(NamedTuple):
    station: str
    fills: tuple[str, ...]  # the tanks that its water reaches
    duty_flow_lps: float
    min_speed: float  # at fixed speed, the same as `max_speed`
    max_speed: float
    max_starts: int | None
    min_run_h: float
    min_rest_h: float


class Context:
    """`controlled` is the file, or None where EPANET is not the plant. It is for the built-in controllers alone.

    `hours` is for how long the controller may be asked to decide.
    """

    def __init__(
        self,
        controlled: ControlledNetwork | None,
        outline: Outline,
        limits: Limits,
        tuning: Tuning,
        hours: int,
        surrogate: Callable[[], Model],
    ) -> None:
        self.controlled, self.outline, self.limits, self.tuning, self.hours = controlled, outline, limits, tuning, hours
        self._surrogate = surrogate
        self._model: Model | None = None
        self._has_begun = False

    @property
    def horizon_hours(self) -> int:
        return self.tuning.horizon_hours

    @property
    def tanks(self) -> dict[str, TankLimits]:
        bands = zip(self.limits.min_level_m.tolist(), self.limits.max_level_m.tolist(), strict=True)
        return {
            tank.name: TankLimits(*band, tank.bottom_m, tank.top_m, tank.area_m2)
            for tank, band in zip(self.outline.storage.tanks, bands, strict=True)
        }

    @property
    def stations(self) -> list[str]:
        return self.outline.station_names

    @property
    def pumps(self) -> dict[str, PumpLimits]:
        """Those that a schedule sets."""
        if not (controlled := self.controlled):
            return {}
        network, found = controlled.network, {}
        for station, drive in zip(controlled.stations, self.limits.drives, strict=True):
            fills = tuple(network.tanks[tank].name for tank in station.fills or station.feeds)
            limits = *drive.speed_range, drive.max_starts, drive.min_run_h, drive.min_rest_h
            for pump, duty_lps in zip(
                station.pumps, controlled.ratings.duty_lps[network.places(station.pumps)].tolist(), strict=True
            ):
                found[pump.name] = PumpLimits(station.name, fills, duty_lps, *limits)
        return found

    @property
    def valves(self) -> list[str]:
        return [valve.name for valve in self.controlled.valves] if self.controlled else []

    @property
    def model(self) -> Model:
        """The surrogate. Stations and valves that it leaves out then keep their own rules."""
        if not self._model:
            if self.controlled and (modelled := self.controlled.for_surrogate()) is not self.controlled:
                if self._has_begun:
                    raise InputError(
                        "The surrogate leaves out some of the stations or valves that this run schedules. "
                        "Read context.model when the controller is made, so that they keep their own rules."
                    )
                self.controlled, self.limits = modelled, modelled.limits
            self.outline = self._model = self._surrogate()
        return self._model

    @property
    def uses_surrogate(self) -> bool:
        return self._model is not None

    def simulate(self, schedule: Schedule, observation: Observation, hours: int | None = None) -> pd.DataFrame:
        """What a schedule would do on the file, from the observed state and at the forecast demand and prices.

        There is a row for each hour, by default to the end of the forecast, with some columns of timeseries.csv.
        """
        controlled, known_h = self.controlled, len(observation.demand_lps)
        hours = known_h if hours is None else hours
        if not controlled:
            raise InputError("Only an .inp file can be simulated. Predict with context.model instead.")
        if not 1 <= hours <= known_h:
            raise InputError(f"The forecast covers {known_h} hours, and not {hours}. Simulate 1 to {known_h} hours.")
        if not np.isfinite(observation.levels_m).all():
            raise InputError("A level is missing. Put an estimate in the observation's levels_m to simulate from it.")
        schedule, rows = checked_schedule(schedule, controlled, "The schedule to simulate has"), []
        with ControlledPlant.ahead_of(controlled, observation, observation.demand_lps[:hours]) as plant:
            for k, prices in enumerate(observation.price_per_kwh[:hours]):
                done = plant.step(Decision(np.zeros(len(prices)), schedule=from_hour(schedule, k)))
                assert done.pump_kwh is not None
                station_kwh = controlled.by_station(done.pump_kwh)
                rows.append(
                    {
                        "hour": observation.hour + k,
                        "energy_kwh": done.energy_kwh,
                        "cost": prices @ station_kwh + prices.mean() * (done.energy_kwh - station_kwh.sum()),
                        **{f"level_m:{tank}": m for tank, m in zip(self.outline.tanks, done.levels_m, strict=True)},
                        **{f"flow_lps:{name}": lps for name, lps in zip(self.stations, done.flow_lps, strict=True)},
                        **violations(done, self.limits, controlled),
                    }
                )
        return pd.DataFrame(rows)

    def mpc(self, back_off: BackOff) -> Controller:
        """The paper's nominal controller on the surrogate, inside limits that are narrowed as `back_off` says."""
        return predictive(self, BackOffs(self.model, back_off))


def predictive(context: Context, uncertainty: Uncertainty) -> PredictiveController:
    """The formulation is settled here, by the drives, and never by what a plant reports."""
    model, tuning = context.model, context.tuning
    is_fixed = any(station.steps for station in model.stations)
    optimiser = TimetableOptimiser() if is_fixed else FlowOptimiser(tuning.solver)
    return PredictiveController(model, context.limits, uncertainty, optimiser, tuning.horizon_hours)


ControllerFactory = Callable[[Context], Controller] | Callable[[Model, Limits], Controller]


def takes_context(factory: ControllerFactory) -> bool:
    """One that can take two arguments is given the surrogate and the limits, unless its first is named `context`."""
    try:
        parameters = signature(factory)
    except (TypeError, ValueError):
        return False
    try:
        parameters.bind(None, None)
    except TypeError:
        return True
    return next(iter(parameters.parameters)) in ("context", "ctx")


def made_by(factory: ControllerFactory, context: Context) -> Controller:
    make: Callable[..., Controller] = factory
    controller = make(context) if takes_context(factory) else make(context.model, context.limits)
    if not callable(getattr(controller, "decide", None)):
        raise InputError(
            f"The factory made {controller!r}, which is no controller. Give it a method decide(observation)."
        )
    context._has_begun = True
    return controller
