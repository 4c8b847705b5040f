"""Whether a calibrated file is good enough to schedule on, what stands against that, and what is not known."""

from collections.abc import Iterator

import numpy as np

from wdn_rmpc.calibration.operation import Operation
from wdn_rmpc.calibration.validation import LIMITS, Trace, Validation
from wdn_rmpc.estimation.estimate import Estimate
from wdn_rmpc.estimation.wording import listed
from wdn_rmpc.signals.history.series import Point

COVERAGE = 0.99  # of the hours, that the bound of the demand's error holds
WRONG_AREA = 0.1  # a tank that is so far off misleads every plan
WRONG_METER = 0.15  # with so large an error, it is unsure which gauge is the wrong one
MOST_BLURRED = 0.4  # of the time, in which it is unknown whether a pump had switched yet
WILD_DEMAND = 0.4  # of its peak: a bound beyond this stands for something that the model lacks
UNSEEN_ENERGY = 0.2  # the share that may go to pumps whose flow nothing confirms


def demand_error(found: Estimate, zones: slice = slice(None)) -> float:
    """The bound for these zones together, as a share of their peak. It includes what the gauges leave open."""
    variances = found.error_covariance[:, zones, zones].sum(axis=(1, 2)).clip(0)
    draws = np.random.default_rng(0).standard_normal((20, len(variances)))
    errors_lps = found.errors_lps[:, zones].sum(axis=1) + np.sqrt(variances) * draws
    peak_lps = found.profiles_lps[:, zones].sum(axis=1).max()
    return float(np.quantile(np.abs(errors_lps), COVERAGE) / peak_lps) if peak_lps > 0 else 0.0


def objections(found: Estimate, validation: Validation) -> Iterator[str]:
    """The file is good enough if there are none."""
    network = found.zones.network
    if not validation.hour_ahead:
        yield "No tank's level was measured on the days that were held back. Export the levels too."
    blurred = [each.window_s.sum() / found.record.length_s for each in found.record.stretches]
    if validation.failed and np.mean(blurred) > MOST_BLURRED:
        yield "The pumps switch too often for rows that are so far apart. Export the history at a shorter step."
    yield from map(_disagreement, validation.failed)
    for (kind, name, _), value in found.values.items():
        if kind == "area" and abs(value) > WRONG_AREA:
            yield f"Tank {name} is not the size that the file says. Correct it in [TANKS], and calibrate again."
        if kind == "meter" and abs(value) > WRONG_METER:
            yield f"The flow of {name} does not add up with the levels. Check its meter, and the tag's unit."
    for name, best in found.impossible_efficiencies.items():
        yield f"No pump is {best:.0%} efficient, as {name} seems to be. Check its power meter, and its unit."
    shares = found.running_h * [
        pump.design_lps * np.interp(pump.design_lps, *pump.curve.T[:2]) for pump in network.pumps
    ]
    is_unseen = np.array([not _is_confirmed(found, pump.name) for pump in network.pumps]) & (shares > 0)
    if shares[is_unseen].sum() > UNSEEN_ENERGY * shares.sum():
        names = [pump.name for pump, unseen in zip(network.pumps, is_unseen, strict=True) if unseen]
        yield f"Nothing confirms the flow of {listed(names)}. Log each pump's state, and its flow or its power."
    demands_lps = found.profiles_lps.mean(axis=0)
    if found.record.is_gauged.any() and demands_lps[~found.is_demand_known].sum() > demands_lps.sum() / 2:
        yield "Most of the demand is not determined. Log the pumps' flows, and the level of every tank."
    if found.record.is_gauged.any() and (bound := demand_error(found)) > WILD_DEMAND:
        yield (
            f"The demand that the levels imply strays by {bound:.0%} of its peak from its usual week. Look for a flow "
            "that the file lacks, such as a transfer or a large consumer, and check the clocks of the tags."
        )


