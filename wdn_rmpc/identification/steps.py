"""Fit a fixed-speed station: the flow and the power that each of its steps adds."""

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.identification.regression import Sample, through_zero
from wdn_rmpc.model.surrogate import Linear, Steps
from wdn_rmpc.network.curves import steps
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.plants.record import Record

FEWEST_HOURS = 3  # of running. A step that ran less is one that the power cap rules out, or that is never needed


def check_caps(controlled: ControlledNetwork, record: Record) -> None:
    """Refuse a cap on power that kept a fixed-speed station from ever running."""
    for station, drive, kwh in zip(
        controlled.stations, controlled.limits.drives, controlled.by_station(record.pump_kwh).T, strict=True
    ):
        if drive.fixed and drive.max_kw < np.inf and not kwh.any():
            raise InputError(
                f"{controlled.network.name}: station {station.name}: at full speed even one pump takes more than "
                f'max_kw, {drive.max_kw:g} kW. Raise it, or set drive = "variable".'
            )


def fit_steps(controlled: ControlledNetwork, sample: Sample, i: int, power: Array) -> Steps:
    """An hour's flow and energy are the sums of what each step adds, times its share of the hour."""
    station, record = controlled.stations[i], sample.record
    count = max(int((record.duty[:, i].sum(axis=0) >= FEWEST_HOURS).sum()), 1)
    names = ["+".join(controlled.network.links[link] for link in links) for links in steps(station)[:count]]
    duty, given = record.duty[:, i, :count], sample.variables(without_flow=i)
    centre, spread = given.mean(axis=0), given.std(axis=0) + 1e-9
    standard = np.column_stack([(given - centre) / spread, np.ones(len(duty))])
    columns = (duty[:, :, None] * standard[:, None]).reshape(len(duty), -1)
    ridge = np.tile(np.append(np.full(len(centre), 1e-3), 1e-7), count)
    unswitched = 0 if station.shuts else np.nan_to_num(record.bypass_lps[:, i]) * (1 - duty[:, 0])

    def fit(target: Array) -> Linear:
        slopes = through_zero(columns, target, sample.weight, ridge).reshape(count, -1).T
        return sample.linear(slopes[:-1] / spread[:, None], slopes[-1] - centre / spread @ slopes[:-1])

    ran = (record.duty[:, i] > 0).sum(axis=1)
    peaks = [record.station_peak_kw[ran <= step + 1, i].max(initial=0) for step in range(count)]
    return Steps(
        names=names,
        bypass_first=station.shuts,
        flow_lps=fit(record.flow_lps[:, i] - unswitched),
        power_kw=fit(power),
        peak_kw=np.diff(peaks, prepend=0),
    )


def top_step(ladder: Steps) -> Linear:
    """The flow with every step on."""
    each = ladder.flow_lps
    return Linear(
        state=each.state.sum(axis=0, keepdims=True),
        flow=each.flow.sum(axis=0, keepdims=True),
        demand=each.demand.sum(keepdims=True),
        known=each.known.sum(axis=1, keepdims=True),
    )
