"""Study files, flags and model files: what they mean, and how bad ones are refused."""

import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from conftest import CASES, QUICK, edited

import wdn_rmpc
from wdn_rmpc.config.resolve import open_network
from wdn_rmpc.config.validate import check_size

SHORT = ("--days", 1, "--controllers", "nompc", "--jobs", 1)


@pytest.fixture
def refusal(cli, base_inp, tmp_path):
    """The message of a command that must end with code 2, and leave nothing."""
    shutil.copy(base_inp, "town.inp")

    def run(*arguments):
        before = set(tmp_path.iterdir())
        code, output = cli(*arguments)
        assert code == 2, output
        assert set(tmp_path.iterdir()) == before
        return output

    return run


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("dayz = 1", "no setting 'dayz'. Did you mean 'days'?"),
        ("days = 4000", "days is 4000: it should be at least 1 and at most 3660"),
        ('days = "7"', "a whole number, without quotes"),
        ("horizon_hours = 169", "at least 2 and at most 168"),
        ("days = 3000\nseeds = " + str(list(range(100))), "the limit is 20,000,000"),
        ("seed = 1\nseeds = [2]", "either 'seed' or 'seeds'"),
        ("format = 3", "reads formats 1 to 2. Upgrade"),
        ("demand_error = 0", "Put 'error' under [demand]"),
        ("[demand]\ndays = 3", "Put 'days' at the top of the file"),
        ('prices = "a.csv"', "a table, with keys of: file, column"),
        ('controllers = ["nompx"]', "Did you mean 'nompc'?"),
        ('start = "1/2/2024"', "write a date, as in 2024-03-25"),
        ("start = 9999-12-31", "at most 2199-12-31"),
        ("[demand]\nerror = nan", "a finite number"),
        ("[pumps]\nmin_speed = 1.2", "at most max_speed, 1"),
        ("[pumps]\nmin_flow_share = 1.0\nmax_flow_share = 0.1", "Lower min_flow_share"),
        ("[tanks.t1]\nsteer = true", "no tank 't1'. Did you mean 'T1'?"),
        ("[tanks.T1]\nmin_level = 1", "Did you mean 'min_level_m'?"),
        ("[tanks.T.1]\nsteer = true", 'a dot in "quotes"'),
        ("[tanks.T1]\nmin_level_m = 9", "from 0.500 to 6.000"),
        ("[tanks.T1]\nmin_level_m = 5\nmax_level_m = 4", "lower limit below its upper one"),
        ("[stations.PU2]\ncontrol = true", "no station 'PU2'. Did you mean 'PU1'?"),
        ('[stations.A]\npumps = ["PU9"]', "no pump 'PU9'"),
        ("[stations.PU1]\ncontrol = false", "0 stations are under control"),
        ("[pressure.nodes]\nR1 = 3", "no junction 'R1'"),
        ('[scenarios]\nname = "a"', "[[scenarios]], in double brackets"),
        ('[[scenarios]]\nname = "../a"', "letters, digits"),
        ('[[scenarios]]\nname = "a"\n[[scenarios]]\nname = "A"', "'a' stands twice"),
        ('[[scenarios]]\nname = "a"\npipe_aging = 0.1', "Did you mean 'pipe_ageing'?"),
        ('[[scenarios]]\nname = "a"\nburst_lps = 5\nburst_hour = 500', "burst_hour below 168"),
        ('[[scenarios]]\nname = "a"\ndemand = "high"\n[demand]\nerror = 0', "needs a demand error above 0"),
        ('[prices]\ncolumn = "DK1"', "Add --prices FILE"),
        ('[prices]\nfile = "C:\\Users\\a.csv"', "Windows path in 'single quotes'"),
        ("name = “town”", "straight quotes"),
        ("days\xa0= 2", "no-break spaces"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_study_is_refused(text, message, refusal):
    Path("town.toml").write_text(f'network = "town.inp"\n{text}\n', "utf-8")
    output = refusal("run", "town.toml")
    assert "town.toml" in output
    assert message in output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run town.inp --days 0", "--days is 0: it should be at least 1"),
        ("run town.inp --dayz 1", "--days"),
        ("run town.inp --demand-error 10", "--demand-error is 10.0: it should be at least 0 and at most 1"),
        ("run town.inp --seeds 5-1", "write it as 1-5"),
        ("run town.inp --seed 1 --seeds 2-3", "Give one of them"),
        ("run town.inp --start 1.1.2024", "write it as YYYY-MM-DD"),
        ("run town.inp --drive fxed", "'variable' or 'fixed'"),
        ("run town.inp --prices none.csv", "none.csv: cannot read the file"),
        ("run town.inp --model town.inp", "not a model file"),
        ("run town.inp --out town.inp/results", "cannot write here"),
        ("run ~$town.inp", "cannot read the file"),
        ("run .", "not a file"),
        ("run paper-tabel1", "Did you mean 'paper-table1'?"),
        ("run van-zyl-fixed", "Add --network FILE"),
        ("run paper-table1 --drive fixed", "applies to a network"),
        ("init paper-table1", "a study already"),
        ("init town.inp --out town.inp", "ends in .toml"),
        ("identify town.inp --out town.inp", "is no model of this network"),
    ],
)
def test_a_bad_command_is_refused(arguments, message, refusal):
    assert message in refusal(*arguments.split())


