"""Make a controller from its context. Built-in ones and the user's own are made alike."""

from wdn_rmpc.control.context import Context, ControllerFactory, predictive
from wdn_rmpc.control.hydraulic.controller import HydraulicController
from wdn_rmpc.control.hydraulic.posing import Foreknowledge
from wdn_rmpc.control.registry import ControllerKind
from wdn_rmpc.model.exchange import Controller


def factory_of(kind: ControllerKind, foreknowledge: Foreknowledge | None = None) -> ControllerFactory:
    def make(context: Context) -> Controller:
        if kind.factory:
            return kind.factory(context)
        if kind.on_hydraulics and context.controlled:
            return HydraulicController(context.controlled, context.tuning, context.hours, foreknowledge=foreknowledge)
        assert kind.uncertainty
        return predictive(context, kind.uncertainty(context.model, context.tuning))

    return make
