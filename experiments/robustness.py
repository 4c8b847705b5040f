"""Run a week on plants that differ from their files, and print a Markdown table.

    python experiments/robustness.py Net3 van_zyl.inp [--scenarios exact,high] [--controllers robust,ctmpc1]

Pumps are ideal, and prices are the paper's.
"""

import argparse
import tempfile
from pathlib import Path

import wdn_rmpc
from networks import PAPER_PRICES

SCENARIOS = {
    "exact": {},
    "miscalibrated": {"calibration_error": 0.15},
    "high": {"demand": "high"},
    "aged": {"pipe_ageing": 0.15, "pump_wear": 0.05},
    "zonal": {"demand": "zonal"},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("networks", nargs="+", type=Path)
    parser.add_argument("--scenarios", default=",".join(SCENARIOS))
    parser.add_argument("--controllers", default="robust,ctmpc1,foresight")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", type=Path, help="a folder in which to keep each network's results")
    arguments = parser.parse_args()
    controllers = arguments.controllers.split(",")
    print("Adjusted cost a day (violation hours)\n")
    print(f"| Network | Plant | `{'` | `'.join(controllers)}` |\n|---|---|{'--:|' * len(controllers)}")
    for network in arguments.networks:
        study = wdn_rmpc.load_study(
            network,
            controllers=controllers,
            scenarios=[{"name": name} | SCENARIOS[name] for name in arguments.scenarios.split(",")],
            seed=arguments.seed,
            pumps={"ideal": True},
            prices={"file": PAPER_PRICES},
        )
        with tempfile.TemporaryDirectory() as folder:
            summary = wdn_rmpc.run(study, Path(arguments.out or folder, network.stem), jobs=1).summary
        for name, rows in summary.groupby("scenario", sort=False):
            cells = [f"{each.adjusted_cost_per_day:,.0f} ({each.violation_hours:g})" for each in rows.itertuples()]
            print(f"| {network.stem} | {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
