"""Figures of points: cost against violations, and the model's fit."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from wdn_rmpc.control.registry import OWN_RULES
from wdn_rmpc.model.surrogate import Model
from wdn_rmpc.report.style import INK, RULE, WIDE, Look, columns_for, looks, panels, styled
from wdn_rmpc.results.read import Results

MOST_SCENARIOS = 12
MOST_POINTS = 400  # in a panel of the fit


def contenders(results: Results) -> pd.DataFrame:
    """The summary without `rules` that are no baseline, as pumps that never run are cheap."""
    summary = results.summary
    return summary[(summary.controller != OWN_RULES.name) | summary.baseline]


@styled()
def cost_against_violations(rows: pd.DataFrame, lead: str, width: int = WIDE) -> Figure:
    """A panel for each scenario in these rows of a summary. Whiskers are 95% intervals over the seeds."""
    scenarios, look = list(rows.groupby("scenario", sort=False))[:MOST_SCENARIOS], looks(rows.controller.unique())
    titles = [f"{name}: adjusted cost a day" if len(scenarios) > 1 else "Adjusted cost a day" for name, _ in scenarios]
    key: dict[str, Artist] = {name: _point([], [], each) for name, each in look.items() if name in set(rows.controller)}
    columns = columns_for(len(titles), width, 300)
    figure, axes = panels(titles, width, 190, key, columns, "Violation hours")
    for ax, (_, own) in zip(axes, scenarios, strict=True):
        for row in own.itertuples():
            x, y, colour = row.violation_hours, row.adjusted_cost_per_day, look[row.controller].colour
            if row.seeds > 1:
                dx, dy = row.violation_hours_ci95, row.adjusted_cost_per_day_ci95
                ax.plot([max(x - dx, 0), x + dx, np.nan, x, x], [y, y, np.nan, y - dy, y + dy], color=colour, lw=1.2)
            ax.add_line(_point([x], [y], look[row.controller])).set_zorder(3 + (row.controller == lead))
        most = max(ax.dataLim.x1, 4)
        ax.margins(y=0.12)
        ax.autoscale_view()
        ax.set_xlim(-0.05 * most, 1.06 * most)
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    return figure


@styled()
def fit(model: Model, width: int = WIDE) -> Figure:
    """Each validation hour's change of level, against what the model predicted."""
    assert model.fit
    names, actual, predicted = model.storage.state_names, model.fit.actual_m, model.fit.predicted_m
    key = {"an hour": Line2D([], [], color=INK, marker=".", linestyle=""), "the error bound": Patch(color=RULE)}
    columns = columns_for(len(names), width, 230 if width > 600 else 175 if len(names) > 3 else width)
    titles = [f"Tank {name}, m/h" for name in names]
    figure, axes = panels(titles, min(width, 400 * columns), 150, key, columns, "Predicted, m/h")
    for i, ax in enumerate(axes):
        worst_first = np.argsort(-np.abs(actual[:, i] - predicted[:, i]))
        shown = worst_first[:: 1 + len(actual) // MOST_POINTS]
        ends = np.array([predicted[:, i].min(), predicted[:, i].max()])
        ax.fill_between(ends, ends - model.error_m[i], ends + model.error_m[i], color=RULE, linewidth=0)
        ax.plot(predicted[shown, i], actual[shown, i], ".", color=INK, markersize=4, markeredgewidth=0, alpha=0.7)
        ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    return figure


def _point(x: list[float], y: list[float], look: Look) -> Line2D:
    return Line2D(x, y, color=look.colour, marker=look.marker, markersize=10, markeredgecolor="white", linestyle="")
