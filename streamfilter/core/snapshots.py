"""What changes as trades come, as a tree of plain values and arrays: the content of a checkpoint.

Whatever follows from the settings and parameters is built anew, and is not in the tree. The keys are a stored
format: one that is renamed or reshaped needs a migration in `journal/checkpoint.py`.
"""

from collections import Counter, deque
from typing import Any, ClassVar, TypeAlias

import numpy as np

Tree: TypeAlias = dict[str, Any]


class Saved:
    __slots__ = ()
    _SAVED: ClassVar[tuple[str, ...]]  # attributes; their keys drop the underscore

    def snapshot(self) -> Tree:
        """It shares arrays with this object."""
        return {name.lstrip("_"): _plain(getattr(self, name)) for name in self._SAVED}

    def restore(self, tree: Tree) -> None:
        """Into an object that has just been made."""
        for name in self._SAVED:
            setattr(self, name, restored(getattr(self, name), tree[name.lstrip("_")]))


def _plain(value: Any) -> Any:
    if isinstance(value, Saved):
        return value.snapshot()
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    return list(value) if isinstance(value, deque) else value


def restored(fresh: Any, stored: Any) -> Any:
    """`stored`, in the form of `fresh`."""
    if isinstance(fresh, Saved):
        fresh.restore(stored)
    elif isinstance(fresh, np.ndarray) and fresh.size:  # kernels do not check bounds, so its shape must hold
        if fresh.shape != stored.shape:
            raise ValueError(f"an array of shape {stored.shape} in place of {fresh.shape}")
        for field in fresh.dtype.names or [...]:
            fresh[field] = stored[field]
    elif isinstance(fresh, deque):
        fresh.extend(stored)
    elif isinstance(fresh, Counter):
        fresh.update(stored)
    elif isinstance(fresh, dict) and fresh:
        fresh.update((key, restored(entry, stored[key])) for key, entry in list(fresh.items()))
    else:
        return stored
    return fresh


def restore_arrays(fresh: dict[str, np.ndarray], stored: dict[str, np.ndarray]) -> None:
    """Kernels do not check bounds, so the shapes must hold. A field that is not stored keeps its fresh value."""
    for name, array in fresh.items():
        if array.shape != stored[name].shape:
            raise ValueError(f"{name} of shape {stored[name].shape} in place of {array.shape}")
        for field in set(array.dtype.names) & set(stored[name].dtype.names or ()) if array.dtype.names else [...]:
            array[field] = stored[name][field]
