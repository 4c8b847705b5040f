"""Gather finished runs into the files that users read."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from importlib.metadata import version
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wdn_rmpc.config.parse import read_toml
from wdn_rmpc.config.schema import Study
from wdn_rmpc.control.registry import TRIGGERS, lead_controller
from wdn_rmpc.errors import InputError
from wdn_rmpc.model.surrogate import Model, Outline
from wdn_rmpc.network.elements import Network
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.results import diagnostics, trigger_files
from wdn_rmpc.results.assumed import not_given
from wdn_rmpc.results.metrics import score, summarise
from wdn_rmpc.results.read import PUMP_RUN_COLUMNS, Details, write_table
from wdn_rmpc.results.runs import Task
from wdn_rmpc.results.store import Store
from wdn_rmpc.setup.opened import Setup
from wdn_rmpc.text import write_text

CURVE_POINTS = 60
_PUBLISHED = ["scenario", "controller", "cost_per_day", "violation_hours"]


def publish(
    store: Store,
    setup: Setup,
    model: Outline,
    tasks: Sequence[Task],
    failures: Mapping[str, str],
    cautions: Sequence[str],
    baselines: Collection[str],
) -> bool:
    """A scenario's controller appears only if all its runs ended. Returns whether any did."""
    controlled, limits = setup.controlled, setup.limits
    frames, scores, notes, pump_runs = [], [], [], []
    for (scenario, controller), group in groupby(tasks, lambda task: (task.episode.scenario.name, task.controller)):
        loaded = [(task.episode.seed, store.load(task)) for task in group]
        runs = [(seed, run) for seed, run in loaded if run]
        if len(runs) < len(loaded):
            continue
        names = {"scenario": scenario, "controller": controller}
        frames += [pd.DataFrame(names | run.columns | {"seed": seed}) for seed, run in runs]
        pump_runs += [(scenario, controller, seed, *row) for seed, run in runs for row in run.pump_runs]
        for seed, blocks in groupby(runs, lambda pair: pair[0]):
            scores.append(names | {"seed": seed} | score([run for _, run in blocks], model, limits))
        totals = {
            key: sum((Counter(getattr(run, key)) for _, run in runs), Counter())
            for key in ("warnings", "dry_hours", "handed_back")
        }
        notes.append(names | totals)
    if not frames:
        return False

    timeseries = pd.concat(frames, ignore_index=True)
    if setup.forecaster.tariff.local_time:
        timeseries["time"] = np.array(setup.forecaster.tariff.local_time)[timeseries.hour]
    tables = {
        "summary.csv": summarise(pd.DataFrame(scores), baselines),
        "timeseries.csv": timeseries,
        "limits.csv": pd.DataFrame(
            {"tank": model.tanks, "min_level_m": limits.min_level_m, "max_level_m": limits.max_level_m}
        ),
    }
    if pump_runs:
        tables["pump_runs.csv"] = pd.DataFrame(pump_runs, columns=PUMP_RUN_COLUMNS)
    for name, table in (tables | {"seeds.csv": pd.DataFrame(scores)}).items():
        write_table(store.folder / name, table)
    triggers = store.load_triggers() if TRIGGERS.name in set(timeseries.controller) else None
    if triggers and controlled:
        trigger_files.write_triggers(store.folder, triggers, controlled, setup.study.hours)
    details = {
        "version": version("wdn-rmpc"),
        "columns": {name: list(table.columns) for name, table in tables.items()},
        "lead": lead_controller(list(dict.fromkeys(timeseries.controller))),
        "currency": setup.forecaster.tariff.currency,
        "price_notice": diagnostics.price_notice(setup),
        "assumptions": diagnostics.assumptions(setup),
        "structure": diagnostics.structure(controlled, model.storage if isinstance(model, Model) else None)
        if controlled
        else [],
        "cautions": [*cautions, *diagnostics.cautions(controlled, model, limits, setup.study.demand.error)],
        "runs": notes,
        "failures": dict(failures),
        "published": read_published(setup.study),
        "map": _map(controlled) if controlled else None,
        "assumed": not_given(setup),
        "pumps": _pumps(controlled) if controlled else {},
        "epanet": _versions(controlled.network) if controlled else None,
        "triggers": triggers,
        "dated_prices": setup.forecaster.tariff.changes_with_date,
    }
    write_text(store.folder / "details.json", Details.model_validate(details).model_dump_json())
    return True


def read_published(study: Study) -> list[dict[str, Any]]:
    """Figures from elsewhere for the report to set ours beside. A `study` column picks rows by name.

    They are over as many days as a `days` column says, or else as the study's file does, whatever --days is.
    """
    if not study.published:
        return []
    try:
        table = pd.read_csv(Path(study.published), comment="#", dtype=dict.fromkeys(("study", *_PUBLISHED[:2]), str))
        table = table[table.study == study.name] if "study" in table else table
        table = table if "days" in table else table.assign(days=_days_as_written(study))
        numbers = dict.fromkeys([*_PUBLISHED[2:], "days"], float)
        table = table[[*_PUBLISHED, "days"]].astype(numbers)
        if table.isna().any(axis=None) or (table.days <= 0).any():
            raise ValueError("a cell is blank, or a run has no days")
        return table.to_dict("records")
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"{study.published}: cannot read it ({error}). Give the columns {', '.join(_PUBLISHED)}."
        ) from None


def _days_as_written(study: Study) -> int:
    source = Path(study.source)
    return read_toml(source).get("days", study.days) if source.suffix.lower() == ".toml" else study.days


def _versions(network: Network) -> dict[str, str]:
    return {"plant": network.plant_version, "predictions": network.prediction_version}


def _pumps(controlled: ControlledNetwork) -> dict[str, Any]:
    scheduled, found = {pump.name for station in controlled.stations for pump in station.pumps}, {}
    for pump, (least_lps, most_lps) in zip(controlled.network.pumps, controlled.ratings.flow_range_lps, strict=True):
        points = pump.curve[np.unique(np.linspace(0, len(pump.curve) - 1, CURVE_POINTS).round().astype(int))]
        found[pump.name] = dict(zip(("flow_lps", "head_m", "efficiency"), points.T.round(4).tolist(), strict=True)) | {
            "scheduled": pump.name in scheduled,
            "least_lps": least_lps,
            "most_lps": most_lps if most_lps < np.inf else None,
        }
    return found


def _map(controlled: ControlledNetwork) -> dict[str, Any]:
    network = controlled.network
    return {
        "xy": [xy.round(6).tolist() if np.isfinite(xy).all() else None for xy in network.xy],
        "links": network.link_ends.tolist(),
        "tanks": {tank.name: tank.node for tank in network.tanks},
        "reservoirs": {network.nodes[node]: node for node in network.reservoirs},
        "stations": {station.name: station.stages[0].suction for station in controlled.stations},
        "other_stations": {station.name: station.stages[0].suction for station in controlled.others},
    }
