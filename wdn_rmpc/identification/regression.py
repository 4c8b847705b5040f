"""Weighted least squares on the surrogate's variables."""

from dataclasses import dataclass, replace

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.identification.states import at_limit
from wdn_rmpc.model.storage import Storage
from wdn_rmpc.model.surrogate import Linear
from wdn_rmpc.plants.record import Record

RIDGE = 1e-4  # keeps a variable that hardly moved from getting a wild coefficient
DISCOUNT = 0.01  # of an hour's weight, for a full or empty tank: such hours decide only where there are no others


@dataclass(frozen=True)
class Sample:
    """Hours to fit, with the weight of each."""

    record: Record
    storage: Storage
    weight: Array
    relevant: Array | bool = True  # by variable; the others get no coefficient

    def __getitem__(self, rows: Array) -> "Sample":
        return replace(self, record=self.record[rows], weight=self.weight[rows])

    def around(self, relevant: Array, state: int | None = None) -> "Sample":
        """For a fit to these variables of one zone, and of this state if it is one's."""
        blocked = at_limit(self.storage, self.record)
        discounts = blocked[:, relevant[: blocked.shape[1]]].any(axis=1).astype(int)
        discounts += 0 if state is None else blocked[:, state]
        return replace(self, relevant=relevant, weight=self.weight * DISCOUNT**discounts)

    @property
    def x(self) -> Array:
        return self.storage.state(self.record.before_m)

    @property
    def at(self) -> tuple[Array, Array, Array, Array]:
        """The arguments of a `Linear`."""
        return self.x, self.record.flow_lps, self.record.hour, self.record.demand_lps

    def variables(self, without_flow: int | None = None) -> Array:
        """Columns of x, u and d."""
        u = self.record.flow_lps * (np.arange(self.record.flow_lps.shape[1]) != without_flow)
        return np.column_stack([self.x, u, self.record.demand_lps]) * self.relevant

    def linear(self, coefficients: Array, known: Array) -> Linear:
        """From a row of coefficients for each variable."""
        state, flow, demand = np.split(coefficients.reshape(len(coefficients), -1), [len(self.storage.area_m2), -1])
        return Linear(state=state.T, flow=flow.T, demand=demand[0], known=known.reshape(-1, demand.shape[1]))


def regress(columns: Array, target: Array, weight: Array, ridge: Array | float = RIDGE) -> tuple[Array, Array]:
    """The coefficients and the intercept."""
    centre, middle = np.average(columns, 0, weight), np.average(target, 0, weight)
    return (slopes := through_zero(columns - centre, target - middle, weight, ridge)), middle - centre @ slopes


def through_zero(
    columns: Array, target: Array, weight: Array, ridge: Array | float = RIDGE, rising: Array | None = None
) -> Array:
    """The coefficients of a fit with no intercept. Those marked `rising` may not be negative."""
    weighed = columns.T * (weight / weight.sum())
    size = np.sqrt(np.einsum("ij,ji->i", weighed, columns))
    size[size < 1e-9] = np.inf
    gram = weighed @ columns / np.outer(size, size) + np.eye(len(size)) * ridge
    right = (weighed / size[:, None]) @ target
    if rising is None:
        return (np.linalg.solve(gram, right).T / size).T
    root = np.linalg.cholesky(gram)
    bounds = np.where(rising, 0, -np.inf), np.inf
    from scipy.optimize import lsq_linear  # slow to import, and a plan fits nothing

    return lsq_linear(root.T, np.linalg.solve(root, right), bounds, method="bvls").x / size
