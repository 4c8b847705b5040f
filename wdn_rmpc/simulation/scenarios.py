"""The true plant of each scenario, which no controller sees: a network in EPANET, or a linear model."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from scipy.special import erf

from wdn_rmpc.arrays import Array
from wdn_rmpc.config.linear_model import LinearSystem
from wdn_rmpc.model.exchange import Plant
from wdn_rmpc.network.conditions import Conditions, Miscalibration, halves
from wdn_rmpc.network.zones import supply_zones
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.plants.controlled_plant import ControlledPlant, plant_on_own_rules
from wdn_rmpc.plants.linear import LinearPlant
from wdn_rmpc.results.runs import Episode
from wdn_rmpc.setup.opened import Setup

ZONAL_MEMORY_H = 6.0  # over which a zone's error loses all but 1/e of its correlation
_ZONAL_STREAM = 13  # after those of the sensors


@dataclass(frozen=True)
class NetworkScenarios:
    controlled: ControlledNetwork
    error: float
    measured_lps: Array | None = None  # a history that drives the whole run, scaled to the network

    def demand_lps(self, episode: Episode) -> Array:
        return self.conditions(episode).demand_lps(self.controlled.network)

    @contextmanager
    def plant(self, episode: Episode, own_rules: bool) -> Iterator[Plant]:
        opened = plant_on_own_rules if own_rules else ControlledPlant
        with opened(self.controlled, self.conditions(episode)) as plant:
            yield plant

    def conditions(self, episode: Episode) -> Conditions:
        network, scenario, hours = self.controlled.network, episode.scenario, episode.hours
        usual = np.maximum(Conditions(hours).demand_lps(network), 1e-9)[:, None]
        factor, part, peak = np.ones((hours, 1)), None, Conditions(network.period_h).demand_lps(network).max()
        if self.measured_lps is not None:
            factor = self.measured_lps[episode.first_hour :][:hours, None] / usual
        elif scenario.demand == "random":
            factor = (1 + (2 * episode.draws(1) - 1) * self.error * peak / usual).clip(0)
        if scenario.demand == "zonal":
            part = supply_zones(network)
            by_zone = (1 + _lasting_errors(episode, part.max() + 1) * self.error * peak / usual).clip(0)
            if self.measured_lps is not None:  # the total stays as it was measured
                total = (by_zone * network.consumption_lps(hours, part)).sum(axis=1, keepdims=True)
                by_zone *= usual / np.maximum(total, 1e-9)
            factor = factor * by_zone
        if scenario.demand == "uneven":
            part = halves(network)
            factor = factor * (1 + self.error * np.random.default_rng(episode.seed).permutation([-1, 1]))
            factor = factor[:, : part.max() + 1]
        factor = factor * (1 + self.error * {"high": 1, "low": -1}.get(scenario.demand, 0))

        since = episode.first_hour + np.arange(hours) - scenario.burst_hour
        burst = scenario.burst_lps * ((since >= 0) & (since < scenario.burst_hours))
        node = (
            network.nodes.index(scenario.burst_node) if scenario.burst_node else network.node_consumption_lps.argmax()
        )
        return Conditions(
            hours,
            None if (factor == 1).all() else factor,
            part,
            int(node),
            burst if burst.any() else None,
            scenario.pipe_ageing,
            scenario.pump_wear,
            Miscalibration.drawn(network, error, episode.seed) if (error := scenario.calibration_error) else None,
        )


@dataclass(frozen=True)
class LinearScenarios:
    system: LinearSystem
    error: float

    def demand_lps(self, episode: Episode) -> Array:
        """The forecast. As in the paper, the demand's error is a part of the disturbance."""
        return self.system.model.forecast_lps(np.arange(episode.hours))

    @contextmanager
    def plant(self, episode: Episode, own_rules: bool) -> Iterator[Plant]:
        low, high = np.array(episode.scenario.generators or [[-1, 1]] * len(self.system.initial_m)).T
        box = self.system.model.box_m(self.error * self.system.model.demand_lps.max())
        yield LinearPlant(
            self.system.model, self.system.initial_m, box * (low + (high - low) * episode.draws(len(box)))
        )


def _lasting_errors(episode: Episode, zones: int) -> Array:
    """By hour and zone: even over -1 to 1 like the hourly draws, but each a first-order process in time."""
    kept = np.exp(-1 / ZONAL_MEMORY_H)
    normal = np.random.default_rng([episode.seed, _ZONAL_STREAM]).normal(
        size=(episode.first_hour + episode.hours, zones)
    )
    for hour in range(1, len(normal)):
        normal[hour] = kept * normal[hour - 1] + np.sqrt(1 - kept**2) * normal[hour]
    return np.asarray(erf(normal[episode.first_hour :] / np.sqrt(2)))


def scenarios_of(setup: Setup) -> NetworkScenarios | LinearScenarios:
    error, history = setup.study.demand.error, setup.forecaster.history
    if isinstance(setup.system, LinearSystem):
        return LinearScenarios(setup.system, error)
    return NetworkScenarios(setup.system, error, history.actual_lps if history else None)
