"""The steps of a verification."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scipy

from wdn_rmpc.arrays import Array
from wdn_rmpc.calibration.operation import operation_in
from wdn_rmpc.calibration.verdict import operated
from wdn_rmpc.config.load import network_path
from wdn_rmpc.config.resolve import resolve_network
from wdn_rmpc.config.schema import Study
from wdn_rmpc.errors import InputError
from wdn_rmpc.estimation import wording
from wdn_rmpc.estimation.estimate import estimate_of
from wdn_rmpc.estimation.fit import Fit
from wdn_rmpc.estimation.record import Record, record_of
from wdn_rmpc.estimation.unlogged import with_inferred_states
from wdn_rmpc.estimation.zones import Zones
from wdn_rmpc.model.history import DAY_S
from wdn_rmpc.network.elements import HOUR_S
from wdn_rmpc.network.reader import described, network_from, read_network
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.setup.clock import moment_of
from wdn_rmpc.setup.history import history_of
from wdn_rmpc.setup.meters import Meters
from wdn_rmpc.setup.tariff import Tariff
from wdn_rmpc.signals.history.series import History
from wdn_rmpc.signals.price_window import Start
from wdn_rmpc.threads import one_thread
from wdn_rmpc.verification.accounts import Account, as_run, under_old_controls

LEAST_DAYS, DAYS_BEFORE, MOST_DAYS = 3, 56, 450
MODEL_ERROR = 0.005  # a standard deviation that no number of days removes: the model is checked on other operation
POOR_MATCH = 0.05  # between the old controls and the time before


@dataclass(frozen=True, eq=False)
class Verification:
    """Savings are shares of what the old controls would have cost. The range is a 95% one."""

    saving: float
    saving_low: float
    saving_high: float
    is_shown: bool  # the whole range is above zero
    verdict: str
    cost: float  # of the days since, corrected for the change in storage
    old_cost: float
    currency: str
    notes: list[str]
    cautions: list[str]
    study: Study = field(repr=False)
    days: pd.DataFrame = field(repr=False)  # by date: is_new, hours, cost and old_cost


@one_thread()
def verify_study(study: Study, paths: Sequence[Path], since: date | str) -> Verification:
    if not study.network:
        raise InputError(f"{study.source}: a linear model has no history to verify. Give a study of an .inp file.")
    network = read_network(network_path(study.network), study.join_tanks)
    history, first_wall_s = history_of(study, network, paths), _wall_s(since)
    cut = partial(record_of, network, most_s=MOST_DAYS * DAY_S)
    record = cut(history := with_inferred_states(network, history, cut))
    record = record.only(record.wall_s >= first_wall_s - DAYS_BEFORE * DAY_S)
    first_new = _checked_first_new(record, first_wall_s, paths, since)

    found = estimate_of(Fit(Zones.of(network, record), record).run())
    operation = operation_in(network, history, record.start_s[0], record.start_s[first_new])
    old = replace(described(operation.applied_to(network.inp, network)), step_was_shortened=network.step_was_shortened)
    real, demands_lps, metered = as_run(found)
    modelled = under_old_controls(found, old, history, demands_lps, first_new)
    controlled = resolve_network(study, replace(network_from(found.applied_to(old.inp), False), twins=network.twins))
    prices, tariff = _prices(study, controlled, history, record)

    is_new = np.arange(len(record)) >= first_new
    hours = pd.DataFrame({"date": pd.to_datetime(record.day, unit="D"), "is_new": is_new, "hours": 1})
    for name, account in (("cost", real), ("old_cost", modelled)):
        hours[name] = _adjusted_costs(account, prices, demands_lps.sum(axis=1), is_new)
    days = hours.groupby(["date", "is_new"]).sum().reset_index("is_new")
    if (days.groupby("is_new")[["cost", "old_cost"]].sum() <= 0).any(axis=None):
        raise InputError(
            f"{paths[0]}: the pumping cost nothing before {since} or since. Check the prices and the tags."
        )
    (before, spread_before), (after, spread_after) = (_ratio(days[days.is_new == each]) for each in (False, True))
    days["old_cost"] *= before
    saving, spread = 1 - after / before, after / before * np.sqrt(spread_before**2 + spread_after**2 + MODEL_ERROR**2)
    half = float(scipy.special.stdtrit(days.groupby("is_new").size().min() - 1, 0.975) * spread)
    cost, old_cost = days[days.is_new][["cost", "old_cost"]].sum()

    notes = [
        f"Prices: {tariff.description}.",
        f"{is_new.sum() / 24:.0f} days since the change are set against {(~is_new).sum() / 24:.0f} before it. Hours "
        "without the pumps' states are left out of both bills.",
        f"The power of {metered:.0%} of the energy was metered. The rest is the calibrated model's.",
        f"Before the change, the real bill was {before - 1:+.1%} off that of the old controls in the model, which is "
        "corrected for.",
        *wording.differences(found),
        *operated(found, operation),
    ]
    cautions = [*history.doubts, *wording.discrepancies(found)]
    if abs(before - 1) > POOR_MATCH or operation.unexplained:
        cautions.append(
            "The file's controls are a poor match for how the pumps ran before the change, so the saving is rougher "
            "than its range says. Put the old controls in the file, and check --since."
        )
    if controlled.limits.charge_per_kw_day:
        cautions.append("Both bills leave out the demand charge.")
    verdict = _verdict(saving, half, f"{old_cost - cost:,.0f} {tariff.currency}".strip(), since)
    low, high = saving - half, saving + half
    return Verification(
        saving, low, high, low > 0, verdict, cost, old_cost, tariff.currency, notes, cautions, study, days
    )


def _wall_s(since: date | str) -> float:
    try:
        moment = moment_of(since if isinstance(since, datetime) else str(since))
    except InputError:
        raise InputError(f"--since is {since!r}: write it as 2025-03-14.") from None
    return (moment.replace(tzinfo=None) - datetime(1970, 1, 1)).total_seconds()


def _checked_first_new(record: Record, first_wall_s: float, paths: Sequence[Path], since: date | str) -> int:
    place, first_new = ", ".join(map(str, paths)), int((record.wall_s < first_wall_s).sum())
    if len(record) and (record.length_s > HOUR_S or not (record.links and record.is_gauged.any())):
        raise InputError(
            f"{place}: a saving is measured from the levels and the pumps' states. Export both, hourly or finer."
        )
    if min(first_new, len(record) - first_new) < 24 * LEAST_DAYS - 1:
        raise InputError(
            f"{place}: there are {first_new} hours before {since}, and {len(record) - first_new} since. Each side "
            f"needs {LEAST_DAYS} days, and is better with four weeks. Check --since, or export a longer history."
        )
    return first_new


def _prices(study: Study, controlled: ControlledNetwork, history: History, record: Record) -> tuple[Array, Tariff]:
    """By interval and pump."""
    meters, first_s = Meters.of(study, controlled), record.start_s[0] - record.wall_s[0] % HOUR_S
    zone, anchored = meters.clock(study)
    moment = datetime.fromtimestamp(first_s, history.zone)
    cycle_h = round(controlled.network.clock_hour + (record.clock_s[0] - record.wall_s[0] % HOUR_S) / HOUR_S)
    since_h = (record.start_s - first_s) / HOUR_S
    start = Start(moment if anchored else moment.replace(tzinfo=zone or moment.tzinfo), anchored, cycle_h)
    tariff = Tariff.of(study, controlled, meters, start, int(np.ceil(since_h[-1])) + 1)
    by_meter = [np.interp(since_h, np.arange(len(each.per_kwh)), each.per_kwh) for each in tariff.windows]
    return np.array(by_meter).T[:, tariff.meter_of_pump], tariff


def _adjusted_costs(account: Account, prices: Array, demands_lps: Array, is_new: Array) -> Array:
    """Water that goes into storage is credited at the mean cost of its period, as a run's score does."""
    costs = (account.energy_kwh * prices).sum(axis=1)
    for period in (is_new, ~is_new):
        supplied_m3 = 3.6 * demands_lps[period].sum() + account.stored_m3[period].sum()
        costs[period] -= account.stored_m3[period] * costs[period].sum() / max(supplied_m3, 1e-9)
    return costs


def _ratio(days: pd.DataFrame) -> tuple[float, float]:
    """Of the real bill to the old controls', with its standard error as a share of it."""
    ratio = days.cost.sum() / days.old_cost.sum()
    return float(ratio), float((days.cost - ratio * days.old_cost).std() * np.sqrt(len(days)) / days.cost.sum())


def _verdict(saving: float, half: float, amount: str, since: date | str) -> str:
    span = f"between {saving - half:.1%} and {saving + half:.1%}"
    if saving - half > 0:
        return f"Since {since}, pumping has cost {saving:.1%} less, or {amount}. With 95% confidence, it is {span}."
    if saving + half < 0:
        return f"No saving is shown. Since {since}, pumping has cost {-saving:.1%} MORE than under the old controls."
    return f"No saving is shown since {since}: it is {span}, which includes none."
