"""A plan as a chart."""

import textwrap
from pathlib import Path

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.transforms import Bbox

from wdn_rmpc.planning.plan import Plan
from wdn_rmpc.report.plans import heading, level_lines, station_names, what_now
from wdn_rmpc.report.pumps import draw_lane
from wdn_rmpc.report.style import ALARM, INK, WIDE, columns_for, looks, panels, plain, save, styled
from wdn_rmpc.report.timelines import band_key, draw_band, draw_price, draw_price_behind, price_key, price_title

_SURE, _LATER = 0.42, 0.15  # the envelope's opacity
_LANES = 4  # of pumps in one panel
_LINE = 20  # pixels


def save_chart(plan: Plan, folder: Path) -> None:
    drawing = chart(plan)
    width, height = drawing.get_size_inches()
    top = max(text.get_position()[1] for text in drawing.texts) * height + _LINE / 72
    save(drawing, folder / "plan.png", Bbox.from_extents(0, 0, width, top).padded(0.25))


@styled()
def chart(plan: Plan) -> Figure:
    hours, stations, colour = plan.hours, station_names(plan), looks([plan.controller])[plan.controller].colour
    links = list(dict.fromkeys(plan.pumps.pump))
    groups = [links[i : i + _LANES] for i in range(0, len(links), _LANES)]
    runs = "Runs expected under local control" if plan.mode == "local" else "Runs"
    titles = [f"{runs}; the height is the speed"] * len(groups) + [price_title(plan.currency)]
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
    level, low, high = np.insert(level_lines(plan, tank), 0, now_m, axis=1)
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
