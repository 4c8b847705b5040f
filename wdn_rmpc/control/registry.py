"""The built-in controllers. Each says here what it is and what it needs; no other file knows one by name."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from wdn_rmpc.control.chance import chance_constrained
from wdn_rmpc.control.tube import tube
from wdn_rmpc.control.tuning import Tuning
from wdn_rmpc.control.uncertainty.learned import LearnedUncertainty
from wdn_rmpc.control.uncertainty.sets import BoxUncertainty, Tightening, Uncertainty
from wdn_rmpc.errors import InputError, suggest
from wdn_rmpc.model.exchange import Controller
from wdn_rmpc.model.surrogate import Model

if TYPE_CHECKING:  # reading a study should not load the solvers
    from wdn_rmpc.control.context import Context


@dataclass(frozen=True)
class ControllerKind:
    name: str
    description: str
    uncertainty: Callable[[Model, Tuning], Uncertainty] | None = None  # for the paper's problem on the surrogate
    factory: "Callable[[Context], Controller] | None" = (
        None  # in place of that; with neither, the file's rules or trigger levels
    )
    disturbed_hours: Callable[[Tuning], int] = lambda tuning: 0  # the most that its policy answers, for its size
    by_default: bool = False
    on_hydraulics: bool = False  # with EPANET as the plant it plans on the file itself, and else on the surrogate
    at_fixed_speed: bool = False  # whatever drives the study gives the pumps
    knows_future: bool = False
    sets_levels: bool = False  # once, before the run; the pumps' own PLCs then follow them
    rank: int = 3  # a report is about the controller with the lowest, and then the first
    look: tuple[str, str] | None = None  # colour and marker: Okabe and Ito's, which stay apart under colour blindness

    @property
    def is_own_rules(self) -> bool:
        return not (self.uncertainty or self.factory or self.sets_levels)

    @property
    def is_local(self) -> bool:
        """Whether rules in the file work the pumps, so that nothing is decided each hour."""
        return self.is_own_rules or self.sets_levels

    @property
    def needs_network(self) -> bool:
        return self.is_local or self.at_fixed_speed

    @property
    def why_no_plan(self) -> str:
        """Empty if it can make an operator's plan."""
        if self.is_own_rules:
            return "leaves the pumps to the file's controls"
        if self.sets_levels:
            return "leaves the pumps to the levels in triggers.csv, which `wdn-rmpc run` writes"
        return "needs to know the future" if self.knows_future else ""


def _tightened(factor: str, *, by_default: bool = False, look: tuple[str, str] | None = None) -> ControllerKind:
    return ControllerKind(
        name=f"ctmpc{factor}",
        description=f"predictive control in a band narrowed by {factor} × an hour's worst disturbance",
        uncertainty=lambda model, _: Tightening(model, float(factor)),
        by_default=by_default,
        look=look,
    )


OWN_RULES = ControllerKind(
    name="rules",
    description="the file's own controls, untouched",
    by_default=True,
    rank=6,
    look=("#858b94", "s"),
)
TRIGGERS = ControllerKind(
    name="triggers",
    description="on and off levels for each time of day, typed once into the pumps’ own PLCs",
    by_default=True,
    sets_levels=True,
    rank=5,
    look=("#cc6677", "d"),
)
RECOMMENDED = ControllerKind(
    name="robust",
    description="predictive control on the network's hydraulics, with feedback against its errors",
    uncertainty=lambda model, tuning: LearnedUncertainty(model, tuning.coverage, tuning.feedback_hours),
    disturbed_hours=lambda tuning: min(tuning.feedback_hours + 1, tuning.horizon_hours),
    by_default=True,
    on_hydraulics=True,
    rank=0,
    look=("#0072b2", "o"),
)
WITHOUT_DRIVES = replace(
    RECOMMENDED,
    name="robust-fixed",
    description="predictive control with every pump off or at the file's own speed, so no new drives",
    at_fixed_speed=True,
    rank=1,
    look=("#009e73", "P"),
)
_KINDS = (
    OWN_RULES,
    TRIGGERS,
    RECOMMENDED,
    WITHOUT_DRIVES,
    ControllerKind(
        name="nompc",
        description="predictive control that trusts its forecast",
        uncertainty=lambda model, _: Tightening(model, 0.0),
        by_default=True,
        rank=4,
        look=("#d55e00", "v"),
    ),
    _tightened("1", by_default=True, look=("#e69f00", "^")),
    _tightened("1.5", look=("#8c6d31", "<")),
    _tightened("2", look=("#56b4e9", ">")),
    ControllerKind(
        name="dfmpc",
        description="the paper's predictive control, with feedback against the worst disturbance in every hour",
        uncertainty=lambda model, _: BoxUncertainty(model),
        disturbed_hours=lambda tuning: tuning.horizon_hours,
        by_default=True,
        rank=2,
        look=("#aa4499", "D"),
    ),
    ControllerKind(
        name="ccmpc",
        description="predictive control that keeps the band with a probability of 95% in each hour of its plan",
        factory=chance_constrained,
        look=("#117733", "p"),
    ),
    ControllerKind(
        name="tubempc",
        description="predictive control inside the tube that a fixed feedback holds against the worst disturbances",
        factory=tube,
        look=("#882255", "h"),
    ),
    ControllerKind(
        name="foresight",
        description="control that knows the true plant, demand and prices: a yardstick, which no operator can have",
        uncertainty=lambda model, _: Tightening(model, 0.0),
        on_hydraulics=True,
        knows_future=True,
        rank=4,
        look=("#222222", "X"),
    ),
)
KINDS = {kind.name: kind for kind in _KINDS}
_ANY_TIGHTENING = re.compile(r"ctmpc([0-9]{1,3}(?:\.[0-9]{1,6})?)")


def find_kind(name: str) -> ControllerKind | None:
    """None for a name that is not built in, such as that of a user's own controller."""
    match = _ANY_TIGHTENING.fullmatch(name)
    return KINDS.get(name) or (_tightened(match[1]) if match else None)


def kind_of(name: str) -> ControllerKind:
    if kind := find_kind(name):
        return kind
    raise InputError(f"there is no controller '{name}'. {suggest(name, KINDS)}")


def default_controllers(has_network: bool) -> list[str]:
    return [kind.name for kind in _KINDS if kind.by_default and (has_network or not kind.needs_network)]


def lead_controller(names: Sequence[str]) -> str:
    """The one that a report is about."""
    return min(names, key=lambda name: (find_kind(name) or ControllerKind).rank)
