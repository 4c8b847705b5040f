"""The level loops: which tank switches each pump, which pumps go together, and which lead."""

import math
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.limits import Drive
from wdn_rmpc.network.conditions import Conditions
from wdn_rmpc.network.elements import HOUR_S, Network, Pump, Tank
from wdn_rmpc.network.engine import Engine, Node
from wdn_rmpc.network.intent import setting_of
from wdn_rmpc.network.premises import level_premises
from wdn_rmpc.network.settings import write_settings
from wdn_rmpc.network.stations import Stage, Station
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.plants.epanet import released_inp
from wdn_rmpc.triggers.table import STEP_M

LEAST_GAP_M, LEAST_GAP_SHARE = 0.2, 0.03  # between on and off; the share is of the tank's depth


class Loop(NamedTuple):
    """Pumps that one pair of levels starts and stops. Several are in series."""

    pumps: tuple[Pump, ...]
    drive: Drive
    tank: int
    bank: tuple[int, int]  # the same for pumps side by side on one tank, which are listed lead first
    lowest_m: float
    highest_m: float
    gap_m: float
    own_m: tuple[float, float] | None  # the file's on and off levels


def loops_of(controlled: ControlledNetwork) -> list[Loop]:
    """For the scheduled pumps, bar those that must never stop."""
    network, loops = controlled.network, dict[object, Loop]()
    for station, drive in zip(controlled.stations, controlled.limits.drives, strict=True):
        for stage in station.stages:
            for rank, pump in enumerate(sorted(stage.pumps, key=lambda pump: _lead_first(controlled, station, pump))):
                if station.essential and rank == 0 and pump.name not in network.actions and not pump.speed_pattern:
                    continue
                tank, own_m = _own_levels(network, station, pump) or (_tank_served(controlled, station, stage), None)
                is_in_line = len(station.stages) > 1 or station.feeds or station.fed_by
                # A pump that is the only way through to the next cannot run without it.
                key = (tank, "in line") if is_in_line and rank == 0 and not stage.bypasses else pump.link
                if key in loops:
                    loops[key] = loops[key]._replace(pumps=(*loops[key].pumps, pump))
                elif room := _room_m(controlled, station, drive, tank):
                    loop = Loop((pump,), drive, tank, (stage.pumps[0].link, tank), *room, own_m)
                    is_lag = any(other.bank == loop.bank for other in loops.values())
                    loops[key] = _as_lag(loop, network.tanks[tank]) if is_lag else loop
    return list(loops.values())


def _as_lag(loop: Loop, tank: Tank) -> Loop:
    """A lag pump may be a backup that starts below the band, as low as the file has it."""
    lowest_m = min(loop.lowest_m - loop.gap_m, loop.own_m[0] if loop.own_m else math.inf)
    return loop._replace(lowest_m=STEP_M * max(round(lowest_m / STEP_M), math.floor(tank.bottom_m / STEP_M + 1.5)))


def _own_levels(network: Network, station: Station, pump: Pump) -> tuple[int, tuple[float, float] | None] | None:
    """The tank whose level works the pump in the file, with the lowest level that starts it and the highest stop."""
    starts, stops = list[tuple[float, int]](), list[tuple[float, int]]()
    for action in network.actions.get(pump.name, ()):
        runs = setting_of(network, pump.link, action) > 0
        for premise in level_premises(network, action):
            if premise.relation == ("<" if runs else ">") and premise.at not in station.draws_on:
                (starts if runs else stops).append((premise.value, premise.at))
    if not (starts or stops):
        return None
    tank = (starts or stops)[0][1]
    on_m, off_m = ([level_m for level_m, at in each if at == tank] for each in (starts, stops))
    return tank, (min(on_m), max(off_m)) if on_m and off_m else None


def _lead_first(controlled: ControlledNetwork, station: Station, pump: Pump) -> tuple[float, float]:
    """By the level at which the file starts it, or else by how much it pumps there."""
    own = _own_levels(controlled.network, station, pump)
    moved_l = controlled.baseline.step_l[:, controlled.network.places([pump])].sum()
    return -own[1][0] if own and own[1] else -math.inf, -moved_l


def _tank_served(controlled: ControlledNetwork, station: Station, stage: Stage) -> int:
    """The one that takes most of the station's water. A tank that rides full tells little of what is needed."""
    network, limits = controlled.network, controlled.limits
    tanks = station.fills or station.feeds or tuple(range(len(network.tanks)))
    tanks = tuple(tank for tank in tanks if limits.max_level_m[tank] < np.inf) or tanks
    if len(tanks) == 1:
        return tanks[0]
    others = [other for other in controlled.stations if other is not station]
    with Engine(released_inp(network, Conditions(1), controlled.stations)) as engine:
        for tank, low_m in zip(network.tanks, limits.min_level_m, strict=True):
            engine.set_level(tank.node + 1, (low_m + tank.top_m) / 2 / network.m_per_unit)
        read = engine.reader("node", [(network.tanks[tank].node + 1, Node.DEMAND) for tank in tanks])

        def inflows(running: list[Station]) -> Array:
            for each, drive in zip(controlled.stations, limits.drives, strict=True):
                leads = [one.pumps[0].link for one in each.stages if any(each is other for other in running)]
                write_settings(engine, network, each.settings(leads, drive.fixed_speed, not leads))
            engine.solve()
            return read()

        return tanks[int((inflows([station, *others]) - inflows(others)).argmax())]


def _room_m(
    controlled: ControlledNetwork, station: Station, drive: Drive, at: int
) -> tuple[float, float, float] | None:
    """The lowest and highest levels inside the band, and a gap that takes a shortest run or rest to cross."""
    network, limits, week = controlled.network, controlled.limits, controlled.baseline.week
    tank = network.tanks[at]
    lowest = math.floor(limits.min_level_m[at] / STEP_M + 1.5)
    highest = math.ceil(min(limits.max_level_m[at], tank.top_m) / STEP_M - 1.5)
    area_m2 = sum(network.tanks[each].area_m2 for each in {at, *station.fills})
    filling_m_per_h = controlled.ratings.duty_lps[network.places(station.pumps)].max() * HOUR_S / 1000 / area_m2
    fastest_m_per_h = max(np.abs(week.levels_m - week.before_m)[:, at].max(), filling_m_per_h)
    gap_m = max(
        LEAST_GAP_M,
        LEAST_GAP_SHARE * (tank.top_m - tank.bottom_m),
        fastest_m_per_h * max(drive.min_run_h, drive.min_rest_h),
    )
    gap = min(math.ceil(gap_m / STEP_M - 1e-6), highest - lowest)
    return (lowest * STEP_M, highest * STEP_M, gap * STEP_M) if gap > 1 else None
