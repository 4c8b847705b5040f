"""Robust pump scheduling for water networks. The names here are public; the sub-packages are not."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from wdn_rmpc.api import (
        Controller,
        Decision,
        Hour,
        InputError,
        Limits,
        Model,
        Observation,
        Plan,
        Plant,
        Results,
        RunError,
        Study,
        identify,
        load_model,
        load_study,
        plan,
        run,
        save_model,
        write_report,
    )  # fmt: skip

__all__ = [
    "Controller", "Decision", "Hour", "InputError", "Limits", "Model", "Observation", "Plan", "Plant", "Results",
    "RunError", "Study", "identify", "load_model", "load_study", "plan", "run", "save_model", "write_report",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    """Import on first use, so that `wdn-rmpc --help` pays for none of it."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("wdn_rmpc.api"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
