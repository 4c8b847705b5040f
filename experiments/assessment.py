"""`assess` beside a whole year's run of `robust-fixed`: its error, its range, and its share of the processor time.

    python experiments/assessment.py STUDY --year 2023 [--out DIR]

The study gives the network and a year of prices. Each command is a process of its own, with one job.
"""

import argparse
import calendar
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd


def timed(*arguments: object) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, "-m", "wdn_rmpc", *map(str, arguments), "--jobs", "1"]
    subprocess.run(command, check=True, stdout=sys.stderr)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study")
    parser.add_argument("--year", type=int, required=True)
    parser.add_argument("--out", type=Path, help="to keep the runs in")
    given = parser.parse_args()
    out, days = given.out or Path(tempfile.mkdtemp()), 365 + calendar.isleap(given.year)

    whole = ["--start", f"{given.year}-01-01", "--days", days, "--controllers", "rules,robust-fixed"]
    run_s = timed("run", given.study, *whole, "--out", out / "year")
    assess_s = timed("assess", given.study, "--year", given.year, "--options", "robust-fixed", "--out", out / "weeks")
    cost = days * pd.read_csv(out / "year" / "summary.csv", index_col="controller").adjusted_cost_per_day
    true, found = cost["rules"] - cost["robust-fixed"], pd.read_csv(out / "weeks" / "assessment.csv").iloc[0]
    print(f"The whole year saves {true:.0f} of {cost['rules']:.0f}, and takes {run_s:.0f} s.")
    print(
        f"assess gives {found.saving_per_year:.0f} ({found.saving_low:.0f} to {found.saving_high:.0f}), an error of "
        f"{found.saving_per_year / true - 1:+.1%}, in {assess_s:.0f} s."
    )


if __name__ == "__main__":
    main()
