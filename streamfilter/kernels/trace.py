"""Teach numba SIMD vectors and fixed-size matrices, by tracing straight-line Python into LLVM.

Left to itself LLVM vectorises a loop only if nothing in it calls or branches, which rules out most
densities. Here the vector is a type: every operation on it is a packed instruction, whatever surrounds it.

A `@traced` function runs once, at compile time, on `Value`s. Its Python loops unroll, and a matrix is a
numpy array of `Value`s. Loops and branches on data belong to numba (`@step`), which calls traced functions.
"""

import inspect
import math
import operator
from collections.abc import Callable
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.registry import cpu_target
from numba.extending import lower_builtin, models, register_model, type_callable

from streamfilter.kernels.jit import F
from streamfilter.kernels.value import BOOL, F32, F64, I64, U32, WIDTH, Value, unify

Lanes: TypeAlias = Any  # WIDTH numbers, one per particle, path or quadrature node
Matrix: TypeAlias = Any  # a vector or square matrix of the state's dimension, held in registers
Points: TypeAlias = Any  # a vector of Lanes: WIDTH states

_ELEMENTS = {types.boolean: BOOL, types.uint32: U32, types.int64: I64, types.float32: F32, types.float64: F64}
_SCALARS = {element: scalar for scalar, element in _ELEMENTS.items()}


class Packed(types.Type):
    """numba's name for Lanes (shape ()), a Matrix (not wide) and Points (both)."""

    def __init__(self, scalar: types.Type, wide: bool, shape: tuple[int, ...]) -> None:
        self.scalar, self.wide, self.shape = scalar, wide, shape
        super().__init__(f"Packed({scalar}, {wide}, {shape})")


@register_model(Packed)
class _PackedModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Packed) -> None:
        entry = ir.VectorType(_ELEMENTS[kind.scalar], WIDTH) if kind.wide else _ELEMENTS[kind.scalar]
        super().__init__(manager, kind, ir.ArrayType(entry, math.prod(kind.shape)) if kind.shape else entry)


class Memory:
    """A C-contiguous array inside a traced function, addressed by flat index and unchecked."""

    def __init__(self, builder: ir.IRBuilder, array: Any, element: ir.Type) -> None:
        self._builder, self._data, self._element = builder, array.data, element
        self.shape = [Value(builder, size) for size in cgutils.unpack_tuple(builder, array.shape)]

    def _address(self, index: Any, wide: bool) -> ir.Value:
        address = self._builder.gep(self._data, [index.ir if isinstance(index, Value) else I64(index)])
        pointee = ir.VectorType(self._element, WIDTH) if wide else self._element
        return self._builder.bitcast(address, pointee.as_pointer())

    def read(self, index: Any, wide: bool = False) -> Value:
        address = self._address(index, wide)
        return Value(self._builder, self._builder.load(address, align=4, typ=address.type.pointee))

    def write(self, index: Any, value: Value) -> None:
        self._builder.store(value.to(self._element).ir, self._address(index, value.wide), align=4)


def _unpack(context: Any, builder: ir.IRBuilder, kind: types.Type, value: ir.Value) -> Any:
    if isinstance(kind, types.BaseTuple):
        items = [_unpack(context, builder, k, builder.extract_value(value, i)) for i, k in enumerate(kind)]
        return kind.instance_class(*items) if isinstance(kind, types.BaseNamedTuple) else tuple(items)
    if isinstance(kind, types.Array):
        if kind.layout != "C":
            raise TypeError("traced functions take C-contiguous arrays")
        return Memory(builder, context.make_array(kind)(context, builder, value), _ELEMENTS[kind.dtype])
    if isinstance(kind, Packed) and kind.shape:
        entries = [Value(builder, entry) for entry in cgutils.unpack_tuple(builder, value)]
        return np.array(entries, dtype=object).reshape(kind.shape)
    return Value(builder, value)


def _pack(context: Any, builder: ir.IRBuilder, result: Any) -> tuple[types.Type, ir.Value]:
    if result is None:
        return types.none, context.get_dummy_value()
    if isinstance(result, tuple):
        kinds, values = zip(*(_pack(context, builder, item) for item in result), strict=True)
        kind = types.BaseTuple.from_types(kinds, type(result))
        return kind, context.make_tuple(builder, kind, values)
    if isinstance(result, np.ndarray):
        entries = unify(*result.flat, Value(builder, F64(0.0)))[:-1]
        kind = Packed(_SCALARS[entries[0].element], entries[0].wide, result.shape)
        return kind, cgutils.pack_array(builder, [entry.ir for entry in entries])
    if not isinstance(result, Value):
        result = Value(builder, I64(result) if isinstance(result, int) else F64(float(result)))
    scalar = _SCALARS[result.element]
    return (Packed(scalar, True, ()) if result.wide else scalar), result.ir


def _register(function: Callable[..., Any], patterns: list[tuple[Any, ...]], packed_only: bool) -> None:
    def emit(context: Any, builder: ir.IRBuilder, kinds: Any, values: Any) -> tuple[types.Type, ir.Value]:
        arguments = [_unpack(context, builder, *pair) for pair in zip(kinds, values, strict=True)]
        return _pack(context, builder, function(*arguments))

    @cache
    def result_type(*kinds: types.Type) -> types.Type | None:
        if packed_only and not any(isinstance(kind, Packed) for kind in kinds):
            return None
        # The type is whatever a trial trace, into a module that is thrown away, returns.
        context = cpu_target.target_context
        signature = ir.FunctionType(ir.VoidType(), [context.get_value_type(kind) for kind in kinds])
        trial = ir.Function(ir.Module(), signature, "trial")
        return emit(context, ir.IRBuilder(trial.append_basic_block()), kinds, trial.args)[0]

    def typer(*kinds: types.Type) -> types.Type | None:
        return result_type(*map(types.unliteral, kinds))

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return emit(context, builder, signature.args, values)[1]

    names = [inspect.Parameter(f"x{i}", inspect.Parameter.POSITIONAL_ONLY) for i in range(len(patterns[0]))]
    typer.__signature__ = inspect.Signature(names)  # type: ignore[attr-defined]
    type_callable(function)(lambda _: typer)
    for pattern in patterns:
        lower_builtin(function, *pattern)(lower)


def traced(function: F) -> F:
    """Let kernels, steps and other traced functions call straight-line code. It is always inlined."""
    _register(function, [(types.Any,) * len(inspect.signature(function).parameters)], packed_only=False)
    vars(function)["is_traced"] = True
    return function


for _name in "add iadd sub isub mul imul truediv matmul lt le gt ge and_ or_".split():  # noqa: SIM905
    _register(
        getattr(operator, _name),
        [(Packed, Packed), (Packed, types.Number), (types.Number, Packed)],
        packed_only=True,
    )
_register(operator.neg, [(Packed,)], packed_only=True)
