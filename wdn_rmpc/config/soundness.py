"""Refuse a file that no real network could match, and say what is merely odd in one.

Its numbers are checked first, and then a week of its own operation, which shows slips that no one number does.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from wdn_rmpc.errors import InputError
from wdn_rmpc.network.elements import CUT_OFF_M, Network, Pump
from wdn_rmpc.network.intent import own_speeds
from wdn_rmpc.network.slips import Doubt, Slip, beyond, median_place, rating_line, slips_of, units_of
from wdn_rmpc.network.stations import Station
from wdn_rmpc.plants.baseline import Baseline

# Each pair holds the value from which a number is odd, and that from which it is impossible.
LIFT_M = 600.0, 1500.0
LOW_PRESSURE_M = 0.0, float(CUT_OFF_M)
HIGH_PRESSURE_M = 400.0
USUAL_LIFT_M = 50.0
STORED_DAYS = 100.0
OUT_BY = 10.0  # the factor between two flows from which one is taken to be in another unit
MOST_DOUBTS = 3  # one slip tends to stand on many lines


def checked_baseline(network: Network, stations: Sequence[Station]) -> Baseline:
    """With the doubts that it leaves."""
    slips = slips_of(network)
    _refuse_impossible(network, slips)
    baseline = Baseline.of(network, stations)
    slips = [*slips, *_pump_slips(baseline)]
    doubt, outcome = _outcome(baseline)
    odd = [slip for slip in slips if slip.doubt]
    fails = doubt or (_is_operated(network) and not baseline.works)
    causes = [_text(network, slip) for slip in odd or (slips if fails else ())]
    if doubt is Doubt.IMPOSSIBLE:
        advice = "Check the units of its demands, pipes, elevations and pumps, and for pipes that are closed."
        raise InputError(f"{network.name}: {outcome} " + (f"A likely cause is in {causes[0]}" if causes else advice))
    _refuse_impossible(network, slips)
    doubts = list(dict.fromkeys(causes))[:MOST_DOUBTS]
    if not odd:
        doubts = [f"{each} That may be why the file's own operation fails." for each in doubts]
    return replace(baseline, doubts=doubts + ([f"{network.name}: {outcome}"] if doubt else []))


def _text(network: Network, slip: Slip) -> str:
    return f"{network.inp.where(slip.line)}: {slip.text}"


def _refuse_impossible(network: Network, slips: Sequence[Slip]) -> None:
    for slip in slips:
        if slip.doubt is Doubt.IMPOSSIBLE:
            raise InputError(_text(network, slip))


def _is_operated(network: Network) -> bool:
    return any(own_speeds(network, pump) for pump in network.pumps)


def _outcome(baseline: Baseline) -> tuple[Doubt, str]:
    """Judged by the median consumer's best hour, so that neither a dummy node nor a bad day counts."""
    network, nodes = baseline.network, baseline.network.demand_nodes
    use_lps = network.node_consumption_lps[nodes]
    if not use_lps.any():
        return Doubt.POSSIBLE, ""
    week = "in a week of the file's own operation"
    pressure_m = baseline.week.pressure_m[:, nodes]
    if not (solved := np.isfinite(pressure_m).all(axis=1)).any():
        return Doubt.IMPOSSIBLE, f"{week}, EPANET finds no solution in any hour."
    best_m = pressure_m[solved].max(axis=0)
    typical_m = best_m[median_place(best_m, use_lps)]
    if _is_operated(network) and (doubt := beyond(typical_m, LOW_PRESSURE_M)):
        return doubt, f"{week}, half of the demand never has a pressure above {typical_m:,.0f} m."
    if typical_m > HIGH_PRESSURE_M:
        return Doubt.ODD, (
            f"{week}, half of the demand sees a pressure of {typical_m:,.0f} m or more. "
            "Check the units of the elevations, the heads and the pumps."
        )
    days = sum(tank.area_m2 * (tank.top_m - tank.bottom_m) for tank in network.tanks) / (86.4 * use_lps.sum())
    if days > STORED_DAYS:
        return Doubt.ODD, (
            f"the tanks hold {days:,.0f} days of demand. Check their sizes, and that the demands are in "
            f"{units_of(network)[0]}."
        )
    return Doubt.POSSIBLE, ""


