"""Tune a timetable's switching times and speeds by sequential linear programming in a trust region.

Each step is checked in EPANET. One that keeps too little of its promise gets a second-order correction: its program is
solved again, from the last basis, with the errors that EPANET showed put into its rows.
"""

from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hydraulic.linearisation import Linearisation
from wdn_rmpc.control.hydraulic.moves import Moves, cut_by_hour
from wdn_rmpc.control.hydraulic.output_map import FAR, LARGE
from wdn_rmpc.control.hydraulic.prediction import AT_WALL_M, Predictor, Trajectory
from wdn_rmpc.control.hydraulic.problem import Candidate, Problem
from wdn_rmpc.control.hydraulic.program import LevelProgram
from wdn_rmpc.control.hydraulic.switching import FIXED, gaps
from wdn_rmpc.control.hydraulic.timetable import Timetable
from wdn_rmpc.model.history import HOUR_S


class Stopping(NamedTuple):
    steps: int
    least_gain: float  # no step is made that promises less
    to_beat: float = np.inf  # nor one that could not bring the total under this, even with all that are left
    content: float = -np.inf  # nor a further one once the penalty is under this


def refined(
    predictor: Predictor,
    problem: Problem,
    linear: Linearisation,
    start: Candidate,
    stopping: Stopping,
    is_rough: bool = False,
) -> Candidate:
    best, p, (steps, least_gain, to_beat, content) = start, problem.parameters, stopping
    radius = 2 * p.trust_radius if is_rough else p.trust_radius
    for left in reversed(range(steps if start.total < np.inf else 0)):
        step, origin = _Step(predictor, problem, linear, best.trajectory, radius), best
        timetable, promised = step.solve()
        # A tank that is full or empty spoils margins, which come back with its level. The program cannot see that.
        is_cut_off = np.abs(problem.levels_m(origin.trajectory) - origin.trajectory.levels_m[1:]).max() > AT_WALL_M
        hoped = (left + 1) * promised + is_cut_off * origin.terms.margins
        if promised <= least_gain or origin.total - hoped > to_beat:
            break
        lost_before = np.inf
        for corrections in reversed(range(p.corrections + 1)):
            if not timetable:
                break
            trial = Candidate.of(problem, predictor.run_near(origin.trajectory, timetable))
            best = min(best, trial, key=lambda each: each.total)
            lost = trial.terms.penalty - step.expected_penalty(origin)
            is_good = best is trial and lost <= max(least_gain, (origin.total - trial.total) / 2)
            if not corrections or is_good or lost > 0.7 * lost_before:
                break
            lost_before = lost
            step.correct(trial.trajectory)
            timetable, _ = step.solve()
        gain = origin.total - best.total
        if best.terms.penalty < content or (gain < 3 * least_gain and promised < p.shortfall * problem.scale):
            break
        if gain < promised / 2:
            radius /= 2 if gain else 3
    return best


