"""Read EPANET's solutions, and add them up into hours."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.exchange import Hour
from wdn_rmpc.model.limits import LEVEL_TOLERANCE_M
from wdn_rmpc.network.elements import HOUR_S, Network
from wdn_rmpc.network.engine import UNBALANCED, WARNINGS, Engine, Link, Node
from wdn_rmpc.network.stations import Station


class Span(NamedTuple):
    """A stretch of time over which one solution holds."""

    seconds: int
    warning: int
    links: Array
    nodes: Array
    resting: Sequence[bool]  # by controlled station


class Meter:
    def __init__(
        self, engine: Engine, network: Network, stations: Sequence[Station], others: Sequence[Station]
    ) -> None:
        self._network, self._count = network, len(stations)
        pumps, tanks, every = [pump.link for pump in network.pumps], network.tanks, (*stations, *others)
        metered = [(i, link) for i, station in enumerate(every) for link in station.meter]
        self.read_links = engine.reader(
            "link",
            [(link + 1, Link.POWER_KW) for link in pumps] + [(link + 1, Link.FLOW) for _, link in metered],
        )
        inflows = [(tank.node + 1, Node.DEMAND) for tank in tanks]
        self.read_nodes = engine.reader("node", [(i + 1, Node.HEAD) for i in range(len(network.nodes))] + inflows)
        self._read_heads = engine.reader("node", [(tank.node + 1, Node.HEAD) for tank in tanks])

        self._flows = np.zeros((len(pumps) + len(metered), len(every)))
        for place, (i, link) in enumerate(metered, start=len(pumps)):
            self._flows[place, i] = network.lps_per_unit * every[i].direction(link)
        self._own_flows = self._flows[:, : len(stations)].copy()
        self._members = np.array([[pump in s.links for s in stations] for pump in pumps], dtype=float)
        self._outlets = np.array([station.stages[-1].discharge for station in stations], dtype=int)
        self._inlets = np.array([station.stages[0].suction for station in stations], dtype=int)
        self._tank_nodes = np.array([tank.node for tank in tanks])
        self._floor_m, self._bottom_m, self._top_m, self._area_m2 = np.array(
            [(tank.elevation_m, tank.bottom_m, tank.top_m, tank.area_m2) for tank in tanks]
        ).T
        self._curved = [(i, tank) for i, tank in enumerate(tanks) if len(tank.shape) > 2]
        self._was_on = np.zeros(len(pumps), dtype=bool)

    def flows_lps(self, links: Array) -> Array:
        return links @ self._own_flows

    def lifts_m(self, nodes: Array) -> Array:
        return (nodes[self._outlets] - nodes[self._inlets]) * self._network.m_per_unit

    def levels_m(self) -> Array:
        return self._read_heads() * self._network.m_per_unit - self._floor_m

    def levels_before_m(self, span: Span) -> Array:
        """The levels that a span which has just passed began with."""
        inflow_m3 = span.nodes[len(self._network.nodes) :] * self._network.lps_per_unit * span.seconds / 1000
        tanks = zip(self._network.tanks, self.levels_m(), inflow_m3, strict=True)
        return np.array([tank.level_m(tank.volume_m3(level) - gained) for tank, level, gained in tanks])

    def total(self, spans: Sequence[Span], before_m: Array, after_m: Array) -> Hour:
        """The hour that these spans make up. Those without a balanced solution are left out of every mean."""
        network, count, pumps = self._network, self._count, len(self._was_on)
        good = [span for span in spans if span.warning != UNBALANCED]
        seconds = np.array([span.seconds for span in good], dtype=float)
        share = seconds / max(seconds.sum(), 1)
        links = np.array([span.links for span in good]).reshape(len(good), len(self._flows))
        nodes = np.array([span.nodes for span in good]).reshape(len(good), len(spans[0].nodes))
        power, flows = links[:, :pumps], links @ self._flows
        heads = nodes[:, : len(network.nodes)] * network.m_per_unit
        pump_kwh, mean_lps = share @ power, share @ flows

        step_kwh = np.zeros((len(spans), pumps))
        step_kwh[[span.warning != UNBALANCED for span in spans]] = share[:, None] * power

        on = np.vstack([self._was_on, power > 1e-3])
        self._was_on = on[-1]
        rests = np.array([span.resting for span in good]).reshape(len(good), count) * share[:, None]
        rested = rests.sum(axis=0)

        reached = np.vstack([heads[1:, self._tank_nodes] - self._floor_m, after_m])
        inflow_m3 = share @ nodes[:, len(network.nodes) :] * network.lps_per_unit * HOUR_S / 1000
        phantom_m3 = self._stored_m3(before_m, after_m) - inflow_m3
        phantom_m3 *= (np.abs(phantom_m3) > 0.01 * self._area_m2) & (len(good) == len(spans))
        return Hour(
            levels_m=after_m,
            flow_lps=mean_lps[:count],
            energy_kwh=float(pump_kwh.sum()),
            pump_kwh=pump_kwh,
            step_s=np.array([span.seconds for span in spans]),
            step_pump_kwh=step_kwh,
            pump_starts=(on[1:] > on[:-1]).sum(axis=0),
            peak_kw=float(power.sum(axis=1).max(initial=0)),
            station_peak_kw=(power @ self._members).max(axis=0, initial=0),
            pressure_m=heads.min(axis=0, initial=np.inf) - network.elevation_m,
            dry=reached.min(axis=0) <= self._bottom_m + LEVEL_TOLERANCE_M,
            full=np.maximum(reached.max(axis=0), before_m) >= self._top_m - LEVEL_TOLERANCE_M,
            phantom_m3=phantom_m3,
            bypass_lps=(rests * flows[:, :count]).sum(axis=0) / np.where(rested > 0, rested, np.nan),
            other_flow_lps=mean_lps[count:],
            unbalanced_s=HOUR_S - int(seconds.sum()),
            warnings=Counter(WARNINGS.get(span.warning, "other") for span in spans if span.warning),
        )

    def _stored_m3(self, before_m: Array, after_m: Array) -> Array:
        stored = (after_m - before_m) * self._area_m2
        for i, tank in self._curved:
            stored[i] = tank.volume_m3(after_m[i]) - tank.volume_m3(before_m[i])
        return stored
