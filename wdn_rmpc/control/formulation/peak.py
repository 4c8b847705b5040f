"""Add the cap on total power, and the charge on its peak, to a convex cost."""

import math

import numpy as np
from scipy.linalg import block_diag

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.formulation.constraints import CAP_PENALTY
from wdn_rmpc.control.formulation.cost import ConvexCost
from wdn_rmpc.control.formulation.scheduling import SchedulingProblem
from wdn_rmpc.model.surrogate import Model

CHORDS = 8  # that follow each station's power curve


def power_curve(model: Model, i: int, x: Array, u: Array, hours: Array, demand_lps: Array) -> Array:
    """One station's power at the ends of its chords while the others give `u`, a row per hour."""
    own = np.arange(u.shape[1]) == i
    flows = [np.where(own, share * model.max_flow_lps, u) for share in np.linspace(0, 1, CHORDS + 1)]
    return np.column_stack([model.power_kw(x, each, hours, demand_lps)[:, i] for each in flows])


def with_peak(cost: ConvexCost, task: SchedulingProblem, z: Array) -> ConvexCost:
    """The new variables are each station's power in each hour, above the chords of its curve, and their peak.

    The curves are drawn at the levels and the other stations' flows of the plan z.
    """
    model, limits, size, N = task.model, task.constraints.power, len(z), task.horizon.hours
    x, u, hours, demand = task.free_response.at(task.horizon, z)
    shares, m = np.linspace(0, 1, CHORDS + 1), u.shape[1]
    power = np.array([power_curve(model, i, x, u, hours, demand) for i in range(m)]).T
    unit_kw = max(float(power[-1].sum(axis=1).mean()), 1e-6)
    power = power.reshape(CHORDS + 1, size) / unit_kw
    slopes = np.diff(power, axis=0) * CHORDS
    reserved_kw, paid_kw = limits.reserved_kw, limits.paid_kw

    chords = np.vstack([np.hstack([np.diag(slope), -np.eye(size), np.zeros((size, 1))]) for slope in slopes])
    totals = np.hstack([np.zeros((N, size)), np.kron(np.eye(N), np.ones(m)), -np.ones((N, 1))])
    peak = np.eye(1, 2 * size + 1, 2 * size)
    ceiling = min(limits.total_cap_kw, 10 * unit_kw + reserved_kw + paid_kw)
    charge = limits.charge_per_kw * unit_kw / task.cost.scale
    blocks = [
        (np.pad(cost.G, ((0, 0), (0, size + 1))), cost.upper, cost.penalty),
        (chords, (slopes * shares[:-1, None] - power[:-1]).ravel(), np.full(len(chords), math.inf)),
        (totals, np.full(N, -reserved_kw / unit_kw), np.full(N, math.inf)),
        (peak, [paid_kw / unit_kw], [charge]),  # a peak that has been reached already costs nothing more
        (peak, [ceiling / unit_kw], [CAP_PENALTY * N]),
    ]
    G, upper, penalty = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
    return ConvexCost(
        block_diag(cost.H, np.zeros((size + 1, size + 1))), np.pad(cost.q, (0, size + 1)), G, upper, penalty
    )
