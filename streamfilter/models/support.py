"""Which values a model can observe."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamfilter.errors import InputError

LARGEST = 1e12  # beyond this float64 keeps too few digits of a log probability


class Support(NamedTuple):
    lowest: float
    whole: bool
    rule: str

    def holds(self, y: Any) -> Any:
        inside = (y >= self.lowest) & (y <= LARGEST)
        return inside & (y % 1 == 0) if self.whole else inside

    def checked(self, ys: ArrayLike) -> np.ndarray:
        """The observations as a float64 array of our own; NaN and masked entries are missing."""
        try:
            values = np.ma.filled(ys.astype(float), np.nan) if isinstance(ys, np.ma.MaskedArray) else ys
            values = np.asarray(values)
            if values.dtype.kind in "mMc":
                raise TypeError(f"got {values.dtype}")
            values = np.array(values, dtype=np.float64, order="C")
        except (TypeError, ValueError) as error:
            raise InputError(f"observations must be real numbers: {error}") from None
        if values.ndim != 1:
            raise InputError(f"observations must be one series, not an array of shape {values.shape}")
        with np.errstate(invalid="ignore"):
            wrong = np.flatnonzero(~(self.holds(values) | np.isnan(values)))
        if len(wrong):
            raise InputError(f"{self.rule}, but observation {wrong[0]} is {values[wrong[0]]}")
        return values


DURATIONS = Support(0.0, False, "a duration must be between 0 and 1e12")
COUNTS = Support(0.0, True, "a count must be a whole number between 0 and 1e12")
TICKS = Support(-LARGEST, True, "a tick change must be a whole number between -1e12 and 1e12")
