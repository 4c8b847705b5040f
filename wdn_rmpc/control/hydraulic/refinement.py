"""Tune a timetable's switching times and speeds by successive linear programs, each checked in EPANET."""

from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hydraulic.gauges import FAR
from wdn_rmpc.control.hydraulic.linearisation import Linearisation
from wdn_rmpc.control.hydraulic.moves import Moves, cut_by_hour
from wdn_rmpc.control.hydraulic.objective import Merit, Objective, reserve_weights
from wdn_rmpc.control.hydraulic.prediction import Predictor, Trajectory
from wdn_rmpc.control.hydraulic.program import LevelProgram
from wdn_rmpc.control.hydraulic.switching import FIXED, are_allowed, gaps
from wdn_rmpc.control.hydraulic.timetable import Timetable
from wdn_rmpc.network.elements import HOUR_S

NEAR_UNITS = 6.0  # the levels' change in one step takes no more than this from a margin
NEAR_M = 0.3
CURVATURE = 0.25  # a speed's effect on a margin is taken to be worse by this share
MOST_TRIES, SPOILT = 3, 0.5  # of the scale: the rise in an hour's penalty for which a step is made again
MOST_MENDS, MENDING_REACH = 3, 0.5
SLOW = 0.15  # a mend that closes no more of the gap is the last
MENDING_S = 2.0  # after so much work, a step gets one mend only
MENDING_INERTIA = 0.6  # of a station's dearest hour, for each hour that is moved: no move then pays but by mending
WORTH_A_STEP = 0.3  # of the cost of a start
INERTIA = 0.03  # of the cost of a start, for each move made in full: what does not matter stays as it is
BRIEF_H = 0.1  # a new peak is charged as if the move that makes it were this long


STEP_S = 1e-4  # the work of a step's linear program, for each hour and actuator
_Probes = dict[tuple[int, ...], Array]  # each sort of move's effect, per unit of speed: a mend need not find it again


class Candidate(NamedTuple):
    trajectory: Trajectory
    merit: Merit

    @classmethod
    def of(cls, objective: Objective, trajectory: Trajectory) -> "Candidate":
        return cls(trajectory, objective.merit(trajectory))


class Refinement:
    """Steps from one trajectory, around which `linear` was found."""

    def __init__(self, predictor: Predictor, objective: Objective, linear: Linearisation) -> None:
        self._predictor, self._objective, self._linear = predictor, objective, linear
        self._probes: _Probes = {}
        self._worth, self._began_s = WORTH_A_STEP * objective.start_cost, predictor.work_s

    def tuned(self, start: Candidate, reach: float, most_steps: int, until_s: float) -> Candidate:
        """A step that saves money bends past the limits that it follows, so it is judged only once that is mended.

        No step but the first begins once the predictor's work has reached `until_s`.
        """
        best, worth = start, self._worth
        for done in range(most_steps):
            if done and self._predictor.work_s > until_s:
                break
            trial, promised = self._step(best, reach, False, worth)
            if trial is best:
                break
            expected = best.merit.total - promised
            trial = self.mended(trial, max(worth, 0.25 * (best.merit.cost - trial.merit.cost)), expected)
            if trial.merit.total >= best.merit.total:
                trial = self.mended(best, worth, expected) if best is start else best
            if best.merit.total - trial.merit.total < 0.5 * promised:
                reach /= 3 if trial is best else 2
            best = trial
        return best

    def mended(self, trial: Candidate, slight: float, expected: float = -np.inf) -> Candidate:
        """By the least changes, until its penalty is `slight`, or its merit is that near to the `expected`."""
        for done in range(MOST_MENDS):
            is_late = done and self._predictor.work_s > self._began_s + MENDING_S
            gap = min(trial.merit.penalty, trial.merit.total - expected)
            if is_late or gap <= slight:
                break
            better, _ = self._step(trial, MENDING_REACH, True, slight / 2)
            gain, trial = trial.merit.total - better.merit.total, min(trial, better, key=lambda each: each.merit.total)
            if gain <= SLOW * gap:
                break
        return trial

    def _step(self, origin: Candidate, reach: float, mends: bool, least_gain: float) -> tuple[Candidate, float]:
        """Where moves together pass a limit that each alone would keep, the step is made again without that hour."""
        predictor, objective, along = self._predictor, self._objective, origin.trajectory
        step = _Step(predictor, objective, self._linear, along, reach, mends, self._probes)
        best, before = (origin, 0.0), objective.margin_penalty_by_hour(along)
        for _ in range(MOST_TRIES):
            timetable, promised = step.solve()
            if not timetable or promised <= least_gain:
                break
            found = Candidate.of(objective, predictor.run_near(along, timetable))
            if best[0] is origin or found.merit.total < best[0].merit.total:
                best = found, promised
            spoilt = objective.margin_penalty_by_hour(found.trajectory) - before > SPOILT * objective.scale
            if not spoilt.any():
                break
            step.leave_alone(spoilt)
        return best


