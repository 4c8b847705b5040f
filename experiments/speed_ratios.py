"""The five waits that users meet, each as a ratio to a yardstick that is measured beside it.

    python experiments/speed_ratios.py [ctown.inp]

The two rows on a large network need its file. Times are CPU time on one thread, so other work on the machine does
not count, and the two sides of a ratio take turns. Needs Linux or macOS, which tell a child process's CPU time.
"""

import argparse
import itertools
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import piqp
from loop_speed import bare_week, seconds
from solver_problems import paper_problem
from threadpoolctl import threadpool_limits

import wdn_rmpc
from wdn_rmpc.control.context import Context
from wdn_rmpc.control.registry import kind_of
from wdn_rmpc.control.solvers.chain import compile_kernels
from wdn_rmpc.control.solvers.inequalities import Inequalities
from wdn_rmpc.control.solvers.sparse import SparseForm
from wdn_rmpc.plants.outline import outline_of
from wdn_rmpc.setup.controllers import factory_of
from wdn_rmpc.setup.opened import Setup
from wdn_rmpc.setup.surrogate import identify_model
from wdn_rmpc.simulation.scenarios import scenarios_of
from wdn_rmpc.simulation.tasks import Bench, list_tasks

HOURS, TURNS = 48, 5


def show(work: str, yardstick: str, ours_s: float, theirs_s: float) -> None:
    ratio = f"{ours_s / theirs_s:.1f} times as long" if ours_s > theirs_s else f"{theirs_s / ours_s:.1f} times as fast"
    print(f"{work:36}{ours_s:9.4f} s   {yardstick:28}{theirs_s:9.4f} s   {ratio}", flush=True)


def dfmpc_hours(name: str, model: wdn_rmpc.Model) -> Iterator[float]:
    """The time of each whole decision in closed loop: building, solving, checking, and any second solve."""
    setup = Setup.of(wdn_rmpc.load_study(name))
    context = Context(None, model, setup.limits, setup.study.tuning, HOURS, lambda: model)
    controller, decisions = factory_of(kind_of("dfmpc"))(context), []
    with scenarios_of(setup).plant(list_tasks(setup.study, ["dfmpc"])[0].episode, own_rules=False) as plant:
        for hour in range(HOURS):
            observation = setup.forecaster.observe(
                model, hour, pattern_hour=hour, levels_m=np.array(plant.levels_m), peak_kw=0.0, switches={}
            )
            yield seconds(lambda observation=observation: decisions.append(controller.decide(observation)))
            plant.step(decisions.pop())


def piqp_hours() -> Iterator[float]:
    """PIQP's solve alone, at its own tolerances, of the paper's sparse form, which is built and set up beforehand."""
    for hour in range(HOURS):
        problem = paper_problem(hour=hour)
        penalty = np.broadcast_to(problem.upper_penalty[-1], problem.upper.shape)  # an urgent first hour slows PIQP
        problem = replace(problem, lower_penalty=penalty, upper_penalty=penalty)
        limits, solver = Inequalities.of(problem), piqp.SparseSolver()
        P, c, A, b, G, h = SparseForm(problem, limits).program(problem, limits)
        solver.setup(P, c, A, b, G, None, h)
        yield seconds(solver.solve)


def solver_rows(net3: wdn_rmpc.Model) -> None:
    hours = dfmpc_hours("paper-table1", wdn_rmpc.identify("paper-table1")), piqp_hours(), dfmpc_hours("net3", net3)
    paper_s, piqp_s, net3_s = np.mean(list(zip(*hours, strict=True))[1:], axis=0)
    show("A dfmpc hour on the paper's problem", "PIQP's solve", paper_s, piqp_s)
    show("A dfmpc hour on Net3", "one on the paper's problem", net3_s, paper_s)


def command_seconds(folder: str, *arguments: str) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    as_installed = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    as_installed["OPENBLAS_NUM_THREADS"] = "1"  # or idle threads spin, and lengthen the yardstick alone
    subprocess.run([sys.executable, *arguments], cwd=folder, env=as_installed, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def plan_row(net3: wdn_rmpc.Model) -> None:
    plan = "-m", "wdn_rmpc", "plan", "net3", "--levels", "1=4,2=7,3=9", "--time", "2025-01-06 06:00"
    with tempfile.TemporaryDirectory() as folder:
        wdn_rmpc.save_model(net3, Path(folder, "model.json"))
        turns = [[command_seconds(folder, *each) for each in (plan, ("-c", "import pandas"))] for _ in range(TURNS)]
    show("One plan command on Net3", "importing pandas", *np.median(turns, axis=0))


def beside_bare_weeks(path: Path, work: Callable[[Callable[..., None]], object], every_h: int) -> tuple[float, float]:
    """The seconds of the work, and of a bare week. A machine's speed drifts, so those are run between its hours."""
    bare_s, hours = [], itertools.count()

    def tick(*_: int) -> None:
        if next(hours) % every_h == 0:
            bare_s.append(seconds(partial(bare_week, path)))

    return seconds(partial(work, tick)) - sum(bare_s), float(np.mean(bare_s))


def network_rows(path: Path) -> None:
    setup = Setup.of(wdn_rmpc.load_study(path, controllers=["robust"]))
    identify = partial(identify_model, setup.study.identification, setup.controlled)
    show(f"Identifying {path.stem}", "bare EPANET's week", *beside_bare_weeks(path, identify, every_h=24))
    week = partial(Bench(setup, outline_of(setup.controlled), None).perform, list_tasks(setup.study, ["robust"])[0])
    show(f"A robust week of {path.stem}", "bare EPANET's week", *beside_bare_weeks(path, week, every_h=2))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("network", type=Path, nargs="?")
    network = parser.parse_args().network
    with threadpool_limits(1):
        compile_kernels()
        model = wdn_rmpc.identify("net3")
        solver_rows(model)
        plan_row(model)
        if network:
            network_rows(network.resolve())
