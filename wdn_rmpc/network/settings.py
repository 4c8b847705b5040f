"""Put the settings that `Station.settings` gives into a live engine, or into a control's words."""

from collections.abc import Mapping

from wdn_rmpc.network.elements import Network
from wdn_rmpc.network.engine import Engine, Link
from wdn_rmpc.network.intent import OPEN_VALVE
from wdn_rmpc.network.stepping import CLOSED, OPEN


def write_settings(engine: Engine, network: Network, settings: Mapping[int, float]) -> None:
    for link, value in settings.items():
        if _is_number(network, link, value):
            engine.set_link(link + 1, Link.SETTING, value)
        else:
            engine.set_link(link + 1, Link.STATUS, float(value > 0))


def setting_text(network: Network, link: int, value: float) -> str:
    if _is_number(network, link, value):
        return f"{value:g}"
    return "OPEN" if value else "CLOSED"


def as_state(network: Network, link: int, value: float) -> float:
    """As `stepping` writes it."""
    if _is_number(network, link, value):
        return value
    return OPEN if value else CLOSED


def as_setting(network: Network, link: int, state: float) -> float:
    if state != OPEN:
        return state
    return 1.0 if network.link_kind[link] in ("pipe", "pump") else OPEN_VALVE


def _is_number(network: Network, link: int, value: float) -> bool:
    kind = network.link_kind[link]
    return kind == "pump" or (kind != "pipe" and 0 < value < OPEN_VALVE)
