"""A plan as tables for the terminal, and as a chart."""

import textwrap
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.transforms import Bbox

from wdn_rmpc.arrays import Array
from wdn_rmpc.planning.plan import Plan, save_plan
from wdn_rmpc.report.pumps import draw_lane
from wdn_rmpc.report.style import ALARM, INK, WIDE, columns_for, looks, panels, plain, save, styled
from wdn_rmpc.report.tables import Grid, figure
from wdn_rmpc.report.timelines import band_key, draw_band, draw_price, draw_price_behind, price_key, price_title

_SURE, _LATER = 0.42, 0.15  # the envelope's opacity
_SECOND_H = 0.5 / 3600  # times that are nearer than this are the same second
_LANES = 4  # of pumps in one panel
_LINE = 20  # pixels


def write_plan(plan: Plan, folder: Path) -> None:
    save_plan(plan, folder)
    drawing = chart(plan)
    width, height = drawing.get_size_inches()
    top = max(text.get_position()[1] for text in drawing.texts) * height + _LINE / 72
    save(drawing, folder / "plan.png", Bbox.from_extents(0, 0, width, top).padded(0.25))


def what_now(plan: Plan) -> list[str]:
    """What to do until the next full hour: a title, and a line for each station."""
    end_h, decision, lines = plan.edges_h[1], plan.handover.next.decision, []
    if decision and decision.handed_back:
        lines.append(f"Leave the stations to their own rules, as {decision.handed_back}. They should do this:")
    for station in _stations(plan):
        spells = plan.pumps[plan.pumps.station == station].groupby("pump", sort=False)
        flow_lps = plan.hours[f"flow_lps:{station}"].iloc[0]
        orders = "; ".join(_orders(own, end_h) for _, own in spells)
        if orders:
            lines.append(f"Station {station}: {orders}." + f" Mean flow {flow_lps:,.1f} L/s." * bool(flow_lps))
        else:  # a linear model has no pumps, and a station may rest all day
            lines.append(f"Station {station}: " + (f"deliver {flow_lps:,.1f} L/s." if flow_lps else "off."))
    if not plan.pumps.empty:
        lines.append("Any other pump of these stations stays off.")
    return [f"Do now, from {plan.start:%a %H:%M} until {plan.hours.time.iloc[1][11:16]}", *lines]


def _orders(spells: pd.DataFrame, end_h: float) -> str:
    """Of one pump, bypass or valve."""
    first, orders, free_h = next(spells.itertuples()), [], 0.0
    idle = "off" if first.kind == "pump" else "shut"
    soon = list(spells[spells.on_h < end_h - _SECOND_H].itertuples())
    for spell in soon:
        setting = f"at {spell.speed:.1%} speed".replace(".0%", "%") if spell.kind == "pump" else "open"
        if spell.on_h > free_h + _SECOND_H:
            orders.append(f"{idle} until {_minute(spell.on):%H:%M}")
        orders.append(setting + (f" until {_minute(spell.off):%H:%M}" if spell.off_h < end_h - _SECOND_H else ""))
        free_h = spell.off_h
    if free_h < end_h - _SECOND_H:
        orders.append(idle)
    return f"{first.kind} {first.pump} {', then '.join(orders)}"


def _minute(time: str) -> datetime:
    return datetime.fromisoformat(time) + timedelta(seconds=30)


def heading(plan: Plan) -> str:
    cost = f"{figure(plan.expected_cost)} {plan.currency}".strip()
    return (
        f"{plan.study}: {plan.controller}'s plan for {len(plan.hours)} hours from {plan.start:%a %Y-%m-%d %H:%M}. "
        f"Expected cost {cost}, for {figure(plan.energy_kwh)} kWh."
    )


def hourly(plan: Plan) -> list[Grid]:
    """One table; or, so that its lines do not wrap, one of flows and others of levels."""
    hours, decimals = plan.hours, 2 * (plan.hours.cost.abs().max() < 1000)
    flows = {
        "Price": [f"{price:.4g}" + "?" * (not known) for price, known in hours[["price", "price_known"]].to_numpy()],
        "Demand (L/s)": [f"{flow:.1f}" for flow in hours.demand_lps],
        **{f"Flow {name} (L/s)": [f"{flow:.1f}" for flow in hours[f"flow_lps:{name}"]] for name in _stations(plan)},
        "Cost": [f"{cost:z,.{decimals}f}" for cost in hours.cost],
    }
    levels = [
        (f"Tank {tank} (m)", [f"{level:.2f} ({low:.2f}-{high:.2f})" for level, low, high in _lines(plan, tank).T])
        for tank in plan.tanks.tank
    ]
    tables = [flows, *(dict(levels[i : i + 4]) for i in range(0, len(levels), 4))]
    if len(flows) + 2 * len(levels) <= 9:
        tables = [flows | dict(levels)]
    note = "Levels are at each hour's end: as expected, and their envelope."
    note += " A price with ? is not known yet." * (not hours.price_known.all())
    grids = []
    for table in tables:
        rows = [list(row) for row in zip(hours.time.str[11:16], *table.values(), strict=True)]
        grids.append(Grid(["From", *table], rows, note=note * (table is tables[-1])))
    return grids


def switching(plan: Plan) -> Grid:
    rows = [
        [
            run.pump,
            f"{run.speed:.1%}" if run.kind == "pump" else f"{run.kind} open",
            f"{_minute(run.on):%a %H:%M}" if run.on_h else "now",
            f"{_minute(run.off):%a %H:%M}" if run.off_h < plan.edges_h[-1] - _SECOND_H else "runs on",
            f"{run.off_h - run.on_h:.2f}",
        ]
        for run in plan.pumps.sort_values("on_h", kind="stable").itertuples()
    ]
    return Grid(
        ["Pump", "Speed", "On", "Off", "Hours"],
        rows,
        note="At all other times a pump is off, and a bypass or a valve is shut.",
    )


