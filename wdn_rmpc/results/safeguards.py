"""Say which limits were kept from the file's controls, and what in the file needs a person's eye."""

from collections import defaultdict
from collections.abc import Iterable

from wdn_rmpc.network.elements import Network
from wdn_rmpc.network.rules import Action
from wdn_rmpc.network.safeguards import unread_actions
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.signals.time_of_use.when import show_time


def kept_limits(controlled: ControlledNetwork) -> list[str]:
    network, notes = controlled.network, []
    for station in controlled.stations:
        notes += [
            f"Station {station.name} still stops when tank {network.tanks[tank].name} falls to its cut-out, {m:g} m."
            for tank, m in station.cut_outs_m
        ]
        notes += [
            f"Kept as a limit, from {_name(trip.action)}: pump {network.links[trip.pump]} trips when "
            f"{trip.text(network)}."
            for trip in station.trips
        ]
        notes += [
            f"Kept as an outage, from {_name(ban.action)}: pump {network.links[ban.pump]} is out from "
            f"{show_time(ban.since)} until {show_time(ban.until)} every day."
            for ban in station.bans
        ]
        notes += [
            f"The pressure switch at {network.nodes[node]} is taken to stand in for a tank's level, and is no limit."
            for node in sorted(station.safeguards.switched_at)
        ]
    return notes


def of_the_file(controlled: ControlledNetwork, unplanned_by: str | None = None) -> list[str]:
    """Cautions. `unplanned_by` names a controller whose plan knows nothing of trips."""
    network, kept = controlled.network, [station.safeguards for station in controlled.stations]
    unread = [action for each in kept for action in each.unread]
    unread += [action for valve in controlled.valves for action in unread_actions(network, valve.link)]
    notes = [*controlled.baseline.doubts]
    notes += [
        f"{quoted} is neither plain level or timer operation nor a trip that can be kept, so no schedule obeys it. "
        "If it protects anything, set that limit in the study, or leave its station or valve to the file with "
        "control = false."
        for quoted in _quoted(network, unread)
    ]
    notes += [
        f"{quoted} stops a pump by the clock, and no schedule obeys it. If the pump cannot run in those hours, give "
        "them under [[outages]] in the study."
        for quoted in _quoted(network, (action for each in kept for action in each.unsure_bans))
    ]
    if unplanned_by and any(each.trips for each in kept):
        notes.append(f"{unplanned_by} does not plan for the file's trips, which may stop a pump. Use robust.")
    return notes


def _name(action: Action) -> str:
    return f"rule {action.rule}" if action.rule else f"the control on line {action.line.number}"


def _quoted(network: Network, actions: Iterable[Action]) -> list[str]:
    """The place and the words of each control or rule."""
    by_rule = defaultdict(list)
    for action in dict.fromkeys(actions):
        by_rule[action.premises].append(action)
    found = []
    for premises, own in by_rule.items():
        words = " ".join(token for line in premises for token in line.tokens)
        if own[0].rule:
            words += "".join(f" {'ELSE' if a.otherwise else 'THEN'} {' '.join(a.line.tokens[1:])}" for a in own)
        name = f"rule {own[0].rule}" if own[0].rule else "the control"
        found.append(f"{network.inp.where(premises[0])}: {name} ({words})")
    return found
