"""Tariffs without dates, in the layouts that people type. A slash stands for the end of a line."""

from datetime import date, time

import numpy as np
import openpyxl
import pytest

from wdn_rmpc.errors import InputError
from wdn_rmpc.signals import read_prices

MONDAY = date(2024, 9, 23)  # the next Tuesday is 1 October
HOUR = np.arange(14 * 24)
BY_DAY, WEEKDAY, SUMMER = (HOUR % 24 >= 7) & (HOUR % 24 < 19), HOUR // 24 % 7 < 5, HOUR // 24 < 8
DAILY = np.where(BY_DAY, 0.3, 0.1)
WEEKLY = np.where(BY_DAY & WEEKDAY, 0.3, 0.1)
SEASONAL = np.where(BY_DAY & SUMMER, 0.3, 0.1)
BOTH = np.where(BY_DAY & WEEKDAY & SUMMER, 0.3, 0.1)
SEASONS = {"seasons": {"summer": "Jun-Sep", "Winter": "10-5"}}


def hourly(pattern, hours=range(24)):
    return " / ".join(pattern.format(h=h, next=h + 1, p=DAILY[h % 24]) for h in hours)


def read(folder, text, **settings):
    path = folder / "tariff.csv"
    path.write_text(text.replace(" / ", "\n"), "utf-8")
    return read_prices(path, **settings)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("from,to,price / 00:00,07:00,0.1 / 07:00,19:00,0.3 / 19:00,24:00,0.1", DAILY),
        ("band,start,end,p/kWh / Day,07:00,19:00,30 / Night,19:00,07:00,10", DAILY),
        ("sep=; / from;to;price / 07:00;19:00;0,3 / 19:00;07:00;0,1", DAILY),
        ("from,to,price / -,-,$ / 07:00,19:00,0.3 / 19:00,07:00,0.1", DAILY),
        ("to,from,price / 18:59,07:00,0.3 / 06:59,19:00,0.1", DAILY),
        ("from,to,price / 7,19,0.3 / 19,7,0.1", DAILY),
        ("start hour,end hour,price / 0,6,0.1 / 7,18,0.3 / 19,23,0.1", DAILY),
        ("Period,From,To,Rate / 1,0700,1900,0.3 / 2,1900,0700,0.1", DAILY),
        ("Tarif;von;bis;Preis ct/kWh / HT;7.00;19.00;30,0 / NT;19.00;7.00;10,0", DAILY),
        ("07:00,19:00,0.3 / 19:00,07:00,0.1", DAILY),
        ("Name,Hours,Price / Peak,7am to noon,$0.30 / Peak,12-7pm,$0.30 / Off-peak,All other times,$0.10", DAILY),
        ('hours,price / "00:00-07:00, 19:00-24:00",0.1 / 7-19,0.3', DAILY),
        ("Rate,Price (p) / Day (07:00–19:00),30 / Night (19:00–07:00),10", DAILY),
        ("07:00-19:00,19:00-07:00 / 0.3,0.1", DAILY),
        ("time,price / 07:00,0.3 / 19:00,0.1", DAILY),
        ("time,name,price / 0:00,low,0.1 / 7:00 AM,high,0.3 / 7:00 PM,low,0.1", DAILY),
        ("until,price / 07:00,0.1 / 19:00,0.3 / 24:00,0.1", DAILY),
        ("hour,minute,price / 7,0,0.3 / 19,0,0.1", DAILY),
        ("Valid from 1 April 2024 / ,hour,price / " + hourly("{h},{h},{p}") + " / Average,,0.2", DAILY),
        ("Hour ending,Price / ,EUR/kWh / " + hourly("{next},{p}"), DAILY),
        ("time,price / " + hourly("{next}:00,{p}", range(23)) + " / 00:00,0.1", DAILY),
        ("period,price / " + " / ".join(f"{n + 1},{DAILY[n // 2]}" for n in range(48)), DAILY),
        (hourly("{h} {p}", range(48)), DAILY),
        ("day,hour,price / " + hourly("1,{h},{p}") + " / " + hourly("2,{h},{p}"), DAILY),
        ("hour,weekday,weekend / " + hourly("{h},{p},0.1"), WEEKLY),
        ("hour,price_mon_fri,Sat (EUR/kWh),Sunday / " + hourly("{h},{p},0.1,0.1"), WEEKLY),
        ("Stunde;Mo-Fr;Sa/So / " + hourly("{h};{p};0.1"), WEEKLY),
        ("day,hour,price / " + hourly("weekday,{h},{p}") + " / " + hourly("weekend,{h},0.1"), WEEKLY),
        ("Weekdays / hour,price / " + hourly("{h},{p}") + " / Weekends / " + hourly("{h},0.1"), WEEKLY),
        ("hour,weekday / " + hourly("{h},{p}") + " / hour,weekend / " + hourly("{h},0.1"), WEEKLY),
        ("days,from,to,price / Mon-Fri,07:00,19:00,0.3 / ,19:00,07:00,0.1 / Sat & Sun,00:00,00:00,0.1", WEEKLY),
        ("days,from,to,price / Mon to Fri,7,19,0.3 / Sat-Sun,7,19,0.1 / ,19,7,0.1", WEEKLY),
        ("days,from,to,price / Working days,07:00,19:00,0.3 / every day,other times,,0.1", WEEKLY),
        ("days,time,price / weekdays,07:00,0.3 / weekdays,19:00,0.1 / weekends and holidays,all day,0.1", WEEKLY),
        ("when,price / Weekday peak 7am-7pm,0.3 / Weekday off-peak 7pm-7am,0.1 / not weekdays,0.1", WEEKLY),
        ("band,price,Weekdays,Weekends / Red,0.3,07:00-19:00,- / Green,0.1,19:00-07:00,All day", WEEKLY),
        ("from,to,Mon to Fri (p/kWh),Weekend (p/kWh) / 07:00,19:00,30,10 / 19:00,07:00,10,10", WEEKLY),
        ("day,00:00,07:00,19:00 / Mon-Fri,0.1,0.3,0.1 / Sat-Sun,0.1,0.1,0.1", WEEKLY),
        (
            f"day,{','.join(map(str, range(24)))} / weekday,{','.join(map(str, DAILY[:24]))} / weekend" + ",0.1" * 24,
            WEEKLY,
        ),
        ("month,hour,price / " + hourly("6-9,{h},{p}") + " / " + hourly("10-5,{h},0.1"), SEASONAL),
        ("hour,Jun-Sep,October to May / " + hourly("{h},{p},0.1"), SEASONAL),
        ("from month,to month,from,to,price / 6,9,7,19,0.3 / 6,9,19,7,0.1 / 10,5,0,24,0.1", SEASONAL),
        ("season,hours,price / Summer (15 Jun - Sep 30),07:00-19:00,0.3 / all year,other times,0.1", SEASONAL),
        (
            "season,months,time,price / High,Jun-Sep,07:00,0.3 / High,Jun-Sep,19:00,0.1 / Low,Oct-May,00:00,0.1",
            SEASONAL,
        ),
        (",Jun-Sep,,Oct-May, / hour,weekday,weekend,weekday,weekend / " + hourly("{h},{p},0.1,0.1,0.1"), BOTH),
        ('months,days,hours,price / "6,7,8,9",Mon-Fri,07:00-19:00,0.3 / all,all,other times,0.1', BOTH),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "",
)
def test_a_typed_tariff_is_laid_on_the_calendar(tmp_path, text, expected):
    np.testing.assert_allclose(read(tmp_path, text).window(MONDAY, 0, len(HOUR), 0).per_kwh, expected)


