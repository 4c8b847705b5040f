"""A decision with all that lies behind it."""

from dataclasses import dataclass
from functools import cached_property

from wdn_rmpc.control.hydraulic.goals import Goals, Guard
from wdn_rmpc.control.hydraulic.linearisation import Linearisation
from wdn_rmpc.control.hydraulic.objective import Objective
from wdn_rmpc.control.hydraulic.prediction import Predictor, Trajectory
from wdn_rmpc.control.hydraulic.timetable import stretches
from wdn_rmpc.network.settings import as_setting


@dataclass(frozen=True)
class Outlook:
    predictor: Predictor
    goals: Goals
    objective: Objective
    trajectory: Trajectory
    handed_back: str

    @cached_property
    def guard(self) -> Guard:
        linear = Linearisation.of(self.predictor, self.trajectory)
        return self.goals.guarded(self.predictor, self.trajectory, linear, self.objective)

    def settings(self, hours: int) -> list[tuple[int, dict[int, float]]]:
        """From each second on, for so many hours: the setting of every link that the actuators hold."""
        predictor, trajectory = self.predictor, self.trajectory
        times_s, line_ups, speeds = stretches(trajectory.timetable, trajectory.situation.edges_s[: hours + 1])
        links = [link for actuator in predictor.actuators for link in actuator.links]
        return [
            (
                time_s,
                {link: as_setting(predictor.network, link, state) for link, state in zip(links, states, strict=True)},
            )
            for time_s, states in zip(times_s.tolist(), predictor.commands(line_ups, speeds).tolist(), strict=False)
        ]
