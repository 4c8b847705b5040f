"""report.html and the terminal's tables: what they claim, against the CSV files; and damaged results."""

import base64
import html
import json
import re
import shutil
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import wdn_rmpc
from wdn_rmpc import Results, load_study
from wdn_rmpc.report import scorecards, timelines
from wdn_rmpc.report.headline import answer
from wdn_rmpc.report.tables import comparison
from wdn_rmpc.report.time_window import TimeWindow

QUICK = {"days": 1, "identification": {"days": 4}}
TANK, PUMP = r"<b>$\x$&amp", "=<i>$^$"


@pytest.fixture(scope="module")
def results(base_inp, tmp_path_factory):
    """Two scenarios and two seeds, on a network whose IDs look like markup, mathematics and formulas."""
    folder = tmp_path_factory.mktemp("report")
    (folder / "town.inp").write_text(base_inp.read_text().replace("T1", TANK).replace("PU1", PUMP))
    (folder / "day.csv").write_text("hour,price\n" + "".join(f"{h},{0.5 if 6 < h < 21 else 0.1}\n" for h in range(24)))
    study = load_study(
        folder / "town.inp",
        name="<script>alert(1)</script>",
        controllers=["rules", "nompc", "robust"],
        seeds=[1, 2],
        prices={"file": folder / "day.csv"},
        scenarios=[{"name": "usual"}, {"name": "high", "demand": "high"}],
        **QUICK,
    )
    return wdn_rmpc.run(study, folder / "out", jobs=1)


@pytest.fixture(scope="module")
def page(results):
    return wdn_rmpc.write_report(results).read_text("utf-8")


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    study = load_study("paper-table1", days=2, controllers=["nompc", "ctmpc1"])
    return wdn_rmpc.run(study, tmp_path_factory.mktemp("paper"), jobs=1)


def words(page):
    return " ".join(html.unescape(re.sub(r"<style>.*?</style>|<[^>]*>", " ", page, flags=re.S)).split())


def drawings(page):
    return [ElementTree.fromstring(base64.b64decode(data)) for data in re.findall(r'base64,([^"]+)"', page)]


def rows(grid):
    return [dict(zip(grid.headings, row, strict=True)) for row in grid.rows]


def test_the_page_opens_with_the_answer_for_robust(results, page):
    seeds = pd.read_csv(results.folder / "seeds.csv").query("scenario == 'usual'").groupby("controller")
    cost, opening = seeds.adjusted_cost_per_day.mean(), words(page.partition("</header>")[0])
    saving = 1 - cost["robust"] / cost["rules"]
    assert saving > 0.05
    assert f"In “usual”, robust costs {saving:.1%} less than the network’s own rules" in opening
    assert f"Lowest pressure {seeds.min_pressure_m.min()['robust']:.1f} m" in opening
    assert "In “high” it costs" in opening and "variable-speed drives" in opening
    parts = re.findall(r"(?:energy|hours) (saves|adds) ([\d.]+)%", opening)
    assert len(parts) == 2
    assert sum(float(n) * (1 if way == "saves" else -1) for way, n in parts) == pytest.approx(100 * saving, abs=0.11)


def test_the_page_needs_no_other_file(page):
    sections = re.findall(r'<section id="(\w+)"', page)
    assert {"levels", "flows", "violations", "pumps", "fit", "network", "assumptions"} <= set(sections)
    for target in re.findall(r'(?:src|srcset|href)="([^"]*)"', page):
        assert target.startswith("data:") or target.removeprefix("#") in sections
    assert not re.search(r"<script|url\(|@import", page)
    assert not re.search(r"\b(nan|inf|None)\b", words(page))


def test_users_text_stays_text(results, page):
    assert TANK not in page and PUMP not in page
    assert all(text in words(page) for text in (TANK, PUMP, results.study.name))
    labels = {text for drawing in drawings(page) for text in drawing.itertext()}
    assert {f"Tank {TANK}, m", f"Station {PUMP}, L/s", TANK} <= labels


