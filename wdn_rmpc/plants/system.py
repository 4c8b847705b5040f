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
    moved, size = np.empty(len(head)), 0.0
    for j in range(len(head)):
        moved[j] = shape(max(share[j], 0.0)) - last[0, j]
        size += moved[j] ** 2
        last[0, j] += moved[j]
    for i in range(len(head)):
        if learn and size > 1e-8:
            miss = head[i] - last[1, i]
            for j in range(len(head)):
                miss -= rise[i, j] * moved[j]
            for j in range(len(head)):
                # A station's own flow explains most of its head, so it takes most of the correction.
                rise[i, j] += miss * moved[j] * (4 if j == i else 1) / (size + 3 * moved[i] ** 2)
            rise[i, i] = min(max(rise[i, i], 0.01), 1e3)
        last[1, i] = head[i]


@kernel
def _curve(rise: Array, last: Array, reference: Array, flow: Array, i: int) -> System:
    base = last[1, i]
    for j in range(len(flow)):
        base += rise[i, j] * ((0.0 if j == i else shape(max(flow[j], 0.0) / reference[j])) - last[0, j])
    return base, rise[i, i], reference[i]
