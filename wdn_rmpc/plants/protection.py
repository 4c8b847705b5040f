"""What a station's own protection sees in each of EPANET's solutions: its pumps' flows, its power, tanks and trips."""

import math
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.limits import Drive
from wdn_rmpc.network.elements import Network
from wdn_rmpc.network.stations import Station
from wdn_rmpc.plants.meter import Meter

TOLERANCE = 0.001  # of a limit on flow or power
SHORTEST_S = 30  # a station stops when its cut-out is this near


class Pumps(NamedTuple):
    """Every pump of the network, in one solution."""

    power_kw: list[float]
    flow_lps: list[float]
    speed: list[float]


class Reading(NamedTuple):
    """Of a station that runs."""

    of_least: float  # the lowest of its pumps' flows, each as a share of the least that it may give
    of_most: float  # likewise the highest, of the most
    power_kw: float  # with the drives' loss; read only where there is a cap
    over_cap: bool
    cut_out_s: float  # until a tank that it draws on is down to its cut-out; 0 if it is tripped
    tripped: bool = False  # by a pressure or a flow at which the file stops one of its running pumps

    @property
    def too_low(self) -> bool:
        return self.of_least < 1 - TOLERANCE

    @property
    def too_high(self) -> bool:
        return self.of_most > 1 + TOLERANCE

    @property
    def cut_out(self) -> bool:
        return self.cut_out_s < SHORTEST_S

    @property
    def faulty(self) -> bool:
        return self.too_low or self.too_high or self.over_cap or self.cut_out


class Protection:
    def __init__(self, meter: Meter, network: Network, station: Station, drive: Drive) -> None:
        self._meter, self._network, self._max_kw = meter, network, drive.max_kw
        self._places, self._cut_outs_m = network.places(station.pumps), station.cut_outs_m
        self.ranges_lps = meter.ratings.flow_range_lps[self._places]
        self._ranges = list(zip(self._places, self.ranges_lps.tolist(), strict=True))
        has_range = self.ranges_lps[:, 0].any() or np.isfinite(self.ranges_lps[:, 1]).any()
        links = [pump.link for pump in network.pumps]
        self._trips = [(links.index(trip.pump), trip) for trip in station.trips]
        self.is_needed = bool(has_range or self._cut_outs_m or self._trips or drive.max_kw < math.inf)

    def read(self, pumps: Pumps, nodes: Array) -> Reading:
        total_kw, flow_lps, speed = 0.0, pumps.flow_lps, pumps.speed
        if self._max_kw < math.inf:
            power_kw = np.array(pumps.power_kw)
            total_kw = float((power_kw + self._meter.ratings.drive_loss_kw(power_kw))[self._places].sum())
        of_least, of_most = math.inf, 0.0
        for place, (least_lps, most_lps) in self._ranges:
            if speed[place] > 0:
                scaled_lps = flow_lps[place] / speed[place]
                of_least = min(of_least, scaled_lps / least_lps if least_lps else math.inf)
                of_most = max(of_most, scaled_lps / most_lps)
        over_cap = total_kw > self._max_kw * (1 + TOLERANCE)
        tripped = self._is_tripped(pumps, nodes)
        return Reading(of_least, of_most, total_kw, over_cap, 0.0 if tripped else self._cut_out_s(nodes), tripped)

    def _is_tripped(self, pumps: Pumps, nodes: Array) -> bool:
        for place, trip in self._trips:
            is_flow = trip.when.measure == "flow"
            measured = pumps.flow_lps[place] if is_flow else nodes[trip.when.at] * self._network.m_per_unit
            if pumps.speed[place] > 0 and trip.spare(measured) < 0:
                return True
        return False

    def _cut_out_s(self, nodes: Array) -> float:
        network, soonest_s = self._network, math.inf
        for i, cut_out_m in self._cut_outs_m:
            tank, outflow_lps = network.tanks[i], -nodes[i - len(network.tanks)] * network.lps_per_unit
            level_m = nodes[tank.node] * network.m_per_unit - tank.elevation_m
            above_l = 1000 * float(tank.volume_m3(level_m) - tank.volume_m3(cut_out_m))
            if above_l <= 0 or outflow_lps > 0:
                soonest_s = min(soonest_s, max(above_l, 0) / max(outflow_lps, 1e-9))
        return soonest_s
