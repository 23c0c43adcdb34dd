"""What changes as trades come, as a tree of plain values and arrays: the content of a checkpoint.

Whatever follows from the settings and parameters is built anew, and is not in the tree. Its keys and the fields of its
arrays are a stored format: one that is renamed or reshaped needs a migration in `engine/checkpoint.py`.
"""

from typing import Any, TypeAlias

import numpy as np

Tree: TypeAlias = dict[str, Any]


def restore_arrays(fresh: dict[str, np.ndarray], stored: dict[str, np.ndarray]) -> None:
    """Kernels do not check bounds, so the shapes must hold. A field that is not stored keeps its fresh value."""
    for name, array in fresh.items():
        if array.shape != stored[name].shape:
            raise ValueError(f"{name} of shape {stored[name].shape} in place of {array.shape}")
        for field in set(array.dtype.names) & set(stored[name].dtype.names or ()) if array.dtype.names else [...]:
            array[field] = stored[name][field]
