"""The steps of a calibration."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.calibration import files, verdict
from wdn_rmpc.calibration.operation import Operation, operation_in
from wdn_rmpc.calibration.validation import Validation, validate
from wdn_rmpc.config.load import network_path
from wdn_rmpc.config.schema import Study
from wdn_rmpc.errors import InputError
from wdn_rmpc.estimation import wording
from wdn_rmpc.estimation.blockage import suspect_pipes
from wdn_rmpc.estimation.estimate import Estimate, estimate_of
from wdn_rmpc.estimation.fit import Fit
from wdn_rmpc.estimation.record import Record, record_of
from wdn_rmpc.estimation.sensitivity import NEARLY_FULL_M
from wdn_rmpc.estimation.unlogged import with_inferred_states
from wdn_rmpc.estimation.zones import Zones
from wdn_rmpc.model.history import DAY_S
from wdn_rmpc.network.elements import HOUR_S, Network
from wdn_rmpc.network.reader import network_from
from wdn_rmpc.setup.history import history_of
from wdn_rmpc.setup.progress import Observer
from wdn_rmpc.signals.history.series import History
from wdn_rmpc.threads import one_thread

MOST_DAYS, LEAST_DAYS = 84, 2  # plants drift and seasons turn, so older days are left out
MOST_NODE_DAYS = 40_000  # a large network is fitted on fewer days, though on two weeks at least
HELD_EVERY = 4  # days. It has no factor in common with 7, so all days of the week are held back in turn


@dataclass(frozen=True, eq=False)
class Calibration:
    """What `calibrate` found. The lists hold sentences."""

    is_good: bool  # enough to schedule on
    verdict: str
    objections: list[str]  # what stands against that
    changes: list[str]  # to the file
    cautions: list[str]  # what the plant's owner should look into
    undetermined: list[str]  # what the history does not tell
    demand_error: float
    study: Study = field(repr=False)
    history: History = field(repr=False)
    estimate: Estimate = field(repr=False)
    validation: Validation = field(repr=False)
    network_file: bytes = field(repr=False)
    has_week: bool = field(repr=False)


@one_thread()
def calibrate_study(study: Study, paths: Sequence[Path], observer: Observer) -> Calibration:
    if not study.network:
        raise InputError(f"{study.source}: a linear model cannot be calibrated. Give a study of an .inp file.")
    path = network_path(study.network)
    text = files.own_text(path)
    network = network_from(text, study.join_tanks)
    history = history_of(study, network, paths)
    most_s = DAY_S * int(np.clip(MOST_NODE_DAYS / len(network.nodes), 14, MOST_DAYS))
    cut = partial(record_of, network, most_s=most_s)
    history = with_inferred_states(network, history, cut)
    record = _checked(cut(history), paths)
    held_days = _held_days(network, record)
    is_held = np.isin(record.day, held_days)
    observer.say(
        f"Fitting {len(record) * record.length_s / DAY_S:.0f} days, less {len(held_days)} to check the fit on."
    )

    fit = Fit(Zones.of(network, record), record, ~is_held).run()
    found = estimate_of(fit)
    operation = operation_in(network, history, record.start_s[0])
    changed = operation.applied_to(found.applied_to(text), network)
    calibrated = network_from(changed, study.join_tanks)
    own_record = record_of(calibrated, history, most_s)
    validation = validate(found, is_held, calibrated, own_record.only(np.isin(own_record.day, held_days)))
    objections = list(verdict.objections(found, validation))
    cautions = [*_blockage(network, suspect_pipes(fit, found, bool(objections))), *wording.discrepancies(found)]
    if operation.unexplained:
        cautions.append(
            f"The file's controls do not switch {wording.listed(operation.unexplained)} as the history does, so "
            "savings against `rules` are not savings against your own operation. Put the real controls in."
        )
    cautions += _spent_reserves(study, network, operation)
    if len(record) * record.length_s < 7 * DAY_S:
        cautions.append("The history is under a week, so the demand's shape and bound are rough. Export four weeks.")
    return Calibration(
        is_good=not objections,
        verdict=f"The calibrated model is {'NOT ' if objections else ''}good enough to schedule on.",
        objections=objections,
        changes=[*wording.differences(found), *verdict.operated(found, operation)],
        cautions=cautions,
        undetermined=list(verdict.undetermined(found)),
        demand_error=_demand_error(study, found),
        study=study,
        history=history,
        estimate=found,
        validation=validation,
        network_file=files.saved_like(changed, path),
        has_week=calibrated.period_h > 24,
    )


def _checked(record: Record, paths: Sequence[Path]) -> Record:
    place, hours = ", ".join(map(str, paths)), len(record) * record.length_s // HOUR_S
    if not (record.is_gauged.any() or np.isfinite(record.readings).any()) and hours:
        raise InputError(f"{place}: there is no level, flow, power or pressure to calibrate on. Export some of them.")
    if len(np.unique(record.day[_is_whole_day(record)])) < LEAST_DAYS:
        raise InputError(
            f"{place}: only {hours} hours have readings and the pumps' states. A calibration needs {LEAST_DAYS} whole "
            "days, and is better with four weeks. Export a longer history."
        )
    return record


def _held_days(network: Network, record: Record) -> Array:
    """Counted back from the last. A day with most of a pump's running or a tank's filling is needed for the fit."""
    days = np.unique(record.day[_is_whole_day(record)])[::-HELD_EVERY]
    on_s = np.array([np.diff(each.edges_s) @ (each.commands != 0) for each in record.stretches])
    has_room = record.levels_m[:, 1] < [tank.top_m - NEARLY_FULL_M for tank in network.tanks]
    held, shown = days[:1], np.hstack([on_s, has_room])
    for day in days[1:]:
        if (shown[np.isin(record.day, [*held, day])].sum(axis=0) <= shown.sum(axis=0) / 2).all():
            held = np.append(held, day)
    return held


def _is_whole_day(record: Record) -> Array:
    """For each interval: whether most of its day was read."""
    is_read = np.isfinite(record.levels_m).any(axis=(1, 2)) | np.isfinite(record.readings).any(axis=(1, 2))
    _, day = np.unique(record.day, return_inverse=True)
    return np.bincount(day, is_read)[day] * record.length_s >= 0.7 * DAY_S


def _demand_error(study: Study, found: Estimate) -> float:
    """The study's own stays if no zone's demand was seen."""
    if not (found.record.is_gauged.any() and found.is_demand_known.any()):
        return study.demand.error
    return min(round(verdict.demand_error(found), 3), 1.0)


def _spent_reserves(study: Study, network: Network, operation: Operation) -> list[str]:
    """A band that was set by the old file's triggers lets plans draw a tank lower than its operators do."""
    cautions = {}
    for trigger, level_m in operation.moved:
        name = network.tanks[trigger.premise.at].name
        least_m = study.tanks[name].min_level_m if name in study.tanks else None
        if trigger.premise.relation == "<" and least_m is not None and max(least_m, trigger.premise.value) < level_m:
            cautions[name] = (
                f"The study lets {name} fall to {least_m:.2f} m, but the plant refills it from {level_m:.2f} m. "
                "Plans will use that water, so raise its min_level_m if today's reserve must stay."
            )
    return list(cautions.values())


def _blockage(network: Network, pipes: list[int]) -> list[str]:
    if not pipes:
        return []
    names = wording.listed([network.links[link] for link in pipes]).replace(" and ", " or ")
    state = "shut" if network.link_open[pipes[0]] else "open"
    return [
        f"The history is better explained with pipe {names} {state}. Check the valves there; if it is {state}, say so "
        "in [STATUS] and calibrate again."
    ]
