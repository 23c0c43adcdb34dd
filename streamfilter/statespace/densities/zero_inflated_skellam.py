"""Tick changes: 0 with probability `zero`, else a difference of Poisson counts. Koopman, Lit and Lucas (2014).

The state is (drift, scale) = ((θ₁ − θ₂)/2, (θ₁ + θ₂)/2), or the scale alone where θ₁ = θ₂.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from streamfilter.kernels.elementary import exp, log, sqrt
from streamfilter.kernels.lanes import at_least, at_most, double
from streamfilter.kernels.matrix import matrix
from streamfilter.kernels.trace import Lanes, Matrix, Points, traced
from streamfilter.statespace.densities.poisson_difference import log_probability, probability_below
from streamfilter.statespace.density import density

_LARGEST_LOG_RATE = 150.0  # keeps the product of the rates within float64


@traced
def log_rates(theta: Points) -> tuple[Lanes, Lanes]:
    scale = double(theta[-1])
    up, down = (scale, scale) if len(theta) == 1 else (scale + theta[0], scale - theta[0])
    return tuple(at_most(at_least(rate, -_LARGEST_LOG_RATE), _LARGEST_LOG_RATE) for rate in (up, down))


@traced
def skellam_gauges(theta: Points, variance: Lanes) -> Matrix:
    log_up, log_down = log_rates(theta)
    rate = exp(log_up) + exp(log_down)
    return matrix((rate, sqrt(rate), sqrt(variance)))


@density
class ZeroInflatedSkellam(NamedTuple):
    zero: float
    log_moving: float

    @classmethod
    def of(cls, zero: float) -> Self:
        return cls(zero, math.log1p(-zero))

    def prepare(self, y: float) -> tuple[float, float]:
        return y, math.lgamma(abs(y) + 1.0)

    def log_density(self, seen: tuple[float, float], theta: Points) -> Lanes:
        y, log_factorial = seen
        log_up, log_down = log_rates(theta)
        if y < 0:
            log_up, log_down = log_down, log_up
        moving = self.log_moving + log_probability(abs(y), log_factorial, log_up, log_down)
        return log(self.zero + exp(moving)) if y == 0 and self.zero > 0 else moving

    def below(self, seen: tuple[float, float], theta: Points) -> Lanes:
        y = seen[0]
        log_up, log_down = log_rates(theta)
        if y > 0:
            return self.zero + (1.0 - self.zero) * probability_below(y, log_up, log_down)
        return (1.0 - self.zero) * (1.0 - probability_below(1.0 - y, log_down, log_up))

    @traced
    def moments(self, theta: Points) -> tuple[Lanes, Lanes]:
        log_up, log_down = log_rates(theta)
        up, down, moving = exp(log_up), exp(log_down), 1.0 - self.zero
        return moving * (up - down), moving * (up + down + self.zero * (up - down) * (up - down))

    @traced
    def gauges(self, theta: Points) -> Matrix:
        return skellam_gauges(theta, self.moments(theta)[1])

    @traced
    def grain(self) -> float:
        return 1.0

    def draw(self, rng: np.random.Generator, theta: np.ndarray) -> np.ndarray:
        drift = theta[0] if len(theta) > 1 else 0.0
        change = rng.poisson(np.exp(theta[-1] + drift)) - rng.poisson(np.exp(theta[-1] - drift))
        return np.where(rng.random(len(change)) < self.zero, 0, change)
