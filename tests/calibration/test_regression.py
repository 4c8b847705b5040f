"""The regression, against the same problem written out in full."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from wdn_rmpc.estimation.linearisation import Linearisation
from wdn_rmpc.estimation.regression import Noise, added, evidence_for, pruned


def problem(seed, truth, intervals=30):
    rng = np.random.default_rng(seed)
    by_cause, by_demand = rng.normal(size=(intervals, 3, 4)), rng.normal(size=(intervals, 3, 2))
    columns = [rng.normal(size=(intervals, 2)), rng.normal(size=(intervals, 2))]
    places, design = [np.array([4, 5]), np.array([5, 6])], np.pad(by_cause, ((0, 0), (0, 0), (0, 3)))
    for zone in range(2):
        design[..., places[zone]] += by_demand[..., [zone]] * columns[zone][:, None]
    observed = design @ truth + np.einsum("kiz,kz->ki", by_demand, rng.normal(0, 0.5, (intervals, 2)))
    return Linearisation(observed + rng.normal(0, 0.2, observed.shape), by_cause, by_demand, columns, places, 7), design


@pytest.mark.parametrize("seed", range(3))
def test_the_posterior_and_the_evidence_are_those_of_the_whole_problem(seed):
    linear, design = problem(seed, np.array([0.3, 0, -1, 0, 0.5, 0.2, 0]))
    is_seen = np.random.default_rng(seed).random(linear.observed.shape) > 0.2
    noise = Noise(np.full(3, 0.04), np.full(3, 0.01), np.full(2, 0.25))
    normal = linear.normal(noise.weights(linear.by_demand, np.zeros((30, 3, 3)), is_seen))

    seen = is_seen.ravel()
    covariance = block_diag(*(0.25 * each @ each.T + 0.04 * np.eye(3) for each in linear.by_demand))[np.ix_(seen, seen)]
    full, observed = design.reshape(90, 7)[seen], linear.observed.ravel()[seen]
    assert normal.posterior(np.ones(7, bool))[0] == pytest.approx(
        full.T @ np.linalg.solve(covariance + full @ full.T, observed)
    )
    without, with_it = (
        multivariate_normal.logpdf(observed, cov=covariance + f @ f.T) for f in (full[:, :0], full[:, :1])
    )
    assert evidence_for(normal.evidence[0], normal.information[0, 0]) == pytest.approx(with_it - without)


def test_only_real_causes_are_kept_and_the_noise_is_found():
    truth = np.array([0.3, 0, -1, 0, 0.5, 0.2, 0])
    linear, _ = problem(0, truth, 600)
    linear.observed[::50, 0] += 30
    noise, is_seen = Noise(np.ones(3), np.full(3, 1e-4), np.ones(2)), np.ones((600, 3), bool)
    for _ in range(30):
        weights = noise.weights(linear.by_demand, np.zeros((600, 3, 3)), is_seen)
        normal = linear.normal(weights)
        residuals = linear.residuals(normal.posterior(np.ones(7, bool))[0])
        noise.update(residuals, weights, linear.by_demand, is_seen[:, 0], np.zeros(2))
    assert np.sqrt([*noise.own, *noise.disturbed]) == pytest.approx([0.2, 0.2, 0.2, 0.5, 0.5], rel=0.2)
    assert (pruned(normal, np.ones(7, bool), [(np.array([i]), 3.0) for i in range(7)]) == (truth != 0)).all()
    assert (added(normal, np.zeros(7, bool), range(7)) == (truth != 0)).all()


def test_a_gross_error_starts_as_an_outlier_and_a_file_that_is_far_off_does_not():
    errors = np.column_stack([np.full(9, 50.0), [0.1] * 8 + [50.0], np.full(9, 50.0)])
    noise = Noise(np.full(3, 0.04), np.full(3, 0.01), np.ones(1))
    noise.suspect(errors, np.tile([True, True, False], (9, 1)))
    assert np.argwhere(noise.outlying[:, :2]).tolist() == [[8, 1]]
