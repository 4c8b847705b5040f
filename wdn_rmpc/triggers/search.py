"""Tune one week's levels: coarse changes first, then CMA-ES (Hansen, 2016), then feasibility restoration.

Each generation meets a new week of demand, so that no levels win by the luck of one. Work is counted, and never timed.
"""

import warnings
from collections.abc import Callable, Sequence
from itertools import compress, product
from typing import Any, NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.triggers.blocks import Block
from wdn_rmpc.triggers.demands import Demands
from wdn_rmpc.triggers.layout import Layout
from wdn_rmpc.triggers.shapes import Shapes
from wdn_rmpc.triggers.trials import Score, Week
from wdn_rmpc.triggers.verdict import Yardstick

MOST_WEEKS, LEAST_WEEKS, WEEKS_PER_LEVEL = 1100, 80, 60  # of trials
MOST_WORK, LEAST_WORK = 1.6e8, 5e6  # of all trials together, as `Week.work` counts it
COARSE_UNTIL, EVOLUTION_UNTIL = 0.25, 0.88  # shares of the work
OVERTIME = 1.4  # times the work, while the levels are still worse than the rules at some limit
POPULATION, FIRST_STEP, LAST_STEP = 10, 0.1, 0.05
GENERATIONS_PER_CHECK, GENERATIONS_AVERAGED = 8, 3
RESTORING_STEPS = (0.1, 0.25, 0.04)
WEIGHT = 0.001  # of the week's cost, for each unit of penalty
MOST_WARINESS = 3  # how many times a limit's weight and back-off may grow to, while it is missed
OUT_OF_ROOM = 0.002  # on the square of a share beyond 0 or 1, which changes no level


class Candidate(NamedTuple):
    shares: Array
    scores: list[Score]  # of the checks


