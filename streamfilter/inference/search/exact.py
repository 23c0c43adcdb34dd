"""Surfaces whose likelihood takes no draws."""

import math
from typing import Any

import numpy as np

from streamfilter.inference.design import Design
from streamfilter.inference.likelihood.importance import Plan
from streamfilter.inference.likelihood.sites import Sites
from streamfilter.inference.search.series_surface import S, SeriesSurface
from streamfilter.inference.search.surface import NUDGE
from streamfilter.models.durations.acd import ConditionalDurations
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

    def estimate(self, free: np.ndarray, reference: Sites, plan: Plan, *names: str) -> float:
        return self._value(free)

    def score_root(self, free: np.ndarray) -> np.ndarray:
        """Its product with itself is the score's covariance, by Bartlett's window: skewed errors correlate scores."""
        ends = [(free + nudge, np.maximum(free - nudge, self.lowest)) for nudge in np.eye(len(free)) * NUDGE]
        scores = np.array([(self._terms(up) - self._terms(down)) / (up - down).sum() for up, down in ends])
        window = math.ceil(2 * scores.shape[1] ** (1 / 3))
        sums = np.pad(scores - scores.mean(axis=1, keepdims=True), ((0, 0), (window, window))).cumsum(axis=1)
        return (sums[:, window:] - sums[:, :-window]) / math.sqrt(window)


def surface_of(guess: S, sample: Sample, max_sigma: float | None, design: Design | None = None) -> SeriesSurface[S]:
    return (ExactSurface if isinstance(guess, ConditionalDurations) else SeriesSurface)(
        guess, sample, max_sigma, design
    )
