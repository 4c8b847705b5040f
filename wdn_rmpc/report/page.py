"""report.html: one page that needs no other file, and no script."""

from base64 import b64encode
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from matplotlib.figure import Figure

from wdn_rmpc.control.registry import OWN_RULES
from wdn_rmpc.model.surrogate import Model
from wdn_rmpc.report import choices, network_map, pumps, scatters, scorecards, tables, timelines, triggers
from wdn_rmpc.report.headline import answer
from wdn_rmpc.report.style import NARROW, WIDE, looks, svg
from wdn_rmpc.report.time_window import TimeWindow
from wdn_rmpc.results import diagnostics
from wdn_rmpc.results.read import Results, trigger_table
from wdn_rmpc.text import write_text

MOST_TANKS = 12  # in one figure
MOST_FOLDED_PANELS = 18  # over the figures that start folded away, so that drawing stays quick


@dataclass(frozen=True)
class Picture:
    """A figure drawn twice, as text that is shrunk to fit a phone cannot be read."""

    wide: str
    narrow: str
    width: int

    @classmethod
    def of(cls, draw: Callable[[int], Figure], width: int = WIDE) -> "Picture":
        figures = draw(width), draw(NARROW)
        wide, narrow = (f"data:image/svg+xml;base64,{b64encode(svg(each).encode()).decode()}" for each in figures)
        return cls(wide, narrow, round(72 * figures[0].get_figwidth()))


def template(name: str) -> Template:
    pages = Environment(
        loader=PackageLoader("wdn_rmpc.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return pages.get_template(name)


def write_page(results: Results) -> Path:
    whole, hardest = TimeWindow.of(results), TimeWindow.hardest(results)
    tanks, options = _telling_tanks(results), choices.Choices.of(results)
    compared = whole.only(options.controllers)
    model, levels = results.outline, trigger_table(results)
    text = template("page.html").render(
        study=results.study,
        model=model,
        details=results.details,
        looks=looks(results.controllers),
        answer=answer(results),
        cautions=[*results.details["cautions"], *diagnostics.of_runs(results.summary), *choices.cautions(options)],
        described=tables.descriptions(results),
        notes=diagnostics.of_scenarios(results.study),
        whole=whole,
        hardest=hardest,
        tanks=tanks,
        triggers=levels,
        tables={
            "comparison": tables.comparison(results),
            "published": scorecards.beside_published(results),
            "violations": scorecards.violations(results),
            "duties": scorecards.duties(results),
            "pumps": pumps.duty_table(compared),
            "handed_back": scorecards.handed_back(results),
            "warnings": scorecards.engine_warnings(results),
            "fit": tables.fit_of_states(model, results.study.demand.error) if isinstance(model, Model) else None,
            "triggers": triggers.settings(levels) if levels else None,
            "bands": scorecards.bands(results),
        },
        pictures=_pictures(whole, compared, hardest, tanks),
        folded=_folded(compared, tanks),
    )
    path = results.folder / "report.html"
    write_text(path, text)
    return path


def _pictures(whole: TimeWindow, compared: TimeWindow, hardest: TimeWindow, tanks: list[str]) -> dict[str, Picture]:
    """Only those that this study has something for."""
    results = whole.results
    pictures = {
        "levels": Picture.of(partial(timelines.levels, compared, tanks=tanks)),
        "flows": Picture.of(partial(timelines.flows, compared.days(0, 7))),
        "day": Picture.of(partial(timelines.average_day, whole)),
    }
    if (rows := scatters.contenders(results)).controller.nunique() > 2:
        width = WIDE if results.summary.scenario.nunique() > 1 else 620
        pictures["tradeoff"] = Picture.of(partial(scatters.cost_against_violations, rows, results.lead), width)
    if results.study.days > 2 or len(results.summary) > 2:
        pictures["hardest"] = Picture.of(partial(timelines.levels, hardest, tanks=_telling_tanks(results, 4)))
    claims = results.summary[(results.summary.scenario == whole.scenario) & results.summary.saving.notna()]
    if whole.is_long and not claims.empty:
        savers = whole.only([OWN_RULES.name, *claims.controller])
        pictures["saving"] = Picture.of(partial(timelines.running_saving, savers))
    if whole.is_long and any(run.violation.any() for run in whole.runs.values()):
        pictures["violations"] = Picture.of(partial(timelines.running_violations, whole))
    if not results.study.linear:
        pictures["duties"] = Picture.of(partial(timelines.power_and_pressure, compared))
    if (levels := trigger_table(results)) and levels.settings:
        pictures["triggers"] = Picture.of(partial(triggers.levels_by_hour, results, levels))
    if pumps.logged(compared):
        pictures["runs"] = Picture.of(partial(pumps.runs_and_speeds, compared))
        pictures["curves"] = Picture.of(partial(pumps.operating_points, compared))
    if isinstance(results.outline, Model) and results.outline.fit:
        pictures["fit"] = Picture.of(partial(scatters.fit, results.outline))
    if network_map.can_draw(layout := results.details["map"]):
        pictures["map"] = Picture.of(partial(network_map.network, layout))
    return pictures


def _folded(compared: TimeWindow, tanks: list[str]) -> dict[str, Picture]:
    """Every controller's levels, by scenario."""
    results = compared.results
    if set(scatters.contenders(results).controller) <= set(compared.runs) and results.summary.scenario.nunique() == 1:
        return {}
    scenarios = results.summary.scenario.unique()[: MOST_FOLDED_PANELS // len(tanks)]
    return {
        name: Picture.of(partial(timelines.levels, TimeWindow.of(results, name), tanks=tanks)) for name in scenarios
    }


def _telling_tanks(results: Results, most: int = MOST_TANKS) -> list[str]:
    """All the tanks; or, of too many, those that are planned for and then those that strayed furthest."""
    storage, limits = results.outline.storage, results.limits
    levels = results.timeseries[[f"level_m:{name}" for name in storage.names]].to_numpy()
    stray_m = np.maximum(limits.min_level_m - levels.min(axis=0), levels.max(axis=0) - limits.max_level_m)
    ranked = sorted(range(len(stray_m)), key=lambda i: (storage.tanks[i].state is None, -stray_m[i]))
    return [storage.names[i] for i in sorted(ranked[:most])]
