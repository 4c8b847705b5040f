"""Fixtures for all tests: the tiny network, its model, the command line, and plain EPANET to check against."""

import contextlib
import io
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest

import wdn_rmpc
from wdn_rmpc import cli as command_line

CASES = Path(__file__).parent / "data" / "inp-cases"
QUICK = {"identification": {"days": 4}}


class Command(NamedTuple):
    code: int
    output: str  # both streams


class Simulation(NamedTuple):
    levels_m: dict[str, np.ndarray]  # by tank, at each hour's end
    energy_kwh: np.ndarray  # of all pumps, in each hour
    demand_lps: dict[str, np.ndarray]  # by junction, each hour's mean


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
        seconds, levels, rates = [], [], []
        while not seconds or engine.ENnextH():
            seconds.append(engine.ENrunH())
            levels.append([engine.ENgetnodevalue(i, EN.HEAD) - engine.ENgetnodevalue(i, EN.ELEVATION) for i in tanks])
            power = sum(engine.ENgetlinkvalue(i, EN.ENERGY) for i in pumps)
            rates.append([power, *(engine.ENgetnodevalue(i, EN.DEMAND) * units.factor * 1000 for i in junctions)])
        engine.ENcloseH()
        engine.ENclose()

    at, ends = np.array(seconds) / 3600, np.arange(hours + 1)
    totals = np.cumsum([np.zeros(len(rates[0])), *(np.diff(at)[:, None] * rates[:-1])], axis=0)
    energy, *demands = (np.diff(np.interp(ends, at, total)) for total in totals.T)
    metres = 0.3048 if units.is_traditional else 1.0
    return Simulation(
        {names[i]: metres * np.interp(ends[1:], at, own) for i, own in zip(tanks, np.transpose(levels), strict=True)},
        energy,
        {names[i]: demand for i, demand in zip(junctions, demands, strict=True)},
    )


def _node_id(engine, index: int) -> str:
    try:
        return engine.ENgetnodeid(index)
    except UnicodeDecodeError as error:  # the wrapper takes every file for UTF-8
        return error.object.decode("cp1252", "replace")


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
def cli(tmp_path, monkeypatch):
    """`code, output = cli("run", ...)`, with `tmp_path` as the working directory."""
    monkeypatch.chdir(tmp_path)
    return run_cli


@pytest.fixture(scope="session")
def epanet():
    """`epanet(path, hours)` gives a `Simulation`."""
    return run_epanet
