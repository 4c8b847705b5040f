"""The tube of the disturbance feedback, against every vertex of the error set."""

from itertools import product

import numpy as np
import pytest

from wdn_rmpc.control.hydraulic.feedback import design_feedback

HOURS, TANKS, STATIONS, GENERATORS = 3, 2, 2, 2


@pytest.mark.parametrize("seed", range(5))
def test_the_tube_is_the_reach_of_the_vertices_and_no_station_is_asked_for_more_than_its_hour(seed):
    random = np.random.default_rng(seed)
    A = 0.8 * np.eye(TANKS) + random.uniform(0, 0.1, (HOURS, TANKS, TANKS))
    B = random.uniform(0, 0.15, (HOURS, STATIONS, 2, TANKS)) * [[1], [-1]]
    E = random.uniform(0, 0.1, (HOURS, GENERATORS, 2, TANKS)) * [[1], [-1]]
    feedback = design_feedback(A, B, E, np.full((2, HOURS, TANKS), 0.3))

    paths = []
    for g in product([1, 0, -1], repeat=HOURS * GENERATORS):  # the policy has a kink at 0
        sides, error_m, path = 1.0 * (np.reshape(g, (HOURS, GENERATORS, 1)) == [1, -1]), np.zeros(TANKS), []
        for k in range(HOURS):
            shares = sum((np.tensordot(sides[j], feedback.gains[k, j]) for j in range(k)), np.zeros((STATIONS, 2)))
            assert shares.min() >= -1e-9 and shares.sum(axis=1).max() <= 1 + 1e-7
            error_m = A[k] @ error_m + np.einsum("ad,adt->t", shares, B[k]) + np.tensordot(sides[k], E[k])
            path.append(error_m)
        paths.append(path)
    reach_m = np.array([-np.min(paths, axis=0), np.max(paths, axis=0)])
    np.testing.assert_allclose(reach_m, feedback.tube_m, atol=1e-9)
    assert (
        feedback.tube_m[:, -1].sum() < design_feedback(A, 0 * B, E, np.full((2, HOURS, TANKS), 0.3)).tube_m[:, -1].sum()
    )
