"""A plan, and its files."""

import json
import time
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.model.history import HOUR_S
from wdn_rmpc.planning.folder import WORK
from wdn_rmpc.planning.state import FORMAT, MAX_MB, Handover, read_handover
from wdn_rmpc.results.read import write_table
from wdn_rmpc.text import read_text, write_text

FILES = ("plan.json", "plan.csv", "pumps.csv", "plan.png")


@dataclass(frozen=True, eq=False)
class Plan:
    """`hours` is plan.csv and `pumps` is pumps.csv. `tanks` has the reading, the level gone by and the band of each."""

    study: str
    controller: str
    start: datetime
    guaranteed: bool  # no limit is at risk in any hour of the plan, and nothing is `unproven`
    guaranteed_hours: int  # for so many, every limit holds for all errors within their bounds
    verdict: str
    risks: list[str]
    notes: list[str]
    cautions: list[str]  # those of the notes that need a person: a doubted reading, or a last plan set aside
    currency: str
    hours: pd.DataFrame = field(repr=False)
    pumps: pd.DataFrame = field(repr=False)
    tanks: pd.DataFrame = field(repr=False)
    handover: Handover = field(repr=False)
    unproven: str = ""  # why the bounds on the errors cannot be relied on now
    differences: list[str] = field(default_factory=list)  # between the plant and its file, which the plan allows for
    plant: dict[str, list[dict[str, Any]]] = field(default_factory=dict, repr=False)  # its pumps and zones of late

    @property
    def mode(self) -> str:
        """Whether to carry out `pumps`, or to leave the pumps to their own controls."""
        return "local" if self.handover.handed_back else "schedule"

    @property
    def expected_cost(self) -> float:
        """Of the controlled stations' energy."""
        return float(self.hours.cost.sum())

    @property
    def edges_h(self) -> Array:
        """When each row of `hours` begins, and the last ends. The first is short if the plan starts within an hour."""
        first, second = (datetime.fromisoformat(time) for time in self.hours.time[:2])
        return np.append(0, (second - first).total_seconds() / 3600 + np.arange(len(self.hours)))

    @property
    def energy_kwh(self) -> float:
        return float(self.hours.energy_kwh.sum())


def check_replaceable(folder: Path, previous: object = None) -> None:
    """A plan may replace an earlier one, even a damaged one that it was to follow on from, and nothing else."""
    if folder.is_file():
        raise InputError(f"{folder} is a file. Give a folder as --out.")
    if (folder / WORK).exists():  # a plan is being written, or was when its run was killed
        return
    own = folder / "plan.json"
    if (
        isinstance(previous, str | Path)
        and own.is_file()
        and Path(previous).resolve() in (folder.resolve(), own.resolve())
    ):
        return
    if (found := [name for name in FILES if (folder / name).exists()]) and not _holds_a_plan(folder):
        raise InputError(
            f"{folder / found[0]} exists, and is not from a plan. Choose another --out, or add --overwrite."
        )


def _holds_a_plan(folder: Path) -> bool:
    with suppress(InputError):
        return bool(read_handover(folder / "plan.json"))
    with suppress(InputError):
        return read_text(folder / "plan.csv", MAX_MB).startswith("hour,time,price,price_known,")
    return False


def check_not_superseded(plan: Plan, folder: Path, begun_s: float, overwrite: bool) -> None:
    """By a plan that was asked for after this one, or that is for a later hour."""
    try:
        theirs, data = read_handover(folder), json.loads(read_text(folder / "plan.json", MAX_MB))
        their_s = datetime.fromisoformat(data["start"]).timestamp()
        made_s = datetime.fromisoformat(data["made"]).timestamp() if "made" in data else 0
    except (InputError, KeyError, ValueError, TypeError):
        return
    now_s = time.time()
    if begun_s < made_s <= now_s:  # one from the future means that the machine's clock was put back
        raise InputError(f"{folder} has a plan that was asked for after this one. That plan is kept, and this dropped.")
    ahead_s, own_s = theirs.start_s - plan.handover.start_s, plan.start.timestamp()
    is_later = ahead_s > 0 and their_s > own_s and theirs.model == plan.handover.model
    is_look_ahead = their_s > now_s and own_s <= now_s + HOUR_S / 2  # which must not stop a plan for now
    if is_later and not (is_look_ahead or overwrite):
        raise InputError(
            f"{folder} has a plan for {ahead_s / HOUR_S:.0f} h after this one, which is kept. Check --time, choose "
            "another --out, or add --overwrite."
        )


def save_plan(plan: Plan, folder: Path, begun_s: float | None = None) -> None:
    """The tables and plan.json, which is whole in itself. `begun_s` is when the plan was asked for."""
    facts = ("study", "controller", "guaranteed", "guaranteed_hours", "verdict", "risks", "notes", "cautions")
    data = {"format": FORMAT, "version": version("wdn-rmpc"), "start": plan.start.isoformat(timespec="minutes")}
    data["made"] = datetime.fromtimestamp(begun_s or time.time(), UTC).isoformat()
    data |= {name: getattr(plan, name) for name in (*facts, "mode", "currency", "expected_cost", "energy_kwh")}
    data |= {name: getattr(plan, name) for name in ("unproven", "differences", "plant")}
    data |= {name: _records(getattr(plan, name)) for name in ("tanks", "hours", "pumps")}
    write_text(folder / "plan.json", json.dumps(data | {"handover": plan.handover.model_dump()}, indent=1) + "\n")
    write_table(folder / "plan.csv", plan.hours)
    # A hand-back keeps its rows: a job that knows nothing of `mode` would take an empty table to stop every pump.
    write_table(folder / "pumps.csv", plan.pumps.assign(mode=plan.mode))


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """A limit that is absent becomes null."""
    return json.loads(table.to_json(orient="records"))
