"""Small, seeded EPANET networks with the habits and the faults of utilities' files.

    python experiments/generator.py SEED [STREETS] > town.inp

It writes plain text and uses nothing of the product, so that it shares none of its assumptions.
"""

import math
import sys
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

PATTERNS = {
    "HOMES": "0.5 0.4 0.4 0.4 0.5 0.8 1.3 1.6 1.5 1.2 1.1 1.1 1.2 1.1 1.0 1.0 1.1 1.3 1.5 1.4 1.2 1.0 0.8 0.6",
    "WORKS": "0.5 0.5 0.5 0.5 0.5 0.5 0.8 1.3 1.6 1.6 1.6 1.6 1.4 1.6 1.6 1.6 1.4 1.0 0.7 0.7 0.5 0.5 0.5 0.5",
    "FARMS": "1.3 1.3 1.2 1.2 1.3 1.4 1.2 1.0 0.8 0.7 0.6 0.6 0.6 0.6 0.6 0.7 0.8 0.9 1.0 1.1 1.2 1.3 1.3 1.3",
}
PEAK = 1.6  # the patterns' highest factor
DIAMETERS_MM = (80, 100, 150, 200, 250, 300, 400, 500, 600)


class Generated(NamedTuple):
    text: str
    features: list[str]


class Zone(NamedTuple):
    nodes: list[str]  # along its main, from the inlet
    ground_m: float
    through_lps: float  # its own mean demand, and that of the zones that it feeds
    tank: str
    floor_m: float
    depth_m: float

    @property
    def head_m(self) -> float:
        return self.floor_m + self.depth_m / 2


def generate(seed: int, streets: int = 0) -> Generated:
    """`streets` adds so many small junctions to the same town, as a utility's own model has them."""
    return _Town(seed).build(streets)


