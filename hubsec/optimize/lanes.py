"""Sixteen numbers at a time, for numba kernels whose rows are too short to vectorise well.

The compiler's own vector loops take up to 64 numbers a turn and finish the rest one by one, which
for a hundred meters is most of the work. A `Lanes` value is an LLVM vector, which becomes one
register with AVX-512, two with AVX2 and four with NEON. Arithmetic, `abs` and `math.sqrt` apply
lane by lane.

The intrinsics work in compiled code only. Like numba's own indexing, `load` and `store` check no
bounds, so rows must be `padded`.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_model,
    type_callable,
)

from hubsec.optimize.compiling import compiled
from hubsec.support import Floats

LANES = 16
_CACHE_LINE = 64  # bytes
_INDEX = ir.IntType(32)

# These compile functions that allocate nothing, and so need not count references to arrays, which
# takes an atomic instruction for each row that is picked from a matrix.
loop = compiled(error_model="numpy", _nrt=False)
# Python must not call a loop's parts. One that is `inlined` costs no copying of its arguments,
# but is compiled again wherever it is used.
_PART = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
kernel = njit(_nrt=False, **_PART)
inlined = njit(_nrt=False, inline="always", **_PART)


class Lanes(types.Type):
    """The numba type of `LANES` floating-point numbers of one precision."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _Vector(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        number = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(number, LANES))


