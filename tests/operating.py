"""Run a network's plant on given flows, with no controller, and replay it in plain EPANET."""

from typing import NamedTuple

import numpy as np
from conftest import Simulation, run_epanet

import wdn_rmpc
from wdn_rmpc.config.resolve import open_network
from wdn_rmpc.network.conditions import Conditions
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.plants.controlled_plant import ControlledPlant, plant_on_own_rules
from wdn_rmpc.results.diagnostics import changes_to_the_file

NO_CONTROLS = (" LINK PU1", ";")


class Operated(NamedTuple):
    controlled: ControlledNetwork
    hours: list[wdn_rmpc.Hour]
    replay: Simulation

    def each_hour(self, field: str) -> np.ndarray:
        return np.array([getattr(hour, field) for hour in self.hours])

    @property
    def notes(self) -> str:
        return "\n".join(changes_to_the_file(self.controlled))


def operate(path, flows_lps=None, hours=48, **settings) -> Operated:
    """The flows repeat. Without any, the file keeps its own rules."""
    controlled = open_network(wdn_rmpc.load_study(path, **settings))
    asked_lps = np.resize(0.0 if flows_lps is None else flows_lps, (hours, len(controlled.stations))).astype(float)
    with (plant_on_own_rules if flows_lps is None else ControlledPlant)(controlled, Conditions(hours)) as plant:
        done = [plant.step(wdn_rmpc.Decision(flows)) for flows in asked_lps]
        path.with_name("replay.inp").write_text(plant.replay())
    return Operated(controlled, done, run_epanet(path.with_name("replay.inp"), hours))
