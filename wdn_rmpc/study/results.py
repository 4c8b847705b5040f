"""A study's saved results."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import pandas as pd

from wdn_rmpc.errors import InputError
from wdn_rmpc.model.surrogate import Model
from wdn_rmpc.study.checking import checked, read_toml
from wdn_rmpc.study.model_file import load_model
from wdn_rmpc.study.settings import Study
from wdn_rmpc.text import write_text

FORMAT = 1
_TEXT = {"scenario": str, "controller": str, "tank": str, "time": str}
_FORMULA = r"^(?=[=+\-@'\t\r])"  # a spreadsheet would run a cell that starts so


@dataclass(frozen=True)
class Results:
    """The tables are the CSV files of the same names. `details` is details.json."""

    folder: Path
    study: Study
    model: Model
    summary: pd.DataFrame
    timeseries: pd.DataFrame
    limits: pd.DataFrame
    details: dict[str, Any]

    @property
    def lead(self) -> str:
        """The controller that the report is about."""
        return self.details["lead"]

    @property
    def controllers(self) -> list[str]:
        """Those that finished a scenario."""
        return list(dict.fromkeys(self.summary.controller))

    @classmethod
    def load(cls, folder: str | Path) -> Self:
        folder = Path(folder)
        if not (folder / "details.json").is_file():
            raise InputError(f"{folder}: there are no finished results here. Give the --out folder of `wdn-rmpc run`.")
        try:
            details = json.loads((folder / "details.json").read_text("utf-8"))
            found = details["format"]
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{folder / 'details.json'}: the file is damaged ({error}). Run the study again."
            ) from None
        if found != FORMAT:
            raise InputError(f"{folder}: the results have format {found}, and this version reads {FORMAT}. Upgrade it.")
        study = checked(Study, read_toml(folder / "study.toml"), str(folder / "study.toml"))
        tables = (_read_table(folder / name, columns) for name, columns in details["columns"].items())
        return cls(folder, study, load_model(folder / "model.json"), *tables, details)  # type: ignore[arg-type, call-arg]


def write_table(path: Path, table: pd.DataFrame) -> None:
    texts = {name: table[name].str.replace(_FORMULA, "'", regex=True) for name in _TEXT if name in table}
    write_text(path, table.assign(**texts).to_csv(index=False, float_format="%.10g", lineterminator="\n"))


def _read_table(path: Path, columns: list[str]) -> pd.DataFrame:
    numbers = [name for name in columns if name not in (*_TEXT, "baseline")]
    try:
        table = pd.read_csv(path, dtype=_TEXT, usecols=columns, keep_default_na=False, na_values=[""])
        table[numbers] = table[numbers].apply(pd.to_numeric)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot read the table ({error}). Run the same study again to rewrite it.") from None
    return table.assign(**{name: table[name].str.removeprefix("'") for name in _TEXT if name in table})