def padded(count: int) -> int:
    """The next multiple of `LANES`."""
    return -(-count // LANES) * LANES


def aligned_zeros(size: int) -> Floats:
    """A row in double precision that begins on a cache line, so that no load has to read two."""
    spare = np.zeros(size + _CACHE_LINE // 8)
    first = -spare.ctypes.data % _CACHE_LINE // 8
    return spare[first : first + size]


def padded_rows(values: Floats, fill: float = 0.0) -> Floats:
    """An aligned copy in double precision, with its last axis filled up to whole lanes."""
    *stack, count = values.shape
    shape = (*stack, padded(count))
    found = aligned_zeros(math.prod(shape)).reshape(shape)
    found[..., :count], found[..., count:] = values, fill
    return found


def read_only(values: Floats) -> Floats:
    """A view of one numba type, so that a loop is not compiled again for arrays from pandas."""
    view = values.view()
    view.flags.writeable = False
    return view


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    positions = ir.Constant(ir.VectorType(_INDEX, len(order)), order)
    return builder.shuffle_vector(vector, vector, positions)


def _repeated(builder: Any, number: Any) -> Any:
    empty = ir.Constant(ir.VectorType(number.type, LANES), None)
    return _shuffled(builder, builder.insert_element(empty, number, _INDEX(0)), [0] * LANES)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _address(context: Any, builder: Any, kind: Any, array: Any, start: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = context.get_value_type(Lanes(kind.dtype))
    return builder.bitcast(builder.gep(data, [start]), vector.as_pointer())


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """`array.flat[start : start + LANES]`, of a C-contiguous array."""

    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return builder.load(_address(context, builder, array, *given), align=4)

    return (Lanes(array.dtype)(array, types.intp), emit) if array.layout == "C" else None


@intrinsic
def store(_: Any, array: Any, start: Any, values: Any) -> Any:
    """`array.flat[start : start + LANES] = values`."""

    def emit(context: Any, builder: Any, _: Any, given: Any) -> None:
        builder.store(given[2], _address(context, builder, array, *given[:2]), align=4)

    signature = types.void(array, types.intp, Lanes(array.dtype))
    return (signature, emit) if array.layout == "C" else None


@intrinsic
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Begin to fetch the cache line of `array.flat[at]`, which may lie outside the array."""

    def emit(context: Any, builder: Any, _: Any, given: Any) -> None:
        address = builder.bitcast(_address(context, builder, array, *given), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, second_level, as_data = _INDEX(0), _INDEX(2), _INDEX(1)
        builder.call(function, [address, for_reading, second_level, as_data])

    return types.void(array, types.intp), emit


@intrinsic
def repeated(_: Any, number: Any) -> Any:
    """The same number in every lane."""
    return Lanes(number)(number), lambda _context, builder, _, given: _repeated(builder, *given)


@intrinsic
def spread(_: Any, array: Any, at: Any) -> Any:
    """`array.flat[at]` in every lane."""

    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        data = context.make_array(array)(context, builder, given[0]).data
        return _repeated(builder, builder.load(builder.gep(data, [given[1]])))

    return (Lanes(array.dtype)(array, types.intp), emit) if array.layout == "C" else None


@intrinsic
def single(_: Any, values: Any) -> Any:
    """Double-precision lanes, rounded to single precision."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.fptrunc(given[0], context.get_value_type(signature.return_type))

    return Lanes(types.float32)(values), emit


@intrinsic
def double(_: Any, values: Any) -> Any:
    """Single-precision lanes, in double precision."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.fpext(given[0], context.get_value_type(signature.return_type))

    return Lanes(types.float64)(values), emit


@intrinsic
def larger(_: Any, a: Any, b: Any) -> Any:
    """The larger in each lane. Where `a` is NaN, that is `b`."""
    return a(a, a), lambda _context, builder, _signature, given: _larger(builder, *given)


@intrinsic
def below(_: Any, values: Any, ceiling: Any) -> Any:
    """The values that are below the ceiling in their lane, and 0 for the others."""

    def emit(_: Any, builder: Any, __: Any, given: Any) -> Any:
        zeros = ir.Constant(given[0].type, None)
        return builder.select(builder.fcmp_ordered("<", *given), given[0], zeros)

    return values(values, values), emit


def _folded(builder: Any, vector: Any, join: Callable[[Any, Any], Any]) -> Any:
    while half := vector.type.count // 2:
        vector = join(*(_shuffled(builder, vector, [*range(k, k + half)]) for k in (0, half)))
    return builder.extract_element(vector, _INDEX(0))


@intrinsic
def largest(_: Any, values: Any) -> Any:
    """The largest of all lanes."""

    def emit(_: Any, builder: Any, __: Any, given: Any) -> Any:
        return _folded(builder, given[0], partial(_larger, builder))

    return values.dtype(values), emit


@intrinsic
def total(_: Any, values: Any) -> Any:
    """The sum of all lanes."""

    def emit(_: Any, builder: Any, __: Any, given: Any) -> Any:
        return _folded(builder, given[0], builder.fadd)

    return values.dtype(values), emit


def _lane_by_lane(function: Any, operands: int, emit: Callable[..., Any]) -> None:
    """Make a Python operator apply to `Lanes`."""

    def one(a: Any) -> Any:
        return a if isinstance(a, Lanes) else None

    def two(a: Any, b: Any) -> Any:
        return one(a) if a == b else None

    type_callable(function)(lambda _: one if operands == 1 else two)
    lower_builtin(function, *[Lanes] * operands)(
        lambda _context, builder, _signature, given: emit(builder, *given)
    )


def _call(function: str, builder: Any, vector: Any) -> Any:
    name = f"llvm.{function}.v{LANES}{vector.type.element.intrinsic_name}"
    kind = ir.FunctionType(vector.type, [vector.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [vector])


# "contract" lets a product and a sum become one fused instruction.
_lane_by_lane(operator.add, 2, lambda builder, a, b: builder.fadd(a, b, flags=["contract"]))
_lane_by_lane(operator.sub, 2, lambda builder, a, b: builder.fsub(a, b, flags=["contract"]))
_lane_by_lane(operator.mul, 2, lambda builder, a, b: builder.fmul(a, b, flags=["contract"]))
_lane_by_lane(operator.truediv, 2, lambda builder, a, b: builder.fdiv(a, b))
_lane_by_lane(abs, 1, partial(_call, "fabs"))
_lane_by_lane(math.sqrt, 1, partial(_call, "sqrt"))


@inlined
def copy(source: Floats, target: Floats) -> None:
    """Copy one padded row into another that is no shorter."""
    for i in range(0, len(source), LANES):
        store(target, i, load(source, i))
