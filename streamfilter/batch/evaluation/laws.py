"""The baselines' predictive laws. Each is scaled by m, the expectation of its `driver` before any rounding."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

Moments: TypeAlias = tuple[np.ndarray, np.ndarray]  # mean, variance

_CELLS = np.arange(1.0, 65.0)  # summed one by one in a rounded law's moments; the rest is an integral
_NODES_PER_E_FOLD = 128
_LEAST_MOMENT = 1e-12  # in cells; keeps the Pearson residual of an all but impossible value finite


class Range(NamedTuple):
    """Where the search for a parameter starts, and its bounds."""

    start: float
    low: float
    high: float


class Law(ABC):
    name: str
    shape: Range | None = None
    cell = 1.0  # the spacing of the support; 0 if it is continuous

    def driver(self, values: np.ndarray) -> np.ndarray:
        return values

    @abstractmethod
    def logscore(self, values: np.ndarray, m: np.ndarray, shape: float) -> np.ndarray:
        """The log of the probability over `cell`, or of the density."""

    @abstractmethod
    def cdf(self, values: np.ndarray, m: np.ndarray, shape: float) -> np.ndarray: ...

    @abstractmethod
    def moments(self, m: np.ndarray, shape: float) -> Moments: ...


def _interpolated(moment: Callable[[np.ndarray], np.ndarray], scales: np.ndarray) -> np.ndarray:
    """A costly function of the scale. The nodes are fixed, so that a row does not depend on its batch."""
    places = np.log(scales) * _NODES_PER_E_FOLD
    nodes = np.arange(math.floor(places.min()), math.ceil(places.max()) + 1)
    at_nodes = np.maximum(moment(np.exp(nodes / _NODES_PER_E_FOLD)), _LEAST_MOMENT)
    return np.exp(np.interp(places, nodes, np.log(at_nodes)))


class Weibull(Law):
    """Durations of mean m, rounded up to the clock's resolution unless that is 0."""

    name = "weibull"
    shape: Range | None = Range(0.7, 0.08, 5.0)

    def __init__(self, resolution: float) -> None:
        self.cell = resolution

    def driver(self, values: np.ndarray) -> np.ndarray:
        return values - np.minimum(values, self.cell) / 2

    def logscore(self, values: np.ndarray, m: np.ndarray, shape: float) -> np.ndarray:
        log_hazard = self._log_cumulative_hazard(values, m, shape)
        hazard = np.exp(log_hazard)
        if not self.cell:
            return np.log(shape / values) + log_hazard - hazard
        with np.errstate(divide="ignore"):  # the first cell starts at 0
            share_in_cell = -np.expm1(shape * np.log1p(-np.minimum(self.cell / values, 1.0)))
        return np.log(-np.expm1(-hazard * share_in_cell) / self.cell) - hazard * (1 - share_in_cell)

    def cdf(self, values: np.ndarray, m: np.ndarray, shape: float) -> np.ndarray:
        return -np.expm1(-np.exp(self._log_cumulative_hazard(values, m, shape)))

    def moments(self, m: np.ndarray, shape: float) -> Moments:
        first, second = math.gamma(1 + 1 / shape), math.gamma(1 + 2 / shape)
        if not self.cell:
            return m, m**2 * (second / first**2 - 1)

        def whole_cells(scales: np.ndarray, power: int) -> np.ndarray:
            """E[J^power] = Σ (j^power − (j − 1)^power)·P(X > j) for J = ⌊X⌋, by the midpoint rule far out."""
            survival = np.exp(-((_CELLS / scales[:, None]) ** shape))
            edge = ((_CELLS[-1] + 0.5) / scales) ** shape
            linear = scales * first * special.gammaincc(1 / shape, edge)
            if power == 1:
                return survival.sum(axis=1) + linear
            return survival @ (2 * _CELLS - 1) + scales**2 * second * special.gammaincc(2 / shape, edge) - linear

        scales = m / (first * self.cell)
        mean = 1 + _interpolated(lambda nodes: whole_cells(nodes, 1), scales)
        variance = _interpolated(lambda nodes: whole_cells(nodes, 2) - whole_cells(nodes, 1) ** 2, scales)
        return mean * self.cell, variance * self.cell**2

    @staticmethod
    def _log_cumulative_hazard(values: np.ndarray, m: np.ndarray, shape: float) -> np.ndarray:
        return shape * (np.log(values / m) + math.lgamma(1 + 1 / shape))


