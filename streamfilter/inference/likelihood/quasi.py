"""Quasi-maximum likelihood for durations. Bauwens and Galli (2007).

log x = θ + log ε. Taking log ε for a normal of the same mean and variance gives a linear model, whose likelihood the
Kalman filter has exactly. The estimates are consistent but less precise than ML's, and need a sandwich covariance.
"""

import math
from functools import cached_property

import numpy as np

from streamfilter.inference.likelihood.sites import Sites
from streamfilter.inference.search.exact import ExactSurface
from streamfilter.inference.smoothers.state import StateSmoother


class QuasiSurface(ExactSurface):
    @cached_property
    def _logs(self) -> np.ndarray:
        return np.log(self.sample.values)

    def _filtered(self, free: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, float]:
        """The log-likelihood, and what its terms follow from: the filter's errors and variances, and log ε's."""
        setting, smoother = self.setting(free), self.likelihood.smoother
        mean, noise = setting.densities.kind.log_moments()  # type: ignore[attr-defined]
        assert isinstance(smoother, StateSmoother)
        # Each signal is measured from its observation, so that every site is exp(−s²/(2·noise)).
        flat = np.zeros(len(self._logs))
        sites = Sites(flat.reshape(-1, 1, 1), (flat + 1 / noise).reshape(-1, 1, 1, 1))
        log_integral, (_, errors, variances) = smoother.filter(
            setting.process, setting.offsets + mean - self._logs, sites
        )
        constant = 0.5 * len(flat) * math.log(2 * math.pi * noise) + self._logs.sum()
        return log_integral - constant, errors.ravel(), variances.ravel(), noise

    def _value(self, free: np.ndarray) -> float:
        return self._filtered(free)[0]

    def _terms(self, free: np.ndarray) -> np.ndarray:
        _, errors, variances, noise = self._filtered(free)
        kept = 1 - variances / noise
        return 0.5 * (np.log(kept / noise) - errors**2 / (kept * noise))
