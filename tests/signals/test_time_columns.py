"""Columns of times are told by their values, or else named by the user."""

from datetime import date

import numpy as np
import pytest

from wdn_rmpc.errors import InputError
from wdn_rmpc.signals import read_demand, read_prices

ONTARIO = (
    "\\\\Yearly HOEP OR Predispatch Report,,,,\n\\\\Created at 2025-01-31 08:02:11,,,,\n\\\\For 2024,,,,\n"
    "Date,Hour,HOEP,Hour 1 Predispatch,OR 10 Min Sync"
)
JAPAN = "受渡日,時刻コード,売り入札量(kWh),システムプライス(円/kWh),エリアプライス東京(円/kWh)"


def save(folder, header, row, count=24, days=2, encoding="utf-8"):
    """Each row's price is the hours since the first midnight, plus 10.5."""
    rows = [
        row.format(d=17 + d, i=i, n=i + 1, k=d * count + i + 1, h=i // 4, q=i % 4 + 1, p=10.5 + 24 * (d + i / count))
        for d in range(days)
        for i in range(count)
    ]
    (folder / "file.csv").write_text("\n".join([header, *rows]), encoding)
    return folder / "file.csv"


def assert_right(path, count=24, days=2, **settings):
    prices = read_prices(path, unit="kWh", **settings)
    parts = prices.window(date(2024, 6, 17), 0, 24 * days, 0).within_hours
    np.testing.assert_allclose(parts.ravel(), 10.5 + np.arange(days * count) * 24 / count)


@pytest.mark.parametrize("count", [24, 48, 96])
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Data,Okres,Cena", "2024-06-{d},{n},{p}"),
        ("Data,Cena,No", "2024-06-{d} 00:00:00,{p},{i}"),
        ("index,Date,Block,Price", "{k},2024-06-{d},{n},{p}"),
        ("year,month,day,TP,Price", "2024,6,{d},{n},{p}"),
        ("Date,Interval length,Blok,Price", "2024-06-{d},30,{n},{p}"),
        ("Data,Okres,Cena", "2024-06-{d},H{n},{p}"),
        ("", "2024-06-{d},{n},{p}"),
    ],
)
def test_periods_are_found_under_any_header(tmp_path, header, row, count):
    assert_right(save(tmp_path, header, row, count), count)


@pytest.mark.parametrize("count", [24, 48, 96])
def test_a_tariff_may_number_its_periods_under_any_header(tmp_path, count):
    assert_right(save(tmp_path, "コマ,価格", "{n},{p}", count, days=1), count, days=1)


@pytest.mark.parametrize("column", ["HOEP", "Hour 1"])
def test_a_price_may_have_hour_in_its_name(tmp_path, column):
    assert_right(save(tmp_path, ONTARIO, "2024-06-{d},{n},{p:.2f},{p:.2f},0.2"), column=column)


def test_japans_market(tmp_path):
    row = "2024/06/{d},{n},15558150,9.5,{p}"
    assert_right(save(tmp_path, JAPAN, row, 48), 48, column="東京")
    with pytest.raises(InputError, match="save the file as UTF-8"):
        read_prices(save(tmp_path, JAPAN, row, 48, encoding="cp932"), column="東京")


@pytest.mark.parametrize(
    ("header", "row", "count", "days", "names"),
    [
        ("Data,Godzina,Kwadrans,Cena", "2024-06-{d},{h},{q},{p}", 96, 2, ["Data", "Godz", "Kwadrans"]),
        ("Rok,Mies,Dzien,Godzina,Cena", "2024,6,{d},{n},{p}", 24, 2, ["Rok", "Mies", "Dzien", "Godzina"]),
        ("Data,Ranga,Okres,Cena", "2024-06-{d},{i},{n},{p}", 24, 2, ["3"]),
        ("Krok,Cena", "{i},{p}", 48, 1, ["Krok"]),
    ],
)
def test_the_advice_to_name_the_columns_works(tmp_path, header, row, count, days, names):
    path = save(tmp_path, header, row, count, days)
    with pytest.raises(InputError, match="--price-time-columns"):
        read_prices(path, column="Cena")
    assert_right(path, count, days, column="Cena", time_columns=names)


def test_a_tariffs_from_and_to_may_be_named(tmp_path):
    (tmp_path / "tariff.csv").write_text("Cena,Koniec,Od\n0.3,19,7\n0.1,7,19")
    prices = read_prices(tmp_path / "tariff.csv", time_columns=["Od", "Koniec"])
    assert prices.window(None, 0, 24, 0).per_kwh[[6, 7, 18, 19]].tolist() == [0.1, 0.3, 0.3, 0.1]


def test_demand_has_its_own_flag(tmp_path):
    path = save(tmp_path, "Data,Godzina,Kwadrans,Q", "2024-06-{d},{h},{q},{q}.5", 96)
    with pytest.raises(InputError, match="--demand-time-columns"):
        read_demand(path, column="Q")
    with pytest.raises(InputError, match=r"--demand-time-columns has 'Hour'.*'Godzina'"):
        read_demand(path, time_columns=["Data", "Hour"])
    series = read_demand(path, time_columns=["Data", "Godzina", "Kwadrans"]).series
    assert series.hourly(series.first_s, 2).tolist() == [3, 3]
