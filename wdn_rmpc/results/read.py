"""A study's saved results."""

import csv
import json
import os
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from pydantic import BaseModel, Field, NonNegativeInt, model_validator

from wdn_rmpc.config.load import load_study
from wdn_rmpc.config.model_file import load_model
from wdn_rmpc.config.parse import checked
from wdn_rmpc.config.schema import Study
from wdn_rmpc.control.registry import TRIGGERS
from wdn_rmpc.errors import InputError
from wdn_rmpc.model.surrogate import Model, Outline
from wdn_rmpc.setup.progress import Observer
from wdn_rmpc.setup.surrogate import identify_study
from wdn_rmpc.text import read_text, write_text
from wdn_rmpc.triggers.table import TriggerTable

FORMAT = 1
MAX_DETAILS_MB = 200
_LONGEST_ROW = 2**20  # bytes
_TEXT = dict.fromkeys(("scenario", "controller", "tank", "station", "pump", "time"), str)
_YES_OR_NO = ("baseline", "fails_consumers")
_FORMULA = r"^(?=[=+\-@'\t\r])"  # a spreadsheet would run a cell that starts so
_ALWAYS_GIVEN = (
    "hour", "seed", "price", "energy_kwh", "cost", "level_m", "flow_lps", "violation", "min_level_m",
    "cost_per_day", "adjusted_cost_per_day", "violation_hours", "seeds", "on_h", "off_h", "speed",
)  # fmt: skip
PUMP_RUN_COLUMNS = ["scenario", "controller", "seed", "pump", "on_h", "off_h", "speed", "flow_lps"]
_REWRITE = "Run the same study again to rewrite it; its finished runs are kept."


class _Run(BaseModel):
    scenario: str
    controller: str
    warnings: dict[str, int]
    dry_hours: dict[str, int]
    handed_back: dict[str, int] = {}


class _Published(BaseModel):
    scenario: str
    controller: str
    cost_per_day: float
    violation_hours: float
    days: float


class _Map(BaseModel):
    """Nodes go by their place in `xy`, where None is a node that the file does not draw."""

    xy: list[tuple[float, float] | None]
    links: list[tuple[NonNegativeInt, NonNegativeInt]]
    tanks: dict[str, NonNegativeInt]
    reservoirs: dict[str, NonNegativeInt]
    stations: dict[str, NonNegativeInt]
    other_stations: dict[str, NonNegativeInt]

    @model_validator(mode="after")
    def _nodes_exist(self) -> Self:
        kinds = self.tanks, self.reservoirs, self.stations, self.other_stations
        if max([*map(max, self.links), *(node for kind in kinds for node in kind.values())], default=0) >= len(self.xy):
            raise ValueError("it names a node that it does not place")
        return self


class _Pump(BaseModel):
    """Its curve and its operating range, at full speed."""

    scheduled: bool
    flow_lps: list[float] = Field(min_length=1)
    head_m: list[float]
    efficiency: list[float]
    least_lps: float
    most_lps: float | None

    @model_validator(mode="after")
    def _is_a_curve(self) -> Self:
        if not len(self.flow_lps) == len(self.head_m) == len(self.efficiency):
            raise ValueError("its flows, heads and efficiencies differ in number")
        return self


class _Engine(BaseModel):
    """The versions of EPANET."""

    plant: str
    predictions: str


class Details(BaseModel):
    """details.json: what the report needs, and no table holds."""

    format: int = FORMAT
    version: str
    columns: dict[str, list[str]]  # of each table
    lead: str
    currency: str
    price_notice: str
    assumptions: list[str]
    structure: list[str]
    cautions: list[str]
    runs: list[_Run]
    failures: dict[str, str]
    published: list[_Published]
    map: _Map | None
    assumed: dict[str, str] = {}  # what was not given, by subject
    pumps: dict[str, _Pump] = {}
    epanet: _Engine | None = None
    triggers: TriggerTable | None = None
    dated_prices: bool = False  # or seasonal ones


