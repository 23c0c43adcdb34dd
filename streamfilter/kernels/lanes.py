"""Selection, reduction and memory access for SIMD lanes."""

import operator
from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np

from streamfilter.kernels.trace import Lanes, traced
from streamfilter.kernels.value import F32, F64, WIDTH, Value, unify


@traced
def where(condition: Lanes, if_true: Lanes, if_false: Lanes) -> Lanes:
    chosen, other = unify(if_true, if_false)
    if condition.wide:
        chosen, other = chosen.spread(), other.spread()
    return Value(condition.builder, condition.builder.select(condition.ir, chosen.ir, other.ir))


@traced
def at_least(x: Lanes, floor: Lanes) -> Lanes:
    """NaN in `x` passes through, here and in `at_most`."""
    return where(x < floor, floor, x)


@traced
def at_most(x: Lanes, ceiling: Lanes) -> Lanes:
    return where(x > ceiling, ceiling, x)


@traced
def within(x: Lanes, reach: float) -> Lanes:
    return at_most(at_least(x, -reach), reach)


@traced
def filled(like: Lanes, number: float) -> Lanes:
    return unify(like, number)[1]


@traced
def double(x: Lanes) -> Lanes:
    return x.to(F64)


@traced
def single(x: Lanes) -> Lanes:
    return x.to(F32)


def _reduce(x: Lanes, combine: Callable[[Lanes, Lanes], Lanes]) -> Any:
    # A fixed tree, so that the rounding of a sum is the same on every processor.
    for half in (WIDTH >> level for level in range(1, WIDTH.bit_length())):
        x = combine(x.shuffle(list(range(half))), x.shuffle(list(range(half, 2 * half))))
    return x.lane(0)


@traced
def total(x: Any) -> Any:
    """The sum over lanes as float64; entry by entry for a vector or matrix of lanes."""
    if isinstance(x, np.ndarray):
        return np.frompyfunc(total, 1, 1)(x)
    return _reduce(x, operator.add).to(F64)


def totals(vectors: Sequence[Lanes]) -> Lanes:
    """The sum of each vector, a lane each, and then zeros: a third of the work of `total` on each."""
    zero, sums = filled(vectors[0], 0.0), list(vectors)
    even, odd = (list(range(start, 2 * WIDTH, 2)) for start in (0, 1))
    for _ in range(1, WIDTH.bit_length()):
        sums = [a.shuffle(even, b) + a.shuffle(odd, b) for a, b in zip_longest(sums[::2], sums[1::2], fillvalue=zero)]
    return sums[0]


@traced
def largest(x: Lanes) -> float:
    return _reduce(x, at_least).to(F64)


@traced
def any_lane(condition: Lanes) -> bool:
    return _reduce(condition, operator.or_)


@traced
def load(array: Any, start: int) -> Lanes:
    return array.read(start, wide=True)


@traced
def store(array: Any, start: int, x: Lanes) -> None:
    array.write(start, x)
