"""Robust pump scheduling for water networks. The names here are public; the sub-packages are not."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from wdn_rmpc.api import assess, calibrate, identify, make_env, plan, run, verify, write_report
    from wdn_rmpc.assessment.procedure import Assessment
    from wdn_rmpc.calibration.procedure import Calibration
    from wdn_rmpc.config.load import load_study
    from wdn_rmpc.config.model_file import load_model, save_model
    from wdn_rmpc.config.schema import Study
    from wdn_rmpc.control.context import Context
    from wdn_rmpc.errors import InputError, RunError
    from wdn_rmpc.model.exchange import Controller, Decision, Hour, Observation, Plant, Switch
    from wdn_rmpc.model.limits import Drive, Limits
    from wdn_rmpc.model.schedule import LocalControl, Schedule
    from wdn_rmpc.model.surrogate import Model, Outline
    from wdn_rmpc.planning.plan import Plan
    from wdn_rmpc.results.read import Results
    from wdn_rmpc.verification.procedure import Verification

__all__ = [
    "Assessment",
    "Calibration",
    "Context",
    "Controller",
    "Decision",
    "Drive",
    "Hour",
    "InputError",
    "Limits",
    "LocalControl",
    "Model",
    "Observation",
    "Outline",
    "Plan",
    "Plant",
    "Results",
    "RunError",
    "Schedule",
    "Study",
    "Switch",
    "Verification",
    "assess",
    "calibrate",
    "identify",
    "load_model",
    "load_study",
    "make_env",
    "plan",
    "run",
    "save_model",
    "verify",
    "write_report",
]


def __getattr__(name: str) -> Any:
    """Import on first use, so that `wdn-rmpc --help` pays for none of it."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("wdn_rmpc.api"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
