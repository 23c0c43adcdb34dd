"""What the factor smoother leaves for each time, and how paths are drawn from it."""

import math
from typing import NamedTuple

import numpy as np

from streamfilter.filters.factor_update import Belief
from streamfilter.inference.smoothers.interface import sampler
from streamfilter.kernels.elementary import multiply_add
from streamfilter.kernels.jit import step
from streamfilter.kernels.lanes import double, filled, load, store
from streamfilter.kernels.trace import Lanes
from streamfilter.statespace.factors import Factors


class Slopes(NamedTuple):
    loadings: np.ndarray
    phi: np.ndarray  # at a fixed stationary variance
    log_variance: np.ndarray


@sampler
class FactorSteps(NamedTuple):
    """By time. A factor is rows·ξ + rest, and given the next one, rest = gain·next − drag·rows·ξ + spread·normal."""

    factors: Factors
    filtered: Belief
    backward: np.ndarray
    shifts: np.ndarray  # the mean of the previous ξ, given the sites so far
    gain: np.ndarray
    drag: np.ndarray
    spread: np.ndarray
    rest: np.ndarray  # its smoothed mean
    mean: np.ndarray  # smoothed, of each factor
    variance: np.ndarray
    persistence: np.ndarray  # by factor: the sum of its covariances with itself a step later
    slopes: Slopes

    def heights(self) -> tuple[int, int]:
        count, common = len(self.factors.phi), self.factors.loadings.shape[1]
        return count + 2 * self.factors.carried + common, count

    def memory(self) -> int:
        loadings, variance = self.factors.loadings, self.variance.sum(axis=0)
        common, lags = loadings.shape[1], np.unique(np.geomspace(1, len(self.mean), 40).round())
        covariances = variance[:, None] * np.abs(self.persistence / variance)[:, None] ** lags
        left = loadings**2 @ covariances[:common] + covariances[common:]
        left /= (loadings**2 @ variance[:common] + variance[common:])[:, None]
        still_there = int(np.count_nonzero(np.quantile(left, 0.9, axis=0) > math.exp(-2)))
        return int(lags[min(still_there, len(lags) - 1)])

    def step_back(self, t: int, shocks: np.ndarray, state: np.ndarray, signals: np.ndarray, start: int) -> Lanes:
        """The state's rows are the factors, ξ, the dropped directions, and room for the next ξ."""
        (series, common), carried = self.factors.loadings.shape, self.factors.carried
        count, size, paths = common + series, common + carried, state.shape[1]
        rows, xi = self.filtered.rows[t], count * paths + start
        for k in range(common):
            store(state, xi + (carried + k) * paths, double(load(shocks, k * paths + start)))
            store(state, k * paths + start, _mixture(rows[k], 0, k + 1, state, xi))
        error = filled(load(state, start), 0.0)
        for j in range(series):
            c = common + j
            shared, dropped = _mixture(rows[c], 0, carried, state, xi), _mixture(rows[c], carried, size, state, xi)
            rest = load(state, c * paths + start) * self.gain[t, c] - shared * self.drag[t, c]
            rest = rest + double(load(shocks, c * paths + start)) * self.spread[t, c]
            # The filter's density of this factor with the dropped directions, over that without.
            error = error + dropped * (rest + self.rest[t, c] - 0.5 * dropped) * (1.0 / self.filtered.variance[t, c])
            store(state, c * paths + start, shared + rest)
            store(
                signals, j * paths + start, shared + rest + _mixture(self.factors.loadings[j], 0, common, state, start)
            )
        for k in range(carried):
            store(state, xi + (size + k) * paths, _mixture(self.backward[t, :, k], 0, size, state, xi))
        for k in range(carried):
            store(state, xi + k * paths, load(state, xi + (size + k) * paths))
        return error


@step
def _mixture(weights: np.ndarray, first: int, end: int, state: np.ndarray, origin: int) -> Lanes:
    mixed = filled(load(state, origin), 0.0)
    for k in range(first, end):
        mixed = multiply_add(load(state, origin + k * state.shape[1]), weights[k], mixed)
    return mixed
