"""A study's view of its plant's history: read, matched to the network, converted and screened."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, tzinfo
from pathlib import Path

import numpy as np

from wdn_rmpc.config.schema import Study
from wdn_rmpc.errors import InputError, suggest
from wdn_rmpc.model.history import DAY_S
from wdn_rmpc.network.elements import Network, Tank, Twin
from wdn_rmpc.setup.measured_demand import read_measured_demand
from wdn_rmpc.setup.meters import Meters
from wdn_rmpc.signals.history.archive import is_archive, read_archive
from wdn_rmpc.signals.history.assembly import assemble, with_states
from wdn_rmpc.signals.history.cells import OFF, ON, STATES
from wdn_rmpc.signals.history.latest import LevelLog, level_logs
from wdn_rmpc.signals.history.reader import Log, read_logs
from wdn_rmpc.signals.history.screening import screened
from wdn_rmpc.signals.history.series import Assets, History, Tag, TankSize
from wdn_rmpc.signals.history.tags import Matcher
from wdn_rmpc.signals.tabular.column import listed
from wdn_rmpc.signals.tabular.zones import named_zone


def history_of(
    study: Study,
    network: Network,
    paths: Sequence[Path | str],
    near: datetime | None = None,
    screen: bool = True,
    zone: tzinfo | None = None,
) -> History:
    """A date such as 03/04 is read in the order that puts it `near` that time, if the rows leave it open.

    `zone` is that of the plant's clock, if the caller has found it already.
    """
    matcher = matcher_of(study, assets_of(network))
    logs = logs_of(study, matcher, list(map(Path, paths)), near)
    history = assemble(logs, matcher, zone or _plant_zone(study))
    return with_states(screened(history, matcher.assets) if screen else history, matcher.assets)


def overview(history: History) -> list[str]:
    """What was matched, what was not, and what is in doubt."""
    lines = [f"Matched {len(history.tags)} of the history's {len(history.tags) + len(history.unmatched)} tags."]
    if history.unmatched:
        lines.append(f"Unmatched, and not used: {listed(history.unmatched)}. Map those that matter under [tags].")
    return lines + [f"In doubt: {doubt}" for doubt in history.doubts]


def assets_of(network: Network) -> Assets:
    nodes = network.nodes
    every: list[Tank | Twin] = [*network.tanks, *network.twins]
    tanks = {each.name: TankSize(each.elevation_m, each.bottom_m, each.top_m) for each in every}
    heads_m = [*network.elevation_m[network.reservoirs], *(tank.elevation_m + tank.top_m for tank in tanks.values())]
    lift_m = max((pump.curve[:, 1].max() for pump in network.pumps), default=0)
    return Assets(
        tanks,
        {name: float(network.elevation_m[i]) for i, name in enumerate(network.junctions) if name not in tanks},
        {name: (nodes[start], nodes[end]) for name, (start, end) in zip(network.links, network.link_ends, strict=True)},
        {pump.name: pump.design_lps for pump in network.pumps},
        float(max(heads_m, default=np.inf) + lift_m),
        network.lps_per_unit,
        network.m_per_unit,
        network.m_per_pressure_unit,
    )


def matcher_of(study: Study, assets: Assets) -> Matcher:
    given: dict[str, Tag | None] = {each.tag: Tag("level", name) for name, each in study.tanks.items() if each.tag}
    given |= {name: each.tag for name, each in study.tags.items()}
    given |= dict.fromkeys([*study.live.written_tags, *study.live.availability_tags] if study.live else ())
    for name, tag in given.items():
        if tag and tag.element not in (known := assets.having(tag.measure)):
            raise InputError(
                f"{study.source}: tags.\"{name}\": the network has no '{tag.element}' that has a {tag.measure}. "
                + suggest(tag.element, known)
            )
    return Matcher(assets, given)


class Export:
    """A plan's levels file, which is read once: for the latest levels, and for the days before."""

    def __init__(self, study: Study, assets: Assets, path: Path, near: datetime) -> None:
        self._matcher = matcher_of(study, assets)
        self._logs = logs_of(study, self._matcher, [path], near)
        self.levels: dict[str, LevelLog] = level_logs(self._logs, self._matcher, near)

    def before(self, time: datetime, knows_zone: bool, days: int) -> tuple[History, float]:
        """The screened rows of those days, and that time as they count it."""
        if all(log.wall_s is None for log in self._logs):
            return History({}), time.timestamp()
        history, assets = assemble(self._logs, self._matcher, time.tzinfo if knows_zone else None), self._matcher.assets
        now_s, series = (time if knows_zone else time.replace(tzinfo=history.zone)).timestamp(), {}
        for point, own in history.series.items():
            first, last = np.searchsorted(own.times_s, [now_s - days * DAY_S, now_s], side="right")
            if len(times_s := own.times_s[(rows := slice(max(first - 1, 0), last))]):
                series[point] = replace(own, times_s=times_s, values=own.values[rows])
        return with_states(screened(replace(history, series=series), assets), assets), now_s


def state_words(study: Study) -> dict[str, float]:
    states = dict(STATES)
    for words, state in ((study.history.on_words, ON), (study.history.off_words, OFF)):
        states |= {word.casefold(): state for word in words or ()}
    return states


def logs_of(study: Study, matcher: Matcher, paths: list[Path], near: datetime | None) -> list[Log]:
    """Of an archive, only the days before the time `near` are read."""
    settings, zone, states = study.history, _file_zone(study), state_words(study)

    def read(order: str | None) -> list[Log]:
        logs: list[Log] = []
        for path in paths:
            logs += (
                read_archive(path, near) if is_archive(path) else read_logs(path, matcher.is_known, order, near, states)
            )
        return [replace(log, zone=log.zone or zone) for log in logs]

    try:
        return read(given := settings.date_order or study.prices.date_order or study.demand.date_order)
    except InputError as error:
        if "--date-order" not in str(error):
            raise
        if not given and len(paths) > 1 and (order := _order_that_joins(read)):
            return read(order)
        raise InputError(f"{error} In a study, that is date_order under [history].") from None


def _order_that_joins(read: Callable[[str], list[Log]]) -> str | None:
    """A file of one day cannot tell 03/04 from 04/03, but several that follow each other can."""
    spans_s = {"dmy": np.inf, "mdy": np.inf}
    for order in spans_s:
        with suppress(InputError):
            spans_s[order] = np.ptp([log.wall_s[0] for log in read(order) if log.wall_s is not None])
    short, long = sorted(spans_s, key=spans_s.__getitem__)
    return short if 2 * spans_s[short] < spans_s[long] else None


def _file_zone(study: Study) -> tzinfo | None:
    try:
        return named_zone(study.history.timezone) if study.history.timezone else None
    except InputError as error:
        raise InputError(f"{study.source}: {str(error).replace('--timezone', 'history.timezone')}") from None


def _plant_zone(study: Study) -> tzinfo | None:
    """As a plan finds it."""
    own = study.model_copy(update={"prices": study.prices.model_copy(update={"stations": None})})
    demand = read_measured_demand(study)[0].series if study.demand.file else None
    zone, anchored = Meters.of(own, None).clock(own, demand)
    return zone if anchored or zone is not UTC else None
