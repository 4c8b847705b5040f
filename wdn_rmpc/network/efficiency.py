"""A generic efficiency curve, for pumps to which the file gives none."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import count

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.network.elements import Network, Pump
from wdn_rmpc.network.inp import row

POINTS_A_SIDE = 10
FLOOR = 0.25  # of the peak, at high flow: EPANET divides by the efficiency


def with_generic_curves(network: Network, duty_lps: Mapping[int, float]) -> Network:
    """Give the pumps on these links a curve that peaks at their duty flow, in the text that EPANET reads too."""
    taken = {line.tokens[0].lower() for line in network.inp.rows("CURVES")}
    names = (name for i in count(1) if (name := f"generic{i}") not in taken)
    pumps, curves, uses = [], [], []
    for pump in network.pumps:
        if pump.link in duty_lps:
            name, (flow_lps, efficiency) = next(names), _generic_curve(pump, duty_lps[pump.link])
            curves += [row(name, q / network.lps_per_unit, 100 * e) for q, e in zip(flow_lps, efficiency, strict=True)]
            uses.append(row("PUMP", pump.name, "EFFIC", name))
            along = np.interp(pump.curve[:, 0], flow_lps, efficiency)
            pump = replace(pump, curve=np.column_stack([pump.curve[:, :2], along]))
        pumps.append(pump)
    if not curves:
        return network
    return replace(network, inp=network.inp.add("CURVES", curves).add("ENERGY", uses), pumps=pumps)


def _generic_curve(pump: Pump, duty_lps: float) -> tuple[Array, Array]:
    """Two half parabolas, which fall from the file's efficiency towards none at no flow and at no head."""
    end_lps = 2 * duty_lps if pump.constant_power else max(pump.curve[-1, 0], 1.25 * duty_lps)
    away = np.linspace(-1, 1, 2 * POINTS_A_SIDE + 1)
    flow_lps = duty_lps + away * np.where(away < 0, duty_lps, end_lps - duty_lps)
    share = np.maximum(1 - away**2, np.where(away > 0, FLOOR, 0))
    if not pump.constant_power:
        # Water that is forced on through loses head, which EPANET bills as work. The floor would multiply that.
        flow_lps, share = np.append(flow_lps, 1.01 * end_lps), np.append(share, 1.0)
    return flow_lps, np.maximum(pump.curve[:, 2].max() * share, 0.01)
