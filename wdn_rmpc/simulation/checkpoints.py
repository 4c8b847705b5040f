"""Save a run as it goes, so that one which is stopped goes on from near there.

EPANET's state cannot be saved, but the plant is quick to simulate and the controller is slow. So a checkpoint holds the
decisions so far and the controller's state, and a resumed run takes the plant through those decisions again.
"""

import hashlib
import json
import time
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Protocol, Self, runtime_checkable

from wdn_rmpc.control.state import ControllerState, Stored
from wdn_rmpc.errors import InputError
from wdn_rmpc.model.exchange import Decision, Observation
from wdn_rmpc.model.frozen import Numbers
from wdn_rmpc.model.schedule import Schedule
from wdn_rmpc.results.runs import Task
from wdn_rmpc.results.store import Store
from wdn_rmpc.text import write_text

SAVE_EVERY_S = 60
_LIBRARIES = ("numpy", "scipy", "numba", "highspy")  # whose rounding can change a decision


class DivergedError(Exception):
    """A resumed run did not repeat the hour at which its checkpoint was saved."""


@runtime_checkable
class Stateful(Protocol):
    state: ControllerState

    def decide(self, observation: Observation) -> Decision: ...


class SavedDecision(Stored):
    flow_lps: Numbers
    duty: dict[int, Numbers]
    solver_failed: bool
    handed_back: str
    doubted: int
    schedule: Schedule | None


class Checkpoint(Stored):
    origin: str  # a digest of the inputs and the code
    task: str
    decisions: list[SavedDecision]
    solve_ms: list[float]
    state: ControllerState  # after those decisions
    next_hour: str  # a digest of the levels, the decision and the state that came next


@dataclass(frozen=True)
class Checkpoints:
    """Of a study's runs."""

    store: Store
    origin: str
    resumes: bool = True  # or else they are only written

    @classmethod
    def of(cls, store: Store) -> Self:
        """The source counts, as a checkout changes without a new version."""
        sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
        return cls(store, _digest(json.dumps(store.settings), *map(version, _LIBRARIES), *sources))

    def load(self, task: Task) -> Checkpoint | None:
        """None if it is missing, damaged, or of another origin."""
        try:
            saved = Checkpoint.model_validate_json(self.store.checkpoint_path(task).read_bytes())
        except (OSError, ValueError):
            return None
        return saved if (saved.origin, saved.task) == (self.origin, task.key) else None


class Resumable:
    """A controller that repeats the saved decisions, and then decides for itself and saves as it goes."""

    def __init__(self, controller: Stateful, checkpoints: Checkpoints, task: Task) -> None:
        self._controller, self._checkpoints, self._task = controller, checkpoints, task
        self._saved = checkpoints.load(task) if checkpoints.resumes else None
        self._decisions = list(self._saved.decisions) if self._saved else []
        self.solve_ms = list(self._saved.solve_ms) if self._saved else []
        self._saved_s = time.monotonic()
        if self._saved:
            controller.state = self._saved.state

    def decide(self, observation: Observation) -> Decision:
        if observation.hour < len(self._decisions):
            return Decision(**dict(self._decisions[observation.hour]))
        before, started = self._controller.state, time.perf_counter()
        decision = self._controller.decide(observation)
        solve_ms = round(1000 * (time.perf_counter() - started), 3)
        decided = SavedDecision(**vars(decision))
        if self._saved:
            if self._hour_digest(observation, decided) != self._saved.next_hour:
                raise DivergedError
            self._saved = None
        # After a failed solve the controller follows an earlier policy, which is no part of its state.
        if time.monotonic() >= self._saved_s + SAVE_EVERY_S and not decision.solver_failed:
            self._save(before, self._hour_digest(observation, decided))
        self._decisions.append(decided)
        self.solve_ms.append(solve_ms)
        return decision

    def _hour_digest(self, observation: Observation, decided: SavedDecision) -> str:
        state = self._controller.state
        return _digest(observation.levels_m.tobytes(), decided.model_dump_json(), state.model_dump_json())

    def _save(self, state: ControllerState, next_hour: str) -> None:
        checkpoint = Checkpoint(
            origin=self._checkpoints.origin,
            task=self._task.key,
            decisions=self._decisions,
            solve_ms=self.solve_ms,
            state=state,
            next_hour=next_hour,
        )
        with suppress(InputError):  # the disk may have room again by the time the run ends
            write_text(self._checkpoints.store.checkpoint_path(self._task), checkpoint.model_dump_json())
        self._saved_s = time.monotonic()


def _digest(*parts: str | bytes) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part.encode() if isinstance(part, str) else part)
    return digest.hexdigest()
