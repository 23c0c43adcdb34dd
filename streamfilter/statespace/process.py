"""The latent process: θₜ = level + A(θₜ₋₁ − level) + noise, started from its stationary law.

The last coordinate is the log scale, which rows report and seasonality shifts. The first is the one that
moves the observation's location. In a scalar state they are the same. A density sees the signal: the whole state, or
only its last coordinate.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from streamfilter.kernels.jit import step
from streamfilter.kernels.matrix import identity, inverse, matrix, sandwich
from streamfilter.kernels.trace import Matrix, traced

LEAST_SIGMA = 1e-7  # stands in for 0, so that a constant state needs no code of its own


class Process(NamedTuple):
    level: tuple[float, ...]
    transition: tuple[tuple[float, ...], ...]
    stationary: tuple[tuple[float, ...], ...]  # covariance
    signal: tuple[float, ...] = (0.0,)  # a zero one: its length tells kernels the dimension

    @classmethod
    def scalar(cls, level: float, phi: float, variance: float) -> "Process":
        return cls((float(level),), ((float(phi),),), ((max(variance, LEAST_SIGMA**2),),))


class Autoregressions(NamedTuple):
    """Zero-mean AR(1) components; the state is level + loadings · components."""

    level: Sequence[float]
    phi: Sequence[float]
    sigma: Sequence[float]
    loadings: tuple[tuple[float, ...], ...] = ((1.0,),)
    correlation: float = 0.0  # of two components' shocks
    hidden: int = 0  # leading coordinates that are not in the signal

    def stationary_sd(self) -> list[float]:
        pairs = zip(self.phi, self.sigma, strict=True)
        return [max(sigma, LEAST_SIGMA) / math.sqrt(1 - phi * phi) for phi, sigma in pairs]

    def process(self) -> Process:
        loadings = np.array(self.loadings)
        transition, root = loadings * self.phi @ _inverse(self.loadings), loadings @ self._stationary_root()
        signal = (0.0,) * (len(self.level) - self.hidden)
        return Process(tuple(map(float, self.level)), _rows(transition), _rows(root @ root.T), signal)

    def draw(self, rng: np.random.Generator, size: int, before: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """States (coordinate × time) and the last components, which as `before` continue the path."""
        if before is None:
            before = self._stationary_root() @ rng.standard_normal(len(self.phi))
        normals = rng.standard_normal((size, len(self.phi))) @ self._root(self.correlation).T
        components = accumulate(self.phi, np.vstack((before, normals * self.sigma)).T)
        states = np.array(self.level)[:, None] + np.array(self.loadings) @ components[:, 1:]
        return states, components[:, -1]

    def _root(self, correlation: float) -> np.ndarray:
        size = len(self.phi)
        return np.array([[1.0, 0.0], [correlation, math.sqrt(1 - correlation**2)]])[:size, :size]

    def _stationary_root(self) -> np.ndarray:
        one, other = self.phi[0], self.phi[-1]
        overlap = min(math.sqrt((1 - one**2) * (1 - other**2)) / (1 - one * other), 1.0)
        return np.array(self.stationary_sd())[:, None] * self._root(self.correlation * overlap)


def accumulate(phi: Sequence[float], shocks: np.ndarray) -> np.ndarray:
    """xₜ = φ·xₜ₋₁ + shockₜ along each row, which is a bidiagonal system."""
    from scipy.linalg import solve_banded  # loads far sooner than scipy.signal's filters

    bands = (np.repeat([[1.0], [-each]], shocks.shape[1], axis=1) for each in phi)
    return np.array([solve_banded((1, 0), *system) for system in zip(bands, shocks, strict=True)])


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


@traced
def signal_part(signal: tuple[float, ...], x: Matrix) -> Matrix:
    """Of a state or its covariance."""
    return x[(slice(-len(signal), None),) * x.ndim]


@traced
def as_state(level: Matrix, x: Matrix) -> Matrix:
    """A signal's slope or precision as the state's."""
    return np.pad(x, (len(level) - len(x), 0))


@traced
def conditioned(mean: Matrix, covariance: Matrix, root: Matrix, u_mean: Matrix, u_covariance: Matrix) -> Any:
    """The state's moments, given those of u, where the signal is its mean + root·u."""
    if len(root) == len(mean):
        return mean + root @ u_mean, sandwich(root, u_covariance)
    gain = covariance[:, -len(root) :] @ inverse(root).T
    return mean + gain @ u_mean, covariance + sandwich(gain, u_covariance - identity(root))
