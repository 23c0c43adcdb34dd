"""The latent process: θₜ = level + A(θₜ₋₁ − level) + noise, started from its stationary law.

The last coordinate is the log scale, which rows report and seasonality shifts. The first is the one that
moves the observation's location. In a scalar state they are the same.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from streamfilter.kernels.jit import step
from streamfilter.kernels.matrix import identity, matrix, sandwich
from streamfilter.kernels.trace import Matrix

_LEAST_SIGMA = 1e-7  # stands in for 0, so that a constant state needs no code of its own


class Process(NamedTuple):
    level: tuple[float, ...]
    transition: tuple[tuple[float, ...], ...]
    stationary: tuple[tuple[float, ...], ...]  # covariance


class Autoregressions(NamedTuple):
    """Independent zero-mean AR(1) components; the state is level + loadings · components."""

    level: Sequence[float]
    phi: Sequence[float]
    sigma: Sequence[float]
    loadings: tuple[tuple[float, ...], ...] = ((1.0,),)

    def stationary_sd(self) -> list[float]:
        pairs = zip(self.phi, self.sigma, strict=True)
        return [max(sigma, _LEAST_SIGMA) / math.sqrt(1 - phi * phi) for phi, sigma in pairs]

    def process(self) -> Process:
        loadings = np.array(self.loadings)
        transition, root = loadings * self.phi @ _inverse(self.loadings), loadings * self.stationary_sd()
        return Process(tuple(self.level), _rows(transition), _rows(root @ root.T))

    def draw(self, rng: np.random.Generator, size: int, before: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """States (coordinate × time) and the last components, which as `before` continue the path."""
        from scipy.linalg import solve_banded  # loads far sooner than scipy.signal's filters

        if before is None:
            before = rng.normal(0.0, self.stationary_sd())
        shocks = np.vstack((before, rng.standard_normal((size, len(self.phi))) * self.sigma)).T
        # xₜ − φ·xₜ₋₁ = shockₜ is a bidiagonal system.
        bands = (np.repeat([[1.0], [-phi]], size + 1, axis=1) for phi in self.phi)
        components = np.array([solve_banded((1, 0), *system) for system in zip(bands, shocks, strict=True)])
        states = np.array(self.level)[:, None] + np.array(self.loadings) @ components[:, 1:]
        return states, components[:, -1]


@cache
def _inverse(square: tuple[tuple[float, ...], ...]) -> np.ndarray:
    return np.linalg.inv(square)


def _rows(square: np.ndarray) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, square.tolist()))


@step
def over(process: Process, steps: int) -> tuple[Matrix, Matrix]:
    """The transition matrix and the noise covariance of `steps` steps taken at once."""
    power, stationary = matrix(process.transition), matrix(process.stationary)
    transition = identity(power)
    while steps:
        if steps & 1:
            transition = transition @ power
        power, steps = power @ power, steps >> 1
    return transition, stationary - sandwich(transition, stationary)
