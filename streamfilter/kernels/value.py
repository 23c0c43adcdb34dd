"""An LLVM scalar or vector with Python's operators: arithmetic on it emits instructions."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

WIDTH = 16  # lanes in a vector; LLVM splits it into whatever registers the processor has

BOOL, U32, I64, F32, F64 = ir.IntType(1), ir.IntType(32), ir.IntType(64), ir.FloatType(), ir.DoubleType()
_BY_RANK = [BOOL, U32, I64, F32, F64]
_SUFFIXES = ["i1", "i32", "i64", "f32", "f64"]


def _operator(on_floats: str, on_integers: str, reflected: bool = False) -> Callable[[Any, Any], Any]:
    def apply(self: "Value", other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented  # numpy then applies the operator to each entry
        left, right = unify(other, self) if reflected else unify(self, other)
        # Fused here, not by LLVM, whose choice would vary between copies of the same code.
        if on_floats in ("fadd", "fsub") and (left.factors or right.factors):
            if not right.factors:
                return left.factors[0].intrinsic("fmuladd", left.factors[1], right if on_floats == "fadd" else -right)
            one, other = right.factors
            return (one if on_floats == "fadd" else -one).intrinsic("fmuladd", other, left)
        emit = getattr(self.builder, on_floats if left.is_float else on_integers)
        result = Value(self.builder, emit(left.ir, right.ir))
        if on_floats == "fmul" and result.is_float and result.wide:
            result.factors = left, right
        return result

    return apply


def _comparison(symbol: str) -> Callable[[Any, Any], Any]:
    def apply(self: "Value", other: Any) -> Any:
        left, right = unify(self, other)
        emit = self.builder.fcmp_ordered if left.is_float else self.builder.icmp_signed
        return Value(self.builder, emit(symbol, left.ir, right.ir))

    return apply


@cache
def _vector(element: ir.Type, numbers: tuple[Any, ...]) -> ir.Constant:
    """Made once, since llvmlite builds and spells out an object for each lane."""
    return ir.Constant(ir.VectorType(element, len(numbers)), [number + 0 for number in numbers])  # −0 is 0's key


class Value:
    factors: tuple["Value", ...] = ()  # of a product of lanes

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.ir = builder, value
        self.wide = isinstance(value.type, ir.VectorType)
        self.element = value.type.element if self.wide else value.type
        self.is_float = self.element in (F32, F64)

    __add__, __radd__ = _operator("fadd", "add"), _operator("fadd", "add", True)
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", True)
    __mul__, __rmul__ = _operator("fmul", "mul"), _operator("fmul", "mul", True)
    __truediv__, __rtruediv__ = _operator("fdiv", ""), _operator("fdiv", "", True)
    __and__, __or__, __xor__ = _operator("", "and_"), _operator("", "or_"), _operator("", "xor")
    __lshift__, __rshift__ = _operator("", "shl"), _operator("", "lshr")
    __lt__, __le__, __gt__, __ge__ = (_comparison(symbol) for symbol in ("<", "<=", ">", ">="))

    def __neg__(self) -> "Value":
        return Value(self.builder, self.builder.fneg(self.ir))

    def __bool__(self) -> bool:
        raise TypeError("a traced function cannot branch on a value: use `where`, or a `step`")

    def _shaped(self, element: ir.Type) -> ir.Type:
        return ir.VectorType(element, WIDTH) if self.wide else element

    def to(self, element: ir.Type) -> "Value":
        """The same number in another type."""
        if element == self.element:
            return self
        grows = _BY_RANK.index(element) > _BY_RANK.index(self.element)
        if self.is_float:
            name = "fpext" if grows else "fptrunc" if element == F32 else "fptosi"
        else:
            name = "sitofp" if element in (F32, F64) else "zext" if grows else "trunc"
        return Value(self.builder, getattr(self.builder, name)(self.ir, self._shaped(element)))

    def view(self, element: ir.Type) -> "Value":
        """The same bits as another type."""
        return Value(self.builder, self.builder.bitcast(self.ir, self._shaped(element)))

    def spread(self) -> "Value":
        """A scalar repeated in every lane."""
        if self.wide:
            return self
        if isinstance(self.ir, ir.Constant):
            return Value(self.builder, _vector(self.element, (self.ir.constant,) * WIDTH))
        empty = ir.Constant(ir.VectorType(self.element, WIDTH), ir.Undefined)
        return Value(self.builder, self.builder.insert_element(empty, self.ir, U32(0))).shuffle([0] * WIDTH)

    def shuffle(self, order: list[int], more: "Value | None" = None) -> "Value":
        """The lanes of `more` are numbered after this value's."""
        mask = _vector(U32, tuple(order))
        return Value(self.builder, self.builder.shuffle_vector(self.ir, (self if more is None else more).ir, mask))

    def lane(self, index: int) -> "Value":
        return Value(self.builder, self.builder.extract_element(self.ir, U32(index)))

    def with_lane(self, index: int, number: "Value") -> "Value":
        return Value(self.builder, self.builder.insert_element(self.ir, number.to(self.element).ir, U32(index)))

    def constants(self, numbers: Any, element: ir.Type = F64) -> "Value":
        """A vector of known numbers, for use beside this value."""
        return Value(self.builder, _vector(element, tuple(np.asarray(numbers).tolist())))

    def intrinsic(self, name: str, *others: Any) -> "Value":
        """Call an LLVM intrinsic whose arguments and result share one type."""
        operands = unify(self, *others)
        first = operands[0]
        suffix = (f"v{WIDTH}" if first.wide else "") + _SUFFIXES[_BY_RANK.index(first.element)]
        signature = ir.FunctionType(first.ir.type, [first.ir.type] * len(operands))
        function = cgutils.get_or_insert_function(self.builder.module, signature, f"llvm.{name}.{suffix}")
        return Value(self.builder, self.builder.call(function, [operand.ir for operand in operands]))


def unify(*operands: Any) -> list[Value]:
    """Bring operands to one type. Scalars yield to vectors, so float32 lanes stay float32."""
    values = [operand for operand in operands if isinstance(operand, Value)]
    builder, vectors = values[0].builder, [value for value in values if value.wide]
    element = max((value.element for value in vectors or values), key=_BY_RANK.index)
    if element not in (F32, F64) and any(isinstance(x, float) or getattr(x, "is_float", 0) for x in operands):
        element = F64
    number = float if element in (F32, F64) else int
    typed = [x.to(element) if isinstance(x, Value) else Value(builder, element(number(x))) for x in operands]
    return [value.spread() for value in typed] if vectors else typed
