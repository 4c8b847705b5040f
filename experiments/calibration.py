"""What `robust-fixed` costs on a plant when it knows the calibrated file, over what it costs knowing the true one.

    python experiments/calibration.py [--seeds 30] [--first 0] [--days 7]      # generated networks that have drifted
    python experiments/calibration.py --study S --history H --true T [--days 7]

With --days 0, it only calibrates.
"""

import argparse
import tempfile
import time
from pathlib import Path

import drifted
from generator import generate

import wdn_rmpc


def compare(study: Path, history: Path, true: Path, days: int, folder: Path) -> tuple[bool, float]:
    """Prints a line, and returns the verdict and the share of excess cost. Both runs keep the true file's bands."""
    began_s = time.process_time()
    found = wdn_rmpc.calibrate(study, history, folder / "calibrated", overwrite=True)
    text = f"{'good' if found.is_good else 'NOT GOOD'} in {time.process_time() - began_s:.0f} s"
    for quantity in ("level", "flow", "power", "pressure"):
        if errors := found.validation.mean_errors(quantity):
            style = ".2f" if quantity == "pressure" else ".1%"
            text += f", {quantity} {errors[0]:{style}} to {errors[1]:{style}}"
    excess = 0.0
    if days:
        settings = {"days": days, "controllers": ["robust-fixed"], "scenarios": [{"name": "plant", "plant": true}]}

        def run(name: str, **more: object) -> wdn_rmpc.Results:
            loaded = wdn_rmpc.load_study(folder / "calibrated" / "study.toml", **settings, **more)
            return wdn_rmpc.run(loaded, folder / name, jobs=1, overwrite=True)

        knowing = run("knowing", network=true)
        bands = zip(knowing.outline.tanks, knowing.limits.min_level_m, knowing.limits.max_level_m, strict=True)
        tanks = {name: {"min_level_m": float(low), "max_level_m": float(high)} for name, low, high in bands}
        own, best = run("own", tanks=tanks).summary.iloc[-1], knowing.summary.iloc[-1]
        excess = own.adjusted_cost_per_day / best.adjusted_cost_per_day - 1
        text += f"; costs {excess:+.1%}, {own.violation_hours:g} violation hours against {best.violation_hours:g}"
    print(text, *found.objections, *found.cautions, sep="\n    ", flush=True)
    return found.is_good, excess


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name, default in (("seeds", 30), ("first", 0), ("days", 7)):
        parser.add_argument(f"--{name}", type=int, default=default)
    for name in ("study", "history", "true", "keep"):
        parser.add_argument(f"--{name}", type=Path, help="a folder for the files" if name == "keep" else None)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder, outcomes = given.keep or Path(scratch), []
        if given.study:
            compare(given.study, given.history, given.true, given.days, folder)
            return
        for seed in range(given.first, given.first + given.seeds):
            own, text = folder / str(seed), generate(seed).text
            print(f"{seed} ({', '.join(drifted.write(text, seed, own))}): ", end="")
            (own / "filed.inp").write_text(text)
            try:
                outcomes.append(compare(own / "filed.inp", own / "history.csv", own / "true.inp", given.days, own))
            except (wdn_rmpc.InputError, wdn_rmpc.RunError) as error:
                print(f"no result: {error}")
    print(
        f"\nOf {given.seeds}, {sum(is_good for is_good, _ in outcomes)} were passed as good, and "
        f"{sum(excess <= 0.03 for _, excess in outcomes)} cost at most 3% more. "
        f"{sum(is_good and excess > 0.05 for is_good, excess in outcomes)} were passed and cost over 5% more."
    )


if __name__ == "__main__":
    main()
