"""Fit the tanks' inflows, and discretise them.

    A^j dh^j/dt = Σ_i q^ij                       (eq:tankLevel)
    q^ij = a^ij h + b1^ij u + b2^ij d_a + ε^ij   (eq:lspipe)
    dh/dt = A h + B1 u + B2 d_a + w_m            (eq:reducedModel)

The fit is linear, so each tank's pipes are summed first, which gives the rows of A, B1 and B2 at once (eq:A-wm).
"""

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.identification.regression import RIDGE, Sample, regress
from wdn_rmpc.identification.zones import Zones
from wdn_rmpc.model.surrogate import Linear
from wdn_rmpc.network.elements import Network

RK4_STEPS = 8  # in an hour, so that small tanks on wide pipes stay stable


def fit_dynamics(network: Network, sample: Sample, zones: Zones) -> Linear:
    record, x = sample.record, sample.x
    n, table = x.shape[1], calendar(network)
    rate = sample.storage.state(record.levels_m) - x  # each state's mean inflow over its area, in m/h
    given = sample.variables()
    columns = np.hstack([given, table[record.hour % len(table)], _side_flows(sample)])
    ridge = np.where(np.arange(columns.shape[1]) < given.shape[1], RIDGE / 10, 100 * RIDGE)
    weights = [sample.around(zones.of_state(i), i).weight for i in range(n)]

    def fit() -> tuple[Array, Array]:
        relevant = np.ones((n, columns.shape[1]))
        relevant[:, : given.shape[1]] = [zones.of_state(i) for i in range(n)]
        slopes, intercepts = zip(
            *(regress(columns * relevant[i], rate[:, i], weights[i], ridge) for i in range(n)), strict=True
        )
        return np.array(slopes), np.array(intercepts)

    # A mean inflow goes with the level in mid-hour. That level is taken from a first fit, since the measured
    # one holds the very error that is being fitted.
    slopes, intercepts = fit()
    columns[:, :n] += (columns @ slopes.T + intercepts) / 2
    discrete = rk4(fit()[0][:, : given.shape[1]])
    return with_known_term(network, sample, discrete.T, x + rate, weights)


def rk4(continuous: Array) -> Array:
    """[A_d B_d1 B_d2] of eq:discrete2uncertainty from [A B1 B2], for one hour with the inputs held."""
    n, size = continuous.shape
    step = np.vstack([continuous, np.zeros((size - n, size))]) / RK4_STEPS
    one = np.eye(size)
    return np.linalg.matrix_power(one + step @ (one + step @ (one + step @ (one + step / 4) / 3) / 2), RK4_STEPS)[:n]


def with_known_term(
    network: Network, sample: Sample, coefficients: Array, target: Array, weights: list[Array]
) -> Linear:
    """Add what repeats of the rest: how demand is shared among its patterns, and the hour of the day."""
    table, rest = calendar(network), target - sample.variables() @ coefficients
    hours = table[sample.record.hour % len(table)]
    fits = [regress(hours, own, weight, 100 * RIDGE) for own, weight in zip(rest.T, weights, strict=True)]
    return sample.linear(coefficients, np.column_stack([table @ slopes + intercept for slopes, intercept in fits]))


def calendar(network: Network) -> Array:
    """Regressors for each hour of the network's period."""
    by_pattern = network.consumption_by_pattern_lps(network.period_h)
    varied = by_pattern[:, np.argsort(-by_pattern.std(axis=0))[:12]]
    return np.hstack([varied, np.eye(24)[np.arange(network.period_h) % 24]])


def _side_flows(sample: Sample) -> Array:
    """Flows that switch by rules of their own. A controller answers them, so leaving them out would bias B."""
    record, storage = sample.record, sample.storage
    unsteered = [tank.state is None for tank in storage.tanks]
    inflows = (storage.volume_equivalent(record.levels_m) - storage.volume_equivalent(record.before_m))[:, unsteered]
    others = record.other_flow_lps
    return np.hstack([inflows, others[:, (others < 1e-3).mean(axis=0) > 0.05]])
