"""Settings that make our own processes start sooner. A program that imports the package keeps its own."""

import atexit
import gc
import sys

_ALLOCATIONS = 10_000  # between collections


def collect_seldom() -> None:
    """numba and scipy bring so many lasting objects that visiting them takes a third of a short command's time."""
    gc.set_threshold(_ALLOCATIONS)
    atexit.register(gc.freeze)


class _HidePandas:
    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def load_arrow_without_pandas() -> None:
    """Arrow looks for pandas once, at its first array. Importing that takes a quarter of a second and 40 MB."""
    if sys.modules.keys().isdisjoint(("pandas", "pyarrow")):
        import pyarrow

        sys.meta_path.insert(0, hiding := _HidePandas())
        try:
            pyarrow.array([0])
        finally:
            sys.meta_path.remove(hiding)