def test_means_of_seeds_have_their_interval(results):
    costs = (
        pd.read_csv(results.folder / "seeds.csv").query("scenario == 'usual' and controller == 'rules'").cost_per_day
    )
    mean, spread = map(float, rows(comparison(results))[0]["Cost a day"].split("±"))
    assert mean == pytest.approx(costs.mean(), rel=1e-3)
    assert spread == pytest.approx(12.706 * np.ptp(costs) / 2, rel=0.05)  # Student's t, for two seeds


def test_violations_have_their_depth_and_duration(results):
    low, high = results.limits.min_level_m[0], results.limits.max_level_m[0]
    table = results.timeseries.assign(**{f"level_m:{TANK}": (low + high) / 2})
    own = table.index[(table.scenario == "high") & (table.controller == "nompc")]
    # The last spell of one seed and the first of the next are two spells.
    table.loc[own[[5, 6, 7, 22, 23, 24, 25]], f"level_m:{TANK}"] = low - np.array([1, 4, 1, 1, 1, 1, 1]) / 10
    table.loc[own[[10, 12]], f"level_m:{TANK}"] = high + 0.1, high + 0.0005
    assert rows(scorecards.violations(replace(results, timeseries=table))) == [
        {
            "Scenario": "high",
            "Controller": "nompc",
            "Tank": TANK,
            "Hours below": "3.5",
            "Hours above": "0.5",
            "Deepest (m)": "0.400",
            "Longest spell (h)": "3",
        }
    ]


def test_no_saving_is_claimed_against_rules_that_do_not_work(cli, base_inp, tmp_path):
    idle = re.sub(r"\[CONTROLS][^[]*", "[STATUS]\n PU1 CLOSED\n\n", base_inp.read_text())
    (tmp_path / "idle.inp").write_text(idle.partition("[COORDINATES]")[0])
    (tmp_path / "idle.toml").write_text('network = "idle.inp"\ndays = 1\n[identification]\ndays = 4\n')
    code, output = cli("run", "idle.toml", "--controllers", "rules,ctmpc1", "--jobs", "1")
    text = words((tmp_path / "results/report.html").read_text("utf-8"))
    assert code == 0 and "there is no map" in text
    for said in (output, text):
        assert "rules (no baseline)" in said and "no saving is claimed" in said and "same in every hour" in said
        assert "Saving" not in said and "than the network" not in said


def test_a_paper_study_stands_beside_the_published_figures(paper):
    ours = paper.summary.set_index(["scenario", "controller"]).loc["extreme", "nompc"]
    row = rows(scorecards.beside_published(paper))[-2]
    assert (row["Scenario"], row["Controller"]) == ("extreme", "nompc")
    assert (row["Published cost"], row["Published violation hours"]) == ("768.1", "2,266")
    assert row["Difference"] == f"{ours.cost_per_day / 768.1 - 1:+.1%}"
    assert row["Our violation hours, scaled"] == f"{50 * ours.violation_hours:,.0f}"
    assert any("published" in remark for remark in answer(paper).remarks)


def test_the_papers_figure_shows_two_extreme_days_of_every_controller(paper):
    excerpt = TimeWindow.hardest(paper)
    assert excerpt.scenario == "extreme"
    for ax, tank in zip(timelines.levels(excerpt).axes, "12", strict=True):
        for name in ("nompc", "ctmpc1"):
            levels = paper.timeseries.query(f"scenario == 'extreme' and controller == '{name}'")[f"level_m:{tank}"]
            assert len(levels) == 48 and any(np.array_equal(line.get_ydata(), levels) for line in ax.lines)


