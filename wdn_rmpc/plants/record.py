"""Hours of operation as arrays, a row per hour."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.exchange import Hour


@dataclass(frozen=True)
class Record:
    hour: Array
    demand_lps: Array  # the true one
    before_m: Array
    request_lps: Array
    duty: Array  # (hours, stations, steps), for fixed-speed stations
    balanced: Array  # and with no impossible step
    # The rest are the fields of `Hour`.
    levels_m: Array
    flow_lps: Array
    pump_kwh: Array
    peak_kw: Array
    station_peak_kw: Array
    pressure_m: Array
    dry: Array
    full: Array
    phantom_m3: Array
    bypass_lps: Array
    other_flow_lps: Array

    @classmethod
    def of(cls, hours: Sequence[Hour], demand_lps: Array, before_m: Array, request_lps: Array) -> "Record":
        most_steps = max(map(len, hours[0].switches.values()), default=0)
        duty = np.zeros((*request_lps.shape, most_steps))
        for k, hour in enumerate(hours):
            for i, switches in hour.switches.items():
                duty[k, i, : len(switches)] = [switch.duty for switch in switches]
        balanced = np.array([not (hour.unbalanced_s or hour.impossible_s) for hour in hours])
        own = np.arange(len(hours)), demand_lps, before_m, request_lps, duty, balanced
        return cls(*own, *(np.array([getattr(h, f.name) for h in hours]) for f in fields(cls)[len(own) :]))

    def __len__(self) -> int:
        return len(self.hour)

    def __getitem__(self, rows: Array) -> "Record":
        return Record(*(getattr(self, f.name)[rows] for f in fields(self)))

    def __add__(self, other: "Record") -> "Record":
        return Record(*(np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)))
