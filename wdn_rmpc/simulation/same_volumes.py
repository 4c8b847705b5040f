"""What a run's hourly volumes would cost at fixed speed, which shows how much of its saving the speeds make."""

from dataclasses import dataclass, replace

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.exchange import Observation
from wdn_rmpc.model.limits import Drive
from wdn_rmpc.model.surrogate import Outline
from wdn_rmpc.results.metrics import storage_factor
from wdn_rmpc.results.runs import Episode, Run
from wdn_rmpc.setup.opened import Setup
from wdn_rmpc.simulation.closed_loop import ClosedLoop
from wdn_rmpc.simulation.scenarios import scenarios_of


@dataclass(frozen=True)
class _Repeat:
    flows_lps: Array

    def decide(self, observation: Observation) -> Array:
        return self.flows_lps[observation.hour]


def fixed_speed_cost(setup: Setup, model: Outline, run: Run, episode: Episode) -> float | None:
    """Adjusted for storage, with any number of starts.

    None where no pump has a drive, or where a station cannot be asked for a flow.
    """
    limits = setup.limits
    assert setup.controlled
    if all(drive.fixed for drive in limits.drives) or setup.controlled.for_surrogate().passed_over:
        return None
    drives = (Drive(fixed=True, min_run_h=0, min_rest_h=0),) * len(limits.drives)
    setup = replace(setup, system=replace(setup.controlled, limits=replace(limits, drives=drives), valves=()))
    flows = np.array([run.columns[f"flow_lps:{name}"] for name in model.station_names]).T
    with scenarios_of(setup).plant(episode, own_rules=False) as plant:
        again = ClosedLoop(setup, model, setup.controlled, episode, plant).run(_Repeat(flows.clip(0)))
    factor = storage_factor(again.columns["demand_lps"], again.stored_m3)
    return sum(again.columns["cost"]) * factor + sum(again.columns["demand_charge"])
