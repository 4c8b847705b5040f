"""The hourly problem with fixed-speed pumps, as a mixed-integer program around a plan."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.horizon import Outlook
from wdn_rmpc.control.peak import CAP_PENALTY
from wdn_rmpc.control.problem import Problem
from wdn_rmpc.control.timetable.ladder import Course, ladder_of
from wdn_rmpc.control.timetable.program import Answer, Program, Term
from wdn_rmpc.control.timetable.rules import Step, add_order, add_step
from wdn_rmpc.model.exchange import Observation
from wdn_rmpc.model.limits import Limits
from wdn_rmpc.model.surrogate import Model
from wdn_rmpc.model.switching import held_until_h, step_drives

# In hours of all pumps at the mean price:
START_PRICE = 0.02  # so that starts are not spent on crumbs
SPARE_PRICE = 0.15  # of an hour with no start in hand, where demand is uncertain
RESERVE_PRICE = 0.7  # of an hour in which a level is short of its reserve by an hour's pumping
REFILL_PRICE = 1.5  # of ending the horizon short of an hour's pumping

RESERVE = 1.5  # of one hour's largest disturbance, from the third hour on


@dataclass(frozen=True)
class Brief:
    """What one hour's timetable is to meet."""

    model: Model
    limits: Limits
    seen: Observation
    outlook: Outlook
    problem: Problem  # for its dynamics, its rows and their limits
    stepped_rows: list[int]  # of K and L, which the steps keep by themselves
    scale: float  # of the cost
    doubt_lps: Array  # each hour's error of demand that the controller guards against

    @cached_property
    def spread(self) -> Array:
        """How far one hour's disturbance can move each row. The next hour's timetable answers it."""
        problem = self.problem
        (N, n), m, R = problem.drift.shape, problem.B.shape[1], len(problem.E)
        spread = np.zeros((N + 1, problem.lower.shape[1]))
        spread[:R, :n] = np.abs(problem.E).sum(axis=2)
        moved = np.abs(problem.K @ problem.E).sum(axis=2)
        if errors := self.model.errors:  # water that is in the wrong tank hardly moves a pressure
            demand = np.outer(self.doubt_lps[:R], np.abs(problem.K @ self.model.dynamics.demand))
            moved = np.minimum(moved, np.abs(errors.error_m @ problem.K.T).max(axis=0) + demand)
        spread[1 : R + 1, n + m :] = moved
        return spread[:N]


