"""A verification's figures and page, and saving its files."""

import json
from functools import partial
from pathlib import Path

from matplotlib.dates import AutoDateLocator, DateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from wdn_rmpc.report.calibration_page import AFTER, BEFORE
from wdn_rmpc.report.page import Picture, template
from wdn_rmpc.report.style import INK, panels, styled
from wdn_rmpc.report.tables import Grid, figure
from wdn_rmpc.text import write_text
from wdn_rmpc.verification.procedure import Verification

FILES = "report.html", "verification.json"


def save_verification(found: Verification, folder: Path) -> None:
    facts = ("saving", "saving_low", "saving_high", "is_shown", "verdict", "cost", "old_cost", "currency")
    data = {"format": 1} | {name: getattr(found, name) for name in (*facts, "notes", "cautions")}
    bills = [["Under the old controls", figure(found.old_cost)], ["As the pumps were run", figure(found.cost)]]
    page = template("verification.html").render(
        found=found,
        bills=Grid(["Since the change", f"Cost {found.currency}".strip()], bills),
        days=Picture.of(partial(_days, found)),
        details={"lead": ""},
    )
    write_text(folder / FILES[0], page)
    write_text(folder / FILES[1], json.dumps(data, indent=1) + "\n")


@styled()
def _days(found: Verification, width: int) -> Figure:
    key = {"Old controls": Line2D([], [], color=BEFORE), "As run": Line2D([], [], color=AFTER)}
    unit = f", {found.currency}" if found.currency else ""
    chart, (daily, running) = panels([f"Each day's cost{unit}", f"The saving, added up{unit}"], width, 150, key)
    days, whole = found.days, found.days[found.days.hours >= 23]
    daily.plot(whole.index, whole.old_cost, color=BEFORE)
    daily.plot(whole.index, whole.cost, color=AFTER)
    running.plot(days.index, (days.old_cost - days.cost).cumsum(), color=AFTER)
    for ax in (daily, running):
        ax.axvline(days.index[days.is_new][0], color=INK, linewidth=0.8, linestyle="--")
        ax.set_xlim(days.index[0], days.index[-1] + (days.index[-1] - days.index[0]) / 20)  # room for the last date
        ax.xaxis.set_major_locator(AutoDateLocator(minticks=3, maxticks=width // 90))
        ax.xaxis.set_major_formatter(DateFormatter("%d %b" if len(days) < 200 else "%d %b %y"))
    return chart