@pytest.mark.parametrize(
    ("change", "message"),
    [(("B2 = [", "B2 = [0, "), "B2 should have 2 numbers"), (("\nB1 =", "\nb1 ="), "Did you mean 'B1'?")],
)
def test_a_bad_linear_model_is_refused(change, message, refusal):
    Path("linear.toml").write_text(
        Path(wdn_rmpc.load_study("paper-table1").linear).read_text("utf-8").replace(*change), "utf-8"
    )
    Path("study.toml").write_text('linear = "linear.toml"')
    assert message in refusal("run", "study.toml")


def test_a_linear_study_takes_no_other_model(base_model, tmp_path):
    with pytest.raises(wdn_rmpc.InputError, match="its own model"):
        wdn_rmpc.run("paper-table1", tmp_path, model=base_model)


def test_a_problem_past_the_limit_is_refused(base_inp):
    day, week = (wdn_rmpc.load_study(base_inp, horizon_hours=hours) for hours in (24, 168))
    check_size(day, 30, 30, ["dfmpc"])
    check_size(week, 10, 6, ["dfmpc"])
    with pytest.raises(wdn_rmpc.InputError, match="Shorten horizon_hours"):
        check_size(week, 20, 10, ["dfmpc"])


def test_flags_and_keywords_override_the_file_and_paths_follow_it(tmp_path, base_inp):
    folder = tmp_path / "réseau 水"
    folder.mkdir()
    (folder / "Århus.inp").write_text(base_inp.read_text(), "utf-16")
    (folder / "A.TOML").write_text('network = "Århus.inp"\ndays = 3\nseed = 4\n[pumps]\nmin_speed = 0.7', "utf-16")
    study = wdn_rmpc.load_study(folder / "A.TOML", days=2, pumps={"max_speed": 0.9})
    assert (study.days, study.seeds) == (2, [4])
    assert open_network(study).limits.drives[0].description == "speeds of 0.7 to 0.9"


DAMAGE = {
    "cut short": lambda text: text[: len(text) // 2],
    "a list": lambda text: "[1, 2]",
    "a later format": lambda text: text.replace('"format":2', '"format":3'),
    "a key lost": lambda text: text.replace('"demand_lps"', '"demand"'),
    "not a number": lambda text: re.sub(r'"area_m2":[\d.]+', '"area_m2":NaN', text),
    "no area": lambda text: re.sub(r'"area_m2":[\d.]+', '"area_m2":0', text),
    "a state that is not there": lambda text: text.replace('"state":0', '"state":3'),
    "another tank": lambda text: text.replace('"T1"', '"T2"'),
    "wrong size": lambda text: json.dumps(json.loads(text) | {"error_m": [0.1, 0.1]}),
    "no demand": lambda text: json.dumps(json.loads(text) | {"demand_lps": []}),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_model_is_refused(damage, refusal, base_model_file):
    Path("model.json").write_text(DAMAGE[damage](base_model_file.read_text()))
    assert re.search(r"model\.json: .*wdn-rmpc", refusal("run", "town.inp", "--model", "model.json"), re.DOTALL)


def test_a_model_of_something_else_is_refused(refusal, base_model_file):
    Path("wider.inp").write_text(edited(("600  250", "600  300")))
    assert "made for another network" in refusal("run", "wider.inp", "--model", base_model_file)
    assert "fixed speed" in refusal("run", "town.inp", "--model", base_model_file, "--drive", "fixed")


def test_a_model_outlives_a_new_encoding_and_price(base_model, tmp_path):
    (tmp_path / "town.inp").write_text(edited(("Price 0.15", "Price 0.3"), (" J1  12", "J1\t12")), "utf-16")
    assert open_network(wdn_rmpc.load_study(tmp_path / "town.inp")).network.fingerprint == base_model.fingerprint


@pytest.mark.usefixtures("unrendered")
def test_the_study_that_init_writes_gives_the_model_of_the_bare_file(cli, base_inp, base_model):
    shutil.copy(base_inp, "town.inp")
    assert cli("init", "town.inp", "--out", "studies/town.toml").code == 0
    study = Path("studies/town.toml")
    study.write_text(study.read_text() + f"[identification]\ndays = {QUICK['identification']['days']}\n")
    assert "already exists" in cli("init", "town.inp", "--out", study).output

    code, output = cli("identify", study)
    assert (code, "inside the bounds" in output) == (0, True)
    assert wdn_rmpc.load_model("model.json").model_dump(exclude={"network"}) == base_model.model_dump(
        exclude={"network"}
    )
    assert cli("run", study, "--model", "model.json", *SHORT).code == 0


@pytest.mark.parametrize("network", ["net3", CASES / "enc_cp1252_id.inp"])
def test_init_writes_the_defaults_and_examples_that_are_valid(cli, network):
    assert cli("init", network, "--out", "town.toml").code == 0
    bare, written = (open_network(wdn_rmpc.load_study(source)) for source in (network, "town.toml"))
    assert repr((written.limits, written.stations, written.states)) == repr(
        (bare.limits, [labelled(station) for station in bare.stations], {})
    )
    text = Path("town.toml").read_text("utf-8")
    Path("all.toml").write_text(re.sub(r"(?m)^# (?=\w+ = |\[)", "", text).replace('"variable"', '"fixed"'), "utf-8")
    assert open_network(wdn_rmpc.load_study("all.toml")).limits.max_total_kw == 500


def labelled(station):
    return replace(station, label=station.name)
