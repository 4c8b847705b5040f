"""Fixtures for all tests: the tiny network, its model, the command line, and plain EPANET to check against."""

import contextlib
import copy
import ctypes
import io
import pickle
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest

import wdn_rmpc
from wdn_rmpc import cli as command_line
from wdn_rmpc.control.hydraulic.parameters import Parameters
from wdn_rmpc.plants.baseline import Baseline

CASES = Path(__file__).parent / "data" / "inp-cases"
QUICK = {"identification": {"days": 4}}


class Command(NamedTuple):
    code: int
    output: str  # both streams


class Simulation(NamedTuple):
    levels_m: dict[str, np.ndarray]  # by tank, at each hour's end
    energy_kwh: np.ndarray  # of all pumps, in each hour
    demand_lps: dict[str, np.ndarray]  # by junction, each hour's mean
    steps: "Steps"


class Steps(NamedTuple):
    """Each of EPANET's solutions. The rest are by link."""

    time_s: np.ndarray
    flow_lps: dict[str, np.ndarray]
    setting: dict[str, np.ndarray]  # a pump's speed
    power_kw: dict[str, np.ndarray]

    def switches_s(self, pump: str) -> tuple[np.ndarray, np.ndarray]:
        """The times of its starts, and of its stops."""
        change = np.diff((self.setting[pump] > 0).astype(int), prepend=0)
        return self.time_s[change > 0], self.time_s[change < 0]

    def most_starts_in_a_day(self, pump: str) -> int:
        starts_s = self.switches_s(pump)[0]
        return max((np.sum((starts_s >= first) & (starts_s < first + 86400)) for first in starts_s), default=0)

    def scaled_lps(self, pump: str) -> np.ndarray:
        """Its flows while it runs, scaled to speed 1."""
        runs = self.setting[pump] > 0
        return self.flow_lps[pump][runs] / self.setting[pump][runs]


def edited(*changes: tuple[str, str], add: str = "") -> str:
    """The text of base.inp, with each (old, new) replaced and further sections added."""
    text = (CASES / "base.inp").read_text()
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    return text.replace("[END]", f"{add}\n[END]") if add else text


def run_cli(*arguments: object) -> Command:
    """Run `wdn-rmpc` in this process. What would show as a traceback is raised."""
    output = io.StringIO()
    with (
        mock.patch("sys.argv", ["wdn-rmpc", *map(str, arguments)]),
        mock.patch.dict("os.environ", COLUMNS="200"),
        contextlib.redirect_stdout(output),
        contextlib.redirect_stderr(output),
        pytest.raises(SystemExit) as stop,
    ):
        command_line.main()
    return Command(int(stop.value.code or 0), output.getvalue())


def run_epanet(path: Path, hours: int) -> Simulation:
    """Step a file in plain EPANET, through WNTR's wrapper and none of our code."""
    from wntr.epanet.toolkit import ENepanet
    from wntr.epanet.util import EN, FlowUnits

    engine, data = ENepanet(), Path(path).read_bytes()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("plain.inp").write_bytes(data)
        engine.ENopen("plain.inp", "plain.rpt", "")
        units = FlowUnits(engine.ENgetflowunits())
        nodes, links = (range(1, engine.ENgetcount(kind) + 1) for kind in (EN.NODECOUNT, EN.LINKCOUNT))
        tanks, junctions = ([i for i in nodes if engine.ENgetnodetype(i) == kind] for kind in (EN.TANK, EN.JUNCTION))
        pumps = [i for i in links if engine.ENgetlinktype(i) == EN.PUMP]
        names = {i: _node_id(engine, i) for i in nodes}
        engine.ENsettimeparam(EN.DURATION, hours * 3600)
        engine.ENopenH()
        engine.ENinitH(0)
        link_names = [_link_id(engine, i) for i in links]
        seconds, levels, rates, by_link = [], [], [], []
        while not seconds or engine.ENnextH():
            seconds.append(engine.ENrunH())
            levels.append([engine.ENgetnodevalue(i, EN.HEAD) - engine.ENgetnodevalue(i, EN.ELEVATION) for i in tanks])
            power = sum(engine.ENgetlinkvalue(i, EN.ENERGY) for i in pumps)
            rates.append([power, *(engine.ENgetnodevalue(i, EN.DEMAND) * units.factor * 1000 for i in junctions)])
            by_link.append(
                [[engine.ENgetlinkvalue(i, code) for code in (EN.FLOW, EN.SETTING, EN.ENERGY)] for i in links]
            )
        engine.ENcloseH()
        engine.ENclose()

    at, ends = np.array(seconds) / 3600, np.arange(hours + 1)
    totals = np.cumsum([np.zeros(len(rates[0])), *(np.diff(at)[:, None] * rates[:-1])], axis=0)
    energy, *demands = (np.diff(np.interp(ends, at, total)) for total in totals.T)
    metres = 0.3048 if units.is_traditional else 1.0
    columns = (np.array(by_link) * [units.factor * 1000, 1, 1]).T
    return Simulation(
        {names[i]: metres * np.interp(ends[1:], at, own) for i, own in zip(tanks, np.transpose(levels), strict=True)},
        energy,
        {names[i]: demand for i, demand in zip(junctions, demands, strict=True)},
        Steps(np.array(seconds), *(dict(zip(link_names, column, strict=True)) for column in columns)),
    )


