"""The ways to run a station's pumps together, and the one curve that each way gives."""

from collections.abc import Collection, Mapping
from itertools import combinations, product

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.network.elements import Pump
from wdn_rmpc.network.stations import Stage, Station

POINTS = 128
KW_PER_LPS_M = 0.0098
Links = tuple[int, ...]


def line_ups(station: Station, twins_too: bool = False) -> list[Links]:
    """Every set of pumps worth telling apart. A stage with a bypass may rest while another one runs.

    Equal pumps are told apart if `twins_too`, as each has its own starts.
    """
    choices = [_subsets(stage, twins_too) + ([()] if stage.bypasses else []) for stage in station.stages]
    return [links for choice in product(*choices) if (links := sum(choice, ()))]


def steps(station: Station) -> list[Links]:
    """The order in which a fixed-speed station opens its bypass and adds pumps, the most efficient first."""
    ranked = [sorted(stage.pumps, key=lambda pump: -pump.curve[:, 2].max()) for stage in station.stages]
    first = tuple(pumps[0].link for pumps in ranked)
    gates = [tuple(station.gates)] if station.shuts else []
    return [*gates, first, *((pump.link,) for pumps in ranked for pump in pumps[1:])]


def joint_curve(station: Station, running: Collection[int]) -> Array:
    """Rows of flow (L/s), head (m) and power (kW) at full speed. The affinity laws hold for it as a whole."""
    groups = [[pump for pump in stage.pumps if pump.link in running] for stage in station.stages]
    curves = [_in_parallel(pumps) for pumps in groups if pumps]
    flow = min(curves, key=lambda curve: curve[0, -1])[0]
    head, power = (sum(np.interp(flow, curve[0], curve[i]) for curve in curves) for i in (1, 2))
    return np.array([flow, head, power])


def flow_window(station: Station, running: Collection[int], ranges_lps: Mapping[int, Array]) -> tuple[float, float]:
    """The least and the most flow along `joint_curve` that keep each pump in its own range."""
    least_lps, most_lps = 0.0, np.inf
    for stage in station.stages:
        pumps = [pump for pump in stage.pumps if pump.link in running]
        if len(pumps) == 1:
            low, high = ranges_lps[pumps[0].link]
            least_lps, most_lps = max(least_lps, low), min(most_lps, high)
            continue
        for pump in pumps:
            low, high = ranges_lps[pump.link]
            heads_m = np.interp([low, high], pump.curve[:, 0], pump.curve[:, 1])
            together = np.sum([np.interp(-heads_m, -each.curve[:, 1], each.curve[:, 0]) for each in pumps], axis=0)
            least_lps = max(least_lps, together[0]) if low > 0 else least_lps
            most_lps = min(most_lps, together[1]) if high < np.inf else most_lps
    return least_lps, most_lps


def _subsets(stage: Stage, twins_too: bool) -> list[Links]:
    pumps = stage.pumps
    if len(pumps) > 5:
        return [tuple(pump.link for pump in pumps[:count]) for count in range(1, len(pumps) + 1)]
    distinct: dict[tuple[bytes | int, ...], Links] = {}
    for count in range(1, len(pumps) + 1):
        for subset in combinations(pumps, count):
            key = tuple(sorted(pump.link if twins_too else pump.curve.tobytes() for pump in subset))
            distinct.setdefault(key, tuple(pump.link for pump in subset))
    return list(distinct.values())


def _in_parallel(pumps: list[Pump]) -> Array:
    heads = np.unique(np.concatenate([pump.curve[:, 1] for pump in pumps]))[::-1]
    head = np.interp(np.linspace(0, len(heads) - 1, POINTS), np.arange(len(heads)), heads)
    flow, power = np.zeros((2, POINTS))
    for pump in pumps:
        own_flow, own_head, efficiency = pump.curve.T
        share = np.interp(-head, -own_head, own_flow)
        flow += share
        power += KW_PER_LPS_M * share * np.abs(head) / np.interp(share, own_flow, efficiency)
    return np.array([flow + np.arange(POINTS) * 1e-9, head, power])
