"""One live EPANET project."""

import ctypes
import locale
import os
import re
import sys
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from enum import IntEnum
from pathlib import Path
from typing import Any, Self

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.network.batch import read_values
from wdn_rmpc.network.inp import Inp
from wdn_rmpc.network.libraries import is_23, libraries
from wdn_rmpc.network.versions import version_for
from wdn_rmpc.text import decode_mixed, encode_mixed

UNBALANCED = 1
WARNINGS = {
    UNBALANCED: "unbalanced",
    2: "unstable",
    3: "disconnected",
    4: "pump outside its curve",
    5: "valve cannot deliver",
    6: "negative pressure",
}

# The toolkit's codes.
Node = IntEnum(
    "Node",
    {
        "ELEVATION": 0,
        "LEVEL": 8,
        "DEMAND": 9,
        "HEAD": 10,
        "DIAMETER": 17,
        "VOLUME_CURVE": 19,
        "MIN_LEVEL": 20,
        "MAX_LEVEL": 21,
        "OVERFLOWS": 26,
        "DEFICIT": 27,
        "FULL_DEMAND": 32,
    },
)
Link = IntEnum(
    "Link",
    {
        "DIAMETER": 0,
        "LENGTH": 1,
        "OPEN_AT_START": 4,
        "SETTING_AT_START": 5,
        "FLOW": 8,
        "STATUS": 11,
        "SETTING": 12,
        "POWER_KW": 13,
        "SPEED_PATTERN": 15,
        "RATING": 18,
        "HEAD_CURVE": 19,
        "EFFICIENCY_CURVE": 20,
        "PRICE": 21,
        "TARIFF": 22,
        "LEAK_AREA": 26,
        "LEAK_EXPANSION": 27,
    },
)
Time = IntEnum(
    "Time",
    {
        "DURATION": 0,
        "HYDRAULIC_STEP": 1,
        "CLOCK": 11,
        "PATTERN_STEP": 3,
        "PATTERN_START": 4,
        "REPORT_STEP": 5,
        "RULE_STEP": 7,
        "CLOCK_START": 10,
    },
)
Option = IntEnum(
    "Option",
    {
        "TRIALS": 0,
        "ACCURACY": 1,
        "EMITTER_EXPONENT": 3,
        "DEMAND_MULTIPLIER": 4,
        "HEADLOSS": 7,
        "EFFICIENCY": 8,
        "PRICE": 9,
        "TARIFF": 10,
        "DEMAND_CHARGE": 11,
        "GRAVITY": 12,
        "VISCOSITY": 13,
        "EXTRA_TRIALS": 14,
        "CHECK_EVERY": 15,
        "CHECK_UNTIL": 16,
        "DAMP_BELOW": 17,
        "DEFAULT_PATTERN": 23,
    },
)

# What an unbalanced step is tried again with.
_MORE_CARE: tuple[dict[Option, float], ...] = (
    {Option.TRIALS: 200},
    {Option.TRIALS: 500, Option.CHECK_EVERY: 10, Option.CHECK_UNTIL: 100, Option.DAMP_BELOW: 0.1},
)
_LONGEST_PATH = 259  # in bytes; the engine cuts a longer one
_OPENING = threading.Lock()  # the engine's parser is not re-entrant


@contextmanager
def _new_project(library: Any, project: ctypes.c_void_p) -> Iterator[None]:
    """Within this, a file can be parsed: C's numbers have a decimal point, whatever the host program's locale."""
    with _OPENING:
        usual = locale.setlocale(locale.LC_NUMERIC)
        try:
            # This tries out names for scratch files in the working directory. None is used, so it may be read-only.
            library.EN_createproject(ctypes.byref(project))
            locale.setlocale(locale.LC_NUMERIC, "C")  # only now, since 2.3 has just switched to the user's locale
            yield
        finally:
            locale.setlocale(locale.LC_NUMERIC, usual)


def _engine_path(path: Path) -> bytes:
    """A path as C's fopen takes it. On Windows that is the local code page, which the short name fits."""
    name = os.fsencode(path)
    if sys.platform == "win32":
        short = ctypes.create_unicode_buffer(str(path.parent), 32768)
        ctypes.windll.kernel32.GetShortPathNameW(str(path.parent), short, len(short))
        name = str(Path(short.value, path.name)).encode("mbcs", "replace")
    if len(name) > _LONGEST_PATH or (sys.platform == "win32" and b"?" in name):
        raise InputError(
            f"{path.parent.parent}: EPANET cannot open files in this temporary folder. "
            "Set TMPDIR to a folder with a short path of plain letters."
        )
    return name


