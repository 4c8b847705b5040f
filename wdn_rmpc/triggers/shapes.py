"""What good levels look like: high when power is cheap, and low when it is dear. The search begins from these.

All are shares of the room that `Layout` gives, by on or off, loop and period.
"""

from collections.abc import Iterator

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.signals.time_of_use.when import MINUTES
from wdn_rmpc.triggers.days import SLOT_MINUTES
from wdn_rmpc.triggers.layout import Layout

SPANS = ((0.05, 0.35), (0.1, 0.65), (0.35, 0.75), (0.6, 0.97), (0.3, 0.97), (0.1, 0.97))  # from dear to cheap
WIDTHS = (0.1, 0.5)  # how far on and off are drawn apart
PAIRS = ((0.03, 0.03), (0.1, 0.4), (0.45, 0.55), (0.2, 0.97), (0.6, 0.97), (0.97, 0.97))  # on and off in one period
BACKUP = (0.05, 0.25)  # on and off, for a pump that is seldom needed


class Shapes:
    def __init__(self, layout: Layout, price_per_kwh: Array, is_free: Array) -> None:
        """`price_per_kwh` is by type of day, slot and loop. Only the periods that are free may be changed."""
        self._layout, self._is_free, self.free_levels = layout, is_free, 2 * int(is_free.sum())
        slots = [
            np.roll(price_per_kwh[day], -since // SLOT_MINUTES, 0)[
                : ((until - since) % MINUTES or MINUTES) // SLOT_MINUTES
            ]
            for day, since, until in layout.periods
        ]
        price = np.column_stack([each.mean(axis=0) for each in slots])
        least, most = (extreme(price[:, is_free], axis=1, keepdims=True) for extreme in (np.min, np.max))
        self._tops_up = np.zeros(price.shape)  # in the period before each day's greatest rise in price
        types = np.array([day_type for day_type, _, _ in layout.periods])
        for own in (np.flatnonzero(types == day_type) for day_type in np.unique(types)):
            rise = np.roll(price[:, own], -1, axis=1) - price[:, own]
            self._tops_up[:, own] = (rise > 0) & (rise == rise.max(axis=1, keepdims=True))
        self._cheap = np.maximum((1 - (price - least) / (most - least + 1e-12)).clip(0, 1) ** 2, self._tops_up)

    def guesses(self, shares: Array) -> list[Array]:
        """The first has the file's own levels, where it has any."""
        layout, found = self._layout, []
        for low, high in SPANS:
            for width in WIDTHS:
                aim = low + (high - low) * self._cheap
                on = np.where(self._tops_up, high - width * (high - low) / 2, low + (aim - low) * (0.8 - width))
                found.append(np.array([on, aim + width * (high - aim)]))
        own = layout.shares(np.transpose([loop.own_m or (np.nan, np.nan) for loop in layout.loops])[..., None])
        backup = np.reshape(BACKUP, (2, 1, 1))
        own = np.where(np.isnan(own), np.where(layout.lags, backup, found[-1]), own.clip(0, 1))
        return [np.where(self._is_free, each, shares) for each in (own, backup, *found)]

    def in_one_period(self) -> Iterator[tuple[Array, Array]]:
        """Each period in turn, with each of a few very different pairs of levels."""
        for period in np.flatnonzero(self._is_free):
            for pair in PAIRS:
                yield np.arange(len(self._is_free)) == period, np.reshape(pair, (2, 1, 1))

    def directions(self, detail: float) -> Array:
        """In which the search moves each loop: a few that shift whole parts of the day, and `detail` on each level."""
        cheap, dear, top, none = self._cheap, 1 - self._cheap, self._tops_up, 0 * self._cheap
        broad = [[cheap, cheap], [dear, dear], [cheap - top, none], [none, dear], [top, top / 2]]
        single = np.eye(2 * len(self._is_free)).reshape(-1, 2, 1, len(self._is_free)) + none
        found = np.concatenate([broad, detail * single]) * self._is_free
        return found[found.any(axis=(1, 2, 3))]
