"""A study with its files read and checked, ready to identify, run or plan."""

from dataclasses import dataclass, replace
from typing import Self

from wdn_rmpc.config.linear_model import LinearSystem, read_linear_system
from wdn_rmpc.config.resolve import open_network
from wdn_rmpc.config.schema import Scenario, Study
from wdn_rmpc.config.true_plant import open_plant
from wdn_rmpc.model.history import HOUR_S
from wdn_rmpc.model.limits import Limits
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.setup.forecaster import Forecaster
from wdn_rmpc.setup.orders import with_ends


@dataclass(frozen=True)
class Setup:
    study: Study
    system: ControlledNetwork | LinearSystem
    forecaster: Forecaster

    @classmethod
    def of(cls, study: Study) -> Self:
        """For a run."""
        system = open_system(study)
        forecaster = Forecaster.for_run(study, network_of(system))
        if study.patterns_begin == "monday" and not study.start and (day := forecaster.tariff.start) and day.weekday():
            return cls.of(study.model_copy(update={"start": day}))  # the prices chose the day
        return cls(study, system, forecaster)

    def for_surrogate(self) -> Self:
        """With only the stations that the surrogate's controllers schedule."""
        if not self.controlled:
            return self
        tariff = self.forecaster.tariff
        tariff = replace(tariff, meters_of_station=[tariff.meters_of_station[i] for i in self.controlled.modelled])
        return replace(self, system=self.controlled.for_surrogate(), forecaster=replace(self.forecaster, tariff=tariff))

    def at_fixed_speed(self) -> Self:
        assert self.controlled
        return replace(self, system=self.controlled.at_fixed_speed())

    def true_to(self, scenario: Scenario) -> Self:
        """With the scenario's own plant in place of the file. The forecasts and the limits stay the file's."""
        if not (scenario.plant and self.controlled):
            return self
        plant, orders = open_plant(self.study, scenario, self.controlled), self.forecaster.orders
        if orders.ends_s:  # a run has to end where the plant began
            orders = with_ends(
                orders, [end_s // HOUR_S for end_s in orders.ends_s], [tank.initial_m for tank in plant.network.tanks]
            )
        return replace(self, system=plant, forecaster=replace(self.forecaster, orders=orders))

    @property
    def controlled(self) -> ControlledNetwork | None:
        return network_of(self.system)

    @property
    def limits(self) -> Limits:
        return self.system.limits


def open_system(study: Study) -> ControlledNetwork | LinearSystem:
    return open_network(study) or read_linear_system(study)


def network_of(system: ControlledNetwork | LinearSystem) -> ControlledNetwork | None:
    return system if isinstance(system, ControlledNetwork) else None
