"""An assessment's page, and saving its files."""

from datetime import timedelta
from functools import partial

from matplotlib.figure import Figure

from wdn_rmpc.assessment.procedure import Assessment
from wdn_rmpc.assessment.weeks import hours_of
from wdn_rmpc.report.assessment import MODEL, advice, distinct, effects, label, savings
from wdn_rmpc.report.page import Picture, template
from wdn_rmpc.report.style import INK, panels, plain, styled
from wdn_rmpc.results.read import write_table
from wdn_rmpc.text import write_text

BAR = "#8fbbdc"


def save_assessment(found: Assessment) -> None:
    days = [hours_of(week).start // 24 for week in found.weeks]
    page = template("assessment.html").render(
        found=found,
        advice=advice(found),
        model=MODEL[found.is_calibrated],
        savings=savings(found),
        effects=effects(found),
        bars=Picture.of(partial(_bars, found)),
        weeks=[
            f"{found.start + timedelta(day):%d %b}".lstrip("0") if found.start else f"day {day + 1}" for day in days
        ],
        details={"lead": ""},
    )
    write_table(found.folder / "assessment.csv", found.table)
    write_text(found.folder / "report.html", page)


@styled()
def _bars(found: Assessment, width: int) -> Figure:
    table = distinct(found)
    figure, (ax,) = panels([f"Saving a year{f', {found.currency}' if found.currency else ''}"], width, 44 * len(table))
    ax.barh(table.index, table.saving_per_year.fillna(0), height=0.36, color=BAR)
    ax.hlines(table.index, table.saving_low, table.saving_high, color=INK, linewidth=1.5)
    for place, name in enumerate(table.option):
        ax.text(0.005, place - 0.26, plain(label(found, name), 42), transform=ax.get_yaxis_transform())
    ax.set(ylim=(len(table) - 0.6, -0.65), yticks=[])
    ax.locator_params(axis="x", nbins=width // 110)
    ax.xaxis.set_major_formatter("{x:,g}" if table.saving_high.abs().max() < 1e5 else "{x:,.0f}")
    ax.grid(axis="x")
    return figure
