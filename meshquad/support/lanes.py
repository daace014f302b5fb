"""For kernels: a number that stands for `LANES` points at once, and is held in four vector registers.

Numba vectorises innermost loops only, and so cannot keep the sums of a matrix product in registers. With these numbers
a kernel is written as if for one point. They take + - × / among themselves and with plain numbers.
This module imports Numba, so it is itself imported only when a kernel needs it.

Each operation is stated twice: in NumPy, which runs with NUMBA_DISABLE_JIT=1, and in LLVM's instructions.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_SETTING = getattr(config, "CPU_FEATURES", None)  # this too is in the key of the disk cache
_FEATURES = get_host_cpu_features() if _SETTING is None else _SETTING
_INTERPRETED = getattr(config, "DISABLE_JIT", False)
# The float64 in one register. A register of two is taken for half of one, so that blocks do not get too short.
# Without the compiler the blocks are long, to spread the cost of a call to NumPy.
REGISTER = 64 if _INTERPRETED else 8 if "+avx512f" in _FEATURES else 4
LANES = 4 * REGISTER
_FUSED = ("contract",)  # a product and a sum may become one instruction


class _NumPyLanes(np.ndarray):
    """Like a number, and unlike an array, it is not changed in place by +=."""

    def __iadd__(self, other: Any) -> Any:  # type: ignore[misc]
        return self + other


class Lanes(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), LANES))


def _as_vector(context: Any, builder: ir.IRBuilder, value: ir.Value, kind: types.Type, lanes: Lanes) -> ir.Value:
    if isinstance(kind, Lanes):
        return value
    blank = context.get_value_type(lanes)(None)
    first = builder.insert_element(blank, context.cast(builder, value, kind, lanes.dtype), cgutils.int32_t(0))
    return _picked(builder, first, [0] * LANES)


def _picked(builder: ir.IRBuilder, vector: ir.Value, lanes: list[int]) -> ir.Value:
    return builder.shuffle_vector(vector, vector, ir.VectorType(cgutils.int32_t, len(lanes))(lanes))


def _address(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any, count: int) -> ir.Value:
    """Of `count` entries of the array that is the first argument, from the index or the row that is the second."""
    kind, index = signature.args[:2]
    array = context.make_array(kind)(context, builder, arguments[0])
    indices = cgutils.unpack_tuple(builder, arguments[1]) if isinstance(index, types.BaseTuple) else [arguments[1]]
    indices += [cgutils.intp_t(0)] * (kind.ndim - len(indices))
    entry = cgutils.get_item_pointer(context, builder, kind, array, indices)
    return builder.bitcast(entry, ir.VectorType(context.get_data_type(kind.dtype), count).as_pointer())


def _define(function: Callable[..., Any], build: Callable[[ir.IRBuilder, ir.Value, ir.Value], ir.Value]) -> None:
    """Give a function of two arguments its meaning for lanes."""

    @type_callable(function)
    def typing(context: Any) -> Callable[..., Lanes | None]:
        return lambda a, b: next((each for each in (a, b) if isinstance(each, Lanes)), None)

    @lower_builtin(function, Lanes, Lanes)
    @lower_builtin(function, Lanes, types.Number)
    @lower_builtin(function, types.Number, Lanes)
    def lowering(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        pairs = zip(arguments, signature.args, strict=True)
        return build(builder, *(_as_vector(context, builder, *pair, signature.return_type) for pair in pairs))


def at_most(a: Any, b: Any) -> Any:
    """Give the lesser in each lane. Unlike `min`, it keeps a NaN in `a`."""
    return np.minimum(a, b)


def at_least(a: Any, b: Any) -> Any:
    """Give the greater in each lane. Unlike `max`, it keeps a NaN in `a`."""
    return np.maximum(a, b)


def below(a: Any, b: Any) -> Any:
    """Give 1 in each lane where a < b, and 0 elsewhere."""
    return (a < b).astype(a.dtype)


def kept(a: Any, mask: Any) -> Any:
    """Give 0 in each lane where the `mask` is 0, even for a NaN, and `a` elsewhere."""
    return np.where(mask == 0, 0, a).view(_NumPyLanes)


_define(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=_FUSED))
_define(operator.iadd, lambda builder, a, b: builder.fadd(a, b, flags=_FUSED))
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=_FUSED))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=_FUSED))
_define(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_define(at_most, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), b, a))
_define(at_least, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), b, a))
_define(below, lambda builder, a, b: builder.uitofp(builder.fcmp_ordered("<", a, b), a.type))
_define(kept, lambda builder, a, mask: builder.select(builder.fcmp_ordered("==", mask, a.type(None)), a.type(None), a))


def _intrinsic(in_numpy: Callable[..., Any]) -> Callable[[Any], Any]:
    """Mark a function that writes LLVM's instructions, and give what runs in its place without the compiler."""
    return lambda function: in_numpy if _INTERPRETED else intrinsic(function)


def _entries(array: np.ndarray, index: Any, count: int = LANES) -> np.ndarray:
    """Give a view of the entries that `_address` points to."""
    indices = index if isinstance(index, tuple) else (index,)
    *row, first = indices + (0,) * (array.ndim - len(indices))
    return array[*row, first : first + count]


def _add_to_entries(array: np.ndarray, index: Any, value: np.ndarray, folded: bool) -> None:
    count = REGISTER if folded else LANES
    _entries(array, index, count)[:] += value.reshape(-1, count).sum(0)


@_intrinsic(lambda array: np.zeros(LANES, array.dtype).view(_NumPyLanes))
def zeros(typing: Any, array: Any) -> Any:
    """Give zeros of an array's type."""
    lanes = Lanes(array.dtype)
    return lanes(array), lambda context, *_: context.get_value_type(lanes)(None)


@_intrinsic(lambda array, index: _entries(array, index).copy().view(_NumPyLanes))
def load(typing: Any, array: Any, index: Any) -> Any:
    """Read the entries of a contiguous array from an index on. Missing indices are 0."""

    def build(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        return builder.load(_address(context, builder, signature, arguments, LANES), align=1)

    return Lanes(array.dtype)(array, index), build


@_intrinsic(lambda array, index, value: np.copyto(_entries(array, index), value))
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write the entries of a contiguous array from an index on."""

    def build(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments, LANES), align=1)

    return types.none(array, index, Lanes(array.dtype)), build


@_intrinsic(_add_to_entries)
def accumulate(typing: Any, array: Any, index: Any, value: Any, folded: Any) -> Any:
    """Add to the entries from an index on. If `folded`, the sum of the four registers goes to `REGISTER` of them."""

    def build(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
        with builder.if_else(arguments[3]) as branches:
            for branch, count in zip(branches, (REGISTER, LANES), strict=True):
                with branch:
                    address = _address(context, builder, signature, arguments, count)
                    parts = [_picked(builder, arguments[2], [*range(k, k + count)]) for k in range(0, LANES, count)]
                    builder.store(reduce(builder.fadd, parts, builder.load(address, align=1)), address, align=1)

    return types.none(array, index, Lanes(array.dtype), types.boolean), build
