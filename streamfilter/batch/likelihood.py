"""The EIS likelihood of one sample, as a function of the model."""

import math
from typing import NamedTuple

import numpy as np

from streamfilter.batch.sample import Sample
from streamfilter.batch.sites import Path, Sites, kalman, refit_sites, weigh_paths
from streamfilter.kernels.random import Key
from streamfilter.kernels.value import WIDTH
from streamfilter.models.density import Density
from streamfilter.models.process import Process

_MOST_ROUNDS = 200
_LEAST_DAMPING = 1e-14


class _Approximation(NamedTuple):
    sites: Sites
    path: Path
    refitted: Sites
    density: Density
    process: Process
    log_integral: float
    bound: float  # log_integral + expected log weight: below the log-likelihood, by Jensen's inequality
    misfit: float


class Likelihood:
    """Keeps its sites between calls, so that a nearby model needs only a round or two."""

    def __init__(self, sample: Sample, dimension: int) -> None:
        self._sample = sample
        self._vectors = (len(sample.values), dimension)
        self._squares = (*self._vectors, dimension)
        self._flat = Sites(np.zeros(self._vectors), np.zeros(self._squares))
        self._scratch_path, self._scratch_sites = self._new_path(), self._new_sites()
        self._settled: _Approximation | None = None

    def _new_sites(self) -> Sites:
        return Sites(np.empty(self._vectors), np.empty(self._squares))

    def _new_path(self) -> Path:
        return Path(np.empty(self._vectors), *(np.empty(self._squares) for _ in range(3)))

    def _approximate(self, density: Density, process: Process, sites: Sites) -> _Approximation:
        (values, steps, offsets), path, refitted = self._sample, self._new_path(), self._new_sites()
        log_integral = kalman(process, steps, sites, path, True)
        if math.isfinite(log_integral):
            expected, misfit = refit_sites(density, process, values, offsets, path, sites, refitted)
            if math.isfinite(expected + misfit):
                return _Approximation(
                    sites, path, refitted, density, process, log_integral, log_integral + expected, misfit
                )
        return _Approximation(sites, path, refitted, density, process, log_integral, -math.inf, math.inf)

    def settle(self, density: Density, process: Process, tolerance: float) -> float:
        """Iterate the sites to their fixed point. Gives the bound there, or −∞ if they do not settle."""
        for start in (self._settled.sites, self._flat) if self._settled else (self._flat,):
            current, damping = self._approximate(density, process, start), 1.0
            for _ in range(_MOST_ROUNDS if math.isfinite(current.bound) else 0):
                if current.misfit < tolerance:
                    self._settled = current
                    return current.bound
                if damping < _LEAST_DAMPING:
                    break
                mixed = (old + damping * (new - old) for old, new in zip(current.sites, current.refitted, strict=True))
                trial = self._approximate(density, process, Sites(*mixed))
                # A short enough step raises the bound; near the end rounding hides that, and misfit decides.
                nearer = trial.misfit < current.misfit
                if trial.bound > current.bound or (nearer and trial.bound > current.bound - 0.1):
                    damping *= 1.5 if trial.misfit < 0.9 * current.misfit or current.misfit > 1 else 0.7
                    current, damping = trial, min(damping, 1.0)
                else:
                    damping *= 0.3
        return -math.inf

    def rise(self, density: Density, process: Process) -> float:
        """How much higher the bound is for a model a hair away from the last settled one.

        The bound is stationary in the sites, so they can be held, and only the part that changed is redone.
        """
        assert self._settled
        (values, steps, offsets), at = self._sample, self._settled
        rise = 0.0
        if process != at.process:
            rise += kalman(process, steps, at.sites, self._scratch_path, False) - at.log_integral
        if density != at.density:
            expected, _ = refit_sites(density, process, values, offsets, at.path, at.sites, self._scratch_sites)
            rise += expected - (at.bound - at.log_integral)
        return rise

    def memory(self) -> int:
        """A number of observations over which a path, at the last settled model, forgets its past."""
        assert self._settled
        gains = self._settled.path.gain[:: 1 + self._vectors[0] // 1000]
        persistence = np.quantile(np.abs(np.linalg.eigvals(gains)).max(axis=1), 0.9)
        return math.ceil(3 / max(1 - persistence, 1e-9))

    def simulated(self, density: Density, process: Process, draws: int, key: Key, block: int) -> float:
        """The log of the mean importance weight. One key gives common random numbers for all models.

        Along a long path the weights degenerate. But blocks that do not touch are as good as independent, so
        the mean of the product is the product of each block's mean given the block before. Unlike resampling
        this is smooth in the parameters. The known mean of the log weights serves as a control variate.
        """
        if self.settle(density, process, tolerance=1e-7) == -math.inf:
            return -math.inf
        assert self._settled
        (values, _, offsets), (sites, path, *_) = self._sample, self._settled
        log_weights = np.empty((-(-len(values) // block), -(-draws // (2 * WIDTH)) * 2 * WIDTH))
        weigh_paths(density, process, values, offsets, path, sites, key, block, log_weights)
        log_weights -= log_weights.mean(axis=1, keepdims=True)
        given_previous = _log_means(log_weights[1:] + log_weights[:-1]) - _log_means(log_weights[:-1])
        return self._settled.bound + _log_means(log_weights[:1]) + given_previous


def _log_means(log_weights: np.ndarray) -> float:
    """The sum over rows of the log of the mean weight."""
    peaks = log_weights.max(axis=1, keepdims=True)
    return float(peaks.sum() + np.log(np.exp(log_weights - peaks).mean(axis=1)).sum())
