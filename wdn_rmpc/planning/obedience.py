"""What the pumps really did, by their logged states, against what the last plan told them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.estimation.switches import SwitchLog
from wdn_rmpc.model.history import DAY_S, HOUR_S, LONG_AGO_S
from wdn_rmpc.planning.state import Handover, hours_since
from wdn_rmpc.planning.switched import Switched
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.setup.clock import Clock
from wdn_rmpc.signals.history.series import History, Point, Series

GRACE_S = 300  # for an order to reach a pump, and for the pump to follow it
RETRY_S = DAY_S  # a pump that did not start is tried again after this, but is not trusted until it has run


@dataclass(frozen=True)
class Obedience:
    """Of the scheduled pumps and valves that have a recent state in the history."""

    switched: Switched
    disobeyed: dict[str, bool]  # each with whether it was to be on
    tripped: dict[str, float]  # when each last failed to run, counted as `Handover.start_s` is
    history: History  # with the last plan's own moments for the switches that it caused

    @classmethod
    def of(
        cls, history: History, now_s: float, controlled: ControlledNetwork, previous: Handover | None, clock: Clock
    ) -> Self:
        """`now_s` is the plan's time as the history counts."""
        top_s, series = now_s - clock.late_s, dict(history.series)
        since_s = -HOUR_S * hours_since(previous, clock) if previous else 0
        switched, disobeyed, tripped = {}, {}, dict(previous.tripped if previous else {})
        for name in (controlled.network.links[link] for link in controlled.switching_limits):
            log = SwitchLog.of(state) if (state := series.get(point := Point("state", name))) else None
            if not (log and len(log.sampled_s) and (log.is_known(np.array([now_s - HOUR_S + 1, now_s]))).any()):
                continue
            logged = [*[LONG_AGO_S] * log.was_on, *(log.times_s - top_s).astype(int).tolist()]
            own = previous.switched_s.get(name) if previous else None
            planned = [time_s + since_s for time_s in own or () if time_s + since_s < clock.late_s]
            samples_s = log.sampled_s
            if np.isinf(log.series.gap_s) and log.is_known(np.array([now_s]))[0]:  # its rows come on change
                samples_s = np.append(samples_s, now_s)
            samples_s = samples_s[samples_s - top_s > since_s + GRACE_S] - top_s
            is_on = log.is_on(samples_s + top_s)
            is_wrong = _is_wrong(planned, samples_s, is_on)
            if not previous or own is None or previous.handed_back:
                switched[name] = logged
            elif is_wrong.any():
                switched[name] = _spliced(planned, logged, since_s)
                disobeyed[name] = not is_on[is_wrong][-1]
            else:
                switched[name] = planned
            if log.window_s.max(initial=0) > GRACE_S or len(switched[name]) > len(logged):
                series[point] = _with_moments(log, np.array(switched[name], dtype=float) + top_s)
            if disobeyed.get(name) and not is_on[-1]:
                tripped[name] = clock.asked.timestamp()
            elif is_on.any():
                tripped.pop(name, None)
        return cls(switched, disobeyed, tripped, replace(history, series=series))

    def left_out(self, controlled: ControlledNetwork, clock: Clock) -> list[str]:
        """A pump that may have tripped is planned without, if its station has another. Or else it has to be tried."""
        found, recent = [], [name for name, at_s in self.tripped.items() if clock.asked.timestamp() - at_s < RETRY_S]
        for stage in (stage for station in controlled.stations for stage in station.stages):
            own = [pump.name for pump in stage.pumps if pump.name in recent]
            found += own if len(own) < len(stage.pumps) else []
        return found

    def cautions(self, left_out: Sequence[str]) -> list[str]:
        texts = [
            f"{name} ran when the last plan had it off. Check whether it is under local or manual control."
            for name, was_due in self.disobeyed.items()
            if not was_due
        ]
        for name in {**self.tripped, **{name: 0 for name, was_due in self.disobeyed.items() if was_due}}:
            remedy = "Plans may count on it, so name it with --unavailable while it is out."
            if name in left_out:
                remedy = "This plan does without it, until it is seen running or a day has passed."
            texts.append(f"{name} was off when a plan had it on, so it may have tripped. {remedy}")
        return texts


def _is_wrong(planned_s: Sequence[int], samples_s: Array, is_on: Array) -> Array:
    """A sample near a planned switch may show either side of it."""
    before, after = (np.searchsorted(planned_s, samples_s + shift_s, side="right") for shift_s in (-GRACE_S, GRACE_S))
    return (before == after) & ((after % 2 == 1) != is_on)


def _spliced(planned_s: list[int], logged_s: list[int], since_s: int) -> list[int]:
    """The plan's switches up to its own start, and the log's from then on."""
    times_s = [time_s for time_s in planned_s if time_s < since_s]
    earlier = sum(time_s < since_s for time_s in logged_s)
    return [*times_s, *[since_s] * ((len(times_s) - earlier) % 2), *logged_s[earlier:]]


def _with_moments(log: SwitchLog, switched_s: Array) -> Series:
    """Two rows around each switch that is known better than the log tells."""
    series, turns_on = log.series, np.arange(len(switched_s)) % 2 == 0
    is_new = (switched_s > series.times_s[0]) & (switched_s < series.times_s[-1]) & ~np.isin(switched_s, log.times_s)
    moments_s, turns_on = switched_s[is_new], turns_on[is_new]
    is_kept = np.abs(series.times_s[:, None] - moments_s).min(axis=1, initial=np.inf) >= GRACE_S
    times_s = np.concatenate([series.times_s[is_kept], moments_s + 0.5, moments_s + 1])
    order = np.argsort(times_s, kind="stable")
    values = np.concatenate([series.values[is_kept], ~turns_on, turns_on])
    return replace(series, times_s=times_s[order], values=values[order])


def run_so_far(switched_s: Mapping[str, Sequence[int]], now_s: int) -> dict[str, dict[str, float]]:
    """For plan.json: whether each runs, and its starts and its hours over the last day."""
    found = {}
    for name, times_s in switched_s.items():
        spells_s = np.array([*times_s, *[now_s] * (len(times_s) % 2)]).reshape(-1, 2)
        found[name] = {
            "running": bool(len(times_s) % 2),
            "starts": int((spells_s[:, 0] > now_s - DAY_S).sum()),
            "run_hours": round(float(np.diff(spells_s.clip(now_s - DAY_S)).sum()) / HOUR_S, 2),
        }
    return found
