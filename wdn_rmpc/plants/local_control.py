"""The file's own controls, which go on watching the tanks beside the plant so that they can take over at any hour."""

from functools import cached_property

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.history import HOUR_S
from wdn_rmpc.network.conditions import Conditions
from wdn_rmpc.network.engine import Engine, Time
from wdn_rmpc.network.settings import as_setting, as_state
from wdn_rmpc.network.simulator import Simulator, Steps
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.plants.epanet import released_inp
from wdn_rmpc.plants.meter import Span
from wdn_rmpc.plants.switchboard import Switchboard


class OwnControls:
    """Most controllers never hand back, so the hours before are simulated only once one does."""

    def __init__(
        self, board: Switchboard, plant: Engine, controlled: ControlledNetwork, conditions: Conditions
    ) -> None:
        self._board, self._plant, self._controlled, self._conditions = board, plant, controlled, conditions
        self._links = controlled.scheduled_links
        self._step_s = plant.integer("timeparam", Time.HYDRAULIC_STEP)  # a cut-out makes it shorter than the file's
        self._unseen: list[tuple[int, Array]] = []  # the time and the levels at which each hour began
        self._states: Array | None = None  # of the links, as the controls would have them
        self.found: dict[int, float] = {}  # settings that they start from, in place of the file's
        self._due: list[tuple[int, dict[int, float]]] = []

    def watch(self, levels_m: Array) -> None:
        """As an hour begins under a controller."""
        self._unseen.append((self._board.now_s, levels_m))

    def begin(self, levels_m: Array) -> None:
        simulator, count = self._simulator, len(self._links)
        if (states := self._states) is None:
            states = simulator.initial_states.copy()
            for link, setting in self.found.items():
                states[simulator.links.index(link)] = as_state(self._controlled.network, link, setting)
        for start_s, then_m in self._unseen:
            states = self._hour(start_s, then_m, states).states[-1]
        states = np.append(states[:count], simulator.state_reader(self._plant)()[count:])
        steps = self._hour(self._board.now_s, levels_m, states)
        self._unseen, self._states, network = [], steps.states[-1], self._controlled.network
        self._due = [
            (time_s, {link: as_setting(network, link, state) for link, state in zip(self._links, each, strict=False)})
            for time_s, each in zip(steps.time_s[:-1].tolist(), steps.states.tolist(), strict=False)
        ]

    def settle(self) -> Span:
        board, now_s = self._board, self._board.now_s
        settings = [each for time_s, each in self._due if time_s <= now_s][-1]
        board.write(settings)
        board.commit()
        changes_s = (time_s for time_s, each in self._due if time_s > now_s and each != settings)
        until_s = next(changes_s, (now_s // HOUR_S + 1) * HOUR_S)
        return Span(until_s - now_s, *board.solve(), [False] * len(self._controlled.stations))

    def passed(self, span: Span) -> None:
        pass

    def close(self) -> None:
        if self._states is not None:
            self._simulator.close()

    @cached_property
    def _simulator(self) -> Simulator:
        network = self._controlled.network
        return Simulator(network, released_inp(network, self._conditions, ()), self._links)

    def _hour(self, start_s: int, levels_m: Array, states: Array) -> Steps:
        return self._simulator.simulate(
            levels_m=levels_m,
            states=states,
            edges_s=start_s + np.array([0, HOUR_S]),
            commands=np.zeros((1, 0)),
            factors=np.ones((1, 1)),
            drift_m_per_s=np.zeros(len(levels_m)),
            steps_s=np.array([self._step_s]),
        )
