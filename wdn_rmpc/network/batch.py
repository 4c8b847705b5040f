"""Call a toolkit getter for many elements at once. From Python, each call costs as much as solving a node."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from wdn_rmpc.arrays import Array
from wdn_rmpc.jit import kernel


@intrinsic
def _call(_: Any, address: Any, project: Any, index: Any, code: Any, result: Any) -> Any:
    """int getter(void *project, int index, int code, double *result), by address, so that Numba can cache it."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        getter = ir.FunctionType(ir.IntType(32), [argument.type for argument in arguments[1:]])
        return builder.call(builder.inttoptr(arguments[0], getter.as_pointer()), arguments[1:])

    return numba.int32(numba.intp, numba.intp, numba.int32, numba.int32, numba.uintp), generate


@kernel
def read_values(address: int, project: int, items: Array) -> Array:
    values = np.zeros(len(items))
    for i in range(len(items)):
        _call(address, project, items[i, 0], items[i, 1], values[i:].ctypes.data)  # type: ignore[call-arg]
    return values
