"""The processor time and the memory that it takes to read and screen a year of minutes for 50 tags.

    python experiments/history_speed.py [--days 365]

Each layout is written to a temporary folder, and read by a process of its own. The long one takes 1.3 GB of disk.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from wdn_rmpc import load_study
from wdn_rmpc.config.load import network_path
from wdn_rmpc.network.reader import read_network
from wdn_rmpc.setup.history import history_of

NETWORK = "wntr:Net3"


def columns(minutes: int) -> dict[str, np.ndarray]:
    network, random = read_network(network_path(NETWORK)), np.random.default_rng(0)
    cycle = np.sin(2 * np.pi * np.arange(minutes) / 500)
    is_on = cycle > 0
    found = {f"Tank {tank.name} level (m)": 5 + 2 * cycle + random.normal(0, 0.005, minutes) for tank in network.tanks}
    for pump in network.pumps:
        found[f"Pump {pump.name} status"] = is_on * 1.0
        found[f"Pump {pump.name} flow (L/s)"] = is_on * pump.design_lps * random.normal(1, 0.01, minutes)
        found[f"Pump {pump.name} power (kW)"] = is_on * pump.design_lps * random.normal(0.5, 0.005, minutes)
    for name in network.junctions[: 50 - len(found)]:
        found[f"Junction {name} pressure (m)"] = 40 + 3 * is_on + cycle + random.normal(0, 0.1, minutes)
    return found


def write(path: Path, days: int, is_long: bool) -> None:
    times = (np.datetime64("2023-01-01T00:00:00") + np.arange(1440 * days) * 60).astype(str).tolist()
    found = columns(len(times))
    with path.open("w") as file:
        if is_long:  # by tag, so that no time is seen twice in a chunk
            file.write("Tag,Time,Value,Quality\n")
            for name, values in found.items():
                file.writelines(
                    f"{name},{t},{value:.3f},192\n" for t, value in zip(times, values.tolist(), strict=True)
                )
        else:
            file.write(",".join(["Time", *found]) + "\n")
            form = "%s" + ",%.3f" * len(found) + "\n"
            table = np.column_stack(list(found.values()))
            file.writelines(form % (t, *row.tolist()) for t, row in zip(times, table, strict=True))


def read(path: Path) -> None:
    study = load_study(NETWORK, history={"timezone": "UTC+1"})
    network, start_s = read_network(network_path(NETWORK)), time.process_time()
    history = history_of(study, network, [path])
    rows, lost = sum(len(each.values) for each in history.series.values()), sum(each.rows for each in history.set_aside)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{path.stem}: {rows:,} values, {lost} set aside, {time.process_time() - start_s:.0f} s, {peak_mb:,.0f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--read", type=Path, help="Only read this file.")
    given = parser.parse_args()
    if given.read:
        read(given.read)
    else:
        for layout in ("wide", "long"):
            with tempfile.TemporaryDirectory() as folder:
                write(path := Path(folder, f"{layout}.csv"), given.days, layout == "long")
                subprocess.run([sys.executable, __file__, "--read", path], check=True)
