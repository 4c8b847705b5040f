"""What the planner asks of a controller, and what it gets back."""

from collections.abc import Callable, Collection
from typing import NamedTuple

from wdn_rmpc.model.exchange import Controller, Observation
from wdn_rmpc.model.orders import Orders
from wdn_rmpc.model.surrogate import Outline
from wdn_rmpc.planning.envelope import Envelope
from wdn_rmpc.planning.levels import Readings
from wdn_rmpc.planning.schedule import Spell
from wdn_rmpc.planning.state import Handover, Memory, signature
from wdn_rmpc.planning.switched import Switched, switched_by_plan
from wdn_rmpc.setup.clock import Clock
from wdn_rmpc.setup.opened import Setup


class Request(NamedTuple):
    name: str  # of the controller
    new_controller: Callable[[], Controller]
    setup: Setup
    model: Outline
    clock: Clock
    observation: Observation
    previous: Handover | None
    running: Collection[str] | None
    switched: Switched
    readings: Readings
    trusts_levels: bool


class Draft(NamedTuple):
    envelope: Envelope
    orders: Orders  # that the plan is judged by
    spells: list[Spell]
    notes: list[str]
    before: Memory
    after: Memory
    cautions: list[str]
    handed_back: str = ""  # why the first hour is left to the file's own rules

    def handover(self, request: Request) -> Handover:
        return Handover(
            model=signature(request.model),
            start_s=request.clock.start.timestamp(),
            now=self.before,
            next=self.after,
            switched_s=switched_by_plan(request.switched, self.spells, request.clock),
            handed_back=self.handed_back,
        )
