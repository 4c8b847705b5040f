"""All that a levels file reports besides the latest levels, and what a plan makes of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from numpy.linalg import LinAlgError

from wdn_rmpc.config.schema import Study
from wdn_rmpc.errors import InputError
from wdn_rmpc.estimation import wording
from wdn_rmpc.planning.estimated import DAYS, Estimated
from wdn_rmpc.planning.levels import LevelsFile
from wdn_rmpc.planning.obedience import Obedience, run_so_far
from wdn_rmpc.planning.state import Handover
from wdn_rmpc.planning.switched import Switched
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.setup.clock import Clock
from wdn_rmpc.signals.history.series import History


@dataclass(frozen=True)
class Reported:
    """Empty where there is no such file, or it has only levels."""

    switched: Switched = field(default_factory=dict)
    tripped: Mapping[str, float] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)
    disobeyed: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    estimated: Estimated | None = None
    corrected: ControlledNetwork | None = None

    @classmethod
    def of(
        cls,
        study: Study,
        controlled: ControlledNetwork | None,
        file: LevelsFile | None,
        previous: Handover | None,
        clock: Clock,
        estimates: bool,
    ) -> Self:
        """A plan is still made if the further rows cannot be used."""
        if not (controlled and file):
            return cls()
        try:
            history, now_s = History({}), clock.asked.timestamp()
            if file.export:
                history, now_s = file.export.before(clock.asked, clock.anchored, DAYS[1] + 1)
        except InputError as error:
            tripped = previous.tripped if previous else {}
            return cls(tripped=tripped, cautions=[f"{error} Meanwhile only its levels are used."])
        obedience = Obedience.of(history, now_s, controlled, previous, clock)
        left_out = obedience.left_out(controlled, clock) if estimates else []
        cautions, estimated, corrected = obedience.cautions(left_out), None, None
        try:
            if estimates and (estimated := Estimated.of(study, controlled, obedience.history, now_s)):
                corrected = estimated.corrected(study, controlled)
                cautions += estimated.cautions
        except (InputError, LinAlgError) as error:
            estimated = None
            cautions.append(
                f"The last days' rows give no sound model, so the plan is made on the file as it is: {error}"
            )
        disobeyed = list(obedience.disobeyed)
        return cls(obedience.switched, obedience.tripped, left_out, disobeyed, cautions, estimated, corrected)

    @property
    def differences(self) -> list[str]:
        return list(wording.differences(self.estimated.found)) if self.estimated else []

    def plant(self, clock: Clock, pattern_hour: int) -> dict[str, list[dict[str, Any]]]:
        """For plan.json."""
        pumps = [
            {"pump": name, **run, "obeyed": name not in self.disobeyed}
            | (self.estimated.pump(name) if self.estimated else {})
            for name, run in run_so_far(self.switched, clock.late_s).items()
        ]
        return {"pumps": pumps, "zones": self.estimated.zones(pattern_hour) if self.estimated else []}
