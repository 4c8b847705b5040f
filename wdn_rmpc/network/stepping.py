"""Compiled loops over EPANET: many snapshots, or a stretch of time from any state. Values are in the file's units.

A link's *state* is one number: CLOSED, OPEN for a pipe or a wide-open valve, or else a speed or a valve's setting.
A throttle that a rule has reopened is not ACTIVE in EPANET, which other rules can see. Its state is OPEN - setting.
"""

from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.jit import copy_into, kernel, subroutine
from wdn_rmpc.network.batch import toolkit

CLOSED, OPEN = 0.0, -1.0
SPARE_STEPS = 40  # in a later stretch of fixed settings: a tank that chatters at its top must not take unbounded time
EXACT_S = 3600  # the stretches that begin within this time take every step that EPANET asks for
UNBALANCED_STEP_S = 300
SETTLED = 3  # a solve of so few iterations has changed little
# The toolkit's codes, as the integers that compiled code needs.
_LEVEL, _HEAD, _STATUS, _SETTING, _RAW_STATUS, _MULTIPLIER, _STEP, _CLOCK = map(np.int32, (8, 10, 11, 12, 16, 4, 1, 11))
_ITERATIONS, _DEFICIT = map(np.int32, (0, 27))
_SHUT_BY_CONTROL, _ACTIVE, _UNBALANCED = 2, 4, 1
FUNCTIONS = (
    "getnodevalue",
    "getlinkvalue",
    "setnodevalue",
    "setlinkvalue",
    "setbasedemand",
    "setoption",
    "settimeparam",
    "getstatistic",
    "initH",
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
    initH: int
    runH: int
    nextH: int
    tanks: Array
    tank_ranges: Array  # rows of elevation, lowest level and highest level
    at_wall: float  # a tank this near its bottom or top is empty or full
    holds_walls: bool  # whether EPANET must be told so after each step
    report_step_s: int
    exact_s: int  # as EXACT_S
    shortest_step_s: int  # of those that the file sets
    links: Array  # those whose states are written and read
    is_pipe: Array
    is_pump: Array
    is_throttle: Array  # a valve whose status does not follow the flow. It must be ACTIVE at the start of the file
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
    asked_demand: np.int32  # the code
    pressure_driven: bool
    iterations: Array  # one number: all that EPANET has made
    seconds: Array  # these three are room for the toolkit's answers: one whole number,
    number: Array  # one real number,
    heads: Array  # and one for each gauged node


@kernel
def snapshots(w: Wiring, times_s: Array, levels: Array, states: Array, factors: Array) -> tuple[Array, Array]:
    """A reading for each row of the arguments, and the links' states once the file's controls have acted."""
    readings, after = np.zeros((len(times_s), _width(w))), np.zeros(states.shape)
    for i in range(len(times_s)):
        _put(w, times_s[i], levels[i], states[i])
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
    most, width = 1, _width(w)
    for k in range(len(commands)):
        most += _most_steps(w, edges_s, k)
    times_s, path, seen = np.empty(most, np.int64), np.empty((most, len(levels))), np.empty((most, len(states)))
    readings, trials = np.empty((most, width)), np.empty((factors.shape[1] - 1, len(commands), width))
    _put(w, edges_s[0], levels, states)
    copy_into(path[0], levels)
    i = 0
    for k in range(len(commands)):
        now_s, end_s, first = edges_s[k], edges_s[k + 1], i
        toolkit(w.settimeparam, (w.project, _CLOCK, now_s))
        _set_states(w, commands[k])
        _get_states(w, seen[i])
        for j in range(len(trials)):
            if factors[k, 1 + j] != factors[k, 0]:
                _solve(w, factors[k, 1 + j], trials[j, k])
                if _has_left(w, seen[i]):  # a control on a pressure may have acted on the trial alone
                    _put(w, now_s, path[i], seen[i])
        while now_s < end_s and i - first < _most_steps(w, edges_s, k):
            _solve(w, factors[k, 0], readings[i])
            _get_states(w, seen[i])
            step_s = min(UNBALANCED_STEP_S, steps_s[k]) if readings[i, 0] else steps_s[k]
            if steps_s[k] <= w.report_step_s:  # as in the plant, a step ends at each report
                step_s = min(step_s, w.report_step_s - now_s % w.report_step_s)
            times_s[i] = now_s
            now_s += _advance(w, min(step_s, end_s - now_s), drift, path[i], path[i + 1])
            i += 1
        if now_s < end_s:  # the levels go on as they did over the last steps
            since = i - SPARE_STEPS // 2 if i - first >= SPARE_STEPS else first
            for j in range(len(levels)):
                path[i, j] += (path[i, j] - path[since, j]) * (end_s - now_s) / max(now_s - times_s[since], 1)
            _set_levels(w, path[i])
        for j in range(len(trials)):
            if factors[k, 1 + j] == factors[k, 0]:
                copy_into(trials[j, k], readings[first])
    times_s[i] = edges_s[-1]
    _get_states(w, seen[i])
    return times_s[: i + 1], path[: i + 1], seen[: i + 1], readings[:i], trials


@subroutine
def _most_steps(w: Wiring, edges_s: Array, stretch: int) -> int:
    length_s: int = edges_s[stretch + 1] - edges_s[stretch]
    return length_s if edges_s[stretch] - edges_s[0] < w.exact_s else SPARE_STEPS + 2 * length_s // w.shortest_step_s


@subroutine
def _advance(w: Wiring, at_most_s: int, drift: Array, before: Array, levels: Array) -> int:
    """Move on to the next event, and fill in the levels there. Gives the seconds that passed."""
    passed_s = w.seconds
    toolkit(w.settimeparam, (w.project, _STEP, at_most_s))
    toolkit(w.nextH, (w.project, passed_s.ctypes.data))
    for j in range(len(levels)):
        floor, lowest, highest = w.tank_ranges[j, 0], w.tank_ranges[j, 1], w.tank_ranges[j, 2]
        toolkit(w.getnodevalue, (w.project, w.tanks[j], _HEAD, levels[j:].ctypes.data))
        levels[j] += drift[j] * passed_s[0] - floor
        room = highest - levels[j] if levels[j] > before[j] else levels[j] - lowest
        if drift[j] or (w.holds_walls and room < w.at_wall):
            levels[j] = _set_level(w, j, levels[j], w.at_wall if room < w.at_wall else 0.0)
    return passed_s[0]


@kernel
def read_states(w: Wiring) -> Array:
    states = np.zeros(len(w.links))
    _get_states(w, states)
    return states


@subroutine
def _width(w: Wiring) -> int:
    return 2 + len(w.node_items) + len(w.link_items) + w.zones


@subroutine
def _solve(w: Wiring, factor: float, reading: Array) -> None:
    """A reading is: whether it is unbalanced, the unmet demand, the nodes' and links' items, each zone's spare head."""
    toolkit(w.setoption, (w.project, _MULTIPLIER, w.multiplier * factor))
    for i in range(len(w.inflows)):
        toolkit(w.setbasedemand, (w.project, w.inflows[i, 0], w.inflows[i, 1], w.inflow_bases[i] / factor))
    made = w.number
    for _ in range(2):
        code = toolkit(w.runH, (w.project, w.seconds.ctypes.data))
        toolkit(w.getstatistic, (w.project, _ITERATIONS, made.ctypes.data))
        w.iterations[0] += made[0]
        reading[0] = code == _UNBALANCED or code >= 100
        # After a switch, EPANET may settle with a check valve wrongly shut. It then warns, and a second solve mends it.
        if not reading[0] and (not code or made[0] <= SETTLED):
            break
    reading[1], at = _unmet(w) if code or w.pressure_driven else 0.0, 2
    for getter, items in ((w.getnodevalue, w.node_items), (w.getlinkvalue, w.link_items)):
        for i in range(len(items)):
            toolkit(getter, (w.project, items[i, 0], items[i, 1], reading[at + i :].ctypes.data))
        at += len(items)
    reading[at:], heads = np.inf, w.heads
    for i in range(len(heads)):
        toolkit(w.getnodevalue, (w.project, w.gauged[i], _HEAD, heads[i:].ctypes.data))
    for i in range(len(w.watched)):
        first, second, zone = heads[w.watched[i, 0]], heads[w.watched[i, 1]], at + w.watched[i, 2]
        reading[zone] = min(reading[zone], first + w.shares[i] * (second - first) - w.least_heads[i])


@subroutine
def _unmet(w: Wiring) -> float:
    """The consumers' deficit, or else the demand of those that are cut off. EPANET always warns of the latter."""
    total, value = 0.0, w.number
    for i in range(len(w.consumers)):
        toolkit(w.getnodevalue, (w.project, w.consumers[i], _HEAD, value.ctypes.data))
        if w.pressure_driven or value[0] < w.cut_off_heads[i]:
            code = _DEFICIT if w.pressure_driven else w.asked_demand
            toolkit(w.getnodevalue, (w.project, w.consumers[i], code, value.ctypes.data))
            total += max(value[0], 0.0)
    return total


@subroutine
def _put(w: Wiring, time_s: int, levels: Array, states: Array) -> None:
    status = w.number
    for i in range(len(states)):
        if w.is_throttle[i] and states[i] > 0:
            toolkit(w.getlinkvalue, (w.project, w.links[i], _RAW_STATUS, status.ctypes.data))
            if status[0] != _ACTIVE:
                toolkit(w.initH, (w.project, np.int32(0)))  # no other call makes it so
    toolkit(w.settimeparam, (w.project, _CLOCK, time_s))
    _set_levels(w, levels)
    _set_states(w, states)


@subroutine
def _set_levels(w: Wiring, levels: Array) -> None:
    for j in range(len(levels)):
        levels[j] = _set_level(w, j, levels[j], w.at_wall)


@subroutine
def _set_level(w: Wiring, tank: int, level: float, at_wall: float) -> float:
    """EPANET 2.3 shuts a tank's links only at its very bottom or top. A rounding error short of it, water passes."""
    if level <= w.tank_ranges[tank, 1] + at_wall:
        level = w.tank_ranges[tank, 1]
    elif level >= w.tank_ranges[tank, 2] - at_wall:
        level = w.tank_ranges[tank, 2]
    toolkit(w.setnodevalue, (w.project, w.tanks[tank], _LEVEL, level))
    return level


@subroutine
def _set_states(w: Wiring, states: Array) -> None:
    """A link that has its state is left alone, since writing it would also reset its status."""
    for i in range(len(states)):
        if states[i] == _state(w, i):
            continue
        state, is_reopened = states[i], w.is_throttle[i] and states[i] < OPEN
        if state in (CLOSED, OPEN) or is_reopened:
            toolkit(w.setlinkvalue, (w.project, w.links[i], _STATUS, 0.0 if state == CLOSED else 1.0))
        if state not in (CLOSED, OPEN):
            toolkit(w.setlinkvalue, (w.project, w.links[i], _SETTING, OPEN - state if is_reopened else state))


@subroutine
def _get_states(w: Wiring, states: Array) -> None:
    for i in range(len(states)):
        states[i] = _state(w, i)


@subroutine
def _has_left(w: Wiring, states: Array) -> bool:
    has_left = False
    for i in range(len(states)):
        has_left |= states[i] != _state(w, i)
    return has_left


@subroutine
def _state(w: Wiring, i: int) -> float:
    """As commanded: a link that a full tank, a weak pump or a reverse flow has shut for the moment keeps its state.

    A valve that is held open or shut reads a setting of 0, so the file must be `with_readable_settings`.
    """
    toolkit(w.getlinkvalue, (w.project, w.links[i], _RAW_STATUS, w.number.ctypes.data))
    status = w.number[0]
    toolkit(w.getlinkvalue, (w.project, w.links[i], _SETTING, w.number.ctypes.data))
    setting, is_shut = float(w.number[0]), status == _SHUT_BY_CONTROL
    if w.is_pump[i]:
        return CLOSED if is_shut else setting
    if w.is_pipe[i] or not setting:
        return CLOSED if is_shut else OPEN
    return OPEN - setting if w.is_throttle[i] and status != _ACTIVE else setting
