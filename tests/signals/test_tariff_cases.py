"""Price files as users save them, each with the outcome that `expected.tsv` gives."""

import csv
from datetime import date
from pathlib import Path

import pytest

from wdn_rmpc.errors import InputError
from wdn_rmpc.signals import read_prices
from wdn_rmpc.signals.price_window import Start
from wdn_rmpc.signals.tabular.zones import named_zone

CASES = Path(__file__).parents[1] / "data" / "tariff-cases"
_, *ROWS = csv.reader((CASES / "expected.tsv").read_text("utf-8").splitlines(), delimiter="\t")


@pytest.mark.parametrize(("name", "flags", "outcome"), ROWS, ids=[row[0] for row in ROWS])
def test_a_file_is_read_right_or_refused(name, flags, outcome):
    words = flags.split()
    given = {flag[2:].removeprefix("price-"): value for flag, value in zip(words[::2], words[1::2], strict=True)}
    hours, day = 24 * int(given.pop("days")), given.pop("start", None)
    if outcome.startswith("refuse"):
        with pytest.raises(InputError, match=outcome.split()[1]):
            read_prices(CASES / name, **given)
        return
    prices = read_prices(CASES / name, **given)
    clock = (named_zone(given["timezone"]), True) if "timezone" in given else prices.clock
    start = Start.on(date.fromisoformat(day) if day else prices.first_day(0), 0, *clock)
    per_kwh = prices.since(start, hours, 0).per_kwh
    for pair in outcome.partition(" or ")[0].split():
        hour, price = pair.split("=")
        assert per_kwh[int(hour)] == pytest.approx(float(price))
