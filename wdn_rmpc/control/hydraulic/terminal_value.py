"""Water that the pumps could hardly replace.

A tank may hold several days' water while its pumps barely keep up. One horizon then shows no harm in draining it,
but it would never be filled again.
"""

from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.history import DAY_H
from wdn_rmpc.plants.controlled_network import ControlledNetwork

BUSY = 0.8, 0.95  # shares of the file's own week in which the pumps run: from which it counts, and in full
WEEKS_AHEAD = 4  # whose loss a tank should hold, where it sinks though its pumps never rest
LOW_SHARE = 0.1  # of the tank's depth: so far under the wanted level, the water is worth the premium
PREMIUM = 1.5  # over pumping it in the dearest hour
WORST = 3.0  # times that depth: the worth rises so far, as a station's last litres take several times its mean energy


class Scarcity(NamedTuple):
    """By tank."""

    kwh_per_m3: Array  # 0 where the pumps have time to spare
    wanted_m: Array
    low_m: Array

    @classmethod
    def of(cls, controlled: ControlledNetwork) -> "Scarcity":
        network, baseline = controlled.network, controlled.baseline
        week, kwh_per_m3, busy = baseline.week, np.zeros(len(network.tanks)), np.ones(len(network.tanks))
        for station in controlled.stations:
            own, fills = network.places(station.pumps), list(station.fills)
            kwh = week.pump_kwh[:, own]
            running = np.mean([_share_of_time(each) for each in kwh.T])
            busy[fills] = np.minimum(busy[fills], np.interp(running, BUSY, [0, 1]))
            # The sum pays for stations in series, and for the dearest of those side by side.
            moved_m3 = baseline.step_l[:, own].sum() / len(station.stages) / 1000
            kwh_per_m3[[*fills, *station.feeds]] += kwh.sum() / max(moved_m3, 1e-9)
        recovers = week.full[DAY_H:].any(axis=0)
        daily_m = week.levels_m.reshape(-1, DAY_H, len(network.tanks)).mean(axis=1)
        weekly_loss_m = (daily_m[0] - daily_m[-1]).clip(0)
        wanted_m = daily_m.max(axis=0) + weekly_loss_m * np.where(busy < 1, 1, WEEKS_AHEAD)
        depth_m = np.array([tank.top_m - tank.bottom_m for tank in network.tanks])
        return cls(kwh_per_m3 * busy * ~recovers, wanted_m, wanted_m - LOW_SHARE * depth_m)

    def worth_per_m3(self, levels_m: Array, price_per_kwh: Array) -> Array:
        shortage = ((self.wanted_m - levels_m) / np.maximum(self.wanted_m - self.low_m, 1e-9)).clip(0, WORST)
        return np.asarray(PREMIUM * price_per_kwh.max(initial=0) * self.kwh_per_m3 * shortage**2)


def _share_of_time(kwh: Array) -> float:
    """For which a pump ran, from its energy in each hour. One that runs slowly has time to spare too."""
    return min(kwh.mean() / np.quantile(kwh[kwh > 0], 0.9), 1.0) if kwh.any() else 0.0
