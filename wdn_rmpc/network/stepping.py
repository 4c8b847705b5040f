"""Compiled loops over EPANET: many snapshots, or a stretch of time from any state. Values are in the file's units.

A link's *state* is one number: a speed or a valve's setting if positive, CLOSED, or OPEN for a pipe or an open valve.
"""

from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.jit import kernel
from wdn_rmpc.network.batch import toolkit

CLOSED, OPEN = 0.0, -1.0
MOST_STEPS = 40  # in one stretch of fixed settings: a tank that chatters at its top must not take unbounded time
UNBALANCED_STEP_S = 300
SETTLED = 3  # a solve of so few iterations has changed little
# The toolkit's codes, as the integers that compiled code needs.
_LEVEL, _HEAD, _STATUS, _SETTING, _RAW_STATUS, _MULTIPLIER, _STEP, _CLOCK = map(np.int32, (8, 10, 11, 12, 16, 4, 1, 11))
_ITERATIONS, _DEMAND, _DEFICIT = map(np.int32, (0, 9, 27))
_SHUT_BY_CONTROL, _UNBALANCED = 2, 1
FUNCTIONS = (
    "getnodevalue",
    "getlinkvalue",
    "setnodevalue",
    "setlinkvalue",
    "setbasedemand",
    "setoption",
    "settimeparam",
    "getstatistic",
    "runH",
    "nextH",
)


class Wiring(NamedTuple):
    """The addresses of the toolkit's functions, and the elements to write and to read."""

    project: int
    getnodevalue: int
    getlinkvalue: int
    setnodevalue: int
    setlinkvalue: int
    setbasedemand: int
    setoption: int
    settimeparam: int
    getstatistic: int
    runH: int
    nextH: int
    tanks: Array
    tank_ranges: Array  # rows of elevation, lowest level and highest level
    links: Array  # those whose states are written and read
    is_pipe: Array
    multiplier: float  # the file's own, on demand
    inflows: Array  # rows of node and category: negative demands, which a demand factor must leave alone
    inflow_bases: Array
    node_items: Array  # rows of index and code
    link_items: Array
    gauged: Array  # the nodes whose heads are read
    watched: Array  # rows of two places among those, and a zone
    shares: Array  # how far each watched head lies from the first towards the second
    least_heads: Array
    zones: int
    consumers: Array
    cut_off_heads: Array  # of the consumers
    pressure_driven: bool
    iterations: Array  # one number: all that EPANET has made


@kernel
def snapshots(w: Wiring, times_s: Array, levels: Array, states: Array, factors: Array) -> tuple[Array, Array]:
    """A reading for each row of the arguments, and the links' states once the file's controls have acted."""
    readings, after = np.zeros((len(times_s), _width(w))), np.zeros(states.shape)
    for i in range(len(times_s)):
        toolkit(w.settimeparam, (w.project, _CLOCK, times_s[i]))
        _set_levels(w, levels[i])
        _set_states(w, states[i])
        _solve(w, factors[i], readings[i])
        _get_states(w, after[i])
    return readings, after


@kernel
def simulate(
    w: Wiring,
    levels: Array,
    states: Array,
    edges_s: Array,
    commands: Array,
    factors: Array,
    drift: Array,
    steps_s: Array,
) -> tuple[Array, Array, Array, Array, Array]:
    """Step from these levels and states through stretches of time, each of which sets the first links' states.

    A stretch's first demand factor holds, and the others are only tried at its start. `drift` is added to the
    levels, per second. Gives each step's time, levels, states and reading, and each stretch's trial readings.
    """
    most, width = MOST_STEPS * len(commands) + 1, _width(w)
    times_s, path, seen = np.empty(most, np.int64), np.empty((most, len(levels))), np.empty((most, len(states)))
    readings, passed_s = np.empty((most, width)), np.zeros(1, np.int64)
    trials = np.empty((factors.shape[1] - 1, len(commands), width))
    path[0], i = levels, 0
    _set_levels(w, levels)
    _set_states(w, states)
    for k in range(len(commands)):
        now_s, first = edges_s[k], i
        toolkit(w.settimeparam, (w.project, _CLOCK, now_s))
        _set_states(w, commands[k])
        for j in range(len(trials)):
            if factors[k, 1 + j] != factors[k, 0]:
                _solve(w, factors[k, 1 + j], trials[j, k])
        while now_s < edges_s[k + 1] and i - first < MOST_STEPS:
            _solve(w, factors[k, 0], readings[i])
            _get_states(w, seen[i])
            longest_s = UNBALANCED_STEP_S if readings[i, 0] else steps_s[k]
            toolkit(w.settimeparam, (w.project, _STEP, min(longest_s, edges_s[k + 1] - now_s)))
            toolkit(w.nextH, (w.project, passed_s.ctypes.data))
            times_s[i], now_s, i = now_s, now_s + passed_s[0], i + 1
            for j in range(len(levels)):
                toolkit(w.getnodevalue, (w.project, w.tanks[j], _HEAD, path[i, j:].ctypes.data))
                path[i, j] += drift[j] * passed_s[0] - w.tank_ranges[j, 0]
            if drift.any():
                _set_levels(w, path[i])
        for j in range(len(trials)):
            if factors[k, 1 + j] == factors[k, 0]:
                trials[j, k] = readings[first]
    times_s[i] = edges_s[-1]
    _get_states(w, seen[i])
    return times_s[: i + 1].copy(), path[: i + 1].copy(), seen[: i + 1].copy(), readings[:i].copy(), trials


