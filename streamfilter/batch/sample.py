"""A series as the likelihood sees it."""

from typing import NamedTuple, Self

import numpy as np

from streamfilter.errors import InputError

FEWEST_OBSERVATIONS = 20


class Sample(NamedTuple):
    values: np.ndarray  # none is missing
    steps: np.ndarray  # of the latent process since the value before: a gap is more than one step
    offsets: np.ndarray  # seasonal shifts of the log scale

    @classmethod
    def of_series(cls, ys: np.ndarray) -> Self:
        present = np.flatnonzero(~np.isnan(ys))
        return cls(ys[present], np.diff(present, prepend=-1), np.zeros(len(present)))

    def estimable(self) -> Self:
        if len(self.values) < FEWEST_OBSERVATIONS:
            raise InputError(f"a fit needs at least {FEWEST_OBSERVATIONS} observations, not {len(self.values)}")
        if np.ptp(self.values) == 0:
            raise InputError(f"cannot fit a constant series: every observation is {self.values[0]:g}")
        return self
