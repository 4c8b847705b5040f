"""Plans are made in another process, so that one which hangs or crashes can be ended while the scans go on."""

import tempfile
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from wdn_rmpc.config.schema import Study
from wdn_rmpc.planning.plan import save_plan
from wdn_rmpc.planning.planner import make_plan
from wdn_rmpc.setup.progress import Observer
from wdn_rmpc.simulation.parallel import worker_processes


class Order(NamedTuple):
    """The arguments of one `plan`."""

    study: Study
    time: datetime
    archive: Path | None
    unavailable: list[str]
    previous: str | None  # the text of plan.json
    peak_kw: float = 0.0
    levels_m: Mapping[str, float] = {}
    running: list[str] | None = None

    def make(self) -> str:
        """The text of plan.json."""
        with tempfile.TemporaryDirectory(prefix="wdn-rmpc-") as name:
            folder = Path(name)
            if self.previous:
                (folder / "plan.json").write_text(self.previous, "utf-8")
            plan = make_plan(
                self.study,
                self.levels_m,
                self.time,
                Observer(),
                levels_file=self.archive,
                running=self.running,
                previous=folder if self.previous else None,
                peak_kw=self.peak_kw,
                unavailable=self.unavailable,
            )
            save_plan(plan, folder, self.time.timestamp())
            return (folder / "plan.json").read_text("utf-8")


class Worker(Protocol):
    def submit(self, order: Callable[[], str]) -> Future[str]: ...

    def stop(self) -> None:
        """End the work in hand. More may be submitted later."""


class ProcessWorker:
    def __init__(self) -> None:
        self._stack = ExitStack()
        self._executor: Any = None

    def submit(self, order: Callable[[], str]) -> Future[str]:
        try:
            self._executor = self._executor or self._stack.enter_context(worker_processes(1))
            return self._executor.submit(order)
        except (OSError, RuntimeError) as error:  # no process could be started, or the last has died
            failed: Future[str] = Future()
            failed.set_exception(error)
            return failed

    def stop(self) -> None:
        if self._executor:
            self._executor.shutdown(kill_workers=True)
        self._executor = None
        self._stack.close()
