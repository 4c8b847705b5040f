"""What one hour's plan hands to the next: the controller's state, and the pumps' recent starts."""

import json
import math
import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, Self

from pydantic import Field, field_validator

from wdn_rmpc.control.state import ControllerState, Stored
from wdn_rmpc.errors import InputError, suggest
from wdn_rmpc.model.exchange import Switch
from wdn_rmpc.model.history import HOUR_S, PumpHistory
from wdn_rmpc.model.surrogate import Model, Outline
from wdn_rmpc.model.switching import history_of
from wdn_rmpc.planning.course import Course
from wdn_rmpc.planning.evidence import Check
from wdn_rmpc.planning.folder import LOCK, locked
from wdn_rmpc.setup.clock import Clock
from wdn_rmpc.text import read_text

FORMAT = 1  # of plan.json
MAX_MB = 20
STALE_H = 24  # by then nothing says what the pumps have done


class Memory(ControllerState):
    """The controller's own state, and the pumps' recent past, which in a run the plant reports."""

    pumps: dict[int, list[PumpHistory]] = Field(default_factory=dict)  # by fixed-speed station; times count from now

    @classmethod
    def of(cls, state: ControllerState, switches: Mapping[int, Sequence[Switch]], hour: int) -> Self:
        pumps = {i: [history_of(own, hour).counted_from(hour * HOUR_S) for own in each] for i, each in switches.items()}
        return cls.model_validate(dict(state) | {"pumps": pumps})

    def pumps_after(self, hours: int) -> dict[int, list[PumpHistory]]:
        return {i: [pump.counted_from(hours * HOUR_S) for pump in each] for i, each in self.pumps.items()}

    @field_validator("pumps", mode="before")
    @classmethod
    def _in_seconds(cls, pumps: Any) -> Any:
        """Earlier releases stored each pump as a table, in hours ago."""

        def converted(pump: Any) -> Any:
            if not isinstance(pump, dict):
                return pump
            starts = tuple(-ago for ago in pump["started_h_ago"])
            return history_of(Switch(pump["running"], pump["held_h"], starts), 0)

        return {i: [converted(pump) for pump in each] for i, each in dict(pumps).items()}


class Handover(Stored):
    """`now` serves a second plan for the same hour."""

    model: str
    start_s: float
    now: Memory
    next: Memory
    switched_s: dict[str, list[int]] = Field(default_factory=dict)  # as `switched.py` says, to the plan's end
    handed_back: str = ""  # why the first hour is left to the file's own rules
    courses: dict[str, Course] = Field(default_factory=dict)  # by tank
    checks: list[Check] = Field(default_factory=list)  # of the last day's plans against the readings that followed
    out: list[str] = Field(default_factory=list)  # the pumps that were out of service
    tripped: dict[str, float] = Field(default_factory=dict)  # pumps that were off when they should have run, and when


def signature(model: Outline) -> str:
    """What two plans have to share."""
    stations = [[station.name, station.steps.names if station.steps else []] for station in model.stations]
    return json.dumps([model.fingerprint, model.storage.state_names, stations], ensure_ascii=False)


def read_handover(path: Path) -> Handover:
    path = path / "plan.json" if path.is_dir() else path
    text = read_text(path, MAX_MB)
    try:
        data = json.loads(text)
        found, handover = data["format"], data["handover"]
        if found == FORMAT:
            return Handover.model_validate(handover)
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise InputError(f"{path} is damaged, or is not a plan.") from None
    raise InputError(f"{path} has format {found}, and this version reads {FORMAT}.")


def found_at(path: Path) -> tuple[Handover | None, list[str]]:
    """An hourly job must outlive a plan that is not there yet, or that a crash has damaged."""
    folder = path if path.is_dir() else path.parent
    is_shared = os.access(folder / LOCK, os.W_OK) and os.access(folder, os.W_OK)  # or else it is a copy, or read-only
    with locked(folder) if is_shared else nullcontext():
        if not (path / "plan.json" if path.is_dir() else path).exists():
            return None, [f"There is no plan in {path}, so this is the first."]
        try:
            return read_handover(path), []
        except InputError as fault:
            return None, [f"The previous plan is set aside: {fault}"]


