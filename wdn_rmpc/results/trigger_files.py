"""triggers.csv and triggers.inp, and what a reader should know about them."""

from itertools import groupby
from pathlib import Path

import pandas as pd

from wdn_rmpc.network.conditions import Conditions
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.results.read import write_table
from wdn_rmpc.signals.time_of_use.when import MINUTES, show_time
from wdn_rmpc.text import encode_mixed, write_bytes
from wdn_rmpc.triggers.rules import Controls
from wdn_rmpc.triggers.table import Setting, TriggerTable

COLUMNS = ["pump", "tank", "days", "from", "until", "on_below_m", "off_above_m", "last_start", "last_stop", "note"]


def write_triggers(folder: Path, table: TriggerTable, controlled: ControlledNetwork, hours: int) -> None:
    write_table(folder / "triggers.csv", as_typed(table))
    write_bytes(folder / "triggers.inp", encode_mixed(Controls(controlled, table).inp(Conditions(hours)).text))


def as_typed(table: TriggerTable) -> pd.DataFrame:
    """A row for each pump and period, and one for each pump that keeps its controls or has a daily outage."""
    rows = []
    for (pump, day_type), own in groupby(table.settings, lambda each: (each.pump, each.day_type)):
        for each in _joined(list(own), wraps=len(table.day_types) == 1):
            lasts = (_until(each.until - early) if early else "" for early in each[-2:])
            times, levels = (show_time(each.since), _until(each.until)), (f"{each.on_m:.2f}", f"{each.off_m:.2f}")
            rows.append([pump, each.tank, table.day_types[day_type].name, *times, *levels, *lasts, ""])
    tuned = {each.pump for each in table.settings}
    for pump, since, until in (each for each in table.daily_outages if each.pump in tuned):
        rows.append([pump, "", "daily", show_time(since), _until(until), *[""] * 4, "outage: off at any level"])
    rows += [[pump, *[""] * 8, "keeps the file's own controls"] for pump in table.pumps if pump not in tuned]
    return pd.DataFrame(rows, columns=COLUMNS)


def cautions(table: TriggerTable) -> list[str]:
    """Limits that the levels miss, though no more than the file's own rules do."""
    checks = {"with demand high or low all week": table.missed_at_bounds, "in ordinary weeks": table.missed_otherwise}
    found = [
        f"{when}: {', '.join(f'{limit} {count}' for limit, count in missed.items())}"
        for when, missed in checks.items()
        if missed
    ]
    if not found:
        return []
    return [
        "No trigger levels were found that keep every limit, though these keep each as well as the file’s own rules. "
        f"The hours or times missed in the tuner’s checks were, {'; and '.join(found)}."
    ]


def _joined(periods: list[Setting], wraps: bool) -> list[Setting]:
    """Neighbours with the same levels become one."""
    joined = periods[:1]
    for each in periods[1:]:
        if (each.on_m, each.off_m) == (joined[-1].on_m, joined[-1].off_m):
            joined[-1] = each._replace(since=joined[-1].since)
        else:
            joined.append(each)
    first, last = joined[0], joined[-1]
    if first is last:
        return [first._replace(since=0, until=0)]
    if wraps and (first.on_m, first.off_m) == (last.on_m, last.off_m):
        return [*joined[1:-1], first._replace(since=last.since)]
    return joined


def _until(minute: int) -> str:
    return show_time(minute % MINUTES or MINUTES)
