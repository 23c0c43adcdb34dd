"""The filter of durations whose expectation ψ follows from the earlier ones."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streamfilter.filters.online import Filter
from streamfilter.filters.rows import COLUMNS
from streamfilter.kernels.jit import kernel, step
from streamfilter.kernels.random import Key

if TYPE_CHECKING:
    from streamfilter.models.durations.acd import ConditionalDurations

_LEAST_SHARE = 1e-9  # of the mean: two components do not keep ψ positive by themselves
_MOST_UNSEEN = 2**16  # durations that a gap is walked through
_STATE_MEAN = COLUMNS.index("state_mean")


class Recursion(NamedTuple):
    """ψ − mean is a sum over its own lags and those of the surprises x − ψ. A missing duration is no surprise."""

    mean: float
    own: np.ndarray
    surprises: np.ndarray

    def start(self) -> np.ndarray:
        """What the past adds to ψ − mean at each of the next steps."""
        return np.zeros(len(self.own) + 1)

    def run(self, lags: np.ndarray, ys: np.ndarray, steps: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """ψ before each duration and after it, both without the offset."""
        _recur(self, lags, ys * np.exp(-offsets), steps, False, out := np.empty((2, len(ys))))
        return out

    def simulated(self, lags: np.ndarray, errors: np.ndarray) -> np.ndarray:
        _recur(self, lags, errors, np.ones(len(errors), np.int64), True, out := np.empty((2, len(errors))))
        return out[0]


@step
def _expected(recursion: Recursion, lags: np.ndarray) -> float:
    return max(recursion.mean + lags[0], _LEAST_SHARE * recursion.mean)


@kernel
def _recur(
    recursion: Recursion, lags: np.ndarray, ys: np.ndarray, steps: np.ndarray, are_errors: bool, out: np.ndarray
) -> None:
    for t in range(len(ys)):
        for to_come in range(min(steps[t], _MOST_UNSEEN) - 1, -1, -1):
            excess, expected = lags[0], _expected(recursion, lags)
            surprise = 0.0 if to_come or math.isnan(ys[t]) else ys[t] * (expected if are_errors else 1.0) - expected
            for i in range(len(recursion.own)):
                lags[i] = lags[i + 1] + recursion.own[i] * excess + recursion.surprises[i] * surprise
            out[0, t], out[1, t] = expected, _expected(recursion, lags)


class ConditionalFilter(Filter):
    """Nothing is latent, so every method is the same. The state is the log scale of the next duration."""

    _IS_PLAIN = False

    def __init__(self, model: "ConditionalDurations", method: str, particles: int, key: Key, events: int) -> None:
        super().__init__(model, "eis" if method in ("particle", "guided") else method, particles, key, events)
        self._recursion = model._recursion()
        self._carry = self._recursion.start()

    def _advance(self, ys: np.ndarray, steps: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        before, after = self._recursion.run(self._carry, ys, steps, offsets)
        unit = self._density.unit_mean
        out = super()._advance(ys, steps, np.log(before / unit) + offsets)
        out[_STATE_MEAN], out[_STATE_MEAN + 1], out[-1] = np.log(after / unit), 0.0, np.exp(-offsets) / after
        return out
