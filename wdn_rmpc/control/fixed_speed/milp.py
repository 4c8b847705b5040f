"""The hourly problem with fixed-speed pumps, as a mixed-integer program around a plan.

For each step and hour it decides the share of the hour, and whether the step runs at its end. A step runs only beside
the one before it. A variable-speed station has a flow, and a power curve in chords. Levels keep one hour's disturbance
clear of the band's limits, at each hour's end and where a switch turns them.

Under uncertain demand, later hours keep a further 1.5 bounds and each pump keeps a start in hand. At the horizon's end,
tanks are refilled to the lower of their present level and the band's middle. These are prices, and give way to limits.
"""

import math

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.fixed_speed.linearisation import Trajectory, linearise_station
from wdn_rmpc.control.fixed_speed.switching import StepVariables, add_order, add_step
from wdn_rmpc.control.formulation.constraints import CAP_PENALTY
from wdn_rmpc.control.formulation.scheduling import SchedulingProblem
from wdn_rmpc.control.solvers.linear import LinearProgram, LinearSolution, Term
from wdn_rmpc.model.switching import held_until_h, station_drives

# In hours of all pumps at the mean price:
START_PENALTY = 0.02  # so that starts are not spent on crumbs
NO_SPARE_PENALTY = 0.15  # of an hour with no start in hand, where demand is uncertain
RESERVE_PENALTY = 0.7  # of an hour in which a level is short of its reserve by an hour's pumping
REFILL_PENALTY = 1.5  # of ending the horizon short of an hour's pumping

RESERVE = 1.5  # of one hour's largest disturbance, from the third hour on


def one_hour_spread(task: SchedulingProblem) -> Array:
    """How far one hour's disturbance can move each row. The next hour's timetable answers it."""
    model, constraints, E = task.model, task.constraints, task.disturbances.E
    spread = np.zeros((task.horizon.hours + 1, task.problem.lower.shape[1]))
    constraints.pick(constraints.levels, spread)[: len(E)] = np.abs(E).sum(axis=2)
    for block in constraints.outputs:
        moved = np.abs(block.state @ E).sum(axis=2)
        if model.errors:  # water that is in the wrong tank hardly moves a pressure
            demand = np.outer(_guarded_demand_lps(task)[: len(E)], np.abs(block.state @ model.dynamics.demand))
            moved = np.minimum(moved, np.abs(model.errors.error_m @ block.state.T).max(axis=0) + demand)
        constraints.pick(block, spread)[1 : len(E) + 1] = moved
    return spread[:-1]


def _guarded_demand_lps(task: SchedulingProblem) -> Array:
    """Each hour's error of demand that the controller guards against."""
    return task.disturbances.caution * task.observation.demand_bound_lps