def why_unfit(previous: Handover, model: Outline, clock: Clock) -> str:
    """Empty if this plan can follow on from it."""
    hours = hours_since(previous, clock)
    if previous.model != signature(model) or not all(_fits(each, model) for each in (previous.now, previous.next)):
        return "it is for another network, or for other stations"
    if hours < 0:
        return f"it starts {-hours} h after this one; check --time"
    return f"it is stale, at {hours} hours old" if hours >= STALE_H else ""


def recall(
    previous: Handover | None, running: Collection[str] | None, model: Model, clock: Clock, horizon_hours: int
) -> tuple[Memory, list[str]]:
    """The memory for this hour, and what had to be assumed. `running` outranks what the last plan left running."""
    steps = {i: station.steps for i, station in enumerate(model.stations) if station.steps}
    found = _running_steps(running or (), model)
    if previous is None or (steps and not previous.next.pumps):
        pumps = {i: [PumpHistory(on) for on in each] for i, each in found.items()}
        notes = ["Every fixed-speed pump is taken to be off. Name those that run with --running."] * (running is None)
        notes.append("Without a --previous plan, no pump is taken to have started in the last day.")
        return Memory(pumps=pumps), notes if steps else []

    memory, notes = _aged(previous, clock)
    memory = _for_horizon(memory, model, horizon_hours).model_copy(update={"decision": None})
    if running is not None:
        pumps = {i: [pump.switched(on, 0) for pump, on in zip(memory.pumps[i], found[i], strict=True)] for i in steps}
        memory = memory.model_copy(update={"pumps": pumps})
    return memory, notes


def hours_since(previous: Handover, clock: Clock) -> int:
    return math.floor((clock.start.timestamp() - previous.start_s) / 3600 + 0.5)


def _aged(previous: Handover, clock: Clock) -> tuple[Memory, list[str]]:
    hours = hours_since(previous, clock)
    if hours <= 1:
        return previous.next if hours else previous.now, []
    note = f"The previous plan is {hours} hours old, so the model's errors and the pumps' starts since are unknown."
    return Memory(pumps=previous.next.pumps_after(hours - 1)), [note]


def _fits(memory: Memory, model: Outline) -> bool:
    steps = {i: len(station.steps.names) for i, station in enumerate(model.stations) if station.steps}
    states = [*memory.errors_m, *([] if memory.expected_m is None else [memory.expected_m])]
    sizes = {i: len(each) for i, each in memory.pumps.items()}
    sound = len(memory.bounds_lps) == len(states) and min(memory.bounds_lps, default=0) >= 0
    sound &= len(memory.filling) <= len(states) and len(memory.sensors) in (0, len(model.tanks))
    return sound and sizes in (steps, {}) and all(len(each) == len(model.storage.area_m2) for each in states)


def _running_steps(running: Collection[str], model: Model) -> dict[int, list[bool]]:
    """Pumps in series form one step, which any of them names. A bypass is the step below every pump."""
    found, known = {}, []
    for i, station in enumerate(model.stations):
        if steps := station.steps:
            aliases = [{name, *name.split("+")} for name in steps.names]
            found[i] = [not names.isdisjoint(running) for names in aliases]
            found[i][0] |= steps.bypass_first and any(found[i])
            known += [name for names in aliases for name in sorted(names)]
    for name in running:
        if name not in known:
            hint = suggest(name, known) if known else "The study has none, so leave it out."
            raise InputError(f"--running: there is no controlled fixed-speed pump {name!r}. {hint}")
    return found


def _for_horizon(memory: Memory, model: Model, hours: int) -> Memory:
    """The last plan is only where a search starts, so one of another shape is let go."""
    stations, last = len(model.stations), memory.timetable
    if memory.shares is not None and memory.shares.shape != (hours * stations,):
        memory = memory.model_copy(update={"shares": None})
    if last:
        steps = {i: (hours, len(each)) for i, each in memory.pumps.items()}
        found = last.states_m.shape, last.flow_lps.shape, last.on.shape, {i: d.shape for i, d in last.duty.items()}
        all_steps = sum(map(len, memory.pumps.values()))
        if found != ((hours, len(model.error_m)), (hours, stations), (hours, all_steps), steps):
            memory = memory.model_copy(update={"timetable": None})
    return memory