@pytest.mark.parametrize(
    ("text", "settings", "expected"),
    [
        ("season,hour,price / " + hourly("Summer,{h},{p}") + " / " + hourly("winter,{h},0.1"), SEASONS, SEASONAL),
        ("hour,summer weekday,summer weekend,winter / " + hourly("{h},{p},0.1,0.1"), SEASONS, BOTH),
        ("hour,Q3,other / " + hourly("{h},{p},0.1"), {"seasons": {"Q3": "Jul-Sep"}}, SEASONAL),
        ("hour,weekday,weekend / " + hourly("{h},{p},0.1"), {"column": "weekday"}, DAILY),
        ("hour,Mon-Fri A,Sat-Sun A,Mon-Fri B,Sat-Sun B / " + hourly("{h},1,1,{p},0.1"), {"column": "B"}, WEEKLY),
        ("plan,time,price / A,00:00,0.5 / B,07:00,0.3 / B,19:00,0.1", {"column": "B"}, DAILY),
        ("time,price / 07:00,0.1 / 19:00,0.3", {"times": "end"}, DAILY),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "",
)
def test_settings_say_what_the_table_leaves_open(tmp_path, text, settings, expected):
    np.testing.assert_allclose(read(tmp_path, text, **settings).window(MONDAY, 0, len(HOUR), 0).per_kwh, expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("season,hour,price / " + hourly("summer,{h},{p}") + " / " + hourly("winter,{h},1"), "'summer'.*--seasons"),
        ("Winter tariff / hour,price / " + hourly("{h},{p}"), "season 'winter'"),
        ("hour,weekday / " + hourly("{h},{p}"), "no price for 00:00-24:00 on Sat-Sun.*'weekday'"),
        ("hour,weekday,weekend,holiday / " + hourly("{h},{p},0.1,0.1"), "--holidays"),
        ("hour,price,weekend / " + hourly("{h},{p},0.1"), "'price', 'weekend'.*--price-column"),
        ("hour,price,weekend / " + hourly("{h},{p},off-peak"), "column 'weekend'.*not a price"),
        ("hour,price / " + hourly("{h},{p}") + " / Weekends are off-peak", "row 26: 'Weekends are off-peak'"),
        ("päivä,hour,price / " + hourly("arki,{h},{p}") + " / " + hourly("pyhä,{h},1"), "päivä 'arki'"),
        ("hour,price / " + hourly("{h},{p}") + " / Pyhä / " + hourly("{h},1"), "'Pyhä'"),
        ("day,hour,price / " + " / ".join(hourly(f"{d},{{h}},{{p}}") for d in range(1, 8)), "'day'.*which day"),
        ("days,from,to,price / arki,00:00,24:00,0.1", "column 'days': 'arki' is not understood as days"),
        ("month,price / 0,0.1 / 1,0.2", "column 'month': '0'"),
        ("plan,time,price / A,06:00,0.3 / A,22:00,0.1 / B,07:00,0.3 / B,23:00,0.1", "row 4.*out of order"),
        ("plan,hours,price / A,0-24,0.3 / B,0-24,0.1", "plan 'A' and plan 'B'.*--price-column"),
        ("from,to,price / 00:00,07:00,0.1 / 08:00,24:00,0.3", "no price for 07:00-08:00"),
        ("from,to,price / 00:00,08:00,0.1 / 07:00,24:00,0.3", "row 2 and row 3.*07:00-08:00"),
        ("from,to,price / 00:00,07:00,0.1 / 07:00,25:00,0.3", "row 3.*25:00"),
        ("from,to,price / 00:00,07:00,12p / 07:00,24:00,£0.30", "'12p' and '£0.30'"),
        ("from,to,price,note / 0,16,0.1, / 16,24,0.3,weekdays only", "no price for 16:00-24:00 on Sat-Sun"),
        ("when,price / Mon-Fri 22:00-07:00 and all weekend,0.1 / other times,0.3", "row 2.*not say clearly"),
        ("when,price / Fri 19:00 - Mon 07:00,0.1 / other times,0.3", "row 2.*not say clearly"),
        ("months,hours,price / Nov-Feb,16-19,0.3 / ,7-16,0.2 / all,other times,0.1", "'as above' or 'all'"),
        ("name,hours,price / Peak,7-19,0.3 / Off-peak,,0.1", "row 3.*has no time"),
        ("name,hours,price / Energy,0-24,0.3 / Standing charge,all day,0.3", "Standing charge"),
        ("period,price / 1,0.1 / 2,0.2 / 3,0.3", "column 'period'.*'from' and 'to'"),
        ("name,price / peak,0.3 / off-peak,0.1", "no column of dates or hours"),
        ("from,to,from,to,price / 0:00,7:00,19:00,24:00,0.1", "all hold times"),
        ("year,month,price / 2024,12,0.1 / 2025,1,0.2", "column 'year'"),
    ],
    ids=lambda value: value[:40],
)
def test_what_could_change_the_meaning_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_holidays_take_their_own_price_or_sundays(tmp_path):
    def noons(text):
        prices = read(tmp_path, text, holidays=[date(2024, 9, 24)])
        return prices.window(MONDAY, 0, 72, 0).per_kwh[12::24].tolist()

    assert noons("days,price / Mon-Sat,0.3 / Sun,0.1") == [0.3, 0.1, 0.3]
    assert noons("days,price / Mon-Sat,0.3 / Sun,0.1 / Bank holidays,0.05") == [0.3, 0.05, 0.3]


