"""A study's folder while it runs: finished runs are kept, and never mixed with those of other settings."""

import hashlib
import json
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.metadata import version
from itertools import count
from operator import attrgetter
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from wdn_rmpc.config.load import FILE_KEYS, network_path
from wdn_rmpc.config.schema import Study
from wdn_rmpc.errors import InputError
from wdn_rmpc.network.libraries import libraries
from wdn_rmpc.results.runs import Outcome, Run, Task
from wdn_rmpc.text import write_bytes, write_text
from wdn_rmpc.triggers.table import TriggerTable

FILES = (
    "summary.csv",
    "seeds.csv",
    "timeseries.csv",
    "limits.csv",
    "pump_runs.csv",
    "details.json",
    "study.toml",
    "model.json",
    "report.html",
    "triggers.csv",
    "triggers.inp",
    "assessment.csv",
)
INPUTS = "study-inputs"
FOLDERS = ("runs", "replay", INPUTS)


def identity(study: Study, model_json: str | None, own_plant: bool) -> dict[str, Any]:
    """All that the results depend on. Files count by their contents, wherever they lie."""
    flat: dict[str, Any] = {"version": version("wdn-rmpc"), "own plant": own_plant}
    unused: dict[str, Any] = dict.fromkeys(("name", "controllers", "published", "history", "tags", "live"), True)
    unused |= {"pumps": {"drive_price"}, "stations": {"__all__": {"drive_price"}}}
    for key, value in study.model_dump(mode="json", exclude=unused).items():
        flat |= {f"{key}.{k}": v for k, v in value.items()} if isinstance(value, dict) else {key: value}
    for key in FILE_KEYS:
        if flat.get(key):
            flat[key] = hashlib.sha256(network_path(flat[key]).read_bytes()).hexdigest()
    for name, file in study.prices.station_files.items():
        flat["prices.stations"][name]["file"] = hashlib.sha256(Path(file).read_bytes()).hexdigest()
    if study.network and (versions := sorted(libraries())) != ["2.2.0"]:  # earlier releases had only that one
        flat["EPANET version"] = versions
    for scenario in flat["scenarios"]:
        if scenario["plant"]:
            scenario["plant"] = hashlib.sha256(network_path(scenario["plant"]).read_bytes()).hexdigest()
    flat["model"] = model_json and hashlib.sha256(model_json.encode()).hexdigest()
    return json.loads(json.dumps(flat))


