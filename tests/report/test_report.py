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
from wdn_rmpc.control.registry import kind_of
from wdn_rmpc.report import pumps, scorecards, timelines
from wdn_rmpc.report.choices import Choices, cautions
from wdn_rmpc.report.headline import answer
from wdn_rmpc.report.tables import comparison
from wdn_rmpc.report.time_window import TimeWindow
from wdn_rmpc.results.assumed import not_given
from wdn_rmpc.setup.opened import Setup

QUICK = {"days": 1, "identification": {"days": 4}}
TANK, PUMP = r"<b>$\x$&amp", "=<i>$^$"


@pytest.fixture(scope="module")
def results(base_inp, tmp_path_factory, few_searches):
    """Two scenarios and two seeds, on a network whose IDs look like markup, mathematics and formulas."""
    folder = tmp_path_factory.mktemp("report")
    (folder / "town.inp").write_text(base_inp.read_text().replace("T1", TANK).replace("PU1", PUMP))
    (folder / "day.csv").write_text("hour,price\n" + "".join(f"{h},{0.5 if 6 < h < 21 else 0.1}\n" for h in range(24)))
    study = load_study(
        folder / "town.inp",
        name="<script>alert(1)</script>",
        controllers=["rules", "nompc", "robust", "robust-fixed"],
        seeds=[1, 2],
        horizon_hours=8,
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


def test_the_page_opens_with_both_savings_and_what_they_cost(results, page):
    seeds = pd.read_csv(results.folder / "seeds.csv").query("scenario == 'usual'").groupby("controller")
    cost, opening = seeds.adjusted_cost_per_day.mean(), words(page.partition("</header>")[0])
    saved = cost["rules"] - cost[["robust-fixed", "robust"]]
    fixed, driven = saved / cost["rules"]
    assert min(fixed, driven) > 0.05
    assert f"scheduling saves {fixed:.1%} with the pumps as they are" in opening
    assert f"With variable-speed drives {driven:.1%} less" in opening
    amounts = re.findall(r"Saves ([\d.,]+) a day, ([\d.,]+) a year", opening)
    found = [[float(text.replace(",", "")) for text in pair] for pair in amounts]
    np.testing.assert_allclose(found, np.outer(saved, [1, 365]), rtol=0.005)
    order = ["rules", "robust-fixed", "robust"]
    assert "Lowest pressure (m) " + " ".join(f"{m:.1f}" for m in seeds.min_pressure_m.min()[order]) in opening
    assert "in a day " + " ".join(f"{n:.0f}" for n in seeds.max_starts_per_day.max()[order]) in opening
    lowest_m = results.timeseries.query("scenario == 'usual' and controller == 'rules'")[f"level_m:{TANK}"].min()
    assert f"Least reserve in a tank {(lowest_m - 0.5) / 5.5:.0%}" in opening
    assert "Oldest water" in opening and "In “high” robust costs" in opening
    assert all(kind_of(name).description in opening for name in order)
    assert list(answer(results).assumed) == ["Band", "Efficiency", "Pressure"]

    parts = re.findall(r"(?:energy|hours) (saves|adds) ([\d.]+)%", words(page))
    assert len(parts) == 2
    assert sum(float(n) * (1 if way == "saves" else -1) for way, n in parts) == pytest.approx(100 * driven, abs=0.11)


def changed(results, **by_controller):
    """With other figures in the summary."""
    summary = results.summary.copy()
    for name, figures in by_controller.items():
        summary.loc[summary.controller == name.replace("_", "-"), list(figures)] = list(figures.values())
    return replace(results, summary=summary)


@pytest.mark.parametrize(
    ("fixed", "driven", "verdict"),
    [
        (0.001, -0.02, "keep the network’s own rules: no saving was found."),
        (-0.01, 0.2, "with the pumps as they are, keep the network’s own rules. Scheduling saves 20.0% with variable"),
        (0.1, 0.3, "scheduling saves 10.0% with the pumps as they are, and 30.0% with variable-speed drives."),
        (0.1, 0.09, "scheduling saves 10.0% with the pumps as they are. Variable-speed drives add nothing"),
        (0.1, np.nan, "scheduling saves 10.0% with the pumps as they are."),
    ],
)
def test_the_verdict_follows_the_two_savings(results, fixed, driven, verdict):
    assert verdict in answer(changed(results, robust_fixed={"saving": fixed}, robust={"saving": driven})).headline


def test_each_step_says_what_it_adds_to_those_before(results):
    def three_steps(*savings):
        rules = results.summary.adjusted_cost_per_day[0]
        figures = ({"saving": each, "adjusted_cost_per_day": rules * (1 - each)} for each in savings)
        told = changed(results, **dict(zip(("nompc", "robust_fixed", "robust"), figures, strict=True)))
        runs = [run | {"controller": run["controller"].replace("nompc", "triggers")} for run in told.details["runs"]]
        summary, timeseries = (table.replace("nompc", "triggers") for table in (told.summary, told.timeseries))
        return answer(replace(told, summary=summary, timeseries=timeseries, details=told.details | {"runs": runs}))

    found, yearly = three_steps(0.1, 0.15, 0.3), 365 * results.summary.adjusted_cost_per_day[0]
    assert (
        "alone save 10.0%. Hourly plans take that to 15.0%. Variable-speed drives take that to 30.0%." in found.headline
    )
    assert [card.value for card in found.cards] == ["10.0% less", "15.0% less", "30.0% less"]
    assert (
        found.cards[1].added == f"Adds 5.0 percentage points to step 1, or {float(f'{0.05 * yearly:.3g}'):,.0f} a year."
    )
    assert "Hourly plans add little." in three_steps(0.2, 0.203, 0.25).headline
    found = three_steps(0.2, 0.15, 0.25)
    assert "Hourly plans add nothing. Variable-speed drives take that to 25.0%." in found.headline
    assert (
        found.cards[1].added == "Adds nothing to step 1." and "5.0 percentage points to step 1" in found.cards[2].added
    )
    assert "Add triggers" in answer(results).cards[0].note


def test_rules_that_miss_a_limit_are_not_recommended(results):
    dearer = {"saving": -0.1, "pressure_violation_hours": 0}
    found = answer(changed(results, rules={"pressure_violation_hours": 11}, robust=dearer, robust_fixed=dearer))
    assert "keep the network" not in found.headline and "own rules miss limits" in found.headline
    assert "Under rules, pressure was below its limit in 11 hours." in found.remarks


def test_no_saving_without_drives_is_claimed_unless_it_was_run(results):
    found = answer(replace(results, summary=results.summary.query("controller != 'robust-fixed'")))
    assert "as they are" not in found.headline and "Add robust-fixed" in found.cards[1].note


def test_many_starts_and_lost_pressure_call_for_caution(results):
    assert cautions(Choices.of(results)) == []
    starts, pressure = cautions(Choices.of(changed(results, robust={"max_starts_per_day": 19, "min_pressure_m": 3})))
    assert "robust a pump starts 19 times" in starts and "is 3.0, against" in pressure


def test_hindsight_and_hours_handed_back_are_told(results):
    told = changed(results, robust={"saving": 0.3, "handed_back_hours": 4}, nompc={"saving": 0.4})
    reasons = {"it rained": 6, "it snowed": 2}  # over two seeds
    runs = [run | {"handed_back": reasons if run["controller"] == "robust" else {}} for run in told.details["runs"]]
    told = replace(told, summary=told.summary.replace("nompc", "foresight"), details=told.details | {"runs": runs})
    remarks = " ".join(answer(told).remarks)
    assert "robust takes 75% of the 40.0%" in remarks
    assert "robust left 4 of 24 hours to the network’s own rules, mostly because it rained." in remarks
    assert [row[2:] for row in scorecards.handed_back(told).rows[:2]] == [["it rained", "3"], ["it snowed", "1"]]


def test_what_was_given_is_not_called_assumed(base_inp):
    given = {"band": {"min_fill": 0.3}, "tanks": {"T1": {"max_level_m": 5.5}}, "pressure": {"min_m": 10}}
    study = load_study(base_inp, pumps={"drive": "fixed"}, **given)
    assert not_given(Setup.of(study)) == {"Efficiency": "a typical curve for pump PU1, as the file has none."}
    assert "sample" in not_given(Setup.of(load_study("net1")))["Prices"]


@pytest.mark.parametrize("controller", ["rules", "robust"])
def test_a_pumps_runs_and_operating_points_are_plain_epanets(results, epanet, controller):
    steps = epanet(results.folder / f"replay/usual/{controller}.inp", 24).steps
    runs = results.pump_runs.query("scenario == 'usual' and seed == 1 and controller == @controller")
    hours, plain_h = runs.off_h - runs.on_h, np.diff(steps.time_s) / 3600 * (steps.flow_lps[PUMP][:-1] > 0)
    assert hours.sum() == pytest.approx(plain_h.sum(), abs=0.01)
    assert hours @ runs.speed == pytest.approx(plain_h @ steps.setting[PUMP][:-1], rel=1e-3)
    assert hours @ runs.flow_lps == pytest.approx(plain_h @ steps.flow_lps[PUMP][:-1], rel=1e-3)

    flow_lps, head_m = pumps.operating_points(TimeWindow.of(results).only([controller])).axes[0].lines[-1].get_data()
    curve = results.details["pumps"][PUMP]
    efficiency = np.interp(flow_lps / runs.speed, curve["flow_lps"], curve["efficiency"])
    drawn_kwh = hours @ (0.00981 * flow_lps * head_m / efficiency)
    assert drawn_kwh == pytest.approx(plain_h @ steps.power_kw[PUMP][:-1], rel=0.02)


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
    told = replace(changed(results, nompc={"violation_hours": 4}), timeseries=table)
    (row,) = (row for row in rows(comparison(told)) if (row["Scenario"], row["Controller"]) == ("high", "nompc"))
    assert (row["Below band"], row["Above band"]) == ("3.5", "0.5")
    assert rows(scorecards.violations(told)) == [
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


@pytest.mark.usefixtures("unrendered")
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
        ("pump_runs.csv", None),
        ("pump_runs.csv", lambda text: text[:-3]),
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
