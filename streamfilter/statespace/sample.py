"""One series, or several side by side, as the likelihood sees them."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from streamfilter.core.errors import InputError

FEWEST_OBSERVATIONS = 20


class Sample(NamedTuple):
    values: np.ndarray  # by time, or by time and series; NaN is missing
    steps: np.ndarray  # of the latent process since the time before: a gap is more than one step
    offsets: np.ndarray  # known shifts of the log scale, one for each value

    @classmethod
    def of_series(cls, ys: np.ndarray, offsets: np.ndarray | None = None) -> Self:
        return cls(ys, np.ones(len(ys), np.int64), np.zeros(ys.shape) if offsets is None else offsets)

    @property
    def observations(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.values)))

    def part(self, rows: slice) -> Self:
        return type(self)(*(column[rows] for column in self))

    def seen(self) -> np.ndarray:
        """Whether anything is observed at each time."""
        return ~np.isnan(self.values).all(axis=tuple(range(1, self.values.ndim)))

    def observed(self) -> Self:
        """The same likelihood from fewer rows: times without an observation become steps."""
        seen = self.seen()
        return type(self)(self.values[seen], np.diff(self.steps.cumsum()[seen], prepend=0), self.offsets[seen])

    def estimable(self, names: Sequence[str] = ()) -> Self:
        for j, column in enumerate(np.atleast_2d(self.values.T)):
            if fault := why_not_estimable(column):
                raise InputError(f"series {names[j] if names else j}: " * (self.values.ndim > 1) + fault)
        return self.observed()


def why_not_estimable(series: np.ndarray) -> str | None:
    values = series[~np.isnan(series)]
    if len(values) < FEWEST_OBSERVATIONS:
        return f"a fit needs at least {FEWEST_OBSERVATIONS} observations, not {len(values)}"
    return None if np.ptp(values) else f"cannot fit a constant series: every observation is {values[0]:g}"
