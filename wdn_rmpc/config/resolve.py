"""Join what a study says of stations, tanks and limits with what is found in the network."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.config.load import network_path
from wdn_rmpc.config.schema import StationSettings, Study
from wdn_rmpc.config.validate import check_settings
from wdn_rmpc.errors import InputError, suggest
from wdn_rmpc.model.limits import Drive, Limits
from wdn_rmpc.network.elements import Network
from wdn_rmpc.network.reader import read_network
from wdn_rmpc.network.stations import Station, find_stations
from wdn_rmpc.plants.baseline import Baseline
from wdn_rmpc.plants.controlled_network import ControlledNetwork

MAX_STATIONS = 30


def resolve_network(study: Study, network: Network) -> ControlledNetwork:
    _check_names(study, "tanks", study.tanks, "tank", [tank.name for tank in network.tanks])
    _check_names(study, "pressure.nodes", study.pressure.nodes, "junction", network.junctions)
    bursts = [scenario.burst_node for scenario in study.scenarios if scenario.burst_node is not None]
    _check_names(study, "scenarios.burst_node", bursts, "junction", network.junctions)
    stations = _stations(study, network)
    wishes = [study.stations.get(station.name, StationSettings()) for station in stations]
    drives = [_drive(study, station.name, wish) for station, wish in zip(stations, wishes, strict=True)]
    baseline = Baseline.of(network, stations)

    taken = [i for i, wish in enumerate(wishes) if wish.control]
    free = [i for i, s in enumerate(stations) if wishes[i].control is None and s.fills and not s.essential]
    picked = baseline.pick(free, taken)
    if not 0 < len(picked) <= MAX_STATIONS:
        raise InputError(
            f"{study.source}: {len(picked)} stations are under control, and there must be 1 to {MAX_STATIONS}. "
            "A station is taken by default if it fills a tank and can rest. Set control = true or false under "
            f"[stations.NAME], where NAME is one of: {', '.join(station.name for station in stations[:12])}."
        )
    limits = Limits(
        *_band(study, baseline),
        drives=tuple(drives[i] for i in picked),
        min_pressure_m=_pressures(study, network),
        max_total_kw=study.pumps.max_total_kw or math.inf,
        charge_per_kw_day=_charge(study, network) / (study.prices.billing_days or study.days),
    )
    if limits.min_pressure_m:  # a bypass that is shut for part of an hour drops the pressure by a step
        flowing = baseline.week.flow_lps.min(axis=0) > 0
        stations = [replace(s, kept_open=bool(always)) for s, always in zip(stations, flowing, strict=True)]
    others = [station for i, station in enumerate(stations) if i not in picked]
    return ControlledNetwork(baseline, [stations[i] for i in picked], others, limits, _states(study, network))


def _check_names(study: Study, key: str, names: Iterable[str], kind: str, known: list[str]) -> None:
    for name in names:
        if name not in known:
            raise InputError(f"{study.source}: {key}: the network has no {kind} '{name}'. {suggest(name, known)}")


def _stations(study: Study, network: Network) -> list[Station]:
    groups = {name: wish.pumps for name, wish in study.stations.items() if wish.pumps}
    listed = [pump for pumps in groups.values() for pump in pumps]
    _check_names(study, "stations", listed, "pump", [pump.name for pump in network.pumps])
    if twice := [pump for pump in listed if listed.count(pump) > 1]:
        raise InputError(f"{study.source}: stations: pump '{twice[0]}' is listed twice. Give it one station.")
    stations = find_stations(network, list(groups.values()))
    for name, pumps in groups.items():
        at = next(i for i, station in enumerate(stations) if pumps[0] in (p.name for p in station.pumps))
        if {pump.name for pump in stations[at].pumps} != set(pumps):
            raise InputError(
                f"{study.source}: stations.{name}: these pumps are neither side by side nor in series, so they "
                "have no one flow. Make them separate stations."
            )
        stations[at] = replace(stations[at], label=name)
    _check_names(study, "stations", study.stations, "station", [station.name for station in stations])
    return stations


def _drive(study: Study, name: str, wish: StationSettings) -> Drive:
    own = study.pumps.model_copy(update=wish.model_dump(exclude_none=True, exclude={"pumps", "control", "max_kw"}))
    if own.min_speed > own.max_speed:
        raise InputError(
            f"{study.source}: station {name}: min_speed is {own.min_speed:g}, and it should be at most "
            f"max_speed, {own.max_speed:g}."
        )
    anywhere = "fixed" in (study.pumps.drive, *(each.drive for each in study.stations.values()))
    if own.drive == "variable" and (wish.max_starts or (own.max_starts and not anywhere)):
        raise InputError(
            f"{study.source}: station {name}: a limit on starts binds fixed-speed pumps only. "
            'Add --drive fixed, or drive = "fixed" in the study.'
        )
    run_h, rest_h = own.min_run_minutes / 60, own.min_rest_minutes / 60
    starts = own.max_starts if own.drive == "fixed" else None
    return Drive(own.drive == "fixed", own.min_speed, own.max_speed, starts, run_h, rest_h, wish.max_kw or math.inf)


def _band(study: Study, baseline: Baseline) -> tuple[Array, Array]:
    lower, upper = baseline.band()
    for i, tank in enumerate(baseline.network.tanks):
        wish = study.tanks.get(tank.name)
        for edge, fill, key in (
            (lower, study.band.min_fill, "min_level_m"),
            (upper, study.band.max_fill, "max_level_m"),
        ):
            if (level := getattr(wish, key, None)) is not None:
                if not (tank.bottom_m - 1e-3 <= level <= tank.top_m + 1e-3 or level == np.inf):
                    raise InputError(
                        f"{study.source}: tanks.{tank.name}.{key} is {level:g}: it should be from "
                        f"{tank.bottom_m:.3f} to {tank.top_m:.3f}, the tank's range in metres."
                    )
                edge[i] = level
            elif fill is not None:
                edge[i] = tank.filled_to(fill)
        if lower[i] >= min(upper[i], tank.top_m):
            raise InputError(
                f"{study.source}: tank {tank.name}: the band runs from {lower[i]:g} to "
                f"{min(upper[i], tank.top_m):g} m. Put its lower limit below its upper one, "
                f"within {tank.bottom_m:.3f} to {tank.top_m:.3f} m."
            )
    return lower, upper


def _pressures(study: Study, network: Network) -> dict[str, float]:
    least = study.pressure.min_m
    everywhere = {} if least is None else {network.nodes[node]: least for node in network.demand_nodes}
    return everywhere | study.pressure.nodes


def _charge(study: Study, network: Network) -> float:
    """The file's charge goes with the file's tariff: other prices may be in another currency."""
    if study.prices.demand_charge_per_kw is not None:
        return study.prices.demand_charge_per_kw
    return 0.0 if study.prices.file else network.demand_charge_per_kw


def _states(study: Study, network: Network) -> dict[int, str]:
    wishes = {i: study.tanks[tank.name] for i, tank in enumerate(network.tanks) if tank.name in study.tanks}
    return {
        i: "" if wish.steer is False else wish.state or network.tanks[i].name
        for i, wish in wishes.items()
        if wish.steer is not None or wish.state
    }


def open_network(study: Study) -> ControlledNetwork | None:
    """None for a study of a linear model."""
    check_settings(study)
    return resolve_network(study, read_network(network_path(study.network))) if study.network else None
