"""The plant: one live EPANET simulation."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Protocol, Self

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.exchange import Decision, Hour, Switch
from wdn_rmpc.model.limits import Drive
from wdn_rmpc.network.conditions import Conditions, with_conditions, with_hydraulic_step, with_options
from wdn_rmpc.network.elements import HOUR_S, Network
from wdn_rmpc.network.engine import UNBALANCED, Engine, Option, Time
from wdn_rmpc.network.inp import Inp, row
from wdn_rmpc.network.rules import release
from wdn_rmpc.network.settings import setting_text, with_readable_settings
from wdn_rmpc.network.stations import Station
from wdn_rmpc.network.timers import hours_text
from wdn_rmpc.network.valves import Valve
from wdn_rmpc.plants.meter import Meter, Span
from wdn_rmpc.plants.pump_ratings import PumpRatings
from wdn_rmpc.plants.pumping import Pumping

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


class Operation(Protocol):
    """What works the controlled stations. `log` holds every (second, link, setting) that took effect."""

    log: list[tuple[int, int, float]]
    events: Counter[str]  # of this hour

    @property
    def switches(self) -> Mapping[int, Sequence[Switch]]: ...

    def begin(self, hour: int, decision: Decision) -> None: ...

    def settle(self, now_s: int) -> Span:
        """Set the links and solve. The span says for how long the settings hold."""

    def passed(self, span: Span) -> None: ...


class EpanetPlant:
    """Runs `stations` to each hour's decision; without `drives`, it only meters the file's own operation.

    `thrifty` lets variable-speed pumps run for part of the hour where that takes less energy. `band_m` has the
    tanks' lower and upper limits as rows: a station that runs on to save a start stops at the upper.
    """

    def __init__(
        self,
        network: Network,
        conditions: Conditions,
        stations: Sequence[Station],
        drives: Sequence[Drive] | None = None,
        others: Sequence[Station] = (),
        thrifty: bool = True,
        ratings: PumpRatings | None = None,
        band_m: Array | None = None,
        valves: Sequence[Valve] = (),
    ) -> None:
        self._network = network
        ratings = ratings or PumpRatings.ideal(len(network.pumps))
        if drives is None:
            self._inp = with_conditions(network, conditions, hourly=False)
        else:
            self._inp = released_inp(network, conditions, stations, valves)
        self._engine = Engine(self._inp)
        self._longest_s = self._engine.integer("timeparam", Time.HYDRAULIC_STEP)
        self._meter = Meter(self._engine, network, stations, others, ratings)
        self._pumping: Operation | None = None
        if drives:
            band_m = np.array([(tank.bottom_m, tank.top_m) for tank in network.tanks]).T if band_m is None else band_m
            self._pumping = Pumping(self._engine, self._meter, network, stations, drives, thrifty, band_m)
        self._resting = [False] * len(stations)
        self._now_s, self._patience_s = 0, UNBALANCED_STEP_S
        self._ahead: Span | None = None  # the rest of a step of EPANET's that passed the hour's end
        self.levels_m = np.array([tank.initial_m for tank in network.tanks])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._engine.close()

    @property
    def reference_lps(self) -> Array:
        """About the most that each controlled station can give."""
        assert isinstance(self._pumping, Pumping)
        return self._pumping.reference_lps

    @property
    def log(self) -> list[tuple[int, int, float]]:
        return self._pumping.log if self._pumping else []

    def skip_to(self, hour: int) -> None:
        """Before the first step: begin at this hour of the patterns."""
        self._now_s = hour * HOUR_S
        self._engine.set_clock(self._now_s)

    def set_levels(self, levels_m: Array) -> None:
        for tank, level in zip(self._network.tanks, levels_m, strict=True):
            inside = np.clip(level, tank.bottom_m + 1e-6, tank.top_m - 1e-6)
            self._engine.set_level(tank.node + 1, inside / self._network.m_per_unit)
        self.levels_m = self._meter.levels_m()

    def step(self, decision: Decision) -> Hour:
        end_s, before_m, retries = self._now_s + HOUR_S, self.levels_m, self._engine.retries
        if self._pumping:
            self._pumping.events.clear()
            self._pumping.begin(self._now_s // HOUR_S, decision)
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
        if self._pumping and self._pumping.events:
            hour = replace(hour, warnings={**hour.warnings, **self._pumping.events})
        return replace(hour, switches=self._pumping.switches) if self._pumping else hour

    def replay(self) -> str:
        """What has been applied, as a plain EPANET file."""
        network, controls = self._network, []
        for second, link, setting in self.log:
            value = setting_text(network, link, setting)
            controls.append(row("LINK", network.links[link], value, "AT", "TIME", hours_text(second)))
        inp = self._inp.add("CONTROLS", controls) if controls else self._inp
        if self._engine.retries and self._engine.number("option", Option.TRIALS) < TRIALS:
            inp = with_options(inp, {"TRIALS": TRIALS})  # plain EPANET would go on from the unbalanced steps
        return inp.text

    def _advance(self) -> Span:
        """One hydraulic step."""
        engine, meter, longest_s = self._engine, self._meter, self._longest_s
        if self._pumping:
            span = self._pumping.settle(self._now_s)
        else:
            span = Span(longest_s, engine.solve(), meter.read_links(), meter.read_nodes(), self._resting)
        if span.warning == UNBALANCED:
            longest_s, self._patience_s = min(longest_s, self._patience_s), min(2 * self._patience_s, HOUR_S)
        else:
            self._patience_s = UNBALANCED_STEP_S
        unmet_lps = meter.unmet_lps(span)
        seconds = engine.advance(min(span.seconds, longest_s))
        if seconds <= 0:
            raise RuntimeError(f"{self._network.name}: EPANET stopped after {self._now_s / HOUR_S:g} hours")
        span = span._replace(seconds=seconds, unmet_lps=unmet_lps)
        if self._pumping:
            self._pumping.passed(span)
        return span
