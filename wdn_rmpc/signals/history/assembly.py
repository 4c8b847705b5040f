"""Join the logs of one or more exports into a history."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, tzinfo

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.signals.history import sampling
from wdn_rmpc.signals.history.reader import Log
from wdn_rmpc.signals.history.series import Assets, History, Point, Series, Tag
from wdn_rmpc.signals.history.tags import Match, Matcher
from wdn_rmpc.signals.history.units import likely_units, split_unit, to_si, without_unit
from wdn_rmpc.signals.tabular.column import listed, mentions
from wdn_rmpc.signals.tabular.stamps import DAY, HOUR
from wdn_rmpc.signals.tabular.zones import to_wall, zone_with_offsets

COUNTERS = ("energy", "volume")
Source = tuple[Log, Tag]
Remarks = dict[str, list[str]]  # the tags that share each one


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
    if not (timed := [log for log in logs if log.wall_s is not None]):  # a workbook may also have a sheet of notes
        raise InputError(f"{logs[0].place}: no column says when. Add one, with times like 2025-03-14 06:00.")
    assets, history = matcher.assets, History({}, zone or _zone_of(timed))
    doubts: Remarks = defaultdict(list)
    notes: Remarks = defaultdict(list)
    sources = _sources(history, timed, matcher, doubts)
    used = [each for own in sources.values() for each in own]
    assumed = likely_units([(tag, log.values) for log, tag in used], assets)
    rows = {}
    for point, own in sources.items():
        parts = []
        for log, tag in own:
            values, note, doubt, _ = to_si(tag, log.values, assets, assumed)
            parts.append((sampling.instants_s(log, history.zone), values))
            if log.word and tag.measure == "state":
                doubt = (
                    f"often reads '{log.word}'. If that is a state, list it in on_words or off_words under [history]"
                )
            doubts[doubt or ("" if np.isfinite(values).any() else "has no good value")].append(log.label)
            notes[note].append(log.label)
        if np.isfinite((joined := sampling.merged(parts))[1]).any():
            rows[point] = joined
    _add_series(history, rows, {point: own[0][0].label for point, own in sources.items()}, assets, doubts, notes)
    history.doubts.extend(_clock_doubts([log for log, _ in used], zone))
    history.doubts.extend(dict.fromkeys(f"{log.place}: {log.doubt}." for log, _ in used if log.doubt))
    history.doubts.extend(f"{_some(names)} {doubt}." for doubt, names in doubts.items() if doubt)
    history.notes.extend(f"{listed(list(dict.fromkeys(names)))}: {note}." for note, names in notes.items() if note)
    return history


def _sources(history: History, logs: list[Log], matcher: Matcher, doubts: Remarks) -> dict[Point, list[Source]]:
    """The logs to use for each point. The others are listed as unmatched."""
    sources: dict[Point, list[Source]] = defaultdict(list)
    for log, match in matched(logs, matcher):
        doubts[match.doubt or _station_advice(log, match)].append(log.label)
        if match.tag:
            sources[match.tag.point(matcher.assets)].append((log, match.tag))
        elif not match.is_given and log.label not in history.unmatched:
            history.unmatched.append(log.label)
    for point, own in list(sources.items()):
        sources[point] = direct(own)
        if names := rivals(sources[point]):
            doubts[f"could be {point}, and none is used. Map the right one"] += names
            history.unmatched.extend(names)
            del sources[point]
        else:
            history.tags.update({log.label: tag for log, tag in own})
            if len({without_unit(log.label) for log, _ in sources[point]}) > 1:
                doubts[f"is taken for {point}, and they are joined"] += [log.label for log, _ in sources[point]]
    return sources


def _add_series(
    history: History,
    rows: dict[Point, tuple[Array, Array]],
    names: dict[Point, str],
    assets: Assets,
    doubts: Remarks,
    notes: Remarks,
) -> None:
    """Counters come last, as their rates need the pumps' states."""
    if not rows:
        return
    counters = [point for point in rows if history.tags[names[point]].measure in COUNTERS]
    sampled = {point: own for point, own in rows.items() if point not in counters}
    silent_s = sampling.silences_s([times_s for times_s, _ in rows.values()])
    shown = sampling.logged_on_change(sampled)
    for point, own in sampled.items():
        said = history.tags[names[point]].on_change
        on_change = point in shown if said is None else said
        history.series[point] = sampling.series_of(names[point], point.quantity, *own, silent_s, on_change)
    for point in counters:
        state = history.series.get(Point("state", point.element)) or _derived_state(history, point.element, assets)
        history.series[point] = sampling.rates(names[point], *rows[point], state, point.element in assets.pumps)
        if not np.isfinite(history.series[point].values).any():
            doubts["gives no rate, and is not used"].append(history.series.pop(point).tag)
        elif sampling.is_counter(rows[point][1]):
            notes["a counter, turned into mean rates"].append(names[point])
        else:
            doubts["is no counter, so each row is taken for the amount since the row before"].append(names[point])


def with_states(history: History, assets: Assets) -> History:
    """A pump that has no tag for its state gets it from its flow, power or speed."""
    series, notes = dict(history.series), list(history.notes)
    for pump in assets.pumps:
        if Point("state", pump) not in series and (state := _derived_state(history, pump, assets)):
            series[Point("state", pump)] = state
            notes.append(f"The state of pump {pump} is taken from '{state.tag}'.")
    return replace(history, series=series, notes=notes)


def _derived_state(history: History, pump: str, assets: Assets) -> Series | None:
    """A sampled value goes before the mean from a counter."""
    points = [point for point in (Point(each, pump) for each in ("flow", "power", "speed")) if point in history.series]
    points = [point for point in points if np.isfinite(history.series[point].values).any()]
    if pump not in assets.pumps or not points:
        return None
    sampled = [point for point in points if history.tags[history.series[point].tag].measure not in COUNTERS]
    series = history.series[point := (sampled or points)[0]]
    is_on = series.values > running_above(point, series, assets)
    return replace(series, values=np.where(np.isfinite(series.values), is_on, np.nan), is_held=bool(sampled))


def running_above(point: Point, series: Series, assets: Assets) -> float:
    """A meter seldom reads exactly 0, and an idle drive draws a little."""
    if point.quantity == "speed":
        return 0.1
    design_lps = assets.pumps[point.element]
    least = 0.05 * design_lps if point.quantity == "flow" else 0.02 * design_lps  # kW, at a lift of 2 m
    running = series.values[series.values > least]
    return max(least, 0.1 * float(np.quantile(running, 0.9))) if len(running) > 20 else least


def direct(sources: list[Source]) -> list[Source]:
    """A flow or a power goes before a counter, and a level or a pressure before a head."""
    return [each for each in sources if each[1].measure not in (*COUNTERS, "head")] or sources


def rivals(sources: list[Source]) -> list[str]:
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
