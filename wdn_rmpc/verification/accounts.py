"""Each hour's energy and stored water: as the plant was run, and as its old controls would have run it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.estimation.estimate import Estimate
from wdn_rmpc.estimation.record import WEEK_S, Record, Stretches, on_the_wall_s
from wdn_rmpc.estimation.replay import Replayed, Replayer, prepared
from wdn_rmpc.estimation.unknowns import with_changes
from wdn_rmpc.network.elements import HOUR_S, Network
from wdn_rmpc.signals.history.series import History, Point


class Account(NamedTuple):
    """Arrays have a row for each interval of the estimate's record."""

    energy_kwh: Array  # by pump
    stored_m3: Array
    levels_m: Array  # at the interval's end, by tank


def as_run(found: Estimate) -> tuple[Account, Array, float]:
    """With the demand that closes the mass balance, and the share of the energy whose power was metered.

    The model gives each pump's power between two readings, and is scaled to the meter wherever that was read.
    """
    network, record, tanks = found.zones.network, found.record, len(found.zones.network.tanks)
    demands_lps = (record.means @ found.profiles_lps + found.errors_lps).clip(0)
    replayed = _replayed(found, network, record, demands_lps)
    means = replayed.means + np.einsum("kot,kt->ko", replayed.timing, found.pull)  # when the switches really came
    energy_kwh, metered_kwh = means[:, tanks:].clip(0), 0.0
    for i, pump in enumerate(network.pumps):
        if (point := Point("power", pump.name)) in record.gauges:
            pair = np.array([record.readings[..., record.gauges.index(point)], replayed.readings[..., i]])
            measured, modelled = np.where(np.isfinite(pair).all(axis=0), pair, 0).sum(axis=2)
            usual = measured.sum() / modelled.sum() if modelled.any() else 1.0
            energy_kwh[:, i] *= np.where(modelled > 0, measured / np.maximum(modelled, 1e-9), usual).clip(0, 2 * usual)
            metered_kwh += energy_kwh[modelled > 0, i].sum()

    is_read = np.isfinite(record.levels_m.sum(axis=1, keepdims=True))
    levels_m = np.where(is_read, record.levels_m, replayed.levels_m)
    stored_m3 = _stored_m3(network, levels_m)
    # The fit discounts a burst as an outlier, but the old controls would have had to pump for it too.
    timed_lps = np.where(is_read[:, 0], means[:, :tanks] - replayed.means[:, :tanks], 0).sum(axis=1)
    lost_lps = (_stored_m3(network, replayed.levels_m) - stored_m3) / 3.6 + timed_lps
    shares = demands_lps / np.maximum(demands_lps.sum(axis=1, keepdims=True), 1e-9)
    account = Account(energy_kwh, stored_m3, levels_m[:, 1])
    return account, demands_lps + lost_lps[:, None] * shares, metered_kwh / max(energy_kwh.sum(), 1e-9)


def under_old_controls(found: Estimate, old: Network, history: History, demands_lps: Array, first_new: int) -> Account:
    """They run on through the history's gaps, from the measured levels at its start and at the change."""
    record = found.record
    start_s = np.arange(record.start_s[0], record.start_s[-1] + 1, HOUR_S)
    known, wall_s = np.searchsorted(start_s, record.start_s), on_the_wall_s(history, start_s)
    levels_m = np.full((len(start_s), *record.levels_m.shape[1:]), np.nan)
    levels_m[known] = np.stack([np.vstack([found.levels_m[:1], found.levels_m[:-1]])] * 2, axis=1)
    levels_m[known] = np.where(np.isnan(record.levels_m), levels_m[known], record.levels_m)
    unlogged = replace(
        record,
        links=[],
        start_s=start_s,
        wall_s=wall_s,
        clock_s=(record.clock_s[0] + wall_s - wall_s[0]).astype(int) % WEEK_S,
        levels_m=levels_m,
        stretches=[Stretches(np.array([0, HOUR_S]), np.zeros((1, 0)), np.zeros(1))] * len(start_s),
    )
    all_lps = unlogged.means @ found.profiles_lps
    all_lps[known] = demands_lps
    replayed = _replayed(found, old, unlogged, all_lps, np.isin(np.arange(len(start_s)), known[[0, first_new]]), 1)
    energy_kwh, levels_m = replayed.means[known, len(old.tanks) :], replayed.levels_m[known]
    return Account(energy_kwh, _stored_m3(old, levels_m), levels_m[:, 1])


def _replayed(
    found: Estimate,
    network: Network,
    record: Record,
    demands_lps: Array,
    restarts: Array | None = None,
    instants: int | None = None,
) -> Replayed:
    """On the calibrated file, with every pump's power as its gauges."""
    shape = len(record), instants or record.readings.shape[1], len(network.pumps)
    record = replace(record, gauges=[Point("power", pump.name) for pump in network.pumps], readings=np.zeros(shape))
    inp = with_changes(prepared(network, record, found.zones), network, found.fitted)
    return Replayer(network, inp, record, found.zones).run(demands_lps, restarts)


def _stored_m3(network: Network, levels_m: Array) -> Array:
    return np.sum([np.diff(tank.volume_m3(levels_m[..., i]))[:, 0] for i, tank in enumerate(network.tanks)], axis=0)
