"""One hour's scheduling problem, and what an optimiser makes of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.formulation.constraints import Constraints
from wdn_rmpc.control.formulation.cost import Cost
from wdn_rmpc.control.formulation.horizon import FreeResponse, Horizon
from wdn_rmpc.control.formulation.problem import Problem, Solution, Status
from wdn_rmpc.control.state import ControllerState
from wdn_rmpc.control.uncertainty.sets import DisturbanceSet
from wdn_rmpc.model.exchange import Observation
from wdn_rmpc.model.limits import Limits
from wdn_rmpc.model.surrogate import Model


@dataclass(frozen=True)
class SchedulingProblem:
    model: Model
    limits: Limits
    observation: Observation
    disturbances: DisturbanceSet
    horizon: Horizon
    free_response: FreeResponse
    constraints: Constraints
    cost: Cost

    @cached_property
    def problem(self) -> Problem:
        """The admissible policies Π_N (eq:optgeneral) as a solver reads them. An optimiser adds its own cost."""
        blocks, outputs, size = self.constraints.blocks, self.constraints.outputs, self.horizon.flows.shape[2]
        penalty = np.hstack([block.penalty for block in blocks])
        return Problem(
            A=self.horizon.A,
            B=self.horizon.B,
            row_state=np.vstack([block.state for block in outputs]),
            row_input=np.vstack([block.input for block in outputs]),
            x0=self.free_response.states_m[0],
            drift=self.free_response.drift_m,
            E=self.disturbances.E,
            lower=np.hstack([block.lower for block in blocks]),
            upper=np.hstack([block.upper for block in blocks]),
            lower_penalty=penalty,
            upper_penalty=penalty,
            H=np.zeros((size, size)),
            q=np.zeros(size),
            G=np.zeros((0, size)),
            side_upper=np.zeros(0),
            side_penalty=np.zeros(0),
        )


class Result(NamedTuple):
    """There is a solution if the status is `usable`."""

    status: Status
    state: ControllerState  # with what the optimiser wants to start from next time
    solution: Solution | None = None
    duty: Mapping[int, Array] = {}  # by fixed-speed station, each step's share of each hour


class Optimiser(Protocol):
    has_feedback: bool

    def solve(self, task: SchedulingProblem, state: ControllerState) -> Result: ...
