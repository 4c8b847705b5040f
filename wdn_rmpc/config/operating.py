"""Find in the network the valves and the sources that a study names."""

from collections.abc import Sequence

from wdn_rmpc.config.schema import Study
from wdn_rmpc.errors import InputError, suggest
from wdn_rmpc.model.limits import Source
from wdn_rmpc.network.elements import Network
from wdn_rmpc.network.stations import Station
from wdn_rmpc.network.valves import Valve, open_setting


def valves_of(study: Study, network: Network, stations: Sequence[Station]) -> tuple[Valve, ...]:
    """`stations` are the controlled ones, whose bypasses and valves are scheduled with them."""
    valves = []
    for name, wish in study.valves.items():
        place = f"{study.source}: valves.{name}"
        if name not in network.links:
            known = [
                each
                for each, kind in zip(network.links, network.link_kind, strict=True)
                if kind not in ("pipe", "cv", "pump") or (kind == "pipe" and each in network.actions)
            ]
            raise InputError(f"{place}: the network has no valve or pipe '{name}'. {suggest(name, known)}")
        link = network.links.index(name)
        if (kind := network.link_kind[link]) in ("pump", "cv"):
            what = (
                "a pump. Put it under [stations]"
                if kind == "pump"
                else "a check valve, which cannot be shut. Name a valve or a plain pipe"
            )
            raise InputError(f"{place}: this is {what}.")
        if wish.control and not any(link in station.links for station in stations):
            valves.append(Valve(name, link, open_setting(network, link), wish.max_openings))
        elif wish.control and wish.max_openings != type(wish)().max_openings:
            raise InputError(
                f"{place}: this is scheduled with its station already, and moves with its pumps. Remove max_openings."
            )
    return tuple(valves)


def sources_of(study: Study, network: Network) -> tuple[Source, ...]:
    nodes = {network.nodes[node]: node for node in network.sources}
    for name in study.sources.keys() - nodes.keys():
        raise InputError(
            f"{study.source}: sources.{name}: the network has no reservoir '{name}', and no such junction with an "
            f"inflow. {suggest(name, nodes)}"
        )
    return tuple(
        Source(name, nodes[name], **wish.model_dump(exclude_none=True)) for name, wish in study.sources.items()
    )
