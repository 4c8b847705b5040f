"""The plant under a controller that gives every setting and its time, or hands an hour back to the file's rules."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from wdn_rmpc.model.exchange import Decision, Hour, Switch
from wdn_rmpc.network.conditions import Conditions
from wdn_rmpc.network.elements import HOUR_S, Network
from wdn_rmpc.network.engine import Engine
from wdn_rmpc.network.settings import as_setting, write_settings
from wdn_rmpc.network.simulator import Simulator
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.plants.epanet import EpanetPlant, released_inp
from wdn_rmpc.plants.meter import Meter, Span


class TimetabledPlant(EpanetPlant):
    """The file's rules go on being evaluated beside the plant, so that they can take over at any hour."""

    def __init__(self, controlled: ControlledNetwork, conditions: Conditions) -> None:
        network, stations = controlled.network, controlled.stations
        super().__init__(
            network,
            conditions,
            stations,
            (),
            controlled.others,
            ratings=controlled.ratings_under(False),
            valves=controlled.valves,
        )
        self._controlled, self._links = controlled, controlled.scheduled_links
        self._pumping = _Timer(self._engine, self._meter, network, len(stations))
        self._rules = Simulator(network, released_inp(network, conditions, ()), self._links)
        self._rule_states = self._rules.initial_states
        self._read_states = self._rules.state_reader(self._engine)

    def __exit__(self, *_: object) -> None:
        self._rules.close()
        super().__exit__()

    def step(self, decision: Decision) -> Hour:
        own_settings = self._own_rules_hour()
        self._meter.ratings = self._controlled.ratings_under(own_rules=bool(decision.handed_back))
        return super().step(Decision(decision.flow_lps, settings=own_settings) if decision.handed_back else decision)

    def _own_rules_hour(self) -> list[tuple[int, dict[int, float]]]:
        network, count = self._network, len(self._links)
        steps = self._rules.simulate(
            levels_m=self.levels_m,
            states=np.append(self._rule_states[:count], self._read_states()[count:]),
            edges_s=self._now_s + np.array([0, HOUR_S]),
            commands=np.zeros((1, 0)),
            factors=np.ones((1, 1)),
            drift_m_per_s=np.zeros(len(self.levels_m)),
            steps_s=np.array([self._rules.step_s]),
        )
        self._rule_states = steps.states[-1]
        return [
            (
                time_s - self._now_s,
                {link: as_setting(network, link, state) for link, state in zip(self._links, states, strict=False)},
            )
            for time_s, states in zip(steps.time_s[:-1].tolist(), steps.states.tolist(), strict=False)
        ]


class _Timer:
    def __init__(self, engine: Engine, meter: Meter, network: Network, stations: int) -> None:
        self._engine, self._meter, self._network, self._resting = engine, meter, network, [False] * stations
        self._due: list[tuple[int, Mapping[int, float]]] = []
        self._written: dict[int, float] = {}
        self.log: list[tuple[int, int, float]] = []
        self.events: Counter[str] = Counter()

    @property
    def switches(self) -> Mapping[int, Sequence[Switch]]:
        return {}

    def begin(self, hour: int, decision: Decision) -> None:
        self._due = [(hour * HOUR_S + second, settings) for second, settings in decision.settings]

    def settle(self, now_s: int) -> Span:
        wanted = dict(self._written)
        while self._due and self._due[0][0] <= now_s:
            wanted |= self._due.pop(0)[1]
        changes = {link: value for link, value in wanted.items() if self._written.get(link) != value}
        write_settings(self._engine, self._network, changes)
        self.log += [(now_s, link, value) for link, value in changes.items()]
        self._written = wanted
        until_s = next((time_s for time_s, each in self._due if each != wanted), (now_s // HOUR_S + 1) * HOUR_S)
        return Span(
            until_s - now_s, self._engine.solve(), self._meter.read_links(), self._meter.read_nodes(), self._resting
        )

    def passed(self, span: Span) -> None:
        pass
