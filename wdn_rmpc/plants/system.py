"""What the network asks of each controlled station, learned from EPANET's solutions as they come."""

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.jit import kernel
from wdn_rmpc.plants.operating_point import System, shape


class SystemCurves:
    """head = base + rise @ shape(flow / reference), through the last solution.

    `rise` gets a Broyden update whenever two solutions at one instant differ in the stations' flows alone.
    """

    def __init__(self, reference_lps: Array) -> None:
        count = len(reference_lps)
        self.reference_lps = reference_lps
        self._rise = np.eye(count)
        self._last = np.zeros((2, count))  # the shaped flows and the heads

    def observe(self, flow_lps: Array, head_m: Array, same_instant: bool) -> None:
        _update(self._rise, self._last, flow_lps / self.reference_lps, head_m, same_instant)

    def of(self, station: int, flow_lps: Array) -> System:
        """One station's curve while the others give these flows."""
        return _curve(self._rise, self._last, self.reference_lps, flow_lps, station)


@kernel
def _update(rise: Array, last: Array, share: Array, head: Array, learn: bool) -> None:
    moved = shape(np.maximum(share, 0.0)) - last[0]
    size = (moved * moved).sum()
    for i in range(len(head)):
        if learn and size > 1e-8:
            # A station's own flow explains most of its head, so it takes most of the correction.
            weighed = moved.copy()
            weighed[i] *= 4
            miss = head[i] - last[1, i] - (rise[i] * moved).sum()
            rise[i] += miss * weighed / (weighed * moved).sum()
            rise[i, i] = min(max(rise[i, i], 0.01), 1e3)
    last[0] += moved
    last[1] = head


@kernel
def _curve(rise: Array, last: Array, reference: Array, flow: Array, i: int) -> System:
    moved = shape(np.maximum(flow, 0.0) / reference) - last[0]
    moved[i] = -last[0, i]
    return last[1, i] + (rise[i] * moved).sum(), rise[i, i], reference[i]
