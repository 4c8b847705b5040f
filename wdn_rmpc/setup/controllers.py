"""The one factory of built-in controllers."""

from wdn_rmpc.config.validate import check_size
from wdn_rmpc.control.fixed_speed.search import TimetableOptimiser
from wdn_rmpc.control.formulation.scheduling import Optimiser
from wdn_rmpc.control.hydraulic.controller import HydraulicController
from wdn_rmpc.control.hydraulic.posing import Foreknowledge
from wdn_rmpc.control.mpc import PredictiveController
from wdn_rmpc.control.registry import ControllerKind
from wdn_rmpc.control.state import ControllerState
from wdn_rmpc.control.variable_speed import FlowOptimiser
from wdn_rmpc.model.surrogate import Model
from wdn_rmpc.setup.opened import Setup


def make_controller(
    kind: ControllerKind, setup: Setup, model: Model, state: ControllerState | None = None
) -> PredictiveController:
    """The formulation is settled here, by the drives, and never by what a plant reports."""
    study = setup.study
    assert kind.uncertainty
    check_size(study, len(model.error_m), len(model.stations), [kind.name])
    optimiser: Optimiser = FlowOptimiser(study.solver)
    if any(station.steps for station in model.stations):
        optimiser = TimetableOptimiser()
    uncertainty = kind.uncertainty(model, study.tuning)
    return PredictiveController(model, setup.limits, uncertainty, optimiser, study.horizon_hours, state)


def make_hydraulic_controller(
    kind: ControllerKind,
    setup: Setup,
    run_hours: int,
    state: ControllerState | None = None,
    foreknowledge: Foreknowledge | None = None,
) -> HydraulicController:
    assert setup.controlled and kind.knows_future == bool(foreknowledge)
    controlled = setup.controlled.at_fixed_speed() if kind.at_fixed_speed else setup.controlled
    return HydraulicController(controlled, setup.study.tuning, run_hours, state, foreknowledge)
