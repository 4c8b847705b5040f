"""When a pump or a valve was on, from the samples of its state."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.history import HOUR_S
from wdn_rmpc.signals.history.series import Series


@dataclass(frozen=True)
class SwitchLog:
    """A switch came at some moment of the `window_s` before it was `seen_s`."""

    series: Series
    sampled_s: Array  # the times of the samples that say on or off
    was_on: bool  # at the first of them
    seen_s: Array
    window_s: Array

    @classmethod
    def of(cls, series: Series) -> Self:
        is_plain = np.abs(series.values - 0.5) > 0.48  # a mean over a step in which it switched says neither
        times_s, is_on = series.times_s[is_plain], series.values[is_plain] > 0.5
        changes, gaps_s = np.diff(is_on), np.diff(times_s)
        is_on_change = changes.sum() > 0.8 * len(changes)  # such a log gives the very moment
        longest_s = 0.0 if is_on_change or not len(gaps_s) else 3 * np.median(gaps_s)
        windows_s = np.where(gaps_s <= longest_s, gaps_s, 0.0)
        return cls(series, times_s, bool(is_on[:1].any()), times_s[1:][changes], windows_s[changes])

    @property
    def times_s(self) -> Array:
        """The best guess of each switch's moment."""
        return np.round(self.seen_s - self.window_s / 2)

    @property
    def turns_on(self) -> Array:
        return (np.arange(len(self.seen_s)) % 2 == 0) != self.was_on

    def is_on(self, times_s: Array) -> Array:
        return (np.searchsorted(self.times_s, times_s, side="right") % 2 == 1) != self.was_on

    def is_known(self, times_s: Array) -> Array:
        """A lost row or two are bridged."""
        bounds_s = np.concatenate([[-np.inf], self.sampled_s, [np.inf]])
        after = np.searchsorted(bounds_s, times_s, side="right")
        step_s = np.median(np.diff(self.series.times_s)) if len(self.series.times_s) > 1 else 0.0
        is_bridged = bounds_s[after] - bounds_s[after - 1] <= max(HOUR_S, 2 * min(step_s, HOUR_S))
        return is_bridged | (np.abs(self.series.at(times_s) - 0.5) > 0.48)
