"""Which controllers a study runs, and why any is left out."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from wdn_rmpc.config.schema import NAME_PATTERN
from wdn_rmpc.control.context import ControllerFactory, takes_context
from wdn_rmpc.control.registry import OWN_RULES, RECOMMENDED, find_kind, kind_of
from wdn_rmpc.errors import InputError
from wdn_rmpc.setup.opened import Setup


@dataclass
class Entrants:
    asked: list[str]  # by the study, by default, or as the user's own
    on_surrogate: set[str]
    optional: set[str]  # run by default, and not needed for the saving
    notes: list[str] = field(default_factory=list)
    _left_out: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, setup: Setup, own: Mapping[str, ControllerFactory], own_plant: bool) -> "Entrants":
        for name in own:
            if find_kind(name.lower()) or not re.fullmatch(NAME_PATTERN, name):
                raise InputError(f"Controller '{name}' needs a name of its own, of letters, digits, '.', '-' and '_'.")
            if not callable(own[name]):
                raise InputError(f"Controller '{name}' is made anew for each run. Give its class, or a factory.")
        study = setup.study
        if own_plant and (other := next((each for each in study.scenarios if each.plant), None)):
            raise InputError(
                f"{study.source}: scenario {other.name} has a plant's file. Leave out that or your own plant."
            )
        kinds = [kind_of(name) for name in study.controller_names]
        if own_plant and study.controllers and (needy := [kind.name for kind in kinds if kind.needs_network]):
            raise InputError(f"`{needy[0]}` needs the EPANET plant. Leave it out of the controllers.")
        if not study.controllers and all(drive.fixed for drive in setup.limits.drives):
            kinds = [kind for kind in kinds if not kind.at_fixed_speed]  # it would repeat another
        built_in = [kind.name for kind in kinds if not (own_plant and kind.needs_network)]
        asked = [*built_in, *own]
        return cls(
            asked=asked,
            on_surrogate={name for name in asked if own_plant or not setup.controlled or _needs_surrogate(name, own)},
            optional=set() if study.controllers or study.linear else set(built_in) - {OWN_RULES.name, RECOMMENDED.name},
        )

    @property
    def names(self) -> list[str]:
        return [name for name in self.asked if name not in self._left_out]

    @property
    def built_in(self) -> list[str]:
        return [name for name in self.names if find_kind(name)]

    @property
    def needing_surrogate(self) -> list[str]:
        return [name for name in self.names if name in self.on_surrogate]

    def leave_out(self, names: Iterable[str], why: str) -> None:
        if names := [name for name in names if name in self.names]:
            self._left_out.update(names)
            self.notes.append(f"Left out: {', '.join(names)}. {why}")

    def leave_out_slow(self, names: Iterable[str], work: str, expected_s: float) -> None:
        built_in = ",".join(name for name in self.asked if find_kind(name))
        self.leave_out(
            names,
            f"{work} would take about {max(expected_s / 60, 1):.0f} minutes on this network. "
            f"To wait for that, add --controllers {built_in}",
        )


def _needs_surrogate(name: str, own: Mapping[str, ControllerFactory]) -> bool:
    """As far as is known before the runs. A context fits it if it is asked."""
    kind = find_kind(name)
    return not (kind.is_local or kind.on_hydraulics) if kind else not takes_context(own[name])
