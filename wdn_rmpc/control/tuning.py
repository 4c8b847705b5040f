"""The study's settings that a controller may depend on."""

from typing import NamedTuple


class Tuning(NamedTuple):
    horizon_hours: int = 24
    feedback_hours: int = 1
    coverage: float = 1.0
    solver: str = "auto"
    first_rounds: int | None = None
    rounds: int = 1
    start_cost: float | None = None
