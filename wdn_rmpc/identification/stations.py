"""Fit each station: the flows that it can deliver, and the power that they take."""

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.identification.regression import Sample, regress, through_zero
from wdn_rmpc.identification.steps import fit_steps, top_step
from wdn_rmpc.model.surrogate import Kink, Linear, StationModel
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.plants.variable_speed import START_PENALTY

FEWEST_HOURS = 12  # for a fit of any kind
MOST_KINKS = 3
CLOSE_ENOUGH = 0.01  # of the largest power: no kink is added for a smaller error


def fit_station(controlled: ControlledNetwork, sample: Sample, i: int) -> StationModel:
    station, record = controlled.stations[i], sample.record
    flow, power = record.flow_lps[:, i], controlled.by_station(record.pump_kwh)[:, i]
    largest = max(float(flow.max()), 1e-3)
    bypass = _bypass(sample, i, largest) if station.bypassed else None
    ladder = fit_steps(controlled, sample, i, power) if controlled.limits.drives[i].fixed else None
    capacity = top_step(ladder) if ladder else _capacity(sample, i, largest)
    kw_per_lps, kinks, fitted = _power(sample, i, power, bypass if station.gates else None)
    above = (record.station_peak_kw[:, i] - fitted)[power >= np.quantile(power, 0.5)]
    if controlled.limits.drives[i].max_starts:  # the trials were free to start, and so took the cheapest line-ups
        above = above + START_PENALTY * power.max() * (len(station.pumps) > 1)
    return StationModel(
        name=station.name,
        drive=controlled.limits.drives[i].description,
        max_flow_lps=largest,
        kw_per_lps=kw_per_lps,
        kinks=tuple(kinks),
        capacity_lps=capacity,
        least_lps=None if station.shuts else bypass,
        steps=ladder,
        peak_margin_kw=0.0 if ladder else max(float(np.quantile(above, 0.95)), 0.0),
    )


def _fit(sample: Sample, i: int, target: Array, margin: float = 0.0) -> Linear:
    """A fit to all but the station's own flow, less `margin` standard errors."""
    columns = sample.variables(without_flow=i)
    slopes, intercept = regress(columns, target, sample.weight, ridge=0.3 / len(target))
    error = np.sqrt(np.average((columns @ slopes + intercept - target) ** 2, weights=sample.weight))
    return sample.linear(slopes, intercept - margin * error)


def _capacity(sample: Sample, i: int, largest: float) -> Linear | None:
    """From the hours in which more was asked than came."""
    record = sample.record
    short = record.request_lps[:, i] - record.flow_lps[:, i] > 0.01 * largest
    if short.sum() < FEWEST_HOURS:
        return None
    return _fit(sample[short], i, record.flow_lps[short, i], margin=0.5)


def _bypass(sample: Sample, i: int, largest: float) -> Linear | None:
    """From the hours in which water passed the resting pumps."""
    flow = sample.record.bypass_lps[:, i]
    passing = flow > 0.01 * largest
    return _fit(sample[passing], i, flow[passing]) if passing.sum() >= FEWEST_HOURS else None


def _power(sample: Sample, i: int, power: Array, free: Linear | None) -> tuple[Linear, list[Kink], Array]:
    """Flow times the paper's head, p_out − p_in = C h + D u − p_in (section II), and kinks where that is not enough.

    A station with a `free` flow by gravity has kinks alone, which move with that flow.
    """
    flow, given = sample.record.flow_lps[:, i], sample.variables()
    centre = np.average(given, 0, sample.weight + flow / max(flow.max(), 1e-9))
    columns = flow[:, None] * np.column_stack([given - centre, np.ones(len(flow))]) * (free is None)
    base = free or sample.linear(0 * centre, np.zeros(1))
    pumped = flow - base(*sample.at)[:, 0]
    own = len(sample.storage.area_m2) + i

    def fit(knees: list[float]) -> tuple[float, Array, Array]:
        every = np.column_stack([columns, *((pumped - knee).clip(0) for knee in knees)])
        place = np.arange(every.shape[1])
        slopes = through_zero(every, power, sample.weight, 1e-5, rising=(place == own) | (place > len(centre)))
        return (
            np.sqrt(np.average((every @ slopes - power) ** 2, weights=sample.weight)),
            slopes,
            every @ slopes,
        )

    knees = [0.0] if free else []
    error, slopes, fitted = fit(knees)
    while len(knees) < MOST_KINKS and error > CLOSE_ENOUGH * power.max():
        knee = min(np.linspace(0.1, 0.9, 17) * pumped.max(), key=lambda knee: fit([*knees, knee])[0])
        if fit([*knees, knee])[0] > 0.9 * error:
            break
        knees.append(knee)
        error, slopes, fitted = fit(knees)
    head, (constant,), extra = np.split(slopes, [len(centre), len(centre) + 1])
    kinks = [
        Kink(knee_lps=base.model_copy(update={"known": base.known + knee}), kw_per_lps=slope)
        for knee, slope in zip(knees, extra, strict=True)
        if slope > 0
    ]
    return sample.linear(head, constant - centre @ head), kinks, fitted
