"""A bitonic sorting network on float32 lanes (Batcher 1968).

numba's sort is scalar, and numpy's compresses vectors into memory, which some processors with AVX-512 do very slowly.
"""

from typing import Any

import numpy as np

from streamfilter.kernels.jit import routine
from streamfilter.kernels.lanes import load, store
from streamfilter.kernels.trace import Lanes, traced
from streamfilter.kernels.value import F32, U32, WIDTH

_LANES = range(WIDTH)


@traced
def _keyed(x: Lanes) -> Lanes:
    """Bits whose order as integers is the floats' order, and back. LLVM makes slow masks of the floats' comparisons."""
    bits = x.view(U32)
    return (bits ^ (bits >> 31) * 0x7FFFFFFF).view(F32)


def _ordered(x: Lanes, y: Lanes) -> list[Lanes]:
    return [x.view(U32).intrinsic(name, y.view(U32)).view(F32) for name in ("smin", "smax")]


def _within(x: Lanes, *masks: int) -> Lanes:
    """For each mask in turn, lane i meets lane i ^ mask, and the lower of them keeps the smaller key."""
    for mask in masks:
        low, high = _ordered(x, x.shuffle([i ^ mask for i in _LANES]))
        x = low.shuffle([i + WIDTH * (i ^ mask < i) for i in _LANES], high)
    return x


@traced
def _sorted(x: Lanes) -> Lanes:
    return _within(x, 1, 3, 1, 7, 2, 1, 15, 4, 2, 1)


@traced
def _merged(bitonic: Lanes) -> Lanes:
    return _within(bitonic, 8, 4, 2, 1)


@traced
def _exchange(keys: Any, i: int, j: int) -> None:
    low, high = _ordered(load(keys, i), load(keys, j))
    store(keys, i, low)
    store(keys, j, high)


@traced
def _exchange_mirrored(keys: Any, i: int, j: int) -> None:
    mirror = list(reversed(_LANES))
    low, high = _ordered(load(keys, i), load(keys, j).shuffle(mirror))
    store(keys, i, low)
    store(keys, j, high.shuffle(mirror))


@routine
def sort_lanes(values: np.ndarray) -> None:
    """Any number of whole vectors: partners past the end count as infinite, and so would never move."""
    count, size = len(values), WIDTH
    for i in range(0, count, WIDTH):
        store(values, i, _sorted(_keyed(load(values, i))))
    while size < count:
        j, gap = size, size // 2
        while j < count:  # through the vectors whose index has the bit `size`
            _exchange_mirrored(values, j ^ (2 * size - WIDTH), j)
            j = (j + WIDTH) | size
        while gap >= WIDTH:
            j = gap
            while j < count:
                _exchange(values, j - gap, j)
                j = (j + WIDTH) | gap
            gap //= 2
        for i in range(0, count, WIDTH):
            store(values, i, _merged(load(values, i)))
        size *= 2
    for i in range(0, count, WIDTH):
        store(values, i, _keyed(load(values, i)))
