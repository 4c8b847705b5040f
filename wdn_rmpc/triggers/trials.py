"""A trial: one week of a table's very rules in EPANET, on the file and at a demand of the tuner's own."""

import ctypes
from collections.abc import Sequence
from itertools import cycle, pairwise
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.history import DAY_H, DAY_S, HOUR_S, WEEK_H
from wdn_rmpc.model.limits import LEVEL_TOLERANCE_M, POWER_TOLERANCE, PRESSURE_TOLERANCE_M, SOURCE_TOLERANCE
from wdn_rmpc.model.orders import Orders
from wdn_rmpc.network.conditions import Conditions, with_options
from wdn_rmpc.network.engine import Link, Node, Time
from wdn_rmpc.network.libraries import is_23
from wdn_rmpc.network.settings import as_state
from wdn_rmpc.network.simulator import Simulator, Steps
from wdn_rmpc.network.zones import supply_zones
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.plants.epanet import TRIALS
from wdn_rmpc.plants.meter import RUNNING_KW
from wdn_rmpc.triggers.days import SLOT_MINUTES, SLOTS
from wdn_rmpc.triggers.rules import Controls
from wdn_rmpc.triggers.table import Setting, TriggerTable

ROUGH_RULE_STEP_S = 180
FIXED_NODES = 10  # an iteration costs as much as so many more
SLOWER_22 = 3  # WNTR's build of EPANET, against the optimised 2.3
MOST_LOAD = 5.0  # times a pump's rating; more is a failed solution
RANGE_TOLERANCE, UNMET_TOLERANCE = 0.01, 1e-4
DEPTH, PRESSURE_M, SHARE = 0.03, 0.5, 0.05  # what counts as one unit of excess
PRESSURE_WEIGHT = 4  # pressure dips for single hours, while a tank or a pump misses its limit for many on end
MISS = 0.3  # the penalty's step at a limit
BACK_OFF = 0.2  # of such a unit: the penalty begins this far inside a limit, for demands that no trial meets
BAND, DRY, UNMET = "the band", "dry tanks", "unmet demand"
TARGETS, OUTAGES, POWER, PRESSURE, SOURCES = "target levels", "outages", "power", "pressure", "the sources’ limits"
_RULE_COUNT = 6  # the toolkit's code


class Score(NamedTuple):
    """The arrays have a column for each supply zone, and a last one for the network as a whole."""

    costs: Array  # adjusted, as in the summary
    penalties: Array  # by limit: about one for each hour or event of a plain miss
    missed_in: Array  # by limit: how often
    missed: dict[str, int]  # by limit: for how many hours, or how many times

    @property
    def misses(self) -> int:
        return sum(self.missed.values())


class _Excess(NamedTuple):
    """How far a limit is passed, with a row for each hour or event."""

    units: Array
    zones: Array | int
    back_off: float = BACK_OFF
    within: Array | float = 0.0  # how much further it is passed within the hour
    weight: float = 1.0


