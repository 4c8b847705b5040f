"""The manual's examples run, and it names the keys and flags that there are."""

import re
import shlex
from pathlib import Path

import pytest
import typer

import wdn_rmpc
from wdn_rmpc.cli.commands import app
from wdn_rmpc.setup.opened import Setup

pytestmark = pytest.mark.usefixtures("few_searches")
DOCS = Path(__file__).parents[2] / "docs"
JOBS = ("tutorial", "compare", "calibrate", "make-the-case", "go-live", "prove-it")


def page(name):
    (path,) = DOCS.rglob(f"{name}.md")
    return path.read_text("utf-8")


def examples(name, language):
    return re.findall(rf"```{language}\n(.*?)```", page(name), flags=re.DOTALL)


def commands(name):
    """Those in an `sh` block work as typed on the examples. Those in a `bash` block need the user's own files."""
    lines = "".join(examples(name, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(line)[1:] for line in lines if line.startswith("wdn-rmpc")]


def not_said(name, output):
    """The lines that a page quotes and the output lacks. Only the words count, as a fit's last digits may move."""

    def words(text):
        return " ".join(re.sub(r"[\d.]+", "0", text).split())

    quoted = [line for block in examples(name, "text") for line in block.splitlines() if line != "..."]
    return [line for line in quoted if words(line) not in words(output)]


@pytest.fixture
def town(cli, monkeypatch):
    assert cli(*commands("tutorial")[0]).code == 0
    monkeypatch.chdir("town")


def test_the_examples_replace_no_file_unasked(town, cli):
    assert {path.name for path in Path().iterdir()} == {"town.inp", "tariff.csv", "history.csv", "history-since.csv"}
    Path("town.inp").unlink()
    Path("tariff.csv").write_text("mine")
    code, output = cli("examples", "--out", ".")
    assert code == 2 and "tariff.csv already exists" in output and not Path("town.inp").exists()
    assert cli("examples", "--out", ".", "--overwrite").code == 0 and "Night" in Path("tariff.csv").read_text()


@pytest.mark.usefixtures("unrendered")
def test_the_python_examples_run(town):
    names = {}
    exec("\n".join(examples("python", "python")), names)
    assert Path("results/report.html").exists()
    beside = names["beside"].summary.set_index("controller")
    assert 0.05 < beside.saving["cheap-hours"] < beside.saving["robust"] and not beside.violation_hours.any()
    assert set(names["tonight"].pumps.speed) == {0.95, 1.0} and Path("plan/plan.png").exists()
    mine = names["mine"].summary.query("scenario == 'normal'").set_index("controller")
    assert mine.index.tolist() == ["dfmpc", "nompc", "top-up"]
    assert mine.adjusted_cost_per_day["dfmpc"] < mine.adjusted_cost_per_day["top-up"]

    study = wdn_rmpc.load_study("town.inp", days=2, controllers=["rules"])
    on_epanet = wdn_rmpc.run(study, "top-up", model=names["model"], controllers={"top-up": names["TopUp"]}, jobs=1)
    own = on_epanet.timeseries.query("controller == 'top-up'")
    assert not own.violation.any()
    in_range = own[own["request_lps:PU1"] > 0.4 * 40]  # of the pump's duty flow
    assert in_range["flow_lps:PU1"].tolist() == pytest.approx(in_range["request_lps:PU1"].tolist(), rel=0.01)
    assert own["flow_lps:PU1"].sum() == pytest.approx(own["request_lps:PU1"].sum(), rel=0.01)

    hours = names["leaky"].timeseries.query("controller == 'nompc'")
    stored_m3 = (hours["level_m:T1"].iloc[-1] - 4.625) * 153.94
    leaked_m3 = 3.6 * (hours["flow_lps:PU1"] - hours.demand_lps).sum() - stored_m3
    assert leaked_m3 == pytest.approx(0.03 * 3.6 * hours.demand_lps.sum(), rel=0.1)


def test_the_environments_example_runs(town):
    names = {}
    exec(examples("controllers", "python")[0], names)
    assert names["info"]["hour"] == 47 and names["info"]["summary"]["violation_hours"] == 0


def test_the_tutorials_first_run(town, cli):
    code, output = cli(*commands("tutorial")[1], "--days", "1", "--jobs", "1")
    assert code == 0 and "EUR a year" in output


def test_calibrating_and_then_planning(town, cli):
    outputs = [cli(*command) for command in (*commands("calibrate"), *commands("go-live")[:3])]
    assert [code for code, _ in outputs] == [0] * 5
    assert not_said("calibrate", outputs[0].output + outputs[1].output) == []
    assert "lets T1 fall to 2.07 m, but the plant refills it from 2.50 m" in " ".join(outputs[1].output.split())
    assert "Do now, from Mon 22:00" in outputs[-2].output and "Limits are guaranteed" in outputs[-1].output


@pytest.mark.usefixtures("unrendered")
def test_the_examples_saving_is_proved(town, cli):
    code, output = cli(*commands("prove-it")[0])
    assert code == 0 and re.search(r"pumping has cost 2\d\.\d% less", output)


@pytest.mark.parametrize("name", JOBS)
def test_the_jobs_commands_are_well_formed(name):
    """The slow ones are only parsed."""
    known = typer.main.get_command(app).commands
    for command, *arguments in commands(name):
        known[command].make_context(command, arguments)


def test_the_jobs_studies_open(town):
    Path("stress.toml").write_text(examples("compare", "toml")[0])
    Path("live.toml").write_text('format = 2\nnetwork = "town.inp"\n' + examples("go-live", "toml")[0])
    assert len(wdn_rmpc.load_study("stress.toml").scenarios) == 2 and wdn_rmpc.load_study("live.toml").live.url


def test_each_equation_is_where_the_manual_says():
    rows = re.findall(r"`(eq:\w+)` \|.*\| `(.*\.py)` \|", page("method"))
    assert len(rows) > 10
    assert [row for row in rows if row[0] not in (DOCS.parent / "wdn_rmpc" / row[1]).read_text("utf-8")] == []


def test_the_example_study_opens(town):
    Path("town.toml").write_text(examples("studies", "toml")[0])
    assert Setup.of(wdn_rmpc.load_study("town.toml")).limits.min_level_m.tolist() == [2.5]


def test_every_public_name_is_documented():
    assert [name for name in wdn_rmpc.__all__ if f"`{name}" not in page("python")] == []


def manual():
    return "\n".join(path.read_text("utf-8") for path in DOCS.rglob("*.md"))


def test_every_key_is_documented():
    definition = wdn_rmpc.Study.model_json_schema()
    keys = {key for table in (definition, *definition["$defs"].values()) for key in table.get("properties", ())}
    assert {key for key in keys if not re.search(rf"`\[*{key}[`\].]", manual())} == set()


def test_the_flags_are_the_real_ones():
    commands = typer.main.get_command(app).commands.values()
    real = {flag for command in commands for option in command.params for flag in option.opts if flag.startswith("--")}
    pages = "\n".join(
        page(name) for name in ("studies", "networks", "prices", "demand", "plan", "live", "pumps", "savings", "verify")
    )
    assert set(re.findall(r"--[a-z][a-z-]+", pages)) == real


def anchors(path):
    headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), flags=re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_page_and_a_heading():
    broken = []
    for path in (DOCS.parent / "README.md", *DOCS.rglob("*.md")):
        for file, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", path.read_text("utf-8")):
            target = path.parent / file if file else path
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{path.name}: {file}#{anchor}")
    assert broken == []
