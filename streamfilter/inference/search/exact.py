"""Surfaces whose likelihood takes no draws."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np

from streamfilter.inference.design import Design
from streamfilter.inference.likelihood.importance import SamplingPlan
from streamfilter.inference.likelihood.weights import Loglik
from streamfilter.inference.search.curvature import bound_covariance
from streamfilter.inference.search.maximise import Maximum, maximise
from streamfilter.inference.search.series_surface import S, SeriesSurface
from streamfilter.inference.search.surface import NUDGE
from streamfilter.inference.sites import Sites
from streamfilter.inference.smoothers.state import StateSmoother
from streamfilter.statespace.sample import Sample


class ExactSurface(SeriesSurface[Any]):
    def _terms(self, free: np.ndarray) -> np.ndarray:
        """Of the log-likelihood, one for each observation."""
        return self._with(self._natural(free))._logscores(self.sample)

    def _value(self, free: np.ndarray) -> float:
        return float(self._terms(free).sum())

    def bound(self, free: np.ndarray, tolerance: float, nearby: bool = False) -> tuple[float, np.ndarray]:
        value = self._value(free)
        return value, np.array([self._value(free + nudge) - value for nudge in np.eye(len(free)) * 1e-6]) / 1e-6

    def estimate(self, free: np.ndarray, reference: Sites, plan: SamplingPlan, *names: str) -> float:
        return self._value(free)

    def score_root(self, free: np.ndarray) -> np.ndarray:
        """Its product with itself is the score's covariance, by Bartlett's window: skewed errors correlate scores."""
        ends = [(free + nudge, np.maximum(free - nudge, self.lowest)) for nudge in np.eye(len(free)) * NUDGE]
        scores = np.array([(self._terms(up) - self._terms(down)) / (up - down).sum() for up, down in ends])
        window = math.ceil(2 * scores.shape[1] ** (1 / 3))
        sums = np.pad(scores - scores.mean(axis=1, keepdims=True), ((0, 0), (window, window))).cumsum(axis=1)
        return (sums[:, window:] - sums[:, :-window]) / math.sqrt(window)


class QuasiSurface(ExactSurface):
    """Quasi-maximum likelihood for durations. Bauwens and Galli (2007).

    log x = θ + log ε. Taking log ε for a normal of the same mean and variance gives a linear model, whose likelihood
    the Kalman filter has exactly. The estimates are consistent but less precise than ML's, and need a sandwich.
    """

    @cached_property
    def _logs(self) -> np.ndarray:
        return np.log(self.sample.values)

    def _filtered(self, free: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, float]:
        """The log-likelihood, and what its terms follow from: the filter's errors and variances, and log ε's."""
        space, smoother = self.state_space(free), self.likelihood.smoother
        mean, noise = space.densities.kind.log_moments()  # type: ignore[attr-defined]
        assert isinstance(smoother, StateSmoother)
        # Each signal is measured from its observation, so that every site is exp(−s²/(2·noise)).
        flat = np.zeros(len(self._logs))
        sites = Sites(flat.reshape(-1, 1, 1), (flat + 1 / noise).reshape(-1, 1, 1, 1))
        log_integral, (_, errors, variances) = smoother.filter(space.process, space.offsets + mean - self._logs, sites)
        constant = 0.5 * len(flat) * math.log(2 * math.pi * noise) + self._logs.sum()
        return log_integral - constant, errors.ravel(), variances.ravel(), noise

    def _value(self, free: np.ndarray) -> float:
        return self._filtered(free)[0]

    def _terms(self, free: np.ndarray) -> np.ndarray:
        _, errors, variances, noise = self._filtered(free)
        kept = 1 - variances / noise
        return 0.5 * (np.log(kept / noise) - errors**2 / (kept * noise))


def surface_of(guess: S, sample: Sample, max_sigma: float | None, design: Design | None = None) -> SeriesSurface[S]:
    return (ExactSurface if "ml" in guess._METHODS else SeriesSurface)(guess, sample, max_sigma, design)


def exact_maximum(surface: ExactSurface, start: np.ndarray) -> Maximum:
    objective = partial(surface.bound, tolerance=0.0)
    maxima = [maximise(surface, objective, each, 1e-6) for each in (start, *surface.other_starts(start, start))]
    free = max(maxima, key=lambda point: objective(point)[0])
    value, gradient = objective(free)
    covariance = bound_covariance(surface, free, surface.movable(free, gradient) | surface.closed)
    gradient = gradient * surface.movable(free, gradient)
    reached = bool(gradient @ (covariance @ gradient) < 0.02)
    sandwich = covariance @ surface.score_root(free)
    return Maximum(free, reached, Loglik.exact(value), covariance, np.zeros((len(free), 1)), sandwich)
