"""Run the published one-day benchmarks in closed loop, check each replay in plain EPANET, and print a Markdown table.

    python experiments/records.py FOLDER [FOLDER ...] [--only TEXT]

The folders hold anytown_modified.inp, van_zyl.inp, simple_fsd_day1.inp to 5 and poormond_day1.inp to 5.
"""

import argparse
import contextlib
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import wntr
from wntr.epanet.toolkit import ENepanet
from wntr.epanet.util import EN, FlowUnits

import wdn_rmpc

DAY_S = 86_400
JOULES_PER_KWH = 3.6e6


class Record(NamedTuple):
    study: str
    network: str
    starts: int
    cost: float


RECORDS = [
    *(Record("anytown-fixed", "anytown_modified", *each) for each in ((3, 357_554), (2, 360_683), (1, 390_025))),
    Record("van-zyl-fixed", "van_zyl", 3, 325.14),
    *(
        Record(study, f"{study.replace('-', '_')}_day{day}", 6, cost)
        for study, costs in (
            ("simple-fsd", (82_970, 85_070, 92_350, 97_000, 78_630)),
            ("poormond", (78_500, 78_090, 87_110, 95_560, 69_130)),
        )
        for day, cost in enumerate(costs, start=1)
    ),
]


def replayed(replay: Path, study: wdn_rmpc.Study) -> tuple[float, list[str]]:
    """The cost at the file's own tariff, and the conditions that are broken. It uses none of the product's code."""
    network, engine = wntr.network.WaterNetworkModel(str(replay)), ENepanet()
    pumps, tanks, least_m = network.pump_name_list, network.tank_name_list, study.pressure.nodes
    with contextlib.chdir(replay.parent):
        engine.ENopen(replay.name, "replay.rpt", "")
        metres = 0.3048 if FlowUnits(engine.ENgetflowunits()).is_traditional else 1.0
        engine.ENsettimeparam(EN.DURATION, DAY_S)
        engine.ENopenH()
        engine.ENinitH(0)
        times_s, power_kw, heights_m = [], [], []
        while not times_s or engine.ENnextH():
            times_s.append(engine.ENrunH())
            power_kw.append([engine.ENgetlinkvalue(engine.ENgetlinkindex(pump), EN.ENERGY) for pump in pumps])
            nodes = [engine.ENgetnodeindex(node) for node in (*tanks, *least_m)]
            heights_m.append(
                [engine.ENgetnodevalue(i, EN.HEAD) - engine.ENgetnodevalue(i, EN.ELEVATION) for i in nodes]
            )
        engine.ENcloseH()
        engine.ENclose()
    time_s, levels_m, pressures_m = np.array(times_s), *np.hsplit(metres * np.array(heights_m), [len(tanks)])

    cost, broken, energy = 0.0, [], network.options.energy
    for name, kw in zip(pumps, np.array(power_kw)[:-1].T, strict=True):
        pump = network.get_link(name)
        pattern = network.get_pattern(str(pump.energy_pattern or energy.global_pattern))
        factors = [pattern.at(each + network.options.time.pattern_start) for each in time_s[:-1]]
        cost += (pump.energy_price or energy.global_price) * JOULES_PER_KWH * (kw * factors) @ np.diff(time_s) / 3600
        change = np.diff(1 * (kw > 0), prepend=0)
        held_min, was_run = np.diff(time_s[:-1][change != 0]) / 60, change[change != 0][:-1] > 0
        needed_min = np.where(was_run, study.pumps.min_run_minutes or 0, study.pumps.min_rest_minutes or 0)
        broken += [f"starts of {name}"] * int((change > 0).sum() > study.pumps.max_starts)
        broken += [f"runs of {name}"] * bool((held_min < needed_min).any())
    for name, own_m in zip(tanks, levels_m.T, strict=True):
        broken += [f"end of {name}"] * bool(own_m[-1] < own_m[0] - 1e-3)
        broken += [f"{name} empty"] * bool(own_m.min() <= network.get_node(name).min_level)
    for (name, limit_m), own_m in zip(least_m.items(), pressures_m[:-1].T, strict=True):
        broken += [f"pressure at {name}"] * bool(own_m.min() < limit_m - 0.01)
    return cost, broken


def row(record: Record, network: Path) -> list[str]:
    study, started = (
        wdn_rmpc.load_study(record.study, network=network, pumps={"max_starts": record.starts}),
        time.perf_counter(),
    )
    with tempfile.TemporaryDirectory() as folder:
        cost = wdn_rmpc.run(study, folder, jobs=1).summary.cost_per_day[0]
        seconds = time.perf_counter() - started
        again, broken = replayed(Path(folder, "replay", "robust.inp"), study)
    costs = [f"{each:,.{2 if each < 1000 else 0}f}" for each in (record.cost, cost, again)]
    return [
        record.network,
        str(record.starts),
        *costs,
        f"{cost / record.cost - 1:+.1%}",
        ", ".join(broken) or "none",
        f"{seconds:.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--only", default="", help="a part of the networks' names")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "Not all curves were used")
    print("| Network | Starts | Best known | `robust` | Its replay | Difference | Conditions broken | Seconds |")
    print("|---|--:|--:|--:|--:|--:|---|--:|")
    files = {path.stem: path for folder in arguments.folders for path in folder.rglob("*.inp")}
    for record in RECORDS:
        if record.network not in files:
            print(f"| {record.network} | | | | | | The file is not in these folders | |")
        elif arguments.only in record.network:
            print(f"| {' | '.join(row(record, files[record.network]))} |", flush=True)


if __name__ == "__main__":
    main()