def undetermined(found: Estimate) -> Iterator[str]:
    """What the history does not tell."""
    network, record = found.zones.network, found.record
    runs = dict(zip((pump.name for pump in network.pumps), found.running_h > 0, strict=True))
    metered = {point.element for point in record.gauges if point.quantity == "power"}
    groups = {
        "The curves of pumps that never ran": [name for name, ran in runs.items() if not ran],
        "The curves of pumps whose flow nothing confirms": [
            name for name, ran in runs.items() if ran and not _is_confirmed(found, name)
        ],
        "The efficiency of pumps whose power was not measured, so that their costs are the file's": [
            name for name, ran in runs.items() if not (ran and name in metered)
        ],
        "The demand of zones that no level or meter balances": [
            name for name, is_known in zip(found.zones.names, found.is_demand_known, strict=True) if not is_known
        ],
        "The sizes of tanks without a gauge": [
            tank.name for tank, is_gauged in zip(network.tanks, record.is_gauged, strict=True) if not is_gauged
        ],
        "The roughness of": [
            unknown.name
            for unknown, value in found.values.items()
            if unknown.kind == "roughness" and not value and not found.is_determined(unknown)
        ],
    }
    yield from (
        f"{what}{'' if what.endswith(' of') else ':'} {listed(names)}." for what, names in groups.items() if names
    )
    changed = [unknown for unknown, value in found.values.items() if value and unknown.kind in ("head", "roughness")]
    if not any(point.quantity == "pressure" for point in record.gauges) and not all(map(found.is_determined, changed)):
        yield "How much of a loss lies in the pumps, and how much in the pipes. Log each station's outlet pressure."


def operated(found: Estimate, operation: Operation) -> Iterator[str]:
    network = found.zones.network
    for trigger, level_m in operation.moved:
        does = {"pump": ("stops", "starts")}.get(network.link_kind[trigger.link], ("shuts", "opens"))[trigger.turns_on]
        yield (
            f"{network.links[trigger.link]} {does} when {network.tanks[trigger.premise.at].name} is at "
            f"{level_m:.2f} m, where line {trigger.line.number} has {trigger.premise.value:.2f} m."
        )
    for name, is_on in operation.statuses.items():
        was, status = ("always on", "open") if is_on else ("always off", "closed")
        yield f"{name} has no controls and was {was}, so it is now {status}."


def _disagreement(trace: Trace) -> str:
    (quantity, name), error = trace.point, trace.error(trace.after)
    if np.isinf(error):
        return f"EPANET finds no solution with the pumps as they were logged, so {trace.point} cannot be compared."
    side = "" if abs(trace.bias) < error * trace.scale / 2 else f", mostly too {'high' if trace.bias > 0 else 'low'}"
    size = f"{error * trace.scale:.2f} m" if quantity in ("level", "pressure") else f"{error:.0%}"
    limit = (
        f"{LIMITS[quantity] * trace.scale:.2f} m" if quantity in ("level", "pressure") else f"{LIMITS[quantity]:.0%}"
    )
    advice = {
        "level": "Check the tank's size, and for valves on its mains that the file lacks. Meter its inflow for a day.",
        "flow": "Measure the pressure on both sides of it, and look for a throttled valve or an unlogged speed.",
        "power": "Check the meter, and whether it also feeds other loads.",
        "pressure": "Check the valves between it and its tank or pump, and log the pressure at a second point there.",
    }[quantity]
    return f"The model's {quantity} of {name} is {size} off{side}; {limit} would do. {advice}"


def _is_confirmed(found: Estimate, pump: str) -> bool:
    """By its own meter, or else by what it does to the levels as it switches."""
    gauges = found.record.gauges
    if (
        Point("flow", pump) in gauges
        and np.isfinite(found.record.readings[..., gauges.index(Point("flow", pump))]).any()
    ):
        return True
    return found.flow_spreads[pump] < LIMITS["flow"]