def test_a_year_stays_small_and_shows_its_worst_hour(results, tmp_path):
    day = results.timeseries.query("scenario == 'usual' and seed == 1")
    times = pd.date_range("2023-01-01", periods=8760, freq="h").strftime("%Y-%m-%dT%H:%M")
    years = [pd.concat([run] * 365).assign(hour=range(8760), time=times) for _, run in day.groupby("controller")]
    table = pd.concat(years, ignore_index=True)
    table[f"level_m:{TANK}"] += np.random.default_rng(0).normal(0, 0.01, len(table))
    table.loc[(table.controller == "robust") & (table.hour == 5000), [f"level_m:{TANK}", "violation"]] = 0.7, 1
    year = replace(
        results,
        folder=tmp_path,
        timeseries=table,
        summary=results.summary.query("scenario == 'usual'"),
        study=results.study.model_copy(update={"days": 365, "seeds": [1], "scenarios": results.study.scenarios[:1]}),
    )
    path = wdn_rmpc.write_report(year)
    assert path.stat().st_size < 2e6
    assert "1 Jul" in {text for drawing in drawings(path.read_text("utf-8")) for text in drawing.itertext()}
    lines = timelines.levels(TimeWindow.of(year)).axes[0].lines
    assert min(min(line.get_ydata()) for line in lines) == 0.7 and max(len(line.get_ydata()) for line in lines) < 200
    assert 5000 in TimeWindow.hardest(year).edges


def test_report_redraws_the_same_page_from_a_moved_folder(cli, results, page, tmp_path):
    shutil.copytree(results.folder, tmp_path / "moved", ignore=shutil.ignore_patterns("report.html", "runs", "replay"))
    code, output = cli("report", "moved")
    assert code == 0 and answer(results).headline in output
    assert all(cell in output for row in comparison(results).rows for cell in row)
    assert (tmp_path / "moved/report.html").read_text("utf-8") == page


def without_key(key):
    return lambda text: json.dumps({name: value for name, value in json.loads(text).items() if name != key})


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        *((name, None) for name in ("summary.csv", "timeseries.csv", "limits.csv", "model.json", "study.toml")),
        *((name, lambda text: "") for name in ("summary.csv", "details.json", "study.toml")),
        *((name, lambda text: text[: len(text) // 2]) for name in ("summary.csv", "timeseries.csv", "details.json")),
        *((name, lambda text: text[: text.rindex("\n", 0, -1)]) for name in ("summary.csv", "timeseries.csv")),
        *((name, lambda text: text[:-3]) for name in ("summary.csv", "timeseries.csv", "limits.csv")),
        ("summary.csv", lambda text: text.rsplit(",", 3)[0] + "\n"),
        ("limits.csv", lambda text: text.splitlines()[0]),
        ("summary.csv", lambda text: text.replace(",", ";")),
        ("summary.csv", lambda text: text.replace("True", "WAHR")),
        ("timeseries.csv", lambda text: text.replace(",0.5,", ",,", 1)),
        ("timeseries.csv", lambda text: text.replace(",0.5,", ",dear,", 1)),
        ("details.json", without_key("lead")),
        ("details.json", without_key("columns")),
        ("details.json", lambda text: "[]"),
        ("details.json", lambda text: text.replace('"format":1', '"format":2')),
        ("study.toml", lambda text: text.replace("days = 1\n", "days = 2\n")),
        ("model.json", lambda text: text.replace("<b>", "other")),
    ],
)
def test_damaged_results_are_refused_and_the_old_page_stays(cli, results, tmp_path, name, damage):
    shutil.copytree(results.folder, tmp_path / "saved", ignore=shutil.ignore_patterns("runs", "replay"))
    (tmp_path / "saved/report.html").write_text("old")
    path = tmp_path / "saved" / name
    if damage:
        path.write_text(damage(path.read_text("utf-8")), "utf-8")
    else:
        path.unlink()
    code, output = cli("report", "saved")
    assert code == 2 and output.startswith("Error: saved")
    assert (tmp_path / "saved/report.html").read_text() == "old"


def test_a_folder_without_results_is_refused(tmp_path):
    with pytest.raises(wdn_rmpc.InputError, match="no finished results"):
        Results.load(tmp_path / "nowhere")
