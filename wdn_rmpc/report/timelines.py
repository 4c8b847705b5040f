"""Figures over time: levels against their band, and flows against price."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.registry import OWN_RULES
from wdn_rmpc.report.style import BAND, MUTED, PRICE, PRICE_EDGE, WIDE, columns_for, panels, styled
from wdn_rmpc.report.time_window import TimeWindow

FULL_WIDTH_PANELS = 4  # any more stand side by side
LIMIT: dict[str, Any] = {"color": MUTED, "linewidth": 0.8, "linestyle": (0, (4, 3))}


@styled()
def levels(excerpt: TimeWindow, width: int = WIDE, tanks: Sequence[str] = ()) -> Figure:
    """Each tank's level, or in a long run its range in each day or week. By default, of every tank."""
    tanks = tanks or excerpt.results.outline.tanks
    columns = _columns(len(tanks), width)
    height = 170 if len(tanks) <= 2 else 130 if columns == 1 and width > 600 else 105
    figure, axes = panels([f"Tank {tank}, m" for tank in tanks], width, height, _key(excerpt) | band_key(), columns)
    for ax, tank in zip(axes, tanks, strict=True):
        _draw_level(ax, excerpt, tank)
    excerpt.mark_time(axes, width / columns)
    return figure


@styled()
def flows(excerpt: TimeWindow, width: int = WIDE) -> Figure:
    """The price, and under it each station's flow with the price's shape behind."""
    titles = [price_title(excerpt.results.details["currency"]), *_station_titles(excerpt)]
    figure, axes = panels(titles, width, 100, _key(excerpt) | price_key())
    _draw_flows(axes, excerpt)
    excerpt.mark_time(axes, width)
    return figure


@styled()
def operation(excerpt: TimeWindow, width: int = WIDE) -> Figure:
    """Price, flows and levels in one picture, for use outside the page."""
    tanks = excerpt.results.outline.tanks
    upper = [price_title(excerpt.results.details["currency"]), *_station_titles(excerpt)]
    titles = [*upper, *(f"Tank {tank}, m" for tank in tanks)]
    figure, axes = panels(titles, width, 80, _key(excerpt) | price_key() | band_key())
    _draw_flows(axes[: len(upper)], excerpt)
    for ax, tank in zip(axes[len(upper) :], tanks, strict=True):
        _draw_level(ax, excerpt, tank)
    excerpt.mark_time(axes, width)
    return figure


@styled()
def average_day(excerpt: TimeWindow, width: int = WIDE) -> Figure:
    """When each controller buys its energy."""
    names, clock, edges = sorted(excerpt.runs, key=excerpt.results.controllers.index), excerpt.clock_hours, range(25)
    columns, shape = columns_for(len(names), width, 175), price_key() if np.ptp(excerpt.first.price) > 1e-9 else {}
    figure, axes = panels([f"{name}, kW" for name in names], width, 100, shape, columns)

    def by_hour(values: Array) -> Array:
        return np.bincount(clock, values, 24) / np.bincount(clock, minlength=24).clip(1)

    power = {name: by_hour(run.energy_kwh) for name, run in excerpt.runs.items()}
    for ax, name in zip(axes, names, strict=True):
        draw_price_behind(ax, np.array(edges), by_hour(excerpt.first.price))
        ax.stairs(power[name], edges, color=excerpt.looks[name].colour, linewidth=2, baseline=None, zorder=3)
        ax.set(xlim=(0, 24), ylim=(0, 1.08 * max(np.max(list(power.values())), 1e-3)))
        ax.set_xticks([0, 6, 12, 18, 24], ["0", "6", "12", "18", "24 h"])
    return figure


@styled()
def running_saving(excerpt: TimeWindow, width: int = WIDE) -> Figure:
    """What each controller has saved against `rules` so far, day by day."""
    others = excerpt.only([name for name in excerpt.runs if name != OWN_RULES.name])
    title = f"Saved so far, {excerpt.results.details['currency']}".rstrip(", ")
    figure, (ax,) = panels([title], width, 170, _key(others))
    bills = {name: (run.cost + run.demand_charge).to_numpy() for name, run in excerpt.runs.items()}
    for name in others.runs:
        saved = np.append(0, np.cumsum(bills[OWN_RULES.name] - bills[name]))
        ax.plot(excerpt.edges[::24], saved[::24], **_pen(excerpt, name))
    excerpt.mark_time([ax], width)
    return figure


@styled()
def running_violations(excerpt: TimeWindow, width: int = WIDE) -> Figure:
    """When in a long run the violations came."""
    figure, (ax,) = panels(["Violation hours so far"], width, 150, _key(excerpt))
    for name, run in excerpt.runs.items():
        ax.plot(excerpt.edges[::24], np.append(0, np.cumsum(run.violation))[::24], **_pen(excerpt, name))
    ax.yaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 5, 10]))
    excerpt.mark_time([ax], width)
    return figure


