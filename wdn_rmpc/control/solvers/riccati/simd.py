"""Eight floats as one value, for compiled code.

The loops over tanks and rows are a few steps long, and those over subsystems a few dozen. Numba's own vectoriser
spends more on entering such loops than on running them, so the kernels state their vectors themselves.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)
_FLAGS = ("contract", "nsz")


class _VectorType(types.Type):
    pass


class _ViewType(types.Type):
    def __init__(self, ndim: int) -> None:
        self.ndim = ndim
        super().__init__(f"vectors{ndim}d")


_vector = _VectorType("vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, _VECTOR)


@register_model(_ViewType)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, kind: _ViewType) -> None:
        members = [("data", types.CPointer(types.float64)), ("shape", types.UniTuple(types.intp, kind.ndim))]
        super().__init__(manager, kind, members)


def _builtin(typer: Callable[..., Any]) -> Any:
    return intrinsic(typer)


@_builtin
def vectors(_: Any, array: Any) -> Any:
    """A view of a contiguous array whose last index counts vectors. No index is checked or may be negative."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = context.make_array(array)(context, builder, arguments[0])
        view = cgutils.create_struct_proxy(signature.return_type)(context, builder)
        view.data, view.shape = source.data, source.shape
        return view._getvalue()

    return (_ViewType(array.ndim)(array), generate) if (array.dtype, array.layout) == (types.float64, "C") else None


@_builtin
def splat(_: Any, number: Any) -> Any:
    """The vector with this number in every lane."""
    return _vector(number), lambda context, builder, _, values: _as_vector(context, builder, number, values[0])


@_builtin
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""
    return types.float64(vector), lambda _, builder, __, values: _reduce(builder, values[0], ir.IRBuilder.fadd)


@_builtin
def largest(_: Any, vector: Any) -> Any:
    """The largest of the lanes."""
    return types.float64(vector), lambda _, builder, __, values: _reduce(builder, values[0], _maximum)


@_builtin
def maximum(_: Any, first: Any, second: Any) -> Any:
    """The larger in each lane."""
    return _vector(_vector, _vector), lambda _, builder, __, values: _maximum(builder, *values)


@_builtin
def scatter(_: Any, vector: Any, array: Any, start: Any, stride: Any) -> Any:
    """array.flat[start + lane * stride] = vector[lane]"""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        address = builder.gep(context.make_array(array)(context, builder, values[1]).data, [values[2]])
        for lane in range(LANES):
            builder.store(builder.extract_element(values[0], _INDEX(lane)), address)
            address = builder.gep(address, [values[3]])
        return context.get_dummy_value()

    return types.none(vector, array, types.intp, types.intp), generate


def _maximum(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", first, second), first, second)


def _shuffled(builder: Any, value: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes))


def _reduce(builder: Any, value: Any, combine: Callable[..., Any]) -> Any:
    while (count := value.type.count) > 1:
        low, high = list(range(count // 2)), list(range(count // 2, count))
        value = combine(builder, _shuffled(builder, value, low), _shuffled(builder, value, high))
    return builder.extract_element(value, _INDEX(0))


def _as_vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _vector:
        return value
    number = context.cast(builder, value, kind, types.float64)
    return _shuffled(builder, builder.insert_element(ir.Constant(_VECTOR, None), number, _INDEX(0)), [0] * LANES)


def _address(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    view = cgutils.create_struct_proxy(kinds[0])(context, builder, values[0])
    indices = [(kinds[1], values[1])]
    if kinds[0].ndim > 1:
        indices = list(zip(kinds[1], cgutils.unpack_tuple(builder, values[1]), strict=True))
    *outer, last = (context.cast(builder, value, kind, types.intp) for kind, value in indices)
    offset = last.type(0)
    for index, size in zip(outer, cgutils.unpack_tuple(builder, view.shape)[1:], strict=True):
        offset = builder.mul(builder.add(offset, index), size)
    offset = builder.add(offset, builder.mul(last, last.type(LANES)))
    return builder.bitcast(builder.gep(view.data, [offset], inbounds=True), _VECTOR.as_pointer())


@type_callable(operator.getitem)
def _type_load(_: Any) -> Any:
    return lambda view, index: _vector if isinstance(view, _ViewType) else None


@type_callable(operator.setitem)
def _type_store(_: Any) -> Any:
    return lambda view, index, value: types.none if isinstance(view, _ViewType) else None


@lower_builtin(operator.getitem, _ViewType, types.Any)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature.args, values), align=8)


@lower_builtin(operator.setitem, _ViewType, types.Any, types.Any)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value = _as_vector(context, builder, signature.args[2], values[2])
    builder.store(value, _address(context, builder, signature.args, values), align=8)
    return context.get_dummy_value()


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """Lane by lane, between two vectors or a vector and a number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [_as_vector(context, builder, *each) for each in zip(signature.args, values, strict=True)]
        return getattr(builder, instruction)(*operands, flags=_FLAGS)

    type_callable(operation)(lambda _: lambda left, right: _vector if _vector in (left, right) else None)
    for kinds in (_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType):
        lower_builtin(operation, *kinds)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)
