"""A plan as the service keeps it: the text of plan.json, and what that asks for at any time."""

import json
from collections.abc import Iterable
from datetime import datetime
from typing import Any, NamedTuple

from wdn_rmpc.model.history import HOUR_S


class Run(NamedTuple):
    name: str
    on_s: float
    off_s: float
    setting: float  # a pump's speed, or 1 for an open bypass or valve


class Issued:
    def __init__(self, text: str, asked_s: int, why: str) -> None:
        self.text, self.asked_s, self.why = text, asked_s, why
        self.data: dict[str, Any] = json.loads(text)
        starts_s = [_seconds(hour["time"]) for hour in self.data["hours"]]
        self.edges_s = [*starts_s, starts_s[-1] + HOUR_S]
        self.runs = [
            Run(row["pump"], _seconds(row["on"]), _seconds(row["off"]), row["speed"] or 1.0)
            for row in self.data["pumps"]
        ]

    @property
    def is_local(self) -> bool:
        return self.data["mode"] != "schedule"

    def withdrawn(self, why: str) -> dict[str, Any]:
        """Its data, with no order for a pump and no guarantee."""
        return self.data | {"mode": "local", "guaranteed": False, "guaranteed_hours": 0, "verdict": why, "pumps": []}

    def settings(self, names: Iterable[str], time_s: float) -> dict[str, float]:
        """0 is off or shut. A plan of whole hours may start a little later than it was asked for."""
        time_s = max(time_s, self.edges_s[0])
        on = {run.name: run.setting for run in self.runs if run.on_s <= time_s < run.off_s}
        return {name: on.get(name, 0.0) for name in names}

    def switches_s(self, after_s: float) -> list[float]:
        """The later times at which any setting changes."""
        return sorted({time_s for run in self.runs for time_s in (run.on_s, run.off_s) if time_s > after_s})

    def levels_m(self, tank: str, end: str = "") -> list[float]:
        """At each of `edges_s`. `end` is "_low" or "_high" for the envelope. Empty for a tank that it does not know."""
        start_m = [row["level_m"] for row in self.data["tanks"] if row["tank"] == tank]
        return start_m and start_m + [hour[f"level{end}_m:{tank}"] for hour in self.data["hours"]]


def _seconds(text: str) -> float:
    return datetime.fromisoformat(text).timestamp()