class TimetableProgram:
    """`binaries` holds, for each hour and step, the variable that says whether it runs at the hour's end."""

    def __init__(self, task: SchedulingProblem, around: Trajectory) -> None:
        self._task, self._around, self.program = task, around, LinearProgram()
        self._spread = one_hour_spread(task)
        model, x0, N = task.model, task.problem.x0, len(around.x)
        self._ladders = [linearise_station(model, i, task.free_response, around) for i in range(len(model.stations))]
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
        self._add_levels()
        self._add_outputs()
        self._add_turning_points()
        self._add_reserves()
        self._add_power_limits()

    def trajectory(self, answer: LinearSolution) -> Trajectory:
        values = answer.values
        duty = {i: values[self._duty[i]].clip(0, 1) for i in self._steps}
        return Trajectory(values[self._x], values[self._shares].clip(0) * self._task.model.max_flow_lps, duty)

    def _add_steps(self, i: int) -> list[StepVariables]:
        observation = self._task.observation
        steps: list[StepVariables] = []
        switches, spare = observation.switches[i], NO_SPARE_PENALTY if _guarded_demand_lps(self._task).any() else 0.0
        for s, drive in enumerate(station_drives(self._task.model, self._task.limits, i)):
            steps.append(add_step(self.program, switches[s], drive, observation.hour, len(self._x), spare))
            self.program.add_cost(START_PENALTY, steps[s].start)
            if s:  # a pump that is found running out of turn may finish its shortest run
                astray = switches[s].running and not switches[s - 1].running
                add_order(
                    self.program,
                    steps[-2],
                    steps[-1],
                    astray * math.ceil(held_until_h(switches[s], drive, observation.hour)),
                )
        return steps

    def _add_stations(self) -> None:
        """Each station's flow and cost, and the levels that follow."""
        task, program, problem = self._task, self.program, self._task.problem
        largest, price = task.model.max_flow_lps, task.free_response.price_per_kwh / task.cost.scale
        point, planned = np.hstack([self._x, self._shares]), np.hstack([self._around.x, self._around.u])
        unit = np.append(np.ones(len(problem.x0)), largest)
        for i, (ladder, duty) in enumerate(zip(self._ladders, self._duty, strict=True)):
            base = (ladder.base_lps - (ladder.flow_slope * planned).sum(axis=1)) / largest[i]
            rungs, drift = (-ladder.rung_lps / largest[i], duty), (-ladder.flow_slope * unit / largest[i], point)
            program.require((1, self._shares[:, i]), rungs, drift, lower=base, upper=base)
            program.add_cost(price[:, [i]] * ladder.rung_kw, duty)
            program.add_cost(price[:, [i]] * ladder.power_slope * unit, point)
            program.add_cost(-price[:, i] @ (ladder.power_slope * planned).sum(axis=1), program.variables(1, 1.0, 1.0))
        moves = (-problem.A, self._x[:, None]), (-problem.B, self._shares[:, None])
        program.require((1, self._after), *moves, lower=problem.drift, upper=problem.drift)

    def _add_levels(self) -> None:
        """The band at each hour's end."""
        penalty, (low, high) = self._task.constraints.levels.penalty, self._band()
        self.program.require((1, self._after), lower=low, penalty=penalty)
        self.program.require((1, self._after), upper=high, penalty=penalty)

    def _add_outputs(self) -> None:
        """Capacity and pressure. A fixed-speed station's steps keep its capacity by themselves."""
        constraints, stepped = self._task.constraints, {self._task.model.stations[i].name for i in self._steps}
        blocks = constraints.outputs
        kept = np.array(
            [block is not constraints.capacity or label not in stepped for block in blocks for label in block.labels],
            dtype=bool,
        )
        lower = np.hstack([block.lower + constraints.pick(block, self._spread) for block in blocks])
        self.program.require(
            (np.zeros(kept.sum()), self._x[:, :1]),
            (np.vstack([block.state for block in blocks])[kept], self._x[:, None]),
            (np.vstack([block.input for block in blocks])[kept], self._shares[:, None]),
            lower=lower[:, kept],
            penalty=np.hstack([block.penalty for block in blocks])[:, kept],
        )

    def _add_reserves(self) -> None:
        """Room and water that are worth paying for, but are no limit."""
        task, program, model, (low, high) = self._task, self.program, self._task.model, self._band()
        # Pumps that are all on, or have no start to spare, cannot answer disturbances, which then add up.
        if _guarded_demand_lps(task).any():
            growth = RESERVE * np.minimum(np.arange(len(low)) / 2, 1)[:, None]
            reserve = np.minimum(growth * (low - model.storage.band(task.limits)[0]), (high - low) / 4)
            penalty = RESERVE_PENALTY / np.abs(task.problem.B).max(axis=1).clip(1e-3)
            program.require((1, self._after), lower=low + reserve, penalty=penalty)
            program.require((1, self._after), upper=high - reserve, penalty=penalty)
        # A plan that ends with empty tanks would spend the starts that the hours after it need.
        refilled = np.minimum(task.problem.x0, (low + high)[-1] / 2)
        penalty = REFILL_PENALTY * model.storage.area_m2 / (3.6 * model.max_flow_lps.sum())
        program.require((1, self._after[-1]), lower=refilled, penalty=penalty)

    def _band(self) -> tuple[Array, Array]:
        constraints = self._task.constraints
        low, high = constraints.levels.lower, constraints.levels.upper
        spread = np.minimum(constraints.pick(constraints.levels, self._spread), (high - low).clip(0) / 2)
        return low + spread, high - spread

    def _add_turning_points(self) -> None:
        """A level that falls until a pump starts is lowest inside the hour, and likewise at the top."""
        model, problem, (x, u, _) = self._task.model, self._task.problem, self._around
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
        penalty = self._task.constraints.levels.penalty[-1]
        self.program.require((1, self._x), *dips, lower=low, penalty=penalty)
        self.program.require((1, self._x), *crests, upper=high, penalty=penalty)

    def _add_power_limits(self) -> None:
        """A step counts in full in any hour in which it runs at all."""
        task, program, limits = self._task, self.program, self._task.constraints.power
        unit_kw = max(float(sum(ladder.rung_kw.sum(axis=1).mean() for ladder in self._ladders)), 1e-6)
        total: list[Term] = []
        for i, (station, ladder) in enumerate(zip(task.model.stations, self._ladders, strict=True)):
            if station.steps:
                rungs = station.steps.peak_kw / unit_kw
                own = [(rungs[s], on) for s, step in enumerate(self._steps[i]) for on in (step.was_on, step.start)]
                if (cap_kw := limits.station_cap_kw[i]) < math.inf:
                    program.require(*own, upper=cap_kw / unit_kw, penalty=CAP_PENALTY)
                total += own
            else:  # its drive keeps the station's own cap
                total.append((ladder.rung_kw / unit_kw, self._duty[i]))
        if limits.peak_matters:
            power = program.variables(len(self._x))
            program.require((1, power), *((-kw, part) for kw, part in total), lower=limits.reserved_kw / unit_kw)
            if limits.total_cap_kw < math.inf:
                program.require((1, power), upper=limits.total_cap_kw / unit_kw, penalty=CAP_PENALTY)
            peak = program.variables(1, limits.paid_kw / unit_kw)
            program.require((1, power), (-1, peak), upper=0)
            program.add_cost(limits.charge_per_kw * unit_kw / task.cost.scale, peak)
