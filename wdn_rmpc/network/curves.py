"""The ways to run a station's pumps together, and the one curve that each way gives."""

from collections.abc import Collection
from itertools import combinations, product

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.network.elements import Pump
from wdn_rmpc.network.stations import Stage, Station

POINTS = 128
KW_PER_LPS_M = 0.0098
Links = tuple[int, ...]


def line_ups(station: Station) -> list[Links]:
    """Every set of pumps worth telling apart. A stage with a bypass may rest while another one runs."""
    choices = [_subsets(stage) + ([()] if stage.bypasses else []) for stage in station.stages]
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


def _subsets(stage: Stage) -> list[Links]:
    pumps = stage.pumps
    if len(pumps) > 5:
        return [tuple(pump.link for pump in pumps[:count]) for count in range(1, len(pumps) + 1)]
    distinct: dict[tuple[bytes, ...], Links] = {}
    for count in range(1, len(pumps) + 1):
        for subset in combinations(pumps, count):
            key = tuple(sorted(pump.curve.tobytes() for pump in subset))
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
