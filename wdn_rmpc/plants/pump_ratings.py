"""What EPANET leaves out of a pump: the flows at which it may run, and what its drive loses."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from wdn_rmpc.arrays import Array

# A drive of 100 hp, from the tables in the `fluids` package.
FULL_LOAD_EFFICIENCY = 0.97
_LOAD = np.array([0.016, 0.125, 0.25, 0.42, 0.5, 0.75, 1.0])
_EFFICIENCY = np.array([0.55, 0.89, 0.94, 0.95, 0.96, 0.97, FULL_LOAD_EFFICIENCY])


@dataclass(frozen=True)
class PumpRatings:
    """Each array has a row for each pump of the network. Flows are at speed 1."""

    duty_lps: Array
    flow_range_lps: Array  # the least and the most
    rated_kw: Array  # the drive's full load
    drive_efficiency: Array  # at full load; 1 where there is no drive, or it loses nothing

    @classmethod
    def ideal(cls, pumps: int) -> Self:
        return cls(np.zeros(pumps), np.tile([0, np.inf], (pumps, 1)), np.ones(pumps), np.ones(pumps))

    def drive_loss_kw(self, power_kw: Array) -> Array:
        """For the power that EPANET gives, with the pumps along the last axis."""
        usual = 1 / np.interp(power_kw / self.rated_kw, _LOAD, _EFFICIENCY) - 1
        return power_kw * usual * (1 / self.drive_efficiency - 1) / (1 / FULL_LOAD_EFFICIENCY - 1)
