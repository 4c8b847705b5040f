"""Hold `robust` against the file's own rules on generated networks, and list those on which it does worse.

    python experiments/generated_networks.py [--seeds 200] [--first 0] [--days 7] [--controller robust] [--streets 0]

To look into one, write it out with `python experiments/generator.py SEED [STREETS] > town.inp`.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from generator import generate

import wdn_rmpc

DEARER = 0.01  # what it may cost more, where it is no safer
HARMS = {"dry_hours": 0.0, "unmet_demand_m3": 0.5, "violation_hours": 0.0}  # each with what is only rounding


def scores(seed: int, days: int, controller: str = "robust", streets: int = 0) -> tuple[pd.Series, pd.Series]:
    """Of the controller, and of `rules`, at the paper's prices."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "town.inp")
        path.write_text(generate(seed, streets).text)
        study = wdn_rmpc.load_study(path, days=days, controllers=["rules", controller])
        summary = wdn_rmpc.run(study, Path(folder, "results"), jobs=1).summary.set_index("controller")
    return summary.loc[controller], summary.loc["rules"]


def broken_promises(own: pd.Series, rules: pd.Series) -> list[str]:
    """No more harm of any kind, and no higher cost without less harm."""
    broken = [key for key, slack in HARMS.items() if own[key] > rules[key] + slack]
    is_safer = any(own[key] < rules[key] - slack for key, slack in HARMS.items())
    if own.adjusted_cost_per_day > (1 + DEARER) * rules.adjusted_cost_per_day and not is_safer:
        broken.append("adjusted_cost_per_day")
    return [f"{key} {own[key]:.4g} against {rules[key]:.4g}" for key in broken]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=200, help="how many networks")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--controller", default="robust")
    parser.add_argument("--streets", type=int, default=0, help="how many small junctions to add to each")
    arguments = parser.parse_args()
    kept, savings = 0, []
    for seed in range(arguments.first, arguments.first + arguments.seeds):
        began_s = time.process_time()
        try:
            own, rules = scores(seed, arguments.days, arguments.controller, arguments.streets)
            broken = broken_promises(own, rules)
            savings.append(own.saving)
            outcome = f"costs {own.adjusted_cost_per_day / rules.adjusted_cost_per_day - 1:+.1%}"
            outcome += f", {own.violation_hours:g} violation hours against {rules.violation_hours:g}"
            outcome += f", {own.handed_back_hours:g} hours handed back"
        except (wdn_rmpc.InputError, wdn_rmpc.RunError) as error:
            broken, outcome = [str(error)], "no result"
        kept += not broken
        verdict = f"WORSE: {'; '.join(broken)} ({', '.join(generate(seed).features)})" if broken else "kept"
        print(f"{seed}: {outcome}, {time.process_time() - began_s:.0f} s; {verdict}", flush=True)
    print(f"\nThe promise held on {kept} of {arguments.seeds}. The median saving was {np.nanmedian(savings):.1%}.")


if __name__ == "__main__":
    main()
