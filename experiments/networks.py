"""Run each network with no settings but the prices, and print a Markdown table.

    python experiments/networks.py Net1 Net3 ky4 FOLDER [--days 7] [--prices FILE]

Each argument is a folder of .inp files, one such file, or the name of a network in WNTR's library.
The last three columns are those of the first controller. What its drives lose is a share of the cost under `rules`,
and the seconds include `rules`.
"""

import argparse
import tempfile
import time
from pathlib import Path

import wdn_rmpc

PAPER_PRICES = Path(__file__).parent / "paper" / "prices.csv"


def row(network: Path, controllers: list[str], days: int, prices: Path) -> list[str]:
    study = wdn_rmpc.load_study(network, controllers=["rules", *controllers], days=days, prices={"file": prices})
    with tempfile.TemporaryDirectory() as folder:
        began_s = time.process_time()
        results = wdn_rmpc.run(study.model_copy(update={"controllers": ["rules", controllers[0]]}), folder, jobs=1)
        first_s = time.process_time() - began_s
        if controllers[1:]:
            results = wdn_rmpc.run(study, folder, jobs=1)  # adds the others
        scores = results.summary.set_index("controller")
    cells, baseline = [], scores.adjusted_cost_per_day["rules"]
    for each in scores.itertuples():
        cost = each.adjusted_cost_per_day
        figure = f"{cost:,.0f}" if each.Index == "rules" else f"{cost / baseline - 1:+.1%}"
        harms = f"{each.violation_hours:g}/{each.dry_hours:g}/{each.pressure_violation_hours:g}"
        unmet = f", {each.unmet_demand_m3:,.0f} m³" if each.unmet_demand_m3 >= 0.5 else ""
        cells.append(f"{figure} ({harms}{unmet})")
    hours = results.timeseries[results.timeseries.controller == controllers[0]]
    lost = hours.drive_loss_kwh @ hours.price / days / baseline
    return [*cells, f"{lost:.1%}", f"{scores.handed_back_hours[controllers[0]]:g}", f"{first_s:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("networks", nargs="+", type=Path)
    parser.add_argument("--controllers", default="robust,robust-fixed", help="beside rules")
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--prices", type=Path, default=PAPER_PRICES, help="by default the paper's day")
    arguments = parser.parse_args()
    controllers = arguments.controllers.split(",")
    headings = ["Network", *(f"`{name}`" for name in ("rules", *controllers))]
    headings += ["Lost in drives", "Hours handed back", "Seconds"]
    print("Adjusted cost a day (hours outside the band / dry / short of pressure, and any unmet demand)\n")
    print(f"| {' | '.join(headings)} |\n|---|{'--:|' * (len(headings) - 1)}")
    refused = []
    for given in arguments.networks:
        for network in sorted(given.glob("*.[iI][nN][pP]")) if given.is_dir() else [given]:
            try:
                cells = row(network, controllers, arguments.days, arguments.prices)
                print(f"| {network.stem} | {' | '.join(cells)} |", flush=True)
            except (wdn_rmpc.InputError, wdn_rmpc.RunError) as error:
                refused.append(f"\nNot run: {error}")
    print(*refused, sep="\n")


if __name__ == "__main__":
    main()
