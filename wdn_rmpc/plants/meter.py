"""Read EPANET's solutions, and add them up into hours."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.exchange import Hour
from wdn_rmpc.model.limits import LEVEL_TOLERANCE_M
from wdn_rmpc.network.elements import CUT_OFF_M, HOUR_S, Network
from wdn_rmpc.network.engine import UNBALANCED, WARNINGS, Engine, Link, Node
from wdn_rmpc.network.stations import Station
from wdn_rmpc.plants.pump_ratings import PumpRatings

RUNNING_KW = 1e-3
IMPOSSIBLE = 2.0  # times the most work that a pump's curve allows


class Span(NamedTuple):
    """A stretch of time over which one solution holds."""

    seconds: int
    warning: int
    links: Array
    nodes: Array
    resting: Sequence[bool]  # by controlled station
    unmet_lps: float = 0.0


class Meter:
    def __init__(
        self,
        engine: Engine,
        network: Network,
        stations: Sequence[Station],
        others: Sequence[Station],
        ratings: PumpRatings,
    ) -> None:
        self._network, self._count, self.ratings = network, len(stations), ratings
        pumps, tanks, every = [pump.link for pump in network.pumps], network.tanks, (*stations, *others)
        metered = [(i, link) for i, station in enumerate(every) for link in station.meter]
        items = [(link + 1, Link.POWER_KW) for link in pumps] + [(link + 1, Link.FLOW) for _, link in metered]
        items += [(link + 1, code) for code in (Link.FLOW, Link.SETTING) for link in pumps]
        self.read_links = engine.reader("link", items)
        self._read_demands = engine.reader("node", [(node + 1, engine.asked_demand) for node in network.demand_nodes])
        self._read_deficits = engine.reader("node", [(node + 1, Node.DEFICIT) for node in network.demand_nodes])
        inflows = [(node + 1, Node.DEMAND) for node in (*network.sources, *(tank.node for tank in tanks))]
        self._source_names = [network.nodes[node] for node in network.sources]
        self.read_nodes = engine.reader("node", [(i + 1, Node.HEAD) for i in range(len(network.nodes))] + inflows)
        self._read_heads = engine.reader("node", [(tank.node + 1, Node.HEAD) for tank in tanks])

        self._flows = np.zeros((len(items), len(every)))
        for place, (i, link) in enumerate(metered, start=len(pumps)):
            self._flows[place, i] = network.lps_per_unit * every[i].direction(link)
        self._own_flows = self._flows[:, : len(stations)].copy()

        self._every_member = np.array([[pump in s.links for s in every] for pump in pumps], dtype=float)
        self._members = self._every_member[:, : len(stations)]
        self._outlets = np.array([station.stages[-1].discharge for station in stations], dtype=int)
        self._inlets = np.array([station.stages[0].suction for station in stations], dtype=int)
        self._tank_nodes = np.array([tank.node for tank in tanks])
        self._floor_m, self._bottom_m, self._top_m, self._area_m2 = np.array(
            [(tank.elevation_m, tank.bottom_m, tank.top_m, tank.area_m2) for tank in tanks]
        ).T
        self._curved = [(i, tank) for i, tank in enumerate(tanks) if len(tank.shape) > 2]
        self._was_on = np.zeros(len(pumps), dtype=bool)
        self._suctions, self._discharges = network.link_ends[pumps].T
        self._sources = np.array([*network.reservoirs, *self._tank_nodes])
        self._most_lps_m = np.array([(pump.curve[:, 0] * pump.curve[:, 1]).max() for pump in network.pumps])

    def pumps(self, links: Array) -> tuple[Array, Array, Array]:
        """Each pump's power (kW) as EPANET has it, flow (L/s) and speed."""
        count = len(self._was_on)
        flow_lps = links[..., -2 * count : -count] * self._network.lps_per_unit
        return links[..., :count], flow_lps, links[..., -count:]

    def unmet_lps(self, span: Span) -> float:
        """What the consumers lack in the solution that the engine holds now."""
        network, consumers = self._network, self._network.demand_nodes
        if network.pressure_driven:
            return float(self._read_deficits().clip(0).sum()) * network.lps_per_unit
        if not span.warning:
            return 0.0
        cut_off = span.nodes[consumers] * network.m_per_unit - network.elevation_m[consumers] < CUT_OFF_M
        return float(self._read_demands().clip(0) @ cut_off) * network.lps_per_unit

    def flows_lps(self, links: Array) -> Array:
        return links @ self._own_flows

    def lifts_m(self, nodes: Array) -> Array:
        return (nodes[self._outlets] - nodes[self._inlets]) * self._network.m_per_unit

    def levels_m(self) -> Array:
        return self._read_heads() * self._network.m_per_unit - self._floor_m

    def levels_before_m(self, span: Span) -> Array:
        """The levels that a span which has just passed began with."""
        inflow_m3 = span.nodes[-len(self._tank_nodes) :] * self._network.lps_per_unit * span.seconds / 1000
        tanks = zip(self._network.tanks, self.levels_m(), inflow_m3, strict=True)
        return np.array([tank.level_m(tank.volume_m3(level) - gained) for tank, level, gained in tanks])

    def total(self, spans: Sequence[Span], before_m: Array, after_m: Array) -> Hour:
        """The hour that these spans make up. Those without a balanced solution are left out of every mean.

        A pump that does the impossible, as when it draws on a zone that is cut off, counts as resting.
        """
        network, count, pumps = self._network, self._count, len(self._was_on)
        good = [span for span in spans if span.warning != UNBALANCED]
        seconds = np.array([span.seconds for span in good], dtype=float)
        share = seconds / max(seconds.sum(), 1)
        links = np.array([span.links for span in good]).reshape(len(good), len(self._flows))
        nodes = np.array([span.nodes for span in good]).reshape(len(good), len(spans[0].nodes))
        (power, pump_lps, speed), flows = self.pumps(links), links @ self._flows
        heads = nodes[:, : len(network.nodes)] * network.m_per_unit
        on = np.vstack([self._was_on, power > RUNNING_KW])
        impossible = on[1:] & self._impossible(pump_lps, speed, heads)
        if impossible.any():
            power = np.where(impossible, 0.0, power)
            flows = np.where(impossible @ self._every_member > 0, 0.0, flows)
        loss_kw = self.ratings.drive_loss_kw(power)
        power = power + loss_kw
        pump_kwh, mean_lps = share @ power, share @ flows

        step_kwh, step_lps, step_speed = np.zeros((3, len(spans), pumps))
        balanced, trusted = [span.warning != UNBALANCED for span in spans], on[1:] & ~impossible & (pump_lps > 0)
        step_kwh[balanced] = share[:, None] * power
        step_lps[balanced], step_speed[balanced] = pump_lps * trusted, speed * trusted
        self._was_on = on[-1]
        rests = np.array([span.resting for span in good]).reshape(len(good), count) * share[:, None]
        rested = rests.sum(axis=0)

        reached = np.vstack([heads[1:, self._tank_nodes] - self._floor_m, after_m])
        drawn_lps = (-nodes[:, len(network.nodes) : -len(self._tank_nodes)] * network.lps_per_unit).clip(0)
        inflow_m3 = share @ nodes[:, -len(self._tank_nodes) :] * network.lps_per_unit * HOUR_S / 1000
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
            drive_loss_kwh=float((share @ loss_kw).sum()),
            unmet_m3=float(share @ [span.unmet_lps for span in good]) * HOUR_S / 1000,
            impossible_s=int(seconds @ impossible.any(axis=1)),
            step_pump_speed=step_speed,
            step_pump_lps=step_lps,
            source_lps=dict(zip(self._source_names, (share @ drawn_lps).tolist(), strict=True)),
            source_peak_lps=dict(zip(self._source_names, drawn_lps.max(axis=0, initial=0).tolist(), strict=True)),
            started=[(int(seconds[:step].sum()), int(pump)) for step, pump in np.argwhere(on[1:] > on[:-1])],
        )

    def _impossible(self, flow_lps: Array, speed: Array, heads_m: Array) -> Array:
        work = np.abs(flow_lps * (heads_m[:, self._discharges] - heads_m[:, self._suctions]))
        too_much = work > IMPOSSIBLE * self._most_lps_m * np.maximum(speed, 1) ** 3
        cut_off_m = heads_m[:, self._sources].min(axis=1, keepdims=True) + CUT_OFF_M
        return too_much | (np.minimum(heads_m[:, self._suctions], heads_m[:, self._discharges]) < cut_off_m)

    def _stored_m3(self, before_m: Array, after_m: Array) -> Array:
        stored = (after_m - before_m) * self._area_m2
        for i, tank in self._curved:
            stored[i] = tank.volume_m3(after_m[i]) - tank.volume_m3(before_m[i])
        return stored
