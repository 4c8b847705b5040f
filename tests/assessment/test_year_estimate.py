"""The estimator, on years whose every week is known."""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from wdn_rmpc.assessment.estimate import Estimate, saving
from wdn_rmpc.assessment.options import PLANS, Option
from wdn_rmpc.assessment.predictors import Predictors, ideal_pumping_m3
from wdn_rmpc.assessment.procedure import _table
from wdn_rmpc.report.assessment import advice


def a_year(random):
    by_week = np.column_stack([random.lognormal(5, 0.5, 52), random.normal(1500, 300, 52)])
    return Predictors(by_week, by_week.sum(axis=0))


def test_the_range_covers_the_year_nineteen_times_in_twenty():
    random, covered = np.random.default_rng(0), []
    for predictors in (a_year(random) for _ in range(10)):
        weeks = predictors.sample(6)
        for _ in range(40):
            rules, plans = predictors.by_week @ [0, 0.2], predictors.by_week @ [-0.15, 0.2]
            rules = rules + 20 * np.cos(np.arange(52) * 2 * np.pi / 52)  # a season that no predictor knows
            ours, real = ([pd.Series(each + random.normal(0, 3, 52)) for each in (rules, plans)] for _ in range(2))
            low, high = saving(ours[0], ours[1][weeks], predictors).range
            covered.append(low < real[0].sum() - real[1].sum() < high)
    assert 0.92 < np.mean(covered) < 0.985


def test_the_sample_spans_the_year_and_an_exact_law_is_recovered():
    predictors = a_year(np.random.default_rng(1))
    weeks, ranks = predictors.sample(13), predictors.by_week[:, 0].argsort().argsort()
    assert sorted(ranks[weeks] // 4) == list(range(13))
    assert predictors.by_week[weeks].mean(axis=0) == pytest.approx(predictors.of_year / 52, rel=0.01)
    costs = pd.Series(predictors.by_week @ [-0.15, 0.2])
    assert Estimate.of_year(costs[weeks], predictors).range == pytest.approx((costs.sum(),) * 2)


def test_drives_are_ranked_by_the_payback_of_what_they_add():
    predictors = a_year(np.random.default_rng(2))
    options = [
        PLANS,
        *(Option(f"drive:{i}", "robust", (i,), (str(i),), price) for i, price in enumerate((9, 900, 100))),
    ]
    of_a_year = pd.Series(predictors.by_week[:, 1] / predictors.of_year[1])
    bills = {"rules": 1000, "robust-fixed": 800, "robust-0": 500, "robust-1": 700, "robust-2": 750}
    costs = {key: bill * of_a_year for key, bill in bills.items()}
    serving = set(bills) - {"robust-0"}
    table = _table(options, costs, dict.fromkeys(bills, pd.Series()), serving, predictors)
    assert table.option.tolist() == ["robust-fixed", "drive:2", "drive:1", "drive:0"]
    np.testing.assert_allclose(table.saving_per_year, [200, 250, 300, np.nan])
    np.testing.assert_allclose(table.payback_years, [np.nan, 2, 9, np.nan])

    # Plans that leave consumers short are cheap, and no drive's payback is counted from them.
    table = _table(options, costs, dict.fromkeys(bills, pd.Series()), serving - {PLANS.key}, predictors)
    assert table.payback_years.isna().all() and table.saving_per_year.count() == 2


def test_a_sure_saving_with_drives_is_advised_though_neither_step_is_sure():
    options = {"robust-fixed": PLANS, "drive:P": Option("drive:P", "robust", (0,), ("P",))}
    columns = ["option", "saving_per_year", "saving_low", "saving_high", "added_low"]
    table = pd.DataFrame([["robust-fixed", 50, -10, 110, np.nan], ["drive:P", 100, 40, 160, -5]], columns=columns)
    found = SimpleNamespace(table=table, options=options, cost_per_year=1000, currency="EUR")
    assert advice(found)[0].startswith("Plans, a drive on P: this saves 100 EUR")


def test_the_ideal_load_shift_is_the_best_of_all_schedules():
    price, demand = np.array([3.0, 1, 4, -1, 5, 9]), np.array([1.0, 2, 1, 1, 2, 1])
    rises = ((np.array(pumped), np.cumsum(pumped - demand)) for pumped in product(range(4), repeat=6))
    best = min(price @ pumped for pumped, rise in rises if rise[-1] == 0 and np.ptp(rise) <= 2)
    assert price @ ideal_pumping_m3(price, demand, 3, 2) == pytest.approx(best)
