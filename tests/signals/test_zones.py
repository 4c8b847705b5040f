"""A zone in a header or a title places the prices, or is refused."""

from datetime import UTC, date, datetime

import pandas as pd
import pytest

from wdn_rmpc.errors import InputError
from wdn_rmpc.signals import read_prices
from wdn_rmpc.signals.price_window import Start
from wdn_rmpc.signals.tabular.zones import named_zone

JULY = pd.date_range("2025-07-01", periods=24, freq="h")


def read(folder, head, times=JULY, **settings):
    path = folder / "prices.csv"
    rows = [f"{time:%Y-%m-%d %H:%M},{i}" for i, time in enumerate(times)]
    path.write_text("\n".join([head if "/MWh" in head else f"{head},$/MWh", *rows]), "utf-8")
    return read_prices(path, **settings)


def offset_h(prices):
    return (datetime(2025, 7, 1, tzinfo=UTC).timestamp() - prices.series.first_s) / 3600


@pytest.mark.parametrize(
    ("head", "hours"),
    [
        ("Time (EST)", -5),
        ("time_edt", -4),
        ("TimeAEST", 10),
        ("Time (EST/EDT)", -4),
        ("Time (ET)", -4),
        ("Time (CST/CDT)", -5),
        ("datetime_beginning_ept", -4),
        ("(UTC-05:00) Eastern Time\nTime", -4),
        ("UTC - 5 minute prices\nTime", 0),
        ("Time (CET)", 2),
        ("Time (GMT/BST)", 1),
        ("Time JST", 9),
        ("Time (ACST)", 9.5),
        ("Time (UTC+10)", 10),
        ("Time (GMT − 3)", -3),
        ("Time (UTC+5.5)", 5.5),
        ("Time (+05:45)", 5.75),
        ("Time (CST = UTC+8)", 8),
        ("Time (US/Pacific)", -7),
        ("Time (Etc/GMT+5)", -5),
        ("Time (Eastern Standard Time)", -5),
        ("SETTLEMENTDATE", 10),
        ("Time,$/MWh (PST)", -8),
        ("All times in AEST\nTime", 10),
        ("Australian Eastern Daylight Time\nTime", 11),
        ("Prices in Pacific Time\nTime", -7),
        ("Exported 2025-07-02 08:00 UTC; times are EST\nTime", -5),
        ("Exported 2025-07-02 08:00 EST\nTime", 3),
        ("Est. prices for PT and HB WEST in the wet season excl. GST and PST plus HST\nTime", 3),
        ("Date et heure", 3),
    ],
)
def test_the_files_zone_goes_before_the_networks(tmp_path, head, hours):
    assert offset_h(read(tmp_path, head, timezone="Africa/Nairobi")) == hours


@pytest.mark.parametrize("head", ["Time (CST)", "Time IST", "Times are AST\nTime", "Time (NPT)", "Time (EST or PST)"])
def test_an_unclear_zone_is_refused(tmp_path, head):
    for timezone in (None, "Europe/Paris"):
        with pytest.raises(InputError, match=r"which time zone is meant by '[A-Z]{3}.*UTC\+8"):
            read(tmp_path, head, timezone=timezone)


@pytest.mark.parametrize(
    ("name", "timezone", "hours"),
    [("CST", "America/Chicago", -6), ("CST", "Asia/Shanghai", 8), ("IST", "Asia/Kolkata", 5.5)],
)
def test_the_networks_zone_settles_its_own_abbreviation(tmp_path, name, timezone, hours):
    assert offset_h(read(tmp_path, f"Time ({name})", timezone=timezone)) == hours


@pytest.mark.parametrize("zone", ["Etc/GMT+5", "America/New_York"])
def test_a_clock_change_shows_whether_the_file_keeps_summer_time(tmp_path, zone):
    times = pd.date_range("2025-03-08", periods=72, freq="h", tz=zone)
    series = read(tmp_path, "Time (EST)", times).series
    assert series.start_s.tolist() == [time.timestamp() for time in times]


def test_a_tariff_may_keep_standard_time(tmp_path):
    (tmp_path / "tariff.csv").write_text("hours,price\n14:00-20:00 AEST,0.3\nother times,0.1")
    start = Start.on(date(2025, 1, 6), 0, named_zone("Australia/Sydney"), True)
    per_kwh = read_prices(tmp_path / "tariff.csv").since(start, 24, 0).per_kwh
    assert per_kwh[[14, 15, 20, 21]].tolist() == [0.1, 0.3, 0.3, 0.1]
