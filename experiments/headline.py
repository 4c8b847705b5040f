"""A year's saving on market prices, as `assess` estimates it, on exact files and on a plant that has drifted.

    python experiments/headline.py --prices FILE [--year 2024] [NETWORK ...] [--drifted STUDY TRUE.inp HISTORY]

The prices are day-ahead ones in the column SpotPriceEUR, with 0.04 EUR per kWh on top. The drifted plant is run twice:
the controllers know its old file, and then that file as calibrated from the history.
"""

import argparse
import tempfile
from pathlib import Path

import wdn_rmpc

OPTIONS = ["triggers", "robust-fixed", "robust"]


def row(name: str, study: Path, year: int, folder: Path, **settings: object) -> None:
    found = wdn_rmpc.assess(wdn_rmpc.load_study(study, **settings), folder / name, year=year, options=OPTIONS, jobs=1)
    table, cells = found.table.set_index("option"), []
    for option in OPTIONS:
        shares = table.loc[option, ["saving_per_year", "saving_low", "saving_high"]] / found.cost_per_year
        fails = table.fails_consumers[option]
        cells.append("Serves consumers worse" if fails else "{:.1%} ({:.1%} to {:.1%})".format(*shares))
    hours = [found.today.outside_band_hours, *table.outside_band_hours[OPTIONS]]
    print(f"| {name} | {' | '.join(cells)} | {' / '.join(f'{each:g}' for each in hours)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("networks", nargs="*", type=Path)
    parser.add_argument("--prices", type=Path, required=True)
    parser.add_argument("--year", type=int, default=2024)
    parser.add_argument("--drifted", nargs=3, type=Path, metavar=("STUDY", "TRUE", "HISTORY"))
    parser.add_argument("--keep", type=Path, help="a folder for the files")
    given = parser.parse_args()
    prices = {"file": given.prices, "column": "SpotPriceEUR", "day_ahead": True, "add_per_kwh": 0.04}
    print(f"| Plant | {' | '.join(OPTIONS)} | Hours outside the band, rules first |\n|---|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as scratch:
        folder = given.keep or Path(scratch)
        for network in given.networks:
            row(network.stem, network, given.year, folder, prices=prices)
        if given.drifted:
            study, true, history = given.drifted
            wdn_rmpc.calibrate(study, history, folder / "fit", overwrite=True)
            for name, known in (("old file", study), ("calibrated", folder / "fit" / "study.toml")):
                row(name, known, given.year, folder, prices=prices, scenarios=[{"name": "plant", "plant": true}])


if __name__ == "__main__":
    main()
