"""Open a scenario's `plant`: a second file, which is simulated in place of the one that the controllers know."""

from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np

from wdn_rmpc.config.load import network_path
from wdn_rmpc.config.operating import sources_of, valves_of
from wdn_rmpc.config.pumps import as_operated, ratings_of
from wdn_rmpc.config.schema import Scenario, Study
from wdn_rmpc.config.soundness import checked_baseline
from wdn_rmpc.errors import InputError
from wdn_rmpc.network.elements import Network
from wdn_rmpc.network.reader import read_network
from wdn_rmpc.network.stations import Station, find_stations
from wdn_rmpc.plants.controlled_network import ControlledNetwork


def open_plant(study: Study, scenario: Scenario, filed: ControlledNetwork) -> ControlledNetwork:
    """It has its own hydraulics and rules. Its tanks, pumps and stations stand in the file's order, with its limits."""
    assert scenario.plant
    network, known = (
        read_network(network_path(scenario.plant), study.join_tanks, study.days_into_patterns),
        filed.network,
    )
    place = f"{study.source}: scenario {scenario.name}: the plant {network.name}"
    _check_match(place, network, known)
    asked: dict[str, tuple[Iterable[str | None], list[str]]] = {
        "junction": ([*study.pressure.nodes, *study.pressure.gauges, scenario.burst_node], network.junctions),
        "valve": ([valve.name for valve in filed.valves], network.links),
        "source": (study.sources, [network.nodes[node] for node in network.sources]),
    }
    for kind, (names, there) in asked.items():
        if missing := [name for name in names if name and name not in there]:
            raise InputError(f"{place} has no {kind} {missing[0]}, which the study names. Give it that ID there too.")

    plant = with_hydraulics_of(study, network, filed, place)
    # Whoever schedules a pump knows its protection's settings, so it is not stopped within the range they were given.
    own, given = plant.flow_range_lps, filed.flow_range_lps
    range_lps = np.column_stack([np.minimum(own, given)[:, 0], np.maximum(own, given)[:, 1]])
    return replace(plant, ratings=replace(plant.ratings, flow_range_lps=range_lps))


def with_hydraulics_of(study: Study, network: Network, filed: ControlledNetwork, place: str) -> ControlledNetwork:
    """`network` has the file's tanks and pumps."""
    known = filed.network
    tanks, pumps = {tank.name: tank for tank in network.tanks}, {pump.name: pump for pump in network.pumps}
    network = replace(
        network, tanks=[tanks[tank.name] for tank in known.tanks], pumps=[pumps[pump.name] for pump in known.pumps]
    )
    found = _stations(place, study, network, filed.baseline.stations)
    baseline = as_operated(study, checked_baseline(network, found))
    by_name = {}
    for own, station in zip(found, filed.baseline.stations, strict=True):
        spares = {pumps[pump.name].link for pump in station.standby}
        by_name[station.name] = replace(own.refitted(baseline.network, spares), kept_open=station.kept_open)
    stations = [by_name[station.name] for station in filed.stations]
    return replace(
        filed,
        baseline=replace(baseline, stations=list(by_name.values())),
        stations=stations,
        others=[by_name[station.name] for station in filed.others],
        limits=replace(filed.limits, sources=sources_of(study, network)),
        ratings=ratings_of(study, baseline),
        valves=valves_of(study, network, stations),
    )


def _check_match(place: str, plant: Network, known: Network) -> None:
    for kind, own, theirs in (
        ("tank", _names((*plant.tanks, *plant.twins)), _names((*known.tanks, *known.twins))),
        ("pump", _names(plant.pumps), _names(known.pumps)),
    ):
        faults = [f"lacks the {kind} {name}" for name in theirs if name not in own]
        faults += [f"has a further {kind} {name}" for name in own if name not in theirs]
        if faults:
            raise InputError(
                f"{place} {' and '.join(faults[:6])}, against {known.name}. Give both files the same tanks and pumps."
            )
    if apart := set(_names(plant.tanks)) ^ set(_names(known.tanks)):
        raise InputError(f"{place} and {known.name} do not join tank {min(apart)} alike. Set join_tanks = false.")
    if plant.clock_start_s != known.clock_start_s:
        raise InputError(
            f"{place} starts at {plant.clock_hour:g} h on the clock, and {known.name} at {known.clock_hour:g} h. "
            "Give both the same Start ClockTime in [TIMES]."
        )


def _stations(place: str, study: Study, plant: Network, known: Collection[Station]) -> list[Station]:
    groups = [_names(station.every_pump) for station in known]
    found = {frozenset(_names(each.pumps)): each for each in find_stations(plant, groups, {*study.stations})}
    for station, group in zip(known, groups, strict=True):
        if frozenset(group) not in found:
            raise InputError(
                f"{place} has the pumps of station {station.name} neither side by side nor in series. "
                "Make them separate stations under [stations]."
            )
    return [replace(found[frozenset(group)], label=each.name) for each, group in zip(known, groups, strict=True)]


def _names(elements: Iterable) -> list[str]:
    return [element.name for element in elements]