class Exponential(Weibull):
    name, shape = "exponential", None  # a law without a shape is given 1


class NegativeBinomial(Law):
    """Counts of mean m and variance m + m²/shape. The largest shape is Poisson in all but name."""

    name, shape = "negative-binomial", Range(5.0, 0.01, 1e6)

    def logscore(self, values: np.ndarray, m: np.ndarray, shape: float) -> np.ndarray:
        coefficient = -special.betaln(shape, values + 1) - np.log(shape + values)
        return coefficient - shape * np.log1p(m / shape) - values * np.log1p(shape / m)

    def cdf(self, values: np.ndarray, m: np.ndarray, shape: float) -> np.ndarray:
        return special.betainc(shape, values + 1, shape / (shape + m))

    def moments(self, m: np.ndarray, shape: float) -> Moments:
        return m, m + m**2 / shape


class _Rounded(Law):
    """A symmetric law of variance m, rounded to the nearest tick."""

    @abstractmethod
    def _log_tail(self, z: np.ndarray, shape: float) -> np.ndarray:
        """log P(Z > z), for Z of unit variance."""

    @abstractmethod
    def _tail_square(self, z: np.ndarray, shape: float) -> np.ndarray:
        """E[Z²; Z > z]."""

    def driver(self, values: np.ndarray) -> np.ndarray:
        return values**2

    def logscore(self, values: np.ndarray, m: np.ndarray, shape: float) -> np.ndarray:
        near, far = (self._log_tail((np.abs(values) + half) / np.sqrt(m), shape) for half in (-0.5, 0.5))
        return near + np.log(-np.expm1(far - near))

    def cdf(self, values: np.ndarray, m: np.ndarray, shape: float) -> np.ndarray:
        return np.exp(self._log_tail(-(values + 0.5) / np.sqrt(m), shape))

    def moments(self, m: np.ndarray, shape: float) -> Moments:
        def variance(sds: np.ndarray) -> np.ndarray:
            """2·Σ (2k − 1)·P(X > k − ½), by the midpoint rule far out; that leaves Sheppard's 1/12 to add."""
            near = np.exp(self._log_tail((_CELLS - 0.5) / sds[:, None], shape)) @ (2 * _CELLS - 1)
            edge = _CELLS[-1]
            beyond = np.exp(self._log_tail(edge / sds, shape))
            return 2 * (near + sds**2 * self._tail_square(edge / sds, shape) - (edge**2 - 1 / 12) * beyond)

        return np.zeros(len(m)), _interpolated(variance, np.sqrt(m))


class RoundedNormal(_Rounded):
    name = "rounded-normal"

    def _log_tail(self, z: np.ndarray, shape: float) -> np.ndarray:
        return special.log_ndtr(-z)

    def _tail_square(self, z: np.ndarray, shape: float) -> np.ndarray:
        return special.ndtr(-z) + z * np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


class RoundedT(_Rounded):
    """Student's t, whose degrees of freedom are the shape."""

    name, shape = "rounded-t", Range(5.0, 2.05, 100.0)

    def _log_tail(self, z: np.ndarray, shape: float) -> np.ndarray:
        t = z * math.sqrt(shape / (shape - 2))
        tail = special.stdtr(shape, -t)
        logs = np.log(np.maximum(tail, 1e-300))
        if (lost := tail < 1e-300).any():  # so far out, the first term of the tail's series is exact to 1e-8
            logs[lost] = self._log_density(t[lost], shape) + np.log(1 / t[lost] + t[lost] / shape)
        return logs

    def _tail_square(self, z: np.ndarray, shape: float) -> np.ndarray:
        t = z * math.sqrt(shape / (shape - 2))
        return special.stdtr(shape, -t) + t * (1 + t**2 / shape) * np.exp(self._log_density(t, shape))

    @staticmethod
    def _log_density(t: np.ndarray, shape: float) -> np.ndarray:
        return -(shape + 1) / 2 * np.log1p(t**2 / shape) - special.betaln(0.5, shape / 2) - math.log(shape) / 2
