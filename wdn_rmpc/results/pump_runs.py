"""When each pump ran, how fast, and at what flow: the rows of pump_runs.csv."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

from wdn_rmpc.model.exchange import Hour
from wdn_rmpc.network.elements import HOUR_S, Pump

LOGGED_H = 7 * 24  # a year of them would outweigh all other results; the replay files have every setting
SAME_SPEED = 0.01


def runs_within(hour: int, done: Hour, pumps: Sequence[Pump]) -> Iterator[tuple[str, float, float, float, float]]:
    """A row for each stretch of this hour in which a pump held its speed."""
    seconds, speeds, flows_lps = done.step_s, done.step_pump_speed, done.step_pump_lps
    if hour >= LOGGED_H or seconds is None or speeds is None or flows_lps is None:
        return
    edges_s = [0, *accumulate(seconds.tolist())]
    for pump, speed, flow_lps in zip(pumps, speeds.T.tolist(), flows_lps.T.tolist(), strict=False):
        changes = [step for step in range(1, len(speed)) if abs(speed[step] - speed[step - 1]) > SAME_SPEED]
        for first, end in pairwise([0, *changes, len(speed)]):
            if speed[first] > 0 and (length_s := edges_s[end] - edges_s[first]):
                mean_speed, mean_lps = (
                    round(sum((edges_s[i + 1] - edges_s[i]) * each[i] for i in range(first, end)) / length_s, 4)
                    for each in (speed, flow_lps)
                )
                on_h, off_h = (round(hour + edges_s[step] / HOUR_S, 4) for step in (first, end))
                yield pump.name, on_h, off_h, mean_speed, mean_lps
