"""The plant under any controller. Each hour it delivers flows, follows a schedule, or goes back to local control."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.exchange import Decision, Hour, Observation, PumpReading
from wdn_rmpc.model.history import HOUR_S, PumpHistory
from wdn_rmpc.model.switching import history_of
from wdn_rmpc.network.conditions import Conditions, with_conditions
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.plants.epanet import EpanetPlant, released_inp
from wdn_rmpc.plants.local_control import OwnControls
from wdn_rmpc.plants.meter import Span
from wdn_rmpc.plants.pumping import Pumping
from wdn_rmpc.plants.scheduled import Scheduled
from wdn_rmpc.plants.switchboard import Switchboard


def plant_on_own_rules(controlled: ControlledNetwork, conditions: Conditions) -> EpanetPlant:
    """The file untouched, whatever is decided."""
    network, ratings = controlled.network, controlled.ratings_under(own_rules=True)
    inp = with_conditions(network, conditions, hourly=False)
    return EpanetPlant(network, inp, controlled.stations, controlled.others, ratings)


class ControlledPlant(EpanetPlant):
    """`free_to_start` lifts what may keep a station from giving an hour's volume exactly."""

    def __init__(self, controlled: ControlledNetwork, conditions: Conditions, free_to_start: bool = False) -> None:
        network, stations, limits = controlled.network, controlled.stations, controlled.limits
        inp = released_inp(network, conditions, stations, controlled.valves)
        super().__init__(network, inp, stations, controlled.others, controlled.ratings_under(own_rules=False))
        # Running harder for part of the hour saves energy, but it raises the peak, dents the pressure and takes starts.
        counts_starts = any(drive.max_starts for drive in limits.drives if not drive.fixed)
        self._thrifty = not (limits.peak_matters or limits.asked_pressure_m or counts_starts)
        if free_to_start:
            drives = (replace(drive, max_starts=None) for drive in limits.drives)
            free = tuple(drive if drive.fixed else replace(drive, min_run_h=0, min_rest_h=0) for drive in drives)
            controlled = replace(controlled, limits=replace(limits, drives=free))
        self._controlled, self._is_free = controlled, free_to_start
        self._board = Switchboard(self._engine, self._meter, network, controlled.switching_limits)
        self._scheduled = Scheduled(self._board, controlled)
        self._own_controls = OwnControls(self._board, self._engine, controlled, conditions)
        self._pumping: Pumping | None = None  # while flows are asked for
        self._operation: Pumping | Scheduled | OwnControls = self._scheduled
        self.log = self._board.log
        self._idle = {link: value for station in stations for link, value in station.settings((), 0.0, True).items()}

    @classmethod
    def ahead_of(cls, controlled: ControlledNetwork, observation: Observation, demand_lps: Array) -> "ControlledPlant":
        """The file, put in the observed state, with this total demand in each of the coming hours."""
        first, hours = observation.hour, observation.hour + len(demand_lps)
        factor = np.ones((hours, 1))
        factor[first:, 0] = demand_lps.clip(0) / Conditions(hours).demand_lps(controlled.network)[first:].clip(1e-9)
        plant = cls(controlled, Conditions(hours, None if np.allclose(factor, 1) else factor))
        plant.skip_to(first)
        plant.set_levels(observation.levels_m)
        for station, drive in zip(controlled.stations, controlled.limits.drives, strict=True):
            running = [pump.link for pump in station.pumps if observation.pumps.get(pump.name, PumpReading()).running]
            plant._own_controls.found |= station.settings(running, drive.fixed_speed, not running)
            for pump in station.pumps:
                if (reading := observation.pumps.get(pump.name)) and reading.history:
                    plant._board.history[pump.link] = history_of(reading.history, first)
                    if reading.history.running:
                        speed = np.nan_to_num(reading.speed) or drive.fixed_speed
                        plant._board.write({pump.link: float(np.clip(speed, *drive.speed_range))})
        plant._board.now_s = first * HOUR_S
        plant._board.commit()
        return plant

    def __exit__(self, *_: object) -> None:
        self._own_controls.close()
        super().__exit__()

    @property
    def reference_lps(self) -> Array:
        """About the most that each controlled station can give."""
        return self._delivering().reference_lps

    @property
    def histories(self) -> Mapping[str, PumpHistory]:
        """Of each scheduled pump and valve."""
        return {self.network.links[link]: history for link, history in self._board.history.items()}

    def step(self, decision: Decision) -> Hour:
        board = self._board
        board.now_s = self._now_s
        board.events.clear()
        self._meter.ratings = self._controlled.ratings_under(own_rules=bool(decision.handed_back))
        if decision.handed_back:
            self._operation, self._pumping = self._own_controls, None
            self._own_controls.begin(self.levels_m)
        elif decision.schedule:
            self._operation, self._pumping = self._scheduled, None
            self._scheduled.begin(decision.schedule)
        else:
            self._operation = pumping = self._delivering()
            pumping.begin(decision)
        if not decision.handed_back:
            self._own_controls.watch(self.levels_m)
        hour = super().step(decision)
        switches = self._pumping.switches(self._now_s // HOUR_S) if self._pumping else {}
        return replace(hour, warnings={**hour.warnings, **board.events}, switches=switches)

    def _settle(self) -> Span:
        self._board.now_s = self._now_s
        return self._operation.settle()

    def _passed(self, span: Span) -> None:
        self._operation.passed(span)

    def _delivering(self) -> Pumping:
        if not self._pumping:
            self._pumping = Pumping(self._board, self._controlled, self._thrifty, settles_debts=self._is_free)
        return self._pumping
