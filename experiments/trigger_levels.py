"""Hold `triggers` against the file's own rules, and print a Markdown table.

    python experiments/trigger_levels.py Net1 Net3 public/van_zyl.inp [--controllers robust-fixed]
    python experiments/trigger_levels.py --generated 50 [--first 4000]
    python experiments/trigger_levels.py Net1 --prices FILE --start 2024-06-01 --days 30 --seeds 1

Prices are the paper's day by default. The seconds are processor time for the tuning alone.
"""

import argparse
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from generated_networks import broken_promises
from generator import generate

import wdn_rmpc
from wdn_rmpc.simulation import runner
from wdn_rmpc.triggers.tuner import tune

PAPER_PRICES = Path(__file__).parent / "paper" / "prices.csv"


def scores(network: Path | str, arguments: argparse.Namespace) -> tuple[pd.DataFrame, bool, float]:
    """The summary by controller, whether the file's rules were kept, and the seconds."""
    spent_s = []

    def timed(*given):
        began_s = time.process_time()
        table = tune(*given)
        spent_s.append(time.process_time() - began_s)
        return table

    study = wdn_rmpc.load_study(
        network,
        controllers=["rules", "triggers", *arguments.controllers],
        days=arguments.days,
        seeds=list(range(1, arguments.seeds + 1)),
        prices={"file": arguments.prices, "column": arguments.price_column},
        **({"start": arguments.start} if arguments.start else {}),
    )
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(runner, "tune", timed):
        results = wdn_rmpc.run(study, folder, jobs=1)
    return results.summary.set_index("controller"), not results.details["triggers"]["settings"], spent_s[0]


def named(arguments: argparse.Namespace) -> None:
    headings = ["Network", *(f"`{name}`" for name in ("rules", "triggers", *arguments.controllers)), "Seconds"]
    print("Adjusted cost a day, or saving (hours outside the band / dry / short of pressure; most starts in a day)\n")
    print(f"| {' | '.join(headings)} |\n|---|{'--:|' * (len(headings) - 1)}")
    for network in arguments.networks:
        summary, _, seconds = scores(network, arguments)
        cells = [
            (f"{row.adjusted_cost_per_day:,.0f}" if row.Index == "rules" else f"{row.saving:.1%}")
            + f" ({row.violation_hours:.3g}/{row.dry_hours:.3g}/{row.pressure_violation_hours:.3g}; "
            + f"{row.max_starts_per_day:g})"
            for row in summary.itertuples()
        ]
        print(f"| {Path(network).stem} | {' | '.join(cells)} | {seconds:.0f} |", flush=True)


def generated(arguments: argparse.Namespace) -> None:
    held, kept, savings = 0, 0, []
    for seed in range(arguments.first, arguments.first + arguments.generated):
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "town.inp")).write_text(generate(seed).text)
            summary, is_kept, seconds = scores(path, arguments)
        own, rules = summary.loc["triggers"], summary.loc["rules"]
        broken = broken_promises(own, rules)
        held, kept, savings = held + (not broken), kept + is_kept, [*savings, own.saving]
        outcome = "keeps the rules" if is_kept else f"saves {own.saving:.1%}"
        outcome += f", {own.violation_hours:.3g} violation hours against {rules.violation_hours:.3g}, {seconds:.0f} s"
        print(f"{seed}: {outcome}" + f"; WORSE: {'; '.join(broken)}" * bool(broken), flush=True)
    print(
        f"\nNo worse on {held} of {len(savings)}; {kept} keep their rules. Median saving {np.nanmedian(savings):.1%}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("networks", nargs="*", help=".inp files, or names in WNTR's library")
    parser.add_argument("--controllers", nargs="*", default=[], help="beside rules and triggers")
    parser.add_argument("--generated", type=int, default=0, help="how many generated networks to run instead")
    parser.add_argument("--first", type=int, default=4000, help="the first of their seeds")
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--seeds", type=int, default=3, help="how many seeds of demand")
    parser.add_argument("--prices", type=Path, default=PAPER_PRICES)
    parser.add_argument("--price-column")
    parser.add_argument("--start")
    arguments = parser.parse_args()
    (generated if arguments.generated else named)(arguments)


if __name__ == "__main__":
    main()
