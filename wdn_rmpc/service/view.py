"""What the page shows. A chart spans the day before and the day after, on a canvas of 1000 by 100."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import timedelta
from itertools import pairwise
from typing import Any

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.model.history import DAY_S, HOUR_S
from wdn_rmpc.service.archive import SLOT_S, Archive
from wdn_rmpc.service.issued import Issued
from wdn_rmpc.service.loop import Status
from wdn_rmpc.service.site import driven_pumps
from wdn_rmpc.setup.history import history_of
from wdn_rmpc.signals.history.series import History, Point

LISTED_PLANS = 48
Span = tuple[float, float]


def page_of(status: Status, archive: Archive, earlier: Issued | None) -> dict[str, Any]:
    """Around now, or around the time of an `earlier` plan."""
    site, middle_s = status.site, earlier.asked_s if earlier else status.now_s
    history, plans, scores = History({}), [], []
    with suppress(InputError, sqlite3.Error):  # the archive is new, or its fault is among the cautions
        plans = archive.plans(middle_s, LISTED_PLANS)
        scores = archive.query(
            "SELECT tank, count(*), avg(abs(residual_m)), max(abs(residual_m)), avg(is_inside) FROM residuals "
            "WHERE time_s > ? GROUP BY tank",
            status.now_s - 7 * DAY_S,
        )
        near = site.local(middle_s + DAY_S)
        history = history_of(site.study, site.controlled.network, [archive.path], near, screen=False, zone=site.zone)
    plan = earlier or (status.plan if status.is_current else None)
    # Each plan counts until the next was made, and none for long after its first hour.
    past = [each for each in reversed(plans) if not plan or each.asked_s < plan.asked_s]
    ends_s = [each.edges_s[0] for each in past[1:]] + [plan.edges_s[0] if plan else middle_s]
    in_force = [(each, min(end_s, each.edges_s[2])) for each, end_s in zip(past, ends_s, strict=False)]
    charts = _Charts(status, middle_s, history, [*in_force, *([(plan, np.inf)] if plan else [])])
    return {
        "earlier": earlier,
        "plan": plan,
        "actions": list(_actions(status)),
        "clock_change": _clock_change(status),
        "ticks": list(charts.ticks()),
        "tanks": [charts.tank(i, plan) for i in range(len(site.tanks))],
        "price": charts.price(),
        "pumps": [charts.pump(name) for name in site.controlled.top_settings],
        "scores": scores,
        "plans": plans,
        "label": site.label,
    }


def _actions(status: Status) -> Iterator[dict[str, Any]]:
    """For each pump: what it should be doing, until when, and whether it is."""
    site, plan = status.site, status.plan
    if not plan or status.mode == "local":
        return
    names, driven = list(site.controlled.top_settings), driven_pumps(site.controlled)
    later = [
        (time_s, plan.settings(names, time_s)) for time_s in plan.switches_s(status.now_s) if time_s < plan.edges_s[-1]
    ]
    for name, setting in plan.settings(names, status.now_s).items():
        is_wanted, is_on = setting > 0, status.is_on[name]
        is_change = is_on is not None and is_on != is_wanted
        if name in site.pumps:
            verb = ("Start" if is_wanted else "Stop") if is_change else ("Run" if is_wanted else "Keep off")
        else:
            verb = ("Open" if is_wanted else "Shut") if is_change else ("Keep open" if is_wanted else "Keep shut")
        until_s = next((time_s for time_s, each in later if (each[name] > 0) != is_wanted), None)
        yield {
            "verb": verb,
            "name": site.titled(name),
            "speed": f"at {setting:.0%}" if is_wanted and name in driven else "",
            "until": f"until {site.label(until_s)}" if until_s else "for the whole plan",
            "look": "change" if is_change else "on" if is_wanted else "off",
        }


def _clock_change(status: Status) -> str:
    """Within a day of now."""
    before, now, after = (status.site.local(status.now_s + s).utcoffset() or timedelta() for s in (-DAY_S, 0, DAY_S))
    if before == after:
        return ""
    way = "forward" if after > before else "back"
    return f"The clocks went {way} in the last day." if now == after else f"The clocks go {way} within a day."


class _Charts:
    def __init__(self, status: Status, middle_s: int, history: History, plans: Sequence[tuple[Issued, float]]) -> None:
        """`plans` are in order, each with the time until which it counts."""
        self._status, self._history, self._plans = status, history, plans
        self._first_s, self._last_s = middle_s - DAY_S, min(status.now_s, middle_s + DAY_S)

    def ticks(self) -> Iterator[tuple[float, str]]:
        """Every six hours of the local clock, with the day's name at midnight."""
        for time_s in range(self._first_s // 900 * 900, self._first_s + 2 * DAY_S, 900):
            local = self._status.site.local(time_s)
            if not (local.hour % 6 or local.minute) and 20 < (x := self._x(time_s)) < 980:
                yield x, f"{local:%H:%M}" if local.hour else f"{local:%a}"

    def tank(self, i: int, plan: Issued | None) -> dict[str, Any]:
        controlled = self._status.site.controlled
        tank, limits = controlled.network.tanks[i], controlled.limits
        low_m, high_m = float(limits.min_level_m[i]), min(float(limits.max_level_m[i]), tank.top_m)
        scale = (tank.bottom_m, tank.top_m)
        times_s = np.arange(self._first_s // SLOT_S * SLOT_S + SLOT_S, self._last_s + 1, SLOT_S, dtype=float)
        level_m = self._status.levels_m.get(tank.name)
        chart = {
            "name": tank.name,
            "level_m": level_m,
            "is_outside": level_m is not None and not low_m <= level_m <= limits.max_level_m[i],
            "band": [(_y(each, scale), each) for each in (high_m, low_m)],
            "measured": self._path(times_s, self._history.at(Point("level", tank.name), times_s), scale),
        }
        if plan and plan.levels_m(tank.name):
            edges_s, low, high = plan.edges_s, plan.levels_m(tank.name, "_low"), plan.levels_m(tank.name, "_high")
            chart["planned"] = self._path(edges_s, plan.levels_m(tank.name), scale)
            chart["envelope"] = self._path(edges_s + edges_s[::-1], low + high[::-1], scale)
        return chart

    def price(self) -> dict[str, Any] | None:
        hours = [
            (start_s, min(end_s, until_s), hour["price"])
            for plan, until_s in self._plans
            for (start_s, end_s), hour in zip(pairwise(plan.edges_s), plan.data["hours"], strict=True)
            if start_s < until_s and end_s > self._first_s
        ]
        if not hours:
            return None
        prices = [price for *_, price in hours]
        scale = (min(0, *prices), max(1e-6, *prices))
        zero = _y(0, scale)
        path = "".join(f"M{self._x(a)} {zero}V{_y(price, scale)}H{self._x(b)}V{zero}" for a, b, price in hours)
        return {
            "path": path,
            "least": min(prices),
            "most": max(prices),
            "currency": self._plans[-1][0].data["currency"],
        }

    def pump(self, name: str) -> dict[str, Any]:
        planned = [
            (run.on_s, min(run.off_s, until_s))
            for plan, until_s in self._plans
            for run in plan.runs
            if run.name == name and run.on_s < until_s
        ]
        times_s = np.arange(self._first_s, self._last_s + 1, HOUR_S / 60)
        is_on = self._history.at(Point("state", name), times_s) >= 0.5
        changes = np.flatnonzero(np.diff(is_on, prepend=False, append=False))
        real = np.append(times_s, self._last_s)[changes].reshape(-1, 2).tolist()
        return {
            "name": self._status.site.titled(name),
            "is_on": self._status.is_on[name],
            "planned": self._bars(planned, 12),
            "real": self._bars(real, 54),
        }

    def _bars(self, spans: Sequence[Span], top: int) -> str:
        return "".join(f"M{self._x(on_s)} {top}H{self._x(off_s)}v34H{self._x(on_s)}z" for on_s, off_s in spans)

    def _path(self, times_s: Sequence[float] | Array, values: Sequence[float] | Array, scale: Span) -> str:
        """Broken where a value is missing."""
        parts, pen = [], "M"
        for time_s, value in zip(times_s, values, strict=True):
            if np.isfinite(value):
                parts.append(f"{pen}{self._x(time_s)} {_y(value, scale)}")
            pen = "L" if np.isfinite(value) else "M"
        return "".join(parts)

    def _x(self, time_s: float) -> float:
        return round(float(1000 * (time_s - self._first_s) / (2 * DAY_S)), 1)


def _y(value: float, scale: Span) -> float:
    return round(float(97 - 94 * (value - scale[0]) / (scale[1] - scale[0])), 1)
