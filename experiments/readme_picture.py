"""Draw the README's picture from a results folder.

wdn-rmpc run net3 --out results
python experiments/readme_picture.py results docs/net3.png
"""

import argparse

from wdn_rmpc import Results
from wdn_rmpc.report import style, timelines
from wdn_rmpc.report.time_window import TimeWindow

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("results")
    parser.add_argument("picture")
    arguments = parser.parse_args()
    excerpt = TimeWindow.of(Results.load(arguments.results)).only(["robust", "rules"])
    style.save(timelines.operation(excerpt), arguments.picture)
