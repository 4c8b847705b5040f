"""A plan opens with what to do now, and is made without the libraries that only a study needs."""

import subprocess
import sys
from dataclasses import replace

import pandas as pd
import pytest

import wdn_rmpc
from wdn_rmpc.report import plan_chart


@pytest.fixture(scope="module")
def plan(base_inp, base_model):
    return wdn_rmpc.plan(base_inp, {"T1": 3.2}, "2025-01-06 06:20", model=base_model)


def test_the_chart_opens_with_the_orders_for_this_hour(plan):
    def spell(link, kind, on_min, off_min, speed):
        times = [(pd.Timestamp(plan.start) + pd.Timedelta(minutes=at)).isoformat() for at in (on_min, off_min)]
        return "PU1", link, kind, *times, on_min / 60, off_min / 60, speed

    spells = [
        spell("A", "pump", 0, 10, 1.0),
        spell("A", "pump", 25, 90, 0.805),
        spell("B", "pump", 40, 100, 1.0),
        spell("V", "bypass", 10, 25, float("nan")),
    ]
    drawing = plan_chart.chart(replace(plan, pumps=pd.DataFrame(spells, columns=plan.pumps.columns)))
    downwards = sorted(drawing.texts, key=lambda text: -text.get_position()[1])
    assert " ".join(text.get_text().strip() for text in downwards).startswith(
        "Do now, from Mon 06:20 until 07:00 Station PU1: pump A at 100% speed until 06:30, then off until 06:45, then "
        "at 80.5% speed; pump B off; bypass V shut until 06:30, then open until 06:45, then shut."
    )


def test_a_plans_orders_wait_for_no_import_that_they_do_not_need():
    modules = "wdn_rmpc.cli, wdn_rmpc.cli.terminal, wdn_rmpc.planning.planner, wdn_rmpc.report.plans"
    code = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    unneeded = {"scipy.optimize", "scipy.special", "wntr", "jinja2", "loky", "clarabel", "osqp", "matplotlib"}
    assert unneeded & set(loaded) == set()