class Week(Simulator):
    """From this hour of the run's calendar, and the file's initial levels. An empty table gives the file's rules."""

    def __init__(
        self, controlled: ControlledNetwork, table: TriggerTable, first_hour: int, price_per_kwh: Array, orders: Orders
    ) -> None:
        network, limits = controlled.network, controlled.limits
        self._controlled, self._orders, self._controls = controlled, orders, Controls(controlled, table, first_hour)
        self._trips = [trip for station in controlled.stations for trip in station.trips if trip.when.measure == "head"]
        least_m, self._zone = controlled.least_pressure_m + network.elevation_m, supply_zones(network)
        watched = np.flatnonzero(np.isfinite(least_m))
        self._watched_zones, columns = np.unique(self._zone[watched], return_inverse=True)
        self._tank_zones, self._whole = self._zone[[tank.node for tank in network.tanks]], int(self._zone.max()) + 1
        self._pump_zones = self._zone[network.link_ends[[pump.link for pump in network.pumps], 1]]
        super().__init__(
            network,
            with_options(self._controls.inp(Conditions(WEEK_H)), {"TRIALS": TRIALS}),
            self._controls.links,
            [(each.node, Node.DEMAND) for each in limits.sources] + [(each.when.at, Node.HEAD) for each in self._trips],
            [(pump.link, code) for code in (Link.POWER_KW, Link.FLOW, Link.SETTING) for pump in network.pumps],
            {node: (column, least_m[node]) for node, column in zip(watched.tolist(), columns.tolist(), strict=True)},
            skeletonised=True,
            version=network.prediction_version,
        )
        self._nodes, self._rules = (self._engine.integer("count", code) for code in (0, _RULE_COUNT))
        self._rule_step_s = self._engine.integer("timeparam", Time.RULE_STEP)
        self._demand_lps = Conditions(WEEK_H).demand_lps(network)
        self._places = [network.places(station.pumps) for station in controlled.stations]
        # What a kW has cost each pump by the start of each slot.
        slots_s = 60 * SLOT_MINUTES * np.arange(WEEK_H * SLOTS // DAY_H)
        hours = (first_hour + slots_s // HOUR_S) % len(table.calendar.shift)
        minutes = (network.clock_start_s + slots_s) // 60 + np.array(table.calendar.shift)[hours]
        self._prices = price_per_kwh[np.array(table.calendar.day_type)[hours], minutes // SLOT_MINUTES % SLOTS]
        self._paid = np.vstack([0 * self._prices[0], self._prices.cumsum(axis=0) * SLOT_MINUTES / 60])
        self.flat_out_cost = float(np.abs(self._prices).mean(axis=0) @ controlled.ratings.rated_kw * WEEK_H)

    @property
    def work(self) -> float:
        """So far: EPANET's iterations times its nodes."""
        return self.iterations * (self._nodes + FIXED_NODES) * (1 if is_23(self._engine.version) else SLOWER_22)

    def score(
        self, settings: Sequence[Setting], factors: Array, rough: bool = False, wariness: Array | None = None
    ) -> Score:
        """`settings` are for the table's pumps and periods. `factors` multiply each hour's demand.

        A `rough` trial takes longer steps than the plant does. `wariness` multiplies each limit's back-off, by zone.
        """
        network, states, hours = self._controlled.network, self.initial_states.copy(), len(factors)
        for rule, premise, value in self._controls.premise_values(settings, self._rules):
            self._engine.call("setpremisevalue", rule, premise, ctypes.c_double(value))
        for i, (link, value) in enumerate(self._controls.first_settings(settings).items()):
            states[i] = as_state(network, link, value)
        step_s = min(4 * self.step_s, HOUR_S) if rough and not network.step_was_shortened else self.step_s
        self._engine.set_time(Time.HYDRAULIC_STEP, step_s)  # which caps the rule step
        self._engine.set_time(Time.RULE_STEP, max(self._rule_step_s, ROUGH_RULE_STEP_S if rough else 0))
        self.restart()
        steps = self.simulate(
            levels_m=np.array([tank.initial_m for tank in network.tanks]),
            states=states,
            edges_s=HOUR_S * np.arange(hours + 1),
            commands=np.zeros((hours, 0)),
            factors=factors[:, None],
            drift_m_per_s=np.zeros(len(network.tanks)),
            steps_s=np.full(hours, step_s),
        )
        seen = self._read(steps)
        excesses = self._of_tanks(seen) | self._of_switching(seen) | self._of_pumps(seen) | self._of_network(seen)
        penalties, misses = np.zeros((2, len(excesses), self._whole + 1))
        missed = dict.fromkeys(excesses, 0)
        for i, (name, (units, zones, back_off, within, weight)) in enumerate(excesses.items()):
            if (near := (units + back_off * (1 if wariness is None else wariness[i, zones]) + within).clip(0)).any():
                # It levels off, so that a limit which cannot be kept does not outweigh all else.
                np.add.at(
                    penalties[i], np.broadcast_to(zones, near.shape), weight * (near / (1 + near) + MISS * (units > 0))
                )
                np.add.at(misses[i], np.broadcast_to(zones, near.shape), units > 0)
                missed[name] = int((units > 0).any(axis=1).sum())
        return Score(self._costs(seen, factors), penalties, misses, missed)

    def _read(self, steps: Steps) -> "_Seen":
        controlled, network = self._controlled, self._controlled.network
        widths = [1, 1, len(controlled.limits.sources), len(self._trips), *[len(network.pumps)] * 3]
        failed, unmet, drawn, heads, kw, flows, speeds, spare = np.split(steps.readings, np.cumsum(widths), axis=1)
        return _Seen(
            time_s=steps.time_s,
            firsts=np.flatnonzero(steps.time_s % HOUR_S == 0),
            levels_m=steps.levels_m,
            failed=failed,
            unmet_lps=unmet * network.lps_per_unit,
            drawn_lps=(-drawn * network.lps_per_unit).clip(0),
            trip_heads_m=heads * network.m_per_unit,
            power_kw=np.minimum(kw, MOST_LOAD * controlled.ratings.rated_kw),
            scaled_lps=flows * network.lps_per_unit / np.where(speeds > 0, speeds, 1.0),
            spare_m=spare * network.m_per_unit,
        )

    def _costs(self, seen: "_Seen", factors: Array) -> Array:
        network, limits = self._controlled.network, self._controlled.limits
        slot, within_s = np.divmod(seen.time_s, 60 * SLOT_MINUTES)
        paid = self._paid[slot] + self._prices[slot % len(self._prices)] * within_s[:, None] / HOUR_S
        costs = np.bincount(self._pump_zones, (seen.power_kw * np.diff(paid, axis=0)).sum(axis=0), self._whole + 1)
        costs[-1] = np.diff(seen.time_s) @ seen.drawn_lps @ [source.cost_per_m3 / 1000 for source in limits.sources]
        ends_m = zip(network.tanks, seen.levels_m[[0, -1]].T, strict=True)
        stored_m3 = np.concatenate([np.diff(tank.volume_m3(levels_m)) for tank, levels_m in ends_m])
        used_m3 = 3.6 * self._demand_lps[: len(factors)] @ factors
        if (supplied_m3 := used_m3 + stored_m3.sum()) > 0.01 * used_m3:
            costs -= np.bincount(self._tank_zones, stored_m3, len(costs)) * costs.sum() / supplied_m3
        costs[-1] += limits.charge_per_kw_day * len(factors) / DAY_H * seen.power_kw.sum(axis=1).max()
        return costs

    def _of_tanks(self, seen: "_Seen") -> dict[str, _Excess]:
        limits, tanks, levels_m = self._controlled.limits, self._controlled.network.tanks, seen.levels_m
        outside_m = np.maximum(limits.min_level_m - levels_m, levels_m - limits.max_level_m) - LEVEL_TOLERANCE_M
        unit_m = np.array([DEPTH * (tank.top_m - tank.bottom_m) for tank in tanks])
        ends, worst = outside_m[seen.firsts[1:]] / unit_m, seen.hourly(outside_m[1:]) / unit_m
        empty_m = seen.hourly(np.array([tank.bottom_m for tank in tanks]) - levels_m[1:]) + LEVEL_TOLERANCE_M
        short = [
            ((level_m - LEVEL_TOLERANCE_M - np.interp(time_s, seen.time_s, levels_m[:, i])) / unit_m[i], tanks[i].node)
            for time_s, i, level_m in self._orders.targets
            if time_s <= seen.time_s[-1]
        ]
        return {
            # A run counts the ends of hours, but a tank should keep its band between them too.
            BAND: _Excess(ends, self._tank_zones, BACK_OFF, worst - ends),
            DRY: _Excess(np.sign(empty_m), self._tank_zones, 0.0),
            TARGETS: self._events(short, 3 * BACK_OFF),
        }

    def _of_switching(self, seen: "_Seen") -> dict[str, _Excess]:
        network, runs = self._controlled.network, seen.power_kw > RUNNING_KW
        switches = np.diff(runs, axis=0, prepend=False)
        starts, spells, outages = [], [], []
        for places, drive in zip(self._places, self._controlled.limits.drives, strict=True):
            most, run_s, rest_s = drive.switching
            for place in places:
                times_s = seen.time_s[:-1][switches[:, place]].tolist()  # a start, a stop and so on
                node = network.link_ends[network.pumps[place].link, 1]
                for (first_s, last_s), least_s in zip(pairwise(times_s), cycle((run_s, rest_s))):
                    spells.append((3 * (least_s - last_s + first_s) / max(least_s, 1), node))
                for first_s, last_s in zip(times_s[::2], times_s[2 * most :: 2] if most else (), strict=False):
                    starts.append(((DAY_S - last_s + first_s) / (2 * HOUR_S), node))
                for since_s, until_s in self._orders.outages_s.get(network.pumps[place].name, ()):
                    during = (seen.time_s[1:] > since_s) & (seen.time_s[:-1] < until_s)
                    outages.append((float(runs[during, place].any()), node))
        return {
            "starts": self._events(starts, 3 * BACK_OFF),
            "shortest runs and rests": self._events(spells, BACK_OFF),
            OUTAGES: self._events(outages, 0.0),
        }

    def _of_pumps(self, seen: "_Seen") -> dict[str, _Excess]:
        controlled, runs, limits = self._controlled, seen.power_kw > RUNNING_KW, self._controlled.limits
        power_kw = np.column_stack(
            [*(seen.power_kw[:, each].sum(axis=1) for each in self._places), seen.power_kw.sum(axis=1)]
        )
        of_cap = seen.hourly(power_kw) / [*(drive.max_kw for drive in limits.drives), limits.max_total_kw]
        scheduled = np.concatenate(self._places)
        (least_lps, most_lps), lps = controlled.flow_range_lps[scheduled].T, seen.scaled_lps[:, scheduled]
        beyond = np.maximum((least_lps - lps) / least_lps.clip(1e-9), lps / most_lps - 1) - RANGE_TOLERANCE
        beyond = seen.hourly(np.where(runs[:, scheduled], beyond, -1.0))
        links, tripped_m = [pump.link for pump in controlled.network.pumps], np.zeros_like(seen.trip_heads_m)
        for i, trip in enumerate(self._trips):
            tripped_m[:, i] = np.where(runs[:, links.index(trip.pump)], -trip.spare(seen.trip_heads_m[:, i]), -np.inf)
        return {
            POWER: _Excess((of_cap - 1 - POWER_TOLERANCE) / SHARE, self._whole),
            "the pumps’ ranges": _Excess(beyond / SHARE, self._pump_zones[scheduled], 0.0),
            "trips": _Excess(seen.hourly(tripped_m) / PRESSURE_M, self._whole),
        }

    def _of_network(self, seen: "_Seen") -> dict[str, _Excess]:
        short_m = seen.hourly(-seen.spare_m) - PRESSURE_TOLERANCE_M
        unmet = seen.hourly(seen.unmet_lps) / self._demand_lps.mean() - UNMET_TOLERANCE
        found = {
            PRESSURE: _Excess(short_m / PRESSURE_M, self._watched_zones, 2 * BACK_OFF, weight=PRESSURE_WEIGHT),
            UNMET: _Excess(unmet / SHARE, self._whole, 0.0),
            "balanced solutions": _Excess(seen.hourly(seen.failed), self._whole, 0.0),
        }
        if sources := self._controlled.limits.sources:
            mean_lps = np.add.reduceat(seen.drawn_lps * np.diff(seen.time_s)[:, None], seen.firsts[:-1]) / HOUR_S
            so_far_m3 = np.pad(3.6 * mean_lps.cumsum(axis=0), ((DAY_H, 0), (0, 0)))
            change_lps = np.abs(np.diff(mean_lps, axis=0, prepend=mean_lps[:1]))
            used = so_far_m3[DAY_H:] - so_far_m3[:-DAY_H], seen.hourly(seen.drawn_lps), change_lps
            most = np.array([(s.max_m3_per_day, s.max_flow_lps, s.max_change_lps_per_hour) for s in sources]).T
            shares = np.hstack([each / limit.clip(1e-3) for each, limit in zip(used, most, strict=True)])
            found[SOURCES] = _Excess((shares - 1 - SOURCE_TOLERANCE) / SHARE, self._whole)
        return found

    def _events(self, units_at_nodes: list[tuple[float, int]], back_off: float) -> _Excess:
        table = np.reshape(units_at_nodes, (-1, 2))
        return _Excess(table[:, :1], self._zone[table[:, 1:].astype(int)], back_off)


class _Seen(NamedTuple):
    """A row for each step. Times and levels have one more, for the end."""

    time_s: Array
    firsts: Array  # the rows at which hours begin, and the end
    levels_m: Array
    failed: Array
    unmet_lps: Array
    drawn_lps: Array  # from each source with a limit or a price
    trip_heads_m: Array
    power_kw: Array
    scaled_lps: Array  # to speed 1
    spare_m: Array  # the least pressure above its limit

    def hourly(self, by_step: Array) -> Array:
        """The most in each hour."""
        return np.maximum.reduceat(by_step, self.firsts[:-1])