def _pump_slips(baseline: Baseline) -> Iterator[Slip]:
    """A curve or a power is only wrong beside the network that it works in."""
    network = baseline.network
    for station in baseline.stations:
        for pump, place in zip(station.pumps, network.places(station.pumps), strict=True):
            if speeds := own_speeds(network, pump):
                doubt, what = _misfit(baseline, station, pump, place, max(speeds))
                flows, lengths = units_of(network)
                fix = f"Give its curve's flows in {flows}, and its heads in {lengths}."
                if pump.constant_power:
                    fix = f"Give its power in {'kW' if lengths == 'm' else 'horsepower'}."
                if what:
                    yield Slip(doubt, rating_line(network, pump), f"pump {pump.name} {what}. {fix}")


def _misfit(baseline: Baseline, station: Station, pump: Pump, place: int, speed: float) -> tuple[Doubt, str]:
    network, has_run = baseline.network, baseline.step_l[:, place].any()
    flow_lps, head_m, _ = pump.curve.T
    size_lps = _size_lps(pump)
    duty_lps = baseline.duty_lps[place] if has_run else size_lps
    lift_m = speed**2 * float(np.interp(duty_lps, flow_lps, head_m))
    if has_run and (doubt := beyond(lift_m, LIFT_M)):
        return doubt, f"lifts its water by {lift_m:,.0f} m or more"

    needed_m = _least_lift_m(baseline, station)
    most_m = sum(max(each.curve[0, 1] for each in stage.pumps) for stage in station.stages) * speed**2
    if most_m < needed_m:
        doubt = Doubt.IMPOSSIBLE if 2 * most_m < needed_m and not baseline.works else Doubt.ODD
        return doubt, f"gives at most {most_m:.3g} m of head, and its tanks stand {needed_m:.3g} m above its source"
    if has_run and not pump.constant_power and head_m[0] > max(HIGH_PRESSURE_M, 2 * lift_m):
        return Doubt.ODD, f"could give {head_m[0]:,.0f} m of head, and runs far out on its curve, at {lift_m:,.0f} m"

    # The rest compare it with the whole network, in which only the largest pump must be of a size to match.
    use_lps = network.node_consumption_lps.sum()
    if size_lps < max(map(_size_lps, network.pumps)) or not use_lps:
        return Doubt.POSSIBLE, ""
    made_for = f"is made for {size_lps:.4g} L/s, and the whole demand is {use_lps:.4g} L/s, so either may be wrong"
    if has_run and size_lps > OUT_BY * max(use_lps, 0 if pump.constant_power else duty_lps / 2):
        return Doubt.ODD, made_for
    return Doubt.POSSIBLE, made_for if OUT_BY * size_lps * len(network.pumps) < use_lps else ""


def _size_lps(pump: Pump) -> float:
    """By its head curve alone, which its efficiency curve may not match."""
    flow_lps, head_m, _ = pump.curve.T
    if pump.constant_power:
        return float(np.interp(USUAL_LIFT_M, head_m[::-1], flow_lps[::-1]))
    return float(flow_lps[(flow_lps * head_m).argmax()])


def _least_lift_m(baseline: Baseline, station: Station) -> float:
    """From the highest head that its suction has had, to the floor of the lowest tank that it fills."""
    network, suction = baseline.network, station.stages[0].suction
    heads_m = baseline.week.pressure_m[:, suction] + network.elevation_m[suction]
    heads_m = heads_m[np.isfinite(heads_m) & (heads_m > network.elevation_m[suction] + CUT_OFF_M)]
    if not (station.fills and len(heads_m)) or station.fed_by or station.follows:
        return 0.0
    return min(network.tanks[i].elevation_m + network.tanks[i].bottom_m for i in station.fills) - float(heads_m.max())
