"""Prices in a run: repeating tables, dates, gaps, and what is published when."""

from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from wdn_rmpc.errors import InputError
from wdn_rmpc.signals import Prices, paper_prices, read_prices
from wdn_rmpc.signals.prices import RepeatingPrices


def counting_prices(folder: Path, blank: int | None = None, drop: int | None = None) -> Prices:
    """Five days from 1 May 2024, in which each hour's price per kWh is its number."""
    times = pd.date_range("2024-05-01", periods=120, freq="h")
    rows = [f"{time},{'' if i == blank else i}" for i, time in enumerate(times) if i != drop]
    path = folder / "prices.csv"
    path.write_text("\n".join(["time,EUR/kWh", *rows]))
    return read_prices(path)


def test_a_table_repeats_from_the_networks_clock() -> None:
    prices = RepeatingPrices("a day", "", np.arange(24.0))
    assert prices.first_day(7) is None
    assert prices.window(None, 22, 3, 1).per_kwh.tolist() == [22, 23, 0, 1]
    assert prices.window(None, 6.5, 2, 0).per_kwh.tolist() == [6.5, 7.5]
    assert paper_prices().window(None, 0, 24, 0).per_kwh.mean() == pytest.approx(0.6446, abs=1e-4)


def test_the_start_is_aligned_with_the_networks_clock(tmp_path: Path) -> None:
    prices = counting_prices(tmp_path)
    assert (prices.first_day(7), prices.currency) == (date(2024, 5, 1), "EUR")
    window = prices.window(date(2024, 5, 2), 7, 2, 0)
    assert window.per_kwh.tolist() == [31, 32]
    assert window.local_time == ["2024-05-02T07:00", "2024-05-02T08:00"]


def test_tomorrow_is_unknown_until_it_is_published(tmp_path: Path) -> None:
    window = counting_prices(tmp_path).window(None, 0, 24, 24)
    at_13, at_16 = (window.adjusted(publication_hour=hour) for hour in (13, 16))
    assert at_13.known(12, 24).tolist() == [*range(12, 24), *range(12)]
    assert at_13.known(13, 24).tolist() == list(range(13, 37))
    assert at_16.known(15, 24).tolist() == [*range(15, 24), *range(15)]
    assert at_16.known(16, 24).tolist() == list(range(16, 40))
    assert window.known(12, 24).tolist() == list(range(12, 36))


@pytest.mark.parametrize(("gap", "row"), [({"blank": 30}, "row 32"), ({"drop": 30}, "row 31")])
def test_a_gap_matters_only_inside_the_run(tmp_path: Path, gap: dict[str, int], row: str) -> None:
    prices = counting_prices(tmp_path, **gap)
    with pytest.raises(InputError, match=f"{row}: there is no .* for 2024-05-02 06:00"):
        prices.window(None, 0, 48, 24)
    window = prices.window(None, 0, 24, 24)
    assert np.flatnonzero(window.filled).tolist() == [30]
    assert window.per_kwh[30] == 6


@pytest.mark.parametrize("start", [date(2024, 4, 30), date(2024, 5, 5), date(2030, 1, 1)])
def test_a_run_outside_the_file_is_told_its_span(tmp_path: Path, start: date) -> None:
    with pytest.raises(InputError, match=r"2024-05-01 00:00 to 2024-05-06 00:00.*--start"):
        counting_prices(tmp_path).window(start, 0, 48, 24)
