"""The predictive controller: solve each hour, apply the first move, and fall back on the last good policy."""

from dataclasses import dataclass, field, replace

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.constraints import Constraints
from wdn_rmpc.control.cost import Cost
from wdn_rmpc.control.hedging import Hedge, Hedging
from wdn_rmpc.control.horizon import Horizon, Outlook
from wdn_rmpc.control.peak import with_peak
from wdn_rmpc.control.problem import Problem, Solution
from wdn_rmpc.control.shortfall import eased, falls_short, too_dear
from wdn_rmpc.control.solvers import Solver
from wdn_rmpc.control.timetable import Brief, Timetable, Timetabler
from wdn_rmpc.model.exchange import Decision, Observation
from wdn_rmpc.model.limits import Limits
from wdn_rmpc.model.surrogate import Model
from wdn_rmpc.model.switching import stepped_flows

MAX_CONVEX_STEPS = 5
SETTLED = 0.01  # in units of the cost's scale: a further convex step would gain about this much


@dataclass
class Policy:
    """A solved problem, and the disturbances that have come since."""

    outlook: Outlook
    hedge: Hedge
    problem: Problem
    solution: Solution
    timetable: Timetable | None
    since: list[Array] = field(default_factory=list)

    def shares(self) -> Array:
        """u = v + U g for the hour now reached. Past its horizon, the policy starts over."""
        v, U, E = self.solution.v, self.solution.U, self.hedge.E
        k = len(self.since) % len(v)
        surprises = [w - expected for w, expected in zip(self.since[:k], self.hedge.expected_m, strict=False)]
        g = [np.linalg.lstsq(e, w)[0].clip(-1, 1) for e, w in zip(E, surprises, strict=False)]
        return (v[k] + sum(U[k, :, j] @ each for j, each in enumerate(g))).clip(0, 1)

    def duty(self) -> dict[int, Array]:
        """By fixed-speed station, each step's share of the hour now reached."""
        k = len(self.since) % len(self.solution.v)
        return {i: duty[k] for i, duty in self.timetable.duty.items()} if self.timetable else {}


class PredictiveController:
    """`policy` is the last one that was solved for."""

    def __init__(self, model: Model, limits: Limits, hedging: Hedging, hours: int = 24, solver: str = "auto") -> None:
        self.model, self.limits, self._hedging = model, limits, hedging
        self.horizon = Horizon(model, hours)
        self.constraints, self._cost = Constraints(self.horizon, limits), Cost(self.horizon)
        self._solver = Solver(solver)
        self._timetabler = Timetabler()
        middle = np.mean(self.constraints.band_m, axis=0)[None]
        flat_out = model.power_kw(middle, model.max_flow_lps[None], np.zeros(1, int), model.demand_lps[:1])
        self._flat_out_kw = max(float(np.abs(flat_out).mean()), 1e-6)
        self._z = np.full(hours * len(model.stations), 0.5)
        self._predicted_m: Array | None = None
        self.policy: Policy | None = None

    def decide(self, seen: Observation) -> Decision:
        model, x = self.model, self.model.storage.state(seen.levels_m)
        disturbance = None if self._predicted_m is None else x - self._predicted_m
        hedge = self._hedging.hedge(seen, disturbance)
        policy = self._solve(seen, hedge)
        if policy and hedge.stricter and not policy.timetable and falls_short(policy.problem, policy.solution):
            policy = self._solve(seen, hedge.stricter) or policy
        if policy:
            self.policy = policy
        elif self.policy and disturbance is not None:
            self.policy.since.append(disturbance)

        flows = (
            self.policy.shares() if self.policy else self._holding(self._outlook(seen, hedge))
        ) * model.max_flow_lps
        duty, now = self.policy.duty() if self.policy else {}, (np.array([seen.hour]), seen.demand_lps[:1])
        flows = stepped_flows(model, {i: each[None] for i, each in duty.items()}, x[None], flows[None], *now)[0]
        decision = Decision(np.where(flows < 1e-5 * model.max_flow_lps, 0, flows), duty, solver_failed=policy is None)
        self._predicted_m = model.dynamics(x, decision.flow_lps, *now)[0]
        self._z = np.roll(self._z, -len(flows))
        return decision

    def _outlook(self, seen: Observation, hedge: Hedge) -> Outlook:
        x = self.model.storage.state(seen.levels_m)
        return Outlook.of(self.model, x, seen.hour, seen.demand_lps, seen.price_per_kwh, hedge.expected_m)

    def _solve(self, seen: Observation, hedge: Hedge) -> Policy | None:
        outlook = self._outlook(seen, hedge)
        lower, upper, penalty = self.constraints.bounds(outlook, hedge, seen.demand_bound_lps)
        self._cost.update(outlook, self._flat_out_kw)
        horizon, rows = self.horizon, self.constraints
        problem = Problem(
            horizon.A, horizon.B, rows.K, rows.L, outlook.states_m[0], outlook.drift_m, hedge.E,
            lower, upper, penalty, penalty, *self._cost.around(self._z),
        )  # fmt: skip
        if seen.switches:  # there are fixed-speed pumps
            scale, doubt = self._cost.scale, hedge.caution * seen.demand_bound_lps
            brief = Brief(self.model, self.limits, seen, outlook, problem, rows.stepped_rows, scale, doubt)
            timetable = self._timetabler.solve(brief)
            return Policy(outlook, hedge, problem, timetable.solution(brief), timetable) if timetable else None
        solution = self._convex_steps(problem, outlook, seen.peak_kw)
        if solution and (easier := eased(problem, solution)):
            other = self._convex_steps(easier, outlook, seen.peak_kw, most=1)
            if other and too_dear(outlook.bill(horizon, solution.v), outlook.bill(horizon, other.v)):
                solution = other
        return Policy(outlook, hedge, problem, solution, None) if solution else None

    def _convex_steps(
        self, problem: Problem, outlook: Outlook, paid_kw: float, most: int = MAX_CONVEX_STEPS
    ) -> Solution | None:
        """One solve if the cost is convex; otherwise several, each around the plan before.

        A plan with a shortfall is slow to solve and ruled by its penalties, so the next hour takes its next step.
        """
        best = None
        for step in range(most):
            around, cost = self._z, self._cost.around(self._z)
            if self.limits.peak_matters:
                cost = with_peak(cost, self._cost.scale, self.horizon, outlook, self.limits, around, paid_kw)
            convex = replace(problem, H=cost.H, q=cost.q, G=cost.G, side_upper=cost.upper, side_penalty=cost.penalty)
            if not (solution := self._solver.solve(convex)):
                break
            best, self._z = solution, solution.v.ravel()
            redraw = self.limits.peak_matters and step == 0  # the power curves move with the plan
            if (self._cost.overstated(self._z, around) < SETTLED and not redraw) or eased(problem, solution):
                break
        return best

    def _holding(self, outlook: Outlook) -> Array:
        """With no policy at all: the flows that come nearest to holding the levels."""
        return np.linalg.lstsq(self.horizon.B, outlook.states_m[0] - outlook.states_m[1])[0].clip(0, 1)
