"""The controllers, by name."""

import re

from wdn_rmpc.control.hedging import Box, Hedging, Tightened
from wdn_rmpc.control.robust import Shaped
from wdn_rmpc.model.surrogate import Model

NAMES = ("rules", "nompc", "ctmpc1", "ctmpc1.5", "ctmpc2", "dfmpc", "robust", "foresight")
_TIGHTENED = re.compile(r"ctmpc([0-9]{1,3}(?:\.[0-9]{1,6})?)")


def is_known(name: str) -> bool:
    return name in NAMES or bool(_TIGHTENED.fullmatch(name))


def hedging_for(name: str, model: Model, coverage: float, robust_hours: int) -> Hedging:
    """`foresight` is `nompc`; the loop tells it the true demand."""
    if name == "robust":
        return Shaped(model, coverage, robust_hours)
    if name == "dfmpc":
        return Box(model)
    match = _TIGHTENED.fullmatch(name)
    return Tightened(model, float(match[1]) if match else 0.0)
