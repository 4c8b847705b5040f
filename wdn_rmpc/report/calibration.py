"""A calibration in words and a table, for the terminal and the page."""

from dataclasses import replace

import numpy as np

from wdn_rmpc.calibration.procedure import Calibration
from wdn_rmpc.calibration.validation import LIMITS
from wdn_rmpc.report.tables import Grid
from wdn_rmpc.setup.history import overview
from wdn_rmpc.signals.history.screening import summary

NAMES = {"level": "Levels, a day ahead", "flow": "Flows", "power": "Power", "pressure": "Pressures"}


def sections(found: Calibration) -> dict[str, list[str]]:
    history = found.history
    return {
        "The history": [*overview(replace(history, doubts=[])), *history.notes, *summary(history)],
        "Changed in the file": found.changes or ["Nothing: the history bears the file out."],
        "Undetermined by this history": found.undetermined,
    }


def errors(found: Calibration) -> Grid:
    rows = [
        [name, *(error_text(quantity, each) for each in (*mean, LIMITS[quantity]))]
        for quantity, name in NAMES.items()
        if (mean := found.validation.mean_errors(quantity))
    ]
    note = (
        f"Mean errors on {found.validation.days} days that were not fitted. A level's error is a share of its "
        "tank's depth. In 99% of the hours, the demand differs from its usual week by no more than "
        f"{found.demand_error:.0%} of its peak."
    )
    return Grid(["", "Before", "After", "Good enough"], rows, note=note)


def error_text(quantity: str, value: float) -> str:
    return "-" if np.isinf(value) else f"{value:.2f} m" if quantity == "pressure" else f"{value:.1%}"
