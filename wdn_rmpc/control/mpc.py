"""The predictive controller: solve each hour, apply the first move, and fall back on the last good policy."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.formulation.constraints import Capacities, Constraints
from wdn_rmpc.control.formulation.cost import Cost
from wdn_rmpc.control.formulation.horizon import FreeResponse, Horizon
from wdn_rmpc.control.formulation.problem import Solution, Status
from wdn_rmpc.control.formulation.scheduling import Optimiser, SchedulingProblem
from wdn_rmpc.control.formulation.shortfall import falls_short
from wdn_rmpc.control.state import ControllerState
from wdn_rmpc.control.uncertainty.sensing import observe, planned_from_m, widened
from wdn_rmpc.control.uncertainty.sets import DisturbanceSet, Uncertainty
from wdn_rmpc.model.exchange import Decision, Observation
from wdn_rmpc.model.limits import Limits
from wdn_rmpc.model.surrogate import Model
from wdn_rmpc.model.switching import stepped_flows

NEGLIGIBLE = 1e-5  # of a station's largest flow


@dataclass
class Policy:
    """A solved problem, and the disturbances that have come since."""

    task: SchedulingProblem
    solution: Solution
    duties: Mapping[int, Array]  # by fixed-speed station, each step's share of each hour
    since: list[Array] = field(default_factory=list)

    def shares(self) -> Array:
        """u = v + U g (eq:policy) for the hour now reached. Past its horizon, the policy starts over."""
        v, U, disturbances = self.solution.v, self.solution.U, self.task.disturbances
        k = len(self.since) % len(v)
        surprises = [w - expected for w, expected in zip(self.since[:k], disturbances.expected_m, strict=False)]
        g = [np.linalg.lstsq(E, w)[0].clip(-1, 1) for E, w in zip(disturbances.E, surprises, strict=False)]
        return (v[k] + sum(U[k, :, j] @ each for j, each in enumerate(g))).clip(0, 1)

    def duty(self) -> dict[int, Array]:
        """By fixed-speed station, each step's share of the hour now reached."""
        k = len(self.since) % len(self.solution.v)
        return {i: duty[k] for i, duty in self.duties.items()}


class PredictiveController:
    """`policy` is the last one that was solved for, and `status` says how the last solve ended."""

    def __init__(
        self,
        model: Model,
        limits: Limits,
        uncertainty: Uncertainty,
        optimiser: Optimiser,
        hours: int = 24,
        state: ControllerState | None = None,
    ) -> None:
        self.model, self.limits, self.state = model, limits, state or ControllerState()
        self._uncertainty, self._optimiser = uncertainty, optimiser
        self._horizon = Horizon(model, hours)
        self._cost, self._capacities = Cost(self._horizon, limits), Capacities.of(model)
        self.policy: Policy | None = None
        self.status = Status.SOLVED

    def decide(self, observation: Observation) -> Decision:
        checked, self.state = observe(self.model, self.state, observation.levels_m, observation.lag)
        observation = replace(observation, levels_m=planned_from_m(checked.sensors))
        disturbances = self._uncertainty.disturbances(observation, self.state, self._optimiser.has_feedback)
        task = self._formulate(observation, widened(disturbances, checked, self.model))
        if policy := self._solve_strictly_if_short(task):
            self.policy = policy
        elif self.policy:
            self.policy.since.append(np.array(self.state.errors_m[-1]))
        decision = self._first_move(task, failed=policy is None)
        self._move_on(observation, decision)
        return replace(decision, doubted=int(checked.doubted.sum()))

    def _formulate(self, observation: Observation, disturbances: DisturbanceSet) -> SchedulingProblem:
        model, limits, x = self.model, self.limits, self.model.storage.state(observation.levels_m)
        free_response = FreeResponse.of(
            model, x, observation.hour, observation.demand_lps, observation.price_per_kwh, disturbances.expected_m
        )
        self._cost.update(free_response)
        return SchedulingProblem(
            model=model,
            limits=limits,
            observation=observation,
            disturbances=disturbances,
            horizon=self._horizon,
            free_response=free_response,
            constraints=Constraints.of(model, limits, self._capacities, observation, free_response, disturbances),
            cost=self._cost,
        )

    def _solve_strictly_if_short(self, task: SchedulingProblem) -> Policy | None:
        policy, stricter = self._solve(task), task.disturbances.stricter
        if policy and stricter and self._optimiser.has_feedback and falls_short(task, policy.solution):
            return self._solve(self._formulate(task.observation, stricter)) or policy
        return policy

    def _solve(self, task: SchedulingProblem) -> Policy | None:
        result = self._optimiser.solve(task, self.state)
        self.status, self.state = result.status, result.state
        return Policy(task, result.solution, result.duty) if result.solution else None

    def _first_move(self, task: SchedulingProblem, failed: bool) -> Decision:
        model, response = self.model, task.free_response
        if self.policy:
            shares, duty = self.policy.shares(), self.policy.duty()
        else:  # the flows that come nearest to holding the levels
            shares = np.linalg.lstsq(self._horizon.B, response.states_m[0] - response.states_m[1])[0].clip(0, 1)
            duty = {}
        flows = stepped_flows(
            model,
            {i: each[None] for i, each in duty.items()},
            response.states_m[:1],
            (shares * model.max_flow_lps)[None],
            response.hours[:1],
            response.demand_lps[:1],
        )[0]
        return Decision(np.where(flows < NEGLIGIBLE * model.max_flow_lps, 0, flows), duty, solver_failed=failed)

    def _move_on(self, observation: Observation, decision: Decision) -> None:
        storage, hour = self.model.storage, np.array([observation.hour])
        x = storage.state(observation.levels_m)
        expected = self.model.dynamics(x, decision.flow_lps, hour, observation.demand_lps[:1])[0]
        state = self.state.decided(
            expected, observation.demand_bound_lps[0], bool(storage.filling(observation.levels_m))
        )
        if state.shares is not None:
            state = state.model_copy(update={"shares": np.roll(state.shares, -len(decision.flow_lps))})
        self.state = state
