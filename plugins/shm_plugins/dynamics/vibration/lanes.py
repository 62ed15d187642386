"""A number type for numba that holds one value for each of several particles.

Code written with it reads as if for one particle, and each operation compiles to vector instructions, with
sums kept in registers. Plain loops over a particle axis pass every partial sum through memory instead.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from shm_daemon.plugin import Array
from shm_daemon.plugin.compiling import compiler

WIDTH = 8
_ROWS = 4
"""Rows multiplied at once: they share each load of the vector, and hide the latency of each other's sums."""
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)

compiled = compiler(error_model="numpy", forceinline=True)


def pack(values: Array) -> Array:
    """From (particles, ...) to (groups, ..., WIDTH). The last particle fills up the last group."""
    chosen = np.minimum(np.arange(-(-len(values) // WIDTH) * WIDTH), len(values) - 1)
    groups = values[chosen].reshape(-1, WIDTH, *values.shape[1:])
    return np.ascontiguousarray(np.moveaxis(groups, 1, -1))


def pack_matrices(matrices: Array) -> Array:
    """With the rows of zeros that `multiply` needs. Its product must have room for them."""
    return pack(np.pad(matrices, [(0, 0), (0, -matrices.shape[1] % _ROWS), (0, 0)]))


def unpack(groups: Array, count: int) -> Array:
    return np.moveaxis(groups, -1, 1).reshape(-1, *groups.shape[1:-1])[:count]


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("Lanes")


class _Model(extending.models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


extending.register_model(_Lanes)(_Model)


def _as_lanes(typing: Any, array: Any) -> Any:
    """A view of a contiguous (..., WIDTH) array as (...)."""
    view = types.Array(_Lanes(), array.ndim - 1, "C", aligned=False)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = context.make_array(array)(context, builder, arguments[0])
        result = context.make_array(view)(context, builder)
        shape, strides = (
            [builder.extract_value(sizes, axis) for axis in range(view.ndim)]
            for sizes in (source.shape, source.strides)
        )
        data = builder.bitcast(source.data, result.data.type)
        context.populate_array(
            result, data=data, shape=shape, strides=strides, itemsize=8 * WIDTH, meminfo=source.meminfo
        )
        context.nrt.incref(builder, view, result._getvalue())
        return result._getvalue()

    return view(array), generate


def _square(typing: Any, sized: Any) -> Any:
    """Room on the stack for an (n, n) matrix, where n is the length of a tuple. It can live in registers."""
    matrix, size = types.Array(_Lanes(), 2, "C"), len(sized)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = context.make_array(matrix)(context, builder)
        data = builder.bitcast(cgutils.alloca_once(builder, ir.ArrayType(_VECTOR, size**2)), result.data.type)
        shape, strides = (
            [context.get_constant(types.intp, each) for each in sizes]
            for sizes in ((size, size), (8 * WIDTH * size, 8 * WIDTH))
        )
        context.populate_array(
            result, data=data, shape=shape, strides=strides, itemsize=8 * WIDTH, meminfo=None
        )
        return result._getvalue()

    return matrix(sized), generate


def _widened(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if isinstance(kind, _Lanes):
        return value
    number = context.cast(builder, value, kind, types.float64)
    single = builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(single, single, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _in_all(typing: Any, number: Any) -> Any:
    """One number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _widened(context, builder, arguments[0], number)

    return _Lanes()(number), generate


def _define(instruction: str, *operators: Any) -> None:
    """Between lanes, or lanes and a float."""

    def result(left: Any, right: Any) -> Any:
        return _Lanes() if {type(left), type(right)} - {types.Float} == {_Lanes} else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        both = [_widened(context, builder, *each) for each in zip(arguments, signature.args, strict=True)]
        return getattr(builder, instruction)(*both, flags=["contract"])

    for each in operators:
        extending.type_callable(each)(lambda context: result)
        for kinds in (_Lanes, _Lanes), (_Lanes, types.Float), (types.Float, _Lanes):
            extending.lower_builtin(each, *kinds)(generate)


as_lanes: Callable[[Array], Any] = extending.intrinsic(_as_lanes)
square: Callable[[tuple[float, ...]], Any] = extending.intrinsic(_square)
in_all: Callable[[float], Any] = extending.intrinsic(_in_all)
_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv, operator.itruediv)


@compiled
def multiply(matrix: Any, vector: Any, product: Any) -> None:
    for block in range(len(matrix) // _ROWS):
        row = block * _ROWS
        first = second = third = fourth = in_all(0.0)
        for column in range(matrix.shape[1]):
            entry = vector[column]
            first += matrix[row, column] * entry
            second += matrix[row + 1, column] * entry
            third += matrix[row + 2, column] * entry
            fourth += matrix[row + 3, column] * entry
        product[row], product[row + 1], product[row + 2], product[row + 3] = first, second, third, fourth
