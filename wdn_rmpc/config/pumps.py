"""Settle how each station's pumps run: by the study, or else by the file's own operation and the defaults."""

import math
from dataclasses import replace

import numpy as np

from wdn_rmpc.config.schema import DriveSettings, StationSettings, Study
from wdn_rmpc.errors import InputError
from wdn_rmpc.model.limits import Drive
from wdn_rmpc.network.curves import KW_PER_LPS_M
from wdn_rmpc.network.efficiency import with_generic_curves
from wdn_rmpc.network.intent import own_speeds
from wdn_rmpc.network.stations import Station
from wdn_rmpc.plants.baseline import Baseline
from wdn_rmpc.plants.pump_ratings import FULL_LOAD_EFFICIENCY, PumpRatings

MIN_SPEED = 0.5
MAX_STARTS = 6
MIN_MINUTES = 15  # of a run, and of a rest
START_GAP_S = 60  # for the supply's inrush and the main's surge to pass
MIN_FLOW_SHARE = 0.4  # of the duty flow


def settings_of(study: Study, station: Station) -> DriveSettings:
    """What the user has said of the station, under its own name or for all pumps."""
    wish = study.stations.get(station.name, StationSettings())
    return study.pumps.model_copy(update=wish.model_dump(exclude_none=True, include=set(DriveSettings.model_fields)))


def as_operated(study: Study, baseline: Baseline) -> Baseline:
    """With the generic efficiency curves, and with the pumps that the file keeps closed set aside."""
    network, duty_lps, standby = baseline.network, {}, set()
    for station in baseline.stations:
        own = settings_of(study, station)
        if own.efficiency_curve == "generic" or not (own.efficiency_curve or study.pumps.ideal):
            for pump, place in zip(station.pumps, network.places(station.pumps), strict=True):
                if not pump.has_efficiency_curve:
                    duty_lps[pump.link] = own.duty_flow_lps or baseline.duty_lps[place]
        if baseline.works and not own.use_standby:
            standby |= {pump.link for pump in station.pumps if not own_speeds(network, pump)}
    network = with_generic_curves(network, duty_lps)
    return replace(baseline, network=network, stations=[s.refitted(network, standby) for s in baseline.stations])


def drive_of(study: Study, baseline: Baseline, station: Station, fixed: bool | None = None) -> Drive:
    """`fixed` overrules the study's kind of drive."""
    own, wish = settings_of(study, station), study.stations.get(station.name, StationSettings())
    fixed = own.drive == "fixed" if fixed is None else fixed
    places, top_speed = baseline.network.places(station.pumps), _top_speed(baseline, station)
    max_speed = own.max_speed or top_speed
    min_speed = own.min_speed or min(MIN_SPEED, max_speed)
    if min_speed > max_speed:
        raise InputError(
            f"{study.source}: station {station.name}: min_speed is {min_speed:g}, and it should be at most "
            f"max_speed, {max_speed:g}."
        )
    if study.format == 1 and not fixed:  # there, [pumps] gave these limits to the fixed-speed stations alone
        any_fixed = "fixed" in (study.pumps.drive, *(each.drive for each in study.stations.values()))
        starts = wish.max_starts if any_fixed else own.max_starts
        own = own.model_copy(update={"max_starts": starts, "min_run_minutes": None, "min_rest_minutes": None})
    usual_starts = None if study.pumps.ideal else max(MAX_STARTS, int(baseline.starts_per_day[places].max()))
    usual_minutes = 0 if study.pumps.ideal and not fixed else MIN_MINUTES
    return Drive(
        fixed=fixed,
        min_speed=min_speed,
        max_speed=max_speed,
        max_starts=own.max_starts or usual_starts,
        min_run_h=_given(own.min_run_minutes, usual_minutes) / 60,
        min_rest_h=_given(own.min_rest_minutes, usual_minutes) / 60,
        max_kw=wish.max_kw or math.inf,
        fixed_speed=own.fixed_speed or float(baseline.step_speed[:, places].max()) or top_speed,
        start_gap_s=int(_given(own.start_gap_seconds, 0 if study.pumps.ideal else START_GAP_S)),
    )


def ratings_of(study: Study, baseline: Baseline) -> PumpRatings:
    """As if every pump had a drive."""
    network, ideal = baseline.network, study.pumps.ideal
    ratings = PumpRatings.ideal(len(network.pumps))
    for station in baseline.stations:
        own, top_speed = settings_of(study, station), _top_speed(baseline, station)
        for pump, i in zip(station.pumps, network.places(station.pumps), strict=True):
            duty_lps = ratings.duty_lps[i] = own.duty_flow_lps or baseline.duty_lps[i]
            # Identical pumps take turns, so they share one range, whichever of them the file's rules favour.
            twins = network.places(station.twins_of(pump))
            seen_lps = baseline.step_lps[:, twins][baseline.step_lps[:, twins] > 0]
            most_duty_lps = own.duty_flow_lps or baseline.duty_lps[twins].max()
            if own.min_flow_share is not None:
                ratings.flow_range_lps[i, 0] = own.min_flow_share * most_duty_lps
            elif not ideal:
                ratings.flow_range_lps[i, 0] = seen_lps.min(initial=MIN_FLOW_SHARE * most_duty_lps)
            if own.max_flow_share is not None:
                ratings.flow_range_lps[i, 1] = own.max_flow_share * pump.last_lps
            elif not ideal:
                ratings.flow_range_lps[i, 1] = seen_lps.max(initial=pump.last_lps)
            if np.diff(ratings.flow_range_lps[i]) <= 0:
                raise InputError(
                    f"{study.source}: station {station.name}: pump {pump.name} would have to run above "
                    f"{ratings.flow_range_lps[i, 0]:.1f} and below {ratings.flow_range_lps[i, 1]:.1f} L/s. "
                    "Lower min_flow_share or duty_flow_lps, or raise max_flow_share."
                )
            head_m, efficiency = (np.interp(duty_lps, *pump.curve[:, [0, column]].T) for column in (1, 2))
            ratings.rated_kw[i] = max(KW_PER_LPS_M * duty_lps * head_m / efficiency * top_speed**3, 1e-3)
            ratings.drive_efficiency[i] = own.drive_efficiency or (1.0 if ideal else FULL_LOAD_EFFICIENCY)
    return ratings


def _top_speed(baseline: Baseline, station: Station) -> float:
    return round(max((s for pump in station.pumps for s in own_speeds(baseline.network, pump)), default=1.0), 5)


def _given(value: float | None, default: float) -> float:
    return default if value is None else value
