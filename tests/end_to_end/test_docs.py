"""The manual's examples run, and it names the keys and flags that there are."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
import typer

import wdn_rmpc
from wdn_rmpc.cli.commands import app
from wdn_rmpc.setup.opened import Setup

pytestmark = pytest.mark.usefixtures("few_searches")
DOCS = Path(__file__).parents[2] / "docs"


def page(name):
    (path,) = DOCS.rglob(f"{name}.md")
    return path.read_text("utf-8")


def examples(name, language):
    return re.findall(rf"```{language}\n(.*?)```", page(name), flags=re.DOTALL)


@pytest.fixture
def town(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("town.inp", "tariff.csv", "history.csv"):
        shutil.copy(DOCS.parent / "examples" / name, name)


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


def test_the_tutorials_commands_run(town, cli):
    lines = "".join(examples("tutorial", "sh")).replace("\\\n", " ").splitlines()
    commands = [shlex.split(line)[1:] for line in lines if line.startswith("wdn-rmpc")]
    assert [command[0] for command in commands] == ["run", "init", "calibrate", "plan", "plan", "plan"]
    commands[0] += ["--days", "1", "--jobs", "1"]
    outputs = [cli(*command) for command in commands]
    assert [code for code, _ in outputs] == [0] * 6
    said = [line.strip() for line in examples("tutorial", "text")[1].splitlines() if line != "..."]
    assert [line for line in said if line not in outputs[2].output] == []
    assert "EUR a year" in outputs[0].output and "Do now, from Mon 22:00" in outputs[-2].output
    assert "Limits are guaranteed" in outputs[-1].output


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
    pages = "\n".join(page(name) for name in ("studies", "networks", "prices", "demand", "plan", "live", "pumps"))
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
