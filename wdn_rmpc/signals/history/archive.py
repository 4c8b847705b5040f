"""Read the SQLite archive that `serve` keeps, as one more layout of a history."""

import json
import sqlite3
from contextlib import closing
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from wdn_rmpc.errors import InputError
from wdn_rmpc.signals.history.reader import Log
from wdn_rmpc.signals.tabular.stamps import DAY

APPLICATION_ID = 0x57444E31  # "WDN1", in the file's header
RECENT_S = 7 * DAY


def is_archive(path: Path) -> bool:
    """By its name. Opening the file to look would cancel the locks that SQLite holds on it in this process."""
    return path.suffix.lower() == ".sqlite"


def connect_to_read(path: Path) -> closing[sqlite3.Connection]:
    return closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True))


def read_archive(path: Path, near: datetime | None) -> list[Log]:
    """Without the detail that will be thinned, so that old and new rows have one step.

    With `near`, only the last days are read: those before that time, or before the archive's end if that is earlier.
    """
    try:
        with connect_to_read(path) as database:
            if database.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
                raise InputError(f"{path} is not an archive of `wdn-rmpc serve`. Export its readings as a table.")
            last_s = database.execute("SELECT max(time_s) FROM readings").fetchone()[0] or 0
            end_s = min(last_s, near.timestamp()) if near else last_s
            span_s = (end_s - RECENT_S if near else 0, end_s + DAY)
            query = "SELECT time_s, tag, value FROM readings WHERE time_s BETWEEN ? AND ? AND NOT is_detail"
            rows = pd.DataFrame(database.execute(query, span_s).fetchall(), columns=["time_s", "tag", "value"])
            described = {name: json.loads(text) for name, text in database.execute("SELECT * FROM tags")}
    except sqlite3.Error as error:
        raise InputError(f"{path}: the archive cannot be read ({error}). Check its name and permissions.") from None
    if rows.empty:
        raise InputError(f"{path}: the archive has no readings for that time. Let `wdn-rmpc serve` collect some.")
    logs = []
    for name, own in rows.groupby("tag"):
        key, hints, titles = described.get(name, (name, (), ()))
        values, times_s = own.value.to_numpy(float, copy=True), own.time_s.to_numpy(float, copy=True)
        logs.append(Log(name, key, str(path), tuple(hints), tuple(titles), values, times_s, np.zeros(len(own)), None))
    return logs
