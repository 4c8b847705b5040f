"""Hand runs to local processes or to a Dask cluster, and take them back as they end."""

import logging
import os
import signal
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, wait
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from pathlib import Path
from traceback import format_exception
from typing import Any

import loky
import numpy as np

from wdn_rmpc.errors import InputError, missing_extra
from wdn_rmpc.network.libraries import LIBRARY_VARIABLE, libraries
from wdn_rmpc.network.versions import version_for
from wdn_rmpc.results.runs import Outcome, Task
from wdn_rmpc.simulation.tasks import Bench

Report = Callable[[Task, int], None]  # a run, and how many of its hours are done
_LOST = Outcome(None, error="its worker stopped before the run ended, perhaps for lack of memory")


def run_tasks(
    bench: Bench,
    tasks: Sequence[Task],
    jobs: int | None,
    scheduler: str | None,
    scratch: Path,
    report: Report,
) -> Generator[tuple[Task, Outcome], None, None]:
    workers = min(jobs or loky.cpu_count(), len(tasks))
    if scheduler and tasks:
        yield from _on_cluster(bench, tasks, scheduler, report)
    elif workers > 1:
        yield from _in_processes(bench, tasks, workers, scratch, report)
    else:
        yield from ((task, bench.attempt(task, partial(report, task))) for task in tasks)


def _on_cluster(bench: Bench, tasks: Sequence[Task], address: str, report: Report) -> Iterator[tuple[Task, Outcome]]:
    """Dask cancels every run that is under way or waiting when it loses its scheduler."""
    lost = Outcome(None, error=f"the Dask scheduler at {address} was lost. Start it again, or leave out --scheduler")
    with _cluster(address) as client:
        for task, outcome in _gather(client.get_executor(pure=False), bench, tasks, None, report):
            cut_off = outcome is _LOST or (outcome.run is None and client.status != "running")
            yield task, lost if cut_off else outcome


def _in_processes(
    bench: Bench, tasks: Sequence[Task], workers: int, scratch: Path, report: Report
) -> Iterator[tuple[Task, Outcome]]:
    """A worker that dies takes its pool down. The runs that were under way then get a process each, in turn."""
    while tasks:
        lost = set()
        with worker_processes(workers) as executor:
            for task, outcome in _gather(executor, bench, tasks, scratch, report):
                if outcome is _LOST:
                    lost.add(task.key)
                else:
                    yield task, outcome
        tasks = [task for task in tasks if task.key in lost]
        for task in tasks[:workers]:
            with worker_processes(1) as executor:
                yield from _gather(executor, bench, [task], scratch, report)
        tasks = tasks[workers:]


def _gather(
    executor: Executor, bench: Bench, tasks: Sequence[Task], scratch: Path | None, report: Report
) -> Iterator[tuple[Task, Outcome]]:
    """Local workers count their hours in a file that all of them map."""
    counts = np.memmap(scratch, np.int64, "w+", shape=len(tasks)) if scratch else np.zeros(len(tasks), np.int64)
    pending = {}
    for i, task in enumerate(tasks):
        # A controller that cannot be sent must fail only its own runs.
        own = {name: make for name, make in bench.own_controllers.items() if name == task.controller}
        try:
            pending[executor.submit(_work, replace(bench, own_controllers=own), task, scratch, i)] = i
        except Exception as error:
            yield task, _failure(error)
    while pending:
        for future in wait(pending, timeout=0.2, return_when=FIRST_COMPLETED).done:
            fault = BrokenExecutor() if future.cancelled() else future.exception()
            yield tasks[pending.pop(future)], _failure(fault) if fault else future.result()
        for i in pending.values():
            if counts[i]:
                report(tasks[i], int(counts[i]))


def _failure(error: BaseException) -> Outcome:
    """A run catches its own errors, so this one is the worker's."""
    if isinstance(error, BrokenExecutor) and not error.__cause__:
        return _LOST
    reason = " ".join(f"{type(error).__name__}: {error}".split())
    return Outcome(None, error=f"no worker could run it ({reason:.300})\n\n{''.join(format_exception(error))}")


def _work(bench: Bench, task: Task, scratch: Path | None, place: int) -> Outcome:
    if controlled := bench.setup.controlled:
        network = controlled.network
        if version_for(network.inp) != network.plant_version or network.prediction_version not in libraries():
            fix = f"Give every machine the same packages and {LIBRARY_VARIABLE}"
            return Outcome(None, error=f"its worker has another EPANET ({', '.join(libraries())}). {fix}")
    cell = np.memmap(scratch, np.int64, "r+", 8 * place, (1,)) if scratch else np.zeros(1)
    return bench.attempt(task, cell.fill)


@contextmanager
def worker_processes(count: int) -> Iterator[Executor]:
    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    theirs, ours = Pipe(duplex=False)
    with theirs, ours:
        executor = loky.ProcessPoolExecutor(count, initializer=_follow, initargs=(theirs,), env=one_thread)
        try:
            _start(executor)
            yield executor
        except BaseException:
            executor.shutdown(kill_workers=True)
            raise
        executor.shutdown()


def _start(executor: Executor) -> None:
    """Workers inherit our deafness to Ctrl-C, which would otherwise catch them in their imports."""
    usual = signal.getsignal(signal.SIGINT)
    if usual is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            executor.submit(int)
        finally:
            signal.signal(signal.SIGINT, usual)


def _follow(parent: Connection) -> None:
    """A worker leaves Ctrl-C to its parent, and does not outlive it.

    Every system closes a dead process's end of a pipe, whereas Windows goes on giving its ID as the parent's.
    """

    def watch() -> None:
        with suppress(EOFError, OSError):
            parent.recv_bytes()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _cluster(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise missing_extra("--scheduler needs Dask", "dask") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: no Dask scheduler answers ({error}). Check the address.") from None
    # The client logs a traceback as it tries to reconnect. Each run that this costs says so in a line.
    log = logging.getLogger("distributed.client")
    was_disabled, log.disabled = log.disabled, True
    try:
        with client:
            yield client
    finally:
        log.disabled = was_disabled