class Search:
    """`effort` is the share of a full search to make, and `tick` hears what share of that is done."""

    def __init__(
        self,
        layout: Layout,
        blocks: Sequence[Block],
        week: Week,
        demands: Demands,
        yardstick: Yardstick,
        effort: float,
        tick: Callable[[float], None],
    ) -> None:
        self._layout, self._blocks, self._week, self._demands = layout, blocks, week, demands
        self._yardstick, self._effort, self._tick = yardstick, effort, tick
        self._budget = np.inf
        self._wariness = np.ones_like(yardstick.rules[0].penalties)  # by limit and zone
        self._checked: list[Candidate] = []

    def run(self, shapes: Shapes, shares: Array) -> Candidate:
        guesses = shapes.guesses(shares)
        self._check(guesses[0])
        needed = min(MOST_WEEKS, WEEKS_PER_LEVEL * shapes.free_levels * max(len(each.loops) for each in self._blocks))
        week_work = self._week.work / len(self._yardstick.checks)
        weeks = self._effort * min(needed, MOST_WORK / week_work)
        weeks = max(weeks, min(needed, LEAST_WORK / week_work), LEAST_WEEKS)
        self._budget = weeks * week_work
        # Where trials are few, they are better spent on broad moves.
        self._evolve(self._coarse(guesses, shapes), shapes.directions(detail=min(2 * weeks / MOST_WEEKS, 1) ** 2))
        if len(self._blocks) > 1:
            self._check(self._best_of_each_block())
        self._restore(shapes.directions(detail=0))
        return self._best

    @property
    def _spent(self) -> float:
        return self._week.work / self._budget

    @property
    def _best(self) -> Candidate:
        return min(self._checked, key=lambda each: self._yardstick.rank(each.scores))

    def _coarse(self, guesses: Sequence[Array], shapes: Shapes) -> Array:
        """Keep each change that helps: for whole days and then single periods, on all loops and then on one."""
        lags, places = self._layout.lags, np.zeros((len(self._layout.loops), 1), dtype=int)
        for block in self._blocks:
            places[block.loops, 0] = range(len(block.loops))
        every, singly = [places >= 0], [places == place for place in range(places.max() + 1) if places.any()]
        changes = [(every[0], np.where(lags, guesses[0], guess)) for guess in guesses if lags.any()]
        changes += [(loops, guess) for loops in every + singly for guess in guesses]
        changes += 2 * [(loops & period, pair) for loops in every + singly for period, pair in shapes.in_one_period()]
        factors, best = self._demands.training(), guesses[0].copy()
        merits = self._merits(best, factors)
        for chosen, shares in changes:
            tried = np.where(chosen, shares, best)
            is_better = np.less(tried_merits := self._merits(tried, factors), merits)
            for block in compress(self._blocks, is_better):
                best[:, block.loops] = tried[:, block.loops]
            if is_better.any():  # the blocks bear on each other a little
                merits = tried_merits if is_better.all() else self._merits(best, factors)
            if self._spent > COARSE_UNTIL:
                break
        return best

    def _evolve(self, start: Array, directions: Array) -> None:
        strategies = [self._strategy(len(directions) * len(block.loops)) for block in self._blocks]

        def moved(steps: Sequence[Array]) -> Array:
            found = start.copy()
            for (loops, _, _), step in zip(self._blocks, steps, strict=True):
                found[:, loops] += np.einsum("ld,dalp->alp", step.reshape(len(loops), -1), directions[:, :, loops])
            return found

        means, failed = [], self._learn_from(self._check(start))
        generation, began, progress = 0, self._spent, 0.0
        while progress < 1:
            generation += 1
            # Every other generation meets a week like one of the checks that the levels have just failed.
            retries = bool(failed) and generation % 2 == 0
            factors = self._demands.near(failed[generation // 2 % len(failed)]) if retries else self._demands.training()
            asked = [strategy.ask() for strategy in strategies]
            merits = np.array([self._merits(moved(steps), factors, not retries) for steps in zip(*asked, strict=True)])
            progress = (self._spent - began) / max(EVOLUTION_UNTIL - began, 1e-9)
            for strategy, steps, own in zip(strategies, asked, merits.T, strict=True):
                strategy.tell(steps, own.tolist())
                # Under noise, its own control of the step would never let it settle.
                strategy.sigma = FIRST_STEP * (LAST_STEP / FIRST_STEP) ** progress
            means.append(moved([strategy.mean for strategy in strategies]))
            if generation % GENERATIONS_PER_CHECK == 0 or progress >= 1:
                failed = self._learn_from(self._check(np.mean(means[-GENERATIONS_AVERAGED:], axis=0)))

    def _best_of_each_block(self) -> Array:
        shares = self._best.shares.copy()
        by_zone = np.array([self._yardstick.by_zone(each.scores) for each in self._checked])
        for loops, pays, answers_for in self._blocks:
            best = (by_zone[:, 0] @ pays + by_zone[:, 1] @ answers_for).argmin()
            shares[:, loops] = self._checked[best].shares[:, loops]
        return shares

    def _restore(self, directions: Array) -> None:
        """While the best levels miss a limit, move one loop at a time. The worst check screens each move."""
        best, loops = self._best, np.arange(len(self._layout.loops))
        for step, direction, loop, sign in product(RESTORING_STEPS, directions, loops, (1, -1)):
            worse = self._yardstick.worse_at(best.scores)
            pressing = np.array([limit in worse or not worse for limit in best.scores[0].missed])
            worst = self._yardstick.worst(best.scores)
            missed_in = best.scores[worst].missed_in[pressing]
            if not missed_in.any() or self._spent > (OVERTIME if worse else 1):
                return
            if any(loop in block.loops and missed_in[:, block.answers_for].any() for block in self._blocks):
                tried = best.shares.clip(0, 1) + sign * step * direction * (loops == loop)[:, None]
                if self._score(tried, self._yardstick.checks[worst]).missed_in[pressing].sum() < missed_in.sum():
                    self._check(tried)
                    best = self._best

    def _check(self, shares: Array) -> Candidate:
        self._checked.append(Candidate(shares, [self._score(shares, each) for each in self._yardstick.checks]))
        return self._checked[-1]

    def _learn_from(self, found: Candidate) -> list[Array]:
        """Grow wary of the limits that it missed, and give the checks in which it did."""
        is_missed = np.any([score.missed_in for score in found.scores], axis=0)
        self._wariness = np.minimum(self._wariness + is_missed, MOST_WARINESS)
        return list(compress(self._yardstick.checks, (score.misses for score in found.scores)))

    def _merits(self, shares: Array, factors: Array, rough: bool = True) -> list[float]:
        """For each block. Less is better."""
        score = self._score(shares, factors, rough)
        costs = score.costs / self._yardstick.unit_cost
        penalties = WEIGHT * (self._wariness * score.penalties).sum(axis=0)
        beyond = OUT_OF_ROOM * np.square(shares - shares.clip(0, 1)).sum(axis=(0, 2))
        return [costs[pays].sum() + penalties[zones].sum() + beyond[loops].sum() for loops, pays, zones in self._blocks]

    def _score(self, shares: Array, factors: Array, rough: bool = False) -> Score:
        self._tick(min(self._spent, 1))
        return self._week.score(self._layout.settings(shares), factors, rough, self._wariness)

    def _strategy(self, size: int) -> Any:
        with warnings.catch_warnings(action="ignore"):
            import cma  # it takes a second, which other commands should not pay

        def normal(*shape: int) -> Array:
            return self._demands.random.normal(size=shape)

        options = {"popsize": POPULATION, "verbose": -9, "seed": np.nan, "randn": normal}
        return cma.CMAEvolutionStrategy(np.zeros(size), FIRST_STEP, options)
