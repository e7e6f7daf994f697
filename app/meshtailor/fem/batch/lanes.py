"""A Numba type that holds one number for each of eight samples, in SIMD registers.

Numba vectorises long loops, but not the short, indirect ones of sparse algebra. With the samples
as the innermost axis, each step of a scalar algorithm is one vector instruction. Lanes never mix,
so a sample's result does not depend on its neighbours. Arrays of lanes are (blocks, n, LANES).
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from meshtailor.fields import Floats

LANES = 8
_CACHE_LINE = 64
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def empty_lanes(blocks: int, size: int) -> Floats:
    """An array of lanes in which each group fills exactly one cache line."""
    raw = np.empty((blocks * size + 1) * LANES)
    start = -raw.__array_interface__["data"][0] % _CACHE_LINE // raw.itemsize
    return raw[start : start + blocks * size * LANES].reshape(blocks, size, LANES)


def to_lanes(values: Floats, batch: int) -> Floats:
    """Lanes from values (batch, n), or (1, n) for all samples. Spare lanes repeat the last sample."""
    blocks, size = -(-batch // LANES), values.shape[1]
    if len(values) == 1:
        return repeated(values.repeat(LANES).reshape(1, size, LANES), batch)
    padded = values if batch % LANES == 0 else values[np.arange(blocks * LANES).clip(max=batch - 1)]
    lanes = empty_lanes(blocks, size)
    lanes[:] = padded.reshape(blocks, LANES, size).swapaxes(1, 2)
    return lanes


def repeated(block: Floats, batch: int, size: int | None = None) -> Floats:
    """A copy of lanes for a whole batch. One block is repeated, and with a `size` one number may be."""
    lanes = empty_lanes(-(-batch // LANES), size or block.shape[1])
    lanes[:] = block
    return lanes


def from_lanes(lanes: Floats, batch: int) -> Floats:
    """The values (batch, n) in an array of lanes."""
    return lanes.swapaxes(1, 2).reshape(len(lanes) * LANES, -1)[:batch]


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_lanes = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [index])


def _packed(builder: Any, numbers: list[Any]) -> Any:
    vector = ir.Constant(_VECTOR, None)
    for lane, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


def _llvm(name: str) -> Any:
    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(arguments))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
        return builder.call(function, arguments)

    return call


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Group `index` of a contiguous array of lanes, counted through all of its blocks."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=8)

    return _lanes(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=8)

    return types.void(array, types.intp, value), build


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """The same number in every lane."""
    return _lanes(types.float64), lambda _, builder, __, arguments: _packed(builder, [arguments[0]] * LANES)


@intrinsic
def gather(_: Any, array: Any, block: Any, index: Any) -> Any:
    """array[sample, *index] for the samples of a block. The last sample stands in for missing ones."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        view = context.make_array(array)(context, builder, arguments[0])
        one = ir.Constant(arguments[1].type, 1)
        last = builder.sub(builder.extract_value(view.shape, 0), one)
        sample, numbers = builder.mul(arguments[1], one.type(LANES)), []
        for _ in range(LANES):
            at = [builder.select(builder.icmp_signed("<", sample, last), sample, last)]
            at += cgutils.unpack_tuple(builder, arguments[2])
            numbers.append(builder.load(cgutils.get_item_pointer(context, builder, array, view, at)))
            sample = builder.add(sample, one)
        return _packed(builder, numbers)

    return _lanes(array, types.intp, types.UniTuple(types.intp, array.ndim - 1)), build


@intrinsic
def multiply_add(_: Any, left: Any, right: Any, addend: Any) -> Any:
    return _lanes(left, right, addend), _llvm("fmuladd")


@intrinsic
def dot(_: Any, left: Any, left_start: Any, right: Any, right_start: Any, count: Any) -> Any:
    """The sum of the products of two runs of groups."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        runs = [
            _address(context, builder, kind, *arguments[i : i + 2]) for kind, i in ((left, 0), (right, 2))
        ]
        total = cgutils.alloca_once_value(builder, ir.Constant(_VECTOR, None))
        with cgutils.for_range(builder, arguments[4]) as loop:
            terms = [builder.load(builder.gep(run, [loop.index]), align=8) for run in runs]
            builder.store(_llvm("fmuladd")(context, builder, signature, [*terms, builder.load(total)]), total)
        return builder.load(total)

    return _lanes(left, types.intp, right, types.intp, types.intp), build


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """array.flat[index] of a contiguous array, without the test for a negative index."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return builder.load(builder.gep(data, [arguments[1]]))

    return array.dtype(array, types.intp), build


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    return _lanes(value), _llvm("sqrt")


def _define(operation: Any, instruction: str) -> None:
    type_callable(operation)(lambda _: lambda left, right: _lanes if left == right == _lanes else None)
    lower_builtin(operation, _Lanes, _Lanes)(
        lambda _, builder, __, pair: getattr(builder, instruction)(*pair)
    )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
