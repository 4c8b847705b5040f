"""A new pattern for a timetable: relax it, and then round one actuator after another to what its pumps can do."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hydraulic import beam
from wdn_rmpc.control.hydraulic.linearisation import Linearisation
from wdn_rmpc.control.hydraulic.options import STAGES, Options, size_of, stage_edges_s
from wdn_rmpc.control.hydraulic.prediction import Predictor, Trajectory
from wdn_rmpc.control.hydraulic.problem import Problem
from wdn_rmpc.control.hydraulic.relaxation import Relaxation, relax
from wdn_rmpc.control.hydraulic.switching import SwitchingConstraints, in_service
from wdn_rmpc.control.hydraulic.timetable import Spells, Timetable
from wdn_rmpc.model.history import LONG_AGO_S
from wdn_rmpc.network.elements import HOUR_S

THOROUGH_SIZE = 15_000  # as `size_of` counts: a larger network would take too many snapshots


class Rounding:
    def __init__(self, predictor: Predictor, problem: Problem, around: Trajectory, with_drives: bool) -> None:
        self._predictor, self._problem, self._with_drives = predictor, problem, with_drives
        # Whether each option is tried beside what the others do in its stage, and not only in most of its hour.
        shares_power = problem.charge_per_kw > 0 or problem.output_map.caps_kw[-1] < np.inf
        self._thorough = size_of(predictor, with_drives) < THOROUGH_SIZE or shares_power
        self._given = around.timetable
        self._edges_s = stage_edges_s(around.situation.edges_s)
        self._length_h = np.diff(self._edges_s) / HOUR_S
        middles_s = (self._edges_s[:-1] + self._edges_s[1:]) // 2
        by_stage = [spells.at(middles_s) for spells in around.timetable]
        self._line_ups, self._speeds = map(np.column_stack, zip(*by_stage, strict=True))
        self._along = predictor.run(around.situation, tuple(Spells.of(self._edges_s[:-1], *each) for each in by_stage))
        self.linear = Linearisation.of(predictor, self._along)
        self._options: dict[int, Options] = {}

    def timetable(
        self, free: Sequence[int], random: np.random.Generator | None = None, keeps_first: bool = False
    ) -> Timetable | None:
        """With new spells for the `free` actuators, rounded in that order. `random` makes each call differ.

        With `keeps_first`, they begin with the line-ups that they were given.
        """
        for i in set(free) - self._options.keys():
            self._options[i] = self._options_beside(i, np.array(self._thorough), self._line_ups, self._speeds)
        if not (relaxed := relax(self._problem, self._along, self.linear, {i: self._options[i] for i in free})):
            return None
        hours = np.arange(len(self._length_h)) // STAGES
        line_ups, speeds, found = self._line_ups.copy(), self._speeds.copy(), list(self._given)
        target_m = self._relaxed_levels_m(relaxed)
        off = np.zeros((len(hours), self._along.outputs.shape[1]))  # what the rounding so far adds in each stage
        for i in free:
            coupled = self._coupled(i)
            followed = coupled | self._thorough
            moved = (line_ups != self._line_ups)[:, followed].any() or (speeds != self._speeds)[:, coupled].any()
            options = self._options_beside(i, followed, line_ups, speeds) if moved else self._options[i]
            beyond = (options.change - relaxed.change[i][hours, None]) * self._length_h[:, None, None]
            stages = self._stages(i, options, relaxed, beyond, off[:, self._problem.output_map.rise], target_m, random)
            stages = self._with_sources(stages, beyond, off)
            rules = self._rules(self._problem.switching[i], options, relaxed)
            if keeps_first:
                first = self._predictor.actuators[i].counts(self._given[i].line_up[0])
                stages.cost[0, (rules.counts[options.line_up] != first).any(axis=1)] = np.inf
            chosen, line_ups[:, i] = beam.search(stages, rules, self._problem.parameters.beam_width)
            taken = np.arange(len(hours)), chosen
            speeds[:, i] = _evened(line_ups[:, i], options.speed[taken])
            off += beyond[taken]
            found[i] = Spells.of(self._edges_s[:-1], line_ups[:, i], speeds[:, i])
        return tuple(found)

    def _flow(self, i: int) -> int:
        """The output that is this actuator's flow."""
        return int(self._problem.output_map.flow.start) + self._predictor.actuators[i].columns[-1]

    def _coupled(self, i: int) -> Array:
        """The actuators beside whose new settings its options are tried again."""
        flow, swings = self._flow(i), np.zeros(self._line_ups.shape[1])
        own_lps = np.ptp(self._options[i].change[..., flow], axis=1).max()
        for other, options in self._options.items():
            swings[other] = np.ptp(options.change[..., flow], axis=1).max()
        return swings > self._problem.parameters.coupled * own_lps

    def _options_beside(self, i: int, followed: Array, line_ups: Array, speeds: Array) -> Options:
        """Actuators that are not `followed` stand as they do in most of each hour."""
        along = self._along
        main, own = along.main_steps.repeat(STAGES), followed | (np.arange(line_ups.shape[1]) == i)
        line_ups, speeds = np.where(own, line_ups, along.line_ups[main]), np.where(own, speeds, along.speeds[main])
        return Options.of(self._predictor, self._problem, along, i, line_ups, speeds, self._with_drives)

    def _relaxed_levels_m(self, relaxed: Relaxation) -> Array:
        """At each stage's end."""
        along, ends_m = self._along, self._problem.ends_m(self._along)
        at_edges_m = np.vstack([np.zeros(ends_m.shape[1]), ends_m + relaxed.rise_m - along.levels_m[along.first[1:]]])
        return np.column_stack(
            [
                np.interp(self._edges_s[1:], along.time_s, own_m)
                + np.interp(self._edges_s[1:], along.situation.edges_s, change_m)
                for own_m, change_m in zip(along.levels_m.T, at_edges_m.T, strict=True)
            ]
        )

    def _stages(
        self,
        i: int,
        options: Options,
        relaxed: Relaxation,
        beyond: Array,
        off_m: Array,
        target_m: Array,
        random: np.random.Generator | None,
    ) -> beam.Stages:
        """Costs are reduced by the duals, so a level that passes a limit costs only what correcting it adds to that."""
        problem, output_map, hours = self._problem, self._problem.output_map, np.arange(len(beyond)) // STAGES
        cost = options.cost * self._length_h[:, None] + np.einsum("soy,sy->so", beyond, relaxed.duals[hours])
        swing_m = np.max(
            [np.ptp(own.change[..., output_map.rise], axis=1).mean(axis=0) for own in self._options.values()], axis=0
        )
        rated_kw = self._predictor.rated_kw
        hour_cost = max(rated_kw[i], 0.05 * rated_kw.max()) * np.abs(problem.price_per_kwh).mean()
        hour_cost = max(hour_cost, 1e-3 * problem.scale)
        stiffness, flow = problem.parameters.stiffness, beyond[..., self._flow(i)]
        share = flow / max(np.ptp(flow, axis=1).mean(), 1e-9)
        if random:
            stiffness *= 10 ** random.uniform(-0.7, 1.3)
            cost += (
                share * (random.normal(size=hours[-1] + 1) * random.uniform(0, 0.03) * hour_cost / STAGES)[hours, None]
            )
        inner, spare_cost = problem.tiers[0], np.zeros(target_m.shape)
        spare_cost[STAGES - 1 :: STAGES] = problem.parameters.spare_share * relaxed.level_duals
        return beam.Stages(
            edges_s=self._edges_s,
            cost=cost,
            rise_m=np.ascontiguousarray(beyond[..., output_map.rise] + off_m[:, None]),
            volume=np.ascontiguousarray(2 * share),
            total_kw=np.ascontiguousarray(options.total_kw),
            A=np.ascontiguousarray(self.linear.A),
            below_m=(inner.low_m[hours] - target_m).clip(max=0),
            above_m=(inner.high_m[hours] - target_m).clip(0),
            full_m=np.where(np.isinf(inner.high_m[hours]), (output_map.top_m - target_m).clip(0), np.inf),
            weight=stiffness * hour_cost / STAGES / np.maximum(swing_m, 0.01) ** 2,
            spare_cost=spare_cost,
            in_service=in_service(problem.switching[i], self._edges_s),
        )

    def _with_sources(self, stages: beam.Stages, beyond: Array, off: Array) -> beam.Stages:
        """A limited source is followed like a tank: each hour, it should give what the relaxation asks."""
        output_map, problem = self._problem.output_map, self._problem
        if not (limited := list(dict.fromkeys(each.output for each in problem.allowances))):
            return stages
        by_hour = np.array(
            [output_map.sources[i - output_map.drawn.start].max_change_lps_per_hour < np.inf for i in limited]
        )
        free = np.where(np.arange(len(beyond))[:, None] % STAGES == STAGES - 1, np.zeros(len(limited)), np.inf)
        swing = np.maximum(STAGES * np.ptp(beyond[..., limited], axis=1).mean(axis=0), 0.1)
        weight = problem.scale / swing**2 * np.where(by_hour, *problem.parameters.source_stiffness)
        return stages._replace(
            rise_m=np.dstack([stages.rise_m, (beyond + off[:, None])[..., limited]]).copy(),
            A=np.array([block_diag(A, np.diag(1.0 * ~by_hour)) for A in stages.A]),
            below_m=np.hstack([stages.below_m, -free]).copy(),
            above_m=np.hstack([stages.above_m, free]).copy(),
            full_m=np.hstack([stages.full_m, free + np.inf]).copy(),
            weight=np.append(stages.weight, weight),
            spare_cost=np.hstack([stages.spare_cost, np.zeros(free.shape)]),
        )

    def _rules(self, constraints: SwitchingConstraints, options: Options, relaxed: Relaxation) -> beam.Rules:
        actuator, problem = constraints.actuator, self._problem
        limits = np.array([(unit.group, *(limit or 0 for limit in unit.limits)) for unit in actuator.units])
        kept = int(limits[:, 1].max())
        past = [(own.on, own.since_s, *(*own.starts_s[::-1], *[LONG_AGO_S] * kept)[:kept]) for own in constraints.past]
        return beam.Rules(
            line_up=options.line_up,
            counts=actuator.counts(np.array(actuator.line_ups)),
            group=limits[:, 0].copy(),
            max_starts=limits[:, 1].copy(),
            min_run_s=limits[:, 2] + actuator.longest_delay_s,
            min_rest_s=limits[:, 3].copy(),
            past=np.array(past, dtype=np.int64),
            start_cost=float(problem.start_cost),
            last_start_cost=float(problem.last_start_cost),
            charge_per_kw=float(problem.charge_per_kw),
            peak_kw=float(relaxed.peak_kw),
        )


def _evened(line_ups: Array, speeds: Array) -> Array:
    """One speed for each line-up in each hour."""
    by_hour = line_ups.reshape(-1, STAGES)
    same = by_hour[:, :, None] == by_hour[:, None, :]
    return ((same * speeds.reshape(-1, 1, STAGES)).sum(axis=2) / same.sum(axis=2)).ravel()
