"""Run each network for a week with no settings but the prices, and print a Markdown table.

    python experiments/networks.py FOLDER [Net1 Net3 ky4] [--prices FILE]

Each argument is a folder of .inp files, one such file, or the name of a network in WNTR's library.
"""

import argparse
import tempfile
from pathlib import Path

import wdn_rmpc

CONTROLLERS = ["rules", "ctmpc1"]
HEADINGS = ["Network", "States", "Stations", *(f"`{name}`" for name in CONTROLLERS), "Inside the bounds"]


def row(network: Path, prices: str | None) -> list[str]:
    study = wdn_rmpc.load_study(network, controllers=CONTROLLERS, prices={"file": prices})
    with tempfile.TemporaryDirectory() as folder:
        results = wdn_rmpc.run(study, folder)
    scores, model = results.summary.set_index("controller"), results.model
    costs = [f"{each.adjusted_cost_per_day:,.0f} ({each.violation_hours:g})" for each in scores.itertuples()]
    return [
        str(len(model.error_m)),
        str(len(model.stations)),
        costs[0] + ("" if scores.baseline["rules"] else ", no baseline"),
        *costs[1:],
        f"{scores.inside_bounds_share['ctmpc1']:.1%}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("networks", nargs="+", type=Path)
    parser.add_argument("--prices", help="by default the file's own tariff, or the paper's day")
    arguments = parser.parse_args()
    print("Adjusted cost a day (violation hours). The share inside the bounds is of ctmpc1's hours.\n")
    print(f"| {' | '.join(HEADINGS)} |\n|---|{'--:|' * (len(HEADINGS) - 1)}")
    refused = []
    for given in arguments.networks:
        for network in sorted(given.glob("*.[iI][nN][pP]")) if given.is_dir() else [given]:
            try:
                print(f"| {network.stem} | {' | '.join(row(network, arguments.prices))} |", flush=True)
            except (wdn_rmpc.InputError, wdn_rmpc.RunError) as error:
                refused.append(f"\nNot run: {error}")
    print(*refused, sep="\n")


if __name__ == "__main__":
    main()
