"""A calibration's figures and page, and saving its files."""

import json
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from wdn_rmpc.calibration import files
from wdn_rmpc.calibration.procedure import Calibration
from wdn_rmpc.calibration.validation import LIMITS, Trace
from wdn_rmpc.calibration.verdict import demand_error
from wdn_rmpc.model.history import DAY_S
from wdn_rmpc.report.calibration import NAMES, error_text, errors, sections
from wdn_rmpc.report.page import Picture, template
from wdn_rmpc.report.style import INK, RULE, columns_for, panels, styled
from wdn_rmpc.report.tables import Grid
from wdn_rmpc.text import write_bytes, write_text

BEFORE, AFTER = "#d9a066", "#1f6fb2"
MOST_PANELS, DAYS_SHOWN, MOST_DOTS = 12, 4, 300
_UNITS = {"level": "m", "flow": "L/s", "power": "kW", "pressure": "m"}


def save_calibration(found: Calibration, folder: Path) -> None:
    """The study goes last, so that one that is there has its network."""
    facts = ("is_good", "verdict", "objections", "changes", "cautions", "undetermined", "demand_error")
    data = {name: getattr(found, name) for name in facts}
    page = _page(found)
    write_bytes(folder / files.NETWORK, found.network_file)
    write_text(folder / files.REPORT, page)
    write_text(folder / files.SUMMARY, json.dumps({"format": 1} | data, indent=1) + "\n")
    study = files.study_text(found.study, folder, found.demand_error, found.has_week, found.verdict)
    write_text(folder / files.STUDY, study)


def _page(found: Calibration) -> str:
    validation = found.validation
    ranked = sorted(validation.traces, key=lambda trace: -trace.error(trace.after) / LIMITS[trace.point.quantity])
    pictures = {"demand": Picture.of(partial(_demand, found))}
    for quantity in NAMES:
        worst = [trace.point for trace in ranked if trace.point.quantity == quantity][:MOST_PANELS]
        if traces := [trace for trace in validation.traces if trace.point in worst]:
            pictures[quantity] = Picture.of(partial(_levels if quantity == "level" else _scatters, traces))
    failed = {trace.point for trace in validation.failed}
    gauges = [
        [
            str(trace.point),
            *(error_text(trace.point.quantity, trace.error(each)) for each in (trace.before, trace.after)),
            "no" if trace.point in failed else "yes",
        ]
        for trace in validation.traces
    ]
    record = found.estimate.record
    forgiven = (
        "A gauge is judged without the worst tenth of its readings. A tank also passes if its level an hour ahead is "
        "close, since hourly plans need no more."
    )
    return template("calibration.html").render(
        found=found,
        first=pd.Timestamp(record.wall_s[0], unit="s").date(),
        last=pd.Timestamp(record.wall_s[-1], unit="s").date(),
        sections=sections(found),
        errors=errors(found),
        gauges=Grid(["Gauge", "Before", "After", "Good enough"], gauges, note=forgiven),
        zones=_zone_table(found),
        tags=Grid(["Tag", "Taken as"], [[s.tag, str(point)] for point, s in found.history.series.items()], labels=2),
        pictures=pictures,
        names=NAMES,
        details={"lead": ""},
    )


def _zone_table(found: Calibration) -> Grid:
    estimate, rows = found.estimate, []
    for i, name in enumerate(estimate.zones.names):
        filed_lps, own_lps = estimate.zones.filed_lps[:, i], estimate.profiles_lps[:, i]
        bound = f"{demand_error(estimate, slice(i, i + 1)):.0%}" if estimate.is_demand_known[i] else "-"
        rows.append([name, f"{filed_lps.mean():.1f}", f"{own_lps.mean():.1f}", f"{own_lps.max():.1f}", bound])
    return Grid(["Zone", "Mean in the file, L/s", "Mean now, L/s", "Peak now, L/s", "Error bound, of the peak"], rows)


def _key(style: Literal["-", ""], marker: str = "") -> dict[str, Line2D]:
    colours = {"As filed": BEFORE, "Calibrated": AFTER}
    return {name: Line2D([], [], color=colour, linestyle=style, marker=marker) for name, colour in colours.items()}


@styled()
def _levels(traces: list[Trace], width: int) -> Figure:
    key = {"Measured": Line2D([], [], color=INK, linestyle="", marker=".")} | _key("-")
    titles = [f"Tank {trace.point.element}, m" for trace in traces]
    figure, axes = panels(titles, width, 110, key, columns_for(len(traces), width, 440))
    for ax, trace in zip(axes, traces, strict=True):
        day = (trace.wall_s - 1) // DAY_S
        days = np.unique(day)[-DAYS_SHOWN:]
        for place, own in enumerate(day == each for each in days):
            x = place + trace.wall_s[own] / DAY_S - day[own]
            ax.plot(x, trace.before[own], color=BEFORE)
            ax.plot(x, trace.after[own], color=AFTER)
            ax.plot(x, trace.measured[own], ".", color=INK, markersize=4)
            ax.axvline(place, color=RULE, linewidth=1)
        ax.set_xlim(0, len(days))
        ax.set_xticks(np.arange(len(days)) + 0.5, [f"{pd.Timestamp(each, unit='D'):%a %d %b}" for each in days])
        ax.tick_params(axis="x", length=0)
    return figure


@styled()
def _scatters(traces: list[Trace], width: int) -> Figure:
    titles = [f"{trace.point.element}, {_UNITS[trace.point.quantity]}" for trace in traces]
    columns = columns_for(max(len(traces), 3), width, 175 if width < 500 else 230)
    figure, axes = panels(titles, width, 140, _key("", "."), columns, "measured")
    for ax, trace in zip(axes, traces, strict=True):
        read = np.flatnonzero(np.isfinite(trace.measured))
        read = read[:: len(read) // MOST_DOTS + 1]
        for modelled, colour in ((trace.before, BEFORE), (trace.after, AFTER)):
            ax.plot(trace.measured[read], modelled[read], ".", color=colour, markersize=3)
        ax.axline((trace.measured[read[0]],) * 2, slope=1, color=INK, linewidth=0.7)
        ax.locator_params(axis="x", nbins=3)
    return figure


@styled()
def _demand(found: Calibration, width: int) -> Figure:
    estimate, zones = found.estimate, found.estimate.zones
    shown = np.argsort(-estimate.profiles_lps.mean(axis=0))[:MOST_PANELS]
    titles = [f"Zone {zones.names[i]}, L/s" for i in shown]
    key = {"Each hour of the history": Line2D([], [], color="#aab3bd", linestyle="", marker=".")} | _key("-")
    figure, axes = panels(titles, width, 110, key, columns_for(len(shown), width, 440))
    record, clock_h = estimate.record, zones.network.clock_hour
    hours = (np.arange(len(zones.filed_lps)) + 0.5 + clock_h) % 168
    seen_h = ((record.clock_s + record.length_s / 2) / 3600 + clock_h)[-672:] % 168
    seen_lps, order = (record.means @ estimate.profiles_lps + estimate.errors_lps)[-672:], np.argsort(hours)
    for ax, i in zip(axes, shown, strict=True):
        ax.plot(seen_h, seen_lps[:, i], ".", color="#aab3bd", markersize=2.5)
        ax.plot(hours[order], zones.filed_lps[order, i], color=BEFORE)
        ax.plot(hours[order], estimate.profiles_lps[order, i], color=AFTER)
        ax.set(xlim=(0, 168), ylim=(0, None))
        ax.set_xticks(24 * np.arange(7) + 12, ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])
        ax.tick_params(axis="x", length=0)
    return figure
