"""The garbage collector's pace in our own processes. A program that imports the package keeps its own."""

import atexit
import gc

_ALLOCATIONS = 10_000  # between collections


def collect_seldom() -> None:
    """numba and scipy bring so many lasting objects that visiting them takes a third of a short command's time."""
    gc.set_threshold(_ALLOCATIONS)
    atexit.register(gc.freeze)