class _Step:
    def __init__(
        self,
        predictor: Predictor,
        objective: Objective,
        linear: Linearisation,
        along: Trajectory,
        reach: float,
        mends: bool,
        probes: _Probes,
    ) -> None:
        self._objective, self._linear, self._along = objective, linear, along
        self._cut = cut_by_hour(along, objective.duties)
        moves = self._moves = Moves.of(along, self._cut, objective.duties, reach)
        self._reserves = objective.reserves(along)
        predictor.other_work_s += STEP_S * len(linear.A) * (3 + len(objective.duties))
        self._change, costs, usable = self._probed(predictor, probes, mends)
        if mends:
            rated_kw = predictor.rated_kw
            shares = np.maximum(rated_kw / max(rated_kw.sum(), 1e-9), 0.03)[moves.actuator]
            hours = (moves.until_s - moves.from_s) / HOUR_S * np.where(moves.shift_s, 1, 3 * np.abs(moves.speed_step))
            costs = costs + MENDING_INERTIA * objective.scale * shares * hours
        self._effects = self._change * ((moves.until_s - moves.from_s) / HOUR_S)[:, None]

        # Each hour's moves stand in a row, which is filled up with one that does nothing.
        hours = along.hour[moves.step]
        order, counts = np.argsort(hours, kind="stable"), np.bincount(hours, minlength=len(linear.A))
        self._slots = np.full((len(counts), max(counts.max(), 1)), len(hours))
        self._slots[np.arange(self._slots.shape[1]) < counts[:, None]] = order
        self._program = LevelProgram(
            objective, along, linear, *map(self._by_hour, (self._effects, costs, usable * 1.0))
        )
        self._variables = np.zeros(len(hours) + 1, dtype=int)
        self._variables[self._slots] = self._program.moves
        self._keep_gaps()
        self._keep_margins()
        self._keep_levels_at_switches()

    def leave_alone(self, hours: Array) -> None:
        self._program.require((1, self._program.moves[hours]), upper=0)

    def solve(self) -> tuple[Timetable | None, float]:
        """With the gain in merit that the linear model expects."""
        program, objective, pairs = self._program, self._objective, self._variables[:-1].reshape(-1, 2)
        if not (len(pairs) and (solution := program.solve())):
            return None, 0.0
        # Where the cost is not convex, a move and its opposite both pay. Only one can be made.
        if (both := solution.values[pairs].min(axis=1) > 0.02).any():
            program.require((1, pairs[both, solution.values[pairs[both]].argmin(axis=1)]), upper=0)
            solution = program.solve() or solution
        timetable = self._moves.applied(self._cut, solution.values[pairs.ravel()])
        if not are_allowed(objective.duties, timetable, int(self._along.time_s[-1])):
            return None, 0.0
        return timetable, program.penalty_now - solution.objective * objective.scale

    def _probed(self, predictor: Predictor, probes: _Probes, reuses: bool) -> tuple[Array, Array, Array]:
        """Each move's change in the outputs while it acts, its cost, and whether it can be made."""
        along, moves, objective = self._along, self._moves, self._objective
        usable, rows = (moves.shift_s != 0) | (np.abs(moves.speed_step) > 1e-4), np.arange(len(moves.step))
        line_ups, speeds, before = along.line_ups[moves.step], along.speeds[moves.step], along.outputs[moves.step]
        line_ups[rows, moves.actuator], speeds[rows, moves.actuator] = moves.line_up, moves.speed
        sizes = np.where(moves.speed_step, moves.speed_step, 1.0)[:, None]
        keys = list(
            map(
                tuple,
                np.column_stack(
                    [
                        along.hour[moves.step],
                        np.sign(moves.speed_step).astype(int),
                        moves.actuator,
                        along.line_ups[moves.step],
                        moves.line_up,
                    ]
                ).tolist(),
            )
        )
        known = usable & [reuses and key in probes for key in keys] if keys else usable
        after, fresh = before.copy(), usable & ~known
        after[fresh] = predictor.probe(along, moves.step[fresh], line_ups[fresh], speeds[fresh])
        for move in np.flatnonzero(known).tolist():
            after[move] += probes[keys[move]] * sizes[move]
        per_size = (after - before) / sizes
        probes |= {keys[move]: per_size[move] for move in np.flatnonzero(fresh & (after[:, -1] >= FAR)).tolist()}
        usable &= after[:, -1] >= FAR

        reserves, power = self._reserves[moves.step], objective.gauges.power
        penalties = objective.margin_penalties(after, reserves) - objective.margin_penalties(before, reserves)
        penalties += (
            objective.charge_per_kw * (after[:, power].sum(axis=1) - objective.peak_kw(along)).clip(0) / BRIEF_H
        )
        rates = objective.cost_rates(after - before, objective.prices(moves.from_s, moves.until_s))
        rates += np.where(moves.shift_s, penalties, 0)
        share = np.abs(moves.shift_s) / HOUR_S + np.abs(moves.speed_step) * 10
        costs = rates * (moves.until_s - moves.from_s) / HOUR_S + INERTIA * objective.start_cost * share
        return np.where(usable[:, None], after - before, 0), costs, usable

    def _by_hour(self, values: Array) -> Array:
        return np.concatenate([values, np.zeros((1, *values.shape[1:]))])[self._slots]

    def _keep_gaps(self) -> None:
        """No spell gets a negative length, and starts, runs, rests and outages keep their limits."""
        moves, end_s, rows = self._moves, int(self._along.time_s[-1]), []
        shifts = np.flatnonzero(moves.shift_s[::2]) * 2
        pair_of = dict(
            zip(
                zip(moves.actuator[shifts].tolist(), moves.spell[shifts].tolist(), strict=True),
                shifts.tolist(),
                strict=True,
            )
        )
        for i, (duty, spells) in enumerate(zip(self._objective.duties, self._cut, strict=True)):
            lengths = [(spell, spell + 1, length) for spell, length in enumerate(np.diff(spells.start_s).tolist())]
            for earlier, later, spare_s in (*lengths, *gaps(duty, spells, end_s)):
                pair = pair_of.get((i, earlier), FIXED), pair_of.get((i, later), FIXED)
                if spare_s < 2 * HOUR_S and pair != (FIXED, FIXED):
                    rows.append((*pair, spare_s))
        if rows:
            table = np.array(rows)
            both = (table[:, :2, None].clip(0) + np.arange(2)).reshape(-1, 4)
            signs = np.where(table[:, :2] == FIXED, 0, [-1, 1]).repeat(2, axis=1)
            terms = zip((signs * moves.shift_s[both]).T, self._variables[both].T, strict=True)
            self._program.require(*terms, lower=-table[:, 2].clip(0))

    def _speed_terms(self, steps: Array, change: Array) -> tuple[Array, Array]:
        """From each move's change in some output, a row per step: the term for the speeds that hold at the step."""
        moves, hours, time_s = self._moves, self._along.hour[steps], self._along.time_s[steps, None]
        from_s, until_s = (
            self._by_hour(np.where(moves.shift_s, 0, times))[hours] for times in (moves.from_s, moves.until_s)
        )
        return np.where((from_s <= time_s) & (time_s < until_s), change, 0), self._program.moves[hours]

    def _keep_margins(self) -> None:
        along, objective, program, gauges = self._along, self._objective, self._program, self._objective.gauges
        firsts = np.unique(along.stretch)
        margins = np.minimum.reduceat(along.outputs[:, gauges.margins], firsts)[:, :-1]
        spare, change = margins - self._reserves[firsts, :-1], self._by_hour(self._change)
        # On a flat curve, one step in speed takes a pump from the middle of its range to the edge.
        by_speed = self._by_hour(np.where(self._moves.shift_s[:, None], 0, self._change[:, gauges.margins][:, :-1]))
        stretches, limits = np.nonzero(spare + by_speed.clip(max=0).sum(axis=1)[along.hour[firsts]] < NEAR_UNITS)
        steps, columns = firsts[stretches], gauges.margins.start + limits
        hours, length_h = along.hour[steps], np.add.reduceat(along.length_h, firsts)[stretches]
        worse = change - CURVATURE * np.abs(change)
        is_pressed = (margins[stretches, limits] < 0) | gauges.is_cap[limits]
        for rows, room, weight in (
            (slice(None), spare[stretches, limits], reserve_weights(self._reserves[steps, limits]) * length_h),
            (is_pressed, margins[stretches, limits], objective.limit_weights[limits] * length_h),
        ):
            program.prefer(
                (0, program.before[hours[rows], 0]),
                (self._linear.slopes[hours[rows], :, columns[rows]], program.before[hours[rows]]),
                self._speed_terms(steps[rows], worse[hours[rows], :, columns[rows]]),
                at_least=-room[rows],
                penalty=objective.scale * weight[rows],
            )
        if objective.charge_per_kw:
            power_kw = np.maximum.reduceat(along.outputs[:, gauges.power].sum(axis=1), firsts)
            lower_kw = self._speed_terms(firsts, -change[along.hour[firsts]][..., gauges.power].sum(axis=-1))
            program.add_peak(lower_kw, power_kw=power_kw, now_kw=objective.peak_kw(along))

    def _keep_levels_at_switches(self) -> None:
        """Within an hour a level turns at a switch, and may leave the band there though both ends are inside."""
        along, moves, objective = self._along, self._moves, self._objective
        later = np.flatnonzero(moves.shift_s > 0)
        later = later[~np.isin(moves.step[later], along.first)]
        steps, rise = moves.step[later], objective.gauges.rise
        low_m, high_m = objective.inner_band_m(along)
        levels_m = objective.levels_m(along)
        spare_m = np.array([levels_m[steps - 1] - low_m[steps], high_m[steps] - levels_m[steps - 1]])
        sign, rates = np.array([1, -1]), along.outputs[along.stretch[steps - 1], rise]
        turns = sign[:, None, None] * rates < 0
        sides, switches, tanks = np.nonzero((spare_m < NEAR_M) & turns)
        sign, own, steps = sign[sides], later[switches], steps[switches]
        hours, time_s = along.hour[steps], along.time_s[steps, None]
        from_s, until_s, shift_s = (self._by_hour(each)[hours] for each in (moves.from_s, moves.until_s, moves.shift_s))
        passed = (np.where(shift_s > 0, from_s, until_s) < time_s) | ((shift_s == 0) & (until_s <= time_s))
        share = np.where(shift_s == 0, ((time_s - from_s) / np.maximum(until_s - from_s, 1)).clip(0, 1), passed)
        rate = sign * rates[switches, tanks] / HOUR_S
        self._program.prefer(
            (sign, self._program.before[hours, tanks]),
            (sign[:, None] * share * self._by_hour(self._effects)[hours, :, tanks], self._program.moves[hours]),
            *((rate * moves.shift_s[each], self._variables[each]) for each in (own, own + 1)),
            at_least=-spare_m[sides, switches, tanks],
            penalty=objective.level_weight[tanks],
        )
