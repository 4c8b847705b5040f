"""A premium on the terminal value of water that the pumps could hardly replace.

A tank may hold several days' water while its pumps barely keep up. One horizon then shows no harm in draining it,
but it would never be filled again.
"""

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hydraulic.parameters import Parameters
from wdn_rmpc.model.history import DAY_H
from wdn_rmpc.plants.controlled_network import ControlledNetwork


class RefillPremium:
    """By tank, from a week of the file's own operation."""

    def __init__(self, controlled: ControlledNetwork, parameters: Parameters) -> None:
        network, baseline, p = controlled.network, controlled.baseline, parameters
        week, kwh_per_m3, busy = baseline.week, np.zeros(len(network.tanks)), np.ones(len(network.tanks))
        for station in controlled.stations:
            own, fills = network.places(station.pumps), list(station.fills)
            kwh = week.pump_kwh[:, own]
            running = np.mean([_share_of_time(each) for each in kwh.T])
            busy[fills] = np.minimum(busy[fills], np.interp(running, p.busy_shares, [0, 1]))
            # The sum pays for stations in series, and for the dearest of those side by side.
            moved_m3 = baseline.step_l[:, own].sum() / len(station.stages) / 1000
            kwh_per_m3[[*fills, *station.feeds]] += kwh.sum() / max(moved_m3, 1e-9)
        recovers = week.full[DAY_H:].any(axis=0)
        daily_m = week.levels_m.reshape(-1, DAY_H, len(network.tanks)).mean(axis=1)
        weekly_loss_m = (daily_m[0] - daily_m[-1]).clip(0)
        self.kwh_per_m3 = kwh_per_m3 * busy * ~recovers  # 0 where the pumps have time to spare
        self._wanted_m = daily_m.max(axis=0) + weekly_loss_m * np.where(busy < 1, 1, p.weeks_held)
        self._step_m = p.premium_depth * np.array([tank.top_m - tank.bottom_m for tank in network.tanks])
        self._parameters = p

    def per_m3(self, levels_m: Array, price_per_kwh: Array) -> Array:
        p = self._parameters
        shortage = ((self._wanted_m - levels_m) / np.maximum(self._step_m, 1e-9)).clip(0, p.premium_steps)
        return np.asarray(p.premium * price_per_kwh.max(initial=0) * self.kwh_per_m3 * shortage**2)


def _share_of_time(kwh: Array) -> float:
    """For which a pump ran, from its energy in each hour. One that runs slowly has time to spare too."""
    return min(kwh.mean() / np.quantile(kwh[kwh > 0], 0.9), 1.0) if kwh.any() else 0.0
