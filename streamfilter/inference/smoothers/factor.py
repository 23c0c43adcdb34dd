"""The Kalman smoother for the factor process: filters/factor_update.py forwards, then its steps backwards.

On the way back it also gathers the slope of the log integral in the process' parameters, by Fisher's identity: the
expected slope of the log density of the factors.
"""

import math
from typing import NamedTuple

import numpy as np

from streamfilter.core.errors import InputError
from streamfilter.filters.factor_update import (
    FOREVER,
    Belief,
    Workspace,
    compress,
    condition,
    new_belief,
    new_workspace,
    predict,
    set_steps,
)
from streamfilter.inference.sites import Marginals, Sites
from streamfilter.inference.smoothers.interface import Posterior, sampler
from streamfilter.kernels.elementary import multiply_add
from streamfilter.kernels.jit import kernel, step
from streamfilter.kernels.lanes import double, filled, load, store
from streamfilter.kernels.trace import Lanes
from streamfilter.kernels.wide import combine, dot, multiply, padded
from streamfilter.statespace.factors import Factors, carried_directions

MOST_STORED = 2**29  # numbers: 4 GB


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


def stored_per_step(series: int, common: int) -> int:
    width = padded(carried_directions(series, common) + common)
    return (series + common) * (width + 20) + 2 * width * width


@step
def _at(beliefs: Belief, t: int) -> Belief:
    return Belief(beliefs.mean[t], beliefs.rows[t], beliefs.variance[t])


@kernel
def _forward(
    steps: np.ndarray,
    offsets: np.ndarray,
    sites: Sites,
    work: Workspace,
    rotations: np.ndarray,
    rotate: bool,
    out: FactorSteps,
) -> float:
    factors, log_integral = out.factors, 0.0
    for t in range(len(steps)):
        if t < 2 or steps[t] != steps[t - 1]:
            set_steps(factors, steps[t] if t else FOREVER, work)
        predict(factors, _at(out.filtered, max(t - 1, 0)), offsets[t], work)
        log_integral += condition(factors, sites.linear[t], sites.precision[t], work)
        if not math.isfinite(log_integral):
            return -math.inf
        compress(factors, work, rotations[t], rotate, _at(out.filtered, t), out.backward[t])
        for k in range(factors.carried):
            out.shifts[t, k] = work.vectors[0, factors.loadings.shape[1] + k]
    return log_integral


@step
def _add_transition(out: FactorSteps, work: Workspace, t: int, steps: int, c: int, covariance: float) -> None:
    """The slopes of the log density of factor c at t + 1, given it at t."""
    decay, noise, phi = work.decay[c], work.noise[c], out.factors.phi[c]
    mean, variance = out.mean[t, c], out.variance[t, c]
    shock = out.mean[t + 1, c] - decay * mean
    excess = (shock * shock + out.variance[t + 1, c] - decay * (2.0 * covariance - decay * variance)) / noise - 1.0
    by_decay = (shock * mean + covariance - decay * variance - excess * decay * out.factors.variance[c]) / noise
    out.slopes.log_variance[c] += 0.5 * excess
    out.slopes.phi[c] += by_decay if steps == 1 else by_decay * steps * math.pow(phi, steps - 1.0)
    out.persistence[c] += covariance


@kernel
def _backward(
    steps: np.ndarray, offsets: np.ndarray, sites: Sites, work: Workspace, out: FactorSteps, signals: Marginals
) -> None:
    """`work` must be new. It lends its arrays to the factors' covariances with ξ, and to the moments of ξ."""
    factors, end = out.factors, len(steps) - 1
    (series, common), carried = factors.loadings.shape, factors.carried
    count, size = common + series, common + carried
    later, now, xi_mean, xi_covariance = work.design, work.loads, work.vectors, work.squares[0]
    for k in range(carried):
        xi_covariance[k, k] = 1.0
    for t in range(end, -1, -1):
        if t < end and (t == end - 1 or steps[t + 1] != steps[t + 2]):
            set_steps(factors, steps[t + 1], work)
        mean, rows, variance = _at(out.filtered, t)
        multiply(now, rows, xi_covariance, count, carried)
        for c in range(count):
            decay, shared = work.decay[c], mean[c] + dot(rows, c, xi_mean, 0)
            gain = decay * variance[c] / (decay * decay * variance[c] + work.noise[c]) if t < end else 0.0
            left, overlap = 1.0 - gain * decay, dot(rows, c, later, c)
            next_mean, next_variance = (out.mean[t + 1, c], out.variance[t + 1, c]) if t < end else (0.0, 0.0)
            combine(now, c, left, now, c, gain, later, c)
            out.gain[t, c], out.drag[t, c], out.spread[t, c] = gain, gain * decay, math.sqrt(left * variance[c])
            out.rest[t, c] = gain * (next_mean - decay * shared)
            out.mean[t, c] = shared + out.rest[t, c]
            out.variance[t, c] = left * (dot(rows, c, now, c) + gain * overlap + variance[c]) + gain**2 * next_variance
            if t < end:
                _add_transition(out, work, t, steps[t + 1], c, left * overlap + gain * next_variance)
        _signals(out, t, offsets, sites, now, work.weighted, signals)

        for k in range(carried, size):  # the dropped directions hear nothing of the future
            xi_covariance[k, k] = 1.0
        backward = out.backward[t]
        multiply(later, now, backward, count, carried)
        multiply(work.squares[1], xi_covariance, backward, size, size)
        multiply(xi_covariance, backward.T, work.squares[1], size, size)
        multiply(xi_mean[1:], xi_mean, backward, 1, carried)
        combine(xi_mean, 0, 1.0, xi_mean, 1, 1.0, out.shifts, t)
    for c in range(count):
        out.slopes.log_variance[c] += 0.5 * ((out.mean[0, c] ** 2 + out.variance[0, c]) / factors.variance[c] - 1.0)


