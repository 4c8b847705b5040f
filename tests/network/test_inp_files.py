"""Whatever EPANET opens, we open, with the same hydraulics."""

import csv
import re

import numpy as np
import pytest
from conftest import CASES, edited, run_epanet

from wdn_rmpc import InputError
from wdn_rmpc.model.exchange import Decision
from wdn_rmpc.network import reader
from wdn_rmpc.network.conditions import Conditions, with_conditions
from wdn_rmpc.network.reader import read_network
from wdn_rmpc.network.stations import find_stations
from wdn_rmpc.plants.epanet import EpanetPlant

HOURS = 48
BASE = edited()
with (CASES / "expected.tsv").open(encoding="utf-8") as table:
    EXPECTED = {row["file"]: row["expected"] for row in csv.DictReader(table, delimiter="\t")}


def own_operation(path, conditions=None):
    """Each tank's levels, and the energy."""
    network = read_network(path)
    stations = find_stations(network)
    with EpanetPlant(
        network, with_conditions(network, conditions or Conditions(HOURS), hourly=False), stations
    ) as plant:
        hours = [plant.step(Decision(np.zeros(len(stations)))) for _ in range(HOURS)]
    return np.transpose([hour.levels_m for hour in hours]), [hour.energy_kwh for hour in hours]


def assert_same(path, reference, conditions=None):
    (levels, energy), plain = own_operation(path, conditions), run_epanet(reference, HOURS)
    np.testing.assert_allclose(levels, list(plain.levels_m.values()), atol=1e-5)
    np.testing.assert_allclose(energy, plain.energy_kwh, atol=1e-5)


def saved(folder, content):
    path = folder / "town.inp"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def test_every_case_has_an_expected_outcome():
    assert set(EXPECTED) == {path.name for path in CASES.glob("*.inp")}


@pytest.mark.parametrize("name", [name for name, outcome in EXPECTED.items() if outcome.startswith("same")])
def test_case_has_the_hydraulics_of_plain_epanet(name):
    assert_same(CASES / name, CASES / ("base.inp" if EXPECTED[name] == "same as base" else name))


@pytest.mark.parametrize("name", [n for n, outcome in EXPECTED.items() if "refuse" in outcome and "zero_diam" not in n])
def test_case_is_refused_with_the_line_and_the_culprit(name, cli, tmp_path, monkeypatch):
    if name.startswith("v23"):
        monkeypatch.setenv("WDN_RMPC_EPANET", "wntr")
    code, output = cli("run", CASES / name)
    assert code == 2
    assert re.search(rf"{name}, line \d+: .*{EXPECTED[name].split()[-1]}", output)
    assert not list(tmp_path.iterdir())


def test_a_tank_with_a_volume_curve_needs_no_diameter(tmp_path):
    case = CASES / "tank_volume_curve_zero_diam.inp"
    assert_same(case, saved(tmp_path, case.read_text().replace("6    0    0  VC1", "6  14  0  VC1")))


OPENED_BY_EPANET = {
    "design point on the pump's line": edited(("HEAD HC1", "50 42")),
    "three points on the pump's line": edited(("HEAD HC1", "70 52 40 20 65 80")),
    "power on the pump's line": edited(("HEAD HC1", "25")),
    "multiplier among the demands": edited(add="[DEMANDS]\nMULTIPLY 1.2"),
    "junction named like that multiplier": edited(("J4", "Multnomah")),
    "reservoir among the tanks": edited(("[RESERVOIRS]", "[TANKS]")),
    "tank among the reservoirs": edited(("[TANKS]", "")),
    "inch mark in an ID": edited((" P1 ", ' P2" ')),
    "quoted junction": edited(("J2", '"J 2"')),
    "lower case": BASE.lower(),
    "no end": edited(("[END]", "")),
    "notes after the end": BASE + "[PIPES]\nto be checked",
    "sections given twice": "[OPTIONS]\nUnits GPM\n[CONTROLS]\n[DEMANDS]\n" + BASE,
    "inflow as a negative demand": edited((" J4  18    5", " J4  18    -2")),
    "emitter": edited(add="[EMITTERS]\nJ2 0.3"),
    "patterns by 20 minutes": edited(("Pattern Timestep 1:00", "Pattern Timestep 20 MIN")),
    "31 accents beside a euro sign": edited(("T1", "é" * 31), ("Tiny", "€")).encode("cp1252"),
    "Cyrillic code page": edited(("T1", "Водонапорная_башня_север")).encode("cp1251"),
    "Chinese code page": edited(("T1", "城北一号高位水池")).encode("gbk"),
}


