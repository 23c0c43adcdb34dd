"""Which values a model can observe."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamfilter.core.errors import InputError
from streamfilter.statespace.arrays import as_series

LARGEST = 1e12  # beyond this float64 keeps too few digits of a log probability


class Support(NamedTuple):
    lowest: float
    whole: bool
    rule: str

    def holds(self, y: Any) -> Any:
        inside = (y >= self.lowest) & (y <= LARGEST)
        return inside & (y % 1 == 0) if self.whole else inside

    def checked(self, ys: ArrayLike) -> np.ndarray:
        """One series as a float64 array of our own, with NaN where it is missing."""
        return self.confirmed(as_series(ys, "observations"))

    def confirmed(self, values: np.ndarray, names: Sequence[str] = ()) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            wrong = np.argwhere(~(self.holds(values) | np.isnan(values)))
        if len(wrong):
            series = f" of series {names[wrong[0][1]] if names else wrong[0][1]}" if values.ndim > 1 else ""
            raise InputError(f"{self.rule}, but observation {wrong[0][0]}{series} is {values[*wrong[0]]}")
        return values


DURATIONS = Support(0.0, False, "a duration must be between 0 and 1e12")
COUNTS = Support(0.0, True, "a count must be a whole number between 0 and 1e12")
TICKS = Support(-LARGEST, True, "a tick change must be a whole number between -1e12 and 1e12")