@styled()
def power_and_pressure(excerpt: TimeWindow, width: int = WIDE) -> Figure:
    """The extremes of each hour, or in a long run of each day or week."""
    study, starts = excerpt.results.study, excerpt.period_starts if excerpt.is_long else np.arange(len(excerpt.first))
    shown = {
        "Peak power of all pumps, kW": ("peak_kw", np.fmax, study.pumps.max_total_kw),
        "Lowest pressure at any node with demand, m": ("min_pressure_m", np.fmin, study.pressure.min_m),
    }
    shown = {title: each for title, each in shown.items() if np.isfinite(excerpt.first[each[0]]).any()}
    dashed = {"the limit": Line2D([], [], **LIMIT)} if any(limit for *_, limit in shown.values()) else {}
    figure, axes = panels(list(shown), width, 110, _key(excerpt) | dashed)
    edges = np.append(excerpt.edges[starts], excerpt.edges[-1])
    for ax, (column, extreme, limit) in zip(axes, shown.values(), strict=True):
        for name, run in excerpt.runs.items():
            values = extreme.reduceat(run[column].to_numpy(), starts).clip(0)
            ax.step(edges, np.append(values, values[-1]), where="post", **_pen(excerpt, name))
        if limit:
            ax.axhline(limit, **LIMIT)
    excerpt.mark_time(axes, width)
    return figure


def band_key() -> dict[str, Artist]:
    return {"the band": Patch(facecolor=BAND, edgecolor=MUTED, linewidth=0.8, linestyle=(0, (4, 3)))}


def price_key() -> dict[str, Artist]:
    return {"the price": Patch(facecolor=PRICE)}


def price_title(currency: str) -> str:
    return f"Price, {currency} per kWh" if currency else "Price per kWh"


def draw_band(ax: Axes, low_m: float, high_m: float, top_m: float) -> None:
    """Call it last, as it fixes the axis. A band without an upper limit is shaded to the tank's top."""
    top_m = high_m if np.isfinite(high_m) else top_m
    least, most = min(ax.dataLim.y0, low_m), max(ax.dataLim.y1, top_m)
    ax.axhspan(low_m, top_m, color=BAND, linewidth=0, zorder=0)
    for limit in (low_m, high_m):
        if np.isfinite(limit):
            ax.axhline(limit, **LIMIT, zorder=1.8)
    ax.set_ylim(least - 0.07 * (most - least), most + 0.07 * (most - least))


def draw_price(ax: Axes, edges: Array, price: Array) -> None:
    ax.stairs(price, edges, fill=True, color=PRICE, linewidth=0)
    ax.stairs(price, edges, color=PRICE_EDGE, baseline=None)


def draw_price_behind(ax: Axes, edges: Array, price: Array) -> None:
    """Its shape alone, over the panel's whole height. A flat price has none."""
    if np.ptp(price) > 1e-9:
        floor = min(price.min(), 0)
        shape = 0.95 * (price - floor) / (price.max() - floor)
        ax.fill_between(
            edges,
            np.append(shape, 0),
            step="post",
            transform=ax.get_xaxis_transform(),
            color=PRICE,
            alpha=0.6,
            linewidth=0,
            zorder=0,
        )


def _draw_level(ax: Axes, excerpt: TimeWindow, tank: str) -> None:
    results, ends = excerpt.results, excerpt.edges[1:]
    # The tanks start afresh with each block, so no line joins two blocks.
    cuts = np.flatnonzero(ends[:-1] % (24 * (results.study.block_days or results.study.days)) == 0) + 1
    for name, run in excerpt.runs.items():
        level, pen = run[f"level_m:{tank}"].to_numpy(), _pen(excerpt, name)
        if excerpt.is_long:
            starts = excerpt.period_starts
            low, high = (np.repeat(end.reduceat(level, starts), 2) for end in (np.minimum, np.maximum))
            x = np.repeat(np.append(excerpt.edges[starts], ends[-1]), 2)[1:-1]
            ax.plot(x, low, x, high, **pen | {"linewidth": 0.7 * pen["linewidth"]})
            if name == results.lead:
                ax.fill_between(x, low, high, color=pen["color"], alpha=0.1, linewidth=0, zorder=1)
        else:
            ax.plot(np.insert(ends.astype(float), cuts, np.nan), np.insert(level, cuts, np.nan), **pen)
    i = results.outline.tanks.index(tank)
    draw_band(ax, results.limits.min_level_m[i], results.limits.max_level_m[i], results.outline.storage.tanks[i].top_m)


def _draw_flows(axes: Sequence[Axes], excerpt: TimeWindow) -> None:
    edges, price = excerpt.edges, excerpt.first.price.to_numpy()
    draw_price(axes[0], edges, price)
    for ax, station in zip(axes[1:], excerpt.results.station_names, strict=True):
        for name, run in excerpt.runs.items():
            flow = run[f"flow_lps:{station}"].to_numpy()
            ax.step(edges, np.append(flow, flow[-1]), where="post", clip_on=False, **_pen(excerpt, name))
        ax.set_ylim(min(ax.dataLim.y0, 0), 1.08 * max(ax.dataLim.y1, 1))
        draw_price_behind(ax, edges, price)


def _station_titles(excerpt: TimeWindow) -> list[str]:
    return [f"Station {station}, L/s" for station in excerpt.results.station_names]


def _columns(count: int, width: int) -> int:
    return 1 if count <= FULL_WIDTH_PANELS else columns_for(count, width, 300 if count > 8 else 460)


def _pen(excerpt: TimeWindow, name: str) -> dict[str, Any]:
    leads = name == excerpt.results.lead
    return {"color": excerpt.looks[name].colour, "linewidth": 1.9 if leads else 1.1, "zorder": 3 + leads}


def _key(excerpt: TimeWindow) -> dict[str, Artist]:
    return {name: Line2D([], [], color=excerpt.looks[name].colour, linewidth=2.5) for name in excerpt.runs}