@kernel
def read_states(w: Wiring) -> Array:
    states = np.zeros(len(w.links))
    _get_states(w, states)
    return states


@kernel
def _width(w: Wiring) -> int:
    return 2 + len(w.node_items) + len(w.link_items) + w.zones


@kernel
def _solve(w: Wiring, factor: float, reading: Array) -> None:
    """A reading is: whether it is unbalanced, the unmet demand, the nodes' and links' items, each zone's spare head."""
    toolkit(w.setoption, (w.project, _MULTIPLIER, w.multiplier * factor))
    for i in range(len(w.inflows)):
        toolkit(w.setbasedemand, (w.project, w.inflows[i, 0], w.inflows[i, 1], w.inflow_bases[i] / factor))
    clock, head = np.zeros(1, np.int64), np.zeros(1)
    for _ in range(2):
        code = toolkit(w.runH, (w.project, clock.ctypes.data))
        toolkit(w.getstatistic, (w.project, _ITERATIONS, head.ctypes.data))
        w.iterations[0] += head[0]
        reading[0] = code == _UNBALANCED or code >= 100
        # After a switch, EPANET may settle with a check valve wrongly shut. It then warns, and a second solve mends it.
        if not reading[0] and (not code or head[0] <= SETTLED):
            break
    reading[1], at = _unmet(w) if code or w.pressure_driven else 0.0, 2
    for getter, items in ((w.getnodevalue, w.node_items), (w.getlinkvalue, w.link_items)):
        for i in range(len(items)):
            toolkit(getter, (w.project, items[i, 0], items[i, 1], reading[at + i :].ctypes.data))
        at += len(items)
    reading[at:], heads = np.inf, np.empty(len(w.gauged))
    for i in range(len(heads)):
        toolkit(w.getnodevalue, (w.project, w.gauged[i], _HEAD, heads[i:].ctypes.data))
    for i in range(len(w.watched)):
        first, second, zone = heads[w.watched[i, 0]], heads[w.watched[i, 1]], at + w.watched[i, 2]
        reading[zone] = min(reading[zone], first + w.shares[i] * (second - first) - w.least_heads[i])


@kernel
def _unmet(w: Wiring) -> float:
    """The consumers' deficit, or else the demand of those that are cut off. EPANET always warns of the latter."""
    total, value = 0.0, np.zeros(1)
    for i in range(len(w.consumers)):
        toolkit(w.getnodevalue, (w.project, w.consumers[i], _HEAD, value.ctypes.data))
        if w.pressure_driven or value[0] < w.cut_off_heads[i]:
            code = _DEFICIT if w.pressure_driven else _DEMAND
            toolkit(w.getnodevalue, (w.project, w.consumers[i], code, value.ctypes.data))
            total += max(value[0], 0.0)
    return total


@kernel
def _set_levels(w: Wiring, levels: Array) -> None:
    for j in range(len(levels)):
        levels[j] = min(max(levels[j], w.tank_ranges[j, 1] + 1e-6), w.tank_ranges[j, 2] - 1e-6)
        toolkit(w.setnodevalue, (w.project, w.tanks[j], _LEVEL, levels[j]))


@kernel
def _set_states(w: Wiring, states: Array) -> None:
    for i in range(len(states)):
        code = _SETTING if states[i] > 0 else _STATUS
        toolkit(w.setlinkvalue, (w.project, w.links[i], code, abs(states[i])))


@kernel
def _get_states(w: Wiring, states: Array) -> None:
    """As commanded: a link that a full tank or a weak pump has shut for the moment still counts as open."""
    for i in range(len(states)):
        toolkit(w.getlinkvalue, (w.project, w.links[i], _RAW_STATUS, states[i:].ctypes.data))
        if states[i] == _SHUT_BY_CONTROL:
            states[i] = CLOSED
        else:
            toolkit(w.getlinkvalue, (w.project, w.links[i], _SETTING, states[i:].ctypes.data))
            if w.is_pipe[i] or states[i] <= 0:
                states[i] = OPEN