@step
def _signals(
    out: FactorSteps,
    t: int,
    offsets: np.ndarray,
    sites: Sites,
    with_xi: np.ndarray,
    spare: np.ndarray,
    signals: Marginals,
) -> None:
    """Each signal's moments, and the slopes in its loadings, from the factors' covariances `with_xi`."""
    loadings, rows = out.factors.loadings, out.filtered.rows[t]
    series, common = loadings.shape
    for k in range(common):
        for i in range(common):
            spare[k, i] = dot(with_xi, k, rows, i)
    for j in range(series):
        mean, variance = offsets[t, j] + out.mean[t, common + j], out.variance[t, common + j]
        for k in range(common):
            mean += loadings[j, k] * out.mean[t, k]
        for k in range(common):
            if loadings[j, k]:
                with_own = with_common = 0.0
                for i in range(common):
                    with_own += with_xi[common + j, i] * rows[k, i]
                    with_common += spare[k, i] * loadings[j, i]
                variance += loadings[j, k] * (2.0 * with_own + with_common)
                slope = sites.linear[t, j] - sites.precision[t, j] * mean
                out.slopes.loadings[j, k] += slope * out.mean[t, k] - sites.precision[t, j] * (with_own + with_common)
        signals.mean[t, j, 0], signals.covariance[t, j, 0, 0] = mean, variance


class FactorSmoother:
    def __init__(self, steps: np.ndarray, factors: Factors) -> None:
        length, (series, common) = len(steps), factors.loadings.shape
        if length > (most := MOST_STORED // stored_per_step(series, common)):
            raise InputError(f"with {series:,} series and {common - 1} sectors at most {most:,} rows fit in memory")
        self._steps, self._cells = steps, (length, series)
        filtered = new_belief(factors, length)
        backward = np.zeros((length, factors.carried + common, filtered.rows.shape[2]))
        self._rotations, self._rotated = np.zeros_like(backward), False
        self._arrays = (filtered, backward, np.zeros_like(backward[:, 0]), *np.zeros((6, *filtered.mean.shape)))

    def flat_sites(self) -> Sites:
        return Sites(np.zeros((*self._cells, 1)), np.zeros((*self._cells, 1, 1)))

    def smooth(self, factors: Factors, offsets: np.ndarray, sites: Sites, nearby: bool) -> Posterior:
        persistence, *slopes = np.zeros((3, len(factors.phi)))
        out = FactorSteps._make((factors, *self._arrays, persistence, Slopes(np.zeros_like(factors.loadings), *slopes)))
        for part in out.filtered:
            part[0] = 0.0  # read before it is written, and a failed call may have left NaN
        signals = Marginals((0.0,), np.empty((*self._cells, 1)), np.empty((*self._cells, 1, 1)))
        scalars = Sites(sites.linear.reshape(self._cells), sites.precision.reshape(self._cells))
        # Which faint direction is dropped can turn abruptly, and with it the paths. Nearby, the old choice is as good.
        rotate = not (nearby and self._rotated)
        log_integral = _forward(self._steps, offsets, scalars, new_workspace(factors), self._rotations, rotate, out)
        self._rotated = math.isfinite(log_integral) or not rotate
        if math.isfinite(log_integral):
            _backward(self._steps, offsets, scalars, new_workspace(factors), out, signals)
        return Posterior(log_integral, signals, out)
