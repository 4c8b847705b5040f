"""When each pump ran, how fast, and at what flow: the rows of pump_runs.csv."""

from collections.abc import Iterator, Sequence

import numpy as np

from wdn_rmpc.model.exchange import Hour
from wdn_rmpc.network.elements import HOUR_S, Pump

LOGGED_H = 7 * 24  # a year of them would outweigh all other results; the replay files have every setting
SAME_SPEED = 0.01


def runs_within(hour: int, done: Hour, pumps: Sequence[Pump]) -> Iterator[tuple[str, float, float, float, float]]:
    """A row for each stretch of this hour in which a pump held its speed."""
    seconds, speeds, flows_lps = done.step_s, done.step_pump_speed, done.step_pump_lps
    if hour >= LOGGED_H or seconds is None or speeds is None or flows_lps is None:
        return
    edges_h = hour + np.append(0, np.cumsum(seconds)) / HOUR_S
    for pump, speed, flow_lps in zip(pumps, speeds.T, flows_lps.T, strict=False):
        changes = np.flatnonzero(np.abs(np.diff(speed)) > SAME_SPEED) + 1
        for first, end in zip([0, *changes], [*changes, len(speed)], strict=True):
            if speed[first] > 0 and (length_s := seconds[first:end].sum()):
                means = seconds[first:end] @ np.array([speed[first:end], flow_lps[first:end]]).T / length_s
                on_h, off_h, mean_speed, mean_lps = np.round([edges_h[first], edges_h[end], *means], 4).tolist()
                yield pump.name, on_h, off_h, mean_speed, mean_lps
