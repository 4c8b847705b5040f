"""Immutable records that hold arrays and pass through JSON exactly."""

from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, PlainSerializer, PlainValidator

from wdn_rmpc.arrays import Array


def _to_array(value: Any) -> Array:
    try:
        array = np.array(value, dtype=float)
    except TypeError as error:
        raise ValueError("expected numbers") from error
    if not np.isfinite(array).all():
        raise ValueError("expected finite numbers")
    array.setflags(write=False)
    return array


Numbers = Annotated[Array, PlainValidator(_to_array), PlainSerializer(lambda array: array.tolist())]


class Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")
