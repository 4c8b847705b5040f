"""Put the settings that `Station.settings` gives into a live engine, or into a control's words."""

from collections.abc import Mapping
from contextlib import suppress

from wdn_rmpc.network.elements import Network
from wdn_rmpc.network.engine import Engine, Link
from wdn_rmpc.network.inp import Inp, Line
from wdn_rmpc.network.intent import OPEN_VALVE
from wdn_rmpc.network.rules import rules_of
from wdn_rmpc.network.stepping import CLOSED, OPEN

_NUDGE = 1e-9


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
        return OPEN - state if state < OPEN else state
    return 1.0 if network.link_kind[link] in ("pipe", "pump") else OPEN_VALVE


def with_readable_settings(inp: Inp) -> Inp:
    """The toolkit reads a valve that is held open or shut as set to 0. So move such settings by a hair."""
    valves = {line.tokens[0] for line in inp.rows("VALVES") if not line.word(4).startswith("GPV")}

    def nudged(line: Line, link_at: int, value_at: int) -> Line:
        with suppress(IndexError, ValueError):
            if line.tokens[link_at] in valves and (value := float(line.tokens[value_at])) in (CLOSED, OPEN):
                return line.with_token(value_at, value + _NUDGE)
        return line

    actions = {id(line) for rule in rules_of(inp) for line in (*rule.then, *rule.otherwise)}
    inp = inp.edit("RULES", lambda line: nudged(line, 2, 5) if id(line) in actions else line)
    inp = inp.edit("CONTROLS", lambda line: nudged(line, 1, 2))
    inp = inp.edit("STATUS", lambda line: nudged(line, 0, len(line.tokens) - 1))
    return inp.edit("VALVES", lambda line: nudged(line, 0, 5))


def _is_number(network: Network, link: int, value: float) -> bool:
    kind = network.link_kind[link]
    return kind == "pump" or (kind != "pipe" and 0 < value < OPEN_VALVE)
