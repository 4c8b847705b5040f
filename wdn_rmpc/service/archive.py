"""Write the service's archive: one SQLite file, which one service holds at a time."""

import json
import math
import sqlite3
from collections import deque
from collections.abc import Collection, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from wdn_rmpc.errors import InputError
from wdn_rmpc.model.history import DAY_S, HOUR_S
from wdn_rmpc.service.issued import Issued
from wdn_rmpc.signals.history.archive import APPLICATION_ID, connect_to_read, is_archive
from wdn_rmpc.signals.history.reader import Log

DETAIL_S = 30 * DAY_S
SLOT_S = 300
MOST_WAITING = 100_000  # statements that are held in memory while the file cannot be written

_TABLES = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
CREATE TABLE IF NOT EXISTS plant (kind TEXT);
CREATE TABLE IF NOT EXISTS tags (tag TEXT PRIMARY KEY, headers TEXT);
CREATE TABLE IF NOT EXISTS readings (
    time_s INTEGER, tag TEXT, value REAL, is_detail INTEGER, PRIMARY KEY (time_s, tag)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS plans (time_s INTEGER PRIMARY KEY, why TEXT, json TEXT);
CREATE TABLE IF NOT EXISTS commands (time_s INTEGER, tag TEXT, value REAL);
CREATE TABLE IF NOT EXISTS events (time_s INTEGER, kind TEXT, text TEXT);
CREATE TABLE IF NOT EXISTS residuals (time_s INTEGER, tank TEXT, residual_m REAL, is_inside INTEGER);
CREATE TABLE IF NOT EXISTS peaks (time_s INTEGER PRIMARY KEY, power_kw REAL);
CREATE INDEX IF NOT EXISTS residuals_by_time ON residuals (time_s);
"""


class Archive:
    """Rows wait in memory until `flush`. `fault` says why the last one failed, in which case they wait on."""

    def __init__(self, path: Path, plant: str) -> None:
        """`plant` is "real" or "demo", so that simulated readings are never taken for a plant's."""
        if not is_archive(path):
            raise InputError(f"--archive {path}: an archive's name ends in .sqlite.")
        self.path, self.fault = path, ""
        self._waiting: deque[tuple[str, Sequence[Any]]] = deque(maxlen=MOST_WAITING)
        self._last: dict[str, tuple[int, float, bool]] = {}  # by tag: time, value, and whether it follows a switch
        self._thinned_s = 0
        try:
            self._lock = FileLock(f"{path.resolve()}.lock", timeout=0)
            self._lock.acquire()
            self.database = sqlite3.connect(path, timeout=1)
            self._prepare(plant)
        except Timeout:
            raise InputError(
                f"{path} is in use by another service. Stop that one, or choose another --archive."
            ) from None
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"{path}: no archive can be kept here ({error}). Choose another --archive.") from None

    def _prepare(self, plant: str) -> None:
        database = self.database
        is_ours = database.execute("PRAGMA application_id").fetchone()[0] == APPLICATION_ID
        if not is_ours and database.execute("SELECT * FROM sqlite_master").fetchone():
            raise InputError(f"{self.path} is another program's database. Choose another --archive.")
        database.executescript(_TABLES)
        if not (kind := database.execute("SELECT kind FROM plant").fetchone()):
            self.add("plant", plant)
        elif kind[0] != plant:
            raise InputError(f"{self.path} is the archive of a {kind[0]} plant. Choose another --archive.")

    def add(self, table: str, *row: Any) -> None:
        self._waiting.append((f"INSERT OR REPLACE INTO {table} VALUES ({', '.join('?' * len(row))})", row))

    def add_readings(self, logs: Sequence[Log], states: Collection[str]) -> None:
        """As they were read. All are detail but a tag's last in each slot, and those on either side of a switch."""
        for log in logs:
            assert log.wall_s is not None
            if log.label not in self._last:
                self.add("tags", log.label, json.dumps([log.key, log.hints, log.titles]))
            for time_s, value in zip(log.wall_s.astype(int).tolist(), log.values.tolist(), strict=True):
                last_s, last, follows_switch = self._last.get(log.label, (0, value, False))
                is_switch = _is_switch(last, value, log.label in states) or (follows_switch and time_s == last_s)
                if math.ceil(last_s / SLOT_S) == math.ceil(time_s / SLOT_S) and not (is_switch or follows_switch):
                    self._waiting.append(
                        ("UPDATE readings SET is_detail = 1 WHERE time_s = ? AND tag = ?", (last_s, log.label))
                    )
                self.add("readings", time_s, log.label, value, False)
                self._last[log.label] = time_s, value, is_switch

    def flush(self, now_s: int) -> None:
        try:
            with self.database:
                for statement, row in self._waiting:
                    self.database.execute(statement, row)
            self._waiting.clear()
            self.fault = ""
        except sqlite3.Error as error:
            self.fault = f"The archive {self.path} cannot be written: {error}. New rows wait in memory."
        if now_s - DETAIL_S >= self._thinned_s + HOUR_S:
            with suppress(sqlite3.Error):  # the next flush tells of it
                self._thin(now_s - DETAIL_S)

    def _thin(self, before_s: int) -> None:
        span_s = (self._thinned_s // DAY_S * DAY_S, before_s)
        with self.database:
            self.database.execute("DELETE FROM readings WHERE time_s BETWEEN ? AND ? AND is_detail", span_s)
            firsts = f"SELECT min(time_s) FROM plans WHERE time_s BETWEEN ? AND ? GROUP BY time_s / {DAY_S}"
            self.database.execute(
                f"DELETE FROM plans WHERE time_s BETWEEN ? AND ? AND time_s NOT IN ({firsts})", 2 * span_s
            )
        self._thinned_s = before_s
        self.database.execute("PRAGMA wal_checkpoint")  # so that a copy of the one file is at most an hour behind

    def close(self) -> None:
        self.database.close()
        self._lock.release()

    # These may be called from any thread.

    def query(self, statement: str, *arguments: Any) -> list[Any]:
        with connect_to_read(self.path) as database, closing(database.execute(statement, arguments)) as cursor:
            return cursor.fetchall()

    def last_reading_s(self) -> int | None:
        return self.query("SELECT max(time_s) FROM readings")[0][0]

    def plans(self, until_s: float, most: int) -> list[Issued]:
        """The latest that were asked for by then, newest first."""
        rows = self.query(
            "SELECT json, time_s, why FROM plans WHERE time_s <= ? ORDER BY time_s DESC LIMIT ?", until_s, most
        )
        return [Issued(*row) for row in rows]


def _is_switch(before: float, after: float, is_state: bool) -> bool:
    if math.isnan(before) or math.isnan(after):
        return math.isnan(before) != math.isnan(after)
    return before != after and (is_state or 0 in (before, after))
