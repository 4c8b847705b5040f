"""Where a station's pump curve meets the network, and the cheapest way to a flow. Compiled: it runs often.

A `curve` has rows of flow, head and power at full speed. A `system` is (base, rise, reference): the network
asks a head of base + rise * shape(flow / reference).
"""

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.jit import inner_kernel, kernel

System = tuple[float, float, float]
LEAST_FLOW = 0.1  # of the flow at full speed: no pump is held against a closed valve
HABIT = 0.01  # what a change of pumps, or a stop within the hour, must save
SPEED_STEP = 0.002


@inner_kernel
def shape(share: float) -> float:
    """Friction grows with the square of the flow, on top of what consumers already draw through the pipes."""
    return share * (share + 0.5)


@inner_kernel
def head_and_power(curve: Array, speed: float, flow: float) -> tuple[float, float]:
    x = flow / speed
    i = min(max(int(np.searchsorted(curve[0], x)), 1), curve.shape[1] - 1)
    past = (x - curve[0, i - 1]) / (curve[0, i] - curve[0, i - 1])
    head = curve[1, i - 1] + past * (curve[1, i] - curve[1, i - 1])
    power = curve[2, i - 1] + min(max(past, 0.0), 1.0) * (curve[2, i] - curve[2, i - 1])
    return speed**2 * head, speed**3 * power


@inner_kernel
def surplus(curve: Array, system: System, speed: float, flow: float) -> float:
    base, rise, reference = system
    return head_and_power(curve, speed, flow)[0] - base - rise * shape(flow / reference)


@inner_kernel
def flow_at(curve: Array, system: System, speed: float) -> float:
    low, high = 0.0, 2 * curve[0, -1]
    for _ in range(26):
        middle = (low + high) / 2
        low, high = (middle, high) if surplus(curve, system, speed, middle) > 0 else (low, middle)
    return low


@inner_kernel
def speed_for(curve: Array, system: System, flow: float, low: float, high: float) -> float:
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (low, middle) if surplus(curve, system, middle, flow) > 0 else (middle, high)
    return high


@kernel
def gravity_flow(system: System) -> float:
    """The flow at which the network asks no head."""
    base, rise, reference = system
    return reference * (np.sqrt(1 / 16 + max(-base, 0.0) / max(rise, 1e-6)) - 1 / 4)


@inner_kernel
def allowed(curve: Array, window: Array, max_kw: float, system: System, speed: float) -> bool:
    """Whether the flow at this speed lies in the `window` of flows at speed 1, and the power under its cap."""
    if window[0] > 0 and surplus(curve, system, speed, speed * window[0]) < 0:
        return False
    if window[1] < np.inf and surplus(curve, system, speed, speed * window[1]) > 0:
        return False
    return max_kw == np.inf or head_and_power(curve, speed, flow_at(curve, system, speed))[1] <= max_kw


@kernel
def cheapest(
    curves: Array,
    penalties: Array,
    windows: Array,
    caps_kw: Array,
    speeds: tuple[float, float],
    system: System,
    need: float,
    free: float,
    thrifty: bool,
) -> tuple[int, float, float]:
    """The line-up, speed and flow that give a mean flow of `need`, if `free` flows while the pumps rest.

    The first four have a row for each line-up; a penalty is a factor on its energy, and infinite if it may not run.
    A flow above `need` means running for part of the time: because the pumps cannot go lower or, if `thrifty`,
    because they would leave their efficient range. Where `need` is out of reach, the answer is the most flow.
    """
    best, least = (0, speeds[1], -1.0), np.inf
    for index in range(len(curves)):
        curve, habit, (slowest, speed) = curves[index], penalties[index], speeds
        if habit == np.inf:
            continue
        while speed > slowest and not allowed(curve, windows[index], caps_kw[index], system, speed):
            speed = max(speed - SPEED_STEP, slowest)
        if not allowed(curve, windows[index], caps_kw[index], system, speed):
            continue
        while not allowed(curve, windows[index], np.inf, system, slowest):
            slowest = min(slowest + SPEED_STEP, speed)
        top = flow_at(curve, system, speed)
        floor = max(flow_at(curve, system, slowest), LEAST_FLOW * top)
        if top <= need:
            if least == np.inf and top / habit > best[2]:
                best = (index, speed, top)
            continue
        start = min(max(need, floor), top)
        for point in range(10 if thrifty else 1):
            flow = start + (top - start) * point / 9
            its_speed = speed_for(curve, system, flow, slowest, speed)
            cost = (head_and_power(curve, its_speed, flow)[1] + 1e-6) / max(flow - free, 1e-9) * habit
            cost *= 1 + (HABIT if thrifty else flow / top) * (flow > need)
            if cost < least:
                best, least = (index, its_speed, flow), cost
    return best
