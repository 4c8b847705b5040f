"""A linear model's own file, in the paper's symbols."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from wdn_rmpc.arrays import Array
from wdn_rmpc.config.parse import checked, read_toml
from wdn_rmpc.config.schema import Study
from wdn_rmpc.config.section import Section
from wdn_rmpc.errors import InputError
from wdn_rmpc.model.limits import Drive, Limits
from wdn_rmpc.model.storage import Storage, TankModel
from wdn_rmpc.model.surrogate import Linear, Model, StationModel

Vector = list[float]


Matrix = list[list[float]]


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


def _as_model(file: LinearFile, name: str) -> Model:
    kw, zero = file.kw_per_lps_per_m, np.zeros(1)
    tanks = zip(file.tanks, file.min_head_m, file.max_head_m, file.area_m2, strict=True)
    stations = zip(file.stations, file.max_flow_lps, np.array(file.C), np.array(file.D), file.inlet_head_m, strict=True)
    return Model(
        network=name,
        storage=Storage(
            tanks=[
                TankModel(name=tank, bottom_m=low, top_m=high, area_m2=area, state=i)
                for i, (tank, low, high, area) in enumerate(tanks)
            ]
        ),
        stations=[
            StationModel(
                name=station,
                max_flow_lps=most,
                kw_per_lps=Linear(state=kw * C[None], flow=kw * D[None], demand=zero, known=np.array([[-kw * inlet]])),
            )
            for station, most, C, D, inlet in stations
        ],
        demand_lps=np.array(file.demand_lps),
        dynamics=Linear(
            state=np.array(file.A), flow=np.array(file.B1), demand=np.array(file.B2), known=np.zeros((1, len(file.A)))
        ),
        error_m=np.array(file.model_error_m),
    )


@dataclass(frozen=True)
class LinearSystem:
    model: Model
    limits: Limits
    initial_m: Array


def read_linear_system(study: Study) -> LinearSystem:
    assert study.linear
    file = checked(LinearFile, read_toml(Path(study.linear)), study.linear)
    for scenario in study.scenarios:
        if scenario.generators is not None and len(scenario.generators) != len(file.tanks):
            raise InputError(
                f"{study.source}: scenario {scenario.name}: give generators a [low, high] for each of the "
                f"{len(file.tanks)} tanks."
            )
    limits = Limits(np.array(file.min_head_m), np.array(file.max_head_m), (Drive(),) * len(file.stations))
    return LinearSystem(_as_model(file, Path(study.linear).name), limits, np.array(file.initial_head_m))
