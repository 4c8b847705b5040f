"""The trigger levels on the page: each pump's over the day with the price, and the table to type in."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from wdn_rmpc.control.registry import TRIGGERS
from wdn_rmpc.report.style import INK, WIDE, columns_for, looks, panels, styled
from wdn_rmpc.report.tables import Grid
from wdn_rmpc.report.timelines import band_key, draw_band, draw_price, draw_price_behind, price_key, price_title
from wdn_rmpc.results.read import Results
from wdn_rmpc.results.trigger_files import as_typed
from wdn_rmpc.triggers.table import TriggerTable

MOST_PANELS = 24
_HEADINGS = {
    "pump": "Pump",
    "tank": "Tank",
    "days": "Days",
    "from": "From",
    "until": "Until",
    "on_below_m": "On below (m)",
    "off_above_m": "Off above (m)",
    "last_start": "Last start",
    "last_stop": "Last stop",
    "note": "Note",
}


def settings(table: TriggerTable) -> Grid:
    typed = as_typed(table)
    typed = typed.loc[:, (typed != "").any()]
    return Grid([_HEADINGS[name] for name in typed], typed.to_numpy().tolist(), labels=3)


@styled()
def levels_by_hour(results: Results, table: TriggerTable, width: int = WIDE) -> Figure:
    """For each type of day: the price, and then each pump."""
    pumps, colour = {each.pump: each.tank for each in table.settings}, looks([TRIGGERS.name])[TRIGGERS.name].colour
    shown = [(day, pump) for day in range(len(table.day_types)) for pump in (None, *pumps)][:MOST_PANELS]
    titles = [
        f"{table.day_types[day].name}: " * (len(table.day_types) > 1)
        + (f"Pump {pump} by tank {pumps[pump]}, m" if pump else price_title(results.details["currency"]))
        for day, pump in shown
    ]
    key = {"off above": Line2D([], [], color=INK, linewidth=2), "on below": Line2D([], [], color=colour, linewidth=2)}
    figure, axes = panels(titles, width, 120, key | band_key() | price_key(), columns_for(len(shown), width, 400))
    for ax, (day, pump) in zip(axes, shown, strict=True):
        price = np.array(table.day_types[day].price_per_kwh)
        edges_h = np.linspace(0, 24, len(price) + 1)
        ax.set_xlim(0, 24)
        ax.set_xticks([0, 6, 12, 18, 24], ["0", "6", "12", "18", "24 h"])
        if not pump:
            draw_price(ax, edges_h, price)
            continue
        own = [each for each in table.settings if (each.pump, each.day_type) == (pump, day)]
        # Before the first period begins, the last one holds.
        holds = np.searchsorted([each.since / 60 for each in own], edges_h[:-1], side="right") - 1
        for level_m, pen in zip(np.array([(each.off_m, each.on_m) for each in own]).T, (INK, colour), strict=True):
            ax.stairs(level_m[holds], edges_h, color=pen, linewidth=2, baseline=None, zorder=3)
        i, limits = results.outline.tanks.index(pumps[pump]), results.limits
        draw_band(ax, limits.min_level_m[i], limits.max_level_m[i], results.outline.storage.tanks[i].top_m)
        draw_price_behind(ax, edges_h, price)
    return figure
