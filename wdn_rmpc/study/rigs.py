"""What a study is run on: a network in EPANET, or a linear model."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.identification.site import Site
from wdn_rmpc.model.exchange import Plant
from wdn_rmpc.model.limits import Drive, Limits
from wdn_rmpc.model.storage import Storage, Vessel
from wdn_rmpc.model.surrogate import Linear, Model, StationModel
from wdn_rmpc.network.conditions import Conditions, halves
from wdn_rmpc.plants.linear import LinearPlant
from wdn_rmpc.study.checking import checked, read_toml
from wdn_rmpc.study.settings import Scenario, Section, Study

Vector = list[float]
Matrix = list[list[float]]


@dataclass(frozen=True)
class Episode:
    """One scenario, from one seed, over one block of the run. Every controller meets the same one."""

    scenario: Scenario
    seed: int
    first_hour: int
    hours: int

    def draws(self, width: int) -> Array:
        """Uniform on [0, 1), a row per hour. They depend on the seed and the hour alone."""
        return np.random.default_rng(self.seed).random((self.first_hour + self.hours, width))[self.first_hour :]


@dataclass(frozen=True)
class EpanetRig:
    site: Site
    error: float
    measured_lps: Array | None = None  # a history that drives the whole run, scaled to the network

    @property
    def limits(self) -> Limits:
        return self.site.limits

    def demand_lps(self, episode: Episode) -> Array:
        return self._conditions(episode).demand_lps(self.site.network)

    @contextmanager
    def plant(self, episode: Episode, own_rules: bool) -> Iterator[Plant]:
        with self.site.plant(self._conditions(episode), own_rules) as plant:
            yield plant

    def _conditions(self, episode: Episode) -> Conditions:
        network, scenario, hours = self.site.network, episode.scenario, episode.hours
        usual = np.maximum(Conditions(hours).demand_lps(network), 1e-9)[:, None]
        factor, part = np.ones((hours, 1)), None
        if self.measured_lps is not None:
            factor = self.measured_lps[episode.first_hour :][:hours, None] / usual
        elif scenario.demand == "random":
            peak = Conditions(network.period_h).demand_lps(network).max()
            factor = (1 + (2 * episode.draws(1) - 1) * self.error * peak / usual).clip(0)
        if scenario.demand == "uneven":
            part = halves(network)
            factor = factor * (1 + self.error * np.random.default_rng(episode.seed).permutation([-1, 1]))
            factor = factor[:, : part.max() + 1]
        factor = factor * (1 + self.error * {"high": 1, "low": -1}.get(scenario.demand, 0))

        since = episode.first_hour + np.arange(hours) - scenario.burst_hour
        burst = scenario.burst_lps * ((since >= 0) & (since < scenario.burst_hours))
        node = (
            network.nodes.index(scenario.burst_node) if scenario.burst_node else network.node_consumption_lps.argmax()
        )
        return Conditions(
            hours, None if (factor == 1).all() else factor, part, int(node), burst if burst.any() else None,
            scenario.pipe_ageing, scenario.pump_wear,
        )  # fmt: skip


class LinearFile(Section):
    """A model in the paper's symbols. Its states are heads."""

    format: Annotated[int, Field(ge=1, le=1)] = 1
    tanks: list[str] = Field(min_length=1, max_length=40)
    stations: list[str] = Field(min_length=1, max_length=30)
    A: Matrix
    B1: Matrix
    B2: Vector
    C: Matrix
    D: Matrix
    inlet_head_m: Vector
    kw_per_lps_per_m: float = Field(0.00981, gt=0)
    min_head_m: Vector
    max_head_m: Vector
    initial_head_m: Vector
    area_m2: list[Annotated[float, Field(gt=0)]]
    max_flow_lps: list[Annotated[float, Field(gt=0)]]
    model_error_m: list[Annotated[float, Field(ge=0)]]
    demand_lps: Vector = Field(min_length=1)

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        n, m = len(self.tanks), len(self.stations)
        sizes = dict.fromkeys(("B2", "min_head_m", "max_head_m", "initial_head_m", "area_m2", "model_error_m"), (n,))
        shapes = sizes | {
            "inlet_head_m": (m,),
            "max_flow_lps": (m,),
            "A": (n, n),
            "B1": (n, m),
            "C": (m, n),
            "D": (m, m),
        }
        for key, shape in shapes.items():
            if np.array(getattr(self, key), dtype=object).shape != shape:
                raise ValueError(f"{key} should have {' by '.join(map(str, shape))} numbers")
        if len(set(self.tanks)) < n or len(set(self.stations)) < m:
            raise ValueError("each tank and each station needs a name of its own")
        if np.less_equal(self.max_head_m, self.min_head_m).any():
            raise ValueError("each max_head_m should be above its min_head_m")
        return self


@dataclass(frozen=True)
class LinearRig:
    model: Model
    limits: Limits
    initial_m: Array
    error: float

    @classmethod
    def of(cls, study: Study) -> Self:
        assert study.linear
        file = checked(LinearFile, read_toml(Path(study.linear)), study.linear)
        for scenario in study.scenarios:
            if scenario.generators is not None and len(scenario.generators) != len(file.tanks):
                raise InputError(
                    f"{study.source}: scenario {scenario.name}: give generators a [low, high] for each of the "
                    f"{len(file.tanks)} tanks."
                )
        limits = Limits(np.array(file.min_head_m), np.array(file.max_head_m), (Drive(),) * len(file.stations))
        return cls(
            _as_model(file, Path(study.linear).name),
            limits,
            np.array(file.initial_head_m),
            study.demand.error,
        )

    def demand_lps(self, episode: Episode) -> Array:
        """The forecast. As in the paper, the demand's error is a part of the disturbance."""
        return self.model.forecast_lps(np.arange(episode.hours))

    @contextmanager
    def plant(self, episode: Episode, own_rules: bool) -> Iterator[Plant]:
        low, high = np.array(episode.scenario.generators or [[-1, 1]] * len(self.initial_m)).T
        box = self.model.box_m(self.error * self.model.demand_lps.max())
        yield LinearPlant(self.model, self.initial_m, box * (low + (high - low) * episode.draws(len(box))))


def _as_model(file: LinearFile, name: str) -> Model:
    kw, zero = file.kw_per_lps_per_m, np.zeros(1)
    tanks = zip(file.tanks, file.min_head_m, file.max_head_m, file.area_m2, strict=True)
    stations = zip(file.stations, file.max_flow_lps, np.array(file.C), np.array(file.D), file.inlet_head_m, strict=True)
    return Model(
        network=name,
        storage=Storage(tanks=[
            Vessel(name=tank, bottom_m=low, top_m=high, area_m2=area, state=i)
            for i, (tank, low, high, area) in enumerate(tanks)
        ]),
        stations=[
            StationModel(name=station, max_flow_lps=most, kw_per_lps=Linear(
                state=kw * C[None], flow=kw * D[None], demand=zero, known=np.array([[-kw * inlet]])
            ))
            for station, most, C, D, inlet in stations
        ],
        demand_lps=np.array(file.demand_lps),
        dynamics=Linear(
            state=np.array(file.A), flow=np.array(file.B1), demand=np.array(file.B2), known=np.zeros((1, len(file.A)))
        ),
        error_m=np.array(file.model_error_m),
    )  # fmt: skip
