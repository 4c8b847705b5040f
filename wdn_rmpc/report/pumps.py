"""Each pump's runs and speeds, and where on its curve it worked."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from wdn_rmpc.report.style import BAND, INK, RULE, WIDE, columns_for, panels, styled
from wdn_rmpc.report.tables import Column, Grid, by_run, figure
from wdn_rmpc.report.time_window import TimeWindow
from wdn_rmpc.report.timelines import LIMIT
from wdn_rmpc.results.pump_runs import LOGGED_H

MOST_PUMPS = 12
MOST_POINTS = 200  # of one controller on one curve
LANE = 0.85  # of a lane's height is full speed


def logged(window: TimeWindow) -> dict[str, pd.DataFrame]:
    """By pump, its runs in this window. Of too many pumps, those that are scheduled and then those that pump most."""
    runs, pumps = window.results.pump_runs, window.results.details["pumps"]
    runs = runs[(runs.scenario == window.scenario) & (runs.seed == window.seed) & runs.controller.isin(window.runs)]
    volumes = (runs.flow_lps * (runs.off_h - runs.on_h)).groupby(runs.pump).sum()
    ran = [name for name in pumps if name in volumes]
    kept = sorted(ran, key=lambda name: (not pumps[name]["scheduled"], -volumes[name]))[:MOST_PUMPS]
    return {name: runs[runs.pump == name] for name in ran if name in kept}


@styled()
def runs_and_speeds(window: TimeWindow, width: int = WIDE) -> Figure:
    """A lane for each controller, in which a bar is a run and its height is the speed."""
    window, pumps = window.days(0, LOGGED_H // 24), logged(window)
    names = sorted(window.runs, key=window.results.controllers.index)
    key: dict[str, Artist] = {name: Patch(facecolor=window.looks[name].colour) for name in names}
    drawing, axes = panels([f"Pump {name}, speed" for name in pumps], width, 30 * len(names), key)
    for ax, runs in zip(axes, pumps.values(), strict=True):
        full, floors = max(runs.speed.max(), 1.0), np.arange(len(names))[::-1]
        for floor, name in zip(floors, names, strict=True):
            draw_lane(ax, floor, runs[runs.controller == name], full, color=window.looks[name].colour)
        ax.set_yticks(floors + LANE / full, ["100%"] * len(names), va="top", size=10.5)
        ax.set_ylim(0, len(names))
        ax.grid(visible=False, axis="y")
    window.mark_time(axes, width)
    return drawing


def draw_lane(ax: Axes, floor: float, runs: pd.DataFrame, fastest: float, **pen: Any) -> None:
    """The grey behind the runs is as high as full speed."""
    hours = np.repeat(runs[["on_h", "off_h"]].to_numpy(float), 2)
    ax.axhspan(floor, floor + LANE / fastest, color=RULE, alpha=0.45, linewidth=0)
    ax.fill(hours, floor + np.outer(runs.speed / fastest, [0, LANE, LANE, 0]).ravel(), linewidth=0, **pen)


@styled()
def operating_points(window: TimeWindow, width: int = WIDE) -> Figure:
    pumps, names = logged(window), sorted(window.runs, key=window.results.controllers.index)
    key: dict[str, Artist] = {name: _points(window, name, [], []) for name in names}
    key["full speed"] = Line2D([], [], color=INK, linewidth=1.3)
    facts = [window.results.details["pumps"][name] for name in pumps]
    if any(_best_lps(each) for each in facts):
        key["best efficiency"] = Line2D([], [], **LIMIT)
    if any(each["least_lps"] or each["most_lps"] for each in facts):
        key["allowed range"] = Patch(facecolor=BAND, edgecolor=RULE)
    titles, columns = [f"Pump {name}, head in m" for name in pumps], columns_for(len(pumps), width, 300)
    drawing, axes = panels(titles, width if len(pumps) > 1 else min(width, 620), 190, key, columns, "Flow, L/s")
    for ax, runs, pump in zip(axes, pumps.values(), facts, strict=True):
        _draw_curve(ax, pump, runs.flow_lps.max())
        for name in names:
            own = runs[runs.controller == name]
            own = own.iloc[:: 1 + len(own) // MOST_POINTS]
            head_m = own.speed**2 * np.interp(own.flow_lps / own.speed, pump["flow_lps"], pump["head_m"])
            ax.add_line(_points(window, name, own.flow_lps, head_m))
        ax.set_ylim(0, 1.08 * ax.dataLim.y1)
        ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    return drawing


def duty_table(window: TimeWindow) -> Grid:
    rows = pd.DataFrame(_duties(window))
    if rows.empty:
        return Grid([], [])
    columns: list[Column] = [
        ("Pump", True, lambda row: row.pump),
        ("Hours a day", True, lambda row: f"{row.hours:.1f}"),
        ("Starts a day", True, lambda row: f"{row.starts:.1f}"),
        ("Speed", True, lambda row: " to ".join(dict.fromkeys([f"{row.slowest:.0%}", f"{row.fastest:.0%}"]))),
        ("Mean flow (L/s)", True, lambda row: figure(row.flow_lps, 3)),
    ]
    return by_run(window.results, rows, columns, labels=1)


def _duties(window: TimeWindow) -> Iterator[dict[str, Any]]:
    days = min(len(window.first), LOGGED_H) / 24
    for pump, runs in logged(window).items():
        for controller, own in runs.groupby("controller", sort=False):
            hours = own.off_h - own.on_h
            yield {
                "scenario": window.scenario,
                "controller": controller,
                "pump": pump,
                "hours": hours.sum() / days,
                "starts": (own.on_h != own.off_h.shift()).sum() / days,
                "slowest": own.speed.min(),
                "fastest": own.speed.max(),
                "flow_lps": hours @ own.flow_lps / hours.sum(),
            }


def _draw_curve(ax: Axes, pump: dict[str, Any], largest_lps: float) -> None:
    """At a lower speed, each point of the curve slides down a parabola through the origin."""
    flow_lps, head_m, speeds = np.array(pump["flow_lps"]), np.array(pump["head_m"]), np.linspace(0, 1, 20)

    def parabola(at_lps: float) -> Any:
        return np.array([speeds * at_lps, speeds**2 * np.interp(at_lps, flow_lps, head_m)])

    ax.plot(flow_lps, head_m, color=INK, linewidth=1.3)
    if pump["least_lps"] or pump["most_lps"]:
        least, most = pump["least_lps"], min(pump["most_lps"] or np.inf, flow_lps[-1])
        inside = (flow_lps > least) & (flow_lps < most)
        outline = np.hstack([parabola(least), [flow_lps[inside], head_m[inside]], parabola(most)[:, ::-1]])
        ax.fill(*outline, facecolor=BAND, edgecolor=RULE, zorder=0)
    if best_lps := _best_lps(pump):
        ax.plot(*parabola(best_lps), **LIMIT)
    ax.set_xlim(0, 1.03 * max(flow_lps[-1], largest_lps))


def _best_lps(pump: dict[str, Any]) -> float:
    """0 if the efficiency is flat."""
    return pump["flow_lps"][np.argmax(pump["efficiency"])] if np.ptp(pump["efficiency"]) else 0.0


def _points(window: TimeWindow, name: str, flow_lps: Any, head_m: Any) -> Line2D:
    colour, marker = window.looks[name]
    return Line2D(flow_lps, head_m, color=colour, marker=marker, markersize=6, markeredgewidth=0, alpha=0.7, ls="")