class _Step:
    def __init__(
        self, predictor: Predictor, problem: Problem, linear: Linearisation, along: Trajectory, radius: float
    ) -> None:
        self._problem, self._linear, self._along = problem, linear, along
        self._cut = cut_by_hour(along, problem.switching)
        speed_step = radius * problem.parameters.speed_radius
        moves = self._moves = Moves.of(along, self._cut, problem.switching, round(radius * HOUR_S), speed_step)
        self._back_offs = problem.margin_back_offs(along)
        self._change, costs, usable = self._probed(predictor)
        self._effects = self._change * ((moves.until_s - moves.from_s) / HOUR_S)[:, None]

        # Each hour's moves stand in a row, which is filled up with one that does nothing.
        hours = along.hour[moves.step]
        order, counts = np.argsort(hours, kind="stable"), np.bincount(hours, minlength=len(linear.A))
        self._slots = np.full((len(counts), max(counts.max(), 1)), len(hours))
        self._slots[np.arange(self._slots.shape[1]) < counts[:, None]] = order
        self._program = LevelProgram(problem, along, linear, *map(self._by_hour, (self._effects, costs, usable * 1.0)))
        self._variables = np.zeros(len(hours) + 1, dtype=int)
        self._variables[self._slots] = self._program.moves
        self._keep_gaps()
        self._keep_margins()
        self._keep_levels_at_switches()

    def solve(self) -> tuple[Timetable | None, float]:
        """With the gain that the linear model expects."""
        program, problem, pairs = self._program, self._problem, self._variables[:-1].reshape(-1, 2)
        if not (len(pairs) and (solution := program.solve_warm())):
            return None, 0.0
        # Where the cost is not convex, a move and its opposite both pay. Only one can be made.
        if (both := solution.values[pairs].min(axis=1) > 0.02).any():
            program.fix_at_zero(pairs[both, solution.values[pairs[both]].argmin(axis=1)])
            solution = program.solve_warm() or solution
        self._solution = solution
        timetable = self._moves.applied(self._cut, solution.values[pairs.ravel()])
        return timetable, program.penalty_now - solution.objective * problem.scale

    def expected_penalty(self, origin: Candidate) -> float:
        return origin.terms.penalty + self._program.penalty_at(self._solution) - self._program.penalty_now

    def correct(self, trial: Trajectory) -> None:
        """Where moves together pass a limit that each alone would keep, that hour's moves are left out."""
        problem = self._problem
        self._program.correct(self._solution, trial)
        spoilt = problem.margin_penalties(trial) - problem.margin_penalties(self._along) > problem.scale / 2
        self._program.fix_at_zero(self._program.moves[spoilt].ravel())

    def _probed(self, predictor: Predictor) -> tuple[Array, Array, Array]:
        """Each move's change in the outputs while it acts, its cost, and whether it can be made."""
        along, moves, problem = self._along, self._moves, self._problem
        usable, rows = (moves.shift_s != 0) | (np.abs(moves.speed_step) > 1e-4), np.arange(len(moves.step))
        line_ups, speeds, before = along.line_ups[moves.step], along.speeds[moves.step], along.outputs[moves.step]
        now = line_ups[rows, moves.actuator]
        line_ups[rows, moves.actuator], speeds[rows, moves.actuator] = moves.line_up, moves.speed
        after = before + self._effects_of(predictor, usable, line_ups, speeds)
        usable &= after[:, -1] >= FAR

        back_offs, length_h = self._back_offs[moves.step], (moves.until_s - moves.from_s) / HOUR_S
        by_switch = problem.margin_rates(after, back_offs) - problem.margin_rates(before, back_offs)
        by_switch *= problem.margin_urgency[along.hour[moves.step]]
        # A new peak is paid for however brief the move that makes it, so it is spread over six minutes at most.
        new_peak_kw = (after[:, problem.output_map.power].sum(axis=1) - problem.peak_kw(along)).clip(0)
        by_switch += 10 * problem.charge_per_kw * new_peak_kw
        middle_s = (moves.from_s + moves.until_s) // 2
        for i in range(len(problem.switching)):
            own = (moves.actuator == i) & (moves.shift_s != 0)
            rates = problem.departure_rates(i, np.array([moves.line_up[own], now[own]]), middle_s[own])
            by_switch[own] += np.maximum(rates[0] - rates[1], 0)
        rates = problem.cost_rates(after - before, problem.prices(moves.from_s, moves.until_s))
        # What does not matter stays as it is.
        inertia = 4e-4 * problem.hourly_cost * (np.abs(moves.shift_s) / HOUR_S + 10 * np.abs(moves.speed_step))
        costs = (rates + np.where(moves.shift_s, by_switch, 0)) * length_h + inertia
        return np.where(usable[:, None], after - before, 0), costs, usable

    def _effects_of(self, predictor: Predictor, usable: Array, line_ups: Array, speeds: Array) -> Array:
        """Past the guarded hours, each sort of move is solved for once. Corrections make up for that."""
        along, moves, known = self._along, self._moves, self._linear.moves
        hours, sizes = along.hour[moves.step], np.where(moves.speed_step, moves.speed_step, 1.0)[:, None]
        sorts = hours, np.sign(moves.speed_step).astype(int), moves.actuator, along.line_ups[moves.step], moves.line_up
        keys = list(map(tuple, np.column_stack(sorts).tolist()))
        is_new = usable & ((hours < self._problem.guarded_h) | np.array([key not in known for key in keys], dtype=bool))
        effects = np.zeros((len(keys), along.outputs.shape[1]))
        tried = predictor.probe(along, moves.step[is_new], line_ups[is_new], speeds[is_new])
        effects[is_new] = tried - along.outputs[moves.step[is_new]]
        for move in np.flatnonzero(usable & ~is_new).tolist():
            effects[move] = known[keys[move]] * sizes[move]
        per_size = effects / sizes
        known |= {keys[move]: per_size[move] for move in np.flatnonzero(is_new)[tried[:, -1] >= FAR].tolist()}
        return effects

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
        for i, (constraints, spells) in enumerate(zip(self._problem.switching, self._cut, strict=True)):
            lengths = [(spell, spell + 1, length) for spell, length in enumerate(np.diff(spells.start_s).tolist())]
            for earlier, later, spare_s in (*lengths, *gaps(constraints, spells, end_s)):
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
        along, problem, program, output_map = self._along, self._problem, self._program, self._problem.output_map
        firsts = np.unique(along.stretch)
        margins = np.minimum.reduceat(along.outputs[:, output_map.margins], firsts)[:, :-1]
        spare, change = margins - self._back_offs[firsts, :-1], self._by_hour(self._change)
        # On a flat curve, one step in speed takes a pump from the middle of its range to the edge.
        by_speed = self._by_hour(np.where(self._moves.shift_s[:, None], 0, self._change[:, output_map.margins][:, :-1]))
        stretches, limits = np.nonzero(spare + by_speed.clip(max=0).sum(axis=1)[along.hour[firsts]] < 2 * LARGE)
        steps, columns = firsts[stretches], output_map.margins.start + limits
        hours, length_h = along.hour[steps], np.add.reduceat(along.length_h, firsts)[stretches]
        length_h = length_h * problem.margin_urgency[hours]
        is_pressed = (margins[stretches, limits] < 0) | output_map.is_cap[limits]
        back_off_weights = problem.back_off_weights(self._back_offs[steps, limits])
        for rows, kept, weight in (
            (slice(None), 1, back_off_weights * length_h),
            (is_pressed, 0, problem.limit_weights[limits] * length_h),
        ):

            def least_spare(trial: Trajectory, kept: int = kept) -> Array:
                spare = trial.outputs[:, output_map.margins] - kept * problem.margin_back_offs(trial)
                return np.minimum.reduceat(spare, trial.first[:-1])

            program.prefer(
                (0, program.before[hours[rows], 0]),
                (self._linear.slopes[hours[rows], :, columns[rows]], program.before[hours[rows]]),
                self._speed_terms(steps[rows], change[hours[rows], :, columns[rows]]),
                at_least=-(spare if kept else margins)[stretches, limits][rows],
                penalty=weight[rows],
                measured=(least_spare, (hours[rows], limits[rows])),
                slight=kept * problem.margin_back_off[limits[rows]],
            )
        if problem.charge_per_kw:
            power_kw = np.maximum.reduceat(along.outputs[:, output_map.power].sum(axis=1), firsts)
            lower_kw = self._speed_terms(firsts, -change[along.hour[firsts]][..., output_map.power].sum(axis=-1))
            program.add_peak(lower_kw, power_kw=power_kw, now_kw=problem.peak_kw(along))

    def _keep_levels_at_switches(self) -> None:
        """Within an hour a level turns at a switch, and may leave the band there though both ends are inside."""
        along, moves, problem = self._along, self._moves, self._problem
        later = np.flatnonzero(moves.shift_s > 0)
        steps, rise = along.step_at(moves.from_s[later]), problem.output_map.rise
        levels_m = np.vstack([along.levels_m[:1], problem.levels_m(along)])[steps]
        low_m, high_m = problem.inner_band_m[:, along.hour[steps]]
        spare_m, sign = np.array([levels_m - low_m, high_m - levels_m]), np.array([1, -1])
        after = along.outputs[moves.step[later], rise]
        # A full or empty tank stands still, so it goes by the rate at which it would have gone on.
        is_cut_off = np.abs(levels_m - along.levels_m[steps]) > AT_WALL_M
        before = np.where(is_cut_off, along.continued_m_per_h[steps - 1], after + self._change[later, rise])
        reach_m = problem.parameters.fading_m + 2 * np.abs(self._effects[:, rise]).max(axis=0, initial=0)
        sides, switches, tanks = np.nonzero((spare_m < reach_m) & (sign[:, None, None] * before < 0))
        sign, own, steps, spare_m = sign[sides], later[switches], steps[switches], spare_m[sides, switches, tanks]
        # A switch on the hour that is brought forward turns the level in the hour before, whose end has its own row.
        on_the_hour, before = np.isin(steps, along.first), before[switches, tanks]
        rates = before, np.where(on_the_hour, after[switches, tanks], before)
        hours, time_s = along.hour[steps], along.time_s[steps, None]
        from_s, until_s, shift_s = (self._by_hour(each)[hours] for each in (moves.from_s, moves.until_s, moves.shift_s))
        passed = (np.where(shift_s > 0, from_s, until_s) < time_s) | ((shift_s == 0) & (until_s <= time_s))
        share = np.where(shift_s == 0, ((time_s - from_s) / np.maximum(until_s - from_s, 1)).clip(0, 1), passed)
        rows = self._program.prefer(
            (sign, self._program.before[hours, tanks]),
            (sign[:, None] * share * self._by_hour(self._effects)[hours, :, tanks], self._program.moves[hours]),
            *(
                (sign * rate * moves.shift_s[each] / HOUR_S, self._variables[each])
                for rate, each in zip(rates, (own, own + 1), strict=True)
            ),
            at_least=-np.where(on_the_hour, spare_m.clip(0), spare_m),
            penalty=problem.level_weights[hours, tanks],
        )
        self._program.follow_levels(rows, sign, hours, tanks)