class _Town:
    def __init__(self, seed: int) -> None:
        self._rng = np.random.default_rng(seed)
        self._rows: dict[str, list[str]] = defaultdict(list)
        self._features: set[str] = set()

    def build(self, streets: int) -> Generated:
        rng = self._rng
        count = rng.choice([1, 2, 3], p=[0.4, 0.4, 0.2])
        parents = [int(rng.integers(i)) for i in range(1, count)]
        own_lps = rng.uniform(10, 60) * np.append(1, rng.uniform(0.15, 0.6, count - 1))
        through_lps = own_lps.copy()
        for i, parent in reversed(list(enumerate(parents, start=1))):
            through_lps[parent] += through_lps[i]
        zones = [self._zone(rng.uniform(30, 60), own_lps[0], through_lps[0])]
        self._source(zones[0])
        for i, parent in enumerate(parents, start=1):
            rise_m = -rng.uniform(20, 35) if self._has("gravity zone", 0.25) else rng.uniform(25, 50)
            zones.append(self._zone(zones[parent].ground_m + rise_m, own_lps[i], through_lps[i]))
            (self._booster if rise_m > 0 else self._inlet_valve)(zones[parent], zones[i])
        if self._has("well", 0.2):
            self._well(zones[rng.integers(count)])
        if self._has("zone without a tank", 0.15):
            self._closed_zone(zones[rng.integers(count)])
        self._options()
        for zone in zones:
            self._streets(zone, streets // count)
        features = sorted(self._features | {f"{count} zone{'s' * int(count > 1)}"})
        sections = {"TITLE": [", ".join(features)], **dict(sorted(self._rows.items(), key=lambda s: _place(s[0])))}
        text = "".join(f"[{name}]\n" + "".join(f" {row}\n" for row in rows) for name, rows in sections.items())
        return Generated(text + "[END]\n", features)

    def _has(self, feature: str, chance: float) -> bool:
        drawn = self._rng.random() < chance
        self._features |= {feature} if drawn else set()
        return drawn

    def _one_of(self, chances: dict[str, float]) -> str:
        feature = str(self._rng.choice(list(chances), p=list(chances.values())))
        self._features |= {feature} - {""}
        return feature

    def _row(self, section: str, *cells: object) -> None:
        self._rows[section].append(" ".join(f"{c:.5g}" if isinstance(c, float) else str(c) for c in cells))

    def _add(self, section: str, prefix: str, *cells: object) -> str:
        name = f"{prefix}{len(self._rows[section]) + 1}"
        self._row(section, name, *cells)
        return name

    def _junction(self, ground_m: float, demand_lps: float = 0.0) -> str:
        pattern = self._rng.choice(list(PATTERNS), p=[0.7, 0.2, 0.1])
        return self._add("JUNCTIONS", "J", ground_m, demand_lps, pattern)

    def _pipe(self, start: str, end: str, flow_lps: float, length_m: float = 0.0, status: str = "Open") -> str:
        """Sized for about 1 m/s."""
        length_m, roughness = length_m or self._rng.uniform(200, 900), self._rng.uniform(100, 135)
        return self._add("PIPES", "P", start, end, length_m, _diameter_mm(flow_lps), roughness, 0, status)

    def _zone(self, ground_m: float, own_lps: float, through_lps: float) -> Zone:
        rng, main_lps = self._rng, 2 * through_lps
        shares = rng.dirichlet(np.full(rng.integers(2, 6), 3.0))
        nodes = [
            self._junction(ground_m),
            *(self._junction(ground_m + rng.uniform(-8, 8), own_lps * s) for s in shares),
        ]
        for start, end in pairwise(nodes):
            self._pipe(start, end, main_lps)
        if rng.random() < 0.5:
            self._pipe(nodes[0], nodes[-1], 0.4 * main_lps, rng.uniform(1000, 2500))
        floor_m, depth_m = ground_m + rng.uniform(30, 45), rng.uniform(4, 8)
        hours = rng.uniform(2, 5) if self._has("small tank", 0.12) else rng.uniform(8, 30)
        volume_m3 = 3.6 * through_lps * hours
        tank = self._tank(floor_m, depth_m, volume_m3)
        self._pipe(nodes[rng.integers(1, len(nodes))], tank, main_lps)
        second = self._one_of({"": 0.64, "twin tanks": 0.12, "second tank": 0.12, "low tank": 0.07, "high tank": 0.05})
        if second == "twin tanks":
            self._pipe(tank, self._tank(floor_m, depth_m, volume_m3 * rng.uniform(0.4, 1)), 3 * main_lps, 15.0)
        elif second:
            offset_m = {"second tank": rng.uniform(-1, 1), "low tank": -depth_m - 2, "high tank": depth_m + 2}[second]
            other = self._tank(floor_m + offset_m, depth_m, volume_m3 * rng.uniform(0.2, 0.6))
            self._pipe(nodes[-1], other, 0.3 * main_lps, rng.uniform(600, 2000))
        return Zone(nodes, ground_m, through_lps, tank, floor_m, depth_m)

    def _tank(self, floor_m: float, depth_m: float, volume_m3: float) -> str:
        diameter_m, curve = math.sqrt(4 * volume_m3 / depth_m / math.pi), ""
        if self._has("volume curve", 0.06):
            curve = f"V{len(self._rows['TANKS']) + 1}"
            for share in (0.0, 0.3, 0.6, 1.01):
                self._row("CURVES", curve, share * depth_m, volume_m3 * share**1.3)
        level_m = depth_m * self._rng.uniform(0.4, 0.9)
        return self._add("TANKS", "T", floor_m, level_m, 0, depth_m, diameter_m, 0, curve)

    def _source(self, zone: Zone) -> None:
        rng, inlet, flow_lps = self._rng, zone.nodes[0], self._capacity_lps(zone)
        lift_m = rng.uniform(35, 80)
        head_m = zone.head_m - lift_m
        kind = self._one_of({"": 0.5, "own reservoirs": 0.1, "works": 0.15, "clearwell": 0.15, "bypass": 0.1})
        if kind == "own reservoirs":
            heads_m = head_m + rng.choice([0, 6]) * rng.random(rng.integers(2, 4))
            sources = [self._add("RESERVOIRS", "R", float(each)) for each in heads_m]
            self._operate(self._pumps(sources, inlet, flow_lps, lift_m), zone)
            return
        if kind == "bypass":  # gravity gives some of the water
            head_m, lift_m = zone.head_m + rng.uniform(0, 3), 12.0
        suction = self._add("RESERVOIRS", "R", head_m)
        pumps, cut_out = [], ""
        if kind == "works":  # low-lift pumps, which reach a tank only through the high-lift ones
            before, after = self._junction(head_m), self._junction(head_m - 5)
            for source in [suction, self._add("RESERVOIRS", "R", head_m - 3)][: rng.integers(1, 3)]:
                outlet = self._junction(head_m)
                pumps += self._pumps([source], outlet, flow_lps, 0.4 * lift_m)
                self._pipe(outlet, before, flow_lps)
            self._pipe(before, after, flow_lps)
            suction, lift_m = after, 0.6 * lift_m
        elif kind == "clearwell":
            raw, treated = self._junction(head_m - 15), self._junction(head_m - 15)
            self._pipe(suction, raw, flow_lps, 30.0)
            self._add("VALVES", "V", raw, treated, _diameter_mm(flow_lps), "FCV", 1.5 * zone.through_lps, 0)
            suction = cut_out = self._tank(head_m - 12, 4.0, 3.6 * zone.through_lps * rng.uniform(3, 10))
            self._pipe(treated, suction, flow_lps, 30.0)
            lift_m += 10
        elif kind == "bypass":
            source, suction = suction, self._junction(zone.ground_m)
            self._pipe(source, suction, 0.8 * zone.through_lps, rng.uniform(1000, 3000))
            self._pipe(suction, inlet, flow_lps, 20.0, "CV")
        own = self._station(suction, zone, flow_lps, lift_m, lead=pumps)
        for pump in own if cut_out else ():
            self._row("CONTROLS", "LINK", pump, "CLOSED IF NODE", cut_out, "BELOW 0.8")

    def _capacity_lps(self, zone: Zone) -> float:
        short = self._has("short capacity", 0.07)
        return zone.through_lps * (self._rng.uniform(0.6, 1.0) if short else self._rng.uniform(1.5, 2.6))

    def _booster(self, below: Zone, zone: Zone) -> None:
        suction = below.tank if self._rng.random() < 0.3 else str(self._rng.choice(below.nodes[1:]))
        self._station(suction, zone, self._capacity_lps(zone), zone.head_m - below.head_m)

    def _station(self, suction: str, zone: Zone, flow_lps: float, lift_m: float, lead: Sequence[str] = ()) -> list[str]:
        """`lead` are pumps upstream, which run whenever the station's first does."""
        outlet, lead = zone.nodes[0], list(lead)
        kind = self._one_of({"": 0.82, "discharge valve": 0.1, "consumers before the check valve": 0.08})
        if kind == "discharge valve":
            outlet = self._junction(zone.ground_m)
            lead.append(self._add("VALVES", "V", outlet, zone.nodes[0], _diameter_mm(flow_lps), "TCV", 1, 0))
        elif kind:
            outlet = self._junction(zone.ground_m, 0.05 * zone.through_lps)
            self._pipe(outlet, zone.nodes[0], flow_lps, status="CV")
        pumps = self._pumps([suction] * self._rng.choice([1, 2, 3], p=[0.5, 0.35, 0.15]), outlet, flow_lps, lift_m)
        if kind.startswith("consumers"):
            self._operate(pumps[1:], zone)
        else:
            self._operate(pumps, zone, lead)
        if self._has("standby pump", 0.1):
            self._row("STATUS", *self._pumps([suction], outlet, flow_lps / len(pumps), lift_m), "CLOSED")
        return pumps

    def _pumps(self, suctions: list[str], outlet: str, flow_lps: float, lift_m: float) -> list[str]:
        each_lps, head_m = flow_lps / len(suctions), lift_m + self._rng.uniform(3, 10)
        kind = self._one_of({"": 0.55, "three-point curve": 0.25, "efficiency curve": 0.12, "constant power": 0.08})
        curve = f"C{len(self._rows['PUMPS']) + 1}"
        how = f"POWER {0.0098 * each_lps * head_m:.4g}" if kind == "constant power" else f"HEAD {curve}"
        for flow, head in ((0.0, 1.25), (1.0, 1.0), (1.5, 0.6)) if kind == "three-point curve" else [(1.0, 1.0)]:
            self._row("CURVES", curve, flow * each_lps, head * head_m)
        pumps = [self._add("PUMPS", "PU", suction, outlet, how) for suction in suctions]
        if kind == "efficiency curve":
            for flow, efficiency in ((0.2, 35), (0.6, 68), (1.0, 80), (1.4, 70), (1.8, 40)):
                self._row("CURVES", f"E{curve}", flow * each_lps, efficiency)
            for pump in pumps:
                self._row("ENERGY", "Pump", pump, "Efficiency", f"E{curve}")
        return pumps

    def _operate(self, links: list[str], zone: Zone, lead: Sequence[str] = ()) -> None:
        """Duty and assist, by the level of the zone's tank. `lead` move with the first."""
        rng = self._rng
        how = self._one_of({"": 0.5, "rules": 0.2, "night filling": 0.12, "timers": 0.08, "no controls": 0.1})
        on, off, hours = rng.uniform(0.35, 0.65), rng.uniform(0.8, 0.96), rng.integers(3, 7)
        for rank, first in enumerate(links):
            low_m, high_m = zone.depth_m * (on - 0.1 * rank), zone.depth_m * (off - 0.1 * rank)
            for link in [first, *(lead if rank == 0 else ())]:
                if how == "":
                    self._row("CONTROLS", "LINK", link, "OPEN IF NODE", zone.tank, "BELOW", low_m)
                    self._row("CONTROLS", "LINK", link, "CLOSED IF NODE", zone.tank, "ABOVE", high_m)
                elif how == "timers":
                    self._row("CONTROLS", "LINK", link, "CLOSED AT CLOCKTIME", 16 - 2 * rank)
                    self._row("CONTROLS", "LINK", link, "OPEN AT CLOCKTIME", 16 + hours)
                elif how != "no controls":
                    level = f"TANK {zone.tank} LEVEL"
                    self._rule(f"{level} BELOW {low_m:.2f}", link, "OPEN")
                    self._rule(f"{level} ABOVE {high_m:.2f}", link, "CLOSED")
                    if how == "night filling":
                        self._rule(f"SYSTEM CLOCKTIME < 6 AM\n AND {level} BELOW {0.9 * high_m:.2f}", link, "OPEN")

    def _rule(self, premise: str, link: str, status: str) -> None:
        self._add("RULES", "RULE ", f"\n IF {premise}\n THEN LINK {link} STATUS IS {status}")

    def _inlet_valve(self, above: Zone, zone: Zone) -> None:
        """A throttle lets in about twice the demand, by the tank's level or until it is full."""
        inlet, flow_lps = self._junction(zone.ground_m), 2 * zone.through_lps
        self._pipe(above.nodes[-1], inlet, flow_lps)
        diameter_mm = _diameter_mm(flow_lps)
        speed_m_s = flow_lps / 1000 / (math.pi / 4 * (diameter_mm / 1000) ** 2)
        loss = 19.6 * max(above.head_m - zone.head_m - 5, 1) / speed_m_s**2
        throttled = self._junction(zone.ground_m)
        self._add("VALVES", "V", inlet, throttled, diameter_mm, "TCV", loss, 0)
        self._operate([self._pipe(throttled, zone.nodes[0], flow_lps, 20.0)], zone)

    def _well(self, zone: Zone) -> None:
        lift_m, flow_lps = self._rng.uniform(50, 110), zone.through_lps * self._rng.uniform(0.3, 0.8)
        outlet = self._junction(zone.ground_m)
        self._pipe(outlet, zone.nodes[-1], flow_lps)
        self._operate(self._pumps([self._add("RESERVOIRS", "R", zone.head_m - lift_m)], outlet, flow_lps, lift_m), zone)

    def _closed_zone(self, zone: Zone) -> None:
        demand_lps = 0.05 * zone.through_lps
        self._pumps([zone.nodes[-1]], self._junction(zone.ground_m + 30, demand_lps), PEAK * demand_lps, 25.0)

    def _streets(self, zone: Zone, count: int) -> None:
        """Branches off the zone's main, a few of which meet again. They add about a twentieth to its demand."""
        rng, nodes = self._rng, zone.nodes[1:]
        for _ in range(count):
            start = nodes[-1] if rng.random() < 0.6 else str(rng.choice(nodes))
            end = self._junction(zone.ground_m + rng.uniform(-8, 8), rng.uniform(0, 0.1) * zone.through_lps / count)
            for other in dict.fromkeys([start, *(rng.choice(nodes, 1).tolist() if rng.random() < 0.08 else ())]):
                self._pipe(other, end, 0.1 * zone.through_lps, rng.uniform(50, 300))
            nodes.append(end)

    def _options(self) -> None:
        for name, factors in PATTERNS.items():
            self._row("PATTERNS", name, factors)
        self._row("ENERGY", "Global Efficiency", self._rng.uniform(65, 82))
        self._row("TIMES", "Duration 24:00")
        self._row("TIMES", "Hydraulic Timestep", self._rng.choice(["1:00", "0:30", "0:15"], p=[0.6, 0.2, 0.2]))
        self._row("OPTIONS", "Units LPS")
        self._row("OPTIONS", "Unbalanced Continue 10")
        if self._has("pressure-driven demand", 0.08):
            self._rows["OPTIONS"] += ["Demand Model PDA", "Minimum Pressure 0", "Required Pressure 15"]


def _diameter_mm(flow_lps: float) -> int:
    return next((mm for mm in DIAMETERS_MM if math.pi / 4 * mm**2 / 1000 >= flow_lps), DIAMETERS_MM[-1])


def _place(section: str) -> int:
    """EPANET needs the nodes before the links, and both before what acts on them."""
    first = ["JUNCTIONS", "RESERVOIRS", "TANKS", "PIPES", "PUMPS", "VALVES"]
    return first.index(section) if section in first else len(first)


if __name__ == "__main__":
    print(generate(*map(int, sys.argv[1:3])).text, end="")
