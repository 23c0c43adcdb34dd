"""A sample's likelihoods as functions of a model's parameters on their free scale."""

import math
from typing import Generic, TypeVar

import numpy as np

from streamfilter.batch.likelihood import Likelihood
from streamfilter.batch.sample import Sample
from streamfilter.kernels.random import make_key
from streamfilter.models.density import Density
from streamfilter.models.domains import PHI, SIGMA, WIDEST_STATE
from streamfilter.models.model import Model
from streamfilter.models.process import Process

M = TypeVar("M", bound=Model)

_NUDGE = 1e-4


class Surface(Generic[M]):
    def __init__(self, template: M, sample: Sample, max_sigma: float | None) -> None:
        self._template, self._sample = template, sample
        self.names, self.domains, _ = zip(*template._estimates(), strict=True)
        self._phis, self._sigmas = (
            np.flatnonzero([domain is kind for domain in self.domains]) for kind in (PHI, SIGMA)
        )
        self.lowest, self.highest = np.array([domain.search for domain in self.domains]).T
        self.scale = np.array([domain.coarseness for domain in self.domains]) * 2 / math.sqrt(len(sample.values))
        self.capped = np.zeros(len(self.names), bool)
        if max_sigma is not None:
            self.capped[self._sigmas] = True
            self.highest[self._sigmas] = min(SIGMA.to_free(max_sigma), SIGMA.search[1])
        self.likelihood = Likelihood(sample, len(template._latent().level))

    def locate(self, model: M) -> np.ndarray:
        return self.inside(np.array([domain.to_free(value) for _, domain, value in model._estimates()]))

    def quickened(self, free: np.ndarray) -> np.ndarray:
        """The same point with a wide state that soon forgets."""
        free = free.copy()
        free[self._phis], free[self._sigmas] = PHI.to_free(0.4), SIGMA.to_free(0.5)
        return self.inside(free)

    def inside(self, free: np.ndarray) -> np.ndarray:
        return np.clip(free, self.lowest, self.highest)

    def model(self, free: np.ndarray) -> M:
        """Every point is a valid model: a state that would be too wide gets a smaller sigma."""
        values = [domain.from_free(x) for domain, x in zip(self.domains, free.tolist(), strict=True)]
        for phi, sigma in zip(self._phis, self._sigmas, strict=True):
            values[sigma] = min(values[sigma], 0.999 * WIDEST_STATE * math.sqrt(1 - values[phi] ** 2))
        return self._template._with_estimates(values)

    def _parts(self, free: np.ndarray) -> tuple[Density, Process]:
        model = self.model(free)
        return model._density(), model._process()

    def bound(self, free: np.ndarray, tolerance: float) -> tuple[float, np.ndarray]:
        """The sites' lower bound and its gradient; −∞ where the sites do not settle."""
        value = self.likelihood.settle(*self._parts(free), tolerance)
        if math.isfinite(value):
            rises = [self.likelihood.rise(*self._parts(free + nudge)) for nudge in np.eye(len(free)) * _NUDGE]
            if math.isfinite(sum(rises)):
                return value, np.array(rises) / _NUDGE
        return -math.inf, np.zeros(len(free))

    def simulated(self, free: np.ndarray, draws: int, seed: int, block: int) -> float:
        return self.likelihood.simulated(*self._parts(free), draws, make_key(seed, "fit"), block)

    def filtered(self, free: np.ndarray) -> float:
        """The one-step EIS filter's log-likelihood."""
        return self.model(free).filter()._run(*self._sample).loglik