@dataclass(frozen=True)
class Store:
    folder: Path
    study: Study
    settings: dict[str, Any]
    controllers: Sequence[str]
    _kept: dict[str, Path] = field(default_factory=dict, init=False)  # the inputs, by their copies' names

    @classmethod
    def first_free(cls, study: Study, settings: dict[str, Any], controllers: Sequence[str]) -> "Store":
        """`results`, or else `results-2` and so on: the first folder that holds nothing else."""
        names = (f"results-{number}" if number > 1 else "results" for number in count(1))
        stores = (cls(Path(name), study, settings, controllers) for name in names)
        return next(store for store in stores if not store.conflict() and not store._input_at_risk())

    def conflict(self) -> str:
        """Why writing here would lose or mix something, or "" if it would not."""
        try:
            saved = json.loads((self.folder / "runs" / "manifest.json").read_text("utf-8"))
            settings, controllers = saved["settings"], saved["controllers"]
        except (OSError, ValueError, KeyError, TypeError):
            if os.path.isfile(self.folder):  # noqa: PTH113 - it says no where Path.is_file raises
                return "is a file"
            there = filter(os.path.exists, self._paths())
            found = [path for path in there if path.is_file() or any(path.glob("[!.]*"))]
            return f"already holds {found[0].name}" if found else ""
        if changed := [key for key in self.settings | settings if self.settings.get(key) != settings.get(key)]:
            return f"holds results from other settings ({', '.join(changed[:4])})"
        if dropped := [name for name in controllers if name not in self.controllers]:
            return f"holds results of other controllers ({', '.join(dropped)})"
        return ""

    @contextmanager
    def claimed(self, overwrite: bool) -> Iterator[None]:
        if path := self._input_at_risk():
            raise InputError(
                f"{self.folder}: the results would replace {path}, which the study reads. Choose another --out."
            )
        if not overwrite and (why := self.conflict()):
            raise InputError(f"{self.folder} {why}. Choose another --out, or add --overwrite to replace them.")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            lock = FileLock(self.folder / ".lock").acquire(timeout=0)
        except Timeout:
            raise InputError(f"{self.folder}: another run is writing here. Wait, or choose another --out.") from None
        except OSError as error:
            raise InputError(f"{self.folder}: cannot write here ({error.strerror}). Choose another --out.") from None
        with lock:
            # An unfinished run of the same study goes on, or --overwrite would undo each resumption.
            is_finished = any((self.folder / name).exists() for name in ("details.json", "assessment.csv"))
            if overwrite and (self.conflict() or is_finished):
                self._clear()
            for pattern in (*(f".{name}.*" for name in FILES), *(f"{name}/**/.*" for name in FOLDERS)):
                for partial in self.folder.glob(f"{pattern}.partial"):  # left by a kill
                    partial.unlink()
            manifest = {"settings": self.settings, "controllers": list(self.controllers)}
            write_text(self.folder / "runs" / "manifest.json", json.dumps(manifest, indent=1))
            try:
                yield
            finally:
                self.scratch.unlink(missing_ok=True)

    @property
    def scratch(self) -> Path:
        return (self.folder / "runs" / ".progress").absolute()

    def keep(self, file: str) -> str:
        """Copy an input here, so that the folder can be moved or sent on. Gives its name from the folder."""
        path = Path(file)
        names = (f"{INPUTS}/{number}/{path.name}" if number > 1 else f"{INPUTS}/{path.name}" for number in count(1))
        name = next(name for name in names if self._kept.setdefault(name.casefold(), path) == path)
        write_bytes(self.folder / name, path.read_bytes())
        return name

    def load(self, task: Task) -> Run | None:
        try:
            return Run(**json.loads(self._path(task, ".json").read_text("utf-8")))
        except (OSError, ValueError, TypeError):
            return None

    def save(self, task: Task, outcome: Outcome) -> None:
        """The run's own file is written last, as it is what marks the run done."""
        self._path(task, ".error.txt").unlink(missing_ok=True)
        if outcome.run is None:
            self._path(task, ".json").unlink(missing_ok=True)
            self._replay_path(task).unlink(missing_ok=True)
            write_text(self._path(task, ".error.txt"), outcome.error)
            return
        if outcome.replay:
            write_text(self._replay_path(task), outcome.replay)
        write_text(self._path(task, ".json"), json.dumps(vars(outcome.run)))
        self.checkpoint_path(task).unlink(missing_ok=True)

    def checkpoint_path(self, task: Task) -> Path:
        return self._path(task, ".checkpoint")

    def load_triggers(self) -> TriggerTable | None:
        try:
            return TriggerTable.model_validate_json((self.folder / "runs" / "triggers.json").read_bytes())
        except (OSError, ValueError):
            return None

    def save_triggers(self, table: TriggerTable) -> None:
        write_text(self.folder / "runs" / "triggers.json", table.model_dump_json())

    def _path(self, task: Task, suffix: str) -> Path:
        return self.folder / "runs" / f"{task.key}{suffix}"

    def _replay_path(self, task: Task) -> Path:
        episode, folder = task.episode, self.folder / "replay"
        name = task.controller + f".seed{episode.seed}" * (episode.seed != self.study.seeds[0])
        name += f".day{episode.first_hour // 24 + 1}" * (episode.first_hour > 0)
        return (folder / episode.scenario.name if len(self.study.scenarios) > 1 else folder) / f"{name}.inp"

    def _paths(self) -> list[Path]:
        """What a run writes, bar the model that it was given."""
        given = Path(self.study.model).resolve() if self.study.model else None
        return [self.folder / name for name in FILES + FOLDERS if (self.folder / name).resolve() != given]

    def _input_at_risk(self) -> Path | None:
        names = [self.study.source, *(attrgetter(key)(self.study) for key in FILE_KEYS if key != "model")]
        names += [*self.study.prices.station_files.values(), *(scenario.plant for scenario in self.study.scenarios)]
        ours = [path.resolve() for path in self._paths()]
        return next(
            (Path(name) for name in names if name and any(map(Path(name).resolve().is_relative_to, ours))), None
        )

    def _clear(self) -> None:
        ours = (self.folder / "runs" / "manifest.json").exists()
        for path in self._paths():
            if not path.is_dir():
                path.unlink(missing_ok=True)
            elif ours:
                shutil.rmtree(path)
            elif any(path.iterdir()):
                raise InputError(f"{path}: this folder is not from a run, so it stays. Choose another --out.")