def _link_id(engine, index: int) -> str:
    name = ctypes.create_string_buffer(64)
    engine.ENlib.EN_getlinkid(engine._project, index, name)
    return name.value.decode(errors="replace")


def _node_id(engine, index: int) -> str:
    try:
        return engine.ENgetnodeid(index)
    except UnicodeDecodeError as error:  # the wrapper takes every file for UTF-8
        return error.object.decode("cp1252", "replace")


@pytest.fixture(scope="session", autouse=True)
def each_week_once():
    """Every study opens with a week on the file's own rules, and hundreds of them share a few files."""
    simulate, known = Baseline.of, {}

    def remembered(network, stations):
        key = network.inp.text, network.plant_version, pickle.dumps((stations, network.pumps, network.tanks))
        if key not in known:
            known[key] = replace(simulate(network, stations), network=None, stations=())
        return replace(copy.deepcopy(known[key]), network=network, stations=stations)

    with mock.patch.object(Baseline, "of", remembered):
        yield


@pytest.fixture(scope="session")
def base_inp() -> Path:
    """One pump PU1, one tank T1 (0.5 to 6 m), junctions J1 to J4, and a flat tariff of 0.15."""
    return CASES / "base.inp"


@pytest.fixture(scope="session")
def base_model(base_inp) -> "wdn_rmpc.Model":
    return wdn_rmpc.identify(wdn_rmpc.load_study(base_inp, **QUICK))


@pytest.fixture(scope="session")
def base_model_file(base_model, tmp_path_factory) -> Path:
    path = tmp_path_factory.mktemp("model") / "model.json"
    wdn_rmpc.save_model(base_model, path)
    return path


@pytest.fixture
def town(tmp_path):
    """`town(*changes, add=...)` saves what `edited` gives, and returns its path."""

    def write(*changes, add=""):
        (tmp_path / "town.inp").write_text(edited(*changes, add=add))
        return tmp_path / "town.inp"

    return write


@pytest.fixture(scope="module")
def few_searches():
    """For tests that need a run of `robust`, and not its best: one round at first, and one each day."""
    few = Parameters(first_rounds=1, foresight_rounds=1, small_size=1)
    with mock.patch("wdn_rmpc.control.hydraulic.controller.Parameters", return_value=few):
        yield


@pytest.fixture
def unrendered(monkeypatch):
    """For tests that read a page's words alone. Each figure is still made, but only once, and is not rendered."""
    from wdn_rmpc.report.page import WIDE, Picture

    monkeypatch.setattr(Picture, "of", lambda draw, width=WIDE: draw(width) and Picture("", "", width))


@pytest.fixture
def proven():
    """For tests of what a plan guarantees within the error bounds, as if earlier hours had borne those out."""
    with mock.patch("wdn_rmpc.planning.assurance.why_unproven", return_value=""):
        yield


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """`code, output = cli("run", ...)`, with `tmp_path` as the working directory."""
    monkeypatch.chdir(tmp_path)
    return run_cli


@pytest.fixture(scope="session")
def epanet():
    """`epanet(path, hours)` gives a `Simulation`."""
    return run_epanet
