"""Join the logs of one or more exports into a history."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, tzinfo

import numpy as np

from wdn_rmpc.errors import InputError
from wdn_rmpc.signals.history import sampling
from wdn_rmpc.signals.history.reader import Log
from wdn_rmpc.signals.history.series import Assets, History, Point, Series, Tag
from wdn_rmpc.signals.history.tags import Match, Matcher
from wdn_rmpc.signals.history.units import split_unit, to_si, without_unit
from wdn_rmpc.signals.tabular.column import listed, mentions
from wdn_rmpc.signals.tabular.stamps import DAY, HOUR
from wdn_rmpc.signals.tabular.zones import to_wall, zone_with_offsets

_COUNTERS = ("energy", "volume")


def matched(logs: Sequence[Log], matcher: Matcher) -> list[tuple[Log, Match]]:
    """The study's tag for a point outranks one that is matched by its name, and a sure match a doubtful one."""
    found = []
    for log in logs:
        sample = log.values[:: len(log.values) // 5000 + 1]
        is_binary = bool(np.isin(sample[np.isfinite(sample)], (0, 1)).all())
        found.append((log, matcher.match(log.label, log.key, log.hints, log.titles, is_binary)))
    assets = matcher.assets
    sure = {match.tag.point(assets) for _, match in found if match.tag and not match.doubt}
    for i, (log, match) in enumerate(found):
        if (
            match.tag
            and not match.is_given
            and match.tag.point(assets) in matcher.taken | (sure if match.doubt else set())
        ):
            found[i] = log, Match(None)
    return found


def assemble(logs: Sequence[Log], matcher: Matcher, zone: tzinfo | None) -> History:
    """`zone` is that of the plant's clock, if it is known."""
    if untimed := [log for log in logs if log.wall_s is None]:
        logs = [log for log in logs if log.wall_s is not None]  # such as a workbook's sheet of notes
        if not logs:
            raise InputError(f"{untimed[0].place}: no column says when. Add one, with times like 2025-03-14 06:00.")
    assets, history = matcher.assets, History({}, zone or _zone_of(logs))
    doubts: dict[str, list[str]] = defaultdict(list)  # the tags that share each one
    notes: dict[str, list[str]] = defaultdict(list)
    by_point: dict[Point, list[tuple[Log, Tag]]] = defaultdict(list)
    for log, match in matched(logs, matcher):
        doubts[match.doubt or _station_advice(log, match)].append(log.label)
        if match.tag:
            by_point[match.tag.point(assets)].append((log, match.tag))
        elif not match.is_given and log.label not in history.unmatched:
            history.unmatched.append(log.label)

    rows = {}
    for point, sources in by_point.items():
        if names := rivals(sources := direct(sources)):
            doubts[f"could be {point}, and none is used. Map the right one"] += names
            history.unmatched.extend(names)
            continue
        parts = []
        for log, tag in sources:
            converted = to_si(log.label, tag, log.values, assets)
            parts.append((sampling.instants_s(log, history.zone), converted.values))
            doubts[converted.doubt].append(log.label)
            notes[converted.note].append(log.label)
            history.tags.setdefault(log.label, tag)
        rows[point] = sources[0][0].label, sources[0][1], *sampling.merged(parts)
    history.doubts.extend(_clock_doubts([log for sources in by_point.values() for log, _ in sources], zone))
    history.doubts.extend(dict.fromkeys(f"{log.place}: {log.doubt}." for log in logs if log.doubt))

    silent_s = sampling.silences_s([times_s for *_, times_s, _ in rows.values()]) if rows else np.empty((0, 2))
    for point, (name, tag, times_s, values) in sorted(rows.items(), key=lambda item: item[1][1].measure in _COUNTERS):
        if tag.measure not in _COUNTERS:
            history.series[point] = sampling.series_of(name, point.quantity, times_s, values, silent_s, tag.on_change)
            continue
        state = history.series.get(Point("state", point.element)) or derived_state(history, point.element, assets)
        history.series[point] = sampling.rates(name, times_s, values, state)
        if sampling.is_counter(values):
            notes["a counter, turned into mean rates"].append(name)
        else:
            doubts["is no counter, so each row is taken for the amount since the row before"].append(name)
    for point, series in list(history.series.items()):
        if not np.isfinite(series.values).any():
            doubts["has no good value"].append(history.series.pop(point).tag)
    history.doubts.extend(f"{_some(names)} {doubt}." for doubt, names in doubts.items() if doubt)
    history.notes.extend(f"{listed(list(dict.fromkeys(names)))}: {note}." for note, names in notes.items() if note)
    return history


def with_states(history: History, assets: Assets) -> History:
    """A pump that has no tag for its state gets it from its flow, power or speed."""
    series, notes = dict(history.series), list(history.notes)
    for pump in assets.pumps:
        if Point("state", pump) not in series and (state := derived_state(history, pump, assets)):
            series[Point("state", pump)] = state
            notes.append(f"The state of pump {pump} is taken from '{state.tag}'.")
    return replace(history, series=series, notes=notes)


def derived_state(history: History, pump: str, assets: Assets) -> Series | None:
    """A sampled value goes before the mean from a counter."""
    points = [point for point in (Point(each, pump) for each in ("flow", "power", "speed")) if point in history.series]
    if pump not in assets.pumps or not points:
        return None
    point = min(points, key=lambda point: history.tags[history.series[point].tag].measure in _COUNTERS)
    series = history.series[point]
    is_on = series.values > running_above(point, series, assets)
    return replace(series, values=np.where(np.isfinite(series.values), is_on, np.nan), is_held=True)


def running_above(point: Point, series: Series, assets: Assets) -> float:
    """A meter seldom reads exactly 0, and an idle drive draws a little."""
    if point.quantity == "speed":
        return 0.1
    design_lps = assets.pumps[point.element]
    least = 0.05 * design_lps if point.quantity == "flow" else 0.02 * design_lps  # kW, at a lift of 2 m
    running = series.values[series.values > least]
    return max(least, 0.1 * float(np.quantile(running, 0.9))) if len(running) > 20 else least


def direct(sources: list[tuple[Log, Tag]]) -> list[tuple[Log, Tag]]:
    """A flow or a power goes before a counter, and a level or a pressure before a head."""
    return [each for each in sources if each[1].measure not in (*_COUNTERS, "head")] or sources


def rivals(sources: list[tuple[Log, Tag]]) -> list[str]:
    """Tags of different names for one point, in one table. Another file may spell a tag in another way."""
    labels: dict[str, dict[str, None]] = defaultdict(dict)
    for log, _ in sources:
        labels[log.place][log.label] = None
    return next((list(each) for each in labels.values() if len(set(map(without_unit, each))) > 1), [])


def _station_advice(log: Log, match: Match) -> str:
    if match.tag or match.is_given or not mentions(log.label, "station|ps|works|total|site|plant|booster"):
        return ""
    if mentions(log.label, "energy|power") or split_unit(log.label)[1] in ("kW", "kWh"):
        return "may be for a whole station, and is not used. If only one pump is behind that meter, map it to the pump"
    return "may be a station's flow. Map it to the station's outlet pipe" if mentions(log.label, "flow") else ""


def _zone_of(logs: Sequence[Log]) -> tzinfo:
    """Where the study has none, the plant's clock is that of its export."""
    log = max(logs, key=lambda log: len(log.values))
    if log.wall_s is not None and log.offset_s is not None:
        return zone_with_offsets(log.wall_s - log.offset_s, log.offset_s) or UTC
    return log.zone or UTC


def _clock_doubts(logs: list[Log], zone: tzinfo | None) -> Iterator[str]:
    for log in {log.place: log for log in sorted(logs, key=lambda log: len(log.values))}.values():
        assert log.wall_s is not None
        if log.offset_s is not None or log.zone:
            if not zone and (log.zone is UTC if log.offset_s is None else not log.offset_s.any()):
                yield f"{log.place} is in UTC, which is taken for the plant's clock. Give --timezone if that differs."
        elif not zone:
            steps_s, is_night = np.diff(log.wall_s), log.wall_s[1:] % DAY <= 3 * HOUR
            is_back = (steps_s <= 0) & (steps_s > -HOUR)
            if is_back.any() and is_night[is_back].all():
                yield f"{log.place} repeats an hour of the night, as when the clocks go back. Give --timezone."
        elif (to_wall(sampling.instants_s(log, zone), zone) != log.wall_s).any():
            yield (
                f"{log.place} has rows in the hour that the clocks skip in {zone}. If it keeps UTC or winter time "
                'all year, say so under [history], as in timezone = "UTC+1".'
            )


def _some(names: list[str]) -> str:
    names = list(dict.fromkeys(names))
    return "Each of " * (len(names) > 1) + ", ".join(f"'{name}'" for name in names)
