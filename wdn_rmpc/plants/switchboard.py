"""The scheduled links of a live simulation: how they are set, and how they have been switched."""

from collections import Counter
from collections.abc import Mapping

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.history import PumpHistory, SwitchingLimits
from wdn_rmpc.network.elements import Network
from wdn_rmpc.network.engine import Engine
from wdn_rmpc.network.settings import write_settings
from wdn_rmpc.plants.meter import Meter


class Switchboard:
    """Settings may be written and tried any number of times at one instant. Only those that are committed count.

    `limits` and `history` have each scheduled pump and valve, by its link. `log` holds every (second, link, setting)
    that took effect, for the replay. `events` counts how often a limit overruled the controller in this hour.
    """

    def __init__(self, engine: Engine, meter: Meter, network: Network, limits: Mapping[int, SwitchingLimits]) -> None:
        self._engine, self.meter, self.network, self.limits = engine, meter, network, limits
        self.now_s = 0
        self.history = dict.fromkeys(limits, PumpHistory())
        self.log: list[tuple[int, int, float]] = []
        self.events: Counter[str] = Counter()
        self.committed: dict[int, float] = {}
        self._written: dict[int, float] = {}

    @property
    def is_changed(self) -> bool:
        return self._written != self.committed

    def write(self, *settings: Mapping[int, float]) -> bool:
        """Returns whether anything changed."""
        changes = {link: value for each in settings for link, value in each.items() if self._written.get(link) != value}
        write_settings(self._engine, self.network, changes)
        self._written |= changes
        return bool(changes)

    def solve(self) -> tuple[int, Array, Array]:
        """EPANET's warning, and the meter's readings of the links and the nodes."""
        return self._engine.solve(), self.meter.read_links(), self.meter.read_nodes()

    def commit(self) -> None:
        for link, value in self._written.items() if self.is_changed else ():
            if self.committed.get(link) == value:
                continue
            self.committed[link] = value
            self.log.append((self.now_s, link, value))
            if history := self.history.get(link):
                history = history._replace(starts_s=history.recent_starts_s(self.now_s))
                self.history[link] = history.switched(value > 0, self.now_s)

    def held_s(self, link: int) -> int:
        """For how long the pump or valve has to stay as it is."""
        return max(self.limits[link].next_switch_s(self.history[link]) - self.now_s, 0)
