"""From the tanks' levels to the model's states, and back."""

from functools import cached_property

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.frozen import Frozen, Numbers
from wdn_rmpc.model.limits import Limits

OVERRUN_DEPTHS = 100  # as good as no upper limit, but finite for the solvers


class TankModel(Frozen):
    """A tank as the model sees it: a cylinder of the same volume."""

    name: str
    bottom_m: float
    top_m: float
    area_m2: float
    state: int | None  # None if no controlled station can steer it
    offset_m: tuple[float, float] = (0.0, 0.0)  # how far it strays from a state that it shares
    full_above_m: float | None = None  # if it is no state and stays full once it has filled
    overruns: bool = False  # it fills by an inlet of its own, which shuts at the top whatever the pumps do
    curve: Numbers | None = None  # rows of level and the cylinder's level, if its walls are not straight

    def volume_equivalent(self, level_m: Array) -> Array:
        return level_m if self.curve is None else np.interp(level_m, *self.curve.T)

    def level_m(self, equivalent_m: Array) -> Array:
        return equivalent_m if self.curve is None else np.interp(equivalent_m, *self.curve.T[::-1])


class Storage(Frozen):
    """A state is the level of one tank, or the area-weighted mean level of tanks that move together."""

    tanks: list[TankModel]

    @property
    def names(self) -> list[str]:
        return [tank.name for tank in self.tanks]

    @cached_property
    def state_names(self) -> list[str]:
        return ["+".join(np.array(self.names)[row > 0]) for row in self._members_m2]

    @property
    def area_m2(self) -> Array:
        """Of each state."""
        return self._members_m2.sum(axis=1)

    @cached_property
    def _members_m2(self) -> Array:
        count = len({tank.state for tank in self.tanks} - {None})
        return np.array([[tank.area_m2 * (tank.state == i) for tank in self.tanks] for i in range(count)])

    def volume_equivalent(self, levels_m: Array) -> Array:
        """For levels along the last axis, as in the next two methods."""
        equivalent_m = np.array(levels_m, dtype=float)
        for i, tank in enumerate(self.tanks):
            if tank.curve is not None:
                equivalent_m[..., i] = tank.volume_equivalent(equivalent_m[..., i])
        return equivalent_m

    def state(self, levels_m: Array) -> Array:
        return self.volume_equivalent(levels_m) @ self._members_m2.T / self.area_m2

    def reachable(self, states_m: Array) -> Array:
        """A prediction, held to the top of each tank that `overruns`."""
        tops_m = np.full(len(self.area_m2), np.inf)
        for tank in self.tanks:
            if tank.overruns and tank.state is not None:
                tops_m[tank.state] = tank.top_m
        return np.minimum(states_m, tops_m)

    def filling(self, levels_m: Array) -> Array:
        """Whether a tank that is usually full is not, and so draws water that the model does not know of."""
        full_m = [-np.inf if tank.full_above_m is None else tank.full_above_m for tank in self.tanks]
        return np.asarray((levels_m < full_m).any(axis=-1))

    def volume_m3(self, levels_m: Array) -> Array:
        return self.volume_equivalent(levels_m) @ [tank.area_m2 for tank in self.tanks]

    def band(self, limits: Limits) -> tuple[Array, Array]:
        """The states' limits. No plan fills a tank past its top, as the model does not hold there,
        unless the tank `overruns`: to keep that one below its top would mean pumping water that nobody needs.
        """
        lower, upper = np.full((2, len(self.area_m2)), [[-np.inf], [np.inf]])
        for tank, low, high in zip(self.tanks, limits.min_level_m, limits.max_level_m, strict=True):
            if tank.state is not None:
                low, high = tank.volume_equivalent(np.array([low, min(high, tank.top_m)])) - tank.offset_m
                high += OVERRUN_DEPTHS * (tank.top_m - tank.bottom_m) * tank.overruns
                lower[tank.state], upper[tank.state] = (
                    max(lower[tank.state], low),
                    min(upper[tank.state], high),
                )
        return lower, upper
