"""Counts with mean m = exp(θ) and variance m·(1 + m/size). Jung, Liesenfeld and Richard (2008).

size = 1/dispersion². Every formula keeps its digits as size grows, so Poisson is simply a huge size.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from streamfilter.kernels.elementary import absolute, exp, log, log1p
from streamfilter.kernels.jit import step
from streamfilter.kernels.lanes import any_lane, at_most, double, filled, where
from streamfilter.kernels.matrix import last, matrix
from streamfilter.kernels.trace import Lanes, Matrix, Points, traced
from streamfilter.statespace.density import density

_POISSON_SIZE = 1e30
_LARGEST_LOG_MEAN = 100.0
_MOST_FACTORS = 40
_MOST_FRACTION_TERMS = 20_000  # about the cube root of the count is needed, times 5


def size_of(dispersion: Any) -> Any:
    return 1 / np.maximum(np.square(dispersion), 1 / _POISSON_SIZE)


@step
def _log_rising_ratio(size: float, y: float) -> float:
    """log(Γ(size + y) / (Γ(size)·size^y))."""
    if size > 0.5 * _POISSON_SIZE:
        return 0.0
    if size < 1e3:
        return math.lgamma(size + y) - math.lgamma(size) - y * math.log(size)
    return (size + y - 0.5) * math.log1p(y / size) - y - y / (12.0 * size * (size + y))  # Stirling


@traced
def _fraction_term(a: Lanes, b: Lanes, x: Lanes, rest: Lanes, distance: Lanes, link: Lanes, m: float) -> Any:
    odd, shared = a + (2.0 * m - 1.0), m * (b - m) * x
    numerator = shared * ((a + (m - 1.0)) * x) * (a + b + (m - 1.0)) * (link * (odd + 2.0))
    return numerator, (m * odd + shared) * (odd + 2.0) + (a + m) * odd * (distance + m * (1.0 + rest)), odd


@step
def _beta_fraction(a: Lanes, b: Lanes, x: Lanes, rest: Lanes) -> Lanes:
    """x^a·rest^b / (B(a, b)·Iₓ(a, b)) for rest = 1 − x and x ≤ a/(a + b). DiDonato and Morris (1992)."""
    distance = a * rest - b * x + 1.0
    # Each term is multiplied through by its denominators, which leaves one division a term of Lentz's five.
    value, earlier, share, link = a * distance, filled(x, 1.0), filled(x, 0.0), filled(x, 1.0)
    for m in range(1, _MOST_FRACTION_TERMS):
        numerator, denominator, link = _fraction_term(a, b, x, rest, distance, link, float(m))
        scale = 1.0 / (denominator + numerator * share)
        last_value = value
        value, earlier, share = (denominator * value + numerator * earlier) * scale, value * scale, scale
        if not any_lane(absolute(value - last_value) > 1e-11 * absolute(value)):
            break
    return value / (a + 1.0)


@density
class NegativeBinomial(NamedTuple):
    size: float

    @classmethod
    def of(cls, dispersion: float) -> Self:
        return cls(float(size_of(dispersion)))

    def prepare(self, y: float) -> tuple[float, float]:
        if y <= _MOST_FACTORS:  # a short product is several times as fast as three log gammas
            rising, factorial, spread = 1.0, 1.0, 1.0 / self.size
            for i in range(1, int(y)):
                rising, factorial = rising * (1.0 + i * spread), factorial * (i + 1)
            return y, log(rising / factorial)
        return y, _log_rising_ratio(self.size, y) - math.lgamma(y + 1.0)

    def log_density(self, seen: tuple[float, float], theta: Points) -> Lanes:
        y, constant = seen
        log_mean = double(last(theta))  # float32 cannot hold the difference of these terms for large counts
        if self.size > 0.5 * _POISSON_SIZE:  # the same limit, without a logarithm
            return constant + y * log_mean - exp(log_mean)
        return constant + y * log_mean - (y + self.size) * log1p(exp(log_mean) * (1.0 / self.size))

    def below(self, seen: tuple[float, float], theta: Points) -> Lanes:
        y, mean = seen[0], exp(at_most(double(last(theta)), _LARGEST_LOG_MEAN))
        if y == 0:
            return filled(mean, 0.0)
        # P(Y ≥ y) = Iₚ(y, size); the fraction gives whichever tail lies away from the mean.
        p, q, upper = mean / (mean + self.size), self.size / (mean + self.size), mean < y
        a, b = where(upper, y, self.size), where(upper, self.size, y)
        fraction = _beta_fraction(a, b, where(upper, p, q), where(upper, q, p))
        tail = y * exp(at_most(self.log_density(seen, theta), 0.0)) / fraction
        return where(upper, 1.0 - tail, tail)

    @traced
    def moments(self, theta: Points) -> tuple[Lanes, Lanes]:
        mean = exp(double(last(theta)))
        return mean, mean * (1.0 + mean * (1.0 / self.size))

    @traced
    def gauges(self, theta: Points) -> Matrix:
        return matrix((exp(last(theta)),))

    @traced
    def grain(self) -> float:
        return 1.0

    def draw(self, rng: np.random.Generator, theta: np.ndarray) -> np.ndarray:
        return rng.poisson(np.exp(theta[-1]) * rng.gamma(self.size, 1 / self.size, theta.shape[1]))
