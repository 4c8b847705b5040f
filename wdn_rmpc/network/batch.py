"""Call the toolkit from compiled code. From Python, each call costs as much as solving a node."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from wdn_rmpc.arrays import Array
from wdn_rmpc.jit import kernel


@intrinsic
def _call(_: Any, address: Any, arguments: Any) -> Any:
    """int function(arguments...), by address, so that Numba can cache it."""

    def generate(_context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        values = [builder.extract_value(given[1], i) for i in range(len(arguments))]
        function = ir.FunctionType(ir.IntType(32), [value.type for value in values])
        return builder.call(builder.inttoptr(given[0], function.as_pointer()), values)

    return numba.int32(numba.intp, arguments), generate


toolkit: Any = _call


@kernel
def read_values(address: int, project: int, items: Array) -> Array:
    """For rows of an element's index and a code."""
    values = np.zeros(len(items))
    for i in range(len(items)):
        toolkit(address, (project, items[i, 0], items[i, 1], values[i:].ctypes.data))
    return values


@kernel
def write_values(address: int, project: int, items: Array, values: Array) -> None:
    for i in range(len(items)):
        toolkit(address, (project, items[i, 0], items[i, 1], values[i]))
