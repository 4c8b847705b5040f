"""Levels as SCADA systems export them."""

from datetime import UTC, datetime

import numpy as np
import openpyxl
import pytest

from wdn_rmpc import InputError
from wdn_rmpc.config.schema import Study
from wdn_rmpc.setup.history import Export
from wdn_rmpc.signals.history.series import Assets, TankSize

NOW = datetime(2025, 3, 4, 6)
TANKS = {"T1": None, "T10": None}


def read_levels(path, tanks, near, **settings):
    study = Study(network="any.inp", tanks={name: {"tag": tag} for name, tag in tanks.items()}, **settings)
    return Export(study, Assets(dict.fromkeys(tanks, TankSize(80.0, 0.0, 5.0))), path, near).levels


def read(tmp_path, text, tanks=TANKS, **settings):
    path = tmp_path / "scada.csv"
    path.write_text(text.replace(" / ", "\n").replace("@5", "2025-03-04 05:00").replace("@6", "2025-03-04 06:00"))
    return read_levels(path, tanks, NOW, **settings)


@pytest.mark.parametrize(
    "text",
    [
        "time,T1,T10 / @5,3.0,4.0 / @6,3.2,4.5",
        "time,T10,T1 / @6,4.5,3.2 / @5,4.0,3.0",
        "T1,T10 / 3.2,4.5",
        "tank,level / T1,3.2 / T10,4.5",
        "T1,3.2 / T10,4.5",
        "@6,T1,3.2 / @6,T10,4.5",
        "Levels of T1 and T10 / Exported;@6 / Datum;Zeit;T1 [m];T10 [m] / 04.03.2025;06:00;3,2;4,5 / Mean;;9,9;9,9",
        "Timestamp,T1_FLOW,T1_LEVEL,T1_LEVEL_SP,Works.T10.Level.PV / @6,80,3.2,5,4.5",
        "time,Tank T-01 level (cm),t10 (mm) / @6,320,4500",
        "time,T1,T10 / ,ft,cm / @6,10.4987,450",
        "Levels in feet / time,T1,T10 (m) / @6,10.4987,4.5",
        "time,T1 head,T10 level (mAOD) / @6,83.2,84.5",
        "time,T1,T10 / @6,3.2 m,450 cm",
        "T1 time,T1 value,T10 time,T10 value / @5,3.0,@6,4.5 / @6,3.2,,",
        "time,T1,T10 / 03/04/2025 06:00,3.2,4.5",
        "time,T1,T10 / 04/03/2025 06:00,3.2,4.5",
        "Tag,DateTime,Value,Quality / T1.LEVEL,@6,3.2,192 / T10.LEVEL,@6,4.5,192 / T1.LEVEL,@5,3,0 / P1.RUN,@6,1,192",
        "time,site,parameter,value,unit / @6,T1,level,320,cm / @6,T1,inflow,80,L/s / @6,T10,level,4.5,m",
        "id,time,tank,level_m,volume_m3 / 1,@6,T1,3.2,900 / 2,@6,T10,4.5,800",
    ],
)
def test_layouts_give_the_same_levels(tmp_path, text):
    logs = read(tmp_path, text)
    assert {tank: log.levels_m[-1] for tank, log in logs.items()} == pytest.approx({"T1": 3.2, "T10": 4.5}, abs=1e-3)
    assert all(log.times is None or log.times[-1] == NOW for log in logs.values())


@pytest.mark.parametrize(
    "text",
    [
        "time,1,2 / @5,2,1 / @6,3,2",
        "1,2 / 3,2",
        "tank,level / 1,3 / 2,2",
        "time,Tank 1 level,Pump 1 speed,Tank2 / @6,3,0.9,2",
    ],
)
def test_tanks_may_be_named_by_numbers(tmp_path, text):
    assert [log.levels_m[-1] for log in read(tmp_path, text, {"1": None, "2": None}).values()] == [3, 2]


@pytest.mark.parametrize(
    "text",
    [
        *(f"time,T1 / @5,3.0 / @6,{cell}" for cell in ("Off", "Bad", "I/O Timeout", "Error 42", "3.4E+38", "#N/A")),
        "time,T1,T1 quality / @5,3.0,Good / @6,3.2,Comm fail",
        "time,tag,value,quality / @5,T1,3.0,192 / @6,T1,3.2,0",
    ],
)
def test_a_bad_value_is_no_level(tmp_path, text):
    np.testing.assert_equal(read(tmp_path, text)["T1"].levels_m, [3.0, np.nan])


@pytest.mark.parametrize("text", ["time,T1 / 2025-03-04T07:00+01:00,3", "time (UTC),T1 / @6,3", "ts,T1 / 1741068000,3"])
def test_times_keep_their_zone(tmp_path, text):
    assert read(tmp_path, text)["T1"].times == [NOW.replace(tzinfo=UTC)]


def test_the_studys_tag_outranks_the_name(tmp_path):
    logs = read(tmp_path, "time,T1,LT-101 (cm) / @6,9,320", {"T1": "LT-101"})
    assert logs["T1"].levels_m == pytest.approx([3.2])


def test_a_percentage_is_read_once_its_span_is_given(tmp_path):
    logs = read(tmp_path, "time,LT-1 (%) / @6,50", tags={"LT-1": {"level": "T1", "span": [0.4, 6.0]}})
    assert logs["T1"].levels_m == pytest.approx([3.2])


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Time", "T1", "T10"])
    book.active.append([NOW, 3.125, 4])
    book.save(tmp_path / "scada.xlsx")
    assert read_levels(tmp_path / "scada.xlsx", TANKS, NOW)["T1"].levels_m == [3.125]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,LT-101 / @6,3.2", r"no header or row names a tank.*\[tanks.T1\]"),
        ("time,T1 level (%) / @6,4", r"'T1 level \(%\)' is a percentage.*span"),
        ("time,tag,value,unit / @6,T1,4,%", r'percentage.*\[tags."T1"\]'),
        ("time,T1 level A,T1 level B / @6,3.2,3.3", "both 'T1 level A' and 'T1 level B'.*tag ="),
        ("T1,T10 / 3.0,4.0 / 3.2,4.5", "row 3.*no column says when"),
        ("time,T1,T10 / @6,3,2,4,5", "row 2.*decimal commas"),
        ("time,T1 / 05:00,3.0 / 06:00,3.2", "row 2.*no date"),
        ("time,T1 / 2025-03-04,3.0", "row 2.*no time of day"),
        ("time,T1 / 01/02/2020 06:00,3.0", "--date-order"),
        ("time,T1 / @5,3.0 / @6,3.1 / 2025-03-04 6h7x,3.2", "row 4.*not a date"),
        ("time,tank,a,b / @6,T1,3.2,4", "several columns|no header or row"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
