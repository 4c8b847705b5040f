"""What the planner asks of a controller, and what it gets back."""

from collections.abc import Collection
from typing import NamedTuple

from wdn_rmpc.control.registry import ControllerKind
from wdn_rmpc.model.exchange import Observation
from wdn_rmpc.model.surrogate import Outline
from wdn_rmpc.planning.envelope import Envelope, Risk
from wdn_rmpc.planning.levels import Readings
from wdn_rmpc.planning.schedule import Spell
from wdn_rmpc.planning.state import Handover, Memory
from wdn_rmpc.setup.clock import Clock
from wdn_rmpc.setup.opened import Setup


class Request(NamedTuple):
    kind: ControllerKind
    setup: Setup
    model: Outline
    clock: Clock
    observation: Observation
    previous: Handover | None
    running: Collection[str] | None
    readings: Readings
    trusts_levels: bool


class Draft(NamedTuple):
    envelope: Envelope
    risks: list[Risk]
    spells: list[Spell]
    notes: list[str]
    before: Memory
    after: Memory
    cautions: list[str]
