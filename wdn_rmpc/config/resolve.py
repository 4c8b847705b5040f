"""Join what a study says of stations, tanks and limits with what is found in the network."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.config.load import network_path
from wdn_rmpc.config.operating import sources_of, valves_of
from wdn_rmpc.config.pumps import as_operated, drive_of, ratings_of
from wdn_rmpc.config.schema import StationSettings, Study
from wdn_rmpc.config.soundness import checked_baseline
from wdn_rmpc.config.validate import check_settings
from wdn_rmpc.errors import InputError, suggest
from wdn_rmpc.model.limits import Limits
from wdn_rmpc.network.elements import Network, Tank, Twin
from wdn_rmpc.network.reader import read_network
from wdn_rmpc.network.stations import Station, find_stations
from wdn_rmpc.plants import choice
from wdn_rmpc.plants.baseline import Baseline
from wdn_rmpc.plants.controlled_network import ControlledNetwork

MAX_STATIONS = 30


def resolve_network(study: Study, network: Network) -> ControlledNetwork:
    for twin in network.twins:
        if (wish := study.tanks.get(twin.name)) and wish.targets:
            raise InputError(
                f"{study.source}: tanks.{twin.name}: this tank is one store with {twin.store}, and has its level. "
                f"Put its targets under [tanks.{twin.store}]."
            )
    tanks = [tank.name for tank in network.tanks] + [twin.name for twin in network.twins]
    _check_names(study, "tanks", study.tanks, "tank", tanks)
    _check_names(study, "pressure.nodes", study.pressure.nodes, "junction", network.junctions)
    _check_names(study, "pressure.gauges", study.pressure.gauges, "junction", network.junctions)
    bursts = [
        scenario.burst_node for scenario in study.scenarios if scenario.burst_node is not None and not scenario.plant
    ]
    _check_names(study, "scenarios.burst_node", bursts, "junction", network.junctions)
    baseline = as_operated(study, checked_baseline(network, _stations(study, network)))
    stations = list(baseline.stations)
    wishes = [study.stations.get(station.name, StationSettings()) for station in stations]
    drives = [drive_of(study, baseline, station) for station in stations]

    # To ask for a station is to ask for its pumps, if it has none but those that the file keeps closed.
    taken = [i for i, wish in enumerate(wishes) if wish.control]
    for i in taken:
        stations[i] = replace(stations[i], standby=()) if stations[i].stands_by else stations[i]
    free = [i for i, station in enumerate(stations) if wishes[i].control is None and not station.stands_by]
    modelled = choice.for_surrogate(baseline, free, taken)
    picked = choice.for_hydraulics(baseline, free, modelled)
    if not 0 < len(picked) <= MAX_STATIONS:
        raise InputError(
            f"{study.source}: {len(picked)} stations are under control, and there must be 1 to {MAX_STATIONS}. "
            "A station is taken by default if its water reaches a tank. Set control = true or false under "
            f"[stations.NAME], where NAME is one of: {', '.join(station.name for station in stations[:12])}."
        )
    asked_m = _pressures(study, network)
    assumed_m = {} if study.pumps.ideal or study.pressure.min_m is not None else baseline.pressure_floors_m()
    limits = Limits(
        *_band(study, baseline, [stations[i] for i in picked]),
        drives=tuple(drives[i] for i in picked),
        min_pressure_m=assumed_m | asked_m,
        max_total_kw=study.pumps.max_total_kw or math.inf,
        charge_per_kw_day=_charge(study, network) / (study.prices.billing_days or study.days),
        assumed_pressure=frozenset(assumed_m.keys() - asked_m.keys()),
        sources=sources_of(study, network),
    )
    if asked_m:  # a bypass that is shut for part of an hour drops the pressure by a step
        flowing = baseline.week.flow_lps.min(axis=0) > 0
        stations = [replace(s, kept_open=bool(always)) for s, always in zip(stations, flowing, strict=True)]
    return ControlledNetwork(
        baseline=replace(baseline, stations=stations),
        stations=[stations[i] for i in picked],
        others=[station for i, station in enumerate(stations) if i not in picked],
        limits=limits,
        ratings=ratings_of(study, baseline),
        fixed_drives=tuple(drive_of(study, baseline, stations[i], fixed=True) for i in picked),
        ideal=study.pumps.ideal,
        modelled=tuple(picked.index(i) for i in modelled),
        states=_states(study, network),
        valves=valves_of(study, network, [stations[i] for i in picked]),
    )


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
    stations = find_stations(
        network, list(groups.values()), {*study.stations, *study.sources, *(study.prices.stations or ())}
    )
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


def _band(study: Study, baseline: Baseline, controlled: list[Station]) -> tuple[Array, Array]:
    lower, upper = baseline.band()
    # Nothing but its own inlet, which shuts at the top, fills a clearwell that no station reaches.
    pumped = {tank for station in baseline.stations for tank in station.fills}
    upper[[tank for station in controlled for tank, _ in station.cut_outs_m if tank not in pumped]] = np.inf
    for i, tank in enumerate(baseline.network.tanks):
        for edge, fill, key, tightest in (
            (lower, study.band.min_fill, "min_level_m", max),
            (upper, study.band.max_fill, "max_level_m", min),
        ):
            if asked_m := _asked_levels_m(study, baseline.network, tank, key):
                edge[i] = tightest(asked_m)
            elif fill is not None:
                edge[i] = tank.filled_to(fill)
        if not _asked_levels_m(study, baseline.network, tank, "min_level_m"):
            lower[i] = max([lower[i], *(m for station in controlled for at, m in station.cut_outs_m if at == i)])
        if lower[i] >= min(upper[i], tank.top_m):
            raise InputError(
                f"{study.source}: tank {tank.name}: the band runs from {lower[i]:g} to "
                f"{min(upper[i], tank.top_m):g} m. Put its lower limit below its upper one, "
                f"within {tank.bottom_m:.3f} to {tank.top_m:.3f} m."
            )
    return lower, upper


def _asked_levels_m(study: Study, network: Network, tank: Tank, key: str) -> list[float]:
    """The limits that the study sets on this tank, and on those that are one store with it, as levels of its own."""
    found = []
    members: list[Tank | Twin] = [tank, *(twin for twin in network.twins if twin.store == tank.name)]
    for each in members:
        if (level_m := getattr(study.tanks.get(each.name), key, None)) is None:
            continue
        if not (each.bottom_m - 1e-3 <= level_m <= each.top_m + 1e-3 or level_m == np.inf):
            raise InputError(
                f"{study.source}: tanks.{each.name}.{key} is {level_m:g}: it should be from "
                f"{each.bottom_m:.3f} to {each.top_m:.3f}, the tank's range in metres."
            )
        found.append(level_m + (each.elevation_m - tank.elevation_m))
    return found


def _pressures(study: Study, network: Network) -> dict[str, float]:
    least = study.pressure.min_m
    everywhere = {} if least is None else {network.nodes[node]: least for node in network.demand_nodes}
    return everywhere | study.pressure.nodes


def _charge(study: Study, network: Network) -> float:
    """The file's charge goes with the file's tariff: other prices may be in another currency."""
    if study.prices.demand_charge_per_kw is not None:
        return study.prices.demand_charge_per_kw
    return 0.0 if study.prices.has_prices else network.demand_charge_per_kw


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
    if not study.network:
        return None
    return resolve_network(study, read_network(network_path(study.network), study.join_tanks, study.days_into_patterns))
