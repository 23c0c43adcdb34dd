"""The law of Y = N₁ − N₂ for independent Poisson counts, given their log means, at any scale.

p(y) = exp(−λ₁−λ₂)·(λ₁/λ₂)^(y/2)·I_|y|(2√(λ₁λ₂)). Small arguments take finite sums. Large ones take expansions
about the saddle point, whose terms do not cancel.
"""

import math
from functools import cache

from numpy.polynomial import Polynomial

from streamfilter.kernels.elementary import (
    absolute,
    exp,
    expm1,
    log,
    multiply_add,
    normal_cdf,
    polynomial,
    sqrt,
)
from streamfilter.kernels.jit import step
from streamfilter.kernels.lanes import any_lane, at_most, filled, largest, where
from streamfilter.kernels.trace import Lanes, traced

_SERIES_RADIUS = 20.0  # from here on Debye's expansion is within 1e-8
_DEBYE_TERMS = 7
_SUMMED_VARIANCE = 50.0  # from here on the saddle-point CDF is within 1e-4
_SUMMED_CHANGE = 150.0  # further out, such a variance leaves a tail below 1e-28


@cache
def _debye_polynomials() -> list[list[float]]:
    """uₖ(t)/tᵏ in powers of t², by the recurrence of DLMF 10.41.9."""
    t, terms = Polynomial([0.0, 1.0]), [Polynomial([1.0])]
    while len(terms) < _DEBYE_TERMS:
        terms.append(t**2 * (1 - t**2) * terms[-1].deriv() / 2 + ((1 - 5 * t**2) * terms[-1]).integ() / 8)
    return [list(term.coef[k::2]) for k, term in enumerate(terms)]


@traced
def _saddle(y: float, log_up: Lanes, product: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Tilt the law until its mean is y ≥ 0. Gives the tilt, the tilted variance and half the deviance."""
    variance = sqrt(y * y + 4.0 * product)
    up = 0.5 * (variance + y)
    tilt = log(up) - log_up
    return tilt, variance, up * (expm1(-tilt) + tilt) + product / up * (expm1(tilt) - tilt)


@traced
def _debye_log_probability(y: float, log_up: Lanes, product: Lanes) -> Lanes:
    _, variance, half_deviance = _saddle(y, log_up, product)
    reciprocal = 1.0 / variance
    t = y * reciprocal
    correction = polynomial(reciprocal, [polynomial(t * t, term) for term in _debye_polynomials()])
    return 0.5 * log(correction * correction * reciprocal * (0.5 / math.pi)) - half_deviance


@step
def log_probability(y: float, log_factorial: float, log_up: Lanes, log_down: Lanes) -> Lanes:
    """log P(Y = y) for y ≥ 0, given log(y!)."""
    up, down = exp(log_up), exp(log_down)
    product = up * down
    limit = 0.25 * (_SERIES_RADIUS**2 - y * y)
    result = filled(product, 0.0)
    if any_lane(product < limit):
        small, series = at_most(product, limit), filled(product, 1.0)
        for k in range(int(9.0 + 2.3 * math.sqrt(largest(small))), 0, -1):
            series = multiply_add(series, small * (1.0 / (k * (k + y))), 1.0)
        result = y * log_up - log_factorial - (up + down) + log(series)
    if any_lane(product >= limit):
        result = where(product < limit, result, _debye_log_probability(y, log_up, product))
    return result


@traced
def _saddle_point_below(y: float, log_up: Lanes, product: Lanes) -> Lanes:
    """Barndorff-Nielsen's r*, with Daniels' (1987) second continuity correction."""
    tilt, variance, half_deviance = _saddle(y - 0.5, log_up, product)
    root, sd = sqrt(2.0 * absolute(half_deviance)), sqrt(variance)
    half = 0.5 * absolute(tilt)
    shift = log((expm1(half) - expm1(-half)) * sd / root) / root
    sign = where(tilt < 0.0, -1.0, filled(tilt, 1.0))
    # At the centre the shift is 0/0; its limit is a sixth of the skewness.
    return normal_cdf(sign * root + where(root < 0.01, (y - 0.5) / (6.0 * variance * sd), sign * shift))


@step
def probability_below(y: float, log_up: Lanes, log_down: Lanes) -> Lanes:
    """P(Y < y) for y ≥ 1."""
    up, down = exp(log_up), exp(log_down)
    limit = _SUMMED_VARIANCE if y < _SUMMED_CHANGE else 0.0
    summed = up + down < limit
    result = filled(up, 0.0)
    if any_lane(summed):
        # Σⱼ P(N₂ = j)·P(N₁ < y + j)
        up_term, down_term, up_below = exp(-up), exp(-down), filled(up, 0.0)
        for i in range(1, int(y)):
            up_below, up_term = up_below + up_term, up_term * (up * (1.0 / i))
        most = largest(where(summed, down, 0.0))
        for j in range(int(most + 7.0 * math.sqrt(most) + 6.0)):
            up_below, up_term = up_below + up_term, up_term * (up * (1.0 / (y + j)))
            result, down_term = (
                multiply_add(down_term, up_below, result),
                down_term * (down * (1.0 / (j + 1))),
            )
    if any_lane(up + down >= limit):
        result = where(summed, result, _saddle_point_below(y, log_up, up * down))
    return result