def test_a_season_that_is_left_out_matters_only_to_a_run_in_it(tmp_path):
    prices = read(tmp_path, "months,price / Jun-Sep,0.3")
    assert prices.first_day(0) == date(2024, 6, 3)
    assert prices.window(MONDAY, 0, 8 * 24, 24).per_kwh.tolist() == [0.3] * 9 * 24
    with pytest.raises(InputError, match="no price for 1 October"):
        prices.window(MONDAY, 0, 9 * 24, 0)


def test_the_description_says_what_was_understood(tmp_path):
    text = "Excludes VAT / name,days,hours,p/kWh / Peak,Mon-Fri,07:30-19:00,30 / Low,all,other times,10"
    description = read(tmp_path, text).description
    assert "Mon-Fri 0.3 from 07:30, 0.1 from 19:00; Sat-Sun 0.1 all day" in description
    assert "names or remarks: 'name', 'Excludes VAT'" in description


def test_a_workbook_may_have_a_sheet_for_each_kind_of_day(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Ask the energy manager"])
    for name, peak in (("Weekdays", 0.3), ("Weekends", 0.1)):
        sheet = book.create_sheet(name)
        for row in (["from", "to", "price"], [time(7), time(19), peak], [time(19), time(7), 0.1]):
            sheet.append(row)
    book.save(tmp_path / "tariff.xlsx")
    np.testing.assert_allclose(read_prices(tmp_path / "tariff.xlsx").window(MONDAY, 0, len(HOUR), 0).per_kwh, WEEKLY)
