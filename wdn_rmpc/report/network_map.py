"""The network, as its file draws it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox

from wdn_rmpc.arrays import Array
from wdn_rmpc.report.style import INK, MUTED, WIDE, panels, plain, styled

# In the order in which their labels get the room.
_KINDS: dict[str, tuple[str, dict[str, Any]]] = {
    "tanks": ("tank", {"marker": "s", "color": INK, "markeredgecolor": "white"}),
    "stations": ("controlled station", {"marker": "^", "color": "#0b7a75", "markeredgecolor": "white", "ms": 12}),
    "reservoirs": ("source", {"marker": "o", "color": "white", "markeredgecolor": INK, "zorder": 2}),
    "other_stations": ("other station", {"marker": "^", "color": "white", "markeredgecolor": MUTED, "zorder": 2}),
}


def can_draw(layout: Mapping[str, Any] | None) -> bool:
    """Whether the file places both ends of some link, and apart."""
    return layout is not None and bool((np.abs(np.diff(_places(layout)[layout["links"]], axis=1)) > 0).any())


@styled()
def network(layout: Mapping[str, Any], width: int = WIDE) -> Figure:
    """`layout` is the `map` of details.json."""
    xy = _places(layout)
    least, span = np.nanmin(xy, axis=0), np.nanmax(xy, axis=0) - np.nanmin(xy, axis=0)
    scale = min((width - 70) / max(span[0], 1e-9), 520 / max(span[1], 1e-9))
    height = int(span[1] * scale) + 50
    xy = (xy - least - span / 2) * scale + [width / 2, height / 2]  # in pixels from here on

    key: dict[str, Artist] = {}
    marks, labels = [], []
    for kind, (word, pen) in _KINDS.items():
        if placed := {name: xy[node] for name, node in layout[kind].items() if np.isfinite(xy[node]).all()}:
            style: dict[str, Any] = {"linestyle": "", "ms": 9, "zorder": 3} | pen
            key[word] = Line2D([], [], **style)
            marks.append(Line2D(*np.transpose(list(placed.values())), **style))
            labels += [(plain(name, 20), at) for name, at in placed.items() if kind != "other_stations"]
    figure, (ax,) = panels([""], width, height - 40, key)
    ax.set_position((0, 0, 1, height / figure.bbox.height))
    ax.set(xlim=(0, width), ylim=(0, height))
    ax.set_axis_off()
    # One broken line is far smaller and quicker than a line for each pipe.
    pipes = np.pad(xy[layout["links"]], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
    ax.plot(*pipes.round(1).T, color="#a5aeb9", linewidth=1.1 if len(xy) < 1000 else 0.6, zorder=1)
    for mark in marks:
        ax.add_line(mark)
    _label(ax, labels, Bbox.from_bounds(0, 0, width, height))
    return figure


def _places(layout: Mapping[str, Any]) -> Array:
    return np.array([place or [np.nan, np.nan] for place in layout["xy"]])


def _label(ax: Axes, labels: list[tuple[str, Array]], frame: Bbox) -> None:
    """Each name goes on the first side of its node that is free, or is left out."""
    taken = [Bbox.from_bounds(x - 5, y - 5, 10, 10) for _, (x, y) in labels]
    halo = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1}
    for name, (x, y) in labels:
        long = 7.5 * len(name)
        sides = ((8, -7), (-8 - long, -7), (-long / 2, 8), (-long / 2, -22))
        for box in (Bbox.from_bounds(x + dx, y + dy, long, 14) for dx, dy in sides):
            if frame.containsx(box.x0) and frame.containsx(box.x1) and not box.count_overlaps(taken):
                ax.text(box.x0 + long / 2, box.y0 + 3, name, ha="center", bbox=halo, zorder=2.5)
                taken.append(box)
                break
