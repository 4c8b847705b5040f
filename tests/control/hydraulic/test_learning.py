"""What is made of a tank's misses."""

import numpy as np
import pytest

from wdn_rmpc.control.hydraulic.learning import estimate_parameters
from wdn_rmpc.control.state import Residual


@pytest.mark.parametrize("tanks", [1, 3])
@pytest.mark.parametrize(("share", "is_blamed"), [(0.8, False), (1.5, True)])
def test_a_pump_is_blamed_only_for_misses_that_the_demand_cannot_explain(share, is_blamed, tanks):
    """The levels end low, by this share of the demand's bound, in just those hours in which the pump runs."""
    misses = [
        Residual(
            error_m=[-0.2 * share * on] * tanks,
            slopes=[[-2.0, 0.0, 8.0 * on]] * tanks,
            demand_m=[-0.2] * tanks,
            hours=[1.0] * tanks,
        )
        for on in [0, 1] * 24
    ]
    speed = estimate_parameters(misses, np.ones(tanks), actuators=1).parameters[2]
    assert speed == pytest.approx(-0.2 * share / 8 * is_blamed, abs=0.004)
