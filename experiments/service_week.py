"""`serve --demo --write` on the tutorial's town, at full speed: a week's cost against `run`, and a month's memory."""

import argparse
import gc
import tempfile
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import psutil

import wdn_rmpc
from wdn_rmpc.service.archive import Archive
from wdn_rmpc.service.demo import Demo, ScadaServer
from wdn_rmpc.service.loop import Service
from wdn_rmpc.service.opcua import Credentials, OpcUa
from wdn_rmpc.service.web import web_app
from wdn_rmpc.service.worker import ProcessWorker
from wdn_rmpc.setup.progress import Observer

EXAMPLES = Path(__file__).parents[1] / "examples"


def served(study, days, folder):
    """For each hour: the energy so far, the level, and the memory of the service and of its worker in MB."""
    with closing(ScadaServer()) as scada, closing(Archive(folder / "town.sqlite", "demo")) as archive:
        url, demo = scada.start(), Demo(study, scada, speed=np.inf)
        plant, own = demo.plant, psutil.Process()
        load, connect = partial(plant.study_for, study, url), partial(OpcUa, credentials=Credentials(), writes=True)
        service = Service(load, connect, archive, ProcessWorker(), Observer(), demo.now_s(), writes=True)
        page = web_app(service).test_client()
        with closing(service):
            for hour in range(1, 24 * days + 1):
                while demo.now_s() < plant.start_s + 3600 * hour:
                    demo.wait(service.scan(demo.now_s()), service.planning)
                assert page.get("/").status_code == 200
                worker = max(each.memory_info().rss for each in own.children())
                yield plant.energy_kwh, plant.levels_m[0], own.memory_info().rss / 1e6, worker / 1e6
        print(f"  {service.status.counts}; modes: {archive.query('SELECT text FROM events WHERE kind = ?', 'mode')}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=30, help="of the service; the first seven are compared")
    parser.add_argument("--seed", type=int, default=1)
    asked = parser.parse_args()
    study = wdn_rmpc.load_study(
        EXAMPLES / "town.inp",
        prices={"file": EXAMPLES / "tariff.csv", "timezone": "UTC"},
        start="2025-03-10",
        seed=asked.seed,
        controllers=["robust"],
        scenarios=[{"name": "default"}],
    )
    gc.set_threshold(2000)  # as the command has it
    with tempfile.TemporaryDirectory() as name:
        energy_kwh, level_m, own_mb, worker_mb = np.transpose(list(served(study, asked.days, Path(name))))
        print(f"  The archive has {(Path(name) / 'town.sqlite').stat().st_size / 1e6:.0f} MB.")
        hours = wdn_rmpc.run(study, Path(name) / "results", jobs=1).timeseries.query("controller == 'robust'")
    week, run_m = len(hours), hours["level_m:T1"].to_numpy()
    cost, run_cost = np.diff(energy_kwh[:week], prepend=0) @ hours.price.to_numpy(), hours.cost.sum()
    print(f"The week costs {cost:.2f} in serve, and {run_cost:.2f} in run: {cost / run_cost - 1:+.2%}.")
    print(f"It ends at {level_m[week - 1]:.2f} m, against {run_m[-1]:.2f} m.")
    print(f"Its lowest level is {level_m[:week].min():.2f} m, against {run_m.min():.2f} m.")
    for day in sorted({1, 2, *range(10, asked.days, 10), asked.days}):
        print(
            f"Day {day}: the service holds {own_mb[24 * day - 1]:.0f} MB, its worker {worker_mb[24 * day - 1]:.0f} MB."
        )


if __name__ == "__main__":
    main()
