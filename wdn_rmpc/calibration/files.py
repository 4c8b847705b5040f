"""The texts of calibrated.inp and study.toml."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import tomlkit

from wdn_rmpc.config.load import with_files
from wdn_rmpc.config.schema import FORMAT, Study
from wdn_rmpc.errors import InputError
from wdn_rmpc.network.inp import Inp
from wdn_rmpc.network.reader import MAX_FILE_MB
from wdn_rmpc.network.repair import repair
from wdn_rmpc.text import encode_mixed, read_text

NETWORK, STUDY, REPORT, SUMMARY = FILES = "calibrated.inp", "study.toml", "report.html", "calibration.json"
_EDITED = ("JUNCTIONS", "DEMANDS", "PIPES", "PUMPS", "CURVES", "PATTERNS", "ENERGY", "CONTROLS", "RULES", "STATUS")


def check_free(
    folder: Path, study: Study, history: Sequence[Path], overwrite: bool, names: Sequence[str] = FILES
) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder as --out.")
    inputs = [Path(study.source), Path(study.network or ""), *history]
    for path in (path for name in names if (path := folder / name).exists()):
        if any(each.exists() and path.samefile(each) for each in inputs):
            raise InputError(f"{path} is an input, which this command never alters. Choose another --out.")
        if not overwrite:
            raise InputError(f"{path} already exists. Choose another --out, or add --overwrite to replace it.")


def own_text(path: Path) -> Inp:
    """The user's own lines, unless EPANET reads those that may change only after a repair."""
    inp = Inp.parse(str(path), read_text(path, MAX_FILE_MB))
    mended = repair(inp)
    as_read = {line.number: line.tokens for line in inp.rows(*_EDITED)}
    return inp if all(as_read.get(line.number) == line.tokens for line in mended.rows(*_EDITED)) else mended


def saved_like(inp: Inp, original: Path) -> bytes:
    """With the original's line ends, and in its code page if it is not in Unicode."""
    data = original.read_bytes()
    text = re.sub(r"\n+\[END\]\n$", "\n\n[END]\n", inp.text).replace("\n", "\r\n" if b"\r\n" in data else "\n")
    is_unicode = b"\0" in data or "\ufffd" not in data.decode("utf-8", "replace")
    return text.encode("utf-8") if is_unicode else encode_mixed(text)


def study_text(study: Study, folder: Path, demand_error: float | None, has_week: bool, verdict: str) -> str:
    """The user's own settings, on the calibrated file. A model that was identified on the old one is left out."""

    def from_folder(name: str) -> str:
        is_near = Path(name).drive == folder.absolute().drive
        return Path(os.path.relpath(Path(name).resolve(), folder.resolve())).as_posix() if is_near else name

    data = with_files(study.model_dump(exclude_unset=True, exclude_none=True, exclude={"model"}), from_folder)
    data |= {"format": FORMAT, "network": NETWORK}
    if has_week:
        data["patterns_begin"] = "monday"
    if demand_error is not None:
        data["demand"] = data.get("demand", {}) | {"error": demand_error}
    return f"# Written by wdn-rmpc calibrate. {verdict}\n{tomlkit.dumps({'format': FORMAT} | data)}"