@pytest.mark.parametrize("name", OPENED_BY_EPANET)
@pytest.mark.parametrize("factor", [None, np.ones((HOURS, 1))], ids=["as saved", "demands rewritten"])
def test_other_files_that_epanet_opens(name, factor, tmp_path):
    path = saved(tmp_path, OPENED_BY_EPANET[name])
    assert_same(path, path, Conditions(HOURS, factor))


PIPE = " P1  J1  J2  600  250  120  0  Open"
MENDED = {
    **{encoding: BASE.encode(encoding) for encoding in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "old Mac newlines": BASE.replace("\n", "\r"),
    "no-break spaces": edited((" T1  55", " T1\xa055"), (" DAY  1.2 1.1", " DAY\xa01.2\xa01.1")),
    "page break": edited(("[PIPES]", "\f\n[PIPES]")),
    "comment longer than the engine's line": edited((PIPE, f"{PIPE} ;{'x' * 2000}")),
    "blanks longer than the engine's line": edited((" P1 ", " P1" + " " * 2000)),
    "pipes before their nodes": f"[PIPES]\n{PIPE}\n" + edited((PIPE, "")),
}


@pytest.mark.parametrize("name", MENDED)
def test_files_that_epanet_refuses_are_mended(name, tmp_path, base_inp):
    assert_same(saved(tmp_path, MENDED[name]), base_inp)


def test_a_typographic_minus_is_a_minus(tmp_path):
    assert read_network(saved(tmp_path, edited((" J1  12", " J1  −12")))).elevation_m[0] == pytest.approx(-12)


@pytest.mark.parametrize("name", ["Højbjerg", "水塔", "Tank\xa01", "Nord–Süd", "Ã©", '12"'])
def test_an_id_keeps_its_letters_beside_a_stray_byte(name, tmp_path):
    content = edited(("T1", name)).encode().replace(b"Tiny", b"Ch\xe2teau")
    assert read_network(saved(tmp_path, content)).tanks[0].name == name


def test_files_that_the_network_names_are_left_alone(tmp_path, base_inp):
    names = f"[OPTIONS]\nHydraulics Save {tmp_path / 'a.hyd'}\n[REPORT]\nFile {tmp_path / 'a.rpt'}"
    assert_same(saved(tmp_path, edited(add=names)), base_inp)
    assert [path.name for path in tmp_path.iterdir()] == ["town.inp"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (edited(("0.5  6", "0,5  6")), r"line 16: illegal numeric value 0,5"),
        (edited(("J3  T1", "J3  T9")), r"line 23: undefined node T9"),
        (edited((" J2  20", " J2  nan")), r"line 7: 'nan' is not a number"),
        (edited(("Pattern Timestep 1:00", "Pattern Timestep 1:00:00:00")), "is not a time"),
        (edited(("[PIPES]", "[PIPE]")), r"line 18: EPANET has no section \[PIPE\].*Did you mean 'PIPES'"),
        (edited(add="[PATTERNS]\nP" + " 1" * 48), "reads only 40 words"),
        (edited((" T1  55    3     0.5  6    14    0", " T1  55")), "no storage"),
        (edited(("[PUMPS]", "[PIPES]"), ("HEAD HC1", "10 200 100")), "no pumps"),
        (edited(("Pattern Timestep 1:00", "Pattern Timestep 0.167")), "in whole minutes"),
        ("hour,price\n0,1\n", "not an EPANET input file"),
        (b"", "not an EPANET input file"),
        (b"\x06\x09<EPANET2>\x03\x00\x00\x01" + bytes(range(256)), "not a text file"),
    ],
    ids=lambda value: re.sub(r"\W+", " ", value)[-30:] if isinstance(value, str) else "",
)
def test_refusals(content, message, tmp_path):
    with pytest.raises(InputError, match=rf"town\.inp.*{message}"):
        read_network(saved(tmp_path, content))


def test_a_file_past_the_limit_is_refused(base_inp, monkeypatch):
    monkeypatch.setattr(reader, "MAX_FILE_MB", 0.0005)
    with pytest.raises(InputError, match=r"the limit is 0\.0005 MB"):
        read_network(base_inp)
