"""A band without a price is refused at its own row, in any layout. A slash stands for the end of a line."""

from datetime import date
from itertools import product

import pytest

from wdn_rmpc.errors import InputError
from wdn_rmpc.signals import read_prices

LAYOUTS = [
    "name,from,to,EUR/kWh / Night,22:00,06:00,{} / Peak,16:00,20:00,{} / Day,other times,,{}",
    "EUR/kWh,from,to / {},other times, / {},22,6 / {},16,20",
    "22:00-06:00,{} / 16:00-20:00,{} / other times,{}",
    "when,price / Night 22:00-06:00,{} / Weekday peak 4pm-8pm,{} / other times,{}",
    "days,price / Sat,{} / Sun,{} / other days,{}",
    "days,hours,Hinta / Weekend,all day,{} / Mon-Fri,16:00-20:00,{} / all,other times,{}",
    "name,months,price / Winter,Nov-Feb,{} / Summer,Jun-Aug,{} / Rest,other months,{}",
    "hours,weekday,weekend / 16:00-20:00,{},{} / other times,{},{}",
    "days,16:00-20:00,other times / Mon-Fri,{},{} / Sat-Sun,{},{}",
    "Jun-Sep / hours,price / 16:00-20:00,{} / other times,{} / Oct-May / 16:00-20:00,{} / other times,{}",
    "band,price,Weekdays,Weekends / Red,{},16:00-19:00,- / Amber,{},07:00-16:00,- / Green,{},other times,All day",
]


def read(folder, text):
    path = folder / "tariff.csv"
    path.write_text(text.replace(" / ", "\n"), "utf-8")
    return read_prices(path)


@pytest.mark.parametrize("layout", LAYOUTS, ids=lambda layout: layout[:30])
def test_a_missing_price_is_refused_at_its_row(tmp_path, layout):
    prices = ["0.11", "0.22", "0.33", "0.44"][: layout.count("{}")]
    whole = layout.format(*prices)
    read(tmp_path, whole)
    for price, blank in product(prices, ["", "n/a", "-", "tbc", "#REF!", "0.3O"]):
        row = whole[: whole.index(price)].count(" / ") + 1
        with pytest.raises(InputError, match=rf"row {row}, .*'{blank}' is not a"):
            read(tmp_path, whole.replace(price, blank))


def test_a_blank_band_does_not_take_the_price_of_the_whole_day(tmp_path):
    with pytest.raises(InputError, match="row 3"):
        read(tmp_path, "name,hours,price / Standard,all day,0.1 / Peak,16:00-20:00,")


@pytest.mark.parametrize(
    "text",
    [
        "hours,weekday,weekend / 07:00-19:00,0.3,- / 19:00-07:00,0.2,- / all day,,0.1",
        "days,hours,weekday,weekend / Mon-Fri,07:00-19:00,0.3, / Mon-Fri,other times,0.2, / Sat-Sun,all day,,0.1",
    ],
)
def test_a_cell_may_be_blank_where_another_row_names_its_times(tmp_path, text):
    friday_on = read(tmp_path, text).window(date(2024, 6, 21), 0, 48, 0).per_kwh
    assert friday_on[[3, 12, 36]].tolist() == [0.2, 0.3, 0.1]
