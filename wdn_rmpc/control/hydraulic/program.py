"""The linear program that both the relaxation and the refinement solve: moves, and the levels that follow."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hydraulic.linearisation import Linearisation
from wdn_rmpc.control.hydraulic.prediction import Trajectory
from wdn_rmpc.control.hydraulic.problem import Problem
from wdn_rmpc.control.solvers.linear import LinearProgram, LinearSolution, Term

Measured = tuple[Callable[[Trajectory], Array], tuple[Array, ...]]  # a table of least spares, and each row's cell


class _Watched(NamedTuple):
    rows: Array
    excess: Array
    unused: Array
    slight: Array | float
    measured: Measured


class LevelProgram(LinearProgram):
    """`moves` change a trajectory. They come in a row for each hour, and `effects` has their outputs times hours.

    `rise` is the levels' change at each hour's end, and `before` that at its start. Costs are in units of the scale.
    """

    def __init__(
        self, problem: Problem, along: Trajectory, linear: Linearisation, effects: Array, costs: Array, most: Array
    ) -> None:
        super().__init__()
        output_map, ends_m = problem.output_map, problem.ends_m(along)
        self._problem, self._scale = problem, problem.scale
        self.moves = self.variables(most.shape, upper=most)
        rides = np.isinf(problem.high_m)
        self.rise = self.variables(ends_m.shape, -np.inf, np.where(rides, output_map.top_m - ends_m, np.inf))
        self.before = np.vstack([self.variables(ends_m.shape[1], upper=0), self.rise[:-1]])
        turned_away = self.variables(ends_m.shape, upper=np.where(rides, np.inf, 0))
        self.balances = self.require(
            (1, self.rise),
            (-linear.A, self.before[:, None, :]),
            (-effects[..., output_map.rise].transpose(0, 2, 1), self.moves[:, None, :]),
            (1, turned_away),
            lower=0,
            upper=0,
        )
        self.charge(costs, self.moves)
        self.charge(problem.cost_rates(linear.slopes, problem.price_per_kwh.mean(axis=1, keepdims=True)), self.before)
        self.charge(-problem.terminal_per_m, self.rise[-1])
        self.charge(1e-4 * problem.level_weight, turned_away)
        self._ends_m, self._priced, self._measured = ends_m, list[tuple[Array, Array]](), list[_Watched]()
        self.penalty_now = self._keep_levels(ends_m)
        self.start_with(self.rise, self.balances)
        self.drawn_rows = {
            output: self._keep_allowances(output, along, effects, linear)
            for output in dict.fromkeys(each.output for each in problem.allowances)
        }

    def charge(self, cost: Array | float, variables: Array) -> None:
        self.add_cost(cost / self._scale, variables)

    def prefer(
        self,
        *terms: Term,
        at_least: Array,
        penalty: Array,
        slight: Array | float = 0.0,
        measured: Measured | None = None,
    ) -> Array:
        """Rows that may fall short, at a penalty per unit. It is slightly better still to pass them by `slight`."""
        cheap, (excess, unused) = (
            self._problem.parameters.slight_weight * penalty,
            self.variables(
                (2, *at_least.shape),
                upper=np.array([np.full(at_least.shape, np.inf), np.broadcast_to(slight, at_least.shape)]),
            ),
        )
        self.penalty_now += float((penalty * at_least.clip(0) + cheap * (at_least + slight).clip(0, slight)).sum())
        for weight, variables in ((penalty, excess), (cheap, unused)):
            self.charge(weight, variables)
            self._priced.append((weight, variables))
        rows = self.require(*terms, (1, excess), (1, unused), lower=at_least + slight)
        if measured and len(rows):
            self._measured.append(_Watched(rows, excess, unused, slight, measured))
        return rows

    def follow_levels(self, rows: Array, sign: Array, hours: Array, tanks: Array) -> None:
        """These rows are on a level within an hour, and share its error."""
        self._within = rows, sign, hours, tanks

    def penalty_at(self, solution: LinearSolution) -> float:
        return float(sum((weight * solution.values[excess]).sum() for weight, excess in self._priced))

    def correct(self, solution: LinearSolution, trial: Trajectory) -> None:
        """Shift the rows by what a solution's prediction of them missed in its trial."""
        expected_m = self._ends_m + solution.values[self.rise]
        self._ends_m = self._ends_m + (error_m := self._problem.ends_m(trial) - expected_m)
        self.shift_rows(self.level_rows, -error_m)
        rows, sign, hours, tanks = self._within
        self.shift_rows(rows, -sign * (error_m[hours, tanks] + error_m[hours - 1, tanks] * (hours > 0)) / 2)
        for rows, excess, unused, slight, (measure, cells) in self._measured:
            came = measure(trial)
            expected = np.full(came.shape, np.inf)
            np.minimum.at(
                expected, cells, self.spare(solution, rows) + slight - solution.values[excess] - solution.values[unused]
            )
            self.shift_rows(rows, (expected - came)[cells].clip(0))

    def add_peak(self, *terms: Term, power_kw: Array, now_kw: float) -> Array:
        """The demand charge, on the highest of these powers with the terms taken from them."""
        problem = self._problem
        higher_kw = self.variables(1, problem.paid_kw - now_kw)
        self.charge(problem.charge_per_kw, higher_kw)
        return self.require((np.ones(len(power_kw)), higher_kw), *terms, lower=power_kw - now_kw)

    def _keep_allowances(self, output: int, along: Trajectory, effects: Array, linear: Linearisation) -> Array:
        """Gives the rows that define the change in each hour's volume from this source."""
        more = self.variables(len(effects), -np.inf)
        for each in self._problem.allowances:
            if each.output == output:
                penalty = np.full(len(more), self._problem.overdraft_weight)
                self.prefer(
                    (0, more),
                    (-each.weights, more[None]),
                    at_least=-each.spare_m3(along),
                    penalty=penalty,
                    measured=(each.spare_m3, (np.arange(len(more)),)),
                )
        return self.require(
            (1, more), (-effects[..., output], self.moves), (-linear.slopes[..., output], self.before), lower=0, upper=0
        )

    def _keep_levels(self, ends_m: Array) -> float:
        """One row for each level, with a slack for each tier and side. Gives the penalty with no move."""
        tiers, slacks, penalty = self._problem.tiers, [], 0.0
        for sign, lines in ((1, [tier.low_m for tier in tiers]), (-1, [tier.high_m for tier in tiers[:-1]])):
            weight, exists = np.zeros(ends_m.shape), np.isfinite(lines[0])
            inward_m = [np.where(exists, sign * (line - ends_m), -1.0) for line in lines]
            for tier, beyond_m, next_m in zip(tiers, inward_m, [*inward_m[1:], -np.inf], strict=False):
                own = tier.slope(beyond_m.clip(0))
                weight, penalty = weight + own, penalty + (own * beyond_m.clip(0)).sum()
                slack = self.variables(ends_m.shape, upper=np.maximum(beyond_m - next_m, 0))
                self.charge(weight, slack)
                self._priced.append((weight, slack))
                slacks.append((sign, slack))
        self.level_rows = self.require(
            (1, self.rise),
            *slacks,
            lower=tiers[0].low_m - ends_m,
            upper=np.maximum(tiers[0].high_m, tiers[0].low_m) - ends_m,
        )
        return float(penalty)
