"""What is known of every week without running it: its cost with no tank, and what an ideal load shift would earn."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from wdn_rmpc.arrays import Array
from wdn_rmpc.assessment.weeks import WARM_UP_H, WEEKS, hours_of, whole_year
from wdn_rmpc.model.history import WEEK_H
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.results.metrics import storage_factor
from wdn_rmpc.setup.opened import Setup
from wdn_rmpc.simulation.scenarios import scenarios_of

DRAWS = 2000  # samples that are tried for their balance
SEASON_WEIGHT = 0.1  # in that balance: the season matters only for what the predictors miss


@dataclass(frozen=True)
class Predictors:
    """A column for each. They are in m³ times a price per kWh, and the regression finds the kWh per m³."""

    by_week: Array
    of_year: Array

    @classmethod
    def of(cls, truth: Setup) -> Self:
        study, controlled, tariff = truth.study, truth.controlled, truth.forecaster.tariff
        assert controlled
        by_meter = np.array([window.per_kwh[: study.hours] for window in tariff.windows])
        price = np.average(by_meter[tariff.meter_of_pump], axis=0, weights=controlled.ratings.rated_kw)
        parts = [scenarios_of(truth).demand_lps(episode) for episode in whole_year(study)]
        # A leap year's last day is in no run, and takes the first day's demand.
        demand_lps = np.resize(np.concatenate([parts[0][:WARM_UP_H], *(p[WARM_UP_H:] for p in parts)]), study.hours)
        demand_m3 = 3.6 * demand_lps
        pumped_m3 = ideal_pumping_m3(price, demand_m3, *_room(controlled, demand_m3))
        has_other_costs = bool(truth.limits.charge_per_kw_day or truth.limits.sources)

        def over(hours: slice) -> list[float]:
            unshifted = float(price[hours] @ demand_m3[hours])
            factor = storage_factor(demand_lps[hours].tolist(), (pumped_m3 - demand_m3)[hours].sum())
            columns = [unshifted - factor * float(price[hours] @ pumped_m3[hours]), unshifted]
            if np.ptp(price) == 0:
                columns = [unshifted]
            return [*columns, demand_m3[hours].sum()] if has_other_costs else columns

        return cls(np.array([over(hours_of(week)) for week in range(WEEKS)]), np.array(over(slice(None))))

    def sample(self, count: int) -> list[int]:
        """A week from each of so many strata of the first predictor, such that together they are like the year."""
        strata = np.array_split(np.argsort(self.by_week[:, 0], kind="stable"), count)
        generator = np.random.default_rng(0)
        draws = np.column_stack([generator.choice(stratum, DRAWS) for stratum in strata])
        angle = 2 * np.pi * np.arange(WEEKS) / WEEKS
        spread = np.maximum(self.by_week.std(axis=0), 1e-9)
        traits = np.column_stack([self.by_week / spread, SEASON_WEIGHT * np.cos(angle), SEASON_WEIGHT * np.sin(angle)])
        imbalance = np.square(traits[draws].mean(axis=1) - traits.mean(axis=0)).sum(axis=1)
        return sorted(draws[imbalance.argmin()].tolist())


def ideal_pumping_m3(price: Array, demand_m3: Array, most_m3: float, storage_m3: float) -> Array:
    """The cheapest for each hour, with one lossless tank that ends as it began and every price known."""
    hours = len(price)
    rise = sparse.eye(hours) - sparse.eye(hours, k=-1) - sparse.eye(hours, k=hours - 1)
    upper = np.concatenate([np.maximum(most_m3, demand_m3), np.full(hours, storage_m3)])
    result = linprog(
        np.append(price, np.zeros(hours)),
        A_eq=sparse.hstack([sparse.eye(hours), -rise]),
        b_eq=demand_m3,
        bounds=np.column_stack([np.zeros(2 * hours), upper]),
    )
    return np.asarray(result.x[:hours])


def _room(controlled: ControlledNetwork, demand_m3: Array) -> tuple[float, float]:
    """The most that the pumps can give in an hour, by how much they rest today; and the volume within the bands."""
    baseline, limits, ratings = controlled.baseline, controlled.limits, controlled.ratings
    places = controlled.network.places(pump for station in controlled.stations for pump in station.pumps)
    running = baseline.step_l.sum(axis=0) / np.maximum(3600 * WEEK_H * ratings.duty_lps, 1e-9)
    share = np.average(running[places], weights=ratings.rated_kw[places])
    bands = zip(controlled.network.tanks, limits.min_level_m, limits.max_level_m, strict=True)
    storage_m3 = sum(tank.volume_m3(min(high, tank.top_m)) - tank.volume_m3(low) for tank, low, high in bands)
    return float(demand_m3.mean() / max(share, 0.05)), float(storage_m3)
