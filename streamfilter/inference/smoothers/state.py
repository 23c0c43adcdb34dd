"""The Kalman smoother for one series with a state of one or two dimensions."""

import math
from typing import NamedTuple

import numpy as np

from streamfilter.inference.sites import Marginals, Sites, log_site
from streamfilter.inference.smoothers.interface import Posterior, sampler
from streamfilter.kernels.elementary import log
from streamfilter.kernels.jit import kernel
from streamfilter.kernels.lanes import filled
from streamfilter.kernels.matrix import (
    add_to_last,
    cholesky,
    determinant,
    identity,
    inner,
    inverse,
    last,
    load_points,
    matrix,
    outer,
    read,
    sandwich,
    store_points,
    transposed,
    write,
    zeros,
)
from streamfilter.kernels.trace import Lanes, Matrix, Points, traced
from streamfilter.kernels.value import F64
from streamfilter.statespace.process import Process, as_state, over, signal_part


@traced
def _doubled(points: Points) -> Points:
    return matrix([coordinate.to(F64) for coordinate in points])


@sampler
class Steps(NamedTuple):
    """The law of each state given the next."""

    origin: tuple[float, ...]
    signal: tuple[float, ...]
    gain: np.ndarray  # on the next state's deviation from its mean
    residual: np.ndarray  # covariance

    def heights(self) -> tuple[int, int]:
        return len(self.origin), len(self.origin)

    def memory(self) -> int:
        gains = self.gain[:: 1 + len(self.gain) // 1000]
        persistence = np.quantile(np.abs(np.linalg.eigvals(gains)).max(axis=1), 0.9)
        return math.ceil(-2 / math.log(np.clip(persistence, 1e-9, 1 - 1e-9)))

    def step_back(self, t: int, shocks: np.ndarray, state: np.ndarray, signals: np.ndarray, start: int) -> Lanes:
        vector = matrix(self.origin)
        square = outer(vector, vector)
        noise = cholesky(read(self.residual, t, square)) @ _doubled(load_points(shocks, start, vector))
        deviation = read(self.gain, t, square) @ load_points(state, start, vector) + noise
        store_points(state, start, deviation)
        store_points(signals[0], start, signal_part(self.signal, deviation))
        return filled(last(deviation), 0.0)


@kernel
def _kalman(
    process: Process,
    steps: np.ndarray,
    offsets: np.ndarray,
    sites: Sites,
    out: Marginals,
    back: Steps,
    means: np.ndarray,
    smooth: bool,
) -> float:
    """`means` and `back` hold the filtered states until the backward pass."""
    vector = matrix(process.signal)
    level, one_step = matrix(process.level), over(process, 1)
    mean: Matrix = zeros(level)  # of θ − level
    covariance, log_integral = matrix(process.stationary), 0.0
    for t in range(len(steps)):
        transition, noise = one_step if steps[t] == 1 else over(process, steps[t])
        mean, covariance = transition @ mean, sandwich(transition, covariance) + noise
        linear = as_state(level, read(sites.linear, t, vector))
        precision = as_state(level, read(sites.precision, t, outer(vector, vector)))
        tightening = identity(noise) + covariance @ precision
        if not (determinant(tightening) > 0.01 and inner(tightening, identity(noise)) > 0):
            return -math.inf
        covariance = inverse(tightening) @ covariance
        covariance = 0.5 * (covariance + transposed(covariance))
        signal = add_to_last(level, offsets[t]) + mean
        slope = linear - precision @ signal
        move = covariance @ slope
        log_integral += log_site(linear, precision, signal) + 0.5 * (inner(slope, move) - log(determinant(tightening)))
        mean = mean + move
        write(out.mean, t, signal_part(process.signal, signal + move))
        write(out.covariance, t, signal_part(process.signal, covariance))
        if smooth:
            write(means, t, mean)
            write(back.residual, t, covariance)
    if not smooth:
        return log_integral
    write(back.gain, len(steps) - 1, zeros(covariance))
    for t in range(len(steps) - 2, -1, -1):
        transition, noise = one_step if steps[t + 1] == 1 else over(process, steps[t + 1])
        filtered_mean, filtered = read(means, t, level), read(back.residual, t, noise)
        gain = filtered @ transposed(transition) @ inverse(sandwich(transition, filtered) + noise)
        residual = sandwich(identity(noise) - gain @ transition, filtered) + sandwich(gain, noise)
        mean = filtered_mean + gain @ (mean - transition @ filtered_mean)
        covariance = residual + sandwich(gain, covariance)
        write(out.mean, t, signal_part(process.signal, add_to_last(level, offsets[t]) + mean))
        write(out.covariance, t, signal_part(process.signal, covariance))
        write(back.gain, t, gain)
        write(back.residual, t, residual)
    return log_integral


class StateSmoother:
    def __init__(self, steps: np.ndarray, process: Process) -> None:
        self._steps, dimension, seen = steps, len(process.level), len(process.signal)
        self._vectors, self._squares = (len(steps), 1, seen), (len(steps), 1, seen, seen)
        self._back = Steps((0.0,) * dimension, process.signal, *np.empty((2, len(steps), dimension, dimension)))
        self._filtered, self._means = self._new_marginals(), np.empty((len(steps), dimension))

    def _new_marginals(self) -> Marginals:
        return Marginals(self._back.signal, np.empty(self._vectors), np.empty(self._squares))

    def flat_sites(self) -> Sites:
        return Sites(np.zeros(self._vectors), np.zeros(self._squares))

    def smooth(self, process: Process, offsets: np.ndarray, sites: Sites, nearby: bool) -> Posterior:
        marginals = self._new_marginals()
        log_integral = _kalman(process, self._steps, offsets, sites, marginals, self._back, self._means, True)
        return Posterior(log_integral, marginals, self._back)

    def filter(self, process: Process, offsets: np.ndarray, sites: Sites) -> tuple[float, Marginals]:
        """The log integral, and each signal's law given the sites up to its own; good until the next call."""
        out = self._filtered
        return _kalman(process, self._steps, offsets, sites, out, self._back, self._means, False), out