class Engine:
    """Values are in the file's own units, and indices start at 1, as in the toolkit.

    Without a `version` of EPANET, it takes the one that runs this file.
    """

    def __init__(self, inp: Inp, version: str = "") -> None:
        self.version = version or version_for(inp)
        self._name, self._lib = inp.name, libraries()[self.version]
        # Node.DEMAND includes what leaks, which is not a consumer's.
        self.asked_demand = Node.FULL_DEMAND if is_23(self.version) else Node.DEMAND
        self._project = ctypes.c_void_p()
        self._seconds = ctypes.c_long()
        self.retries = 0
        self._scratch = tempfile.TemporaryDirectory(prefix="wdn-rmpc-", ignore_cleanup_errors=True)
        folder = Path(self._scratch.name)
        (folder / "network.inp").write_bytes(encode_mixed(inp.text))  # the engine's limit on an ID is in bytes
        source, report_file = (_engine_path(folder / name) for name in ("network.inp", "network.rpt"))
        with _new_project(self._lib, self._project):
            code = self._lib.EN_open(self._project, source, report_file, b"")
        if code < 100:
            self._lib.EN_setstatusreport(self._project, 0)
            self._lib.EN_setreport(self._project, b"MESSAGES NO")
            self._restate_ratings(inp)
            code = self._lib.EN_openH(self._project)
        if code >= 100:
            self._lib.EN_close(self._project)
            report = decode_mixed((folder / "network.rpt").read_bytes()).replace("\r", "")
            self._scratch.cleanup()
            raise InputError(_explain(inp, report) or f"{inp.name}: {self._error(code)}. Mend it in EPANET.")
        self._scratch.cleanup()  # now, so that a kill leaves nothing; Windows keeps open files until `close`
        if self.number("option", Option.EXTRA_TRIALS) < 0:  # "Unbalanced Stop" would end the run in silence
            self._set_options({Option.EXTRA_TRIALS: 0})
        self.call("initH", 0)

    def _restate_ratings(self, inp: Inp) -> None:
        """The 2.3 of epanet-plus converts a rating in kW twice, so that a pump of 20 kW gives 26.8."""
        for pump in inp.rows("PUMPS") if is_23(self.version) else ():
            if (at := pump.after("POWE")) and not pump.after("HEAD"):
                link = ctypes.c_int()
                self.call("getlinkindex", encode_mixed(pump.tokens[0]), ctypes.byref(link))
                self.set_link(link.value, Link.RATING, float(pump.tokens[at]))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._project:
            self._lib.EN_closeH(self._project)
            self._lib.EN_deleteproject(self._project)
            self._project = ctypes.c_void_p()
            self._scratch.cleanup()

    def call(self, function: str, *arguments: Any) -> None:
        if (code := getattr(self._lib, f"EN_{function}")(self._project, *arguments)) >= 100:
            raise RuntimeError(f"{self._name}: EN_{function} failed: {self._error(code)}")

    def _get(self, function: str, arguments: tuple[int, ...], *kinds: Any) -> list[Any]:
        results = [kind() for kind in kinds]
        self.call(f"get{function}", *arguments, *map(ctypes.byref, results))
        return [result.value for result in results]

    def number(self, function: str, *arguments: int) -> float:
        return self._get(function, arguments, ctypes.c_double)[0]

    def integer(self, function: str, *arguments: int) -> int:
        return self._get(function, arguments, ctypes.c_long if function == "timeparam" else ctypes.c_int)[0]

    def ends(self, link: int) -> list[int]:
        return self._get("linknodes", (link,), ctypes.c_int, ctypes.c_int)

    def demand_model(self) -> list[float]:
        """Whether demand is pressure-driven; the minimum and the required pressure; and the exponent."""
        return self._get("demandmodel", (), ctypes.c_int, *[ctypes.c_double] * 3)

    def demand_pattern(self, node: int, category: int) -> int:
        """For a demand that names none, 2.2 gives the default pattern and 2.3 gives 0."""
        pattern = self.integer("demandpattern", node, category)
        return int(self.number("option", Option.DEFAULT_PATTERN)) if is_23(self.version) and not pattern else pattern

    def curve(self, index: int) -> Array:
        """Rows of x, y; none for index 0."""
        count = self.integer("curvelen", index) if index else 0
        points = [self._get("curvevalue", (index, i + 1), ctypes.c_double, ctypes.c_double) for i in range(count)]
        return np.array(points).reshape(-1, 2)

    def label(self, kind: str, index: int) -> str:
        buffer = ctypes.create_string_buffer(64)
        self.call(f"get{kind}id", index, buffer)
        return decode_mixed(buffer.value)

    def reader(self, kind: str, items: Iterable[tuple[int, int]]) -> Callable[[], Array]:
        """A function that reads many (index, code) values of nodes or of links in one call."""
        address = self.address(f"get{kind}value")
        table = np.array(list(items), dtype=np.int32).reshape(-1, 2)
        return lambda: read_values(address, self.project, table)

    @property
    def project(self) -> int:
        """This and `address` are for compiled code."""
        return self._project.value or 0

    def address(self, function: str) -> int:
        return ctypes.cast(getattr(self._lib, f"EN_{function}"), ctypes.c_void_p).value or 0

    def set_link(self, link: int, code: int, value: float) -> None:
        self.call("setlinkvalue", link, code, ctypes.c_double(value))

    def set_level(self, node: int, level: float) -> None:
        self.call("setnodevalue", node, Node.LEVEL, ctypes.c_double(level))

    def pattern_writer(self, name: str, values: Array) -> Callable[[float], None]:
        """A function that sets a pattern to a multiple of these values."""
        index = ctypes.c_int()
        self.call("getpatternindex", name.encode(), ctypes.byref(index))
        return lambda factor: self.call("setpattern", index, (values * factor).ctypes, len(values))

    def _set_options(self, options: dict[Option, float]) -> None:
        for option, value in options.items():
            self.call("setoption", option, ctypes.c_double(value))

    def solve(self) -> int:
        """Solve the hydraulics at the current time, which may be repeated. Returns the warning, or 0."""
        code = self._run()
        for care in _MORE_CARE:
            if code != UNBALANCED:
                break
            self.retries += 1
            usual = {option: self.number("option", option) for option in care}
            self._set_options(care)
            code = self._run()
            self._set_options(usual)
        return code

    def _run(self) -> int:
        code = self._lib.EN_runH(self._project, ctypes.byref(self._seconds))
        return UNBALANCED if code >= 100 else code

    def set_time(self, code: int, seconds: int) -> None:
        self._lib.EN_settimeparam(self._project, code, ctypes.c_long(seconds))

    def set_clock(self, time_s: int) -> None:
        self.set_time(Time.CLOCK, time_s)

    def advance(self, at_most_s: int) -> int:
        """Move on to the next event. Returns the seconds that passed."""
        self.set_time(Time.HYDRAULIC_STEP, at_most_s)
        self.call("nextH", ctypes.byref(self._seconds))
        return self._seconds.value

    def _error(self, code: int) -> str:
        buffer = ctypes.create_string_buffer(256)
        self._lib.EN_geterror(code, buffer, 255)
        return buffer.value.decode("latin-1")


def _explain(inp: Inp, report: str) -> str:
    """The engine's complaints, which it writes only to its report, each with its line in the user's file."""
    numbered = {tuple(line.text.split()): line for line in inp.lines if line.number}
    defined = {line.tokens[0]: line for line in inp.rows("JUNCTIONS", "TANKS", "PUMPS", "CURVES")}
    complaints = []
    for match in re.finditer(r"^\s*(?:Input )?Error (\d+): *(.*)\n(?=(.*))", report, flags=re.MULTILINE):
        code, reason, echo = match.groups()
        if code not in ("110", "200"):  # these only sum up the others
            reason = re.sub(r"^Error \d+: *", "", " ".join(reason.split())).strip(" :.")
            line = numbered.get(tuple(echo.split())) if echo.strip() else None
            line = line or defined.get(reason.split()[-1])
            place, quote = (inp.where(line), f": {' '.join(line.tokens) or line.text}") if line else (inp.name, "")
            complaints.append(f"{place}: {reason} (EPANET error {code}){quote}")
    if not complaints:
        return ""
    more = [f"... and {len(complaints) - 5} more."] if len(complaints) > 5 else []
    return "\n".join([*complaints[:5], *more, "Correct the file there, or export it again from EPANET."])
