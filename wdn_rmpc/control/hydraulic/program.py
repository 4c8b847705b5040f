"""The linear program that both the relaxation and the refinement solve: moves, and the levels that follow."""

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hydraulic.linearisation import Linearisation
from wdn_rmpc.control.hydraulic.objective import Objective
from wdn_rmpc.control.hydraulic.prediction import Trajectory
from wdn_rmpc.control.solvers.linear import LinearProgram, Term


class LevelProgram(LinearProgram):
    """`moves` change a trajectory. They come in a row for each hour, and `effects` has their outputs times hours.

    `rise` is the levels' change at each hour's end, and `before` that at its start. Costs are in units of the scale.
    """

    def __init__(
        self, objective: Objective, along: Trajectory, linear: Linearisation, effects: Array, costs: Array, most: Array
    ) -> None:
        super().__init__()
        gauges, ends_m = objective.gauges, objective.ends_m(along)
        self._objective, self._scale = objective, objective.scale
        self.moves = self.variables(most.shape, upper=most)
        rides = np.isinf(objective.high_m)
        self.rise = self.variables(ends_m.shape, -np.inf, np.where(rides, gauges.top_m - ends_m, np.inf))
        self.before = np.vstack([self.variables(ends_m.shape[1], upper=0), self.rise[:-1]])
        turned_away = self.variables(ends_m.shape, upper=np.where(rides, np.inf, 0))
        self.balances = self.require(
            (1, self.rise),
            (-linear.A, self.before[:, None, :]),
            (-effects[..., gauges.rise].transpose(0, 2, 1), self.moves[:, None, :]),
            (1, turned_away),
            lower=0,
            upper=0,
        )
        self.charge(costs, self.moves)
        self.charge(
            objective.cost_rates(linear.slopes, objective.price_per_kwh.mean(axis=1, keepdims=True)), self.before
        )
        self.charge(-objective.worth_per_m, self.rise[-1])
        self.charge(1e-4 * objective.level_weight, turned_away)
        self.penalty_now = self._keep_levels(ends_m)
        self.drawn_rows = {
            output: self._keep_allowances(output, along, effects, linear)
            for output in dict.fromkeys(each.output for each in objective.allowances)
        }

    def charge(self, cost: Array | float, variables: Array) -> None:
        self.add_cost(cost / self._scale, variables)

    def prefer(self, *terms: Term, at_least: Array, penalty: Array) -> Array:
        """Rows that may fall short, at a penalty per unit."""
        self.penalty_now += float((penalty * at_least.clip(0)).sum())
        return self.require(*terms, lower=at_least, penalty=penalty / self._scale)

    def add_peak(self, *terms: Term, power_kw: Array, now_kw: float) -> Array:
        """The demand charge, on the highest of these powers with the terms taken from them."""
        objective = self._objective
        higher_kw = self.variables(1, objective.paid_kw - now_kw)
        self.charge(objective.charge_per_kw, higher_kw)
        return self.require((np.ones(len(power_kw)), higher_kw), *terms, lower=power_kw - now_kw)

    def _keep_allowances(self, output: int, along: Trajectory, effects: Array, linear: Linearisation) -> Array:
        """Gives the rows that define the change in each hour's volume from this source."""
        more = self.variables(len(effects), -np.inf)
        for each in self._objective.allowances:
            if each.output == output:
                penalty = np.full(len(more), self._objective.overdraft_weight)
                self.prefer(
                    (0, more),
                    (-each.weights, more[None]),
                    at_least=each.over_m3(along) + each.reserve_m3,
                    penalty=penalty,
                )
        return self.require(
            (1, more), (-effects[..., output], self.moves), (-linear.slopes[..., output], self.before), lower=0, upper=0
        )

    def _keep_levels(self, ends_m: Array) -> float:
        """One row for each level, with a slack for each tier and side. Gives the penalty with no move."""
        tiers, slacks, penalty = self._objective.tiers, [], 0.0
        for sign, lines in ((1, [tier.low_m for tier in tiers]), (-1, [tier.high_m for tier in tiers[:-1]])):
            weight, exists = np.zeros(ends_m.shape), np.isfinite(lines[0])
            inward_m = [np.where(exists, sign * (line - ends_m), -1.0) for line in lines]
            for tier, beyond_m, next_m in zip(tiers, inward_m, [*inward_m[1:], -np.inf], strict=False):
                own = tier.slope(beyond_m.clip(0))
                weight, penalty = weight + own, penalty + (own * beyond_m.clip(0)).sum()
                slack = self.variables(ends_m.shape, upper=np.maximum(beyond_m - next_m, 0))
                self.charge(weight, slack)
                slacks.append((sign, slack))
        self.require(
            (1, self.rise),
            *slacks,
            lower=tiers[0].low_m - ends_m,
            upper=np.maximum(tiers[0].high_m, tiers[0].low_m) - ends_m,
        )
        return float(penalty)
