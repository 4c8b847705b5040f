"""A plant's history as historians export it."""

import tomllib
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas as pd
import pytest
from conftest import CASES, run_cli

from wdn_rmpc import InputError, load_study
from wdn_rmpc.config.load import network_path
from wdn_rmpc.network.reader import read_network
from wdn_rmpc.setup.history import history_of
from wdn_rmpc.signals.history import reader
from wdn_rmpc.signals.history.series import Assets, Point, TankSize
from wdn_rmpc.signals.history.tags import Matcher

SIX = datetime(2025, 3, 14, 6, tzinfo=UTC).timestamp()
LEVEL, STATE, FLOW, POWER = Point("level", "T1"), Point("state", "PU1"), Point("flow", "PU1"), Point("power", "PU1")


@pytest.fixture(scope="module")
def network():
    return read_network(CASES / "base.inp")


@pytest.fixture
def read(tmp_path, network):
    """Of texts in which ' / ' ends a line and @6 is 06:00, or of files."""

    def read(*texts, screen=False, **settings):
        paths = [tmp_path / f"scada{i}.csv" if isinstance(text, str) else text for i, text in enumerate(texts)]
        for path, text in zip(paths, texts, strict=True):
            if isinstance(text, str):
                path.write_text(text.replace(" / ", "\n").replace("@", "2025-03-14 0"), "utf-8")
        return history_of(load_study(CASES / "base.inp", **settings), network, paths, screen=screen)

    return read


def at(history, point, *hours):
    return history.at(point, SIX + 3600 * (np.array(hours) - 6))


def rows(*columns, minutes=60):
    times = pd.date_range("2025-03-14 06:00", periods=len(columns[0]), freq=f"{minutes}min")
    return " / ".join(",".join(map(str, row)) for row in zip(times, *columns, strict=True))


