"""The plant: one live EPANET simulation."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.exchange import Decision, Hour
from wdn_rmpc.network.conditions import Conditions, with_conditions, with_hydraulic_step, with_options
from wdn_rmpc.network.elements import HOUR_S, Network
from wdn_rmpc.network.engine import UNBALANCED, Engine, Node, Option, Time
from wdn_rmpc.network.inp import Inp, row
from wdn_rmpc.network.rules import release
from wdn_rmpc.network.settings import setting_text, with_readable_settings, write_settings
from wdn_rmpc.network.stations import Station
from wdn_rmpc.network.timers import hours_text
from wdn_rmpc.network.valves import Valve
from wdn_rmpc.plants.meter import Meter, Span
from wdn_rmpc.plants.pump_ratings import PumpRatings

ACCURACY = 1e-4  # a looser solution depends on the ones before it, which a replay does not share
TRIALS = 200
CUT_OUT_STEP_S = 600
UNBALANCED_STEP_S = 60  # an unbalanced solution moves the tanks this long, doubling while it stays so


def released_inp(
    network: Network, conditions: Conditions, stations: Sequence[Station], valves: Sequence[Valve] = ()
) -> Inp:
    """The file under these conditions, with the stations and valves taken out of its own operation."""
    inp = with_readable_settings(with_conditions(network, conditions, hourly=True))
    inp = release(
        inp, [network.links[link] for station in stations for link in station.links] + [valve.name for valve in valves]
    )
    # EPANET shuts a full tank's inlet for a whole step, in which a pump can empty a clearwell.
    if any(station.cut_outs_m for station in stations) and network.hydraulic_step_s > CUT_OUT_STEP_S:
        inp = with_hydraulic_step(inp, CUT_OUT_STEP_S)
    return with_options(
        inp, {"ACCURACY": min(network.accuracy, ACCURACY), "TRIALS": TRIALS, "UNBALANCED": "CONTINUE 10"}
    )


class EpanetPlant:
    """Steps `inp`, a text of this network, under its own controls, and meters each hour.

    `log` holds every (second, link, setting) that a controller gave.
    """

    def __init__(
        self,
        network: Network,
        inp: Inp,
        stations: Sequence[Station],
        others: Sequence[Station] = (),
        ratings: PumpRatings | None = None,
    ) -> None:
        self.network, self._inp, self._engine = network, inp, Engine(inp)
        self._longest_s = self._engine.integer("timeparam", Time.HYDRAULIC_STEP)
        self._meter = Meter(self._engine, network, stations, others, ratings or PumpRatings.ideal(len(network.pumps)))
        self._resting = [False] * len(stations)
        self._now_s, self._patience_s = 0, UNBALANCED_STEP_S
        self._idle: dict[int, float] = {}
        self._last: Span | None = None
        self._ahead: Span | None = None  # the rest of a step of EPANET's that passed the hour's end
        self.log: list[tuple[int, int, float]] = []
        self.levels_m = np.array([tank.initial_m for tank in network.tanks])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._engine.close()

    def pressures_m(self, nodes: Sequence[int]) -> Array:
        """As in the last hydraulic step, or before the first with the links set as `_idle` says."""
        if self._last:
            heads = self._last.nodes[list(nodes)]
        else:
            with Engine(self._inp) as engine:  # a solution in the plant's own would be where its next one starts
                write_settings(engine, self.network, self._idle)
                engine.solve()
                heads = engine.reader("node", [(node + 1, Node.HEAD) for node in nodes])()
        return heads * self.network.m_per_unit - self.network.elevation_m[list(nodes)]

    def skip_to(self, hour: int) -> None:
        """Before the first step: begin at this hour of the patterns."""
        self._now_s = hour * HOUR_S
        self._engine.set_clock(self._now_s)

    def set_levels(self, levels_m: Array) -> None:
        for tank, level in zip(self.network.tanks, levels_m, strict=True):
            inside = np.clip(level, tank.bottom_m + 1e-6, tank.top_m - 1e-6)
            self._engine.set_level(tank.node + 1, inside / self.network.m_per_unit)
        self.levels_m = self._meter.levels_m()

    def step(self, decision: Decision) -> Hour:
        end_s, before_m, retries = self._now_s + HOUR_S, self.levels_m, self._engine.retries
        spans = []
        while self._now_s < end_s:
            span, self._ahead = self._ahead or self._advance(), None
            if (over_s := self._now_s + span.seconds - end_s) > 0:
                span, self._ahead = (
                    span._replace(seconds=span.seconds - over_s),
                    span._replace(seconds=over_s),
                )
            spans.append(span)
            self._now_s += span.seconds
        self.levels_m = self._meter.levels_m()
        if self._ahead:
            self.levels_m = self._meter.levels_before_m(self._ahead)
        hour = self._meter.total(spans, before_m, self.levels_m)
        if self._engine.retries > retries:
            hour = replace(hour, warnings={**hour.warnings, "solved again": self._engine.retries - retries})
        return hour

    def replay(self) -> str:
        """What has been applied, as a plain EPANET file."""
        network, controls = self.network, []
        for second, link, setting in self.log:
            value = setting_text(network, link, setting)
            controls.append(row("LINK", network.links[link], value, "AT", "TIME", hours_text(second)))
        inp = self._inp.add("CONTROLS", controls) if controls else self._inp
        if self._engine.retries and self._engine.number("option", Option.TRIALS) < TRIALS:
            inp = with_options(inp, {"TRIALS": TRIALS})  # plain EPANET would go on from the unbalanced steps
        return inp.text

    def _advance(self) -> Span:
        """One hydraulic step."""
        engine, meter, longest_s, span = self._engine, self._meter, self._longest_s, self._settle()
        if span.warning == UNBALANCED:
            longest_s, self._patience_s = min(longest_s, self._patience_s), min(2 * self._patience_s, HOUR_S)
        else:
            self._patience_s = UNBALANCED_STEP_S
        unmet_lps = meter.unmet_lps(span)
        seconds = engine.advance(min(span.seconds, longest_s))
        if seconds <= 0:
            raise RuntimeError(f"{self.network.name}: EPANET stopped after {self._now_s / HOUR_S:g} hours")
        span = self._last = span._replace(seconds=seconds, unmet_lps=unmet_lps)
        self._passed(span)
        return span

    def _settle(self) -> Span:
        """Set the links and solve. The span says for how long the settings hold."""
        meter = self._meter
        return Span(self._longest_s, self._engine.solve(), meter.read_links(), meter.read_nodes(), self._resting)

    def _passed(self, span: Span) -> None:
        """Once the span's true length is known."""
