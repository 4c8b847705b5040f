"""A random tariff, written in a random layout, reads back the same or is refused."""

import calendar
import csv
import random
from datetime import date
from itertools import pairwise, product

import numpy as np
import pandas as pd

from wdn_rmpc.errors import InputError
from wdn_rmpc.signals import read_prices

DAY_TYPES = [
    [range(7)],
    [range(5), range(5, 7)],
    [range(5), [5], [6]],
    [range(4), range(4, 7)],
    [[d] for d in range(7)],
]
SEASONS = [[range(1, 13)], [range(6, 10), [10, 11, 12, 1, 2, 3, 4, 5]], [range(1, 4), [4], range(5, 13)]]
FIRST_DAY, DAYS = date(2024, 3, 25), 77


def random_tariff(rng):
    """Edges of bands in minutes, and a price for each season, type of day and band."""
    step = rng.choice([60, 60, 30])
    edges = sorted(rng.sample(range(0, 1440, step), rng.randint(2, 4)))
    seasons, day_types = rng.choice(SEASONS), rng.choice(DAY_TYPES)
    prices = np.array([rng.randint(5, 60) / 100 for _ in range(len(seasons) * len(day_types) * len(edges))])
    return step, edges, seasons, day_types, prices.reshape(len(seasons), len(day_types), -1)


def true_prices(edges, seasons, day_types, prices):
    times = pd.date_range(FIRST_DAY, periods=48 * DAYS, freq="30min")
    season = sum(i * times.month.isin(months) for i, months in enumerate(seasons))
    day_type = sum(i * times.day_of_week.isin(days) for i, days in enumerate(day_types))
    return prices[season, day_type, np.searchsorted(edges, 60 * times.hour + times.minute, side="right") - 1]


def spelled(rng, members, names, is_days):
    """Some spellings are in no language, or number the days: those must be refused."""
    first, last, style = names[members[0]], names[members[-1]], rng.random()
    if style < 0.02:
        return f"xq{members[0]}z"
    if style < 0.04 and is_days:
        return "-".join(dict.fromkeys([str(members[0] + 1), str(members[-1] + 1)]))
    if style < 0.4 and is_days and list(members) in ([0, 1, 2, 3, 4], [5, 6]):
        return rng.choice(["Weekdays", "working day"] if len(members) == 5 else ["weekend", "Week-ends"])
    if style < 0.7 and len(members) > 1:
        return first + rng.choice(["-", " to ", " – "]) + last
    return rng.choice([", ", "/", " & "]).join(names[member] for member in members)


def random_times(rng, step, edges):
    """The headers, and each row's cells with the minute whose price it gives."""
    clock = rng.choice(
        [
            lambda m: f"{m // 60:02}:{m % 60:02}",
            lambda m: f"{m // 60}.{m % 60:02}",
            lambda m: f"{(m // 60 - 1) % 12 + 1}:{m % 60:02} {'AM' if m % 1440 < 720 else 'PM'}",
        ]
    )
    bands, steps = list(pairwise([*edges, edges[0] or 1440])), range(0, 1440, step)
    return rng.choice(
        [
            (["from", "to"], [([clock(a), clock(b)], a) for a, b in bands]),
            (["Start", "End"], [([clock(a), clock((b - 1) % 1440)], a) for a, b in bands]),
            (["hours"], [([f"{clock(a)}-{clock(b)}"], a) for a, b in bands]),
            (["time"], [([clock(a)], a) for a in edges]),
            (["time"], [([clock(a)], a) for a in steps]),
            (["time ending"], [([clock(a + step)], a) for a in steps]),
            (["hour" if step == 60 else "period"], [([str(a // step + 1)], a) for a in steps]),
        ]
    )


def random_layout(rng, step, edges, seasons, day_types, prices):
    """Seasons and days each stand in a column, in the headers, or in headings above their rows."""
    names = rng.choice([(calendar.month_abbr, calendar.day_abbr), (calendar.month_name, calendar.day_name)])
    labels = [
        [spelled(rng, members, names[k], is_days=k == 1) for members in groups] if len(groups) > 1 else [""]
        for k, groups in enumerate((seasons, day_types))
    ]
    places = [rng.choice(["row", "header", "heading"]) if len(each) > 1 else "" for each in labels]
    time_headers, times = random_times(rng, step, edges)

    def cases(place):
        return list(product(*(range(len(labels[k])) if places[k] == place else [0] for k in range(2))))

    def texts(place, case):
        return [labels[k][case[k]] for k in range(2) if places[k] == place]

    header = [name for k, name in enumerate(["month", rng.choice(["day", "type"])]) if places[k] == "row"]
    header += time_headers + [" ".join(texts("header", case)) or "price" for case in cases("header")]
    order, rows = rng.sample(range(len(header)), len(header)), []
    for heading in cases("heading"):
        rows += [[text] for text in texts("heading", heading)] + [[header[j] for j in order]]
        for own, (cells, minute) in product(cases("row"), times):
            band = np.searchsorted(edges, minute, side="right") - 1
            values = [prices[(*np.sum([heading, own, case], axis=0), band)] for case in cases("header")]
            row = [*texts("row", own), *cells, *map("{:.2f}".format, values)]
            rows.append([row[j] for j in order])
    return rows


def test_a_tariff_reads_back_the_same_or_is_refused(tmp_path):
    path, refused = tmp_path / "tariff.csv", {}
    for seed in range(80):
        rng = random.Random(seed)
        step, *tariff = random_tariff(rng)
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, delimiter=rng.choice(",;\t")).writerows(random_layout(rng, step, *tariff))
        try:
            parts = read_prices(path).window(FIRST_DAY, 0, 24 * DAYS, 0).within_hours
        except InputError as error:
            refused[seed] = str(error)
            continue
        half_hours = np.repeat(parts, 2 // parts.shape[1], axis=1).ravel()
        np.testing.assert_array_equal(half_hours, true_prices(*tariff), f"seed {seed}:\n{path.read_text('utf-8')}")
    assert all(str(path) in message for message in refused.values())
    assert 0 < len(refused) < 20, refused
