"""Time the EPANET plant and the closed loop against bare EPANET.

    python experiments/loop_speed.py NETWORK.inp

Bare EPANET steps the untouched file through a week and reads nothing. The plant delivers the flows that `ctmpc1`
asked for in such a week. Times are CPU time on one thread, the least of several turns.
"""

import argparse
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from contextlib import chdir
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits
from wntr.epanet.toolkit import ENepanet
from wntr.epanet.util import EN

import wdn_rmpc
from wdn_rmpc.setup.opened import Setup
from wdn_rmpc.setup.surrogate import identify_model
from wdn_rmpc.simulation.scenarios import scenarios_of
from wdn_rmpc.simulation.tasks import Bench, list_tasks

TURNS = 3


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def bare_week(path: Path) -> None:
    engine = ENepanet()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        engine.ENopen(str(path), "bare.rpt", "")
        engine.ENsettimeparam(EN.DURATION, 168 * 3600)
        engine.ENopenH()
        engine.ENinitH(0)
        engine.ENrunH()
        while engine.ENnextH():
            engine.ENrunH()
        engine.ENcloseH()
        engine.ENclose()


def closed_loop(path: Path, model: wdn_rmpc.Model, days: int) -> Callable[[], dict]:
    setup = Setup.of(wdn_rmpc.load_study(path, days=days, controllers=["ctmpc1"]))
    return lambda: Bench(setup, model, model).perform(list_tasks(setup.study, ["ctmpc1"])[0]).run.columns


def peak_mb(work: Callable[[], object]) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def measure(path: Path) -> None:
    setup = Setup.of(wdn_rmpc.load_study(path))
    model = identify_model(setup.study.identification, setup.controlled)
    week, ten_weeks = closed_loop(path, model, 7), closed_loop(path, model, 70)
    columns = week()
    flows = np.array([columns[f"request_lps:{name}"] for name in model.station_names]).T

    def plant_week() -> None:
        with scenarios_of(setup).plant(list_tasks(setup.study, ["ctmpc1"])[0].episode, own_rules=False) as plant:
            for flow in flows:
                plant.step(wdn_rmpc.Decision(flow))

    works = lambda: bare_week(path), plant_week, week
    bare, plant, short = np.min([[seconds(work) for work in works] for _ in range(TURNS)], axis=0)
    long = seconds(ten_weeks)
    print(f"{'a bare week':32}{bare:8.3f} s")
    print(f"{'a controlled week, plant only':32}{plant:8.3f} s {plant / bare:6.1f} times the bare week")
    print(f"{'70 days in closed loop':32}{long:8.3f} s {long / short:6.1f} times 7 days")
    print(f"Python's memory peaks at {peak_mb(week):.1f} MB for 7 days, and {peak_mb(ten_weeks):.1f} MB for 70.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("network", type=Path)
    with threadpool_limits(1):
        measure(parser.parse_args().network.resolve())