class Formulation:
    """`binaries` holds, for each hour and step, the variable that says whether it runs at the hour's end."""

    def __init__(self, brief: Brief, around: Course) -> None:
        self._brief, self._around, self.program = brief, around, Program()
        model, x0, N = brief.model, brief.problem.x0, len(around.x)
        self._ladders = [ladder_of(model, i, brief.outlook, around) for i in range(len(model.stations))]
        self._after = self.program.variables((N, len(x0)), -math.inf)
        self._x = np.vstack([self.program.variables(len(x0), x0, x0), self._after[:-1]])
        self._shares = self.program.variables((N, len(model.stations)), -math.inf)
        self._steps = {i: self._add_steps(i) for i, station in enumerate(model.stations) if station.steps}
        self.binaries = np.column_stack([step.on for steps in self._steps.values() for step in steps])
        self._duty = [
            np.column_stack([step.duty for step in self._steps[i]])
            if i in self._steps
            else self.program.variables(ladder.rung_kw.shape, upper=1.0)
            for i, ladder in enumerate(self._ladders)
        ]
        self._add_stations()
        self._add_limits()
        self._add_turning_points()
        self._add_reserves()
        self._add_power_limits()

    def course(self, answer: Answer) -> Course:
        values = answer.values
        duty = {i: values[self._duty[i]].clip(0, 1) for i in self._steps}
        return Course(values[self._x], values[self._shares].clip(0) * self._brief.model.max_flow_lps, duty)

    def _add_steps(self, i: int) -> list[Step]:
        seen, ladder = self._brief.seen, self._brief.model.stations[i].steps
        assert ladder
        steps: list[Step] = []
        switches, spare = seen.switches[i], SPARE_PRICE * self._brief.doubt_lps.any()
        for s, drive in enumerate(step_drives(self._brief.limits.drives[i], len(ladder.names), ladder.bypass_first)):
            steps.append(add_step(self.program, switches[s], drive, seen.hour, len(self._x), spare))
            self.program.pay(START_PRICE, steps[s].start)
            if s:  # a pump that is found running out of turn may finish its shortest run
                astray = switches[s].running and not switches[s - 1].running
                add_order(
                    self.program, steps[-2], steps[-1], astray * math.ceil(held_until_h(switches[s], drive, seen.hour))
                )
        return steps

    def _add_stations(self) -> None:
        """Each station's flow and cost, and the levels that follow."""
        brief, program, problem = self._brief, self.program, self._brief.problem
        largest, price = brief.model.max_flow_lps, brief.outlook.price_per_kwh / brief.scale
        point, planned = np.hstack([self._x, self._shares]), np.hstack([self._around.x, self._around.u])
        unit = np.append(np.ones(len(problem.x0)), largest)
        for i, (ladder, duty) in enumerate(zip(self._ladders, self._duty, strict=True)):
            base = (ladder.base_lps - (ladder.flow_slope * planned).sum(axis=1)) / largest[i]
            rungs, drift = (-ladder.rung_lps / largest[i], duty), (-ladder.flow_slope * unit / largest[i], point)
            program.require((1, self._shares[:, i]), rungs, drift, lower=base, upper=base)
            program.pay(price[:, [i]] * ladder.rung_kw, duty)
            program.pay(price[:, [i]] * ladder.power_slope * unit, point)
            program.pay(-price[:, i] @ (ladder.power_slope * planned).sum(axis=1), program.variables(1, 1.0, 1.0))
        moves = (-problem.A, self._x[:, None]), (-problem.B, self._shares[:, None])
        program.require((1, self._after), *moves, lower=problem.drift, upper=problem.drift)

    def _add_limits(self) -> None:
        """The band at each hour's end, the pressures, and what variable-speed stations can deliver."""
        brief, program, problem = self._brief, self.program, self._brief.problem
        n, m = problem.B.shape
        low, high = self._band()
        program.require((1, self._after), lower=low, penalty=problem.lower_penalty[:, :n])
        program.require((1, self._after), upper=high, penalty=problem.upper_penalty[:, :n])

        rows = np.delete(np.arange(len(problem.K)), brief.stepped_rows)
        program.require(
            (np.zeros(len(rows)), self._x[:, :1]),
            (problem.K[rows], self._x[:, None]),
            (problem.L[rows], self._shares[:, None]),
            lower=(problem.lower + brief.spread)[:, n + m + rows],
            penalty=problem.lower_penalty[:, n + m + rows],
        )

    def _add_reserves(self) -> None:
        """Room and water that are worth a price, but are no limit."""
        brief, program, model, (low, high) = self._brief, self.program, self._brief.model, self._band()
        # Pumps that are all on, or have no start to spare, cannot answer disturbances, which then add up.
        if brief.doubt_lps.any():
            growth = RESERVE * np.minimum(np.arange(len(low)) / 2, 1)[:, None]
            reserve = np.minimum(growth * (low - model.storage.band(brief.limits)[0]), (high - low) / 4)
            price = RESERVE_PRICE / np.abs(brief.problem.B).max(axis=1).clip(1e-3)
            program.require((1, self._after), lower=low + reserve, penalty=price)
            program.require((1, self._after), upper=high - reserve, penalty=price)
        # A plan that ends with empty tanks would spend the starts that the hours after it need.
        refilled = np.minimum(brief.problem.x0, (low + high)[-1] / 2)
        price = REFILL_PRICE * model.storage.area_m2 / (3.6 * model.max_flow_lps.sum())
        program.require((1, self._after[-1]), lower=refilled, penalty=price)

    def _band(self) -> tuple[Array, Array]:
        problem, n = self._brief.problem, self._x.shape[1]
        low, high = problem.lower[:, :n], problem.upper[:, :n]
        spread = np.minimum(self._brief.spread[:, :n], (high - low).clip(0) / 2)
        return low + spread, high - spread

    def _add_turning_points(self) -> None:
        """A level that falls until a pump starts is lowest inside the hour, and likewise at the top."""
        model, problem, (x, u, _) = self._brief.model, self._brief.problem, self._around
        rise = x @ problem.A.T + u @ model.dynamics.flow.T + problem.drift - x
        dips: list[Term] = []
        crests: list[Term] = []
        for i, steps in self._steps.items():
            ladder = self._ladders[i]
            flows = np.column_stack([ladder.base_lps - u[:, i], ladder.rung_lps]).cumsum(axis=1)
            rates = rise[:, :, None] + model.dynamics.flow[:, [i]] * flows[:, None]  # with 0, 1, 2... steps on
            wait = np.column_stack([step.wait for step in steps])[:, None]
            linger = np.column_stack([step.linger for step in steps])[:, None]
            falls, rises = np.diff(np.minimum(rates, 0)), np.diff(np.maximum(rates, 0))
            dips += [(np.minimum(-falls, 0), wait), (np.minimum(falls, 0), linger)]
            crests += [(np.maximum(-rises, 0), wait), (np.maximum(rises, 0), linger)]
        low, high = self._band()
        low[0], high[0] = np.minimum(low[0], problem.x0), np.maximum(high[0], problem.x0)
        penalty = problem.lower_penalty[-1, : x.shape[1]]
        self.program.require((1, self._x), *dips, lower=low, penalty=penalty)
        self.program.require((1, self._x), *crests, upper=high, penalty=penalty)

    def _add_power_limits(self) -> None:
        """A step counts in full in any hour in which it runs at all."""
        brief, program, limits = self._brief, self.program, self._brief.limits
        unit_kw = max(float(sum(ladder.rung_kw.sum(axis=1).mean() for ladder in self._ladders)), 1e-6)
        total: list[Term] = []
        reserved_kw = brief.model.other_peak_kw
        for i, (station, ladder) in enumerate(zip(brief.model.stations, self._ladders, strict=True)):
            if station.steps:
                rungs = station.steps.peak_kw / unit_kw
                own = [(rungs[s], on) for s, step in enumerate(self._steps[i]) for on in (step.was_on, step.start)]
                if (cap_kw := limits.drives[i].max_kw) < math.inf:
                    program.require(*own, upper=cap_kw / unit_kw, penalty=CAP_PENALTY)
                total += own
            else:  # its drive keeps the station's own cap
                total.append((ladder.rung_kw / unit_kw, self._duty[i]))
                reserved_kw += station.peak_margin_kw
        if limits.peak_matters:
            power = program.variables(len(self._x))
            program.require((1, power), *((-kw, part) for kw, part in total), lower=reserved_kw / unit_kw)
            if limits.max_total_kw < math.inf:
                program.require((1, power), upper=limits.max_total_kw / unit_kw, penalty=CAP_PENALTY)
            peak = program.variables(1, brief.seen.peak_kw / unit_kw)
            program.require((1, power), (-1, peak), upper=0)
            program.pay(limits.charge_per_kw_day * len(power) / 24 * unit_kw / brief.scale, peak)
