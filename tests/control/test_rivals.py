"""The back-offs of chance-constrained and tube MPC, against sampled and enumerated disturbances."""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import wdn_rmpc
from wdn_rmpc.control.chance import RISK, chance_constrained
from wdn_rmpc.control.tube import tube
from wdn_rmpc.setup.opened import Setup


def back_offs(factory, hours):
    """With the paper's model and limits, and its box. The context has public names alone."""
    system = Setup.of(wdn_rmpc.load_study("paper-table1")).system
    context = SimpleNamespace(model=system.model, limits=system.limits, mpc=lambda back_off: back_off)
    observation = wdn_rmpc.Observation(0, system.initial_m, None, None, np.zeros(hours))
    return system, system.model.error_m, *factory(context)(observation)


def test_the_chance_of_passing_a_back_off_is_as_stated():
    system, box_m, levels_m, _ = back_offs(chance_constrained, 24)
    random, off_m = np.random.default_rng(0), np.zeros((40_000, 2))
    for _ in range(24):
        off_m = off_m @ system.model.dynamics.state.T + box_m * random.uniform(-1, 1, off_m.shape)
    passed = np.abs(off_m) > levels_m[-1]
    assert passed.mean(axis=0) == pytest.approx(RISK / 2, rel=0.2) and passed.any(axis=1).mean() <= RISK


def test_the_tube_is_the_reach_of_every_vertex_under_the_regulator():
    system, box_m, levels_m, flows_lps = back_offs(tube, 5)
    model, (low_m, high_m) = system.model, system.model.storage.band(system.limits)
    A, B, R = model.dynamics.state, model.dynamics.flow, np.diag(model.max_flow_lps**-2.0)
    P = solve_discrete_are(A, B, np.diag((high_m - low_m) ** -2.0), R)
    K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    signs = np.reshape(list(product([-1, 1], repeat=10)), (-1, 5, 2))
    off_m = np.zeros((len(signs), 2))
    for k in range(5):
        np.testing.assert_allclose((off_m @ K.T).max(axis=0), flows_lps[k], rtol=1e-6)
        off_m = off_m @ (A + B @ K).T + box_m * signs[:, k]
        np.testing.assert_allclose(off_m.max(axis=0), levels_m[k], rtol=1e-6)


def test_both_keep_the_band_where_nominal_control_leaves_it(tmp_path):
    scenarios = [{"name": "normal"}]
    study = wdn_rmpc.load_study("paper-table1", days=3, controllers=["nompc", "ccmpc", "tubempc"], scenarios=scenarios)
    nominal, *rivals = wdn_rmpc.run(study, tmp_path, jobs=1).summary.itertuples()
    assert nominal.violation_hours > 0
    for rival in rivals:
        assert rival.violation_hours == rival.solver_failures == 0
        assert 1 < rival.adjusted_cost_per_day / nominal.adjusted_cost_per_day < 1.3
