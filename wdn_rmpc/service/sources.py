"""What the service asks of a source of readings, and the simplest one: an export that keeps growing."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Protocol

import numpy as np

from wdn_rmpc.errors import InputError
from wdn_rmpc.service.site import Site, file_stamp
from wdn_rmpc.setup.history import logs_of
from wdn_rmpc.signals.history import sampling
from wdn_rmpc.signals.history.archive import RECENT_S
from wdn_rmpc.signals.history.latest import SKEW_S, STALE_S
from wdn_rmpc.signals.history.reader import Log


class LinkError(Exception):
    """The plant cannot be read or written just now. The message is for an operator."""


class Source(Protocol):
    def read(self, now_s: int) -> list[Log]:
        """The rows that are new, with their times in UTC."""

    def write(self, values: Mapping[str, float]) -> None: ...

    def beat(self) -> None: ...

    def close(self) -> None: ...


class Export:
    def __init__(self, path: Path, site: Site) -> None:
        self._path, self._site = path, site
        self._stamp: tuple[int, int] | None = None
        self._last_s: dict[str, float] = {}  # by tag

    def read(self, now_s: int) -> list[Log]:
        site, logs = self._site, []
        if (stamp := file_stamp(self._path)) != self._stamp or not stamp:
            try:
                logs = [
                    self._new_rows(log, now_s)
                    for log in logs_of(site.study, site.matcher, [self._path], site.local(now_s))
                ]
            except InputError as error:
                raise LinkError(str(error)) from None
            self._stamp = stamp
            self._last_s |= {log.label: log.wall_s[-1] for log in logs if log.wall_s is not None and len(log.wall_s)}
        if now_s - (last_s := max(self._last_s.values(), default=0)) >= STALE_S:
            raise LinkError(f"{self._path} has had no new row since {site.local(last_s):%Y-%m-%d %H:%M}.")
        return [log for log in logs if len(log.values)]

    def _new_rows(self, log: Log, now_s: int) -> Log:
        if log.wall_s is None:  # a single row holds for the time at which it was saved
            if len(log.values) > 1:
                raise LinkError(f"{log.place}: {log.doubt}. Add one, as in 2025-03-14 06:00.")
            times_s, values = np.array([min(self._path.stat().st_mtime, now_s) // 1]), log.values
        else:
            times_s, values = sampling.merged([(sampling.instants_s(log, self._site.zone), log.values)])
        if times_s[-1] > now_s + SKEW_S:
            raise LinkError(
                f"{self._path} goes on to {self._site.label(times_s[-1])}, which is in the future. Check its time zone."
            )
        # The last row is read again, as it may have been half written.
        is_new = times_s >= self._last_s.get(log.label, min(now_s - RECENT_S, times_s[-1]))
        return replace(log, values=values[is_new], wall_s=times_s[is_new], offset_s=np.zeros(is_new.sum()))

    def write(self, values: Mapping[str, float]) -> None:
        raise LinkError("An export cannot take commands.")

    def beat(self) -> None:
        self.write({})

    def close(self) -> None:
        pass
