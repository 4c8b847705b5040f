"""What was assumed of the pumps, and what became of the file's own operation."""

import numpy as np

from wdn_rmpc.config.schema import Study
from wdn_rmpc.control.registry import kind_of
from wdn_rmpc.network.elements import HOUR_S, Network
from wdn_rmpc.network.stations import Station
from wdn_rmpc.network.timers import repeat_period_s, reset_links
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.results.safeguards import kept_limits

IDEAL = "the file's efficiency, no drive loss, no operating range, and no default limit on starts or pressure"


def some(names: list[str]) -> str:
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def ideal_pumps(study: Study) -> list[str]:
    if not (study.pumps.ideal and study.network):
        return []
    if study.format == 1:
        return [f"The study says format = 1, which means ideal pumps: {IDEAL}. Write format = 2 for real ones."]
    return [f"The pumps are ideal: {IDEAL}."]


def pump_assumptions(study: Study, controlled: ControlledNetwork) -> list[str]:
    network, ratings, notes = controlled.network, controlled.ratings, ideal_pumps(study)
    generic = [
        f"{pump.name} ({pump.curve[:, 2].max():.0%} at {ratings.duty_lps[i]:,.1f} L/s)"
        for i, pump in enumerate(network.pumps)
        if not pump.has_efficiency_curve and np.ptp(pump.curve[:, 2])
    ]
    if generic:
        notes.append(f"Assumed, as the file gives none: an efficiency curve that peaks at the duty of {some(generic)}.")
    for efficiency in sorted(set(by_pump := controlled.controlled_ratings.drive_efficiency) - {1.0}):
        names = [pump.name for pump, own in zip(network.pumps, by_pump, strict=True) if own == efficiency]
        notes.append(
            f"The drives of {some(names)} are taken to be {efficiency:.0%} efficient at full load, and less below it. "
            "Under rules, only a pump that the file runs at several speeds has a drive."
        )
    for station, drive in zip(controlled.stations, controlled.limits.drives, strict=True):
        limits = [f"starts at most {drive.max_starts} times in any 24 hours"] if drive.max_starts else []
        if drive.min_run_h or drive.min_rest_h:
            run, rest = 60 * drive.min_run_h, 60 * drive.min_rest_h
            limits.append(f"runs for at least {run:g} minutes and rests for at least {rest:g}")
        ranges_lps = ratings.flow_range_lps[network.places(station.pumps)]
        ranges = [
            f"{pump.name} " + (f"{least:,.1f} to {most:,.1f}" if most < np.inf else f"at least {least:,.1f}")
            for pump, (least, most) in zip(station.pumps, ranges_lps, strict=True)
            if least or most < np.inf
        ]
        text = f"Each pump of station {station.name} {', and '.join(limits)}. " if limits else ""
        text += f"Operating range, scaled by speed: {some(ranges)} L/s." if ranges else ""
        notes += [text.strip()] if text else []
    return notes


def pressure_limits(controlled: ControlledNetwork) -> list[str]:
    limits, notes = controlled.limits, []
    if least := limits.asked_pressure_m:
        nodes = {m: [node for node in least if least[node] == m] for m in sorted(set(least.values()), reverse=True)}
        notes.append(f"Lowest pressure allowed: {'; '.join(f'{m:g} m at {some(at)}' for m, at in nodes.items())}.")
    if assumed := [limits.min_pressure_m[node] for node in limits.assumed_pressure]:
        span = " to ".join(dict.fromkeys(f"{m:.1f}" for m in (min(assumed), max(assumed))))
        notes.append(
            f"Assumed: each {'other ' * bool(least)}consumer keeps the lesser of 25 m and its lowest pressure under "
            f"the file's own operation, less 1 m. That is {span} m."
        )
    return notes


def changes_to_the_file(controlled: ControlledNetwork) -> list[str]:
    network = controlled.network
    notes = [note for station in controlled.stations for note in _taken_away(network, station)]
    notes += kept_limits(controlled)
    for station in controlled.baseline.stations:
        if station.standby:
            notes.append(
                f"The file keeps {some([pump.name for pump in station.standby])} closed, and so does every "
                f'controller. To allow it, set use_standby = true under [pumps] or [stations."{station.name}"].'
            )
    timed = {name for name, actions in network.actions.items() if any("TIME" in each.when for each in actions)}
    if timed := timed | set(reset_links(network)):
        hours = repeat_period_s(network) // HOUR_S or 24
        notes.append(f"Under the file's own operation, the timers on {some(sorted(timed))} repeat every {hours} hours.")
    notes += [
        f"Tank {twin.name} is so closely joined to {twin.store} that EPANET would swing between them at every step. "
        f"The two are one store, under the name {twin.store}."
        for twin in network.twins
    ]
    if network.step_was_shortened:
        notes.append(
            f"The hydraulic step is cut to {network.hydraulic_step_s // 60} minutes: at the file's own, EPANET would "
            "swing between neighbouring tanks."
        )
    return notes


def _taken_away(network: Network, station: Station) -> list[str]:
    notes = []
    for link in station.links:
        name = network.links[link]
        actions = [action for action in network.actions.get(name, []) if action in station.safeguards.plain]
        controls, rules = sum(not a.rule for a in actions), list(dict.fromkeys(a.rule for a in actions if a.rule))
        own = [f"{controls} control{'s' * (controls > 1)}"] if controls else []
        own += [f"the action of rule{'s' * (len(rules) > 1)} {', '.join(rules)}"] if rules else []
        own += [
            f"the speed pattern {network.pattern_names[pump.speed_pattern]}"
            for pump in station.pumps
            if pump.link == link and pump.speed_pattern
        ]
        notes += [f"{' and '.join(own)} on {name}"] if own else []
    return [f"Taken away, to schedule station {station.name}: {'; '.join(notes)}."] if notes else []


def orders_and_sources(study: Study, controlled: ControlledNetwork) -> list[str]:
    notes = [
        f"Pump {each.pump} is out from {each.since or 'the start'} until {each.until or 'the end'}."
        for each in study.outages
    ]
    notes += [
        f"Tank {name} must be at {target.min_level_m:g} m or more at {target.time}."
        for name, tank in study.tanks.items()
        for target in tank.targets or ()
    ]
    if study.end_levels == "start":
        notes.append("Every tank must end at or above the level where it began.")
    notes += [
        f"The schedule works {valve.name} in place of the file's controls, "
        f"and opens it at most {valve.max_openings} times in any 24 hours."
        for valve in controlled.valves
    ]
    for source in controlled.limits.sources:
        terms = {
            "costs {:g} a m³": source.cost_per_m3 or np.inf,
            "gives at most {:,g} m³ in any 24 hours": source.max_m3_per_day,
            "gives at most {:,g} L/s": source.max_flow_lps,
            "changes by at most {:,g} L/s from hour to hour": source.max_change_lps_per_hour,
        }
        if given := [text.format(value) for text, value in terms.items() if value < np.inf]:
            notes.append(f"Source {source.name} {', and '.join(given)}.")
    kinds = map(kind_of, study.controller_names)
    if notes and (blind := [kind.name for kind in kinds if not (kind.on_hydraulics or kind.sets_levels)]):
        notes.append(
            f"Outages, targets, valves and sources are not planned for by {some(blind)}; what they miss is counted."
        )
    return notes
