"""A study's surrogate: identified from its network, or read from its linear model."""

from collections.abc import Callable

from wdn_rmpc.config.linear_model import read_linear_system
from wdn_rmpc.config.resolve import open_network
from wdn_rmpc.config.schema import IdentificationSettings, Study
from wdn_rmpc.control.mpc import PredictiveController
from wdn_rmpc.control.uncertainty.sets import Tightening
from wdn_rmpc.control.variable_speed import FlowOptimiser
from wdn_rmpc.identification.excite import horizon_h, plans_roughly
from wdn_rmpc.identification.procedure import hours_needed, identify_network
from wdn_rmpc.model.surrogate import Model
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.setup.pace import Pace
from wdn_rmpc.setup.progress import Observer, prepare_kernels
from wdn_rmpc.threads import one_thread


def identify_study(
    study: Study, observer: Observer, controlled: ControlledNetwork | None = None, patient: bool = True
) -> Model:
    """Unless `patient`, it raises TooSlowError where it would take minutes."""
    if not (controlled := controlled or open_network(study)):
        return read_linear_system(study).model
    prepare_kernels(observer)
    total = hours_needed(study.identification.days)
    hours, pace = iter(range(1, total + 1)), Pace(total)

    def tick() -> None:
        observer.progress("identifying", done_h := next(hours), total)
        if not patient:
            pace.check(done_h)

    return identify_model(study.identification, controlled, tick)


def identify_model(
    settings: IdentificationSettings, controlled: ControlledNetwork, tick: Callable[[], None] = lambda: None
) -> Model:
    controlled = controlled.for_surrogate()

    def controller_for(model: Model) -> PredictiveController:
        """Flows alone, at fixed speed too: the trials need no timetable."""
        optimiser = FlowOptimiser(convex_steps=1) if plans_roughly(controlled, model) else FlowOptimiser()
        return PredictiveController(
            model, controlled.limits, Tightening(model, 1.0), optimiser, horizon_h(controlled, model)
        )

    with one_thread():
        return identify_network(controlled, controller_for, settings.days, settings.seed, tick)
