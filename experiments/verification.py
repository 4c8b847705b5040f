"""`verify` against the true saving, on seeded histories of the tutorial's town after it has drifted from its file.

    python experiments/verification.py [--seeds 20] [--days 14]

On odd seeds, the plant begins to fill its tank at night after so many days. On even seeds nothing changes. The true
saving is against the same plant on its old controls, with the same demand, in plain EPANET.
"""

import argparse
import tempfile
from pathlib import Path

import drifted
import numpy as np
import pandas as pd

import wdn_rmpc

EXAMPLES = Path(__file__).parents[1] / "examples"
PRICES = np.repeat([0.12, 0.18, 0.30, 0.18, 0.12], [6, 10, 4, 2, 2])  # by hour, as in tariff.csv
STEP_S = 300


def filling_at_night(text: str, after_h: int) -> str:
    cases = [
        ("SYSTEM CLOCKTIME >= 10 PM", "TANK T1 LEVEL BELOW 4.5", "OPEN"),
        ("SYSTEM CLOCKTIME < 6 AM", "TANK T1 LEVEL BELOW 4.5", "OPEN"),
        ("SYSTEM CLOCKTIME >= 6 AM\nAND SYSTEM CLOCKTIME < 10 PM", "TANK T1 LEVEL ABOVE 3", "CLOSED"),
    ]
    rules = [
        f"RULE {i}\nIF SYSTEM TIME >= {after_h}\nAND {hours}\nAND {level}\nTHEN PUMP PU1 STATUS IS {status}\n\n"
        for i, (hours, level, status) in enumerate(cases, start=1)
    ]
    return text.replace("[ENERGY]", f"[RULES]\n{''.join(rules)}[ENERGY]")


def true_cost(text: str, days: int, seed: int) -> float:
    """Of the second period, scaled for the water that it added to the tank."""
    rows = drifted.history(text, 2 * days, seed, 60, noise=0).iloc[-days * 1440 - 1 :]
    pumped_m3 = rows["PU1 flow (L/s)"].iloc[:-1].sum() * 0.06
    area_m2 = np.pi * float(drifted.rows(text, "TANKS")[0][5]) ** 2 / 4
    stored_m3 = area_m2 * (rows["T1 level (m)"].iloc[-1] - rows["T1 level (m)"].iloc[0])
    return (rows["PU1 power (kW)"] * PRICES[rows.index.hour]).iloc[:-1].sum() / 60 * (1 - stored_m3 / pumped_m3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--days", type=int, default=14, help="on each side of the change")
    given = parser.parse_args()
    study = wdn_rmpc.load_study(EXAMPLES / "town.inp", prices={"file": EXAMPLES / "tariff.csv"})
    since, errors, covered, false_claims = pd.Timestamp(drifted.MONDAY) + pd.Timedelta(days=given.days), [], 0, 0
    for seed in range(given.seeds):
        old, saving = drifted.drift((EXAMPLES / "town.inp").read_text(), seed)[0], 0.0
        new = filling_at_night(old, 24 * given.days) if seed % 2 else old
        if seed % 2:
            saving = 1 - true_cost(new, given.days, seed) / true_cost(old, given.days, seed)
        with tempfile.TemporaryDirectory() as folder:
            history = Path(folder, "history.csv")
            drifted.spoiled(drifted.history(new, 2 * given.days, seed, STEP_S), seed).to_csv(history)
            found = wdn_rmpc.verify(study, history, f"{since:%Y-%m-%d}", Path(folder, "verified"))
        errors.append(abs(found.saving - saving))
        covered += found.saving_low <= saving <= found.saving_high
        false_claims += found.is_shown and not saving
        print(f"{seed}: {found.saving:.1%} ({found.saving_low:.1%} to {found.saving_high:.1%}); truly {saving:.1%}")
    print(
        f"\nThe largest error is {100 * max(errors):.1f} points. {covered} of {given.seeds} ranges cover the truth, "
        f"and {false_claims} claim a saving where nothing changed."
    )


if __name__ == "__main__":
    main()
