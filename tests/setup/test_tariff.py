"""A study's prices: written in it, by station, billed by the step, and on the network's clock."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import edited

import wdn_rmpc
from wdn_rmpc import Hour, InputError
from wdn_rmpc.config.template import write_template
from wdn_rmpc.results.store import identity
from wdn_rmpc.setup.forecaster import Forecaster
from wdn_rmpc.setup.opened import Setup

BANDS = """
[prices]
price_per_kwh = 0.1
holidays = [2024-10-02]
seasons = { winter = "Oct-Mar" }
[[prices.bands]]
days = "Mon-Fri"
months = "winter"
hours = "07:30-19:00"
price_per_kwh = 0.3
"""
# The same hour as 0.1 until half past seven, and 0.3 from then on.
HALVES = "[PATTERNS]\n" + "".join(f" HALVES {1 if n < 15 else 3}\n" for n in range(48))
HALVES += "[TIMES]\n Pattern Timestep 0:30\n[ENERGY]\n Global Price 0.1\n Global Pattern HALVES\n"


@pytest.fixture(autouse=True)
def town(base_inp, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(base_inp, "town.inp")
    Path("halves.inp").write_text(edited(add=HALVES))
    Path("night.csv").write_text("time,price\n00:00,0.1\n07:30,0.3\n")
    quarters = pd.date_range("2024-05-01", periods=4 * 72, freq="15min")
    rows = (f"{time},{100 if time.hour + time.minute / 60 < 7.5 else 300}" for time in quarters)
    Path("market.csv").write_text("\n".join(["time,EUR/MWh", *rows]))


def study(text, network="town.inp"):
    Path("town.toml").write_text(f'network = "{network}"\ndays = 2\n{text}', "utf-8")
    return wdn_rmpc.load_study("town.toml")


def tariff(text, network="town.inp"):
    return Setup.of(study(text, network)).forecaster.tariff


def test_a_tariff_in_the_study_is_billed_and_saved(base_model):
    written = study('start = 2024-09-30\ncontrollers = ["rules"]' + BANDS).model_copy(update={"days": 3})
    results = wdn_rmpc.run(written, "out", model=base_model, jobs=1)
    hours = results.timeseries
    assert hours.price[[12, 31, 36, 60]].tolist() == pytest.approx([0.1, 0.2, 0.3, 0.1])
    assert hours.time[36] == "2024-10-01T12:00"
    assert results.study.prices == written.prices
    assert not results.details["price_notice"]


def test_a_run_without_a_start_says_its_day():
    assert "the run begins on Monday 2024-01-01" in tariff(BANDS).description


@pytest.mark.parametrize(
    ("text", "network"),
    [('[prices]\nfile = "night.csv"', "town.inp"), ('[prices]\nfile = "market.csv"', "town.inp"), ("", "halves.inp")],
)
def test_each_step_is_billed_at_its_own_price(text, network):
    steps = {"step_s": np.array([1200, 1200, 1200]), "step_pump_kwh": np.array([[6.0], [2.0], [0.0]])}
    done = Hour(np.zeros(1), np.zeros(1), 8.0, pump_kwh=np.array([8.0]), **steps)
    real, ideal = tariff(text, network), tariff(f"{text}\n[pumps]\nideal = true", network)
    assert real.bill(7, done) == pytest.approx((0.2, 6 * 0.1 + 2 * 0.2))
    assert ideal.bill(7, done) == pytest.approx((0.2, 8 * 0.2))
    assert real.ahead(6, 3, 1).ravel() == pytest.approx([0.1, 0.2, 0.3])


def test_each_station_pays_its_own_meter():
    Path("two.inp").write_text(edited((" R1  10", " R1  10\n R2  12"), add="[PUMPS]\n PU2 R2 J4 HEAD HC1"))
    text = '[stations.PU2]\ncontrol = true\n[prices]\nfile = "market.csv"\nadd_per_kwh = 0.05\n'
    setup = Setup.of(study(text + '[prices.stations.PU2]\nfile = "night.csv"', "two.inp"))
    assert setup.forecaster.tariff.ahead(6, 1, 2)[0] == pytest.approx([0.15, 0.1])
    steps = {"step_s": np.array([1800, 1800]), "step_pump_kwh": np.array([[1.0, 0.0], [0.0, 10.0]])}
    done = Hour(np.zeros(1), np.zeros(2), 11.0, pump_kwh=np.array([1.0, 10.0]), **steps)
    assert setup.forecaster.tariff.bill(7, done) == pytest.approx((0.225, 0.15 + 3.0))

    before = identity(setup.study, None, False)
    Path("night.csv").write_text("time,price\n00:00,0.2\n07:30,0.3\n")
    assert identity(setup.study, None, False) != before


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[prices]\nfile = "market.csv"\ncolumn = "NOK"', r"town.toml: .*fits prices.column 'NOK'"),
        ('[prices]\nfile = "market.csv"\nunit = "therm"', "prices.unit 'therm'"),
        ('[prices]\ntimezone = "Londn"', "prices.timezone 'Londn'"),
        ('start = 2025-01-01\n[prices]\nfile = "market.csv"', r"expired. The last is for 2024-05-03 23:45.* start\.$"),
        ('[prices.stations.PU1]\nfile = "market.csv"\ncolumn = "NOK"', "prices.stations.PU1.column 'NOK'"),
        ("[prices.stations.PU2]\nprice_per_kwh = 1", "no station 'PU2'. Did you mean 'PU1'"),
        ('[prices.stations.PU1]\ncolumn = "EUR"', "PU1.column describes a file"),
        ('[prices]\nfile = "night.csv"\nprice_per_kwh = 1', "not both"),
        ('[prices]\nfile = "market.csv"\npublished_at = "teatime"', "published_at is 'teatime'"),
        (BANDS.replace("price_per_kwh = 0.1", ""), "prices.bands: there is no price for"),
        (BANDS.replace("Mon-Fri", "Mon-Fry"), "prices.bands.1.days: 'Mon-Fry'"),
        (BANDS.replace('"winter"', '"summer"'), r"season 'summer'.*\[prices.seasons\]"),
        (BANDS.replace("Oct-Mar", "cold"), "prices.seasons: 'cold'"),
        (BANDS + "[[prices.bands]]\nprice_per_kwh = 0.2", "band 1 and band 2"),
    ],
    ids=lambda text: text[-25:],
)
def test_an_error_names_the_key(text, message):
    with pytest.raises(InputError, match=message) as refusal:
        tariff(text)
    assert "--" not in str(refusal.value)


def test_an_error_names_the_flag_that_was_given(cli):
    study('[prices]\nfile = "market.csv"')
    assert "--price-column 'NOK'" in cli("run", "town.toml", "--price-column", "NOK").output


def test_the_hour_of_publication_is_a_setting():
    late = tariff('[prices]\nfile = "market.csv"\npublished_at = 16:00:00')
    assert [late.is_known(hour, 24).sum() for hour in (15, 16)] == [9, 24]
    assert late.published_at == "16:00"


def test_the_templates_example_reads_a_download_in_two_currencies():
    times = pd.date_range("2024-03-20", periods=24 * 14, freq="h")
    rows = (f"{time - pd.Timedelta(hours=1)};{time};DK1;746,00;100,00" for time in times)
    Path("prices.csv").write_text("\n".join(["HourUTC;HourDK;PriceArea;SpotPriceDKK;SpotPriceEUR", *rows]))
    write_template(wdn_rmpc.load_study("town.inp", identification={"days": 4}), Path("new.toml"))
    text = Path("new.toml").read_text()
    for key in ("start", 'file = "prices', "column", "day_ahead"):
        text = text.replace(f"# {key}", key)
    Path("new.toml").write_text(text)
    assert Setup.of(wdn_rmpc.load_study("new.toml")).forecaster.tariff.ahead(0, 1, 1) == pytest.approx(0.1)


@pytest.mark.parametrize("source", ['file = "night.csv"', "", BANDS.split("\n", 2)[2].replace("Mon-Fri", "all")])
@pytest.mark.parametrize(
    ("time", "start", "half_past_seven"),
    [
        ("2024-10-15T03:00Z", "2024-10-15T05:00+02:00", 2),
        ("2024-10-26 23:00", "2024-10-26T23:00+02:00", 9),  # the night has an hour more
        ("2024-10-27T01:00Z", "2024-10-27T02:00+01:00", 5),
        ("2024-03-30T17:00-05:00", "2024-03-30T23:00+01:00", 7),
    ],
)
def test_a_plan_keeps_a_repeating_tariff_on_the_local_clock(source, time, start, half_past_seven):
    local = study(f'[prices]\ntimezone = "Europe/Copenhagen"\n{source}', "halves.inp")
    forecaster, clock = Forecaster.for_plan(local, Setup.of(local).controlled, time)
    assert clock.after(0).isoformat(timespec="minutes") == start
    assert forecaster.tariff.ahead(half_past_seven - 1, 3, 1).ravel() == pytest.approx([0.1, 0.2, 0.3])


def test_a_run_follows_the_clock_through_its_change():
    prices = tariff('start = 2024-03-30\n[prices]\nfile = "night.csv"\ntimezone = "Europe/London"')
    assert prices.ahead(0, 48, 1)[[7, 30], 0] == pytest.approx([0.2, 0.2])
    assert prices.local_time[30] == "2024-03-31T07:00+01:00"


def test_a_meter_may_keep_utc_all_year():
    Path("night.csv").write_text("time (GMT),price\n00:00,0.1\n07:30,0.3\n")
    prices = tariff('start = 2024-07-01\n[prices]\nfile = "night.csv"\ntimezone = "Europe/London"')
    assert prices.ahead(7, 2, 1).ravel() == pytest.approx([0.1, 0.2])


def test_an_offset_without_a_zone_is_kept_and_doubted():
    plain = study('[prices]\nfile = "night.csv"')
    forecaster, clock = Forecaster.for_plan(plain, Setup.of(plain).controlled, "2024-10-15T03:00+02:00")
    assert clock.after(0).isoformat() == "2024-10-15T03:00:00+02:00"
    assert "UTC+02:00; give --timezone" in forecaster.tariff.description


def test_a_study_may_name_the_time_columns():
    rows = (f"2024-05-0{1 + n // 96},{n // 4 % 24},{n % 4 + 1},{n / 10}" for n in range(2 * 96))
    Path("quarters.csv").write_text("\n".join(["Data,Godzina,Kwadrans,PLN/kWh", *rows]))
    text = '[prices]\nfile = "quarters.csv"\ncolumn = "PLN"\n'
    with pytest.raises(InputError, match=r"time.columns"):
        tariff(text)
    for names in ('["Data", "Godzina", 3]', '"Data, Godzina, Kwadrans"'):
        assert tariff(f"{text}time_columns = {names}").windows[0].per_kwh[1] == pytest.approx(0.55)