@dataclass(frozen=True)
class Results:
    """The tables are the CSV files of the same names. `details` is details.json."""

    folder: Path
    study: Study
    outline: Outline  # what model.json holds: a whole model only if one was fitted or given
    summary: pd.DataFrame
    timeseries: pd.DataFrame
    limits: pd.DataFrame
    details: dict[str, Any]
    pump_runs: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=PUMP_RUN_COLUMNS))

    @cached_property
    def model(self) -> Model | Outline:
        """Fitted now, if no controller needed it. The outline, for a network that cannot be fitted."""
        if not isinstance(self.outline, Model):
            with suppress(InputError):
                return identify_study(self.study, Observer())
        return self.outline

    @property
    def lead(self) -> str:
        """The controller that the report is about."""
        return self.details["lead"]

    @property
    def controllers(self) -> list[str]:
        """Those that finished a scenario."""
        return list(dict.fromkeys(self.summary.controller))

    @property
    def station_names(self) -> list[str]:
        """Those that any controller schedules. The surrogate may have fewer."""
        return [name.removeprefix("flow_lps:") for name in self.timeseries if name.startswith("flow_lps:")]

    @classmethod
    def load(cls, folder: str | Path) -> Self:
        folder = Path(folder)
        details = _read_details(folder)
        study = load_study(folder / "study.toml")
        summary, timeseries, limits = (
            _read_table(folder / name, details["columns"].get(name, []))
            for name in ("summary.csv", "timeseries.csv", "limits.csv")
        )
        results = cls(folder, study, load_model(folder / "model.json"), summary, timeseries, limits, details)
        if columns := details["columns"].get("pump_runs.csv"):  # there is none without EPANET, or from earlier releases
            results = replace(results, pump_runs=_read_table(folder / "pump_runs.csv", columns))
        if fault := results._disagreement():
            raise InputError(f"{folder}: {fault}. {_REWRITE}")
        return results

    def _disagreement(self) -> str:
        """A cut or edited file must not pass for a shorter run."""
        study, model, table = self.study, self.outline, self.timeseries
        runs = [(run["scenario"], run["controller"]) for run in self.details["runs"]]
        if sorted(zip(self.summary.scenario, self.summary.controller, strict=True)) != sorted(runs):
            return "summary.csv does not hold the runs that details.json lists"
        if self.lead not in self.controllers:
            return f"details.json names '{self.lead}', which did not run"
        columns = {f"level_m:{name}" for name in model.tanks} | {f"flow_lps:{name}" for name in model.station_names}
        if not columns <= set(table):
            return "model.json is not the model of these results"
        if list(self.limits.tank) != model.tanks or self.limits.max_level_m.isna().any():
            return "limits.csv does not hold a band for each tank"
        hours = dict(iter(table.groupby(["scenario", "controller", "seed"]).hour))
        for key in ((*run, seed) for run in runs for seed in study.seeds):
            if not np.array_equal(hours.pop(key, []), np.arange(study.hours)):
                return f"timeseries.csv does not hold the {study.hours} hours of {key[0]}/{key[1]} in order"
        return "timeseries.csv holds runs that summary.csv does not" if hours else ""


def write_table(path: Path, table: pd.DataFrame) -> None:
    texts = {name: table[name].astype(str).str.replace(_FORMULA, "'", regex=True) for name in _TEXT if name in table}
    write_text(path, table.assign(**texts).to_csv(index=False, float_format="%.10g", lineterminator="\n"))


def _read_details(folder: Path) -> dict[str, Any]:
    path = folder / "details.json"
    if not path.is_file():
        stopped = (folder / "runs" / "manifest.json").is_file()
        fix = "Run the same study again to finish it." if stopped else "Give the --out folder of `wdn-rmpc run`."
        raise InputError(f"{folder}: there are no finished results here. {fix}")
    try:
        data = json.loads(read_text(path, MAX_DETAILS_MB))
        if (found := data["format"]) == FORMAT:
            return checked(Details, data, path.name).model_dump()
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{path}: the file is damaged ({str(error).rstrip('.')}). {_REWRITE}") from None
    raise InputError(f"{folder}: the results have format {found}, and this version reads {FORMAT}. Upgrade it.")


def _read_table(path: Path, columns: list[str]) -> pd.DataFrame:
    numbers = [name for name in columns if name not in (*_TEXT, *_YES_OR_NO)]
    try:
        _check_last_row(path)
        table = pd.read_csv(path, dtype=_TEXT, usecols=columns, keep_default_na=False, na_values=[""])
        table[numbers] = table[numbers].apply(pd.to_numeric)
        _check_cells(table)
    except (OSError, ValueError, csv.Error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot read the table ({reason}). {_REWRITE}") from None
    return table.assign(**{name: table[name].str.removeprefix("'") for name in _TEXT if name in table})


def _check_last_row(path: Path) -> None:
    """pandas would leave its missing cells blank, and take what is left of a number for the number."""
    with path.open("rb") as file:
        header = file.readline()
        file.seek(max(file.seek(0, os.SEEK_END) - _LONGEST_ROW, 0))
        tail = file.read()
    first, last = (line.decode("utf-8", "replace") for line in (header, tail.rstrip().rpartition(b"\n")[2]))
    if tail and (not tail.endswith(b"\n") or len(next(csv.reader([last]))) < len(next(csv.reader([first])))):
        raise ValueError("its last row is cut")


def _check_cells(table: pd.DataFrame) -> None:
    if table.empty:
        raise ValueError("it has no rows")
    for name in _YES_OR_NO:
        if name in table and table[name].dtype != bool:
            raise ValueError(f"{name} should be True or False")
    for name, column in table.items():
        if name in _TEXT or name.partition(":")[0] in _ALWAYS_GIVEN:
            blank = column.isna() if name in _TEXT else ~np.isfinite(column)
            if blank.any():
                raise ValueError(f"row {blank.argmax() + 2} has no {name}")


def trigger_table(results: Results) -> TriggerTable | None:
    stored = results.details["triggers"]
    return TriggerTable.model_validate(stored) if stored and TRIGGERS.name in results.controllers else None