LAYOUTS = {
    "BATADAL": "DATETIME,L_T1,F_PU1,S_PU1 / 14/03/25 06,3.2,40,1 / 14/03/25 07,3.5,0,0",
    "PI": "Tag,Timestamp,Value,Questionable / "
    "WTW.T1.LVL.PV,14-Mar-25 06:00:00,3.2,False / WTW.T1.LVL.PV,14-Mar-25 07:00:00,3.5,False / "
    "WTW.PU1.FLOW.PV,14-Mar-25 06:00:00,40,False / WTW.PU1.FLOW.PV,14-Mar-25 07:00:00,0,False / "
    "WTW.PU1.RUN,14-Mar-25 06:00:00,Running,False / WTW.PU1.RUN,14-Mar-25 07:00:00,Stopped,False",
    "Wonderware": "DateTime,TagName,Value,vValue,Quality,QualityDetail,OPCQuality / "
    "@6:00:00.0000000,T1_Level,3.2,3.2,0,192,192 / @6:00:00.0000000,PU1_Flow,40,40,0,192,192 / "
    "@6:30:00.0000000,T1_Level,NULL,NULL,1,24,24 / @7:00:00.0000000,T1_Level,3.5,3.5,0,192,192 / "
    "@7:00:00.0000000,PU1_Flow,0,0,0,192,192",
    "Ignition": "tagpath,intvalue,floatvalue,dataintegrity,t_stamp / works/t1/level,,3.2,192,1741932000000 / "
    "works/pu1/flow,,40.0,192,1741932000000 / works/pu1/running,1,,192,1741932000000 / "
    "works/t1/level,,3.5,192,1741935600000 / works/pu1/flow,,0.0,192,1741935600000 / "
    "works/pu1/running,0,,192,1741935600000",
    "WinCC trend": '"T1 Füllstand Time";"T1 Füllstand ValueY";"PU1 Durchfluss Time";"PU1 Durchfluss ValueY" / '
    "14.03.2025 06:00:00;3,2;14.03.2025 06:00:00;40,0 / 14.03.2025 06:30:00;3,3;14.03.2025 07:00:00;0 / "
    "14.03.2025 07:00:00;3,5;;",
    "WinCC archive": '"VarName";"TimeString";"VarValue";"Validity";"Time_ms" / '
    '"T1_Level";"14.03.2025 06:00:00";3,2;1;45730250000,0 / "PU1_Flow";"14.03.2025 06:00:00";40;1;45730250000,0 / '
    '"T1_Level";"14.03.2025 07:00:00";3,5;1;45730291666,7 / "PU1_Flow";"14.03.2025 07:00:00";0;1;45730291666,7',
    "ClearSCADA": "FullName,RecordTime,FormattedValue,QualityDesc / Works.T1.Level,3/14/2025 6:00:00 AM,320 cm,Good / "
    "Works.PU1.Flow,3/14/2025 6:00:00 AM,144 m3/h,Good / Works.T1.Level,3/14/2025 7:00:00 AM,350 cm,Good / "
    "Works.PU1.Flow,3/14/2025 7:00:00 AM,0 m3/h,Good",
    "units and descriptions": "Works report / Interval;60 / Time;T1 level;PU1 flow;PU1 / "
    ";Hill tank;Borehole;Borehole / "
    ";mm;m³/h; / @6:00;3200;144;ON / @7:00;3500;0;OFF / Total;;144;",
    "two tiers": "Time,T1,PU1, / ,Level (m),Flow (l/s),Status / @6:00,3.2,40,true / @7:00,3.5,0,false",
    "a row for each asset": "time,asset,level_m,flow_lps,status / @6:00,T1,3.2,, / @6:00,PU1,,40,1 / "
    "@7:00,T1,3.5,, / @7:00,PU1,,0,0",
    "date once a day": "Date,Time,T1 level,PU1 flow,Remark / 14/03/2025,06:00,3.2,40, / ,07:00,3.5,0,T1 cleaned",
    "newest first, in day numbers": "Time,T1 level,PU1 flow / 45730.29166667,3.5,0 / 45730.25,3.2,40",
    "offsets": "t,T1 level,PU1 flow / 2025-03-14T07:00:00+01:00,3.2,40 / 2025-03-14T07:59:59.997+01:00,3.5,0",
    "a quality for each": "time,T1 level,T1 level status,PU1 flow,PU1 flow quality / @6:00,3.2,Good,40,Good / "
    "@6:30,9,Bad,9,Uncertain / @7:00,3.5,Good,0,Good",
    "hours, and marks of quality": "Date,Hour,T1,T1_Q,PU1 flow,PU1 flow_Q / 2025-03-14,6,3.2,192,40,192 / "
    "2025-03-14,7,3.5,192,0,192 / 2025-03-14,8,9,0,0,192",
    "described tags": "time,tag,description,value / @6:00,LT-7,Tank T1 level,3.2 / @6:00,FT-8,PU1 flow,40 / "
    "@7:00,LT-7,Tank T1 level,3.5 / @7:00,FT-8,PU1 flow,0",
    "no header": "@6:00,T1 level,3.2 / @6:00,PU1 flow,40 / @7:00,T1 level,3.5 / @7:00,PU1 flow,0",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_give_the_same_history(read, layout):
    history = read(LAYOUTS[layout])
    assert set(history.series) == {LEVEL, FLOW, STATE}
    found = [at(history, point, 6, 7) for point in (LEVEL, FLOW, STATE)]
    np.testing.assert_allclose(found, [[3.2, 3.5], [40, 0], [1, 0]])
    assert not any((series.values == 9).any() for series in history.series.values())


def test_files_and_sheets_are_joined(read, tmp_path):
    book = openpyxl.Workbook()
    for name, table in {
        "Notes": [["Exported", "2025-03-15", 2], ["Tag", "Range"], ["LT-1", 6], ["FT-1", 80]],
        "PU1": [["Time", "Flow (L/s)"], [datetime(2025, 3, 14, 6), 40.125], [datetime(2025, 3, 14, 7), 0]],
    }.items():
        sheet = book.create_sheet(name)
        for row in table:
            sheet.append(row)
    book.save(tmp_path / "flows.xlsx")
    later = "time,T1 level (cm) / @7:00,Bad / @8:00,380"
    history = read(later, "time,T1 level (m) / @6:00,3.2 / @7:00,3.5", tmp_path / "flows.xlsx")
    np.testing.assert_allclose(history.series[LEVEL].values, [3.2, 3.5, 3.8])
    np.testing.assert_allclose(at(history, FLOW, 6, 7), [40.125, 0])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_long_file_is_read_in_chunks(read, tmp_path, monkeypatch, encoding):
    monkeypatch.setattr(reader, "CHUNK_CELLS", 3000)
    times, levels_m = pd.date_range("2025-01-01", periods=4000, freq="15min"), np.arange(4000) % 500 / 100
    lines = [
        f"{time:%m/%d/%Y %I:%M %p};T1 Füllstand;{level:.2f}".replace(".", ",")
        for time, level in zip(times, levels_m, strict=True)
    ]
    lines[3000] = lines[3000].rsplit(";", 1)[0] + ";I/O Timeout"
    (tmp_path / "long.csv").write_bytes("\r\n".join(["Zeit;Name;Wert", *lines]).encode(encoding))
    series = read(tmp_path / "long.csv").series[LEVEL]
    np.testing.assert_allclose(series.times_s, times.as_unit("s").asi8, rtol=0)
    np.testing.assert_allclose(series.values, np.where(np.arange(4000) == 3000, np.nan, levels_m))


@pytest.mark.parametrize("day", [datetime(2024, 3, 30, 22, tzinfo=UTC), datetime(2024, 10, 26, 22, tzinfo=UTC)])
@pytest.mark.parametrize(("minutes", "order"), [(60, 1), (15, 1), (15, -1), (13, 1)])
def test_local_time_runs_on_through_a_clock_change(read, day, minutes, order):
    times = [day + timedelta(minutes=minutes * i) for i in range(30)]
    lines = [f"{time.astimezone(ZoneInfo('CET')):%Y-%m-%d %H:%M},{i / 10}" for i, time in enumerate(times)]
    history = read(" / ".join(["time,T1 (m)", *lines[::order]]), prices={"timezone": "Europe/Berlin"})
    assert history.series[LEVEL].times_s.tolist() == [time.timestamp() for time in times]
    assert history.series[LEVEL].values == pytest.approx(np.arange(30) / 10)
    assert history.doubts == []


def test_a_logger_that_keeps_another_clock_is_noticed(read):
    text, berlin = "time,T1 (m) / 2024-03-31 01:00,1 / 2024-03-31 02:00,2 / 2024-03-31 03:00,3", {"timezone": "CET"}
    assert "hour that the clocks skip" in read(text, prices=berlin).doubts[0]
    history = read(text, prices=berlin, history={"timezone": "UTC"})
    assert (history.zone, history.doubts) == (ZoneInfo("CET"), [])
    assert history.series[LEVEL].times_s[1] == datetime(2024, 3, 31, 2, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    ("header", "reading", "point", "value"),
    [
        ("PU1 flow (ML/d)", 3.456, FLOW, 40),
        ("PU1_FLOW_M3D", 3456, FLOW, 40),
        ("PU1 flow [gpm]", 634.01, FLOW, 40),
        ("PU1 (MGD)", 0.91298, FLOW, 40),
        ("PU1 flow cfs", 1.41259, FLOW, 40),
        ("PU1 flow L/min", 2400, FLOW, 40),
        ("PU1 power (W)", 25_000, POWER, 25),
        ("PU1 power (MW)", 0.025, POWER, 25),
        ("PU1 power (hp)", 33.526, POWER, 25),
        ("PU1_kW", 25, POWER, 25),
        ("PU1 speed (%)", 90, Point("speed", "PU1"), 0.9),
        ("PU1 speed", 0.9, Point("speed", "PU1"), 0.9),
        ("J2 pressure (bar)", 3.9227, Point("pressure", "J2"), 40),
        ("J2 (kPa)", 392.27, Point("pressure", "J2"), 40),
        ("J2 pressure psi", 56.893, Point("pressure", "J2"), 40),
        ("J2 head (m)", 60, Point("pressure", "J2"), 40),
        ("PU1 discharge pressure (ft)", 131.234, Point("pressure", "J1"), 40),
        ("T1 level (mAOD)", 58.2, LEVEL, 3.2),
        ("PU1 status", 0.4, STATE, 0.4),
        ("P4 status", "Closed", Point("state", "P4"), 0),
    ],
)
def test_units_become_si(read, header, reading, point, value):
    history = read(f"time,{header} / @6:00,{reading}")
    assert at(history, point, 6) == pytest.approx([value], rel=1e-4)
    assert history.doubts == []


@pytest.mark.parametrize(
    ("header", "reading", "point", "value", "settled"),
    [
        ("T1 level (%)", 50, LEVEL, 3, {"level": "T1", "span": [0, 6]}),
        ("PU1 speed (Hz)", 45, Point("speed", "PU1"), 0.9, {"speed": "PU1", "rated": 50}),
        ("PU1 rpm", 1480, Point("speed", "PU1"), 1, {"speed": "PU1", "rated": 1480}),
        ("PU1 flow", 40, FLOW, 40, {"flow": "PU1", "unit": "l/s"}),
        ("Pump 1 flow (L/s)", 40, FLOW, 40, {"flow": "PU1"}),
    ],
)
def test_what_is_assumed_is_a_doubt_until_the_study_settles_it(read, header, reading, point, value, settled):
    for tags, doubts in (({}, 1), ({header: settled}, 0)):
        history = read(f"time,{header} / @6:00,{reading}", tags=tags)
        assert at(history, point, 6) == pytest.approx([value])
        assert len(history.doubts_on(header)) == doubts


def test_the_study_maps_converts_and_ignores(read):
    tags = {
        "FT-101": {"flow": "PU1", "unit": "m3/h", "factor": -1},
        "LT-7": {"level": "T1", "offset": 0.2},
        "XS-3": {"state": "PU1", "on": [2]},
        "J2 pressure": {"ignore": True},
    }
    header = "time,FT-101,LT-7 (cm),XS-3,J2 pressure,PU1 flow,Station kWh"
    history = read(f"{header} / @6:00,-144,300,2,40,7,1 / @7:00,0,330,1,40,7,2", tags=tags)
    found = [at(history, point, 6, 7) for point in history.series]
    np.testing.assert_allclose(found, [[40, 0], [3.2, 3.5], [1, 0]])
    assert history.unmatched == ["PU1 flow", "Station kWh"]
    assert "whole station" in history.doubts_on("Station kWh")[0]


NUMBERED = Assets(
    tanks=dict.fromkeys(["1", "2", "M3"], TankSize(0, 0, 5)),
    junctions=dict.fromkeys(["10", "101", "J280", "20"], 0.0),
    links=dict.fromkeys(["10", "101", "20", "1", "P1", "pmp1", "pmp10", "V2"], ("20", "101")),
    pumps=dict.fromkeys(["10", "P1", "pmp1", "pmp10"], 50.0),
)


@pytest.mark.parametrize(
    ("label", "point"),
    [
        ("L_1", "1 level"),
        ("Tank2Level", "2 level"),
        ("M3 level", "M3 level"),
        ("F_10", "10 flow"),
        ("P_10", "10 pressure"),
        ("P_1", None),
        ("Pump 10 status", "10 state"),
        ("Pipe 101 flow (gpm)", "101 flow"),
        ("Junction 101 pressure", "101 pressure"),
        ("Pump 10 discharge pressure", "101 pressure"),
        ("Pump 10 pressure", None),
        ("Tank 1 flow", None),
        ("FT-101", None),
        ("Zone 20 flow", None),
        ("P_J280", "J280 pressure"),
        ("F_P1", "P1 flow"),
        ("PMP-01.Flow", "pmp1 flow"),
        ("Site2.pmp10.kWh", "pmp10 power"),
        ("pmp100 flow", None),
        ("pmp1+pmp10 flow", None),
        ("pmp1 run hours", None),
        ("pmp1 speed setpoint", None),
        ("pmp1 flow status", None),
        ("pmp1 power factor", None),
        ("T2_LVL_SP", None),
        ("V2 open/closed", "V2 state"),
        ("V2 closed", None),
        ("S_V2", "V2 state"),
    ],
)
def test_a_name_is_matched_only_to_what_it_means(label, point):
    tag, doubt, _ = Matcher(NUMBERED, {}).match(label)
    assert (tag and str(tag.point(NUMBERED))) == point
    assert not (tag and doubt)


def test_files_of_a_day_each_tell_the_order_of_their_dates(read):
    history = read(*(f"time,T1 (m) / 0{day}/03/2025 06:00,{day}" for day in (1, 2, 3)))
    assert np.diff(history.series[LEVEL].times_s).tolist() == [86400, 86400]


def test_a_word_that_is_not_understood_is_asked_about(read):
    text = "time,PU1 status / @6:00,Running / @7:00,Ruht"
    assert "'Ruht'" in read(text).doubts[0]
    history = read(text, history={"off_words": ["ruht"]})
    assert (at(history, STATE, 6, 7).tolist(), history.doubts) == ([1, 0], [])


def test_tags_without_units_take_the_files_if_only_those_fit(tmp_path):
    (path := tmp_path / "scada.csv").write_text("time,L_2,F_9,F_110,P_10\n2025-03-14 06:00,120,1850,-760,127\n")
    study = load_study("wntr:Net1")
    history = history_of(study, read_network(network_path("wntr:Net1")), [path], screen=False)
    assert [series.values[0] for series in history.series.values()] == pytest.approx(
        [36.58, 116.7, -47.95, 89.3, 1], 1e-3
    )
    assert len(history.doubts) == 3


def test_a_file_may_bear_the_name_of_its_one_tag(read, tmp_path):
    (path := tmp_path / "T1_level.csv").write_text("Time,Value (cm),Quality\n2025-03-14 06:00,320,Good\n")
    assert at(read(path), LEVEL, 6) == pytest.approx([3.2])


def test_two_tags_for_one_point_are_both_left_out(read):
    history = read("time,T1 level A (m),T1 level B (m),PU1 status / @6:00,3.2,3.3,1")
    assert (list(history.series), history.unmatched) == ([STATE], ["T1 level A (m)", "T1 level B (m)"])
    assert not read("time,T1 level,T1 level / @6:00,3.2,3.3").series


def test_a_value_that_is_logged_on_change_holds(read):
    levels_m = 3 + np.arange(97) / 100
    states, flows = (
        [changes.get(i, "") for i in range(97)] for changes in ({0: 1, 6: 0, 50: 1}, {0: 40, 3: 41, 6: 0, 50: 39})
    )
    history = read(f"time,T1 level,PU1 status,PU1 flow / {rows(levels_m, states, flows, minutes=15)}", screen=True)
    np.testing.assert_equal(at(history, STATE, 5, 7.4, 7.5, 18, 30, 31), [np.nan, 1, 0, 0, 1, np.nan])
    np.testing.assert_equal(at(history, FLOW, 6.5, 7, 18, 30), [40, 41, 0, 39])
    assert history.set_aside == []


def test_nothing_holds_while_the_whole_export_is_silent(read):
    lines = rows(3 + np.arange(200) / 100, [1] + [""] * 199, minutes=15).split(" / ")
    history = read(" / ".join(["time,T1 level,PU1 status", *lines[:40], *lines[120:]]))
    np.testing.assert_equal([at(history, point, 10, 25) for point in (STATE, LEVEL)], [[1, np.nan], [3.16, np.nan]])


def test_a_counter_gives_mean_rates_but_not_across_a_reset_or_a_switch(read):
    kwh, states = [9950, 9975, 0, 25, 50, 60, 60, 60], [1, 1, 1, 1, 1, 0, 0, 0]
    history = read(f"time,PU1 energy (kWh),PU1 status,P4 total (m3) / {rows(kwh, states, 36 * np.arange(8))}")
    np.testing.assert_allclose(at(history, POWER, *np.arange(7) + 6.5), [25, np.nan, 25, 25, np.nan, 0, 0])
    np.testing.assert_allclose(history.series[Point("flow", "P4")].values, 10)


def test_a_counter_alone_tells_when_its_pump_ran(read):
    history = read(f"time,PU1 kWh / {rows([0, 0, 10, 35, 60, 70, 70])}")
    np.testing.assert_allclose(at(history, POWER, *np.arange(6) + 6.5), [0, np.nan, 25, 25, np.nan, 0])
    np.testing.assert_equal(at(history, STATE, 6.5, 7.2, 9, 11.5), [0, np.nan, 1, 0])


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("time,T1 / 01/02/2025 06:00,3", {}, r"row 2.*date_order under \[history\]"),
        ("time,T1 / @6:00,3 / @7:00,3,1,2", {}, "row 3.*more cells"),
        ("time,T1 / @6:00,3 / @7:61,3", {}, "row 3.*not a date"),
        ("time,T1 / @6:00,3 / @7:00Z,3", {}, "row 2.*no offset"),
        ("T1,PU1 flow / 3.1,40 / 3.2,40", {}, "no column says when"),
        ("time,T1", {}, "no readings"),
        ("time,F / @6:00,3", {"tags": {"F": {"flow": "PU11"}}}, "Did you mean 'PU1'"),
        ("time,F / @6:00,3", {"tags": {"F": {"flow": "PU1", "unit": "bar"}}}, "no unit of flow"),
        ("time,F / @6:00,3", {"tags": {"F": {"flow": "PU1", "power": "PU1"}}}, "give it one of"),
        ("time,T1 / @6:00,3", {"history": {"timezone": "Berlin"}}, "history.timezone.*Europe/Berlin"),
    ],
)
def test_what_is_unclear_is_refused(read, text, settings, message):
    with pytest.raises(InputError, match=message):
        read(text, **settings)


def test_init_writes_a_mapping_that_reads_the_same(tmp_path, network):
    path, out = tmp_path / "scada.csv", tmp_path / "town.toml"
    path.write_text('time,T1 level (cm),PU1 flow,"FT ""7"""\n01/02/2025 06:00,320,40,1\n')
    done = run_cli("init", CASES / "base.inp", "--history", path, "--date-order", "dmy", "--out", out)
    assert "Unmatched, and not used: 'FT \"7\"'" in done.output
    assert "'PU1 flow' states no known unit" in done.output
    tags = {"T1 level (cm)": {"level": "T1"}, "PU1 flow": {"flow": "PU1"}}
    assert tomllib.loads(out.read_text())["tags"] == tags
    history = history_of(load_study(out), network, [path])
    assert (history.series[LEVEL].values, history.unmatched) == (pytest.approx([3.2]), ['FT "7"'])
