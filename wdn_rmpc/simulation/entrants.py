"""Which controllers a study runs, and why any is left out."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from wdn_rmpc.config.schema import NAME_PATTERN
from wdn_rmpc.control.registry import find_kind, kind_of
from wdn_rmpc.errors import InputError
from wdn_rmpc.setup.opened import Setup


@dataclass
class Entrants:
    asked: list[str]  # by the study, by default, or as the user's own
    on_surrogate: set[str]
    by_default: set[str]
    notes: list[str] = field(default_factory=list)
    _left_out: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, setup: Setup, own: Collection[str], own_plant: bool) -> "Entrants":
        for name in own:
            if find_kind(name.lower()) or not re.fullmatch(NAME_PATTERN, name):
                raise InputError(f"Controller '{name}' needs a name of its own, of letters, digits, '.', '-' and '_'.")
        study = setup.study
        kinds = [kind_of(name) for name in study.controller_names]
        if own_plant and study.controllers and (needy := [kind.name for kind in kinds if kind.needs_network]):
            raise InputError(f"`{needy[0]}` needs the EPANET plant. Leave it out of the controllers.")
        if not study.controllers and all(drive.fixed for drive in setup.limits.drives):
            kinds = [kind for kind in kinds if not kind.at_fixed_speed]  # it would repeat another
        built_in = [kind.name for kind in kinds if not (own_plant and kind.needs_network)]
        asked = [*built_in, *own]
        return cls(
            asked=asked,
            on_surrogate={name for name in asked if needs_surrogate(setup, name, own_plant)},
            by_default=set() if study.controllers else set(built_in),
        )

    @property
    def names(self) -> list[str]:
        return [name for name in self.asked if name not in self._left_out]

    @property
    def named(self) -> list[str]:
        return [name for name in self.names if name not in self.by_default]

    @property
    def needing_surrogate(self) -> list[str]:
        return [name for name in self.names if name in self.on_surrogate]

    def leave_out(self, names: Iterable[str], why: str) -> None:
        if names := list(names):
            self._left_out.update(names)
            self.notes.append(f"Left out: {', '.join(names)}. {why}")

    def leave_out_slow(self, names: Iterable[str], why: str) -> None:
        """Only a controller that nobody asked for by name."""
        names = [name for name in names if name in self.by_default]
        wanted = [name for name in self.asked if find_kind(name) and (name in names or name in self.names)]
        self.leave_out(names, f"{why} To wait for that, add --controllers {','.join(wanted)}")


def needs_surrogate(setup: Setup, name: str, own_plant: bool) -> bool:
    kind = find_kind(name)
    return own_plant or not (kind and setup.controlled and (kind.is_own_rules or kind.on_hydraulics))
