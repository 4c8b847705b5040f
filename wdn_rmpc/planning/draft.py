"""What the planner asks of a controller, and what it gets back."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from wdn_rmpc.model.exchange import Controller, Observation
from wdn_rmpc.model.history import HOUR_S
from wdn_rmpc.model.orders import Orders
from wdn_rmpc.model.surrogate import Outline
from wdn_rmpc.planning.course import Course
from wdn_rmpc.planning.envelope import Envelope
from wdn_rmpc.planning.evidence import Check
from wdn_rmpc.planning.levels import Readings
from wdn_rmpc.planning.reported import Reported
from wdn_rmpc.planning.schedule import Spell
from wdn_rmpc.planning.state import STALE_H, Handover, Memory, signature
from wdn_rmpc.planning.switched import Switched, switched_by_plan
from wdn_rmpc.setup.clock import Clock
from wdn_rmpc.setup.opened import Setup


class Request(NamedTuple):
    name: str  # of the controller
    new_controller: Callable[[], Controller]
    setup: Setup
    model: Outline
    clock: Clock
    observation: Observation
    previous: Handover | None
    running: Collection[str] | None
    switched: Switched
    readings: Readings
    trusts_levels: bool
    reported: Reported

    @property
    def out(self) -> list[str]:
        return [name for name in self.switched if not self.observation.orders.is_in_service(name)]


class Draft(NamedTuple):
    envelope: Envelope
    orders: Orders  # that the plan is judged by
    spells: list[Spell]
    notes: list[str]
    before: Memory
    after: Memory
    cautions: list[str]
    handed_back: str = ""  # why the first hour is left to the file's own rules

    def handover(self, request: Request, checks: list[Check]) -> Handover:
        return Handover(
            model=signature(request.model),
            start_s=request.clock.start.timestamp(),
            now=self.before,
            next=self.after,
            switched_s=switched_by_plan(request.switched, self.spells, request.clock),
            handed_back=self.handed_back,
            courses={name: self._course(request, name) for name in self.envelope.levels_m},
            checks=checks,
            out=request.out,
            tripped=dict(request.reported.tripped),
        )

    def _course(self, request: Request, name: str) -> Course:
        """It reaches back to the reading, which may still be the latest when the next plan is made."""
        envelope, i, start_s = self.envelope, request.model.tanks.index(name), request.clock.start.timestamp()
        sensor, row = self.after.sensors[i], request.readings.rows[i]
        if envelope.steps:
            times_s, levels_m = start_s + envelope.steps[0], envelope.steps[1][:, i]
        else:
            levels_m = np.append(envelope.now_m[i], envelope.levels_m[name].expected)
            times_s = start_s + HOUR_S * np.arange(len(levels_m), dtype=float)
        if sensor.fault in ("", "old") and row.age_s and (read_s := request.readings.now_s - row.age_s) < times_s[0]:
            times_s, levels_m = np.append(read_s, times_s), np.append(row.level_m, levels_m)
        kept = times_s <= start_s + STALE_H * HOUR_S
        expected_m, low_m, high_m = (line[:2] for line in envelope.levels_m[name])
        return Course(
            bounds_s=[start_s + request.clock.late_s * bool(envelope.steps), start_s + HOUR_S, start_s + 2 * HOUR_S],
            bounds_m=[
                (sensor.doubt_m,) * 2,
                *zip((expected_m - low_m).tolist(), (high_m - expected_m).tolist(), strict=True),
            ],
            times_s=times_s[kept].tolist(),
            levels_m=levels_m[kept].round(4).tolist(),
            doubt_m=sensor.doubt_m,
            is_hourly=not envelope.steps,
        )
