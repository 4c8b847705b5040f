"""The experiments on the plant: random flows inside the band, and then closed loops under random prices."""

from collections.abc import Callable

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.identification.states import out_of_reach
from wdn_rmpc.model.exchange import Controller, Decision, Observation
from wdn_rmpc.model.surrogate import Model
from wdn_rmpc.network.conditions import Conditions
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.plants.controlled_plant import ControlledPlant
from wdn_rmpc.plants.record import Record
from wdn_rmpc.signals import paper_prices

DEMAND_ERROR = 0.1  # of peak demand
HORIZON_H = 24
LARGE = 8  # states and stations together


def random_flows(
    controlled: ControlledNetwork, hours: int, rng: np.random.Generator, tick: Callable[[], None]
) -> Record:
    """Varied flows from varied levels. The flows lean towards the band, and a run that leaves it starts again."""
    tanks = controlled.network.tanks
    low = controlled.limits.min_level_m
    high = np.minimum(controlled.limits.max_level_m, [tank.top_m for tank in tanks])
    area = (
        np.array([tank.area_m2 for tank in tanks]) * ~(controlled.baseline.rides_full | out_of_reach(controlled)) + 1e-9
    )
    filled = np.array([[area[t] * (t in station.fills) for t in range(len(tanks))] for station in controlled.stations])
    steered = filled.max(axis=0) > 1e-6
    usual = np.full(len(controlled.stations), 0.5)

    def ask(hour: int, plant: ControlledPlant) -> Array:
        place = (plant.levels_m - low) / (high - low)
        if hour and (hour % 12 == 0 or (np.abs(place - 0.5) > 0.55)[steered].any()):
            plant.set_levels(_varied_levels(controlled, plant.levels_m, low, high, steered, rng))
            place = (plant.levels_m - low) / (high - low)
        lack = 0.5 - filled @ place / np.maximum(filled.sum(axis=1), 1e-12)
        usual[:] = (usual + 0.1 * lack).clip(0, 1)
        share = usual + 0.8 * lack + rng.normal(0, 0.25, len(usual))
        # Some hours ask for more than there is, to find what a station can give.
        share = np.where(rng.random(len(usual)) < 0.15 + 0.3 * lack, 1.5, share)
        return share.clip(0) * plant.reference_lps

    return _run(controlled, hours, rng, ask, tick)


def plans_roughly(controlled: ControlledNetwork, model: Model) -> bool:
    """A trial needs likely flows, not the cheapest: half a day ahead, in one convex step, moves the levels as widely.

    Ideal pumps keep the whole plan, so that published figures repeat.
    """
    return len(model.error_m) + len(model.stations) >= LARGE and not controlled.ideal


def horizon_h(controlled: ControlledNetwork, model: Model) -> int:
    return HORIZON_H // 2 if plans_roughly(controlled, model) else HORIZON_H


def closed_loop(
    controlled: ControlledNetwork,
    model: Model,
    controller: Controller,
    hours: int,
    dither: float,
    rng: np.random.Generator,
    tick: Callable[[], None],
) -> Record:
    """Operation as it will be, from the file's own levels. `dither` shakes the flows, as a share of the largest."""
    price = _varied_prices(controlled.network.clock_hour, hours + HORIZON_H, rng)
    horizon = horizon_h(controlled, model)
    bound = np.full(horizon, DEMAND_ERROR * model.demand_lps.max())

    def ask(hour: int, plant: ControlledPlant) -> Array:
        ahead = hour + np.arange(horizon)
        prices = np.tile(price[ahead, None], len(model.stations))
        answer = controller.decide(Observation(hour, plant.levels_m, prices, model.forecast_lps(ahead), bound))
        assert isinstance(answer, Decision)
        share = answer.flow_lps / model.max_flow_lps
        return answer.flow_lps * (1 + dither * rng.uniform(-2, 2, len(share)) * (1 - share))

    return _run(controlled, hours, rng, ask, tick)


def _run(
    controlled: ControlledNetwork,
    hours: int,
    rng: np.random.Generator,
    ask: Callable[[int, ControlledPlant], Array],
    tick: Callable[[], None],
) -> Record:
    forecast = Conditions(hours).demand_lps(controlled.network)
    error = rng.uniform(-1, 1, hours) * DEMAND_ERROR * forecast.max()
    conditions = Conditions(hours, (1 + error / np.maximum(forecast, 1e-9)).clip(0)[:, None])
    # The model is of what the pumps do when they run, so nothing here may keep them from starting.
    before, requests, results = [], [], []
    with ControlledPlant(controlled, conditions, free_to_start=True) as plant:
        for hour in range(hours):
            requests.append(ask(hour, plant))
            before.append(plant.levels_m)
            results.append(plant.step(Decision(requests[-1])))
            tick()
    return Record.of(results, conditions.demand_lps(controlled.network), np.array(before), np.array(requests))


def _varied_levels(
    controlled: ControlledNetwork, now: Array, low: Array, high: Array, steered: Array, rng: np.random.Generator
) -> Array:
    """Levels from the file's own operation, moved up or down. Connected tanks move alike, as they will in use."""
    week = controlled.baseline.week
    wet = np.flatnonzero(~week.dry[:, ~out_of_reach(controlled)].any(axis=1))
    levels = week.before_m[rng.choice(wet) if len(wet) else 0].copy()
    for zone in sorted({station.fills for station in controlled.stations}):
        if tanks := [tank for tank in zone if steered[tank]]:
            down, up = np.max((low - levels)[tanks]), np.min((high - levels)[tanks])
            levels[tanks] += down + (up - down) * rng.uniform(0.1, 0.9)
    levels += rng.normal(0, 0.05, len(levels)) * (high - low)
    margin = 0.05 * (high - low)
    return np.where(steered, levels.clip(low + margin, high - margin), now)


def _varied_prices(clock_hour: float, hours: int, rng: np.random.Generator) -> Array:
    """Days with a cheap night, some of them shifted or flattened, so that one model serves any tariff."""
    day = paper_prices().window(None, clock_hour, 24, 0).per_kwh
    days = [
        np.roll(day, rng.integers(24) * (rng.random() < 0.3)) ** rng.uniform(0.2, 1.2) for _ in range(hours // 24 + 1)
    ]
    return np.concatenate([each / each.mean() for each in days])[:hours] * rng.lognormal(0, 0.1, hours)
