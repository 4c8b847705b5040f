"""Valves and gates that a schedule may open and shut."""

from collections.abc import Collection
from typing import NamedTuple

from wdn_rmpc.model.history import SwitchingLimits
from wdn_rmpc.network.elements import Network
from wdn_rmpc.network.engine import Engine, Link
from wdn_rmpc.network.inp import Inp
from wdn_rmpc.network.intent import OPEN_VALVE, own_settings

HOLD_S = 900  # between two moves


class Valve(NamedTuple):
    name: str
    link: int
    setting: float  # when it is open
    max_openings: int  # in any 24 hours

    @property
    def switching(self) -> SwitchingLimits:
        return SwitchingLimits(self.max_openings, HOLD_S, HOLD_S)


def open_setting(network: Network, link: int) -> float:
    """As the file opens it: by its controls, or else as it stands at the start."""
    if settings := [setting for setting in own_settings(network, link) if setting > 0]:
        return max(settings)
    if network.link_kind[link] == "pipe":
        return 1.0
    if network.link_kind[link] == "gpv":
        return OPEN_VALVE
    engine = Engine(network.inp if network.link_open[link] else _without_status(network, link))
    try:
        return engine.number("linkvalue", link + 1, Link.SETTING) or OPEN_VALVE
    finally:
        engine.close()


def switched_by_level(network: Network, taken: Collection[int]) -> dict[str, str]:
    """The valves and gates that the file works by a tank's level, each with that tank."""
    tanks, found = {tank.name.upper(): tank.name for tank in network.tanks}, {}
    for link, name in enumerate(network.links):
        if name in network.actions and network.link_kind[link] != "pump" and link not in taken:
            words = [word.upper() for action in network.actions[name] for word in action.when]
            if 0 in own_settings(network, link) and (tank := next((tanks[w] for w in words if w in tanks), None)):
                found[name] = tank
    return found


def _without_status(network: Network, link: int) -> Inp:
    """A valve that [STATUS] shuts has lost its setting."""
    return network.inp.drop("STATUS", lambda row: row.tokens[0] == network.links[link])
