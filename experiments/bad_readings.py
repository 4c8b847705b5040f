"""What bad gauges do to `robust`: python experiments/bad_readings.py NETWORK.inp [SEEDS]"""

import sys
import tempfile
from datetime import datetime, timedelta

import pandas as pd

import wdn_rmpc
from wdn_rmpc.setup.opened import Setup

MONDAY = datetime(2025, 3, 10)
SCENARIOS = [{"name": "true"}, {"name": "bad", "sensor_noise_m": 0.03, "sensor_faults": 0.03}]


def moves_m(study: wdn_rmpc.Study, results: wdn_rmpc.Results) -> pd.DataFrame:
    """In each hour of the run's first day, each tank in turn is misread: how far the plan's levels move.

    A reading that is a centimetre off shows how far they move for no good reason.
    """
    first_m = {tank.name: tank.initial_m for tank in Setup.of(study).controlled.network.tanks}
    model, tanks, start = results.outline, list(first_m), MONDAY + timedelta(hours=results.outline.clock_hour)
    hours = results.timeseries.query("scenario == 'true' and seed == 1")[:24]
    previous, found = wdn_rmpc.plan(study, first_m, start, model=model), []
    for hour, levels_m in enumerate(hours[[f"level_m:{tank}" for tank in tanks]].to_numpy(), start=1):
        true_m, time = dict(zip(tanks, levels_m, strict=True)), start + timedelta(hours=hour)
        true = wdn_rmpc.plan(study, true_m, time, model=model, previous=previous)
        for tank in tanks:
            for reading, level_m in {"0": 0.0, "none": None, "1 cm off": true_m[tank] + 0.01}.items():
                other = wdn_rmpc.plan(study, true_m | {tank: level_m}, time, model=model, previous=previous)
                moved_m = (other.hours.filter(like="level_m:") - true.hours.filter(like="level_m:")).abs()
                found.append((reading, moved_m[:1].max(axis=None), moved_m.max(axis=None)))
        previous = true
    return pd.DataFrame(found, columns=["reading", "first hour", "any hour"])


def main(network: str, seeds: str = "3") -> None:
    for drive in ("variable", "fixed"):
        study = wdn_rmpc.load_study(
            network,
            controllers=["robust"],
            pumps={"drive": drive},
            seeds=list(range(1, int(seeds) + 1)),
            scenarios=SCENARIOS,
        )
        with tempfile.TemporaryDirectory() as folder:
            results = wdn_rmpc.run(study, folder, jobs=1)
        hours = results.timeseries.groupby(["scenario", "seed"])[["violation", "doubted_readings"]].sum()
        cost = results.summary.set_index("scenario").adjusted_cost_per_day
        print(f"{drive}: bad gauges cost {cost['bad'] / cost['true'] - 1:+.1%}. By seed:\n{hours}")
        moved_m = (
            moves_m(study, results).groupby("reading").agg(["median", "max", ("over 0.5", lambda m: sum(m > 0.5))])
        )
        print(f"One bad reading moves the plan's levels, in metres:\n{moved_m.round(2)}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
