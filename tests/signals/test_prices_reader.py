"""The same prices, in the layouts that publishers and spreadsheets give them."""

import re
from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pytest

from wdn_rmpc.errors import InputError
from wdn_rmpc.signals import read_prices

SPRING, AUTUMN = date(2024, 3, 30), date(2024, 10, 26)
HOURS = 71
PER_MWH = np.random.default_rng(0).uniform(-20, 250, HOURS).round(2)
PER_MWH[5] = 1022.27
Row = Callable[[pd.Timestamp, pd.Timestamp, float], str]


def german(value: float) -> str:
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


def utc(time: pd.Timestamp) -> str:
    return f"{time.tz_convert('UTC'):%Y-%m-%d %H:%M:%S}"


def energinet(start: pd.Timestamp, end: pd.Timestamp, price: float) -> str:
    return f"{utc(start)};{start:%Y-%m-%d %H:%M:%S};DK1;{german(7.46 * price)};{german(price)}"


def hour_of_day(time: pd.Timestamp) -> int:
    return int((time - time.normalize()).total_seconds() // 3600) + 1


# The header, a row from its start, end and price, and the flags that the layout needs.
LAYOUTS: dict[str, tuple[str, Row, dict[str, str]]] = {
    "energinet": ("HourUTC;HourDK;PriceArea;SpotPriceDKK;SpotPriceEUR", energinet, {"column": "EUR"}),
    "one case": ("hourutc;hourdk;pricearea;spotpricedkk;spotpriceeur", energinet, {"column": "EUR"}),
    "entsoe": (
        '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|DK1"',
        lambda a, b, p: f'"{a:%d.%m.%Y %H:%M} - {b:%d.%m.%Y %H:%M}","{p}","EUR"',
        {},
    ),
    "entsoe with areas": (
        '"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)","Intraday Price (EUR/MWh)"',
        lambda a, b, p: (
            f'"{a:%d/%m/%Y %H:%M:%S}{f" ({a:%Z})" * (a.hour in (2, 3))} - {b:%d/%m/%Y %H:%M:%S}",'
            f'"BZN|DK1","Without Sequence","{p}",""'
        ),
        {},
    ),
    "smard": (
        "Datum von;Datum bis;Dänemark 1 [€/MWh];Dänemark 2 [€/MWh];DE/AT/LU [€/MWh]",
        lambda a, b, p: f"{a:%d.%m.%Y %H:%M};{b:%d.%m.%Y %H:%M};{german(p)};1,50;-",
        {"column": "dänemark 1"},
    ),
    "nord pool": (
        "Delivery Start (CET);Delivery End (CET);DK1 Price (EUR)",
        lambda a, b, p: f"{a:%d.%m.%Y %H:%M:%S};{b:%d.%m.%Y %H:%M:%S};{p}",
        {},
    ),
    "titles and hour spans": (
        "Elspot prices in EUR/MWh\n\nDate\tHours\tDK1",
        lambda a, b, p: f"{a:%d-%m-%Y}\t{a:%H} - {(a.hour + 1) % 24:02}\t{german(p)}",
        {},
    ),
    "agile without a header": (
        "",
        lambda a, b, p: f"{utc(a).replace(' ', 'T')}Z,{a:%H:%M},J,South_Eastern_England,{p / 10:.3f}",
        {"unit": "pence", "timezone": "Europe/Copenhagen"},
    ),
    "offsets": ("time,ct/kWh", lambda a, b, p: f"{a.isoformat()},{p / 10:.4f}", {}),
    "month first": ("Time,$/MWh", lambda a, b, p: f'{a:%m/%d/%Y %I:%M %p},"{p:,.2f}"', {}),
    "month names": ("Time|EUR/MWh", lambda a, b, p: f"{a:%a %d %b %Y %H:%M}|{p}", {}),
    "numbered hours": ("Date,Hour,EUR/MWh", lambda a, b, p: f"{a:%Y%m%d},{hour_of_day(a)},{p}", {}),
    "hour and interval": (
        "Delivery Date,Delivery Hour,Delivery Interval,Price ($/MWh)",
        lambda a, b, p: "\n".join(f"{a:%Y-%m-%d},{a.hour + 1},{i},{p + 2 * i - 5:.2f}" for i in range(1, 5)),
        {},
    ),
    "hour and minute": (
        "year,month,day,hour,minute,EUR/MWh",
        lambda a, b, p: "\n".join(f"{a:%Y,%m,%d},{a.hour},{m},{p + m - 15:.2f}" for m in (0, 30)),
        {},
    ),
    "settlement periods": (
        "Settlement Date,Settlement Period,Price (GBP/MWh)",
        lambda a, b, p: "\n".join(f"{a:%d/%m/%Y},{2 * hour_of_day(a) - i},{p + 2 * i - 1:.2f}" for i in (1, 0)),
        {},
    ),
    "ends": ("Interval end,EUR/MWh", lambda a, b, p: f"{b:%Y-%m-%d %H:%M},{p}", {}),
    "unix": ("timestamp,EUR/MWh", lambda a, b, p: f"{a.timestamp():.0f},{p}", {"timezone": "CET"}),
    "stacked areas": (
        "time,area,EUR/MWh",
        lambda a, b, p: f"{a.isoformat()},DK2,1\n{a.isoformat()},DK1,{p}",
        {"column": "DK1"},
    ),
}


def lines(layout: str, first: date = SPRING, minutes: int = 60) -> list[str]:
    header, row, _ = LAYOUTS[layout]
    prices = np.repeat(PER_MWH, 60 // minutes)
    edges = pd.date_range(first, periods=len(prices) + 1, freq=f"{minutes}min", tz="Europe/Copenhagen")
    return [header, *map(row, edges[:-1], edges[1:], prices)]


def save(folder: Path, rows: list[str], encoding: str = "utf-8") -> Path:
    path = folder / "prices.csv"
    path.write_bytes("\r\n".join(rows).encode(encoding))
    return path


def assert_right(path: Path, first: date = SPRING, **flags: str) -> None:
    window = read_prices(path, **flags).window(first, 0, HOURS, 0)
    np.testing.assert_allclose(window.per_kwh, PER_MWH / 1000, atol=1e-9)
    assert window.local_time is not None
    assert window.local_time[26][11:16] == ("03:00" if first == SPRING else "02:00")


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("first", [SPRING, AUTUMN])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_agree_across_clock_changes(tmp_path: Path, layout: str, first: date, newest_first: bool) -> None:
    header, *rows = lines(layout, first)
    assert_right(save(tmp_path, [header, *(rows[::-1] if newest_first else rows)]), first, **LAYOUTS[layout][2])


@pytest.mark.parametrize("minutes", [5, 15, 30])
def test_short_steps(tmp_path: Path, minutes: int) -> None:
    assert_right(save(tmp_path, lines("entsoe", AUTUMN, minutes)), AUTUMN)


def test_the_step_may_change_and_an_hour_is_the_mean_of_its_parts(tmp_path: Path) -> None:
    rows = [f"2025-10-01 {hour:02}:00,1" for hour in range(6)]
    rows += [f"2025-10-01 {hour:02}:{15 * i:02},{i}" for hour in (6, 7) for i in range(4)]
    window = read_prices(save(tmp_path, ["time,EUR/kWh", *rows])).window(None, 0, 8, 0)
    assert window.per_kwh.tolist() == [1] * 6 + [1.5] * 2


def half_hours(first: str, count: int, spelling: str = "%Y/%m/%d %H:%M:%S") -> list[str]:
    times = pd.date_range(first, periods=count, freq="30min")
    return [f"{time:{spelling}},{i // 2}" for i, time in enumerate(times)]


@pytest.mark.parametrize(
    ("rows", "flags", "first_hours", "note"),
    [
        (["SETTLEMENTDATE,$/kWh", *half_hours("2020-06-17 00:30", 96)], {}, [1, 2], "mark the end"),
        (["Date,Time,$/kWh", *half_hours("2020-06-17 00:30", 96, "%Y-%m-%d,%H:%M")], {}, [1, 2], "mark the end"),
        (["Date,$/kWh", *half_hours("2020-06-17 00:30", 47), "2020/06/17 00:00,23"], {}, [1, 2], "mark the end"),
        (["Date,$/kWh", *half_hours("2020-06-17 00:30", 96)], {"times": "start"}, [0.5, 1.5], "30-minute"),
        (["Start,$/kWh", *half_hours("2020-06-17 00:30", 96)], {}, [0.5, 1.5], "30-minute"),
        (["Date,$/kWh", *half_hours("2020-06-17 00:30", 90)], {}, [0.5, 1.5], "taken as starts.*--price-times end"),
        (["Date,$/kWh", *half_hours("2020-06-17 00:30", 90)], {"times": "end"}, [1, 2], "mark the end"),
    ],
)
def test_times_may_mark_the_end_of_their_step(
    tmp_path: Path, rows: list[str], flags: dict[str, Any], first_hours: list[float], note: str
) -> None:
    prices = read_prices(save(tmp_path, rows), **flags)
    assert prices.window(date(2020, 6, 17), 1, 2, 0).per_kwh.tolist() == first_hours
    assert re.search(note, prices.description)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(tmp_path: Path, encoding: str) -> None:
    assert_right(save(tmp_path, lines("smard"), encoding), column="Dänemark 1")


def test_a_blank_row_for_the_skipped_hour_and_a_total_are_ignored(tmp_path: Path) -> None:
    rows = lines("entsoe")
    rows.insert(27, '"31.03.2024 02:00 - 31.03.2024 03:00","",""')
    assert_right(save(tmp_path, [*rows, "", '"Average","99.5","EUR"']))


def test_a_workbook_with_a_sheet_of_notes(tmp_path: Path) -> None:
    times = pd.date_range(SPRING, periods=HOURS, freq="h", tz="CET").tz_localize(None)
    with pd.ExcelWriter(tmp_path / "prices.xlsx") as book:
        pd.DataFrame({"About": ["Spot prices"]}).to_excel(book, sheet_name="Notes")
        pd.DataFrame({"Time": times, "EUR/MWh": PER_MWH}).to_excel(book, startrow=2, startcol=1, index=False)
    assert_right(tmp_path / "prices.xlsx")


def test_the_description_says_what_was_understood(tmp_path: Path) -> None:
    description = read_prices(save(tmp_path, lines("entsoe"))).description
    mean = f"{PER_MWH.mean() / 1000:.4g} EUR per kWh"
    for part in ("Day-ahead Price", "per MWh", "CET", "2024-03-30 00:00 to 2024-04-02 00:00", mean):
        assert part in description


@pytest.mark.parametrize("label", [str, lambda h: str(h + 1), "{:02}:00".format])
def test_a_table_without_dates_repeats(tmp_path: Path, label: Callable[[int], str]) -> None:
    prices = read_prices(save(tmp_path, ["hour,price", *(f"{label(h)},{h / 10}" for h in range(24))]))
    assert prices.window(None, 23, 2, 0).per_kwh.tolist() == [2.3, 0]


def test_the_date_order_is_asked_for_only_when_it_is_unclear(tmp_path: Path) -> None:
    path = save(tmp_path, ["time,EUR/MWh", *(f"01/02/2024 {hour}:00,50" for hour in range(24))])
    with pytest.raises(InputError, match="--date-order dmy or --date-order mdy"):
        read_prices(path)
    assert read_prices(path, date_order="dmy").first_day(0) == date(2024, 2, 1)
    assert read_prices(path, date_order="mdy").first_day(0) == date(2024, 1, 2)


DAY = [f"2024-05-01 {hour:02}:00,{10 + hour}.5" for hour in range(24)]
TABLE = [f"{hour},0.5" for hour in range(24)]


@pytest.mark.parametrize(
    ("rows", "flags", "message"),
    [
        (lines("energinet"), {}, "SpotPriceDKK.*SpotPriceEUR.*--price-column"),
        (lines("energinet"), {"column": "NOK"}, "--price-column 'NOK'.*SpotPriceEUR"),
        (["time,price", *DAY], {}, "--price-unit MWh.*pence"),
        (["time,price", *DAY], {"unit": "therm"}, "--price-unit 'therm'"),
        (["time,EUR/MWh", *DAY], {"timezone": "Copenhagen"}, "Europe/Copenhagen"),
        (["time,EUR/MWh", *DAY, "2024-05-01 03:00,9"], {}, "row 26.*also the time of row 5"),
        (["time,EUR/MWh", *DAY, "2024-05-32 00:00,9"], {}, "row 26.*not a date"),
        (["time,EUR/MWh", *DAY, "2024-05-02 00:00,81.219.971"], {}, "row 26.*not a number"),
        (["time,EUR/MWh", *(row.replace(".", ",") for row in DAY)], {}, "row 2.*more cells than the header"),
        (["HourUTC;SpotPriceEUR", *["30/04/2023;108.709.999"] * 24], {}, "row 2.*no time of day"),
        (["hour,price", "0,about 0.5", *TABLE[1:]], {}, "row 2.*not a number"),
        (["hour,price", *TABLE[:20]], {}, "row 21.*whole days"),
        (["hour,price", *TABLE[:5], *TABLE[6:]], {}, "row 7.*hour 5 is due"),
        (["date,period,EUR/MWh", *(f"2024-05-01,{n},9" for n in range(1, 31))], {}, "'period': '30'.*48, 96"),
        (["time,weekday,weekend", *(f"{row},0.5" for row in DAY)], {}, "'weekday', 'weekend'"),
        (["time,price,unit", *(f"{row},EUR/MWh" for row in DAY[1:]), f"{DAY[0]},ct/kWh"], {}, "different units"),
        (["<!DOCTYPE html>", "<p>Please log in</p>"], {}, "HTML"),
        (["PK\x03\x04 and no more"], {}, "not a readable workbook"),
        ([], {}, "empty"),
    ],
)
def test_refusals_name_the_place_and_the_fix(
    tmp_path: Path, rows: list[str], flags: dict[str, Any], message: str
) -> None:
    with pytest.raises(InputError, match=message):
        read_prices(save(tmp_path, rows), **flags)