@styled()
def chart(plan: Plan) -> Figure:
    hours, stations, colour = plan.hours, _stations(plan), looks([plan.controller])[plan.controller].colour
    links = list(dict.fromkeys(plan.pumps.pump))
    groups = [links[i : i + _LANES] for i in range(0, len(links), _LANES)]
    titles = ["Runs; the height is the speed"] * len(groups) + [price_title(plan.currency)]
    titles += [*(f"Station {name}, L/s" for name in stations), *(f"Tank {name}, m" for name in plan.tanks.tank)]
    key: dict[str, Artist] = {"expected": Line2D([], [], color=colour, linewidth=2)}
    if plan.guaranteed_hours:
        key["guaranteed envelope"] = Patch(facecolor=colour, alpha=_SURE)
    if plan.guaranteed_hours < len(hours):
        key["envelope, not guaranteed"] = Patch(facecolor=colour, alpha=_LATER)
    columns = 1 if len(titles) <= 7 else columns_for(len(titles), WIDE, 460)
    drawing, axes = panels(titles, WIDE, 115, key | band_key() | price_key(), columns)

    edges, price, rest = plan.edges_h, hours.price.to_numpy(), iter(axes)
    for group in groups:
        _draw_runs(next(rest), plan, group, colour)
    draw_price(ax := next(rest), edges, price)
    if not hours.price_known.all():
        ax.stairs(price * (1 - hours.price_known), edges, fill=True, color="none", ec="white", hatch="//", lw=0)
    for station in stations:
        _draw_flow(ax := next(rest), plan, station, colour)
        draw_price_behind(ax, edges, price)
    for ax, tank in zip(rest, plan.tanks.itertuples(), strict=True):
        _draw_level(ax, plan, tank.tank, tank.level_m, colour)
        draw_band(ax, tank.min_level_m, tank.max_level_m, top_m=ax.dataLim.y1)
    ticks = np.arange(edges[1] < 1, len(hours), max(len(hours) * columns // 8, 1))
    for ax in axes:
        ax.set_xlim(0, edges[-1])
        ax.set_xticks(edges[ticks], [time[11:16] for time in hours.time[ticks]])
    _write_above(drawing, plan)
    return drawing


def _stations(plan: Plan) -> list[str]:
    return [name.removeprefix("flow_lps:") for name in plan.hours if name.startswith("flow_lps:")]


def _lines(plan: Plan, tank: str) -> Array:
    """The expected level, and the envelope's two edges."""
    return plan.hours[[f"level{end}_m:{tank}" for end in ("", "_low", "_high")]].to_numpy().T


def _draw_flow(ax: Axes, plan: Plan, station: str, colour: str) -> None:
    flow, low, high = (plan.hours[f"flow{end}_lps:{station}"].to_numpy() for end in ("", "_low", "_high"))
    edges = plan.edges_h
    ax.stairs(high, edges, baseline=low, fill=True, color=colour, alpha=_LATER, linewidth=0)
    ax.stairs(flow, edges, baseline=None, color=colour, linewidth=2, clip_on=False, zorder=3)
    ax.set_ylim(0, 1.08 * max(high.max(), 1))


def _draw_runs(ax: Axes, plan: Plan, links: list[str], colour: str) -> None:
    full = max(1.0, plan.pumps.speed.fillna(1).max())
    for floor, name in enumerate(reversed(links)):
        runs = plan.pumps[plan.pumps.pump == name]
        draw_lane(ax, floor, runs.fillna({"speed": 1.0}), full, color=colour, alpha=_SURE)
        label = plain(f"{runs.kind.iloc[0]} {name}", 40)
        ax.annotate(label, (0, floor), (4, 3), textcoords="offset points", size=11)
    ax.set(yticks=[], ylim=(0, len(links)))


def _draw_level(ax: Axes, plan: Plan, tank: str, now_m: float, colour: str) -> None:
    level, low, high = np.insert(_lines(plan, tank), 0, now_m, axis=1)
    edges, sure = plan.edges_h, plan.guaranteed_hours
    for part, alpha in ((slice(sure + 1), _SURE), (slice(sure, None), _LATER)):
        ax.fill_between(edges[part], low[part], high[part], color=colour, alpha=alpha, linewidth=0, zorder=2)
    ax.plot(edges, level, color=colour, linewidth=2, marker="o", markevery=[0], clip_on=False, zorder=3)


def _write_above(drawing: Figure, plan: Plan) -> None:
    """The chart may travel alone, so it opens with what to do now, and carries the flag."""
    (title, *orders), colour = what_now(plan), INK if plan.guaranteed else ALARM
    texts = [(title, INK, "bold", 18), *((order, INK, "normal", 14) for order in orders)]
    texts += [*((f"Caution: {note}", ALARM, "normal", 12) for note in plan.cautions[:4]), ("", INK, "normal", 12)]
    texts += [(heading(plan), INK, "bold", 12), (plan.verdict, colour, "normal" if plan.guaranteed else "bold", 12)]
    texts += [(risk, colour, "normal", 12) for risk in plan.risks[:4]]
    texts += [(f"And {len(plan.risks) - 4} more, in plan.json.", colour, "normal", 12)] * (len(plan.risks) > 4)
    above = 14.0
    for text, ink, weight, size in reversed(texts):
        letters = int(WIDE / (size * (0.66 if weight == "bold" else 0.58)))
        for line in reversed(textwrap.wrap(plain(text, 600), letters, subsequent_indent="    ") or [""]):
            drawing.text(0.001, 1 + above / drawing.bbox.height, line, color=ink, weight=weight, size=size)
            above += _LINE * size / 12
