"""What all figures share: the controllers' colours, a grid of panels, and saving. Sizes are in CSS pixels."""

import io
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from typing import NamedTuple

import matplotlib.style
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from matplotlib.transforms import Bbox

from wdn_rmpc.control.registry import find_kind
from wdn_rmpc.text import write_bytes

WIDE, NARROW = 960, 360
INK, MUTED, RULE, BAND, PRICE, ALARM = "#1d2733", "#5b6673", "#dfe3e8", "#edf3f1", "#e9dfc6", "#b3261e"
PRICE_EDGE = "#a8935a"
_LEFT, _RIGHT, _TITLE, _TICKS, _LINE = 46, 14, 28, 24, 20
_LETTER = 6.8  # about how wide one is


class Look(NamedTuple):
    colour: str
    marker: str


# For controllers without a look of their own: Tol's colours, which stay apart under colour blindness.
_SPARE = ("#332288", "#117733", "#882255", "#999933", "#44aa99", "#cc6677", "#661100")
_STYLE = {
    "font.size": 12.5,
    "font.sans-serif": ["Segoe UI", "Helvetica Neue", "Arial", "Liberation Sans", "DejaVu Sans"],
    "text.parse_math": False,  # an ID may hold dollar signs
    "text.color": INK,
    "axes.edgecolor": "#b4bcc6",
    "axes.labelcolor": MUTED,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.spines.left": False,
    "axes.formatter.useoffset": False,
    "axes.axisbelow": True,
    "axes.titley": 1.0,  # spares measuring every tick for a title that no panel has
    "grid.color": RULE,
    "grid.linewidth": 0.6,
    "xtick.color": "#b4bcc6",
    "xtick.labelcolor": MUTED,
    "ytick.labelcolor": MUTED,
    "ytick.major.size": 0,
    "lines.solid_joinstyle": "round",
    "svg.fonttype": "none",
    "svg.hashsalt": "wdn-rmpc",  # the same results give the same page
}


class _Compact(ScalarFormatter):
    """Ticks of five digits or more would not fit the margin."""

    def format_ticks(self, values: list[float]) -> list[str]:
        most = max(map(abs, values), default=0)
        if most < 1e4:
            return super().format_ticks(values)
        size, suffix = (1e6, "M") if most >= 1e6 else (1e3, "k")
        return [self.fix_minus(f"{value / size:g}{suffix}") if value else "0" for value in values]


def looks(controllers: Iterable[str]) -> dict[str, Look]:
    """A built-in controller looks the same in every study."""
    spare = map(Look, cycle(_SPARE), cycle("Ph*pd8"))
    kinds = {name: find_kind(name) for name in controllers}
    return {name: Look(*kind.look) if kind and kind.look else next(spare) for name, kind in kinds.items()}


@contextmanager
def styled() -> Iterator[None]:
    """Wraps all drawing, so that the user's own matplotlib settings neither reach it nor change."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # in an SVG, the reader's own fonts draw it
        yield


def panels(
    titles: Sequence[str], width: int, height: int, key: Mapping[str, Artist] = {}, columns: int = 1, label: str = ""
) -> tuple[Figure, list[Axes]]:
    """A panel for each title, under a legend. Placing them by hand takes a third of a layout engine's time."""
    names = [plain(name, int(width / _LETTER) - 8) for name in key]
    widths = [_LETTER * len(name) + 40 for name in names]
    across = max(len(names) if sum(widths) <= width else int(width // max(widths)), 1)
    top = _LINE * math.ceil(len(names) / across) + 4
    pitch = _TITLE + height + _TICKS + _LINE * bool(label)
    total = top + pitch * math.ceil(len(titles) / columns)
    figure, cell, axes = Figure((width / 72, total / 72), dpi=72), width / columns, []
    for i, title in enumerate(titles):
        left, below = cell * (i % columns), total - top - pitch * (i // columns) - _TITLE - height
        ax = figure.add_axes(((left + _LEFT) / width, below / total, (cell - _LEFT - _RIGHT) / width, height / total))
        figure.text((left + 1) / width, (below + height + 9) / total, plain(title, int(cell / _LETTER)), weight="bold")
        ax.yaxis.set_major_locator(MaxNLocator(max(height // 36, 3), steps=[1, 2, 5, 10]))
        ax.yaxis.set_major_formatter(_Compact())
        ax.grid(axis="y")
        ax.set_xlabel(label)
        ax.xaxis.set_label_coords(0.5, -(_TICKS + 1) / height)  # or else every tick is measured, to place the labels
        ax.yaxis.set_label_coords(0, 0.5)
        axes.append(ax)
    if key:
        legend = figure.legend(
            list(key.values()),
            ["-"] * len(key),
            loc="upper left",
            ncols=across,
            frameon=False,
            borderaxespad=0,
            borderpad=0.2,
            handlelength=1.4,
            handletextpad=0.5,
            columnspacing=1.2,
            bbox_to_anchor=(0, 1),
            bbox_transform=figure.transFigure,
        )
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set_text(name)  # only now, or matplotlib would drop a name that starts with "_"
    return figure, axes


def columns_for(count: int, width: int, least: int) -> int:
    """As many as fit, if each is `least` wide, in rows of nearly equal length."""
    return math.ceil(count / math.ceil(count / max(width // least, 1)))


def plain(text: str, most: int = 200) -> str:
    """Users' text, made fit for XML and shortened in its middle."""
    text = "".join(character if character.isprintable() else "?" for character in text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


@styled()
def svg(figure: Figure) -> str:
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return text.getvalue()[text.getvalue().index("<svg") :]


@styled()
def save(figure: Figure, path: str | Path, frame: Bbox | None = None) -> None:
    """As SVG, PNG or PDF, by the name's ending. Without a `frame` in inches, it is drawn once more to find one."""
    path, data = Path(path), io.BytesIO()
    figure.savefig(data, format=path.suffix[1:], dpi=108, bbox_inches=frame or "tight", pad_inches=0.25)
    write_bytes(path, data.getvalue())
